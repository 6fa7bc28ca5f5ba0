"""Class priors by time step: fixed, or the recent class frequencies."""

import bisect
import copy
import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from nsda_stream.arrays import Floats
from nsda_stream.dynamics.protocol import Names, Settings

MEMORY = 200.0
"""In rows: a step's counts fade by 1/e once this many rows belong to later steps."""
_PSEUDO_COUNT = 1.0


class ClassPriors:
    """The priors of each step kept. They depend on each step's counts, not on the rows' order.

    Counts fade with later rows and not with time, so a gap forgets nothing. Only `widened`
    raises, so call `add` once the rest of a row has been accepted.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._fixed: Floats | None = None
        self._classes = 0
        # One entry for each step with rows. The arrays are never written to, so copies share them.
        self._steps: list[float] = []
        self._counts: list[Floats] = []
        self._faded: list[Floats] = []

    def widened(self, labels: Names) -> Self:
        """An independent copy for these labels, which extend the present ones."""
        wider = copy.copy(self)
        wider._fixed = self._settings.fixed_priors(labels)
        wider._classes = len(labels)
        wider._steps = list(self._steps)
        wider._counts, wider._faded = list(self._counts), list(self._faded)
        if len(labels) > self._classes:
            extra = np.zeros(len(labels) - self._classes)
            wider._counts = [np.concatenate([each, extra]) for each in self._counts]
            wider._faded = [np.concatenate([each, extra]) for each in self._faded]
        return wider

    def add(self, step: float, class_index: int, weight: float) -> None:
        """Count a row, at a step not before the latest `forget_before`."""
        if self._fixed is not None:
            return
        at = bisect.bisect_left(self._steps, step)
        if at == len(self._steps) or self._steps[at] != step:
            nothing = np.zeros(self._classes)
            self._steps.insert(at, float(step))
            self._counts.insert(at, nothing)
            self._faded.insert(at, nothing)
        self._counts[at] = self._counts[at].copy()
        self._counts[at][class_index] += weight
        for index in range(at, len(self._steps)):
            counts = self._counts[index]
            kept = math.exp(-math.fsum(counts.tolist()) / MEMORY)
            self._faded[index] = counts + kept * self._faded[index - 1] if index else counts

    def forget_before(self, step: float) -> None:
        """Drop earlier steps, but for the last of them, which sums up the rest."""
        dropped = bisect.bisect_left(self._steps, step) - 1
        if dropped > 0:
            del self._steps[:dropped], self._counts[:dropped], self._faded[:dropped]

    def at(self, step: float = math.inf) -> Floats:
        """The priors (classes,) given the rows up to and including a step. Do not write to them."""
        if self._fixed is not None:
            return self._fixed
        index = bisect.bisect_right(self._steps, step) - 1
        counts = (self._faded[index] if index >= 0 else np.zeros(self._classes)) + _PSEUDO_COUNT
        return counts / math.fsum(counts.tolist())

    def state(self) -> dict[str, Any]:
        shape = (len(self._steps), self._classes)
        return {
            "steps": np.array(self._steps, dtype=np.float64),
            "counts": np.reshape(self._counts, shape),
            "faded": np.reshape(self._faded, shape),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """Take on a `state()`, once widened to its labels."""
        self._steps = state["steps"].tolist()
        shape = (len(self._steps), self._classes)
        self._counts = list(np.array(state["counts"], dtype=np.float64).reshape(shape))
        self._faded = list(np.array(state["faded"], dtype=np.float64).reshape(shape))
