"""A consumer of another make, librdkafka, that reads committed records while things go wrong."""

import json
import threading
import time
import uuid

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaException, TopicPartition


class LiveReader:
    """Reads a topic from its start on a thread, also if the topic or a partition comes later.

    `messages` holds what has come, and `arrivals` the `time.time()` of each.
    """

    def __init__(self, bootstrap, topic, **config):
        self.topic, self.messages, self.arrivals = topic, [], []
        self._consumer = Consumer(
            {
                "bootstrap.servers": bootstrap,
                "group.id": f"reader-{uuid.uuid4().hex}",
                "enable.auto.commit": False,
                "isolation.level": "read_committed",
                "auto.offset.reset": "error",
                "fetch.wait.max.ms": 50,
                "reconnect.backoff.max.ms": 500,
                "log_level": 0,
            }
            | config
        )
        self._partitions, self._stopping = 0, threading.Event()
        self._threads = [
            threading.Thread(target=work, daemon=True) for work in (self._read, self._follow)
        ]
        for thread in self._threads:
            thread.start()

    def _read(self):
        while not self._stopping.is_set():
            message = self._consumer.poll(0.1)
            if message is not None and not message.error():
                self.arrivals.append(time.time())
                self.messages.append(message)

    def _follow(self):
        while not self._stopping.wait(1 if self._partitions else 0.1):
            try:
                count = len(self._consumer.list_topics(self.topic, 1).topics[self.topic].partitions)
            except KafkaException:
                continue
            new = range(self._partitions, count)
            if new:
                places = [TopicPartition(self.topic, number, OFFSET_BEGINNING) for number in new]
                self._consumer.incremental_assign(places)
                self._partitions = count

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
