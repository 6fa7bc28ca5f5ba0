"""Small dense matrices without allocation. No output may share memory with an input."""

import math

import numpy as np

from nsda_stream.arrays import Floats
from nsda_stream.jit.compiled import blas_kernel, inner_kernel, kernel

_SMALLEST_PIVOT = 1e-14  # as a share of the diagonal; anything less is rounding
_WORTH_BLAS = 200  # multiplications


@blas_kernel
def _multiply_large(left: Floats, right: Floats, out: Floats) -> None:
    np.dot(left, right, out)


@inner_kernel
def multiply(left: Floats, right: Floats, out: Floats) -> None:
    rows, inner = left.shape
    columns = right.shape[1]
    if rows * inner * columns > _WORTH_BLAS:
        _multiply_large(left, right, out)
        return
    for i in range(rows):
        for j in range(columns):
            total = 0.0
            for k in range(inner):
                total += left[i, k] * right[k, j]
            out[i, j] = total


@inner_kernel
def apply(matrix: Floats, vector: Floats, out: Floats) -> None:
    for i in range(len(matrix)):
        total = 0.0
        for k in range(len(vector)):
            total += matrix[i, k] * vector[k]
        out[i] = total


@inner_kernel
def add_applied_transpose(matrix: Floats, vector: Floats, weight: float, out: Floats) -> None:
    """out += weight * matrix' vector."""
    for i in range(len(out)):
        total = 0.0
        for k in range(len(vector)):
            total += matrix[k, i] * vector[k]
        out[i] += weight * total


@inner_kernel
def transpose(matrix: Floats, out: Floats) -> None:
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            out[j, i] = matrix[i, j]


@inner_kernel
def assign(source: Floats, out: Floats) -> None:
    for i in range(source.size):
        out.flat[i] = source.flat[i]


@inner_kernel
def add_scaled(matrix: Floats, weight: float, out: Floats) -> None:
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            out[i, j] += weight * matrix[i, j]


@inner_kernel
def symmetrise(matrix: Floats) -> None:
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = matrix[j, i] = 0.5 * (matrix[i, j] + matrix[j, i])


@inner_kernel
def sandwich(outer: Floats, cov: Floats, half: Floats, turned: Floats, out: Floats) -> None:
    """out = outer cov outer'. Leaves outer cov in `half` and its transpose in `turned`."""
    multiply(outer, cov, half)
    transpose(half, turned)
    multiply(outer, turned, out)
    symmetrise(out)


@inner_kernel
def whiten(cov: Floats, out: Floats) -> float:
    """The inverse Cholesky factor, so that out' out inverts `cov`. Returns log det `cov`.

    A coordinate with no variance is left out of both, which is also how a missing one is skipped.
    """
    log_det = cholesky(cov, out, _SMALLEST_PIVOT)
    _invert_factor(out)
    return log_det


@inner_kernel
def whiten_independent(cov: Floats, out: Floats) -> None:
    """As `whiten`, but also leaves out a coordinate that the earlier ones fix, up to rounding."""
    cholesky(cov, out, math.inf)
    _invert_factor(out)


@inner_kernel
def _invert_factor(lower: Floats) -> None:
    for i in range(len(lower)):
        for j in range(i):
            total = 0.0
            for k in range(j, i):
                total += lower[i, k] * lower[k, j]
            lower[i, j] = -total * lower[i, i]


@inner_kernel
def cholesky(cov: Floats, out: Floats, stand_in: float) -> float:
    """The lower Cholesky factor of `cov`, with its diagonal inverted. Returns log det `cov`.

    It reads only the lower triangle, and `out` may be `cov` itself. A pivot that is lost in
    rounding becomes the share `stand_in` of its variance.
    """
    log_det = 0.0
    for i in range(len(cov)):
        pivot = variance = cov[i, i]
        for j in range(i):
            rest = cov[i, j]
            for k in range(j):
                rest -= out[i, k] * out[j, k]
            out[i, j], out[j, i] = rest * out[j, j], 0.0
            pivot -= out[i, j] * out[i, j]
        out[i, i] = 0.0
        if not variance <= 1e-290:
            if pivot < _SMALLEST_PIVOT * variance:
                pivot = stand_in * variance
            out[i, i] = 1 / math.sqrt(pivot)
            log_det += math.log(pivot)
    return log_det


@kernel
def whitener(cov: Floats) -> tuple[Floats, float]:
    """`whiten`, for Python."""
    out = np.empty(cov.shape)
    return out, whiten(cov, out)


def inverse(cov: Floats) -> Floats:
    """A generalised inverse of a covariance, whose accuracy does not depend on units."""
    white, _ = whitener(np.ascontiguousarray(cov))
    return white.T @ white
