"""Follows the classes through rows that have no label, by online EM on a mixture that moves.

Each class is up to four Student-t *components*, spherical under the pooled covariance. A row is
shared out by its responsibilities, and each share moves three things: its component, a little;
its whole class; and all classes. The last two are alpha-beta filters, which have a velocity. A
class's gain is tuned as it goes, by the recursive prediction error method.

Components lie along the lanes. trust.py decides how far the follower is believed.
"""

import math

from nsda_stream.dynamics.adaptive.heads import DEGREES_OF_FREEDOM
from nsda_stream.dynamics.adaptive.pooling import softmax
from nsda_stream.dynamics.adaptive.state import FAR, Beliefs, Plan, Scratch
from nsda_stream.dynamics.adaptive.timing import LATENESS_THAT_HALVES
from nsda_stream.jit.compiled import lane_kernel
from nsda_stream.jit.lanes import (
    LANES,
    Lanes,
    exp,
    fma,
    greatest,
    least,
    load,
    log,
    maximum,
    minimum,
    splat,
    spread,
    store,
    total,
)

NO_LABEL = -1
COMPONENTS = 4
_COMPONENT_GAIN, _SHARED_GAIN = 0.015, 0.02
_LEAST_GAIN, _GREATEST_GAIN, _GAIN_RATE = 0.003, 0.2, 0.03
# A velocity's gain over its position's squared. At 1/4 the filter is critically damped; less keeps
# one class's velocity from carrying it on into its neighbour after a jump.
_SHARED_DAMPING, _CLASS_DAMPING = 0.25, 0.1
_SHAPE_MEMORY = 500.0  # a class's rows, for the components' masses and variances
_SHARE_MEMORY, LEAST_SHARE = 200.0, 0.005
_NEGLIGIBLE_SHARE = 1e-3


@lane_kernel
def _whiten(plan: Plan, beliefs: Beliefs, scratch: Scratch, label: int) -> Lanes:
    """Keep the row's residuals from a class's components, plain and whitened; their squares."""
    squares, whitener = splat(0.0), beliefs.whitener[plan.follower_member]
    for feature in range(plan.features):
        start, chunk, lane = feature - feature % plan.block, feature // LANES, feature % LANES
        whitened = splat(0.0)
        for other in range(start, feature):
            residual = load(scratch.component_residual, (label, other, 0))
            whitened = fma(spread(whitener, (chunk, other - start, lane)), residual, whitened)
        pivot, residual = whitener[chunk, feature - start, lane], splat(0.0)
        if scratch.usable[feature]:
            residual = scratch.unclipped[feature] - load(beliefs.component, (label, feature, 0))
            whitened = fma(residual, pivot, whitened)
        elif pivot > 0:  # a gap takes its expected value, given the features before it
            residual, whitened = whitened * (-1 / pivot), splat(0.0)
        store(scratch.component_residual, (label, feature, 0), residual)
        store(scratch.component_whitened, (label, feature, 0), whitened)
        squares = fma(whitened, whitened, squares)
    return squares


@lane_kernel
def score_follower(plan: Plan, beliefs: Beliefs, scratch: Scratch) -> None:
    """Each component's responsibility within its class, and each class's in `scratch.followed`."""
    dimension = scratch.usable_count
    for label in range(beliefs.classes):
        variance = load(beliefs.component_variance, (label, 0))
        distance = _whiten(plan, beliefs, scratch, label) / variance
        store(scratch.component_distance, (label, 0), distance)
        density = log(distance + DEGREES_OF_FREEDOM) * (-0.5 * (DEGREES_OF_FREEDOM + dimension))
        density = fma(log(variance), -0.5 * dimension, density)
        density -= load(beliefs.component_vacant, (label, 0))
        top = greatest(density)
        masses = load(beliefs.component_mass, (label, 0))
        odds = exp(density - top) * masses
        summed = total(odds) + 1e-100
        store(scratch.responsibility, (label, 0), odds * (1 / summed))
        share = beliefs.followed_share[label] + LEAST_SHARE
        scratch.followed[label] = top + math.log(summed * share / (total(masses) + 1e-9))
    softmax(beliefs, scratch.followed)


@lane_kernel
def start_component(
    plan: Plan, beliefs: Beliefs, scratch: Scratch, label: int, mass: float
) -> None:
    """At `scratch.row`."""
    slot = beliefs.components_used[label]
    beliefs.components_used[label] += 1
    for feature in range(plan.features):
        beliefs.component[label, feature, slot] = scratch.row[feature]
    beliefs.component_vacant[label, slot] = 0.0
    beliefs.component_mass[label, slot], beliefs.component_rows[label, slot] = mass, 1.0
    beliefs.component_variance[label, slot] = beliefs.component_variance[label, 0]


@lane_kernel
def restart_follower(plan: Plan, beliefs: Beliefs) -> None:
    """Put each class where the quickest filter has it, as one component at rest."""
    for label in range(beliefs.classes):
        for feature in range(plan.features):
            store(
                beliefs.component,
                (label, feature, 0),
                beliefs.mean[plan.members - 1, label, feature],
            )
            beliefs.class_velocity[label, feature] = beliefs.shared_velocity[feature] = 0.0
        store(beliefs.component_vacant, (label, 0), FAR)
        store(beliefs.component_mass, (label, 0), 0.0)
        store(beliefs.component_rows, (label, 0), 0.0)
        store(beliefs.component_variance, (label, 0), 1.0)
        beliefs.component_vacant[label, 0], beliefs.components_used[label] = 0.0, 1
        beliefs.component_mass[label, 0] = beliefs.component_rows[label, 0] = 1.0


