"""EM for any subset of the parameters, with conjugate priors. Its objective never falls."""

import math
from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nsda_stream.arrays import Floats
from nsda_stream.inference.kalman.backward import Smoothed, run_smoother
from nsda_stream.inference.kalman.expectations import (
    Scatter,
    Transitions,
    expected_residuals,
    expected_transitions,
)
from nsda_stream.inference.kalman.forward import run_filter
from nsda_stream.inference.kalman.model import Model
from nsda_stream.inference.kalman.series import Series
from nsda_stream.inference.matrices import inverse, whitener

_COVARIANCES = ("Q", "R", "cov0")


class Draws(NamedTuple):
    """A prior on a covariance: as if `weight` draws with this scatter had been seen."""

    weight: float
    scatter: Floats

    def log_density(self, cov: Floats) -> float:
        white, log_det = whitener(cov)
        return -0.5 * (self.weight * log_det + float(np.vdot(white @ self.scatter, white)))

    def estimate(self, count: float, scatter: Floats) -> Floats:
        total = self.scatter + scatter
        return (total + total.T) / (2 * (self.weight + count))


class Prior(NamedTuple):
    """Each part counts only where its parameter is learned.

    The transition is regressed on x = (z - centre, 1), so that data far from the origin loses no
    digits. Its prior is matrix normal: as if transitions with the sum `design` of x x' had
    followed `coefficients` exactly.
    """

    centre: Floats  # (n,)
    coefficients: Floats  # (n, n + 1), as `coefficients_of` gives them
    design: Floats  # (n + 1, n + 1)
    Q: Draws
    R: Draws
    cov0: Draws


class Problem(NamedTuple):
    series: Series
    learn: Collection[str]
    """Of A, Q, R, mean0 and cov0; and "offset", which goes only with A."""
    prior: Prior


def coefficients_of(model: Model, centre: Floats) -> Floats:
    """The matrix (n, n + 1) that maps (z - centre, 1) to the state's expected change."""
    slope = model.A - np.eye(len(centre))
    return np.concatenate([slope, (slope @ centre + model.offset)[:, None]], axis=1)


class Point:
    """A model with what EM needs to know of it, each part computed when first asked for."""

    def __init__(self, problem: Problem, model: Model) -> None:
        self.problem, self.model = problem, model
        self.filtered = run_filter(model, problem.series)

    @cached_property
    def log_likelihood(self) -> float:
        return float(self.filtered.log_likelihood.sum())

    @cached_property
    def objective(self) -> float:
        """The log likelihood plus the log prior, up to a constant; minus infinity on overflow."""
        _, learn, prior = self.problem
        total = self.log_likelihood
        for name in _COVARIANCES:
            if name in learn:
                total += getattr(prior, name).log_density(getattr(self.model, name))
        if "A" in learn:
            total += Draws(0.0, self.misfit @ prior.design @ self.misfit.T).log_density(
                self.model.Q
            )
        return total if math.isfinite(total) else -math.inf

    @cached_property
    def misfit(self) -> Floats:
        prior = self.problem.prior
        return prior.coefficients - coefficients_of(self.model, prior.centre)

    @cached_property
    def smoothed(self) -> Smoothed:
        return run_smoother(self.filtered, self.problem.series)

    @cached_property
    def transitions(self) -> Transitions:
        series, _, prior = self.problem
        return expected_transitions(
            self.model, series, self.filtered.jumps, self.smoothed, prior.centre, len(series.steps)
        )

    @cached_property
    def residuals(self) -> Scatter:
        series = self.problem.series
        return expected_residuals(self.model, series, self.smoothed, len(series.steps))


def maximise(point: Point) -> Model:
    """The M-step."""
    (_, learn, prior), model = point.problem, point.model
    if "A" in learn or "Q" in learn:
        model = _with_new_drift(point)
    if "R" in learn:
        model = model._replace(R=prior.R.estimate(point.residuals.draws, point.residuals.total))
    if "mean0" in learn:
        model = model._replace(mean0=point.smoothed.mean[0].copy())
    if "cov0" in learn:
        miss = point.smoothed.mean[0] - model.mean0
        scatter = point.smoothed.cov[0] + np.outer(miss, miss)
        model = model._replace(cov0=prior.cov0.estimate(1.0, scatter))
    return model


