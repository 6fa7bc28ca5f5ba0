"""Particle EM over a window of steps.

The E-step draws whole trajectories backwards, so each pair of neighbouring particles is a draw
under the pairwise smoothing weight. The M-step is closed-form for covariances and the initial
state, and numerical for the parameters of users' functions.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from nsda_stream.arrays import Floats
from nsda_stream.inference.smc.ascent import ascend
from nsda_stream.inference.smc.cloud import Cloud, Lock
from nsda_stream.inference.smc.filtering import Sampler, run_filter
from nsda_stream.inference.smc.functions import FunctionError
from nsda_stream.inference.smc.model import Model, definite
from nsda_stream.inference.smc.samples import Group, Samples
from nsda_stream.inference.smc.smoothing import simulate_backward

_DRAWS = 12_000  # over the window; the Monte Carlo error is then far below the statistical one
_FEWEST_PATHS = 32
_SETTLED = 1e-3  # a relative change of the parameters
_PATIENCE = 5  # iterations over which the likelihood is averaged, since it is noisy


class Window(NamedTuple):
    anchor: Cloud | None  # of the step before `start`
    start: int
    steps: list[Samples]


class Fit(NamedTuple):
    model: Model
    clouds: list[Cloud | None]  # the window, filtered under `model`
    trace: list[float]  # its log likelihood at the start and after each iteration
    converged: bool


class _Draws(NamedTuple):
    """Smoothed trajectories, as points (d, paths) by step k."""

    points: dict[int, Floats]
    moves: list[int]  # the steps whose move from the step before counts
    rows: list[tuple[int, Group]]


def fit(
    model: Model,
    sampler: Sampler,
    window: Window,
    clouds: list[Cloud | None],
    learn: Collection[str],
    least: Floats,
    iterations: int,
) -> Fit:
    """Iterate from `clouds`, the window under `model`. `least` (d,) bounds learned variances.

    Where the user's functions fail under new parameters, the last good ones stand.
    """
    trace = [log_likelihood(clouds)]
    for _ in range(iterations if any(window.steps) else 0):
        try:
            with np.errstate(all="ignore"):
                better = _maximised(model, _drawn(model, sampler, window, clouds), learn, least)
            clouds = run_filter(better, sampler, window.anchor, window.steps, window.start)
        except (FunctionError, np.linalg.LinAlgError):
            break
        model, change = better, _relative_change(model, better, learn)
        trace.append(log_likelihood(clouds))
        if change < _SETTLED or _has_levelled_off(trace):
            return Fit(model, clouds, trace, converged=True)
    return Fit(model, clouds, trace, converged=False)


def log_likelihood(clouds: Collection[Cloud | None]) -> float:
    return math.fsum(cloud.log_likelihood for cloud in clouds if cloud is not None)


def _has_levelled_off(trace: list[float]) -> bool:
    earlier = trace[-2 * _PATIENCE : -_PATIENCE]
    return len(earlier) == _PATIENCE and sum(trace[-_PATIENCE:]) <= sum(earlier)


def _relative_change(old: Model, new: Model, learn: Collection[str]) -> float:
    before, after = ({**each.parameters.params, **each.parameters._asdict()} for each in (old, new))
    changes = [0.0]
    for name in learn:
        size = np.abs(before[name]) + np.abs(after[name])
        if name in ("Q", "R", "cov0"):
            size = np.outer(*[np.sqrt(np.diag(size))] * 2)
        changes.append(np.max(2 * np.abs(after[name] - before[name]) / np.maximum(size, 1e-300)))
    return float(max(changes))


def _drawn(model: Model, sampler: Sampler, window: Window, clouds: list[Cloud | None]) -> _Draws:
    rows_at = {k: samples for k, samples in enumerate(window.steps, window.start) if samples}
    last = max(rows_at)
    cloud_at = {k: c for k, c in enumerate(clouds, window.start) if c is not None and k <= last}
    paths = min(max(_DRAWS // len(cloud_at), _FEWEST_PATHS), sampler.particles)
    backward = simulate_backward(model, sampler.streams, list(cloud_at.values()), last, paths)
    points = {
        k: cloud_at[k].points.take(indices, axis=1)
        for k, indices in zip(reversed(cloud_at), backward, strict=True)
    }
    # A few wild steps are the data's fault, and would ruin the estimates. Many are the model's.
    lost = {k for k in rows_at if cloud_at[k].lost}
    set_aside = {k for k in lost if cloud_at[k].lock is Lock.SET_ASIDE}
    if len(set_aside) >= max(3, 0.05 * len(rows_at)):
        set_aside = set()
    moves = [k for k in cloud_at if k - 1 in cloud_at]
    if 2 * len(lost) <= len(rows_at):
        moves = [
            k
            for k in moves
            if cloud_at[k].ancestors is not None and cloud_at[k - 1].lock is not Lock.RESTARTED
        ]
    rows = [(k, group) for k in rows_at if k not in set_aside for group in rows_at[k]]
    return _Draws(points, moves, rows)


def _maximised(model: Model, draws: _Draws, learn: Collection[str], least: Floats) -> Model:
    names = [name for name in model.parameters.params if name in learn]
    own_noise = model.laws.noise_log_density is not None
    if draws.moves and (names or (own_noise and "Q" in learn)):
        model = _ascended(model, draws, names, own_noise and "Q" in learn)
    updates: dict[str, Any] = {}
    if "Q" in learn and draws.moves:
        Q = model.Q if own_noise else _shrunk(model.Q, *_move_scatter(model, draws))
        updates["Q"] = _bounded(Q, least)
    if "R" in learn and draws.rows:
        updates["R"] = _bounded(_shrunk(model.R, *_row_scatter(model, draws)), least)
    mean0 = model.parameters.mean0
    if mean0 is not None and 0 in draws.points:
        if "mean0" in learn:
            mean0 = updates["mean0"] = draws.points[0].mean(axis=1)
        if "cov0" in learn and model.parameters.cov0 is not None:
            gaps = draws.points[0] - mean0[:, None]
            scatter = gaps @ gaps.T / gaps.shape[1]
            updates["cov0"] = _bounded(_shrunk(model.parameters.cov0, scatter, 1), least)
    return model.changed(**updates)


def _shrunk(old: Floats, scatter: Floats, count: float) -> Floats:
    """A weak prior, worth d + 1 rows, on the old variances: it keeps short windows at full rank."""
    prior = len(old) + 1
    return np.asarray((scatter + prior * np.diag(np.diag(old))) / (count + prior))


def _bounded(cov: Floats, least: Floats) -> Floats:
    if not np.isfinite(cov).all():
        raise np.linalg.LinAlgError("a covariance overflowed")
    return definite(cov + np.diag(np.maximum(least - np.diag(cov), 0.0)), least)


def _move_noise(model: Model, draws: _Draws, k: int) -> Floats:
    return draws.points[k] - model.moved(draws.points[k - 1], k)


def _mean_scatter(gaps: Floats, whitener: Floats, df: float | None) -> Floats:
    """Over the paths, of `gaps` (d, paths). Student-t noise discounts the large ones."""
    trust = 1 if df is None else (df + len(whitener)) / (df + ((whitener @ gaps) ** 2).sum(axis=0))
    return np.asarray((gaps * trust) @ gaps.T / gaps.shape[1])


def _move_scatter(model: Model, draws: _Draws) -> tuple[Floats, float]:
    scatter = np.zeros_like(model.Q)
    for k in draws.moves:
        noise = _move_noise(model, draws, k)
        scatter += _mean_scatter(noise, model.noise.whitener, model.laws.noise_df)
    return scatter, len(draws.moves)


def _row_scatter(model: Model, draws: _Draws) -> tuple[Floats, float]:
    """Missing coordinates enter by their expectation given the observed ones."""
    scatter, R = np.zeros_like(model.R), model.R
    for k, group in draws.rows:
        whitener = model.sample_noise(group.observed).whitener
        gaps = (group.mean[:, None] - draws.points[k]) * group.observed[:, None]
        part = group.weight * _mean_scatter(gaps, whitener, model.laws.observation_df)
        if group.scatter is not None:
            part += group.scatter
        if not group.observed.all():
            regression = R @ whitener.T @ whitener
            part = regression @ part @ regression.T + group.weight * (R - regression @ R)
        scatter += part
    return scatter, sum(group.weight for _, group in draws.rows)


def _ascended(model: Model, draws: _Draws, names: list[str], with_Q: bool) -> Model:
    """Raise the expected log likelihood over `names` and, for the user's own noise, over Q."""
    params, width = model.parameters.params, model.width
    lower = np.tril_indices(width if with_Q else 0)
    start = np.concatenate([*(np.ravel(params[name]) for name in names), np.zeros(len(lower[0]))])
    observation = model.laws.observation_log_density
    rows = draws.rows if observation and set(observation.keywords) & set(names) else []

    def model_at(point: Floats) -> Model:
        changed, rest = _unpacked(params, names, point)
        if not with_Q:
            return model.changed(params=changed)
        factor = np.zeros((width, width))
        factor[lower] = rest
        np.fill_diagonal(factor, np.exp(np.clip(np.diag(factor), -20, 20)))
        root = model.noise.root @ factor
        return model.changed(params=changed, Q=root @ root.T)

    def terms(point: Floats) -> Floats | None:
        try:
            values = _log_densities(model_at(point), draws, rows)
        except (FunctionError, np.linalg.LinAlgError):
            return None
        return values if np.isfinite(values).all() else None

    paths = draws.points[draws.moves[0]].shape[1]
    return model_at(ascend(terms, start.astype(np.float64), steps=3, least_gain=1e-3 * paths))


def _unpacked(
    params: Mapping[str, Any], names: list[str], point: Floats
) -> tuple[dict[str, Any], Floats]:
    """`params` with the `names` taken from the front of `point`, and the rest of `point`."""
    changed = dict(params)
    for name in names:
        shape, size = np.shape(params[name]), np.size(params[name])
        value, point = point[:size].reshape(shape).copy(), point[size:]
        value.flags.writeable = False
        changed[name] = value if shape else float(value)
    return changed, point


def _log_densities(model: Model, draws: _Draws, rows: list[tuple[int, Group]]) -> Floats:
    """Of every move and of `rows`, on every path."""
    noise = np.hstack([_move_noise(model, draws, k) for k in draws.moves])
    moves = model.noise_log_density(model.noise.whitener @ noise, draws.moves[-1])
    seen = [row.weight * model.row_log_density(row, draws.points[k], k) for k, row in rows]
    return np.concatenate([moves - model.noise.half_log_det, *seen])
