"""kafka-python without our workarounds, and a topic that it cannot read."""

import time

from kafka import KafkaConsumer, TopicPartition

from tests.kafka.harness import PATIENCE, wait_for


def bare_consumer(pipeline, **settings):
    return KafkaConsumer(
        bootstrap_servers=pipeline.bootstrap,
        isolation_level="read_committed",
        fetch_max_wait_ms=50,
        **settings,
    )


def read_all(consumer, topic):
    place, records = TopicPartition(topic, 0), []
    with consumer:
        consumer.assign([place])
        consumer.seek(place, 0)
        end = consumer.end_offsets([place])[place]
        wait_for(
            lambda: (
                records.extend(consumer.poll(100).get(place, ())) or consumer.position(place) >= end
            ),
            "the end of the topic",
        )
    return records


def leave_an_empty_abort_marker(pipeline, topic):
    """Crash in a transaction on a quickly compacted `topic`, and wait until it stops the client."""
    with pipeline.clients.producer(transactional_id=pipeline.group) as crashed:
        crashed.init_transactions()
        crashed.begin_transaction()
        crashed.send(topic, b"half a snapshot", b"manifest").get(PATIENCE)
    with pipeline.clients.producer(transactional_id=pipeline.group) as successor:
        successor.init_transactions()

    def stops_the_bare_client():
        pipeline.send([None], keys=[b"closes a segment"], topic=topic)
        time.sleep(0.3)
        try:
            read_all(bare_consumer(pipeline), topic)
        except RuntimeError as error:
            return "StopIteration raised unpacking messageset" in str(error)

    wait_for(stops_the_bare_client, "compaction to empty the marker")
