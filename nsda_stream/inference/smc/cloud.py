"""Weighted particles."""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from nsda_stream.arrays import Bools, Floats, Ints
from nsda_stream.jit.compiled import fast_kernel

COLLAPSE_SHARE = 0.01


class Lock(IntEnum):
    """What became of the last step that had rows."""

    TRACKING = 0
    SET_ASIDE = 1  # its rows were out of every particle's reach, and did not move them
    RESTARTED = 2  # out of reach too, but the particles were moved to them
    PLACED = 3  # its rows were the first of some coordinate


class Cloud(NamedTuple):
    """p(z(k) | the rows up to step k). Its arrays are never written to."""

    points: Floats  # (d, N)
    log_weights: Floats | None  # (N,), normalised; None where all are equal
    ancestors: Ints | None  # (N,), into the step before; None where the path starts here
    unseen: Bools | None  # (d,): coordinates that are placeholders until a row has them
    lock: Lock
    ess: float  # the least effective sample size within the step
    log_likelihood: float  # of this step's rows, given the earlier ones
    lost: bool = False  # whether rows of this step were out of every particle's reach

    @property
    def collapsed(self) -> bool:
        return self.lost or self.ess < 1 + COLLAPSE_SHARE * self.points.shape[1]

    def weights(self) -> Floats:
        count = self.points.shape[1]
        return np.full(count, 1 / count) if self.log_weights is None else np.exp(self.log_weights)


class Weighing(NamedTuple):
    weights: Floats  # (N,), the largest being one
    log_total: float
    ess: float


def weigh(log_weights: Floats) -> Weighing | None:
    """Leave log space. None where no weight is positive."""
    peak = float(log_weights[log_weights.argmax()])  # quicker than max, and as sure to find NaN
    if not math.isfinite(peak):
        return None
    weights = log_weights - peak
    total, squares = _sums(np.exp(weights, out=weights))
    return Weighing(weights, peak + math.log(total), total * total / squares)


@fast_kernel
def _sums(weights: Floats) -> tuple[float, float]:
    total = squares = 0.0
    for n in range(len(weights)):
        total += weights[n]
        squares += weights[n] * weights[n]
    return total, squares


def moments(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The mean (d,) and the plain weighted covariance (d, d), for weights that sum to one."""
    mean = points @ weights
    gaps = (points - mean[:, None]) * np.sqrt(weights)
    return mean, gaps @ gaps.T
