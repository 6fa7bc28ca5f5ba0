"""The Kalman filter. All the samples of a group are one update, with their mean and R / count."""

import math
from typing import NamedTuple

import numpy as np

from nsda_stream.arrays import Floats, Ints
from nsda_stream.inference.kalman.model import Jumps, Model, jumps_over, propagate
from nsda_stream.inference.kalman.series import NO_SCATTER, Samples, Series
from nsda_stream.inference.matrices import (
    add_applied_transpose,
    add_scaled,
    apply,
    assign,
    multiply,
    sandwich,
    transpose,
    whiten,
)
from nsda_stream.jit.compiled import inner_kernel, kernel

_LOG_2PI = math.log(2 * math.pi)
_ONE_GROUP = np.array([0, 1], np.int64)
_SINGLE_SAMPLE = np.array([NO_SCATTER], np.int64)
_NO_GAPS = np.empty(0, np.int64)
_NO_MATRICES = np.empty((0, 0, 0))
_NO_JUMPS = (_NO_MATRICES, np.empty((0, 0)), _NO_MATRICES)

# The kernels take plain tuples: numba is quicker to dispatch on them, and to load them from disk.
JumpArrays = tuple[Floats, Floats, Floats]
SampleArrays = tuple[Ints, Floats, Floats, Ints, Floats]
Workspace = tuple[Floats, Floats, Floats, Floats, Floats]


class Filtered(NamedTuple):
    """The state at each step, given the samples up to and including it."""

    mean: Floats  # (steps, n)
    cov: Floats  # (steps, n, n)
    log_likelihood: Floats  # (steps,), of each step's samples given the earlier ones
    jumps: Jumps  # over the series' distinct gaps


def run_filter(model: Model, series: Series) -> Filtered:
    gaps, which = series.gaps
    jumps = jumps_over(model, gaps)
    return Filtered(
        *_filter(model, model.mean0, model.cov0, jumps[:], which, series.samples), jumps
    )


def update(
    model: Model, mean: Floats, cov: Floats, row: Floats, weight: float
) -> tuple[Floats, Floats, float]:
    """The state's moments after one more sample (d,) of its step, and that one's log density."""
    samples = Samples(_ONE_GROUP, np.array([weight]), row[None], _SINGLE_SAMPLE, _NO_MATRICES)
    means, covs, densities = _filter(model, mean, cov, _NO_JUMPS, _NO_GAPS, samples)
    return means[0], covs[0], float(densities[0])


def _filter(
    model: Model, mean0: Floats, cov0: Floats, jumps: JumpArrays, which: Ints, samples: Samples
) -> tuple[Floats, Floats, Floats]:
    # NumPy asks for huge pages and numba does not, which tells on a long series.
    size, steps = len(mean0), len(which) + 1
    means, covs, densities = np.empty((steps, size)), np.empty((steps, size, size)), np.zeros(steps)
    means[0], covs[0] = mean0, cov0
    _filter_into(model.C, model.R, jumps, which, samples[:], means, covs, densities)
    return means, covs, densities


@kernel
def _filter_into(
    view: Floats,
    noise: Floats,
    jumps: JumpArrays,
    which: Ints,
    samples: SampleArrays,
    means: Floats,
    covs: Floats,
    densities: Floats,
) -> None:
    """The first step's moments start as its prior."""
    width, size = view.shape
    work = (
        np.empty((4, size, size)),
        np.empty((4, width, width)),
        np.empty((3, width, size)),
        np.empty((2, size, width)),
        np.empty((2, width)),
    )
    _filter_steps(view, noise, jumps, which, samples, means, covs, densities, work)


