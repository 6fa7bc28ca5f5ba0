"""A consumer of another make, librdkafka, that reads committed records while things go wrong."""

import contextlib
import json
import threading
import time
import uuid
from collections import Counter

from confluent_kafka import Consumer, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient


class LiveReader:
    """Reads a topic from its start on a thread, also if the topic or a partition comes later.

    `messages` holds what has come, and `arrivals` the `time.time()` of each. With `from_now`, it
    leaves out what an existing topic holds already.
    """

    def __init__(self, bootstrap, topic, from_now=False):
        self.topic, self.messages, self.arrivals = topic, [], []
        self.by_partition, self.by_key = Counter(), Counter()
        common = {"bootstrap.servers": bootstrap, "reconnect.backoff.max.ms": 500, "log_level": 0}
        self._admin = AdminClient(common)  # a consumer that is being polled starves other threads
        self._consumer = Consumer(
            common
            | {
                "group.id": f"reader-{uuid.uuid4().hex}",
                "enable.auto.commit": False,
                "isolation.level": "read_committed",
                "auto.offset.reset": "earliest",
                "fetch.wait.max.ms": 100,
                "topic.metadata.refresh.interval.ms": 1000,
            }
        )
        self._width, self._assigned, self._stopping = 0, 0, threading.Event()
        if from_now:
            self._start_at_the_ends()
        self._threads = [
            threading.Thread(target=work, daemon=True) for work in (self._read, self._follow)
        ]
        for thread in self._threads:
            thread.start()

    def _start_at_the_ends(self):
        """A broker is named as a new partition's leader some time before it acts as one."""
        for _ in range(300):
            with contextlib.suppress(KafkaException):
                self._measure_width()
                return self._assign_new_partitions(self._consumer.get_watermark_offsets)
            time.sleep(0.1)
        raise TimeoutError(f"cannot find the ends of {self.topic}")

    def _read(self):
        while not self._stopping.is_set():
            self._assign_new_partitions()
            message = self._consumer.poll(0.1)
            if message is not None and not message.error():
                self.arrivals.append(time.time())
                self.messages.append(message)
                self.by_partition[message.partition()] += 1
                self.by_key[message.key()] += 1

    def _assign_new_partitions(self, bounds_of=lambda place: (0, 0)):
        for number in range(self._assigned, self._width):
            _, start = bounds_of(TopicPartition(self.topic, number))
            self._consumer.incremental_assign([TopicPartition(self.topic, number, start)])
            self._assigned += 1

    def _follow(self):
        while not self._stopping.wait(1 if self._width else 0.1):
            with contextlib.suppress(KafkaException):
                self._measure_width()

    def _measure_width(self):
        """All topics are asked for, since a broker would create one that is named."""
        if described := self._admin.list_topics(timeout=5).topics.get(self.topic):
            self._width = len(described.partitions)

    def answers(self):
        """The values so far, parsed, in the order of their partitions and then of their arrival."""
        ordered = sorted(self.messages.copy(), key=lambda message: message.partition())
        return [json.loads(message.value()) for message in ordered]

    def kill(self):
        if not self._stopping.is_set():
            self._stopping.set()
            for thread in self._threads:
                thread.join()
            self._consumer.close()
