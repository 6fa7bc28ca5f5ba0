"""Pooling by results: a weighted sum of the experts' log odds.

The weights are never negative, and an extended Kalman filter learns them from the log loss. There
are two sets: one for the next row, and one for rows some way ahead, where quick experts do worse.
"""

import math

from nsda_stream.arrays import Floats
from nsda_stream.dynamics.adaptive.recipe import (
    ADDITIVE,
    CENTROIDS,
    EXPERTS,
    FREQUENCY,
    LASTING_CATEGORIES,
    LDA,
    LINEAR,
    NEIGHBOURS,
    QDA,
    RECENT_CATEGORIES,
)
from nsda_stream.dynamics.adaptive.state import (
    EXPERT_LANES,
    FAR,
    FAR_POOL,
    NEAR_POOL,
    Beliefs,
    Plan,
    Scratch,
    Statistics,
)
from nsda_stream.jit.compiled import lane_kernel
from nsda_stream.jit.lanes import (
    LANES,
    exp,
    fma,
    greatest,
    load,
    maximum,
    minimum,
    splat,
    spread,
    store,
    total,
)

FIRST_WEIGHT_SUM = 1.5
FIRST_WEIGHT_VAR = 0.05
NEAREST_TRIAL, FARTHEST_TRIAL = 16, 80  # the ages, in rows, at which the far weights learn
_WEIGHT_DRIFT = 3e-6
_STRONGEST_VETO = 16.0  # in log odds
_FAR_STEPS = 32.0
_OVERDUE_ROWS = 100.0
_NEGLIGIBLE_ERROR = 1e-4


@lane_kernel
def softmax(beliefs: Beliefs, values: Floats) -> None:
    """Turn `values` (class_lanes,) from scores into probabilities."""
    best = splat(-FAR)
    for at in range(0, beliefs.classes, LANES):
        best = maximum(best, load(values, at) + load(beliefs.unborn, at))
    top, summed = greatest(best), splat(0.0)
    for at in range(0, beliefs.classes, LANES):
        unborn = load(beliefs.unborn, at)
        odds = maximum(exp(load(values, at) - top + unborn) + unborn, 0.0)
        store(values, at, odds)
        summed += odds
    whole = total(summed)
    for at in range(0, beliefs.classes, LANES):
        store(values, at, load(values, at) / whole)


@lane_kernel
def form_opinions(plan: Plan, beliefs: Beliefs, scratch: Scratch) -> None:
    """Each score's shortfall from the expert's best, bounded so that no expert rules alone."""
    for expert in range(EXPERTS):
        if plan.active[expert]:
            best = splat(-FAR)
            for at in range(0, beliefs.classes, LANES):
                best = maximum(best, load(scratch.scores, (expert, at)) + load(beliefs.unborn, at))
            top = greatest(best)
            for at in range(0, beliefs.classes, LANES):
                short = load(scratch.scores, (expert, at)) + load(beliefs.unborn, at) - top
                store(scratch.opinions, (expert, at), short / fma(short, -1 / _STRONGEST_VETO, 1.0))
    _defer_on_absent_classes(plan, beliefs, scratch)


@lane_kernel
def _defer_on_absent_classes(plan: Plan, beliefs: Beliefs, scratch: Scratch) -> None:
    """Experts with short memories hold nothing against a class that they have forgotten.

    Of one that is long overdue they take the view of the longest memory, where that is the kinder.
    """
    longest = CENTROIDS if plan.active[CENTROIDS] else LDA if plan.active[LDA] else QDA
    for at in range(0, beliefs.classes, LANES):
        overdue = load(beliefs.rows_missed, at) * (1 / _OVERDUE_ROWS) - 1.0
        if greatest(overdue) <= 0:
            continue
        deference = minimum(maximum(overdue, 0.0), 1.0)
        for expert in range(FREQUENCY):
            if plan.active[expert]:
                own = load(scratch.opinions, (expert, at))
                kinder = maximum(load(scratch.opinions, (longest, at)) - own, 0.0)
                store(scratch.opinions, (expert, at), fma(kinder, deference, own))


@lane_kernel
def blend_weights(plan: Plan, stats: Statistics, scratch: Scratch, ahead: float) -> None:
    """Set `scratch.blend` to the weights for a row `ahead` steps on."""
    farness = 0.0
    if ahead > 1 and plan.learns_horizon:
        farness = min(1.0, math.log(ahead) / math.log(_FAR_STEPS))
    # Past the distance that the far weights were tried at, nothing vouches for their confidence.
    trust = math.sqrt(math.sqrt(FARTHEST_TRIAL / ahead)) if ahead > FARTHEST_TRIAL else 1.0
    for at in range(0, EXPERT_LANES, LANES):
        near, far = load(stats.weights, (NEAR_POOL, at)), load(stats.weights, (FAR_POOL, at))
        store(scratch.blend, at, fma(far - near, farness, near) * trust)


