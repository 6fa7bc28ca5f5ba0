"""Starts a feature afresh from its recent values, when its scale has turned out to be wrong."""

import numpy as np

from nsda_stream.dynamics.adaptive.layout import Layout
from nsda_stream.dynamics.adaptive.outliers import FENCE_IN_REACHES, MAJORITY, SET_ASIDE, SHRINK
from nsda_stream.dynamics.adaptive.state import FIRST_VALUE, Beliefs, Statistics
from nsda_stream.jit.arena import Arena
from nsda_stream.jit.lanes import LANES

_NOT_IN_MODEL_UNITS = {
    *("changes", "recent_values", "presence", "is_counter"),
    *("counter_moves", "counter_rises", "counter_first", "counter_last", "counter_path"),
}
_FIRST_REACH = 3.0  # in units, each the range of the values trusted


def restart_features(layout: Layout) -> None:
    beliefs, stats = layout.beliefs, layout.stats
    for feature in np.flatnonzero(stats.restart).tolist():
        values, reason = np.sort(stats.recent_values[feature]), stats.restart[feature]
        if reason == SHRINK:
            windows = np.lib.stride_tricks.sliding_window_view(values, MAJORITY)
            values = windows[np.ptp(windows, axis=1).argmin()]
        # Its sign is that of the old unit, so that a feature's own sign never matters.
        unit = np.copysign(values[-1] - values[0], beliefs.half_unit[feature])
        for arena in (beliefs, stats):
            _forget(arena, feature)
        _forget_covariances(beliefs, stats, feature, layout.plan.block)
        if reason == SET_ASIDE:  # as a constant, which begins anew with its next change
            beliefs.half_origin[feature], stats.changes[feature] = values[0], 0
            continue
        beliefs.half_origin[feature], beliefs.half_unit[feature] = (
            values[0] / 2 + values[-1] / 2,
            unit,
        )
        beliefs.deviation[feature] = np.std((values - values[0]) / unit)
        beliefs.variance[feature] = beliefs.deviation[feature] ** 2
        stats.sightings[feature], stats.reach[feature] = len(values), _FIRST_REACH
        fence = stats.fence[feature] = FENCE_IN_REACHES * _FIRST_REACH
        beliefs.lowest[feature], beliefs.highest[feature] = FIRST_VALUE - fence, FIRST_VALUE + fence
    stats.must_restart, stats.must_refresh = 0, 1
    if layout.plan.learns_horizon:
        layout.frozen.buffer[:] = beliefs.buffer
        stats.next_trial = 0.0


def _forget(arena: Arena, feature: int) -> None:
    for name, field in arena.fields.items():
        if name in _NOT_IN_MODEL_UNITS:
            continue
        for axis, size in enumerate(field.axes):
            if size in ("width", "features", "curves", "inputs", "contrasts"):
                getattr(arena, name).swapaxes(0, axis)[feature : feature + 1] = field.fill


def _forget_covariances(beliefs: Beliefs, stats: Statistics, feature: int, block: int) -> None:
    """Its columns; its rows have an axis that `_forget` knows."""
    column = feature % block
    start = feature - column
    stats.scatter[:, start : start + block, column] = 0
    beliefs.whitener[:, start // LANES : (start + block) // LANES, column] = 0
