"""One row through the whole model, and the compiled calls that Python makes.

`memory` is one buffer: the starts of its five arenas, and then the arenas.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from nsda_stream.arrays import Bools, Floats, Ints
from nsda_stream.dynamics.adaptive.additive import learn_curves, learn_line, score_additive
from nsda_stream.dynamics.adaptive.categories import (
    learn_categories,
    score_categories,
    watch_for_gaps,
)
from nsda_stream.dynamics.adaptive.centroids import learn_centroid, score_centroids
from nsda_stream.dynamics.adaptive.covariances import refresh_due
from nsda_stream.dynamics.adaptive.filters import (
    correct,
    drift,
    forecast_inflation,
    journal_means,
    start_class,
)
from nsda_stream.dynamics.adaptive.heads import score_heads, set_residuals
from nsda_stream.dynamics.adaptive.neighbours import learn_relevance, remember, score_neighbours
from nsda_stream.dynamics.adaptive.outliers import screen
from nsda_stream.dynamics.adaptive.pooling import (
    FARTHEST_TRIAL,
    NEAREST_TRIAL,
    blend_weights,
    form_opinions,
    learn_weights,
    pool,
)
from nsda_stream.dynamics.adaptive.priors import count_label, score_priors
from nsda_stream.dynamics.adaptive.recipe import (
    ADDITIVE,
    CENTROIDS,
    LASTING_CATEGORIES,
    LINEAR,
    NEIGHBOURS,
)
from nsda_stream.dynamics.adaptive.scaling import standardise, track_scales
from nsda_stream.dynamics.adaptive.state import (
    FAR_POOL,
    NEAR_POOL,
    Beliefs,
    Plan,
    Scratch,
    Statistics,
)
from nsda_stream.dynamics.adaptive.terms import list_terms
from nsda_stream.dynamics.adaptive.timing import note_time, oldest_position, steps_ahead
from nsda_stream.jit.arena import opener
from nsda_stream.jit.compiled import kernel, lane_kernel, without_dispatch
from nsda_stream.jit.lanes import LANES, load, store

PLAN, BELIEFS, FROZEN, STATISTICS, SCRATCH = range(5)

# What `step` is asked for, in place of a class to learn.
ANSWER, ANSWER_PAST = -1, -2
# What it returns in place of the likeliest class; each needs the tracker's attention.
IS_PAST, NEEDS_UPKEEP = -1, -2

_HORIZON_WARM_UP = 500  # rows, after which only bursts are tried, which keeps the cache warm
_BURST, _BURST_PERIOD = 7, 36
_LATENESS_THAT_HALVES = 200.0

_open_plan = opener(Plan)
_open_beliefs = opener(Beliefs)
_open_statistics = opener(Statistics)
_open_scratch = opener(Scratch)


@lane_kernel
def _score(
    plan: Plan,
    beliefs: Beliefs,
    stats: Statistics,
    scratch: Scratch,
    raw: Floats,
    ahead: float,
    past: bool,
) -> None:
    """Every expert's opinion of the row `raw` (columns,)."""
    _score_numbers(plan, beliefs, scratch, raw, ahead, past)
    if plan.active[LASTING_CATEGORIES]:
        list_terms(plan, stats, scratch, raw)
        score_categories(stats, scratch)
    _form_opinions(plan, beliefs, scratch)


@lane_kernel
def _score_numbers(
    plan: Plan, beliefs: Beliefs, scratch: Scratch, raw: Floats, ahead: float, past: bool
) -> None:
    scratch.is_scored = 0
    # The fences stand around where the classes are now.
    standardise(plan, beliefs, scratch, raw, not past and ahead < NEAREST_TRIAL)
    if not past:
        forecast_inflation(plan, beliefs, scratch, ahead)
    set_residuals(plan, beliefs, scratch, scratch.past_mean if past else beliefs.mean, ahead)
    score_heads(plan, beliefs, scratch)
    if plan.active[CENTROIDS]:
        score_centroids(plan, beliefs, scratch)
    if plan.active[ADDITIVE] or plan.active[LINEAR]:
        score_additive(plan, beliefs, scratch)
    score_priors(beliefs, scratch, scratch.past_recency if past else beliefs.recency)


@lane_kernel
def _form_opinions(plan: Plan, beliefs: Beliefs, scratch: Scratch) -> None:
    if plan.active[NEIGHBOURS]:  # last, since they read the codes that `list_terms` leaves
        score_neighbours(plan, beliefs, scratch)
    form_opinions(plan, beliefs, scratch)