@lane_kernel
def follow(plan: Plan, beliefs: Beliefs, scratch: Scratch, label: int) -> None:
    """Count the newest row of the stream, for `label`, or by responsibility given NO_LABEL."""
    beliefs.followed_rows += 1
    share_gain = 1 / min(beliefs.followed_rows, _SHARE_MEMORY)
    for at in range(0, plan.features, LANES):
        store(scratch.shared_innovation, at, 0.0)
        store(scratch.whitened_innovation, at, 0.0)
    for each in range(beliefs.classes):
        share = scratch.followed[each] if label < 0 else 1.0 * (each == label)
        beliefs.followed_share[each] += share_gain * (share + 1e-30 - beliefs.followed_share[each])
        if share > _NEGLIGIBLE_SHARE and not (label >= 0 and _branch(plan, beliefs, scratch, each)):
            _correct_class(plan, beliefs, scratch, each, share)
    _advance(plan, beliefs, scratch)


@lane_kernel
def follow_late(
    plan: Plan, beliefs: Beliefs, scratch: Scratch, label: int, lateness: float
) -> None:
    """Give a class what it did not get of a row when that was observed, `lateness` steps ago."""
    if not _branch(plan, beliefs, scratch, label):
        share = (1 - scratch.followed[label]) / (1 + lateness / LATENESS_THAT_HALVES)
        _correct_class(plan, beliefs, scratch, label, share)


@lane_kernel
def _branch(plan: Plan, beliefs: Beliefs, scratch: Scratch, label: int) -> bool:
    """Give a labelled row a component of its own, if it is far from its class's and one is free."""
    distances = load(scratch.component_distance, (label, 0))
    nearest = least(distances + load(beliefs.component_vacant, (label, 0)))
    if beliefs.components_used[label] >= COMPONENTS or nearest <= scratch.usable_count:
        return False
    rows = total(load(beliefs.component_rows, (label, 0)))
    start_component(plan, beliefs, scratch, label, 1 / (min(rows, _SHAPE_MEMORY) + 1))
    return True


@lane_kernel
def _correct_class(
    plan: Plan, beliefs: Beliefs, scratch: Scratch, label: int, share: float
) -> None:
    """The M step for one class, which has `share` of the scored row."""
    dimension, at = max(scratch.usable_count, 1), (label, 0)
    within = load(scratch.responsibility, at)
    distance = load(scratch.component_distance, at)
    robustness = (DEGREES_OF_FREEDOM + dimension) / (distance + DEGREES_OF_FREEDOM)
    pull = within * minimum(robustness, 1.0) * share
    rows = fma(within, share, load(beliefs.component_rows, at))
    store(beliefs.component_rows, at, rows)
    masses, variance = load(beliefs.component_mass, at), load(beliefs.component_variance, at)
    mass_gain = share / min(total(rows) + COMPONENTS, _SHAPE_MEMORY)
    filled = 1.0 - minimum(load(beliefs.component_vacant, at), 1.0)
    store(beliefs.component_mass, at, fma(fma(filled, 1e-4, within - masses), mass_gain, masses))
    change = fma(robustness * distance, 1 / dimension, -1.0) * within * share
    rescaled = variance * (1.0 + change / minimum(rows + 5.0, _SHAPE_MEMORY))
    store(beliefs.component_variance, at, minimum(maximum(rescaled, 1e-4), 1e4))
    own_pull = pull * maximum(1.0 / maximum(rows, 1.0), _COMPONENT_GAIN)
    gain, agreement = beliefs.class_gain[label], 0.0
    for feature in range(plan.features):
        index = (label, feature, 0)
        residual = load(scratch.component_residual, index)
        innovation = total(residual * pull)
        moved = fma(residual, own_pull, load(beliefs.component, index)) + gain * innovation
        store(beliefs.component, index, moved)
        velocity_gain = _CLASS_DAMPING * gain * gain * beliefs.followed_share[label]
        beliefs.class_velocity[label, feature] += velocity_gain * innovation
        scratch.shared_innovation[feature] += innovation
        whitened = total(load(scratch.component_whitened, index) * pull)
        scratch.whitened_innovation[feature] += whitened
        sensitivity = beliefs.gain_sensitivity[label, feature]
        agreement += whitened * sensitivity
        beliefs.gain_sensitivity[label, feature] = (
            sensitivity * (1 - gain * share) + whitened + 1e-100
        )
    # Innovations that keep to one direction call for a higher gain; this is in standard errors.
    agreement /= total(within * variance) * math.sqrt(dimension / (2 * gain)) + 1e-100
    gain *= 1 + _GAIN_RATE * max(min(agreement, 3.0), -3.0)
    beliefs.class_gain[label] = max(min(gain, _GREATEST_GAIN), _LEAST_GAIN)


@lane_kernel
def _advance(plan: Plan, beliefs: Beliefs, scratch: Scratch) -> None:
    """Apply the shared correction, and move every class one row on."""
    velocity_gain = _SHARED_DAMPING * _SHARED_GAIN**2
    for at in range(0, plan.features, LANES):
        innovation = load(scratch.shared_innovation, at)
        velocity = fma(innovation, velocity_gain, load(beliefs.shared_velocity, at))
        store(beliefs.shared_velocity, at, velocity)
        store(scratch.shared_innovation, at, fma(innovation, _SHARED_GAIN, velocity))
    for label in range(beliefs.classes):
        # A class that has stopped coming must not fly on for ever.
        presence = min(5 * beliefs.classes * beliefs.followed_share[label], 1.0)
        for feature in range(plan.features):
            move = scratch.shared_innovation[feature]
            move += presence * beliefs.class_velocity[label, feature]
            index = (label, feature, 0)
            store(beliefs.component, index, load(beliefs.component, index) + move)
