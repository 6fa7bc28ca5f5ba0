"""From positions to rows of drift, so that the unit of time never matters.

Every row is one step of drift. A gap longer than this stream's typical one adds the steps that
would have passed in it.
"""

import math

from nsda_stream.dynamics.adaptive.state import Plan, Statistics
from nsda_stream.jit.compiled import lane_kernel

MOST_STEPS = 1e4  # by then every filter but the steady one has forgotten
LATENESS_THAT_HALVES = 200.0  # a late row's weight, in steps
_PACE_MEMORY = 200.0
_STRAY_STEPS = 1000.0
_STRAYS_TO_REWIND, _STRAYS_AFTER_A_LEAP = 8, 3


@lane_kernel
def steps_ahead(stats: Statistics, position: float) -> float:
    """From the newest row to a row at `position`: at least 1, or negative if it is late."""
    if stats.typical_gap == 0:
        return -1.0 if stats.rows > 0 and position < stats.latest else 1.0
    gaps = (position - stats.latest) / stats.typical_gap
    if gaps < 0:
        return max(gaps * stats.rows_per_tick, -MOST_STEPS)
    if gaps < 1 + 1e-6:
        return 1.0
    return min(1 + (gaps - 1) * stats.rows_per_tick, MOST_STEPS)


@lane_kernel
def oldest_position(plan: Plan, stats: Statistics) -> float:
    if stats.rows <= plan.kept_rows:
        return -math.inf
    return float(stats.journal_position[stats.rows % plan.kept_rows])


@lane_kernel
def note_time(stats: Statistics, position: float, ahead: float) -> None:
    if stats.rows == 0:
        stats.latest = position
    elif position > stats.latest:
        if stats.last_gap > 0:
            _count_last_gap(stats)
        stats.last_gap, stats.latest = position - stats.latest, position
        stats.rows_last_tick, stats.rows_this_tick = stats.rows_this_tick, 0.0
        if stats.ticks == 0:
            stats.typical_gap, stats.rows_per_tick = (
                stats.last_gap,
                stats.rows_last_tick,
            )
    stats.rows_this_tick += 1
    _watch_for_strays(stats, position, ahead)


@lane_kernel
def _count_last_gap(stats: Statistics) -> None:
    gap = stats.last_gap
    if stats.ticks == 1 and stats.typical_gap > _STRAY_STEPS * gap:  # a wrong first time
        stats.ticks = stats.longest_gap = 0.0
    stats.ticks += 1
    rate = 1 / min(stats.ticks, _PACE_MEMORY)
    # A long gap counts in full only if there has been one like it: an outage is not the pace.
    ceiling = max(10 * stats.typical_gap, stats.longest_gap)
    counted = gap if stats.ticks == 1 else min(gap, ceiling)
    stats.typical_gap = (1 - rate) * stats.typical_gap + rate * counted
    stats.longest_gap = max(gap, 0.9995 * stats.longest_gap)
    stats.rows_per_tick += rate * (stats.rows_last_tick - stats.rows_per_tick)


@lane_kernel
def _watch_for_strays(stats: Statistics, position: float, ahead: float) -> None:
    """Rows that keep coming, in order, from well behind the clock mean that it is wrong."""
    behind = stats.latest - position
    before_a_leap = 0 < behind <= stats.last_gap and ahead < -_STRAYS_TO_REWIND
    if not (before_a_leap or ahead < -_STRAY_STEPS or (behind > 0 and stats.ticks == 0)):
        stats.strays = 0
        return
    in_order = stats.strays > 0 and position >= stats.last_stray
    stats.strays = stats.strays + 1 if in_order else 1
    stats.last_stray = position
    if stats.strays >= (_STRAYS_AFTER_A_LEAP if before_a_leap else _STRAYS_TO_REWIND):
        stats.strays, stats.last_gap, stats.latest = 0, 0.0, position
        if stats.ticks == 0:
            stats.typical_gap = 0.0
        stats.newest_evicted = min(stats.newest_evicted, position)
        stats.latest_labelled = min(stats.latest_labelled, position)
        for entry in range(len(stats.journal_position)):
            stats.journal_position[entry] = min(stats.journal_position[entry], position)
