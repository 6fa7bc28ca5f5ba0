"""Draws the README's picture of the demo: its stream, the model's answers and their accuracy.

python scripts/experiments/demo_figure.py [docs/figures/demo.png]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.ticker import PercentFormatter

from nsda_stream import NSDAClassifier, datasets
from nsda_stream.cli.demo import LABELLED_ROWS
from nsda_stream.replay.report import style

SENSOR = "sensor_1"
WINDOW = 200
DEFAULT_PATH = Path(__file__).parents[2] / "docs" / "figures" / "demo.png"


def guesses(*, observe: bool) -> np.ndarray:
    model, found = NSDAClassifier(), []
    for row, (x, y) in enumerate(datasets.DriftingSensors()):
        found.append(model.predict_one(x))
        if row < LABELLED_ROWS:
            model.learn_one(x, y)
        elif observe:
            model.observe_one(x)
    return np.array(found)


def main(path: Path) -> None:
    readings, labels = zip(*((x[SENSOR], y) for x, y in datasets.DriftingSensors()), strict=True)
    observing, blind = guesses(observe=True), guesses(observe=False)
    with style.plotting():
        figure = style.new_figure(height=4.8, width=9)
        above, below = figure.subplots(2, sharex=True)
        for gas, colour in zip(sorted(set(labels)), style.COLOURS[2:], strict=False):
            rows = np.flatnonzero(observing == gas)
            above.plot(rows, np.take(readings, rows), ".", markersize=2, color=colour, label=gas)
        above.set_title("One of four drifting sensors, coloured by the model's answer", pad=22)
        above.set_ylabel("reading")
        for found, name, colour in (
            (observing, "observing the unlabelled rows", style.COLOURS[0]),
            (blind, "learning from the labels alone", style.COLOURS[1]),
        ):
            accuracy = (found == labels).reshape(-1, WINDOW).mean(axis=1)
            middles = WINDOW * (np.arange(len(accuracy)) + 0.5)
            below.plot(middles, accuracy, color=colour, linewidth=2, label=name)
        below.set_title("Accuracy", pad=22)
        below.yaxis.set_major_formatter(PercentFormatter(1.0))
        below.set_xlabel("row")
        for axes in (above, below):
            axes.axvline(LABELLED_ROWS, color="#555555", linestyle="--", linewidth=1)
            axes.legend(
                loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0, markerscale=5
            )
        below.annotate(
            " the labels stop", (LABELLED_ROWS, 0.08), xycoords=("data", "axes fraction")
        )
        figure.savefig(path, dpi=130, metadata={"Software": None})


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else DEFAULT_PATH)
