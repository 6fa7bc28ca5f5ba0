"""Everything that one input partition writes, in the commit order.

1. Begin a transaction.
2. Send the predictions, revisions and dead letters, and wait for the broker to take them.
3. If a snapshot is due, send its chunks and wait.
4. Send its manifest and wait.
5. Send tombstones for older chunks and wait.
6. Add the input offset to the transaction.
7. Commit.

A crash before step 7 ends leaves nothing that a `read_committed` consumer sees. At least once
has no steps 1 and 7, and commits the offset in step 6. A crash then repeats the answers of one
batch at most, and the waits keep a whole snapshot in the state topic.
"""

import contextlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import msgspec
from kafka import OffsetAndMetadata, TopicPartition
from kafka.errors import CommitFailedError, KafkaConnectionError, KafkaError

from nsda_stream.kafka.clients import Clients
from nsda_stream.kafka.settings import Settings
from nsda_stream.kafka.state import MANIFEST_KEY, Checkpoint, Mark, Note
from nsda_stream.kafka.topics import Widths
from nsda_stream.kafka.workarounds import close_producer

Keyed = tuple[bytes | None, bytes | None]


class Commit(NamedTuple):
    answers: list[Keyed]
    dead_letters: list[Keyed]
    checkpoint: Checkpoint | None
    mark: Mark


def _coordinator_connections(producer: Any) -> list[Any]:
    """The client has no public view of them, and one that hides them only loses the check."""
    try:
        connections = producer._sender._client._manager._conns.copy()
    except AttributeError:
        return []
    return [each for node, each in connections.items() if str(node).startswith("coordinator")]


class Writer:
    """Each owner of a partition takes a turn, and has the transactional id GROUP:INPUT:N:TURN.

    Making a writer shuts out the owner of the last turn and aborts what it left open, even on a
    broker that does not check a group's generation. Rivals for one turn share its id, so only
    the later one can commit. A turn is recorded with the offset before it writes any record.

    One id for all turns would be enough for Apache Kafka. But noida-db, the local broker, goes on
    hiding a producer's records from `read_committed` consumers once it has had one abort.
    """

    def __init__(
        self,
        clients: Clients,
        consumer: Any,
        settings: Settings,
        widths: Widths,
        number: int,
        last_turn: int,
    ) -> None:
        self._consumer, self._settings, self._widths = consumer, settings, widths
        self._number = number
        self._transactional = not settings.at_least_once
        self._turn = self._recorded_turn = last_turn
        self._connections: list[Any] = []
        if self._transactional:
            if last_turn:
                close_producer(self._producer_of_turn(clients))
            self._turn += 1
            self._producer = self._producer_of_turn(clients)
        else:
            self._producer = clients.producer()

    def _producer_of_turn(self, clients: Clients) -> Any:
        name = f"{self._settings.group}:{self._settings.input}:{self._number}:{self._turn}"
        producer = clients.producer(transactional_id=name)
        try:
            producer.init_transactions()
        except BaseException:
            close_producer(producer)
            raise
        return producer

    def check_turn(self, note: Note | None) -> None:
        """`note` was read after this writer was made."""
        if (0 if note is None else note.turn) != self._recorded_turn:
            raise CommitFailedError(f"another instance has just taken partition {self._number}")

    def commit(self, commit: Commit) -> None:
        """May block while the broker is down. After an error the writer must not be used."""
        try:
            if self._recorded_turn != self._turn:
                self._record_turn(commit)
            self._begin()
            self._send_answers(commit)
            if commit.checkpoint is not None:
                self._send_chunks(commit.checkpoint)
                self._send_manifest(commit.checkpoint)
                self._send_tombstones(commit.checkpoint)
            self._send_offset(commit.mark)
            self._end()
        except KafkaError:
            # An open transaction holds back every reader of the output until it times out.
            with contextlib.suppress(KafkaError):
                self._producer.abort_transaction()
            raise

    def _record_turn(self, commit: Commit) -> None:
        assert not commit.answers and not commit.dead_letters, "the offset would pass them by"
        self._begin()
        self._send_offset(commit.mark)
        self._end()
        self._recorded_turn = self._turn

    def _begin(self) -> None:
        if self._transactional:
            self._connections = _coordinator_connections(self._producer)
            self._producer.begin_transaction()

    def _send_answers(self, commit: Commit) -> None:
        settings, widths = self._settings, self._widths
        sent = self._send_beside_input(settings.output, widths.output, commit.answers)
        sent += self._send_beside_input(
            settings.dead_letters, widths.dead_letters, commit.dead_letters
        )
        self._wait(sent)

    def _send_beside_input(self, topic: str, width: int, records: list[Keyed]) -> list[Any]:
        """To the input's partition number, or by key if the topic is divided differently."""
        send, own = self._producer.send, self._number % width
        if width in (1, self._widths.input):
            return [send(topic, value, key, None, own) for key, value in records]
        return [
            send(topic, value, key, None, own if key is None else None) for key, value in records
        ]

    def _send_chunks(self, checkpoint: Checkpoint) -> None:
        self._send_state(checkpoint.chunks.items())

    def _send_manifest(self, checkpoint: Checkpoint) -> None:
        self._send_state([(MANIFEST_KEY, msgspec.json.encode(checkpoint.manifest))])

    def _send_tombstones(self, checkpoint: Checkpoint) -> None:
        self._send_state((key, None) for key in checkpoint.stale_keys)

    def _send_state(self, records: Iterable[Keyed]) -> None:
        send, topic = self._producer.send, self._settings.state
        self._wait([send(topic, value, key, None, self._number) for key, value in records])

    def _wait(self, sent: list[Any]) -> None:
        self._producer.flush()
        for future in sent:  # flush does not raise for a send that failed
            if future.exception is not None or not future.is_done:
                future.get()

    def _send_offset(self, mark: Mark) -> None:
        place = TopicPartition(self._settings.input, self._number)
        offsets = {place: OffsetAndMetadata(mark.offset, str(Note(mark.records, self._turn)), -1)}
        if self._transactional:
            self._producer.send_offsets_to_transaction(offsets, self._consumer.group_metadata())
        else:
            self._consumer.commit(offsets)

    def _end(self) -> None:
        if self._transactional:
            self._check_connected()
            self._producer.commit_transaction()
            self._check_connected()

    def _check_connected(self) -> None:
        """As noida-db restarts it aborts an open transaction, and then accepts its commit."""
        if any(connection.closed for connection in self._connections):
            raise KafkaConnectionError("the broker was lost during a transaction")

    def close(self) -> None:
        close_producer(self._producer)
