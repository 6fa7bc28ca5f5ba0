"""A producer of another make, librdkafka, that keeps a steady pace while things go wrong."""

import json
import threading
import time
from typing import NamedTuple

from confluent_kafka import Producer

from tests.kafka.harness import PATIENCE


class Item(NamedTuple):
    partition: int
    record: dict
    key: bytes | None = None


class LiveWriter:
    """Sends `items` from a thread at `rate` per second, each once and in order, until stopped.

    `sent` holds those that have gone, and `departures` the `time.time()` of each.
    """

    def __init__(self, bootstrap, topic, items, rate=float("inf")):
        self.sent, self.departures, self._errors = [], [], []
        self._producer = Producer(
            {
                "bootstrap.servers": bootstrap,
                "enable.idempotence": True,
                "message.timeout.ms": 0,
                "queue.buffering.max.messages": 0,
                "reconnect.backoff.max.ms": 500,
                "topic.metadata.refresh.interval.ms": 1000,
                "delivery.report.only.error": True,
                "on_delivery": lambda error, _: self._errors.append(error),
                "log_level": 0,
            }
        )
        self._topic, self._stopping = topic, threading.Event()
        self.wait_for_partitions(1)
        self._thread = threading.Thread(target=self._send, args=(items, rate), daemon=True)
        self._thread.start()

    def wait_for_partitions(self, count):
        """Until then, a record for a new partition would be refused."""
        deadline, topic = time.monotonic() + PATIENCE, self._topic
        while len(self._producer.list_topics(topic, PATIENCE).topics[topic].partitions) < count:
            assert time.monotonic() < deadline, f"gave up waiting for {count} partitions"
            time.sleep(0.1)

    def _send(self, items, rate):
        began = time.monotonic()
        for number, item in enumerate(items):
            early = began + number / rate - time.monotonic()
            if self._stopping.wait(early) if early > 0 else self._stopping.is_set():
                return
            self.departures.append(time.time())
            self.sent.append(item)
            self._producer.produce(self._topic, json.dumps(item.record), item.key, item.partition)

    def finish(self):
        """Wait until the items have run out, and the broker has them all."""
        self._thread.join()
        assert self._producer.flush(PATIENCE) == 0 and not self._errors, self._errors[:3]

    def stop(self):
        """Leave out the rest, and wait until the broker has all that were sent."""
        self._stopping.set()
        self.finish()