@lane_kernel
def _was_just_scored(scratch: Scratch, raw: Floats, ahead: float) -> bool:
    """Whether the scratch holds this row's scores. From here on it is taken to."""
    same = scratch.is_scored == 1 and scratch.scored_ahead == ahead
    for column in range(len(scratch.scored_raw)):
        value, before = raw[column], scratch.scored_raw[column]
        same &= value == before or (value != value and before != before)
        scratch.scored_raw[column] = value
    scratch.scored_ahead = ahead
    return same


@lane_kernel
def _learn_from_errors(
    plan: Plan, beliefs: Beliefs, stats: Statistics, scratch: Scratch, label: int, weight: float
) -> None:
    """The parts that take a gradient step on how the row was scored."""
    if plan.learns_weights:
        learn_weights(plan, beliefs, stats, scratch, NEAR_POOL, label, weight)
    if plan.active[NEIGHBOURS]:
        learn_relevance(plan, beliefs, scratch, label, weight)
    if plan.active[ADDITIVE]:
        learn_curves(plan, beliefs, stats, scratch, label, weight)
    if plan.active[LINEAR]:
        learn_line(plan, beliefs, scratch, label, weight)


@lane_kernel
def _journal_entry(stats: Statistics) -> int:
    return stats.rows % len(stats.journal_class)


@lane_kernel
def _learn_places(
    plan: Plan,
    beliefs: Beliefs,
    stats: Statistics,
    scratch: Scratch,
    label: int,
    weight: float,
    ahead: float,
) -> None:
    """The parts that keep track of where each class is."""
    entry, steps = _journal_entry(stats), max(ahead, 1.0)
    stats.journal_position[entry] = stats.latest
    stats.journal_steps[entry] = steps
    stats.journal_class[entry] = label
    stats.frozen_steps += steps
    drift(plan, beliefs, stats, steps)
    if label == beliefs.classes:
        start_class(plan, beliefs, stats, weight, entry)
    else:
        correct(plan, beliefs, stats, scratch, label, weight, max(-ahead, 0.0), entry)
    count_label(beliefs, label, weight, ahead > 0)
    if scratch.missing_count:
        if scratch.usable_count == 0:
            return
        for feature in range(plan.features):
            if scratch.missing[feature]:
                scratch.row[feature] = beliefs.mean[0, label, feature]
    if plan.active[NEIGHBOURS]:
        remember(plan, beliefs, stats, scratch, label, weight)
    if plan.active[CENTROIDS]:
        learn_centroid(plan, beliefs, stats, scratch, label, weight)


@lane_kernel
def _place_new_class(plan: Plan, beliefs: Beliefs, stats: Statistics, label: int) -> None:
    """At the centre of all classes, which stands for the features that its first row lacks."""
    for at in range(0, plan.features, LANES):
        store(stats.level, (label, at), load(beliefs.centre, at))
        for member in range(plan.members):
            store(beliefs.mean, (member, label, at), load(beliefs.centre, at))


