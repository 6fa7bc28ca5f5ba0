"""One membership of the consumer group, from joining it until a stop or an error.

After an error nothing here is trusted: the service closes the session and opens another, which
restores from what was committed.
"""

import concurrent.futures
import logging
import math
import threading
import time
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Future
from typing import Any, TypeVar

from kafka import ConsumerRebalanceListener, TopicPartition
from kafka.errors import (
    FencedInstanceIdError,
    KafkaError,
    KafkaTimeoutError,
    UnsupportedVersionError,
)

from nsda_stream.kafka import topics
from nsda_stream.kafka.clients import Clients
from nsda_stream.kafka.models import Recipe
from nsda_stream.kafka.partition import Partition, Work
from nsda_stream.kafka.progress import Progress
from nsda_stream.kafka.resume import Found
from nsda_stream.kafka.settings import Settings
from nsda_stream.kafka.state import StateLog, note_of
from nsda_stream.kafka.state_reader import StateReader
from nsda_stream.kafka.workarounds import close_consumer, in_background, wait_out_joins
from nsda_stream.kafka.writer import Writer

T = TypeVar("T")
log = logging.getLogger(__name__)

_PROBE_EVERY = 1.0
_SHORTEST_ROUND = 0.015  # lets a trickle of records share a transaction
_JOINING_POLL_MS = 500
_BUSY_POLL_MS = 20
_STALL_SHARE = 1 / 3  # of broker_timeout
_SECONDS_A_CHUNK = 0.1  # a large snapshot on a slow network is not a dead broker


class SlowJoinError(KafkaError):  # type: ignore[misc]
    """No fault of this instance: a group may rightly wait minutes for a slow member."""


class _Membership(ConsumerRebalanceListener):  # type: ignore[misc]
    """Runs on the client's own thread, where most calls raise; so it only notes and pauses."""

    def __init__(self, consumer: Any) -> None:
        self._consumer = consumer
        self.joining = True
        self.assigned: set[int] | None = None

    def on_partitions_revoked(self, revoked: Collection[Any]) -> None:
        self.joining = True

    def on_partitions_assigned(self, assigned: Collection[Any]) -> None:
        for place in assigned:
            self._consumer.pause(place)
            self._consumer.seek(place, 0)  # a partition with no position makes a poll raise
        self.joining, self.assigned = False, {place.partition for place in assigned}


def _last_turns(admin: Any, settings: Settings) -> dict[int, int]:
    """Asked of the admin client, since a consumer would wait for a dead owner's transaction."""
    offsets = admin.list_group_offsets(settings.group)[settings.group]
    return {
        place.partition: note.turn
        for place, committed in offsets.items()
        if place.topic == settings.input and (note := note_of(committed))
    }


