"""The state-space model of one class.

z(k) = transition(z(k - 1), k) + root(Q) @ noise
x    = z(k) + root(R) @ noise, unless the observation has a density of its own
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from nsda_stream.arrays import Bools, Floats
from nsda_stream.inference.smc.functions import NotFiniteError, UserFunction
from nsda_stream.inference.smc.samples import Group
from nsda_stream.inference.smc.streams import mirrored_normals

LOG_2PI = math.log(2 * math.pi)
_THINNEST = 1e-12  # a variance, relative to the others
_CACHED_PATTERNS = 32


class Laws(NamedTuple):
    """The form of the model. Each noise is Gaussian unless something here says otherwise."""

    transition: UserFunction
    noise_df: float | None = None
    noise_sample: UserFunction | None = None
    noise_log_density: UserFunction | None = None
    observation_df: float | None = None
    observation_log_density: UserFunction | None = None
    forgives_strays: bool = False
    """Whether particles outside the transition's domain are replaced, and not an error."""

    @property
    def gaussian_observation(self) -> bool:
        return self.observation_df is None and self.observation_log_density is None

    @property
    def gaussian_noise(self) -> bool:
        return self.noise_df is None and self.noise_sample is None


class Parameters(NamedTuple):
    Q: Floats  # (d, d)
    R: Floats  # (d, d)
    mean0: Floats | None  # (d,); None starts the class at its first rows
    cov0: Floats | None  # (d, d); may be None only where mean0 is
    params: Mapping[str, Any]


class Scale(NamedTuple):
    """A positive definite covariance, factored."""

    root: Floats  # lower triangular
    whitener: Floats  # its inverse
    half_log_det: float


def scale_of(cov: Floats) -> Scale:
    root = np.asarray(np.linalg.cholesky(cov), np.float64)
    deviations = np.sqrt(np.diag(cov))
    whitener = np.linalg.inv(root / deviations[:, None]) / deviations
    return Scale(root, whitener, float(np.log(np.diag(root)).sum()))


def definite(cov: Floats, variances: Floats) -> Floats:
    """The projection onto the positive semidefinite cone, lifted just enough to have a density.

    It works on correlations, so that units do not matter. `variances` (d,) are positive, and give
    a scale to coordinates that have none.
    """
    least = _THINNEST * variances
    cov = (cov + cov.T) / 2 + np.diag(np.maximum(least - np.diag(cov), 0.0))
    deviations = np.sqrt(np.maximum(np.diag(cov), least))
    units = np.outer(deviations, deviations)
    values, vectors = np.linalg.eigh(cov / units)
    if values.min(initial=1.0) >= _THINNEST:
        return np.asarray(cov)
    lifted = (vectors * np.maximum(values, _THINNEST * values.max())) @ vectors.T
    return np.asarray((lifted + lifted.T) / 2 * units)


def standard_log_density(whitened: Floats, df: float | None) -> Floats:
    """Of each column of `whitened` (m, n), under the Gaussian or the Student-t with `df`."""
    width = len(whitened)
    squares: Floats = np.einsum("in,in->n", whitened, whitened)
    if df is None:
        squares *= -0.5
        squares -= 0.5 * width * LOG_2PI
        return squares
    constant = (
        math.lgamma((df + width) / 2) - math.lgamma(df / 2) - width / 2 * math.log(df * math.pi)
    )
    return constant - (df + width) / 2 * np.log1p(squares / df)


class Model:
    """Laws with parameters, and the factors that follow from them. Never changed."""

    def __init__(self, laws: Laws, parameters: Parameters) -> None:
        self.laws, self.parameters = laws, parameters
        self.width = len(parameters.Q)
        variances = np.diag(parameters.Q) + np.diag(parameters.R)
        self.variances = np.where(variances > 1e-280, variances, 1.0)
        self.Q = definite(parameters.Q, self.variances)
        self.R = definite(parameters.R, self.variances)
        self.noise = scale_of(self.Q)
        self._by_pattern: dict[tuple[str, bytes], Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self.laws, self.parameters)

    def changed(self, **parameters: Any) -> "Model":
        return Model(self.laws, self.parameters._replace(**parameters))

    def recall(self, purpose: str, observed: Bools) -> Any:
        return self._by_pattern.get((purpose, observed.tobytes()))

    def remember(self, purpose: str, observed: Bools, value: Any) -> None:
        if len(self._by_pattern) >= _CACHED_PATTERNS:
            self._by_pattern.clear()
        self._by_pattern[purpose, observed.tobytes()] = value

    def sample_noise(self, observed: Bools) -> Scale:
        """R over the m observed coordinates. The whitener is (m, d): it drops the others."""
        scale: Scale | None = self.recall("noise", observed)
        if scale is None:
            scale = scale_of(self.R[np.ix_(observed, observed)])
            scale = scale._replace(whitener=scale.whitener @ np.eye(self.width)[observed])
            self.remember("noise", observed, scale)
        return scale

    def moved(self, points: Floats, k: int) -> Floats:
        """The transition's means (d, n) at step k, from `points` (d, n) at step k - 1."""
        try:
            return self._transition(points, k)
        except NotFiniteError as error:
            usable = error.usable
            if not (self.laws.forgives_strays and usable.any()):
                raise
        stand_ins = np.resize(np.flatnonzero(usable), len(usable))
        return self._transition(np.where(usable, points, points[:, stand_ins]), k)

    def _transition(self, points: Floats, k: int) -> Floats:
        z = points.copy().T  # theirs to overwrite
        return self.laws.transition.points((z, k), self.parameters.params, z.shape, k)

    def mixing(self, rng: np.random.Generator, count: int) -> Floats | None:
        """Student-t noise is Gaussian given a random multiple (count,) of Q."""
        df = self.laws.noise_df
        return None if df is None else df / np.maximum(rng.chisquare(df, count), 1e-30)

    def draw_noise(self, rng: np.random.Generator, count: int, k: int) -> Floats:
        """The transition's noise (d, count)."""
        if self.laws.noise_sample is not None:
            shape = (count, self.width)
            draws = self.laws.noise_sample.points((rng, shape), self.parameters.params, shape, k)
        else:
            draws = mirrored_normals(rng, self.width, count)
            if (mixing := self.mixing(rng, count)) is not None:
                draws *= np.sqrt(mixing)
        return self.noise.root @ draws

    def noise_log_density(self, whitened: Floats, k: int) -> Floats:
        """Of each column of `whitened` (d, n), without the determinant of Q."""
        own = self.laws.noise_log_density
        if own is None:
            return standard_log_density(whitened, self.laws.noise_df)
        return own.log_densities((whitened.T,), self.parameters.params, whitened.shape[1], k)

    def row_log_density(self, row: Group, points: Floats, k: int) -> Floats:
        """Of a single row, whatever its weight, given each of `points` (d, n)."""
        own = self.laws.observation_log_density
        if own is not None:
            arguments = (row.row(), points.copy().T, k)
            return own.log_densities(arguments, self.parameters.params, points.shape[1], k)
        scale = self.sample_noise(row.observed)
        whitened = scale.whitener @ (points - row.mean[:, None])
        return standard_log_density(whitened, self.laws.observation_df) - scale.half_log_det
