"""From raw values to model units, with a fence against wild ones.

A feature's first value is its origin and its first change is its unit, so no offset or scale
reaches the rest of the model. A value beyond the fence is clipped to it, unless it is the third
in a row, in the stream or in its class: then the feature has jumped. The first few values have
no fence to meet, so they are on probation, and are looked over once there are enough of them.
"""

import math

from nsda_stream.arrays import Floats
from nsda_stream.dynamics.adaptive.state import (
    FIRST_VALUE,
    PROBATION_FENCE,
    Beliefs,
    Evidence,
    Plan,
    Scratch,
)
from nsda_stream.inference.compiled import lane_kernel
from nsda_stream.inference.lanes import LANES

PROBATION = LANES  # distinct successive values
WILD_START = PROBATION + 1  # marks a feature for the tracker to restart
FENCE_IN_REACHES = 3.0
_WILD_IN_RANGES = 30.0
_STREAK_OF_A_JUMP = 3
_MEMORY = 2000.0
_LARGEST = 1e60  # its square, and products of squares, stay finite


@lane_kernel
def _in_model_units(beliefs: Beliefs, feature: int, value: float) -> float:
    # Halves, because the difference of two finite numbers can overflow.
    change = (0.5 * value - beliefs.half_origin[feature]) / beliefs.half_unit[feature]
    return float(FIRST_VALUE + max(min(change, _LARGEST), -_LARGEST))


@lane_kernel
def standardise(plan: Plan, beliefs: Beliefs, scratch: Scratch, raw: Floats) -> None:
    """Put `raw` (features,) into `scratch.row`, and mark which values say anything."""
    usable = missing = 0
    for feature in range(plan.features):
        value, centre = raw[feature], beliefs.centre[feature]
        varies, observed = beliefs.half_unit[feature] != 0, not math.isnan(value)
        scratch.usable[feature] = varies and observed
        scratch.missing[feature] = varies and not observed
        scratch.row[feature] = centre
        if varies and observed:
            fence, scaled = beliefs.fence[feature], _in_model_units(beliefs, feature, value)
            scratch.row[feature] = max(min(scaled, centre + fence), centre - fence)
            usable += 1
        elif varies:
            missing += 1
    scratch.usable_count, scratch.missing_count = usable, missing


@lane_kernel
def absorb(
    plan: Plan,
    beliefs: Beliefs,
    evidence: Evidence,
    scratch: Scratch,
    raw: Floats,
    label: int,
    weight: float,
) -> bool:
    """Widen fences and start means for a row about to be learned; True if its scores are stale."""
    stale = False
    evidence.class_weight[label] += weight
    for feature in range(plan.features):
        value = raw[feature]
        scratch.present[feature] = not math.isnan(value)
        scratch.least_gain[feature] = 0.0
        if math.isnan(value):
            continue
        if evidence.changes[feature] < PROBATION:
            stale |= _watch_on_probation(beliefs, evidence, scratch, feature, value)
        else:
            stale |= _watch_fence(beliefs, evidence, scratch, feature, value, label)
        seen = evidence.class_sightings[label, feature]
        evidence.class_sightings[label, feature] = seen + weight
        if seen == 0:
            for member in range(plan.members):
                beliefs.mean[member, label, feature] = scratch.row[feature]
                beliefs.slope[member, label, feature] = 0.0
            stale = True
        elif seen + weight < evidence.class_weight[label]:
            # The filters' gains assume that the class has always had this feature.
            scratch.least_gain[feature] = weight / (seen + weight)
    return stale


@lane_kernel
def _watch_on_probation(
    beliefs: Beliefs, evidence: Evidence, scratch: Scratch, feature: int, value: float
) -> bool:
    changes, half = evidence.changes[feature], 0.5 * value
    if changes > 0 and half == evidence.first_changes[feature, changes - 1]:
        return False
    evidence.first_changes[feature, changes] = half
    evidence.changes[feature] = changes + 1
    if changes == 0:
        beliefs.half_origin[feature] = half
    elif changes == 1:
        beliefs.half_unit[feature] = half - beliefs.half_origin[feature]
        scratch.row[feature] = FIRST_VALUE + 1
        evidence.must_refresh = 1
    return bool(changes == 1)


@lane_kernel
def _watch_fence(
    beliefs: Beliefs, evidence: Evidence, scratch: Scratch, feature: int, value: float, label: int
) -> bool:
    if abs(scratch.row[feature] - beliefs.centre[feature]) < 0.999 * beliefs.fence[feature]:
        evidence.streak[feature] = evidence.class_streak[label, feature] = 0
        return False
    evidence.streak[feature] += 1
    evidence.class_streak[label, feature] += 1
    if max(evidence.streak[feature], evidence.class_streak[label, feature]) < _STREAK_OF_A_JUMP:
        return False
    scratch.row[feature] = _in_model_units(beliefs, feature, value)
    evidence.streak[feature] = 0
    beliefs.fence[feature] = FENCE_IN_REACHES * abs(scratch.row[feature] - beliefs.centre[feature])
    for each in range(beliefs.classes):
        evidence.class_sightings[each, feature] = 0.0
        evidence.class_streak[each, feature] = 0
    return True


@lane_kernel
def track_scales(plan: Plan, beliefs: Beliefs, evidence: Evidence, scratch: Scratch) -> bool:
    """Follow each feature's centre and spread; True if a probation has just found a wild value."""
    found_wild = False
    for feature in range(plan.features):
        evidence.presence[feature] += (
            0.02 * (scratch.present[feature] - evidence.presence[feature]) + 1e-30
        )
        if scratch.present[feature] == 0:
            continue
        evidence.sightings[feature] += 1
        if beliefs.half_unit[feature] == 0:
            continue
        rate = 1 / min(evidence.sightings[feature], _MEMORY)
        change = scratch.row[feature] - beliefs.centre[feature]
        beliefs.centre[feature] += rate * change
        # A feature that stops changing must not come to be judged by its rounding errors.
        floor = 1e-9 * abs(beliefs.centre[feature]) + 1e-12
        variance = (1 - rate) * (beliefs.variance[feature] + rate * change * change)
        beliefs.variance[feature] = max(variance, floor * floor)
        deviation = beliefs.deviation[feature]
        beliefs.deviation[feature] = max(
            deviation + rate * ((1 - rate) * abs(change) - deviation), floor
        )
        if evidence.streak[feature] == 0:
            evidence.reach[feature] = max(0.9999 * evidence.reach[feature], abs(change), floor)
        if evidence.changes[feature] == PROBATION:
            probation_ends = beliefs.fence[feature] == PROBATION_FENCE
            if probation_ends and _has_wild_start(evidence.first_changes, feature):
                evidence.changes[feature] = WILD_START
                found_wild = True
            beliefs.fence[feature] = FENCE_IN_REACHES * evidence.reach[feature]
    return found_wild


@lane_kernel
def _has_wild_start(first_changes: Floats, feature: int) -> bool:
    """Whether the least or greatest of a feature's first values lies far from all the others."""
    low = next_low = math.inf
    high = next_high = -math.inf
    for index in range(PROBATION):
        value = first_changes[feature, index]
        low, next_low = min(low, value), min(next_low, max(low, value))
        high, next_high = max(high, value), max(next_high, min(high, value))
    outside = max(high - next_high, next_low - low)
    return outside / _WILD_IN_RANGES > next_high - next_low > 0