class Session:
    def __init__(
        self, settings: Settings, recipe: Recipe, clients: Clients, progress: Progress
    ) -> None:
        self._settings, self._recipe = settings, recipe
        self._clients, self._progress = clients, progress
        self._partitions: dict[int, Partition] = {}
        self._writers: dict[int, Writer] = {}
        self._consumer: Any = None
        self._reader: Any = None  # for state and offsets; it belongs to no group
        self._probe_at = 0.0
        self._joining_since: float | None = None
        self._last_polled = 0
        self._waiting_for_broker = False

    def run(self, stopping: threading.Event, patience: float) -> None:
        try:
            self._connect(patience)
            while not stopping.is_set():
                self._step(stopping)
            if not self._membership.joining:
                self._commit({each: self._last_work(each) for each in self._in_phase("running")})
        except KafkaError as error:
            if self._is_replaced():
                raise FencedInstanceIdError from error
            raise
        finally:
            self._progress.partitions = {}
            self._close_writers()
            for consumer in filter(None, (self._consumer, self._reader)):
                close_consumer(consumer)

    def _is_replaced(self) -> bool:
        """Whether our instance id has a new holder. The client only logs that, and goes on."""
        if self._settings.instance_id is None or self._consumer is None:
            return False
        ours, group = self._consumer.group_metadata(), self._settings.group
        try:
            members = self._administer(lambda admin: admin.describe_groups([group]))[group]
        except KafkaError:
            return False
        return bool(ours.member_id) and any(
            member["group_instance_id"] == ours.group_instance_id
            and member["member_id"] != ours.member_id
            for member in members["members"]
        )

    def _connect(self, patience: float) -> None:
        settings = self._settings
        self._widths = self._administer(topics.prepare, settings, patience=patience)
        self._reader = self._clients.consumer()
        self._state_reader = StateReader(self._reader, settings.state, ())
        self._consumer = self._clients.consumer(
            group_id=settings.group,
            group_instance_id=settings.instance_id,
            max_poll_records=settings.batch_size,
        )
        wait_out_joins(self._consumer)
        self._membership = _Membership(self._consumer)
        self._consumer.subscribe([settings.input], listener=self._membership)
        self._progress.note_contact()
        schema = self._recipe.rules.schema
        log.info(
            "joining the group %s; the label is the field %r, the time %r and the id %r",
            *(settings.group, schema.label, schema.time, schema.id),
        )

    def _administer(self, task: Callable[..., T], *arguments: Any, patience: float = math.inf) -> T:
        with self._clients.admin(patience) as admin:
            result = in_background(task, admin, *arguments)
            if concurrent.futures.wait([result], self._settings.broker_timeout).not_done:
                raise self._clients.silence()
        return result.result()

    def _step(self, stopping: threading.Event) -> None:
        probed = self._probe()
        began = time.monotonic()
        polled = self._consumer.poll(timeout_ms=self._poll_timeout())
        if self._membership.joining:
            self._check_join()
            return
        self._joining_since = None
        if self._membership.assigned is not None:
            self._take_assignment(self._membership.assigned)
            self._membership.assigned = None
        work, self._last_polled = {}, sum(map(len, polled.values()))
        for partition in self._in_phase("relearning"):
            work[partition] = self._relearn(partition, polled.pop(partition.place, []))
        for partition in self._in_phase("running"):
            records = polled.get(partition.place, [])
            if partition not in work and (records or probed):
                work[partition] = partition.answer(records, self._position(partition, records))
        self._commit(work)
        if not self._state_reader.done:
            for number, stored in self._state_reader.read_some().items():
                self._restore(self._partitions[number], stored)
        elif self._last_polled < self._settings.batch_size:
            stopping.wait(began + _SHORTEST_ROUND - time.monotonic())

    def _check_join(self) -> None:
        """Leaving the group and joining afresh also frees any members that were waiting for us."""
        self._joining_since = self._joining_since or time.monotonic()
        waited = time.monotonic() - self._joining_since
        if waited > self._settings.broker_timeout and not self._waiting_for_broker:
            raise SlowJoinError(f"the group has not settled in {waited:.0f} s")

    def _poll_timeout(self) -> int:
        # The client drops a join that ends between two polls, so those are long and back to back.
        if self._membership.joining:
            return _JOINING_POLL_MS
        # A long poll would spin on a broker that answers an empty fetch at once.
        return _BUSY_POLL_MS if self._last_polled else 0

    def _in_phase(self, phase: str) -> list[Partition]:
        return [each for each in self._partitions.values() if each.progress.phase == phase]

    def _position(self, partition: Partition, records: list[Any]) -> int:
        """The offset after `records`, and after any transaction markers that follow them."""
        reached = records[-1].offset + 1 if records else partition.progress.offset
        return max(reached or 0, self._consumer.position(partition.place, timeout_ms=0) or 0)

    def _take_assignment(self, numbers: set[int]) -> None:
        log.info("assigned the partitions: %s", ", ".join(map(str, sorted(numbers))) or "none")
        if max(numbers, default=0) >= self._widths.input:
            self._widths = self._administer(topics.prepare, self._settings)
        self._partitions = {
            number: self._partitions.get(number) or Partition(number, self._settings, self._recipe)
            for number in sorted(numbers)
        }
        for partition in self._partitions.values():
            partition.progress.phase = "restoring"
        self._progress.partitions = {
            number: partition.progress for number, partition in self._partitions.items()
        }
        # Earlier owners are shut out first, so that what is read next can no longer change.
        self._open_writers(numbers)
        self._state_reader = StateReader(self._reader, self._settings.state, numbers)

    def _open_writers(self, numbers: set[int]) -> None:
        self._close_writers()
        arguments = (self._clients, self._consumer, self._settings, self._widths)
        turns = self._administer(_last_turns, self._settings)
        opening = {
            number: in_background(Writer, *arguments, number, turns.get(number, 0))
            for number in numbers
        }
        done, _ = concurrent.futures.wait(opening.values(), self._settings.broker_timeout + 5)
        self._writers = {
            number: future.result()
            for number, future in opening.items()
            if future in done and future.exception() is None
        }
        try:
            for future in opening.values():
                future.result(timeout=0)
        except (TimeoutError, KafkaTimeoutError, UnsupportedVersionError):
            if self._settings.at_least_once:
                raise self._clients.silence() from None
            raise self._clients.error(
                f"the broker at {self._settings.bootstrap} did not start a transaction; "
                "it is down, or it has no transactions and needs --at-least-once"
            ) from None

    def _close_writers(self) -> None:
        writers, self._writers = self._writers, {}
        concurrent.futures.wait([in_background(each.close) for each in writers.values()], 5)

    def _restore(self, partition: Partition, stored: StateLog) -> None:
        place, timeout_ms = partition.place, 1000 * self._settings.broker_timeout
        committed = self._consumer.committed(place, metadata=True, timeout_ms=timeout_ms)
        note = note_of(committed)
        self._writers[place.partition].check_turn(note)
        found = Found(
            self._reader.beginning_offsets([place], timeout_ms)[place],
            self._reader.end_offsets([place], timeout_ms)[place],
            None if committed is None else committed.offset,
            None if note is None else note.records,
        )
        self._progress.note_contact()
        self._consumer.seek(place, partition.restore(stored, found))
        self._consumer.resume(place)

    def _relearn(self, partition: Partition, records: list[Any]) -> Work | None:
        work = partition.relearn(records, self._position(partition, records))
        if work is not None:
            self._consumer.seek(partition.place, work.commit.mark.offset)
        return work

    def _last_work(self, partition: Partition) -> Work | None:
        return partition.answer([], self._position(partition, []), last=True)

    def _commit(self, work: Mapping[Partition, Work | None]) -> None:
        """Each partition has a transaction of its own, and they run side by side."""
        commits = {
            in_background(self._writers[partition.place.partition].commit, each.commit): partition
            for partition, each in work.items()
            if each is not None
        }
        checkpoints = [each.commit.checkpoint for each in work.values() if each is not None]
        chunks = sum(len(each.chunks) for each in checkpoints if each is not None)
        self._wait_for_commits(commits, extra=chunks * _SECONDS_A_CHUNK)
        for future, partition in commits.items():
            if future.exception() is None and (done := work[partition]) is not None:
                partition.committed(done)
                snapshots = int(done.commit.checkpoint is not None)
                self._progress.note_commit(done.timestamps, done.totals | {"snapshots": snapshots})
        for future in commits:
            future.result()

    def _wait_for_commits(self, commits: Collection[Future[Any]], extra: float) -> None:
        """After a failed connection the client can drop a request, and wait for ever."""
        patience = _STALL_SHARE * self._settings.broker_timeout + extra
        while concurrent.futures.wait(commits, patience).not_done:
            was_down, patience = self._waiting_for_broker, _PROBE_EVERY
            if self._probe() and not self._waiting_for_broker and not was_down:
                raise KafkaTimeoutError("a commit has stalled, although the broker answers")

    def _probe(self) -> bool:
        """Measure the lag now and then. It is also how a dead broker shows: a poll never raises."""
        if time.monotonic() < self._probe_at:
            return False
        places = [each.place for each in self._partitions.values()]
        try:
            ends = self._reader.end_offsets(
                places or [TopicPartition(self._settings.input, 0)], timeout_ms=2000
            )
        except KafkaError as error:
            if not error.retriable:
                raise
            if self._progress.silence() > self._settings.broker_timeout:
                raise self._clients.silence() from None
            if not self._waiting_for_broker:
                log.warning("waiting for the broker at %s", self._settings.bootstrap)
            self._waiting_for_broker = True
        else:
            self._waiting_for_broker = False
            self._progress.note_contact()
            for partition in self._partitions.values():
                partition.progress.end = ends[partition.place]
                partition.refresh_counts()
        self._probe_at = time.monotonic() + _PROBE_EVERY
        return True
