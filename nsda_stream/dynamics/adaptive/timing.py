"""From positions to rows of drift, so that the unit of time never matters.

Every row is one step of drift. A gap longer than this stream's typical one adds the steps that
would have passed in it.
"""

import math

from nsda_stream.dynamics.adaptive.state import Evidence, Plan
from nsda_stream.inference.compiled import lane_kernel

_MOST_STEPS = 1e4  # by then every filter but the steady one has forgotten
_PACE_MEMORY = 200.0
_STRAY_STEPS = 1000.0
_STRAYS_TO_REWIND = 8


@lane_kernel
def steps_ahead(evidence: Evidence, position: float) -> float:
    """From the last row learned to a row at `position`: at least 1, or negative if it is late."""
    if evidence.ticks == 0:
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
        _note_gap(evidence, position - evidence.latest)
        evidence.latest = position
    evidence.rows_this_tick += 1
    if ahead > -_STRAY_STEPS:
        evidence.strays = 0
    else:
        _note_stray(evidence, position)


@lane_kernel
def _note_gap(evidence: Evidence, gap: float) -> None:
    evidence.ticks += 1
    rate = 1 / min(evidence.ticks, _PACE_MEMORY)
    # A long gap counts in full only if there has been one like it: an outage is not the pace.
    ceiling = max(10 * evidence.typical_gap, evidence.longest_gap)
    counted = gap if evidence.ticks == 1 else min(gap, ceiling)
    evidence.typical_gap += rate * (counted - evidence.typical_gap)
    evidence.longest_gap = max(gap, 0.9995 * evidence.longest_gap)
    evidence.rows_per_tick += rate * (evidence.rows_this_tick - evidence.rows_per_tick)
    evidence.rows_this_tick = 0.0


@lane_kernel
def _note_stray(evidence: Evidence, position: float) -> None:
    """Rows that keep coming, in order, from far behind mean that the clock was wrong."""
    in_order = evidence.strays > 0 and position >= evidence.last_stray
    evidence.strays = evidence.strays + 1 if in_order else 1
    evidence.last_stray = position
    if evidence.strays == _STRAYS_TO_REWIND:
        evidence.strays = 0
        evidence.latest = position
        for entry in range(len(evidence.journal_position)):
            evidence.journal_position[entry] = min(evidence.journal_position[entry], position)