@lane_kernel
def _freeze_if_due(memory: Floats, stats: Statistics) -> None:
    if stats.frozen_rows >= min(FARTHEST_TRIAL, NEAREST_TRIAL + stats.rows // 2):
        stats.frozen_rows, stats.frozen_steps = 0, 0.0
        start, frozen_start = int(memory[BELIEFS]), int(memory[FROZEN])
        for at in range(0, frozen_start - start, LANES):
            store(memory, frozen_start + at, load(memory, start + at))


@lane_kernel
def _is_horizon_trial(stats: Statistics, frozen: Beliefs, label: int) -> bool:
    chosen = (
        stats.rows < _HORIZON_WARM_UP or stats.frozen_rows % _BURST_PERIOD >= _BURST_PERIOD - _BURST
    )
    return chosen and stats.frozen_rows >= NEAREST_TRIAL and label < frozen.classes


@lane_kernel
def _open(memory: Floats) -> tuple[Any, Any, Any, Any]:
    return (
        _open_plan(memory, int(memory[PLAN])),
        _open_beliefs(memory, int(memory[BELIEFS])),
        _open_statistics(memory, int(memory[STATISTICS])),
        _open_scratch(memory, int(memory[SCRATCH])),
    )


@lane_kernel
def _learn(memory: Floats, raw: Floats, label: int, position: float, weight: float) -> bool:
    """Returns whether a feature must restart or the table of terms must grow."""
    plan, beliefs, stats, scratch = _open(memory)
    ahead = steps_ahead(stats, position)
    weight = min(max(weight, 1e-9), 1e6) / (1 + max(-ahead, 0.0) / _LATENESS_THAT_HALVES)
    step_weight = min(weight, 4.0)  # a gradient step does not scale as a count does
    if not _was_just_scored(scratch, raw, ahead):
        _score(plan, beliefs, stats, scratch, raw, ahead, False)
    if label == beliefs.classes:
        _place_new_class(plan, beliefs, stats, label)
    elif beliefs.classes > 1:
        _learn_from_errors(plan, beliefs, stats, scratch, label, step_weight)
    journal_means(plan, beliefs, stats, label, _journal_entry(stats))
    if screen(plan, beliefs, stats, scratch, raw, label, weight):
        set_residuals(plan, beliefs, scratch, beliefs.mean, ahead)
        score_heads(plan, beliefs, scratch)
        if plan.active[CENTROIDS]:
            score_centroids(plan, beliefs, scratch)
    scratch.is_scored = 0
    note_time(stats, position, ahead)
    track_scales(plan, beliefs, stats, scratch, max(beliefs.classes, label + 1))
    _learn_places(plan, beliefs, stats, scratch, label, weight, ahead)
    if plan.active[LASTING_CATEGORIES]:
        learn_categories(plan, beliefs, stats, scratch, label, step_weight)
    else:
        watch_for_gaps(plan, stats, scratch, raw)
    stats.rows += 1
    refresh_due(plan, beliefs, stats, scratch, label)
    if plan.learns_horizon:
        stats.frozen_rows += 1
        frozen = _open_beliefs(memory, int(memory[FROZEN]))
        if _is_horizon_trial(stats, frozen, label):
            # The category experts have no older copy, so their scores from before this row stand.
            _score_numbers(plan, frozen, scratch, raw, stats.frozen_steps, False)
            _form_opinions(plan, frozen, scratch)
            learn_weights(plan, frozen, stats, scratch, FAR_POOL, label, step_weight)
        _freeze_if_due(memory, stats)
    return bool(stats.must_restart or stats.must_grow)


@lane_kernel
def _answer(memory: Floats, raw: Floats, position: float, past: bool) -> int:
    """Fill `scratch.proba`, and return the likeliest class."""
    plan, beliefs, stats, scratch = _open(memory)
    ahead = 0.0 if past else steps_ahead(stats, position)
    if ahead < 0:
        return IS_PAST
    _score(plan, beliefs, stats, scratch, raw, ahead, past)
    if not past:
        _was_just_scored(scratch, raw, ahead)
        scratch.is_scored = 1
        blend_weights(plan, stats, scratch, ahead)
    pool(plan, beliefs, scratch)
    best = 0
    for label in range(1, beliefs.classes):
        if scratch.proba[label] > scratch.proba[best]:
            best = label
    return best


@lane_kernel
def _step(memory: Floats, raw: Floats, task: int, position: float, weight: float) -> int:
    if task < 0:
        return _answer(memory, raw, position, task == ANSWER_PAST)
    return NEEDS_UPKEEP if _learn(memory, raw, task, position, weight) else 0


@kernel
def step(memory: Floats, raw: Floats, task: int, position: float, weight: float) -> int:
    """Learn `raw` (columns,) as the class `task`, or answer for it."""
    return _step(memory, raw, task, position, weight)


def bare_step() -> Callable[[Floats, Floats, int, float, float], int]:
    """`step` without numba's dispatch on types, which costs as much as a small model does.

    Nothing checks that the arrays are contiguous float64; the caller must.
    """
    return without_dispatch(step, np.empty(0), np.empty(0), 0, 0.0, 0.0)


@kernel
def run(
    memory: Floats,
    values: Floats,  # (n, columns)
    classes: Ints,  # (n,)
    positions: Floats,  # (n,)
    weights: Floats,  # (n,)
    asks: Bools,  # (n,)
    proba: Floats,  # (n, classes)
    too_old: Bools,  # (n,)
    start: int,
) -> tuple[int, int]:
    """Go through the rows from `start` until one needs attention; returns its index and why."""
    plan, beliefs, stats, scratch = _open(memory)
    for index in range(start, len(values)):
        raw, position = values[index], positions[index]
        too_old[index] = position < stats.latest and position < oldest_position(plan, stats)
        if asks[index]:
            if _answer(memory, raw, position, False) == IS_PAST:
                return index, IS_PAST
            for label in range(beliefs.classes):
                proba[index, label] = scratch.proba[label]
        if classes[index] >= 0 and _learn(memory, raw, classes[index], position, weights[index]):
            return index, NEEDS_UPKEEP
    return len(values), 0
