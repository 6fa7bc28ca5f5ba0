"""Records in, predictions and revisions out: the one path under both replay and Kafka."""
