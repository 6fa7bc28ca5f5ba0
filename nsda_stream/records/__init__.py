"""From one message to one flat record, for files and Kafka alike."""