@lane_kernel
def _sum_opinions(
    plan: Plan, beliefs: Beliefs, scratch: Scratch, weights: Floats, experts: int, out: Floats
) -> None:
    for at in range(0, beliefs.classes, LANES):
        summed = splat(0.0)
        for expert in range(experts):
            if plan.active[expert]:
                summed = fma(load(scratch.opinions, (expert, at)), spread(weights, expert), summed)
        store(out, at, summed)


@lane_kernel
def pool(plan: Plan, beliefs: Beliefs, scratch: Scratch) -> None:
    """Fill `scratch.proba` under the weights `scratch.blend`."""
    experts = FREQUENCY if plan.priors_are_fixed else EXPERTS
    _sum_opinions(plan, beliefs, scratch, scratch.blend, experts, scratch.proba)
    if plan.priors_are_fixed:
        # These experts estimate posteriors, so the stream's own priors must come out of them.
        built_in = scratch.blend[NEIGHBOURS] + scratch.blend[ADDITIVE] + scratch.blend[LINEAR]
        built_in += scratch.blend[LASTING_CATEGORIES] + scratch.blend[RECENT_CATEGORIES]
        for at in range(0, beliefs.classes, LANES):
            prior = fma(
                load(scratch.opinions, (FREQUENCY, at)), -built_in, load(plan.fixed_log_prior, at)
            )
            store(scratch.proba, at, load(scratch.proba, at) + prior)
    softmax(beliefs, scratch.proba)


@lane_kernel
def learn_weights(
    plan: Plan,
    beliefs: Beliefs,
    stats: Statistics,
    scratch: Scratch,
    which: int,
    label: int,
    weight: float,
) -> None:
    """One update of pool `which`, taking the row as a contest of its label against the rest."""
    weights, cov = stats.weights[which], stats.weight_cov[which]
    _sum_opinions(plan, beliefs, scratch, weights, EXPERTS, scratch.errors)
    softmax(beliefs, scratch.errors)
    right = scratch.errors[label]
    scratch.errors[label] = 0.0
    wrong = 1 - right
    if wrong > _NEGLIGIBLE_ERROR:
        _set_gradient(plan, beliefs, scratch, label, wrong)
        # The floor on the curvature keeps one confident mistake from throwing the weights far.
        _kalman_step(scratch, weights, cov, weight * wrong, weight * wrong * max(right, 0.05))
        _keep_non_negative(plan, weights, cov)
    for expert in range(EXPERTS):
        if plan.active[expert] and cov[expert, expert] < FIRST_WEIGHT_VAR:
            cov[expert, expert] += _WEIGHT_DRIFT


@lane_kernel
def _set_gradient(plan: Plan, beliefs: Beliefs, scratch: Scratch, label: int, wrong: float) -> None:
    """By weight, the slope of the label's log odds against the other classes."""
    for expert in range(EXPERTS):
        scratch.gradient[expert] = 0.0
        if plan.active[expert]:
            others = splat(0.0)
            for at in range(0, beliefs.classes, LANES):
                others = fma(load(scratch.opinions, (expert, at)), load(scratch.errors, at), others)
            scratch.gradient[expert] = scratch.opinions[expert, label] - total(others) / wrong


@lane_kernel
def _kalman_step(
    scratch: Scratch, weights: Floats, cov: Floats, error: float, curvature: float
) -> None:
    variance = splat(0.0)
    for at in range(0, EXPERT_LANES, LANES):
        shift = splat(0.0)
        for expert in range(EXPERTS):
            shift = fma(load(cov, (expert, at)), spread(scratch.gradient, expert), shift)
        store(scratch.shift, at, shift)
        variance = fma(shift, load(scratch.gradient, at), variance)
    damping = 1 / (1 + curvature * total(variance))
    for at in range(0, EXPERT_LANES, LANES):
        shift = load(scratch.shift, at)
        store(weights, at, fma(shift, error * damping, load(weights, at)))
        for expert in range(EXPERTS):
            outer = shift * spread(scratch.shift, expert)
            store(cov, (expert, at), fma(outer, -curvature * damping, load(cov, (expert, at))))


@lane_kernel
def _keep_non_negative(plan: Plan, weights: Floats, cov: Floats) -> None:
    """Move each negative weight to zero, and the others as their covariance with it says."""
    for _ in range(2):
        for expert in range(EXPERTS):
            if weights[expert] < 0:
                step = -weights[expert] / cov[expert, expert]
                for at in range(0, EXPERT_LANES, LANES):
                    store(weights, at, fma(load(cov, (expert, at)), step, load(weights, at)))
    for at in range(0, EXPERT_LANES, LANES):
        store(weights, at, maximum(load(weights, at), 0.0))
