"""When each row's label is given. docs/benchmarks.md defines the schedules in words."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streams import Stream

FIRST_LABELS = 150
DELAY = 50


class Schedule(NamedTuple):
    due: np.ndarray
    """By row, the row before which its label is given; past the last row for never."""
    first_scored: int


def _next_rows(stream: Stream) -> np.ndarray:
    return np.arange(1, len(stream.labels) + 1)


def _first_and_then(stream: Stream, first: int, share: float = 0.0) -> Schedule:
    due, first = _next_rows(stream), max(first, FIRST_LABELS)
    is_given = (due <= first) | (np.random.default_rng(0).random(len(due)) < share)
    return Schedule(np.where(is_given, due, len(due)), first)


def prompt(stream: Stream) -> Schedule:
    return Schedule(_next_rows(stream), 1)


def late(stream: Stream) -> Schedule:
    return Schedule(_next_rows(stream) + DELAY - 1, DELAY)


def real(stream: Stream) -> Schedule:
    rows_by_then = np.searchsorted(np.array(stream.times), np.array(stream.label_times), "right")
    return Schedule(np.maximum(_next_rows(stream), rows_by_then), 1)


def scarce(stream: Stream) -> Schedule:
    return _first_and_then(stream, len(stream.labels) // 20, 0.01)


def stop(stream: Stream) -> Schedule:
    return _first_and_then(stream, len(stream.labels) // 5)


def start(stream: Stream) -> Schedule:
    return _first_and_then(stream, FIRST_LABELS)


SCHEDULES: dict[str, Callable[[Stream], Schedule]] = {
    each.__name__: each for each in (prompt, late, real, scarce, stop, start)
}
