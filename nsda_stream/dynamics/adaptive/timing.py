"""From positions to rows of drift, so that the unit of time never matters.

Every row is one step of drift. A gap longer than this stream's typical one adds the steps that
would have passed in it.
"""

import math

from nsda_stream.dynamics.adaptive.state import Evidence, Plan
from nsda_stream.jit.compiled import lane_kernel

_MOST_STEPS = 1e4  # by then every filter but the steady one has forgotten
_PACE_MEMORY = 200.0
_STRAY_STEPS = 1000.0
_STRAYS_TO_REWIND, _STRAYS_AFTER_A_LEAP = 8, 3


@lane_kernel
def steps_ahead(evidence: Evidence, position: float) -> float:
    """From the last row learned to a row at `position`: at least 1, or negative if it is late."""
    if evidence.typical_gap == 0:
        return -1.0 if evidence.rows > 0 and position < evidence.latest else 1.0
    gaps = (position - evidence.latest) / evidence.typical_gap
    if gaps < 0:
        return max(gaps * evidence.rows_per_tick, -_MOST_STEPS)
    if gaps < 1 + 1e-6:
        return 1.0
    return min(1 + (gaps - 1) * evidence.rows_per_tick, _MOST_STEPS)


@lane_kernel
def oldest_position(plan: Plan, evidence: Evidence) -> float:
    if evidence.rows <= plan.kept_rows:
        return -math.inf
    return float(evidence.journal_position[evidence.rows % plan.kept_rows])


@lane_kernel
def note_time(evidence: Evidence, position: float, ahead: float) -> None:
    if evidence.rows == 0:
        evidence.latest = position
    elif position > evidence.latest:
        if evidence.last_gap > 0:
            _count_last_gap(evidence)
        evidence.last_gap, evidence.latest = position - evidence.latest, position
        evidence.rows_last_tick, evidence.rows_this_tick = evidence.rows_this_tick, 0.0
        if evidence.ticks == 0:
            evidence.typical_gap, evidence.rows_per_tick = (
                evidence.last_gap,
                evidence.rows_last_tick,
            )
    evidence.rows_this_tick += 1
    _watch_for_strays(evidence, position, ahead)


@lane_kernel
def _count_last_gap(evidence: Evidence) -> None:
    gap = evidence.last_gap
    if evidence.ticks == 1 and evidence.typical_gap > _STRAY_STEPS * gap:  # a wrong first time
        evidence.ticks = evidence.longest_gap = 0.0
    evidence.ticks += 1
    rate = 1 / min(evidence.ticks, _PACE_MEMORY)
    # A long gap counts in full only if there has been one like it: an outage is not the pace.
    ceiling = max(10 * evidence.typical_gap, evidence.longest_gap)
    counted = gap if evidence.ticks == 1 else min(gap, ceiling)
    evidence.typical_gap = (1 - rate) * evidence.typical_gap + rate * counted
    evidence.longest_gap = max(gap, 0.9995 * evidence.longest_gap)
    evidence.rows_per_tick += rate * (evidence.rows_last_tick - evidence.rows_per_tick)


@lane_kernel
def _watch_for_strays(evidence: Evidence, position: float, ahead: float) -> None:
    """Rows that keep coming, in order, from well behind the clock mean that it is wrong."""
    behind = evidence.latest - position
    before_a_leap = 0 < behind <= evidence.last_gap and ahead < -_STRAYS_TO_REWIND
    if not (before_a_leap or ahead < -_STRAY_STEPS or (behind > 0 and evidence.ticks == 0)):
        evidence.strays = 0
        return
    in_order = evidence.strays > 0 and position >= evidence.last_stray
    evidence.strays = evidence.strays + 1 if in_order else 1
    evidence.last_stray = position
    if evidence.strays >= (_STRAYS_AFTER_A_LEAP if before_a_leap else _STRAYS_TO_REWIND):
        evidence.strays, evidence.last_gap, evidence.latest = 0, 0.0, position
        if evidence.ticks == 0:
            evidence.typical_gap = 0.0
        for entry in range(len(evidence.journal_position)):
            evidence.journal_position[entry] = min(evidence.journal_position[entry], position)
