"""Everything that reaches into kafka-python's private parts, or makes up for a fault of it.

Each has a test in tests/kafka/test_workarounds.py that shows the fault in the bare client, and so
fails when a release mends it. pyproject.toml allows only the releases that those tests have met.
"""

import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from kafka.consumer.fetcher import Fetcher
from kafka.errors import KafkaError

T = TypeVar("T")


def in_background(work: Callable[..., T], *arguments: Any) -> Future[T]:
    """Call `work(*arguments)` on a daemon thread, and return its future.

    Several calls of the client have no time-out. On such a thread they can be abandoned.
    """
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="nsda-kafka", daemon=True).start()
    return future


class _RecordsWithEmptyMarkers(Fetcher.PartitionRecords):  # type: ignore[misc]
    def _contains_abort_marker(self, batch: Any) -> bool:
        # The client only asks in order to stop skipping a producer, and any marker ends that.
        return bool(batch.is_control_batch)


def accept_empty_markers(consumer: Any) -> None:
    """Let `consumer` read past a transaction's marker that compaction has emptied.

    The client reads a record from every marker, and fails for good on one that has none.
    """
    consumer._fetcher.PartitionRecords = _RecordsWithEmptyMarkers


def wait_out_joins(consumer: Any, least_ms: float = 3000) -> None:
    """Make a poll of `consumer` that finds the group rebalancing wait `least_ms` for it.

    The client throws away a join that ends between two polls and starts another, which can leave
    the group stuck. A rebalance comes unannounced, so long polls while joining are not enough.
    """
    join = consumer._coordinator.join_group_async

    async def join_patiently(timeout_ms: float | None = None) -> Any:
        return await join(timeout_ms=None if timeout_ms is None else max(timeout_ms, least_ms))

    consumer._coordinator.join_group_async = join_patiently


def close_producer(producer: Any) -> None:
    """Close `producer` within about a second, also if the broker has gone."""
    try:
        producer.close(timeout=1)
    except KafkaError:
        # A close that cannot flush leaves the producer retrying, and has no public way to stop it.
        producer._sender.force_close()
        producer._closed = True


def close_consumer(consumer: Any) -> None:
    """Close `consumer`, or abandon it after five seconds: its own time-out does not always hold."""
    with contextlib.suppress(KafkaError, TimeoutError):
        in_background(consumer.close, False, 3000).result(timeout=5)
