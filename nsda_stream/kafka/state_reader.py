"""Reads partitions of the state topic, a little at a time."""

from collections.abc import Iterable
from typing import Any

from kafka import TopicPartition
from kafka.errors import KafkaError

from nsda_stream.kafka.clients import Clients
from nsda_stream.kafka.errors import ServiceError
from nsda_stream.kafka.state import Manifest, StateLog
from nsda_stream.kafka.topics import partition_count
from nsda_stream.kafka.workarounds import close_consumer


class StateReader:
    def __init__(self, consumer: Any, topic: str, numbers: Iterable[int]) -> None:
        """`consumer` belongs to no group. No one may be writing to these partitions."""
        self._consumer = consumer
        places = [TopicPartition(topic, number) for number in numbers]
        self._logs = {
            place: StateLog(f"the state in partition {place.partition} of {topic!r}")
            for place in places
        }
        consumer.unsubscribe()
        if places:
            consumer.assign(places)
            self._ends = consumer.end_offsets(places)
            for place, offset in consumer.beginning_offsets(places).items():
                consumer.seek(place, offset)

    @property
    def done(self) -> bool:
        return not self._logs

    def read_some(self) -> dict[int, StateLog]:
        """The logs that this call has finished, by partition."""
        finished = self._take_finished()
        if not finished:
            for place, records in self._consumer.poll(timeout_ms=50).items():
                self._logs[place].add(records)
        return finished

    def _take_finished(self) -> dict[int, StateLog]:
        finished = {}
        for place in list(self._logs):
            # By position: the last offset may be a transaction's marker, which never arrives.
            if (self._consumer.position(place, timeout_ms=1000) or 0) >= self._ends[place]:
                self._consumer.pause(place)
                finished[place.partition] = self._logs.pop(place)
        return finished


def fetch_snapshot(clients: Clients, topic: str, number: int) -> tuple[Manifest, dict[str, Any]]:
    """The last snapshot of one partition. It disturbs no running service."""
    try:
        with clients.admin() as admin:
            if partition_count(admin, topic) <= number:
                raise ServiceError(f"there is no partition {number} of a state topic {topic!r}")
        consumer = clients.consumer()
        try:
            reader = StateReader(consumer, topic, [number])
            while not (finished := reader.read_some()):
                # Raises, rather than lets this loop for ever, if the broker has gone.
                consumer.end_offsets([TopicPartition(topic, number)])
        finally:
            close_consumer(consumer)
    except KafkaError as error:
        raise clients.error(f"cannot read the topic {topic!r}: {error}") from None
    if (manifest := finished[number].manifest()) is None:
        raise ServiceError(f"partition {number} of {topic!r} holds no snapshot yet")
    return manifest, finished[number].tree(manifest)
