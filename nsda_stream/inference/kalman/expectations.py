"""The E-step: expected scatters of the two noises, given the smoothed states."""

import math
from typing import NamedTuple

import numpy as np

from nsda_stream.arrays import Floats, Ints
from nsda_stream.inference.kalman.backward import Smoothed
from nsda_stream.inference.kalman.forward import SampleArrays, observed_part
from nsda_stream.inference.kalman.model import Jumps, Model
from nsda_stream.inference.kalman.series import NO_SCATTER, Series
from nsda_stream.inference.matrices import (
    add_scaled,
    apply,
    multiply,
    sandwich,
    transpose,
    whiten,
    whitener,
)
from nsda_stream.jit.compiled import inner_kernel, kernel


class Scatter(NamedTuple):
    """The expected sum of outer products of `draws` draws of a noise, in two parts."""

    draws: float
    estimated: Floats  # of their posterior means
    uncertain: Floats  # their posterior covariances

    @property
    def total(self) -> Floats:
        return self.estimated + self.uncertain

    def energy_and_freedom(self, cov: Floats) -> tuple[Floats, Floats]:
        """By whitened coordinate: the estimates' sum of squares, and its mean were `cov` right."""
        white, _ = whitener(cov)
        energy = ((white @ self.estimated) * white).sum(axis=1)
        return energy, np.maximum(self.draws - ((white @ self.uncertain) * white).sum(axis=1), 0.0)


class Transitions(NamedTuple):
    """Sums over transitions, with e the process noise and x = (z - centre, 1) the state before."""

    noise: Scatter
    cross: Floats  # (n, n + 1), of e x'
    design: Floats  # (n + 1, n + 1), of x x'


def expected_transitions(
    model: Model, series: Series, jumps: Jumps, smoothed: Smoothed, centre: Floats, stop: int
) -> Transitions:
    """Over the transitions into the steps before the index `stop`.

    A gap is one transition, with its noise mapped to that of a single step. That is exact for
    Q where A = I, and for A holds to first order about I; so a gap over which the state turns
    or shrinks much says nothing of A. Fill the gaps to have the exact E-step.
    """
    gaps, which = series.gaps
    size = len(centre)
    counts, outer, before, after, lag_one = _sum_by_gap(
        *smoothed, jumps.matrix, jumps.offset, centre, which[: stop - 1]
    )
    cross_cov = lag_one - jumps.matrix @ before
    uncertain = after - jumps.matrix @ lag_one.mT - cross_cov @ jumps.matrix.mT
    estimated, cross, design = (
        outer[:, :size, :size],
        outer[:, :size, size:],
        outer[:, size:, size:],
    )
    cross[:, :, :size] += cross_cov
    design[:, :size, :size] += before
    if len(gaps) and gaps[-1] > 1:
        root = model.Q @ whitener(model.Q)[0].T
        to_one_step = root @ np.array([whitener(noise)[0] for noise in jumps.noise])
        estimated = to_one_step @ estimated @ to_one_step.mT
        uncertain = to_one_step @ uncertain @ to_one_step.mT
        is_mild = np.abs(np.einsum("gii->g", jumps.matrix) - size) <= 0.25 * size
        lengths = np.where(gaps == 1, 1.0, is_mild * np.minimum(gaps, model.reach) ** 2 / gaps)
        cross = np.sqrt(lengths)[:, None, None] * (to_one_step @ cross)
        design = lengths[:, None, None] * design
    noise = Scatter(float(counts.sum()), estimated.sum(axis=0), uncertain.sum(axis=0))
    return Transitions(noise, cross.sum(axis=0), design.sum(axis=0))


def expected_residuals(model: Model, series: Series, smoothed: Smoothed, stop: int) -> Scatter:
    """Of the sample noise, over the steps before the index `stop`."""
    samples = series.samples
    parts = _sum_residuals(model.C, model.R, smoothed.mean[:stop], smoothed.cov, samples[:])
    return Scatter(float(samples.weights[: samples.starts[stop]].sum()), parts[0], parts[1])


@kernel
def _sum_by_gap(
    means: Floats,
    covs: Floats,
    lag_ones: Floats,
    matrices: Floats,
    offsets: Floats,
    centre: Floats,
    which: Ints,
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """For each distinct gap: the count, the outer products of (e, x), and the covariances."""
    gaps, size = offsets.shape
    counts, outer = np.zeros(gaps), np.zeros((gaps, 2 * size + 1, 2 * size + 1))
    covariances, joint = np.zeros((3, gaps, size, size)), np.zeros(2 * size + 1)
    joint[2 * size] = 1.0
    for k in range(len(which)):
        gap = which[k]
        apply(matrices[gap], means[k], joint)
        for i in range(size):
            joint[i] = means[k + 1, i] - joint[i] - offsets[gap, i]
            joint[size + i] = means[k, i] - centre[i]
        counts[gap] += 1
        _add_outer(joint, 1.0, outer[gap])
        add_scaled(covs[k], 1.0, covariances[0, gap])
        add_scaled(covs[k + 1], 1.0, covariances[1, gap])
        add_scaled(lag_ones[k], 1.0, covariances[2, gap])
    return counts, outer, covariances[0], covariances[1], covariances[2]


@inner_kernel
def _add_outer(vector: Floats, weight: float, out: Floats) -> None:
    for i in range(len(vector)):
        for j in range(len(vector)):
            out[i, j] += weight * vector[i] * vector[j]


@kernel
def _sum_residuals(
    view: Floats, noise: Floats, means: Floats, covs: Floats, samples: SampleArrays
) -> Floats:
    """The two parts (2, d, d) of the scatter."""
    starts, weights, rows, slots, scatters = samples
    width, size = view.shape
    parts, work = np.zeros((2, width, width)), np.empty((6, width, width))
    half, turned, residual = np.empty((width, size)), np.empty((size, width)), np.empty(width)
    state_cov = np.zeros((size, size))  # summed over whole rows, to be mapped through C once
    for k in range(len(means)):
        for group in range(starts[k], starts[k + 1]):
            row, weight, is_whole = rows[group], weights[group], True
            apply(view, means[k], residual)
            for i in range(width):
                is_whole &= not math.isnan(row[i])
                residual[i] = 0.0 if math.isnan(row[i]) else row[i] - residual[i]
            if slots[group] == NO_SCATTER:
                observed_part(noise, row, 0.0, work[0])
            else:
                observed_part(scatters[slots[group]], row, 1.0, work[0])
            _add_outer(residual, weight, work[0])
            if is_whole:
                add_scaled(work[0], 1.0, parts[0])
                add_scaled(covs[k], weight, state_cov)
            else:
                sandwich(view, covs[k], half, turned, work[1])
                _add_completed(noise, row, weight, parts, work)
    sandwich(view, state_cov, half, turned, work[1])
    add_scaled(work[1], 1.0, parts[1])
    return parts


@inner_kernel
def _add_completed(noise: Floats, row: Floats, weight: float, parts: Floats, work: Floats) -> None:
    """Regress the missing noise on the observed, whose scatter is work[0] + weight * work[1]."""
    regression = work[2]
    observed_part(noise, row, 1.0, work[3])
    whiten(work[3], work[4])
    multiply(work[4], noise, work[3])
    transpose(work[3], work[5])
    multiply(work[5], work[4], regression)
    sandwich(regression, work[0], work[3], work[4], work[5])
    add_scaled(work[5], 1.0, parts[0])
    add_scaled(noise, -1.0, work[1])
    sandwich(regression, work[1], work[3], work[4], work[5])
    add_scaled(work[5], weight, parts[1])
    add_scaled(noise, weight, parts[1])
