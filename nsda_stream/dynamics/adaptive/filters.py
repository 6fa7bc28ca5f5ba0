"""The bank of Kalman filters over the class centroids.

Drift is taken to be in proportion to the sample noise R. A filter's covariance is then a small
matrix over classes times R, and its gain is one number a class, whatever the features' units.
"""

import math

from nsda_stream.dynamics.adaptive.covariances import POOLED, add_innovation
from nsda_stream.dynamics.adaptive.state import Beliefs, Plan, Scratch, Statistics
from nsda_stream.jit.compiled import lane_kernel
from nsda_stream.jit.lanes import LANES, Lanes, fma, load, maximum, store

FIRST_SLOPE_VAR = 1000.0  # in rows of slope drift
ERROR_MEMORY = 100.0  # rows
_ROBUST_DEGREES = 5.0
_LARGEST_SURPRISE = 4.0  # the most that a row adds to a scatter, in typical rows


@lane_kernel
def _variance_after(plan: Plan, beliefs: Beliefs, member: int, at: int, steps: float) -> Lanes:
    """The variance of eight classes' centroids, `steps` on."""
    drift = (plan.shared_drift[member] + plan.own_drift[member]) * steps
    drift += plan.slope_drift[member] * steps * steps * steps * (1 / 3)
    carried = fma(
        load(beliefs.slope_var, (member, at)),
        steps,
        load(beliefs.mean_slope_cov, (member, at)) * 2.0,
    )
    return fma(carried, steps, load(beliefs.mean_var, (member, at)) + drift)


@lane_kernel
def forecast_inflation(plan: Plan, beliefs: Beliefs, scratch: Scratch, ahead: float) -> None:
    """A new row's covariance about each forecast centroid, as a multiple of R."""
    for member in range(plan.members):
        for at in range(0, beliefs.classes, LANES):
            variance = _variance_after(plan, beliefs, member, at, abs(ahead))
            store(scratch.inflation, (member, at), variance + 1.0)


@lane_kernel
def journal_means(plan: Plan, beliefs: Beliefs, stats: Statistics, label: int, entry: int) -> None:
    """The class's means as they stand: the gains alone could not undo a restart after a jump."""
    for member in range(plan.members):
        for at in range(0, plan.features, LANES):
            store(stats.journal_mean, (entry, member, at), load(beliefs.mean, (member, label, at)))


@lane_kernel
def drift(plan: Plan, beliefs: Beliefs, stats: Statistics, steps: float) -> None:
    """The Kalman prediction."""
    for member in range(plan.members):
        for at in range(0, beliefs.classes, LANES):
            store(beliefs.mean_var, (member, at), _variance_after(plan, beliefs, member, at, steps))
        if plan.slope_drift[member] > 0:
            _follow_slopes(plan, beliefs, member, steps)
        if plan.shared_drift[member] > 0:
            between, shared = stats.between_classes, plan.shared_drift[member] * steps
            for label in range(beliefs.classes):
                for at in range(0, beliefs.classes, LANES):
                    store(between, (label, at), load(between, (label, at)) + shared)


@lane_kernel
def _follow_slopes(plan: Plan, beliefs: Beliefs, member: int, steps: float) -> None:
    added = plan.slope_drift[member] * steps
    for at in range(0, beliefs.classes, LANES):
        slope_var = load(beliefs.slope_var, (member, at))
        cov = fma(slope_var + 0.5 * added, steps, load(beliefs.mean_slope_cov, (member, at)))
        store(beliefs.mean_slope_cov, (member, at), cov)
        store(beliefs.slope_var, (member, at), slope_var + added)
    for label in range(beliefs.classes):
        for at in range(0, plan.features, LANES):
            index = (member, label, at)
            store(
                beliefs.mean,
                index,
                fma(load(beliefs.slope, index), steps, load(beliefs.mean, index)),
            )


@lane_kernel
def start_class(plan: Plan, beliefs: Beliefs, stats: Statistics, weight: float, entry: int) -> None:
    """The update from a class's first row under a flat prior; `screen` has set its mean."""
    label = beliefs.classes
    for member in range(plan.members):
        beliefs.mean_var[member, label] = 1 / weight
        beliefs.mean_slope_cov[member, label] = 0.0
        beliefs.slope_var[member, label] = FIRST_SLOPE_VAR * plan.slope_drift[member]
        stats.journal_variance[entry, member] = math.inf
    for other in range(min(label + 1, stats.between_classes.shape[0])):
        stats.between_classes[other, label] = stats.between_classes[label, other] = 0.0
    beliefs.unborn[label] = 0.0
    beliefs.classes += 1


