"""Two discriminants that are fitted to the labels directly, by logistic regression.

The additive one learns a curve for each feature and class: a transform found online, for features
that are skewed, heavy-tailed or cut by a threshold. Its knots are dense near the feature's centre
and reach to infinity. The linear one covers flat boundaries between classes of any shape.
"""

import math

from nsda_stream.dynamics.adaptive.pooling import softmax
from nsda_stream.dynamics.adaptive.recipe import ADDITIVE, LINEAR
from nsda_stream.dynamics.adaptive.state import KNOTS, Beliefs, Plan, Scratch, Statistics
from nsda_stream.jit.compiled import lane_kernel
from nsda_stream.jit.lanes import LANES, fma, load, maximum, splat, spread, store, total

_HALF_OF_THE_KNOTS = 2.0  # lie within this many mean deviations of the centre
_CURVE_RATE = 1.5
_EARLY_BOOST = 10.0
_LINEAR_RATE = 0.5
_NEGLIGIBLE_ERROR = 1e-3


@lane_kernel
def score_additive(plan: Plan, beliefs: Beliefs, scratch: Scratch) -> None:
    for at in range(0, plan.features, LANES):
        apart = (load(scratch.row, at) - load(beliefs.centre, at)) * load(scratch.usable, at)
        deviation = load(beliefs.deviation, at) + 1e-100
        size = maximum(apart, 0.0 - apart)
        squashed = apart / fma(deviation, _HALF_OF_THE_KNOTS, size)  # in [-1, 1]
        store(scratch.past_knot, at, (squashed + 1.0) * (0.5 * (KNOTS - 1) - 1e-9))
        store(scratch.standardised, at, apart / fma(size, 0.125, deviation))
    for feature in range(plan.features):
        scratch.knot[feature] = max(0, min(int(scratch.past_knot[feature]), KNOTS - 2))
        scratch.past_knot[feature] -= scratch.knot[feature]
    for at in range(0, beliefs.classes, LANES):
        curved, straight = splat(0.0), load(beliefs.intercept, at)
        for feature in range(plan.features):
            if scratch.usable[feature]:
                knot = scratch.knot[feature]
                left = load(beliefs.curve, (feature, knot, at))
                right = load(beliefs.curve, (feature, knot + 1, at))
                curved += fma(right - left, spread(scratch.past_knot, feature), left)
                coefficients = load(beliefs.coefficient, (feature, at))
                straight = fma(coefficients, spread(scratch.standardised, feature), straight)
        store(scratch.scores, (ADDITIVE, at), curved)
        store(scratch.scores, (LINEAR, at), straight)


@lane_kernel
def _set_errors(beliefs: Beliefs, scratch: Scratch, expert: int, label: int) -> bool:
    """The expert's probabilities less the truth; False if they are too small to learn from."""
    for at in range(0, beliefs.classes, LANES):
        store(scratch.errors, at, load(scratch.scores, (expert, at)))
    softmax(beliefs, scratch.errors)
    scratch.errors[label] -= 1
    return bool(scratch.errors[label] < -_NEGLIGIBLE_ERROR)


@lane_kernel
def learn_curves(
    plan: Plan, beliefs: Beliefs, stats: Statistics, scratch: Scratch, label: int, weight: float
) -> None:
    stats.squared_errors = 0.999 * stats.squared_errors + 1e-30
    if not _set_errors(beliefs, scratch, ADDITIVE, label):
        return
    # Long steps while errors are rare, as after a change; short ones where the labels are noisy.
    boost = 1 + _EARLY_BOOST / math.sqrt(1 + stats.squared_errors)
    rate = -_CURVE_RATE * boost * weight / (scratch.usable_count + 1)
    for at in range(0, beliefs.classes, LANES):
        errors = load(scratch.errors, at)
        stats.squared_errors += total(errors * errors)
        for feature in range(plan.features):
            if scratch.usable[feature]:
                knot, past = scratch.knot[feature], scratch.past_knot[feature]
                left, right = (feature, knot, at), (feature, knot + 1, at)
                store(
                    beliefs.curve, left, fma(errors, rate * (1 - past), load(beliefs.curve, left))
                )
                store(beliefs.curve, right, fma(errors, rate * past, load(beliefs.curve, right)))


@lane_kernel
def learn_line(plan: Plan, beliefs: Beliefs, scratch: Scratch, label: int, weight: float) -> None:
    if not _set_errors(beliefs, scratch, LINEAR, label):
        return
    rate = -_LINEAR_RATE * weight / (scratch.usable_count + 1)
    for at in range(0, beliefs.classes, LANES):
        step = load(scratch.errors, at) * rate
        store(beliefs.intercept, at, load(beliefs.intercept, at) + step)
        for feature in range(plan.features):
            index = (feature, at)
            moved = fma(
                step, spread(scratch.standardised, feature), load(beliefs.coefficient, index)
            )
            store(beliefs.coefficient, index, moved)
