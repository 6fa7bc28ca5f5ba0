"""Trusts each expert as far as it has earned at the distance from the last label.

A row's *horizon* is the steps since the newest labelled row, and its *leap* the steps since the
newest row of any kind. There is a set of pooling weights for the next row, and one each for the
horizons 32 and 1,024. The far ones exist twice, since the contrasts are of use only while the rows
in between are observed. An answer blends the sets by the logs of its horizon and its leap.
"""

import math

from nsda_stream.dynamics.adaptive.pooling import learn_weights
from nsda_stream.dynamics.adaptive.recipe import FREQUENCY, RECENCY
from nsda_stream.dynamics.adaptive.state import (
    FAR_POOL,
    FARTHEST_POOL,
    NEAR_POOL,
    OBSERVED_POOLS,
    POOLS,
    Beliefs,
    Plan,
    Scratch,
    Statistics,
)
from nsda_stream.dynamics.adaptive.timing import MOST_STEPS
from nsda_stream.jit.compiled import lane_kernel
from nsda_stream.jit.lanes import LANES, Lanes, fma, load, store

UNOBSERVED = math.inf  # a leap
_FAR_STEPS = 32.0
_LEAST_SHARE_TO_LEARN = 0.05
# A far set has few independent trials, so it leans on the near one: always a little, and wholly
# until it has had some trials.
_LEAST_LEANING, _TRIALS_TO_STAND = 0.2, 20.0
_DOUBT_POWER = 0.1
_LABEL_GAP_GAIN, _LABEL_GAP_GROWTH = 0.2, 4.0


@lane_kernel
def forecast_steps(stats: Statistics, horizon: float) -> float:
    """How far the filters look ahead for an answer. Past the farthest tried, they stand still."""
    return filter_steps(stats, min(horizon, max(stats.farthest_trial, 1.0)))


@lane_kernel
def filter_steps(stats: Statistics, horizon: float) -> float:
    """The filters' gains suit one label per step, so where labels are scarce a step is longer.

    Counting rows, every filter would forget between two labels, and counting labels, none would
    keep up. The geometric mean of the two counts leaves some filters on each side. But where most
    labels come behind the newest, those have made up the gap already, so only labels count.
    """
    if horizon <= 0:
        return max(min(horizon, -1e-9), -MOST_STEPS)
    root = math.sqrt(stats.label_gap)
    step = root + (stats.label_gap - root) * min(2 * stats.overtaken, 1.0)
    return min(max(horizon / step, 1.0), MOST_STEPS)


@lane_kernel
def note_label_gap(stats: Statistics, steps: float) -> None:
    """One long pause is not the pace, so the typical gap grows only by degrees."""
    counted = max(min(steps, _LABEL_GAP_GROWTH * stats.label_gap), 1.0)
    stats.label_gap += _LABEL_GAP_GAIN * (counted - stats.label_gap)


@lane_kernel
def _share_pools(plan: Plan, scratch: Scratch, horizon: float, leap: float) -> None:
    near, farthest, unobserved = 1.0, 0.0, 1.0
    if horizon > 1 and plan.learns_horizon:
        distance = math.log(horizon) / math.log(_FAR_STEPS)
        near, farthest = max(1 - distance, 0.0), min(max(distance - 1, 0.0), 1.0)
        unobserved = min(math.log(leap) / math.log(min(horizon, _FAR_STEPS)), 1.0)
    scratch.pool_share[NEAR_POOL] = near
    for which, share in ((FAR_POOL, 1 - near - farthest), (FARTHEST_POOL, farthest)):
        scratch.pool_share[which] = share * unobserved
        scratch.pool_share[which + OBSERVED_POOLS] = share * (1 - unobserved)


@lane_kernel
def _inherited(plan: Plan, stats: Statistics, which: int, at: int) -> Lanes:
    """How much of eight near weights a far set leans on. Where labels are scarce, the near set
    has itself been tried far out, and so speaks for the fleeting experts too."""
    scarcity = min((stats.label_gap - 1) / _FAR_STEPS, 1.0) * (1 - stats.overtaken)
    always = load(plan.inherited, (which, at))
    return fma(load(plan.in_pool, (which, at)) - always, scarcity, always)


@lane_kernel
def blend_weights(
    plan: Plan, stats: Statistics, scratch: Scratch, horizon: float, leap: float
) -> None:
    """Set `scratch.blend` to the weights for a row at this `horizon` and `leap`."""
    blend, tried = scratch.blend, max(stats.farthest_trial, _FAR_STEPS)
    _share_pools(plan, scratch, min(horizon, tried), leap)
    for at in range(0, plan.experts, LANES):
        store(blend, at, load(stats.weights, (NEAR_POOL, at)) * scratch.pool_share[NEAR_POOL])
    for which in range(FAR_POOL, POOLS):
        share = scratch.pool_share[which]
        if share > 0:
            youth = _TRIALS_TO_STAND / (_TRIALS_TO_STAND + stats.pool_trials[which])
            leaning = stats.leans * (_LEAST_LEANING + (1 - _LEAST_LEANING) * youth)
            for at in range(0, plan.experts, LANES):
                near = load(stats.weights, (NEAR_POOL, at)) * _inherited(plan, stats, which, at)
                own = load(stats.weights, (which, at))
                store(blend, at, fma(fma(near - own, leaning, own), share, load(blend, at)))
    if horizon > tried:
        # Nothing vouches for the experts this far out, so the answer fades toward the base rates.
        trust = (tried / horizon) ** _DOUBT_POWER
        for at in range(0, plan.experts, LANES):
            store(blend, at, load(blend, at) * trust)
        blend[FREQUENCY] += 1 - trust
        blend[RECENCY] *= tried / horizon


@lane_kernel
def learn_far_weights(
    plan: Plan,
    beliefs: Beliefs,
    stats: Statistics,
    scratch: Scratch,
    label: int,
    weight: float,
    horizon: float,
    leap: float,
) -> None:
    """Set the opinions in the scratch, given at this `horizon` and `leap`, against the label."""
    _share_pools(plan, scratch, horizon, leap)
    for which in range(FAR_POOL, POOLS):
        share = scratch.pool_share[which]
        if share > _LEAST_SHARE_TO_LEARN:
            learn_weights(plan, beliefs, stats, scratch, which, label, weight * share)
            stats.pool_trials[which] += weight * share
