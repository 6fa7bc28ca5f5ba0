"""One pass of re-estimation over the steps that a class keeps."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from nsda_stream.arrays import Floats
from nsda_stream.dynamics.linear.memory import Memory
from nsda_stream.dynamics.linear.starts import (
    VAGUENESS,
    Surroundings,
    is_identity,
    noise_shape,
    state_variance,
)
from nsda_stream.inference.kalman.em import (
    Draws,
    Fit,
    Point,
    Prior,
    Problem,
    coefficients_of,
    maximise,
    run_em,
)
from nsda_stream.inference.kalman.model import Model
from nsda_stream.inference.kalman.series import Series
from nsda_stream.inference.matrices import inverse

_LONGEST_FILLED = 32.0
_LARGEST_GROWTH = 1e6  # of the state over one gap, under a learned A
_TO_DIAGONAL = 0.2  # the share by which R's prior weakens the correlations
_PRIOR_STEPS = 200.0  # beyond so many steps with rows, the priors of A and Q fade
_RIDGE = 30.0  # imagined steps for each coordinate, in which A = I
_OFFSET_STEPS = 10.0  # imagined steps in which the state stood still
_PLAINLY_LESS = 0.5  # residual variance, as a share of the expected
_STEADINESS = 2.0  # degrees of freedom that vouch for the present size of Q
_LEAST_DRIFT = 1e-3  # Q as a share of R, from one row of a class to the next


class Effort(NamedTuple):
    iterations: int
    tolerance: float
    searches: int = 0
    """Rounds of looking for a better start."""


def reach_of(transition: Floats, longest: float) -> float:
    """For how many steps a learned A is followed: never so far that the state explodes."""
    radius = float(np.abs(np.linalg.eigvals(transition)).max(initial=0.0))
    safe = math.log(_LARGEST_GROWTH) / math.log(radius) if radius > 1 else math.inf
    reach = max(min(safe, longest), 1.0)
    return reach if math.isinf(reach) else float(math.floor(reach))


class Estimation:
    """The model and the memory as they move through one pass."""

    def __init__(
        self,
        given: Mapping[str, Floats],
        learn: set[str],
        series: Series,
        model: Model,
        memory: Memory,
        around: Surroundings,
    ) -> None:
        self.given, self.learn, self.series = given, learn, series
        self.model, self.memory, self.around = model, memory, around
        self.start = model._replace(
            A=given.get("A", np.eye(len(model.A))), offset=np.zeros(len(model.A))
        )
        self.rows = float(series.samples.weights.sum())
        self._occupied = len(series.steps)
        gaps = np.sort(series.steps[1:] - series.steps[:-1])
        self._spacing = float(gaps[len(gaps) // 2]) if len(gaps) else 1.0
        self._variance = around.variance(given)
        self._is_direct = is_identity(model.C)
        is_alive = series.roughness[0] > 0
        self._alive = is_alive if self._is_direct and is_alive.any() else slice(None)
        self._longest = math.inf
        if "A" not in given:  # a guess is extrapolated no farther than the steps behind it
            self._longest = float(gaps.sum() + memory.design[-1, -1])
        if "A" in learn:
            self.model = model._replace(reach=reach_of(model.A, self._longest))

    def fill_gaps(self) -> None:
        """Make the E-step exact over short gaps, which is slower."""
        if "A" in self.learn or ("Q" in self.learn and not is_identity(self.model.A)):
            self.series = self.series.with_gaps_filled(min(_LONGEST_FILLED, self.model.reach))

    def run(self, effort: Effort) -> Fit:
        point = self.point()
        if effort.iterations > 1 and self.learn >= {"Q", "R"} and not self.memory.R.weight:
            point = self._or_with_large_drift(point)
        if effort.searches and "A" in self.learn:
            point = max(point, self._unbound_start(point), key=lambda each: each.objective)
        for _ in range(effort.searches if self.learn & {"Q", "R"} else 0):
            before = self.model
            point = run_em(point, 2, effort.tolerance).point
            self.model = point.model
            self.resize_noises(point)
            point = self.point()  # its prior follows the new sizes
            if _is_near(before.Q, self.model.Q) and _is_near(before.R, self.model.R):
                break
        fit = run_em(point, effort.iterations, effort.tolerance)
        self.model = fit.point.model
        return fit

    def final_model(self) -> Model:
        if "A" not in self.learn:
            return self.model
        return self.model._replace(reach=reach_of(self.model.A, self._longest))

    def point(self) -> Point:
        return Point(Problem(self.series, self.learn, self._prior()), self.model)

    def _or_with_large_drift(self, point: Point) -> Point:
        """Where R has taken up a large drift, EM stays put. This starts from the other side."""
        model, roughness = self.model, self.series.roughness[0]
        within = self.series.variance_within_steps()
        noise = np.where(within > 0, within, roughness / 2)
        noise = np.where(noise > 0, noise, model.R.diagonal())
        if self.rows < 3 * len(noise) or not np.any(noise < _PLAINLY_LESS * model.R.diagonal()):
            return point
        drift = noise_shape(model.C, model.R, self._variance) / (2 * self._spacing)
        self.model = model._replace(Q=drift, R=np.diag(noise))
        other = run_em(self.point(), 2, 0.0).point
        if other.log_likelihood > run_em(point, 2, 0.0).log_likelihood[-1] + 1:
            point = other
        self.model = point.model
        return point

    def _unbound_start(self, point: Point) -> Point:
        """A from each step's own samples. Under a poor A and a small Q, EM barely sees them."""
        model, problem = point.model, point.problem
        loose = model._replace(Q=np.diag(state_variance(model.C, self._variance)))
        if "mean0" in self.learn:
            loose = loose._replace(cov0=model.cov0 + VAGUENESS * loose.Q)
        found = maximise(Point(problem._replace(learn=self.learn - {"Q", "R", "cov0"}), loose))
        return Point(problem, found._replace(Q=model.Q, cov0=model.cov0))

    def resize_noises(self, point: Point) -> None:
        """Scale Q, and with it an R that is plainly too large, by MacKay's fixed-point rule.

        EM moves the size of a small Q very slowly, since most of what it averages is Q itself.
        This compares each noise's estimates with the part of them that the samples determine.
        """
        if "Q" not in self.learn:
            return
        energy, freedom = point.transitions.noise.energy_and_freedom(point.model.Q)
        lowering = 1.0
        if "R" in self.learn:
            # What the sample noise shows too is no sign of drift: neither an excess, where R is
            # too small, nor a lack, where a feature is constant or collinear.
            noise_energy, noise_freedom = point.residuals.energy_and_freedom(point.model.R)
            excess = (noise_energy + 0.1) / (noise_freedom + 0.1)
            if self.rows >= 15 and excess.max() < _PLAINLY_LESS:
                lowering = float(excess.max())
                self.model = self.model._replace(R=lowering * self.model.R)
                self.memory = self.memory.with_noise_lowered(lowering)
            excess = excess if self._is_direct else excess.mean()
            energy, freedom = energy / np.maximum(excess, 1), freedom * np.minimum(excess, 1)
        factor = min(float((energy.sum() + _STEADINESS) / (freedom.sum() + _STEADINESS)), 100.0)
        factor *= lowering
        # With a Q of nothing, no later drift could make itself felt.
        least = min(_LEAST_DRIFT, 4 / self._occupied**2) * self._occupied / max(self.rows, 1.0)
        share = self._size_of_drift(self._noise_shape())
        if share > 0:
            factor = max(factor, least / self._spacing / share)
        if math.isfinite(factor):
            self.model = self.model._replace(Q=factor * self.model.Q)
            self.memory = self.memory.with_drift_scaled(factor)

    def _noise_shape(self) -> Floats:
        return noise_shape(self.model.C, self.model.R, self._variance)

    def _size_of_drift(self, shape: Floats) -> float:
        """The median ratio of Q's variances to those of `shape`."""
        ratios = np.sort((self.model.Q.diagonal() / shape.diagonal())[self._alive])
        return math.sqrt(ratios[len(ratios) // 2] * ratios[(len(ratios) - 1) // 2])

    def _prior(self) -> Prior:
        """The memory, plus some imagined draws.

        Any part that is diagonal, or that the user guessed, fades exponentially as real draws
        come: however weak, it would swamp the small directions of nearly collinear data.
        """
        shape, spread = self._noise_shape(), state_variance(self.model.C, self._variance)
        coefficients, design = self._transition_prior(shape, spread)
        noises = self._drift_prior(shape), self._noise_prior()
        vague = Draws(1.0, self.given.get("cov0", np.diag(VAGUENESS * spread)) + 1e-9 * shape)
        return Prior(self.memory.centre, coefficients, design, *noises, vague)

    def _transition_prior(self, shape: Floats, spread: Floats) -> tuple[Floats, Floats]:
        """About the given A, or more firmly about the identity."""
        size, fading = len(shape), math.exp(-self._occupied / _PRIOR_STEPS)
        ridge = np.zeros((size + 1, size + 1))
        if "A" in self.given:
            ridge[:size, :size] = shape + fading * np.diag(shape.diagonal())
        else:
            diagonal = np.diag(shape.diagonal() + 1e-4 * spread)
            weak = 0.2 * shape * min(_PRIOR_STEPS / self._occupied, 1.0)
            ridge[:size, :size] = _RIDGE * size * self._spacing * (weak + fading * diagonal)
        ridge[size, size] = 1e-6
        if "offset" in self.learn:
            experience = self._occupied + self.memory.Q.weight
            ridge[size, size] += _OFFSET_STEPS * math.exp(-experience / 10) * self._spacing
        design = self.memory.design + ridge
        learned = self.memory.response @ inverse(design)
        return coefficients_of(self.start, self.memory.centre) + learned, design

    def _drift_prior(self, shape: Floats) -> Draws:
        """About the shape of R, or of the given Q, at the size that Q has now."""
        if "Q" in self.given:
            guess, fading = self.given["Q"], math.exp(-self._occupied / _PRIOR_STEPS)
            match = np.mean(guess.diagonal() / shape.diagonal()) or 1.0
            shape = fading * guess + (1 - fading) * match * shape
        weight = (len(shape) + 2.0) * min(_PRIOR_STEPS / self._occupied, 1.0)
        centre = (self._size_of_drift(shape) or 1.0) * shape
        return Draws(self.memory.Q.weight + weight, self.memory.Q.scatter + weight * centre)

    def _noise_prior(self) -> Draws:
        """About the class's present variances, with the correlations of all classes, weakened."""
        own, remembered = self.model.R, self.memory.R
        pooled = own if self.around.noise is None else self.around.noise
        stretch = np.sqrt(own.diagonal() / np.maximum(pooled.diagonal(), 1e-300))
        centre = (1 - _TO_DIAGONAL) * pooled * np.outer(stretch, stretch)
        np.fill_diagonal(centre, own.diagonal())
        rows, full = self.rows + remembered.weight, 2.0 * (len(own) + 2)
        weight = full * math.exp(-rows / (3 * full))
        floor = np.diag(1e-12 * self._variance + (1e-14 * self.around.ranges.mean) ** 2)
        return Draws(
            remembered.weight + weight, remembered.scatter + weight * centre + rows * floor
        )


def _is_near(cov: Floats, other: Floats) -> bool:
    return bool(np.all(np.abs(cov.diagonal() - other.diagonal()) <= 0.2 * cov.diagonal()))