def _with_new_drift(point: Point) -> Model:
    (_, learn, prior), model = point.problem, point.model
    noise, cross, design = point.transitions
    scatter = noise.total
    if "A" in learn:
        spread = inverse(design + prior.design)
        change = (cross + point.misfit @ prior.design) @ spread
        offset = model.offset
        if "offset" in learn:
            offset = offset + change[:, -1] - change[:, :-1] @ prior.centre
        else:  # constrain the change to be nil at z = 0
            origin = np.append(-prior.centre, 1.0)
            leverage = spread @ origin
            change -= np.outer(change @ origin, leverage / (leverage @ origin))
        model = model._replace(A=model.A + change[:, :-1], offset=offset)
        misfit = point.misfit - change
        scatter = scatter + (change @ design - 2 * cross) @ change.T
        scatter += misfit @ prior.design @ misfit.T
    return model._replace(Q=prior.Q.estimate(noise.draws, scatter)) if "Q" in learn else model


class Fit(NamedTuple):
    point: Point
    objective: list[float]
    """At the start, and after each iteration."""
    log_likelihood: list[float]
    converged: bool


def run_em(start: Point, iterations: int, tolerance: float) -> Fit:
    """Iterate until three iterations together gain less than `tolerance`, or one gains nothing.

    Every third iteration leaps along the last two (SQUAREM), where that does better.
    """
    recent, objective, log_likelihood = [start], [start.objective], [start.log_likelihood]
    point, longest = start, 4.0
    for _ in range(iterations):
        better = None
        if len(recent) == 3:
            better, longest = _leap(recent, longest)
            recent = []
        better = better or _climb(point)
        if better is None:
            return Fit(point, objective, log_likelihood, True)
        point = better
        recent.append(point)
        objective.append(point.objective)
        log_likelihood.append(point.log_likelihood)
        if len(objective) > 3 and objective[-1] - objective[-4] < tolerance:
            return Fit(point, objective, log_likelihood, True)
    return Fit(point, objective, log_likelihood, False)


def _climb(point: Point) -> Point | None:
    """One iteration. Over unfilled gaps the E-step is not exact, so the step may be shortened."""
    model = maximise(point)
    for _ in range(3):
        if _is_sound(model, point.problem.learn):
            candidate = Point(point.problem, model)
            if candidate.objective >= point.objective and candidate.objective > -math.inf:
                return candidate
        pairs = zip(point.model[:-1], model[:-1], strict=True)
        model = Model._make([*(old + (new - old) / 4 for old, new in pairs), model.reach])
    return None


def _is_sound(model: Model, learn: Collection[str]) -> bool:
    try:
        for name in _COVARIANCES:
            if name in learn:
                np.linalg.cholesky(getattr(model, name))
    except np.linalg.LinAlgError:
        return False
    return True


def _leap(recent: list[Point], longest: float) -> tuple[Point | None, float]:
    """Extrapolate three successive points. Returns the next bound on a leap's length too."""
    latest = recent[2]
    learn = latest.problem.learn
    try:
        first, second, third = (_coordinates(point) for point in recent)
    except np.linalg.LinAlgError:  # a singular starting value
        return None, longest
    pace = {name: second[name] - first[name] for name in first}
    bend = {name: third[name] - second[name] - pace[name] for name in first}
    ratio = _squared_length(pace, latest) / (_squared_length(bend, latest) + 1e-300)
    length = min(math.sqrt(ratio), longest)
    if not length > 1:
        return None, longest
    far = {name: first[name] + 2 * length * pace[name] + length**2 * bend[name] for name in first}
    changes = {name: far[name] @ far[name].T for name in _COVARIANCES if name in learn}
    if "mean0" in learn:
        changes["mean0"] = far["mean0"]
    if "A" in learn:
        changes["A"] = far["A"]
    if "offset" in learn:
        centre = latest.problem.prior.centre
        changes["offset"] = far["offset"] - (far["A"] @ centre - centre)
    landing = Point(latest.problem, latest.model._replace(**changes))  # type: ignore[arg-type]
    settled = _climb(landing) if landing.objective > -math.inf else None
    if settled is None or settled.objective < latest.objective:
        return None, max(longest / 4, 2.0)
    return settled, longest * 4 if length == longest else longest


def _coordinates(point: Point) -> dict[str, Floats]:
    """The learned parameters in a form in which any value is valid: covariances by their roots."""
    (_, learn, prior), model = point.problem, point.model
    found = {name: getattr(model, name) for name in sorted(learn)}  # a set's order varies
    if "offset" in learn:
        found["offset"] = coefficients_of(model, prior.centre)[:, -1]
    return found | {name: np.linalg.cholesky(found[name]) for name in _COVARIANCES if name in learn}


def _squared_length(direction: dict[str, Floats], point: Point) -> float:
    """In a measure that no feature's unit changes."""
    total = 0.0
    for name, change in direction.items():
        unit = {"A": "Q", "offset": "Q", "mean0": "cov0"}.get(name, name)
        whitened = whitener(getattr(point.model, unit))[0] @ change
        if name == "A":
            total += float(np.vdot(whitened @ point.model.Q, whitened))
        else:
            total += float(np.vdot(whitened, whitened))
    return total