@inner_kernel
def _filter_steps(
    view: Floats,
    noise: Floats,
    jumps: JumpArrays,
    which: Ints,
    samples: SampleArrays,
    means: Floats,
    covs: Floats,
    densities: Floats,
    work: Workspace,
) -> None:
    starts, weights, rows, slots, scatters = samples
    is_identity = _is_identity(view)
    is_steady, log_det = False, 0.0
    for k in range(len(means)):
        mean, cov = means[k], covs[k]
        is_routine = is_identity and k > 0 and _has_one_whole_row(samples, k)
        if is_routine and is_steady and which[k - 1] == which[k - 2]:
            assign(covs[k - 1], cov)
            distance = _repeat_update(jumps, which[k - 1], rows[starts[k]], means, k, work)
            densities[k] = -0.5 * (log_det + distance + len(mean) * _LOG_2PI)
            continue
        if k:
            gap = which[k - 1]
            matrix, offset, drift = jumps[0][gap], jumps[1][gap], jumps[2][gap]
            propagate(matrix, offset, drift, means[k - 1], covs[k - 1], mean, cov, work[0])
        for group in range(starts[k], starts[k + 1]):
            row, weight = rows[group], weights[group]
            seen = observed_part(noise, row, 1 / weight, work[1][0])
            if is_identity and seen == len(row):
                deviance = _update_directly(row, mean, cov, work)
            else:
                deviance = _update_through(view, row, mean, cov, work)
            if weight != 1 or slots[group] != NO_SCATTER:
                deviance += _within_group(weight, seen, slots[group], scatters, work[1])
            densities[k] -= 0.5 * (deviance + weight * seen * _LOG_2PI)
        is_steady = is_routine and _differ_by_rounding(cov, covs[k - 1])
        if is_steady:
            log_det = whiten(work[1][1], work[1][2])


@inner_kernel
def _has_one_whole_row(samples: SampleArrays, k: int) -> bool:
    starts, weights, rows, slots, _ = samples
    group = starts[k]
    if starts[k + 1] != group + 1 or weights[group] != 1 or slots[group] != NO_SCATTER:
        return False
    is_whole = True
    for value in rows[group]:
        is_whole &= not math.isnan(value)
    return is_whole


@inner_kernel
def _differ_by_rounding(cov: Floats, other: Floats) -> bool:
    for i in range(len(cov)):
        for j in range(i + 1):
            if not abs(cov[i, j] - other[i, j]) <= 1e-15 * math.sqrt(cov[i, i] * cov[j, j]):
                return False
    return True


@inner_kernel
def _repeat_update(
    jumps: JumpArrays, gap: int, row: Floats, means: Floats, k: int, work: Workspace
) -> float:
    """Once the covariance has settled, only the mean moves. Returns the squared innovation.

    It reuses the whitening that the last `_update_directly` left in the workspace.
    """
    vectors = work[4]
    apply(jumps[0][gap], means[k - 1], vectors[0])
    for i in range(len(row)):
        vectors[0, i] += jumps[1][gap, i]
    distance = _whitened_innovation(row, work[1][2], vectors)
    assign(row, means[k])
    add_applied_transpose(work[0][1], vectors[1], -1.0, means[k])
    return distance


@inner_kernel
def _is_identity(matrix: Floats) -> bool:
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            if matrix[i, j] != (1.0 if i == j else 0.0):
                return False
    return bool(len(matrix) == matrix.shape[1])


@inner_kernel
def observed_part(cov: Floats, row: Floats, weight: float, out: Floats) -> int:
    """out = weight * cov, with zeros for what `row` lacks. Returns how many it has."""
    seen = 0
    for i in range(len(row)):
        seen += not math.isnan(row[i])
        for j in range(len(row)):
            out[i, j] = 0.0 if math.isnan(row[i]) or math.isnan(row[j]) else weight * cov[i, j]
    return seen


@inner_kernel
def _whitened_innovation(row: Floats, white: Floats, vectors: Floats) -> float:
    """From the expected row in vectors[0] to vectors[1]. Returns its squared length."""
    for i in range(len(row)):
        vectors[0, i] = 0.0 if math.isnan(row[i]) else row[i] - vectors[0, i]
    apply(white, vectors[0], vectors[1])
    total = 0.0
    for i in range(len(row)):
        total += vectors[1, i] * vectors[1, i]
    return total


