"""The expert for drift that all classes share: it judges a row against the rows just before it.

A *baseline* is a running mean of all rows, labelled or not, and a *contrast* is a row less a
baseline. Whatever moves every class alike cancels in it, with no label needed. Logistic regression
on the contrasts learns which features that helps for.
"""

import math

from nsda_stream.dynamics.adaptive.pooling import softmax
from nsda_stream.dynamics.adaptive.recipe import CONTRASTS
from nsda_stream.dynamics.adaptive.state import BASELINES, Beliefs, Plan, Scratch, Statistics
from nsda_stream.jit.compiled import lane_kernel
from nsda_stream.jit.lanes import LANES, fma, load, maximum, minimum, spread, store

_MEMORIES = 24.0, 256.0  # of the baselines, in rows
_SPREAD_MEMORY = 1000.0
_RATE, _ERRORS_KEPT = 1.5, 0.999
_LARGEST_STEP = 30.0  # in mean deviations, so that a wild value soon passes
_NEGLIGIBLE_ERROR = 1e-3


@lane_kernel
def set_contrasts(plan: Plan, stats: Statistics, scratch: Scratch) -> None:
    """Of `scratch.unclipped`, in mean deviations and softly bounded."""
    for baseline in range(BASELINES):
        for at in range(0, plan.features, LANES):
            apart = load(scratch.unclipped, at) - load(stats.baseline, (baseline, at))
            apart *= load(scratch.usable, at) * minimum(load(stats.baseline_rows, at), 1.0)
            deviation = load(stats.contrast_deviation, (baseline, at)) + 1e-100
            bounded = apart / fma(maximum(apart, 0.0 - apart), 0.125, deviation)
            store(scratch.contrast, (baseline, at), bounded)


@lane_kernel
def move_baselines(plan: Plan, stats: Statistics, scratch: Scratch) -> None:
    """Count the newest row of the stream, `scratch.unclipped`."""
    for at in range(0, plan.features, LANES):
        usable, before = load(scratch.usable, at), load(stats.baseline_rows, at)
        store(stats.baseline_rows, at, before + usable)
        youth = 1.0 / (before + 1.0)
        spread_gain = maximum(minimum(before, 1.0) / maximum(before, 1.0), 1 / _SPREAD_MEMORY)
        unbounded = maximum(8.0 - before, 0.0) * 1e100
        for baseline in range(BASELINES):
            mean = load(stats.baseline, (baseline, at))
            deviation = load(stats.contrast_deviation, (baseline, at))
            bound = fma(deviation, _LARGEST_STEP, unbounded + 1e-3)
            apart = maximum(minimum(load(scratch.unclipped, at) - mean, bound), 0.0 - bound)
            gain = maximum(youth, 1 / _MEMORIES[baseline]) * usable
            store(stats.baseline, (baseline, at), fma(apart, gain, mean))
            change = maximum(apart, 0.0 - apart) + 1e-12 - deviation
            store(
                stats.contrast_deviation,
                (baseline, at),
                fma(change, spread_gain * usable, deviation),
            )


@lane_kernel
def score_contrasts(plan: Plan, beliefs: Beliefs, scratch: Scratch) -> None:
    for at in range(0, beliefs.classes, LANES):
        summed = load(beliefs.contrast_bias, at) * scratch.has_context
        for baseline in range(BASELINES * scratch.has_context):
            for feature in range(plan.features):
                weights = load(beliefs.contrast_weight, (baseline, feature, at))
                summed = fma(weights, spread(scratch.contrast, (baseline, feature)), summed)
        store(scratch.scores, (CONTRASTS, at), summed)


@lane_kernel
def learn_contrasts(
    plan: Plan, beliefs: Beliefs, stats: Statistics, scratch: Scratch, label: int, weight: float
) -> None:
    """A gradient step whose length falls as the errors add up, as in AdaGrad."""
    errors = scratch.errors
    for at in range(0, beliefs.classes, LANES):
        store(errors, at, load(scratch.scores, (CONTRASTS, at)))
    softmax(beliefs, errors)
    errors[label] -= 1
    stats.contrast_errors = _ERRORS_KEPT * stats.contrast_errors + errors[label] ** 2 + 1e-30
    if errors[label] > -_NEGLIGIBLE_ERROR:
        return
    rate = -_RATE * weight / math.sqrt(4 + stats.contrast_errors)
    rate /= math.sqrt(BASELINES * scratch.usable_count + 1)
    for at in range(0, beliefs.classes, LANES):
        step = load(errors, at) * rate
        store(beliefs.contrast_bias, at, load(beliefs.contrast_bias, at) + step)
        for baseline in range(BASELINES):
            for feature in range(plan.features):
                index = (baseline, feature, at)
                contrast = spread(scratch.contrast, (baseline, feature))
                moved = fma(step, contrast, load(beliefs.contrast_weight, index))
                store(beliefs.contrast_weight, index, moved)
