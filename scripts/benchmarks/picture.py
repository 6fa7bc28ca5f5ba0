"""The picture of the schedules: which rows get a label, and how the model does beside its peers."""

from pathlib import Path

import numpy as np
import pandas as pd

from nsda_stream.replay.report import style
from schedules import SCHEDULES
from streams import Stream

PATH = Path(__file__).parents[2] / "docs" / "figures" / "schedules.png"
_MARKS = (
    ("Best peer", "best peer", "s", "#999999"),
    ("Not observing", "nsda, not observing", "x", style.COLOURS[1]),
    ("nsda", "nsda", "o", style.COLOURS[0]),
)


def draw(results: dict[str, tuple[Stream, pd.DataFrame]]) -> None:
    """By schedule: a stream on which to show it, and the accuracies on all its streams."""
    with style.plotting():
        figure = style.new_figure(height=4.6, width=11)
        panels = figure.subplots(2, len(results), height_ratios=[1, 3]).T
        for (above, below), (name, (stream, table)) in zip(panels, results.items(), strict=True):
            due = SCHEDULES[name](stream).due
            rows = np.flatnonzero(due < len(due))
            above.plot(rows, due[rows] - rows - 1, ".", markersize=2, color="#555555")
            above.set(title=name, xlim=(0, len(due)), xlabel=f"row of {stream.name}")
            above.set_ylim(-0.1 * (top := max((due[rows] - rows).max(), 100)), top)
            above.locator_params(nbins=3)
            for column, label, marker, colour in _MARKS:
                below.plot(table[column], table.index, marker, color=colour, label=label)
            below.set(xlim=(15, 103), ylim=(len(table) - 0.5, -0.5), xlabel="accuracy, %")
        panels[0, 0].set_ylabel("label's wait,\nrows")
        figure.legend(*below.get_legend_handles_labels(), loc="outside lower center", ncols=3)
        figure.savefig(PATH, dpi=120, metadata={"Software": None})
