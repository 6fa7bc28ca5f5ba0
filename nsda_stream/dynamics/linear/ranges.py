"""Where each feature lies over all classes. It gives starting values, and exposes wild ones."""

import math
from typing import NamedTuple, Self

import numpy as np

from nsda_stream.arrays import Bools, Floats
from nsda_stream.jit.compiled import kernel

LARGEST_VALUE = 1e100
_PROBATION = 8  # a feature's first values, which are too few to judge as they come
_MEMORY = 500.0
_WILD = 5.0  # ranges beyond the range so far
_WILD_IN_PROBATION = 100.0
_WILD_AT_FIRST = 1000.0  # for a class's first value
_COUNT, _MEAN, _VARIANCE, _LOW, _HIGH, _FIRST = range(6)
_UNSEEN, _ORDINARY, _SUSPECT = range(3)


class Sighting(NamedTuple):
    ranges: "Ranges"
    row: Floats
    """Without its wild values."""
    unsettled: Bools | None
    """The features whose scale is new, so that what was learned of them is void."""
    new_to_class: Bools | None
    retracted: Floats | None
    """(2, d): earlier values outside these bounds have turned out to be wild."""


class Ranges(NamedTuple):
    table: Floats  # (_FIRST + _PROBATION, d)
    marks: Floats  # (classes, d): how each class's latest value was judged
    wild_values: int = 0

    @classmethod
    def empty(cls) -> Self:
        return cls(np.zeros((_FIRST + _PROBATION, 0)), np.zeros((0, 0)))

    def widened(self, width: int, classes: int) -> "Ranges":
        extra = (0, width - self.table.shape[1])
        marks = np.pad(self.marks, ((0, classes - len(self.marks)), extra))
        return Ranges(np.pad(self.table, ((0, 0), extra)), marks, self.wild_values)

    @property
    def mean(self) -> Floats:
        return np.asarray(self.table[_MEAN])

    @property
    def varies(self) -> Bools:
        return np.asarray(self.table[_HIGH] > self.table[_LOW])

    @property
    def variance(self) -> Floats:
        """Zero only for a feature that has never varied."""
        spread = self.table[_HIGH] - self.table[_LOW]
        return np.asarray(np.maximum(self.table[_VARIANCE], (1e-4 * spread) ** 2))

    def after(self, row: Floats, class_index: int, *, screen: bool) -> Sighting:
        """With `screen`, a wild value is left out unless the class's last one was wild too."""
        table, marks, row = self.table.copy(), self.marks.copy(), row.copy()
        news = np.zeros((2, len(row)), np.bool_)
        wild, has_news = _observe(table, marks[class_index], row, screen, news)
        if not has_news:
            return Sighting(Ranges(table, marks, self.wild_values + wild), row, None, None, None)
        bounds = np.repeat([[-np.inf], [np.inf]], len(row), axis=1)
        for column in np.flatnonzero(screen & news[0] & (table[_COUNT] == _PROBATION)):
            wild += _retract_wild(table[:, column], bounds[:, column])
        retracted = bounds if np.isfinite(bounds).any() else None
        ranges = Ranges(table, marks, self.wild_values + wild)
        return Sighting(ranges, row, news[0], news[1], retracted)


def _retract_wild(column: Floats, bounds: Floats) -> bool:
    """At the end of probation, take back one value that is far from all the others."""
    values = column[_FIRST:]
    distances = np.abs(values - np.median(values))
    others = np.delete(values, distances.argmax())
    spread = np.ptp(others)
    if not 0 < spread * _WILD_IN_PROBATION < distances.max():
        return False
    column[_MEAN:_FIRST] = others.mean(), others.var(), others.min(), others.max()
    bounds[:] = others.min() - spread, others.max() + spread
    return True


@kernel
def _observe(
    table: Floats, marks: Floats, row: Floats, screen: bool, news: Bools
) -> tuple[int, bool]:
    wild, has_news = 0, False
    for j in range(len(row)):
        value, count, low, high = row[j], table[_COUNT, j], table[_LOW, j], table[_HIGH, j]
        if math.isnan(value):
            continue
        margin = (high - low) * (_WILD_AT_FIRST if marks[j] == _UNSEEN else _WILD)
        is_far = count >= _PROBATION and margin > 0 and not low - margin <= value <= high + margin
        if screen and (abs(value) > LARGEST_VALUE or (is_far and marks[j] != _SUSPECT)):
            row[j], marks[j] = math.nan, _SUSPECT
            wild += 1
            continue
        news[0, j] = count < _PROBATION or low == high != value
        news[1, j] = marks[j] == _UNSEEN
        has_news |= news[0, j] or news[1, j]
        marks[j] = _ORDINARY
        if count < _PROBATION:
            table[_FIRST + int(count), j] = value
        share, shift = 1 / min(count + 1, _MEMORY), value - table[_MEAN, j]
        table[_COUNT, j] += 1
        table[_MEAN, j] += share * shift
        table[_VARIANCE, j] = (1 - share) * (table[_VARIANCE, j] + share * shift * shift)
        table[_LOW, j] = min(low, value) if count else value
        table[_HIGH, j] = max(high, value) if count else value
    return wild, has_news
