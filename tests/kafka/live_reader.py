"""A consumer of another make, librdkafka, that reads committed records while things go wrong."""

import contextlib
import json
import threading
import time
import uuid

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaException, TopicPartition


class LiveReader:
    """Reads a topic from its start on a thread, also if the topic or a partition comes later.

    `messages` holds what has come, and `arrivals` the `time.time()` of each. With `from_now`, it
    leaves out what an existing topic holds already.
    """

    def __init__(self, bootstrap, topic, from_now=False):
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
        )
        self._partitions, self._stopping = 0, threading.Event()
        if from_now:
            self._assign_new_partitions(
                lambda place: self._consumer.get_watermark_offsets(place)[1]
            )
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
            with contextlib.suppress(KafkaException):
                self._assign_new_partitions(lambda place: OFFSET_BEGINNING)

    def _assign_new_partitions(self, start_of):
        count = len(self._consumer.list_topics(self.topic, 5).topics[self.topic].partitions)
        places = [TopicPartition(self.topic, number) for number in range(self._partitions, count)]
        for place in places:
            place.offset = start_of(place)
        if places:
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
