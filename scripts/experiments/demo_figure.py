"""Draws the demo's picture from a replay of the demo's stream.

python scripts/experiments/demo_figure.py [docs/figures/demo.png]
"""

import sys
from pathlib import Path

from nsda_stream import NSDAClassifier
from nsda_stream.cli.demo import STREAM
from nsda_stream.engine.core import Engine
from nsda_stream.files.recording import open_recording
from nsda_stream.replay.report import plots, style
from nsda_stream.replay.report.drift import measure_drift, smoothed_paths
from nsda_stream.replay.report.drift_plots import Track, draw_tracks
from nsda_stream.replay.report.history import History
from nsda_stream.replay.run import Replay, Trial

SENSOR = "sensor_1"
DEFAULT_PATH = Path(__file__).parents[2] / "docs" / "figures" / "demo.png"


def main(path: Path) -> None:
    with open_recording(STREAM) as recording:
        replay = Replay(recording, Engine(NSDAClassifier()), Trial(compare=["lda"]))
        replay.observer = history = History(replay)
        replay.run()
    history.finish()
    drift = measure_drift(history)
    assert drift is not None
    paths = smoothed_paths(history, drift)
    assert paths is not None
    classes = plots.commonest(history, drift.labels)
    with style.plotting():
        figure = style.new_figure(height=5.4, width=9)
        above, below = figure.subplots(2, sharex=True)
        colours = style.COLOURS[2:4] + style.COLOURS[6:]  # not those of the models below
        tracks = [Track.of(drift, paths, at, drift.features.index(SENSOR)) for at in classes]
        lines = draw_tracks(above, drift, paths, tracks, colours)
        above.set_title(f"The tracked centroid of each gas in {SENSOR}", pad=22)
        names = [drift.labels[at] for at in classes]
        above.legend(
            lines, names, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0
        )
        above.set_ylabel("reading")
        plots.draw_accuracy(below, history)
        below.set_title("Accuracy, with each row predicted before it is learned", pad=22)
        figure.savefig(path, dpi=130, metadata={"Software": None})


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else DEFAULT_PATH)
