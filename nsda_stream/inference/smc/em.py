"""Particle EM over a window of steps (the paper's "Parameter Estimation via Particle Smoothing").

`fit` is the batch algorithm, which filters the window again after each M-step. `online_step` makes
one E-step and one M-step from the clouds as they are, for parameters that apply from now on.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from nsda_stream.inference.smc.cloud import Cloud
from nsda_stream.inference.smc.expectation import Window, draw_trajectories
from nsda_stream.inference.smc.filtering import FilterSettings, run_filter
from nsda_stream.inference.smc.functions import FunctionError
from nsda_stream.inference.smc.maximisation import Objective, maximised
from nsda_stream.inference.smc.model import NonlinearModel
from nsda_stream.inference.smc.smoothing import ModelAt

# Points drawn over the window. The Monte Carlo error is then well below the statistical one.
_BATCH_DRAWS, _ONLINE_DRAWS = 12_000, 1600
_SETTLED = 1e-3  # a relative change of the parameters
_PATIENCE = 5  # iterations over which the likelihood is averaged, since it is noisy


class ParticleFit(NamedTuple):
    """The outcome of EM."""

    model: NonlinearModel
    clouds: list[Cloud | None] | None  # the window under `model`; None if it was not filtered again
    trace: list[float]  # the window's log likelihood at the start, and after each filtering
    converged: bool


def online_step(
    model: NonlinearModel,
    model_at: ModelAt,
    settings: FilterSettings,
    window: Window,
    clouds: list[Cloud | None],
    objective: Objective,
    draws: int = _ONLINE_DRAWS,
) -> ParticleFit | None:
    """One iteration from `model`, given the `clouds` of a `window` that has rows.

    `model_at` says what each cloud was filtered under. Returns None where the user's functions fail
    under the new parameters.
    """
    try:
        with np.errstate(all="ignore"):
            paths = draw_trajectories(model_at, settings, window, clouds, draws)
            better = maximised(model, paths, objective)
    except (FunctionError, np.linalg.LinAlgError):
        return None
    is_settled = _relative_change(model, better, objective.learn) < _SETTLED
    return ParticleFit(better, None, [log_likelihood(clouds)], is_settled)


def fit(
    model: NonlinearModel,
    model_at: ModelAt,
    settings: FilterSettings,
    window: Window,
    clouds: list[Cloud | None],
    objective: Objective,
    iterations: int,
) -> ParticleFit | None:
    """Up to `iterations` of `online_step`, with the window filtered again after each.

    Where the user's functions fail, the last good fit stands; before the first, that is None.
    """
    best, trace = None, [log_likelihood(clouds)]
    for _ in range(iterations):
        step = online_step(model, model_at, settings, window, clouds, objective, _BATCH_DRAWS)
        if step is None:
            break
        model, model_at = step.model, always(step.model)
        try:
            clouds = run_filter(model, settings, window.anchor, window.steps, window.start)
        except (FunctionError, np.linalg.LinAlgError):
            break
        trace = [*trace, log_likelihood(clouds)]
        converged = step.converged or _has_levelled_off(trace)
        best = ParticleFit(model, clouds, trace, converged)
        if converged:
            break
    return best


def always(model: NonlinearModel) -> ModelAt:
    """The `model` at every step."""
    return lambda _: model


def log_likelihood(clouds: Collection[Cloud | None]) -> float:
    """Σ log p(S(k) | S(0..k - 1)) over the steps of these `clouds`."""
    return math.fsum(cloud.log_likelihood for cloud in clouds if cloud is not None)


def _has_levelled_off(trace: list[float]) -> bool:
    earlier = trace[-2 * _PATIENCE : -_PATIENCE]
    return len(earlier) == _PATIENCE and sum(trace[-_PATIENCE:]) <= sum(earlier)


def _relative_change(old: NonlinearModel, new: NonlinearModel, learn: Collection[str]) -> float:
    before, after = ({**each.parameters.params, **each.parameters._asdict()} for each in (old, new))
    changes = [0.0]
    for name in learn:
        size = np.abs(before[name]) + np.abs(after[name])
        if name in ("Q", "R", "cov0"):
            size = np.outer(*[np.sqrt(np.diag(size))] * 2)
        changes.append(np.max(2 * np.abs(after[name] - before[name]) / np.maximum(size, 1e-300)))
    return float(max(changes))
