"""The model of one class, and how it carries a state across any number of steps."""

import math
from typing import NamedTuple

import numpy as np

from nsda_stream.arrays import Floats
from nsda_stream.inference.matrices import add_scaled, apply, assign, multiply, sandwich
from nsda_stream.jit.compiled import inner_kernel, kernel

LARGEST = 1e250
"""A variance, or the square of a mean, from which on the state counts as overflowed."""


class Model(NamedTuple):
    """z(k+1) = A z(k) + offset + N(0, Q), and a sample is C z(k) + N(0, R).

    Arrays are C-contiguous and never written to.
    """

    A: Floats  # (n, n)
    offset: Floats  # (n,)
    Q: Floats  # (n, n)
    C: Floats  # (d, n)
    R: Floats  # (d, d)
    mean0: Floats  # (n,), of the first step before its samples
    cov0: Floats  # (n, n)
    reach: float = math.inf
    """For how many steps of a gap A and the offset apply. After them the state is a random walk."""


class Jumps(NamedTuple):
    """For each of some gaps: z(k+gap) = matrix z(k) + offset + N(0, noise)."""

    matrix: Floats  # (gaps, n, n)
    offset: Floats  # (gaps, n)
    noise: Floats  # (gaps, n, n)


def jumps_over(model: Model, gaps: Floats) -> Jumps:
    return Jumps(*_jumps(model.A, model.offset, model.Q, model.reach, gaps))


def forecast(model: Model, mean: Floats, cov: Floats, gap: float) -> tuple[Floats, Floats]:
    """The state's moments `gap` steps later, in time logarithmic in the gap."""
    if not gap:
        return mean, cov
    mean, cov, overflowed = _forecast(model.A, model.offset, model.Q, model.reach, mean, cov, gap)
    if overflowed:
        raise OverflowError(gap)
    return mean, cov


@inner_kernel
def propagate(
    matrix: Floats,
    offset: Floats,
    noise: Floats,
    mean: Floats,
    cov: Floats,
    out_mean: Floats,
    out_cov: Floats,
    work: Floats,
) -> None:
    """One jump. `work` is (2 or more, n, n), and is left with matrix cov and its transpose."""
    apply(matrix, mean, out_mean)
    for i in range(len(mean)):
        out_mean[i] += offset[i]
    sandwich(matrix, cov, work[0], work[1], out_cov)
    add_scaled(noise, 1.0, out_cov)


@kernel
def _jumps(
    transition: Floats, offset: Floats, noise: Floats, reach: float, gaps: Floats
) -> tuple[Floats, Floats, Floats]:
    size = len(transition)
    matrices, noises = np.zeros((len(gaps), size, size)), np.zeros((len(gaps), size, size))
    offsets = np.zeros((len(gaps), size))
    work, spare = np.empty((3, size, size)), np.empty(size)
    for index in range(len(gaps)):
        steps = min(gaps[index], reach)
        jump = (matrices[index], offsets[index], noises[index])
        _power((transition, offset, noise), steps, jump, work, spare)
        add_scaled(noise, gaps[index] - steps, noises[index])
    return matrices, offsets, noises


Jump = tuple[Floats, Floats, Floats]


@inner_kernel
def _power(step: Jump, count: float, out: Jump, work: Floats, spare: Floats) -> None:
    """`count` steps by repeated squaring, from the highest bit down. `out` starts as zeros."""
    if count < 1:
        for i in range(len(spare)):
            out[0][i, i] = 1.0
        return
    assign(step[0], out[0])
    assign(step[1], out[1])
    assign(step[2], out[2])
    bit = 1.0
    while 2 * bit <= count:
        bit *= 2
    count -= bit
    while bit > 1:
        bit /= 2
        _follow_with(out, out, work, spare)
        if count >= bit:
            count -= bit
            _follow_with(step, out, work, spare)


@inner_kernel
def _follow_with(later: Jump, jump: Jump, work: Floats, spare: Floats) -> None:
    propagate(later[0], later[1], later[2], jump[1], jump[2], spare, work[2], work)
    multiply(later[0], jump[0], work[0])
    assign(work[0], jump[0])
    assign(spare, jump[1])
    assign(work[2], jump[2])


@kernel
def _forecast(
    transition: Floats,
    offset: Floats,
    noise: Floats,
    reach: float,
    mean: Floats,
    cov: Floats,
    gap: float,
) -> tuple[Floats, Floats, bool]:
    size = len(mean)
    gaps = np.empty(1)
    gaps[0] = gap
    matrices, offsets, noises = _jumps(transition, offset, noise, reach, gaps)
    out_mean, out_cov, work = np.empty(size), np.empty((size, size)), np.empty((2, size, size))
    propagate(matrices[0], offsets[0], noises[0], mean, cov, out_mean, out_cov, work)
    overflowed = False
    for i in range(size):
        overflowed |= not abs(out_cov[i, i]) + out_mean[i] * out_mean[i] < LARGEST
    return out_mean, out_cov, overflowed
