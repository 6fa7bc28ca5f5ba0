"""A step's rows under Gaussian sample noise, as one diagonal observation of the transition's noise.

With z = mean + spread @ e and e standard normal, the rows say that

    target - project @ mean = gains * e + standard normal noise,

one coordinate at a time. That makes the fully adapted proposal O(d^2) a particle, whatever the
number of rows and whichever coordinates they lack.
"""

import math
from typing import NamedTuple

import numpy as np

from nsda_stream.arrays import Floats
from nsda_stream.inference.smc.model import LOG_2PI, Model
from nsda_stream.inference.smc.samples import Group, Samples


class Evidence(NamedTuple):
    """log p(rows | z) = constant - |target - project @ z|^2 / 2."""

    project: Floats  # (d, d)
    target: Floats  # (d,)
    gains: Floats  # (d,)
    spread: Floats  # (d, d), a square root of the noise's covariance
    constant: float
    discord: float  # the rows' squared distance from their own mean
    weight: float


def evidence_of(model: Model, samples: Samples, root: Floats | None = None) -> Evidence:
    """`root` (d, d) is a square root of the noise's covariance, where that is not Q."""
    constant = discord = weight = 0.0
    for group in samples:
        scale = model.sample_noise(group.observed)
        weight += group.weight
        constant -= group.weight * (scale.half_log_det + 0.5 * len(scale.root) * LOG_2PI)
        if group.scatter is not None:
            discord += float(np.vdot(scale.whitener @ group.scatter, scale.whitener))
    if len(samples) == 1 and root is None:
        project, target, gains, spread = _of_one_pattern(model, samples[0])
    else:
        design, target, leftover = _stacked(model, samples)
        turn, gains, spread = _diagonalised(design, model.noise.root if root is None else root)
        project, target, discord = turn @ design, turn @ target, discord + leftover
    return Evidence(project, target, gains, spread, constant - 0.5 * discord, discord, weight)


def _of_one_pattern(model: Model, group: Group) -> tuple[Floats, Floats, Floats, Floats]:
    """The usual case. The number of rows only scales the result, so the factors are kept."""
    basis = model.recall("basis", group.observed)
    if basis is None:
        design = model.sample_noise(group.observed).whitener
        turn, gains, spread = _diagonalised(design, model.noise.root)
        basis = turn @ design, gains, spread
        model.remember("basis", group.observed, basis)
    sharpness = math.sqrt(group.weight)
    project = basis[0] * sharpness
    return project, project @ group.mean, basis[1] * sharpness, basis[2]


def _stacked(model: Model, samples: Samples) -> tuple[Floats, Floats, float]:
    """All groups as one least-squares problem of at most d equations, and what that leaves over."""
    blocks = [model.sample_noise(each.observed).whitener * each.weight**0.5 for each in samples]
    design = np.vstack(blocks)
    target = np.concatenate([part @ each.mean for part, each in zip(blocks, samples, strict=True)])
    basis, triangle = np.linalg.qr(design)
    reduced = basis.T @ target
    leftover = target - basis @ reduced
    return triangle, reduced, float(leftover @ leftover) if len(design) > model.width else 0.0


def _diagonalised(design: Floats, root: Floats) -> tuple[Floats, Floats, Floats]:
    """For `design` (m, d): the turn (d, m) of its equations, the gains (d,) and the spread."""
    equations, width = design.shape
    left, values, right = np.linalg.svd(design @ root)
    turn, gains = np.zeros((width, equations)), np.zeros(width)
    turn[:equations], gains[:equations] = left.T, values
    return turn, gains, root @ right.T
