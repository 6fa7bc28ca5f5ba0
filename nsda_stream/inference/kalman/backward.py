"""The Rauch-Tung-Striebel smoother, which crosses a gap in one jump."""

from typing import NamedTuple

import numpy as np

from nsda_stream.arrays import Floats, Ints
from nsda_stream.inference.kalman.forward import Filtered, JumpArrays
from nsda_stream.inference.kalman.model import Model, forecast, jumps_over, propagate
from nsda_stream.inference.kalman.series import Series
from nsda_stream.inference.matrices import (
    add_applied_transpose,
    add_scaled,
    assign,
    multiply,
    sandwich,
    symmetrise,
    transpose,
    whiten_independent,
)
from nsda_stream.jit.compiled import inner_kernel, kernel

State = tuple[Floats, Floats]


class Smoothed(NamedTuple):
    """The state at each step, given all samples."""

    mean: Floats  # (steps, n)
    cov: Floats  # (steps, n, n)
    lag_one: Floats  # (steps - 1, n, n): the covariance of the next step's state with this one's


def run_smoother(filtered: Filtered, series: Series) -> Smoothed:
    return _smooth(filtered.mean, filtered.cov, filtered.jumps[:], series.gaps[1])


def smooth_back(model: Model, steps: Floats, means: Floats, covs: Floats) -> Smoothed:
    """From filtered moments, but for the last, which is already smoothed."""
    gaps, which = np.unique(steps[1:] - steps[:-1], return_inverse=True)
    return _smooth(means, covs, jumps_over(model, gaps)[:], which)


def within_gap(model: Model, filtered: State, since: float, until: float, smoothed: State) -> State:
    """The smoothed state `since` steps after a filtered one, and `until` before a smoothed one."""
    mean, cov = forecast(model, *filtered, since)
    jumps = jumps_over(model._replace(reach=max(model.reach - since, 0.0)), np.array([until]))
    means, covs = np.array([mean, smoothed[0]]), np.array([cov, smoothed[1]])
    means, covs, _ = _smooth(means, covs, jumps[:], np.zeros(1, np.int64))
    return means[0], covs[0]


def _smooth(means: Floats, covs: Floats, jumps: JumpArrays, which: Ints) -> Smoothed:
    # NumPy asks for huge pages and numba does not, which tells on a long series.
    smoothed = Smoothed(means.copy(), np.empty(covs.shape), np.empty(covs[1:].shape))
    _smooth_into(covs, jumps, which, *smoothed)
    return smoothed


@kernel
def _smooth_into(
    filtered_covs: Floats,
    jumps: JumpArrays,
    which: Ints,
    means: Floats,
    covs: Floats,
    lag_one: Floats,
) -> None:
    """`means` starts as the filtered ones."""
    steps, size = means.shape
    work, shift = np.empty((6, size, size)), np.empty(size)
    assign(filtered_covs[steps - 1], covs[steps - 1])
    for k in range(steps - 2, -1, -1):
        _step_back(jumps, which[k], filtered_covs, k, means, covs, lag_one, work, shift)


@inner_kernel
def _step_back(
    jumps: JumpArrays,
    gap: int,
    filtered_covs: Floats,
    k: int,
    means: Floats,
    covs: Floats,
    lag_one: Floats,
    work: Floats,
    shift: Floats,
) -> None:
    matrix, noise, filtered, cov = jumps[0][gap], jumps[2][gap], filtered_covs[k], covs[k]
    carried, spare, predicted, white = work[0], work[1], work[2], work[3]
    gain, turned_gain = work[4], work[5]
    propagate(matrix, jumps[1][gap], noise, means[k], filtered, shift, predicted, work)
    whiten_independent(predicted, white)  # a gain on rounding error would grow with each step
    multiply(white, carried, spare)
    transpose(spare, predicted)
    multiply(predicted, white, gain)
    transpose(gain, turned_gain)
    for i in range(len(shift)):
        shift[i] = means[k + 1, i] - shift[i]
    add_applied_transpose(turned_gain, shift, 1.0, means[k])
    multiply(covs[k + 1], turned_gain, lag_one[k])
    add_scaled(lag_one[k], -1.0, carried)
    multiply(gain, carried, spare)
    assign(filtered, cov)
    add_scaled(spare, -1.0, cov)
    symmetrise(cov)
    for i in range(len(shift)):
        if cov[i, i] < 1e-4 * filtered[i, i]:
            _without_cancellation(matrix, noise, filtered, covs[k + 1], cov, work)
            return


@inner_kernel
def _without_cancellation(
    matrix: Floats, noise: Floats, filtered: Floats, later: Floats, cov: Floats, work: Floats
) -> None:
    """The same covariance as a sum of positive terms, from the gain in work[4]."""
    multiply(work[4], matrix, work[2])
    for i in range(len(cov)):
        work[2, i, i] -= 1.0
    sandwich(work[2], filtered, work[0], work[1], cov)
    assign(later, work[2])
    add_scaled(noise, 1.0, work[2])
    sandwich(work[4], work[2], work[0], work[1], work[3])
    add_scaled(work[3], 1.0, cov)
