"""The plots of where the classes went."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from nsda_stream.arrays import Floats
from nsda_stream.replay.report.drift import Drift
from nsda_stream.replay.report.history import History
from nsda_stream.replay.report.plots import commonest
from nsda_stream.replay.report.style import COLOURS, new_figure, row_axis, short

MOST_RANKED = 15
_PANEL_FEATURES, _GRID_FEATURES = 6, 2
_GRID_COLUMNS = 5


def has_a_panel_a_class(drift: Drift) -> bool:
    return len(drift.labels) > len(COLOURS)


def shown_features(drift: Drift) -> list[int]:
    count = _GRID_FEATURES if has_a_panel_a_class(drift) else _PANEL_FEATURES
    return list(drift.ranking[:count].tolist())


def _band(axes: Axes, rows: Floats, mean: Floats, deviation: Floats, colour: str) -> Line2D:
    low, high = mean - 2 * deviation, mean + 2 * deviation
    axes.fill_between(rows, low, high, color=colour, alpha=0.15, linewidth=0)
    return axes.plot(rows, mean, color=colour, linewidth=1.2)[0]


def _fit_height(axes: Axes, mean: Floats, deviation: Floats) -> None:
    """To the paths and a usual band, since a new or long-absent class has a very wide one."""
    low, high = np.nanpercentile(mean, (0.5, 99.5))
    margin = 0.1 * (high - low) + 2 * np.nanmedian(deviation)
    if math.isfinite(low - margin + high) and low - margin < high + margin:
        axes.set_ylim(low - margin, high + margin)


def draw_paths(
    axes: Axes, drift: Drift, classes: Sequence[int], feature: int, colours: Sequence[str] = COLOURS
) -> list[Line2D]:
    mean, deviation = drift.mean[:, classes, feature], drift.deviation[:, classes, feature]
    lines = [
        _band(axes, drift.rows, mean[:, at], deviation[:, at], colours[at])
        for at in range(len(classes))
    ]
    _fit_height(axes, mean, deviation)
    axes.set_title(short(drift.features[feature], 50))
    return lines


def paths_figure(history: History, drift: Drift) -> Figure:
    classes, features = commonest(history, drift.labels), shown_features(drift)
    if has_a_panel_a_class(drift):
        return _panel_a_class(history, drift, classes, features)
    figure = new_figure(1.1 + 1.65 * len(features))
    panels = figure.subplots(len(features), sharex=True, squeeze=False)[:, 0]
    for axes, feature in zip(panels, features, strict=True):
        lines = draw_paths(axes, drift, classes, feature)
    row_axis(panels[-1], history)
    names = [short(drift.labels[at]) for at in classes]
    legend = figure.legend(lines, names, loc="outside upper left", ncols=_legend_columns(names))
    for line in legend.get_lines():
        line.set_linewidth(3)
    return figure


def _legend_columns(names: Sequence[str]) -> int:
    return 8 if max(map(len, names)) < 9 else 4


def _panel_a_class(
    history: History, drift: Drift, classes: Sequence[int], features: Sequence[int]
) -> Figure:
    height = math.ceil(len(classes) / _GRID_COLUMNS)
    figure = new_figure(0.9 + 1.3 * height)
    panels = figure.subplots(height, _GRID_COLUMNS, sharex=True, sharey=True).ravel()
    spread = np.where(drift.spread > 0, drift.spread, 1.0)[features]
    mean = drift.mean[:, classes][..., features]
    mean = (mean - np.nanmean(mean, axis=(0, 1))) / spread
    deviation = drift.deviation[:, classes][..., features] / spread
    for at, label in enumerate(classes):
        lines = [
            _band(panels[at], drift.rows, mean[:, at, which], deviation[:, at, which], colour)
            for which, colour in enumerate(COLOURS[: len(features)])
        ]
        panels[at].set_title(short(drift.labels[label], 18), pad=2)
    for axes in panels[len(classes) :]:
        axes.set_visible(False)
    for axes in panels[len(classes) - _GRID_COLUMNS :]:
        axes.tick_params(labelbottom=True)
    _fit_height(panels[0], mean, deviation)
    row_axis(panels[0], history, ticks=3, timed=False)
    figure.supxlabel("row", fontsize="medium")
    figure.supylabel("standard deviations from the feature's mean", fontsize="medium")
    names = [short(drift.features[feature], 40) for feature in features]
    figure.legend(lines, names, loc="outside upper left", ncols=len(names))
    return figure


def movement_figure(history: History, drift: Drift) -> Figure:
    ranked = drift.ranking[:MOST_RANKED]
    figure = new_figure(max(3.0, 1.3 + 0.22 * len(ranked)))
    bars, gap = figure.subplots(1, 2)
    amount = drift.amount[ranked]
    shared = np.nan_to_num(drift.shared[ranked] / amount)  # the bar is cut by shares of variance
    places = range(len(ranked))
    bars.barh(places, shared, color="#44546a", label="shared by the classes")
    bars.barh(places, amount - shared, left=shared, color="#b4bfcf", label="each class's own")
    bars.set_yticks(places, [short(drift.features[feature]) for feature in ranked])
    bars.set(ylim=(max(len(ranked), 4) - 0.4, -0.6), xlim=(0, max(1.05 * amount.max(), 0.5)))
    bars.set_xlabel("drift, in standard deviations of the feature")
    bars.grid(False, axis="y")
    bars.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0, columnspacing=1)
    gap.plot(drift.rows, drift.separation, color="#44546a", linewidth=1.2)
    top = 1.25 * np.nanpercentile(drift.separation, 97)
    gap.set_ylim(0, top if top > 0 and math.isfinite(top) else 1)
    gap.set(title="distance to the nearest class", ylabel="standard deviations")
    row_axis(gap, history, ticks=4)
    return figure
