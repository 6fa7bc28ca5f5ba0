"""Distances over the observed features alone.

Leaving a feature out of a Gaussian is the same as giving it the value that makes the distance
least. In whitened space that is a projection away from the whitener's columns for the missing
features, so it is exact and needs no new factorisation.
"""

import math

from nsda_stream.arrays import Floats
from nsda_stream.dynamics.adaptive.state import Beliefs, Plan, Scratch
from nsda_stream.jit.compiled import lane_kernel
from nsda_stream.jit.lanes import LANES, fma, load, splat, spread, store, total


@lane_kernel
def distances_with_gaps(
    plan: Plan,
    beliefs: Beliefs,
    scratch: Scratch,
    factor: int,
    member: int,
    first: int,
    last: int,
    distances: Floats,
) -> float:
    """Fill `distances` (classes,) from `first` to `last`, and the gaps in those residuals.

    Returns what leaving the features out adds to the log determinant.
    """
    log_det = 0.0
    for label in range(first, last):
        distances[label] = 0.0
    for start in range(0, plan.features, plan.block):
        size = min(plan.block, plan.features - start)
        count = 0
        for column in range(size):
            if scratch.missing[start + column]:
                length = _add_direction(beliefs, scratch, factor, start, size, column, count)
                if length > 0:
                    log_det += math.log(length)
                    count += 1
        for label in range(first, last):
            _whiten(beliefs, scratch, factor, member, label, start, size)
            distances[label] += _project_away(scratch, size, count)
            _fill_gaps(beliefs, scratch, factor, member, label, start, size)
    return log_det


@lane_kernel
def _project_away(scratch: Scratch, size: int, count: int) -> float:
    """Remove the first `count` directions from `scratch.whitened`; returns its squared length."""
    vector, directions = scratch.whitened, scratch.upper
    for direction in range(count):
        products = splat(0.0)
        for at in range(0, size, LANES):
            products = fma(load(vector, at), load(directions, (direction, at)), products)
        along = total(products)
        for at in range(0, size, LANES):
            store(vector, at, fma(load(directions, (direction, at)), -along, load(vector, at)))
    squares = splat(0.0)
    for at in range(0, size, LANES):
        squares = fma(load(vector, at), load(vector, at), squares)
    return float(total(squares))


@lane_kernel
def _add_direction(
    beliefs: Beliefs, scratch: Scratch, factor: int, start: int, size: int, column: int, count: int
) -> float:
    """One step of Gram-Schmidt on a column of the whitener; returns its squared length."""
    for at in range(0, size, LANES):
        entries = load(beliefs.whitener, (factor, (start + at) // LANES, column, 0))
        store(scratch.whitened, at, entries)
    length = _project_away(scratch, size, count)
    if length > 0:
        for at in range(0, size, LANES):
            store(scratch.upper, (count, at), load(scratch.whitened, at) * (1 / math.sqrt(length)))
    return length


@lane_kernel
def _whiten(
    beliefs: Beliefs, scratch: Scratch, factor: int, member: int, label: int, start: int, size: int
) -> None:
    for at in range(0, size, LANES):
        result = splat(0.0)
        for column in range(min(at + LANES, size)):
            weights = load(beliefs.whitener, (factor, (start + at) // LANES, column, 0))
            result = fma(weights, spread(scratch.residual, (member, label, start + column)), result)
        store(scratch.whitened, at, result)


@lane_kernel
def _fill_gaps(
    beliefs: Beliefs, scratch: Scratch, factor: int, member: int, label: int, start: int, size: int
) -> None:
    """Solve W r = `scratch.whitened` for r's missing entries: their expected values."""
    for row in range(size):
        chunk, lane = (start + row) // LANES, row % LANES
        pivot = beliefs.whitener[factor, chunk, row, lane]
        if scratch.missing[start + row] and pivot > 0:
            rest = scratch.whitened[row]
            for column in range(row):
                weight = beliefs.whitener[factor, chunk, column, lane]
                rest -= weight * scratch.residual[member, label, start + column]
            scratch.residual[member, label, start + row] = rest / pivot