@inner_kernel
def _update_directly(row: Floats, mean: Floats, cov: Floats, work: Workspace) -> float:
    """For C = I and a whole row: P becomes P (P + R)^-1 R, in which nothing cancels.

    Like `_update_through`, it takes the group's noise in work[1][0], and returns the log
    determinant of the innovation's covariance plus the innovation's squared distance.
    """
    noise, total, white, vectors = work[1][0], work[1][1], work[1][2], work[4]
    white_cov, white_noise, turned = work[0][0], work[0][1], work[0][2]
    assign(cov, total)
    add_scaled(noise, 1.0, total)
    assign(mean, vectors[0])
    deviance = whiten(total, white) + _whitened_innovation(row, white, vectors)
    multiply(white, noise, white_noise)
    is_vague = True
    for i in range(len(row)):
        is_vague &= cov[i, i] > 1e4 * noise[i, i]
    if is_vague:  # as after a long gap: P may be too large for its smaller directions to survive
        transpose(white_noise, turned)
        multiply(turned, white_noise, white_cov)
        assign(noise, cov)
        add_scaled(white_cov, -1.0, cov)
        assign(row, mean)
        add_applied_transpose(white_noise, vectors[1], -1.0, mean)
    else:
        multiply(white, cov, white_cov)
        add_applied_transpose(white_cov, vectors[1], 1.0, mean)
        transpose(white_cov, turned)
        multiply(turned, white_noise, cov)
    _mirror_surer_rows(total, noise, cov)
    return deviance


@inner_kernel
def _mirror_surer_rows(total: Floats, noise: Floats, cov: Floats) -> None:
    """Make `cov` symmetric from the row of the coordinate that was better known, beside its noise.

    An average would give a coordinate with no variance the rounding errors of the others.
    """
    for i in range(len(cov)):
        for j in range(i):
            if total[i, i] * noise[j, j] < total[j, j] * noise[i, i]:
                cov[j, i] = cov[i, j]
            else:
                cov[i, j] = cov[j, i]


@inner_kernel
def _update_through(view: Floats, row: Floats, mean: Floats, cov: Floats, work: Workspace) -> float:
    """For any C and any missing values, in Joseph's form."""
    square, vectors = work[0], work[4]
    noise, total, white = work[1][0], work[1][1], work[1][2]
    seen_view, half, white_half = work[2][0], work[2][1], work[2][2]
    turned, gain = work[3][0], work[3][1]
    for i in range(len(row)):
        for j in range(len(mean)):
            seen_view[i, j] = 0.0 if math.isnan(row[i]) else view[i, j]
    sandwich(seen_view, cov, half, turned, total)
    add_scaled(noise, 1.0, total)
    apply(view, mean, vectors[0])
    deviance = whiten(total, white) + _whitened_innovation(row, white, vectors)
    multiply(white, half, white_half)
    add_applied_transpose(white_half, vectors[1], 1.0, mean)
    transpose(white_half, turned)
    multiply(turned, white, gain)
    multiply(gain, seen_view, square[0])
    for i in range(len(mean)):
        square[0, i, i] -= 1.0
    sandwich(square[0], cov, square[1], square[2], square[3])
    sandwich(gain, noise, turned, half, cov)
    add_scaled(square[3], 1.0, cov)
    return deviance


@inner_kernel
def _within_group(weight: float, seen: int, slot: int, scatters: Floats, work: Floats) -> float:
    """What the samples add to the deviance of their mean. work[0] holds R / weight."""
    white, turned, precision = work[1], work[2], work[3]
    deviance = (weight - 1) * whiten(work[0], white) + weight * seen * math.log(weight)
    if slot != NO_SCATTER:
        transpose(white, turned)
        multiply(turned, white, precision)
        for i in range(len(white)):
            for j in range(len(white)):
                if precision[i, j] != 0:
                    deviance += precision[i, j] * scatters[slot, i, j] / weight
    return deviance
