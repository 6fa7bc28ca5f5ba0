"""Keeps a class that has long been away within reach, so that it is known when it returns."""

import math

from nsda_stream.dynamics.adaptive.recipe import CENTROIDS, FREQUENCY, LDA, NETWORK, QDA, RECENCY
from nsda_stream.dynamics.adaptive.state import Beliefs, Plan, Scratch
from nsda_stream.jit.compiled import lane_kernel
from nsda_stream.jit.lanes import LANES, Lanes, fma, greatest, load, maximum, minimum, store

_OVERDUE_ROWS = 100.0
_LEAST_BOUND = 1.0  # in log odds, beside the log of the number of classes
_STEEPER_BEHIND = 1.5  # so that a class which is merely possible takes little from a long run
_FALSE_ALARMS, _BOUND_STEP = 0.005, 0.5


@lane_kernel
def _absence(beliefs: Beliefs, at: int) -> Lanes:
    """For eight classes, from 0 to 1 as each becomes long overdue."""
    return minimum(maximum(load(beliefs.rows_missed, at) * (1 / _OVERDUE_ROWS) - 1.0, 0.0), 1.0)


@lane_kernel
def _longest_memory(plan: Plan) -> int:
    return CENTROIDS if plan.active[CENTROIDS] else LDA if plan.active[LDA] else QDA


@lane_kernel
def defer_on_absent_classes(plan: Plan, beliefs: Beliefs, scratch: Scratch) -> None:
    """Experts with short memories hold nothing against a class that they have forgotten.

    Of one that is long overdue they take the view of the longest memory, where that is the kinder.
    """
    longest = _longest_memory(plan)
    for at in range(0, beliefs.classes, LANES):
        deference = _absence(beliefs, at)
        if greatest(deference) == 0:
            continue
        for expert in range(plan.experts):
            if plan.active[expert] and expert != FREQUENCY and expert != RECENCY:
                own = load(scratch.opinions, (expert, at))
                kinder = maximum(load(scratch.opinions, (longest, at)) - own, 0.0)
                store(scratch.opinions, (expert, at), fma(kinder, deference, own))


@lane_kernel
def _least_lead(plan: Plan, beliefs: Beliefs, scratch: Scratch, at: int, over: int) -> Lanes:
    """Eight classes' log odds against the class `over` by the long memories, less the bound."""
    first = _longest_memory(plan)
    second = NETWORK if plan.active[NETWORK] else first
    views = load(scratch.opinions, (first, at)) + load(scratch.opinions, (second, at))
    theirs = scratch.opinions[first, over] + scratch.opinions[second, over]
    return (views - theirs) * 0.5 - (_LEAST_BOUND + math.log(beliefs.classes) + beliefs.bound_slack)


@lane_kernel
def let_absent_classes_return(plan: Plan, beliefs: Beliefs, scratch: Scratch) -> None:
    """Bound what the priors can overrule, in the log odds `scratch.proba`.

    Long runs teach the pool to trust the last label above all. But a run may end at any row, so
    an absent class is never further behind the leader than the long memories put it, plus a bound.
    """
    leader = 0
    for label in range(1, beliefs.classes):
        if scratch.proba[label] > scratch.proba[leader]:
            leader = label
    top = scratch.proba[leader]
    for at in range(0, beliefs.classes, LANES):
        absence, odds = _absence(beliefs, at), load(scratch.proba, at)
        if greatest(absence) > 0:
            lead = _least_lead(plan, beliefs, scratch, at, leader)
            floor = minimum(lead, lead * _STEEPER_BEHIND) + top
            store(scratch.proba, at, fma(maximum(floor - odds, 0.0), absence, odds))


@lane_kernel
def learn_bound(plan: Plan, beliefs: Beliefs, scratch: Scratch, label: int) -> None:
    """Track the bound at which an absent class wrongly comes first in a share _FALSE_ALARMS."""
    is_alarm = False
    for at in range(0, beliefs.classes, LANES):
        absence = _absence(beliefs, at)
        if greatest(absence) > 0:
            is_alarm |= greatest(_least_lead(plan, beliefs, scratch, at, label) * absence) > 0
    beliefs.bound_slack = max(beliefs.bound_slack + _BOUND_STEP * (is_alarm - _FALSE_ALARMS), 0.0)
