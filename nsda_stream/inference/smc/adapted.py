"""The two halves of the fully adapted proposal, in the basis that `Evidence` sets up.

`mixing` (N,) multiplies each particle's noise covariance; None is all ones.
"""

import math

import numpy as np

from nsda_stream.arrays import Floats, Ints
from nsda_stream.inference.smc.evidence import Evidence
from nsda_stream.inference.smc.streams import mirrored_normals
from nsda_stream.jit.compiled import fast_kernel


def look_ahead(
    evidence: Evidence, means: Floats, mixing: Floats | None
) -> tuple[Floats, Floats, float]:
    """Compare the rows with the transition's means (d, N).

    Returns the innovations (d, N), log p(rows | parent) (N,), and the least squared Mahalanobis
    distance of the rows from any parent.
    """
    innovations, log_likelihood, ceiling = _look_ahead(
        means, evidence.project, evidence.target, evidence.gains, evidence.constant
    )
    if mixing is None:
        best = float(log_likelihood[log_likelihood.argmax()])
        return innovations, log_likelihood, 2 * (ceiling - best)
    variances = 1 + evidence.gains[:, None] ** 2 * mixing
    distances = (innovations**2 / variances).sum(axis=0)
    log_likelihood = evidence.constant - 0.5 * (distances + np.log(variances).sum(axis=0))
    return innovations, log_likelihood, float(distances.min())


def log_likelihood_at(evidence: Evidence, points: Floats) -> Floats:
    """log p(rows | z) (N,): a look ahead over no noise."""
    no_gains = np.zeros(len(points))
    return _look_ahead(points, evidence.project, evidence.target, no_gains, evidence.constant)[1]


def propose(
    evidence: Evidence,
    means: Floats,
    innovations: Floats,
    mixing: Floats | None,
    ancestors: Ints,
    rng: np.random.Generator,
) -> Floats:
    """Draw (d, N) from p(z | parent, rows)."""
    normals = mirrored_normals(rng, *means.shape)
    if mixing is None:
        return _propose(means, innovations, evidence.gains, evidence.spread, ancestors, normals)
    gains = evidence.gains[:, None]
    variances = 1 / (1 / mixing[ancestors] + gains**2)
    noise = variances * gains * innovations[:, ancestors] + np.sqrt(variances) * normals
    return np.asarray(means[:, ancestors] + evidence.spread @ noise)


def propose_blindly(
    root: Floats, means: Floats, ancestors: Ints, rng: np.random.Generator
) -> Floats:
    """Draw (d, N) from the Gaussian transition: the same proposal, with rows that say nothing."""
    normals = mirrored_normals(rng, *means.shape)
    return _propose(means, means, np.zeros(len(means)), root, ancestors, normals)


@fast_kernel
def _look_ahead(
    means: Floats, project: Floats, target: Floats, gains: Floats, constant: float
) -> tuple[Floats, Floats, float]:
    """The innovations (d, N), the log likelihoods (N,), and that of a perfect prediction."""
    width, count = means.shape
    innovations, distances = np.empty((width, count)), np.zeros(count)
    for i in range(width):
        for n in range(count):
            innovations[i, n] = target[i]
        for j in range(width):
            factor = project[i, j]
            for n in range(count):
                innovations[i, n] -= factor * means[j, n]
        precision = 1 / (1 + gains[i] * gains[i])
        constant += 0.5 * math.log(precision)
        for n in range(count):
            distances[n] += precision * innovations[i, n] * innovations[i, n]
    for n in range(count):
        distances[n] = constant - 0.5 * distances[n]
    return innovations, distances, constant


@fast_kernel
def _propose(
    means: Floats,
    innovations: Floats,
    gains: Floats,
    spread: Floats,
    ancestors: Ints,
    normals: Floats,
) -> Floats:
    """Overwrites `normals`."""
    width, count = means.shape
    points = np.empty((width, count))
    for i in range(width):
        variance = 1 / (1 + gains[i] * gains[i])
        pull, deviation = variance * gains[i], math.sqrt(variance)
        for n in range(count):
            parent = np.uint64(ancestors[n])  # unsigned: no check for a negative index
            normals[i, n] = pull * innovations[i, parent] + deviation * normals[i, n]
            points[i, n] = means[i, parent]
    for i in range(width):
        for j in range(width):
            factor = spread[i, j]
            for n in range(count):
                points[i, n] += factor * normals[j, n]
    return points