@lane_kernel
def correct(
    plan: Plan,
    beliefs: Beliefs,
    stats: Statistics,
    scratch: Scratch,
    label: int,
    weight: float,
    lateness: float,
    entry: int,
) -> None:
    """The Kalman update from the scored row, written to the journal at `entry`."""
    dimension = max(scratch.usable_count, 1)
    for member in range(plan.members):
        inflation = scratch.inflation[member, label]
        distance = scratch.pooled_distance[member, label] / inflation
        outlying = 1.0
        if plan.robust[member]:
            outlying = max(1.0, (_ROBUST_DEGREES + distance) / (_ROBUST_DEGREES + dimension))
        # A late row saw the centroid before the drift since.
        noise = outlying / weight + (plan.shared_drift[member] + plan.own_drift[member]) * lateness
        if scratch.usable_count == 0 and scratch.missing_count > 0:
            noise = 1e30  # nothing was observed
        _correct_variances(plan, beliefs, stats, member, label, noise, entry)
        _correct_means(plan, beliefs, stats, scratch, member, label, entry)
        ceiling = _LARGEST_SURPRISE * (dimension + 6) / (distance + 1e-300)
        share = weight / inflation * min(1 / outlying, ceiling)
        add_innovation(plan, beliefs, stats, scratch, member, label, weight, share)
    stats.updates[POOLED] += 1
    if len(stats.updates) > 1:
        stats.updates[1 + label] += 1


@lane_kernel
def _correct_variances(
    plan: Plan,
    beliefs: Beliefs,
    stats: Statistics,
    member: int,
    label: int,
    noise: float,
    entry: int,
) -> None:
    gains, own = stats.journal_gain, beliefs.mean_var[member, label]
    variance = stats.journal_variance[entry, member] = own + noise
    precision = 1 / variance
    if plan.shared_drift[member] > 0:
        between = stats.between_classes
        between[label, label] = own
        for at in range(0, beliefs.classes, LANES):
            cov = load(between, (label, at))
            store(gains, (entry, member, at), cov * precision)
            store(
                beliefs.mean_var,
                (member, at),
                load(beliefs.mean_var, (member, at)) - cov * cov * precision,
            )
        for other in range(beliefs.classes):
            other_gain = gains[entry, member, other]
            for at in range(0, beliefs.classes, LANES):
                explained = load(gains, (entry, member, at)) * other_gain
                store(between, (other, at), fma(explained, -variance, load(between, (other, at))))
    else:
        for at in range(0, beliefs.classes, LANES):
            store(gains, (entry, member, at), 0.0)
        gains[entry, member, label] = own * precision
    beliefs.mean_var[member, label] = own * noise * precision
    with_slope = beliefs.mean_slope_cov[member, label]
    stats.journal_slope_gain[entry, member] = with_slope * precision
    beliefs.slope_var[member, label] -= with_slope * with_slope * precision
    beliefs.mean_slope_cov[member, label] = with_slope * noise * precision


@lane_kernel
def _correct_means(
    plan: Plan,
    beliefs: Beliefs,
    stats: Statistics,
    scratch: Scratch,
    member: int,
    label: int,
    entry: int,
) -> None:
    gains, mean = stats.journal_gain, beliefs.mean
    for at in range(0, plan.features, LANES):
        own = (member, label, at)
        innovation = load(scratch.residual, own)
        store(stats.journal_innovation, (entry, member, at), innovation)
        error = load(stats.recent_error, (member, at))
        change = fma(innovation, innovation, 1e-100) - error
        store(stats.recent_error, (member, at), fma(change, 1 / ERROR_MEMORY, error))
        gain = maximum(load(scratch.least_gain, at), gains[entry, member, label])
        store(mean, own, fma(innovation, gain, load(mean, own)))
        if plan.slope_drift[member] > 0:
            slope_gain = stats.journal_slope_gain[entry, member]
            store(beliefs.slope, own, fma(innovation, slope_gain, load(beliefs.slope, own)))
        if plan.shared_drift[member] > 0:
            for other in range(beliefs.classes):
                if other != label:
                    index = (member, other, at)
                    store(
                        mean, index, fma(innovation, gains[entry, member, other], load(mean, index))
                    )
