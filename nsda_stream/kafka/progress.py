"""What a service has done, for its status and its metrics. Only committed work counts."""

import time
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

TOTALS = ("records", "predictions", "revisions", "dead_letters", "snapshots", "reconnects")
LATENCY_BOUNDS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 60, 600)
ACCURACY_WINDOW = 1000
_RATE_WINDOW = 10.0
_HEALTHY_SILENCE = 15.0


@dataclass
class PartitionProgress:
    phase: Literal["restoring", "relearning", "running"] = "restoring"
    offset: int | None = None
    end: int | None = None
    counts: dict[str, int] = field(default_factory=dict)
    hits: deque[bool] = field(default_factory=lambda: deque(maxlen=ACCURACY_WINDOW))

    def status(self) -> dict[str, Any]:
        hits, offset, end = self.hits.copy(), self.offset, self.end
        return {
            "phase": self.phase,
            "offset": offset,
            "lag": None if offset is None or end is None else max(end - offset, 0),
            "accuracy": sum(hits) / len(hits) if hits else None,
            **self.counts,
        }


class Progress:
    """Written by the service's loop, and read from any thread."""

    def __init__(self) -> None:
        self.partitions: dict[int, PartitionProgress] = {}
        self.totals = Counter(dict.fromkeys(TOTALS, 0))
        self.latency_counts = np.zeros(len(LATENCY_BOUNDS) + 1, np.int64)
        self.latency_sum = 0.0
        self.last_contact: float | None = None
        self._recent: deque[tuple[float, int]] = deque()

    def note_contact(self) -> None:
        self.last_contact = time.monotonic()

    def silence(self) -> float:
        """The seconds since the loop last heard from a broker."""
        contact = self.last_contact
        return float("inf") if contact is None else time.monotonic() - contact

    def note_commit(self, timestamps: Sequence[int], totals: dict[str, int]) -> None:
        """`timestamps` are Kafka's, one for each record committed."""
        self.note_contact()
        self.totals.update(totals, records=len(timestamps))
        now = time.monotonic()
        self._recent.append((now, len(timestamps)))
        while self._recent[0][0] < now - _RATE_WINDOW:
            self._recent.popleft()
        seconds = np.array(timestamps, np.float64) / 1000
        latencies = np.maximum(time.time() - seconds[seconds >= 0], 0)
        buckets = np.searchsorted(LATENCY_BOUNDS, latencies)
        self.latency_counts += np.bincount(buckets, minlength=len(self.latency_counts))
        self.latency_sum += float(latencies.sum())

    def status(self) -> dict[str, Any]:
        since = time.monotonic() - _RATE_WINDOW
        recent = sum(count for moment, count in self._recent.copy() if moment >= since)
        return {
            "healthy": self.silence() < _HEALTHY_SILENCE,
            **self.totals,
            "rate": recent / _RATE_WINDOW,
            "partitions": {number: each.status() for number, each in self.partitions.items()},
        }
