"""Time `Linear` against statsmodels and River's forest, and score it on the public streams.

    python scripts/benchmarks/linear_speed.py [--shared FOLDER] [--only PART] [--steps N]

Everything goes through the public interface. Times are CPU times, and the contestants take turns,
so that a busy machine slows them alike. Without --shared only the smoothers are compared.
"""

import argparse
import os
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd
from river import forest
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from measure import print_table
from nsda_stream import NSDAClassifier
from nsda_stream.dynamics import Linear

STREAMS = ("2cdt", "gears", "occupancy", "elec2", "weather", "keystroke", "outdoor", "insects")
STREAM_ROWS = 4000
TURN = 500  # rows
ROUNDS = 3


def simulate(width, steps):
    rng, eye = np.random.default_rng(0), np.eye(width)
    transition = 0.95 * np.linalg.qr(rng.normal(size=(width, width)))[0]
    states = rng.normal(0, 0.1**0.5, (steps, width))
    for k in range(1, steps):
        states[k] += transition @ states[k - 1]
    model = {"A": transition, "Q": 0.1 * eye, "R": 0.2 * eye, "mean0": np.zeros(width), "cov0": eye}
    return model, rng.normal(states, 0.2**0.5)


def with_linear(model, rows):
    classifier = NSDAClassifier(Linear(**model), lag=None)
    classifier.learn_many(pd.DataFrame(rows), [0] * len(rows))
    return classifier.smooth().mean[0]


def with_statsmodels(model, rows):
    """Asked for the results that ours computes and no more, with its steady-state shortcut on."""
    width = rows.shape[1]
    peer = KalmanSmoother(width, width)
    peer.bind(rows)
    peer["design"], peer["obs_cov"], peer["selection"] = np.eye(width), model["R"], np.eye(width)
    peer["transition"], peer["state_cov"] = model["A"], model["Q"]
    peer.initialize_known(model["mean0"], model["cov0"])
    peer.set_smoother_output(
        0, smoother_state=True, smoother_state_cov=True, smoother_state_autocov=True
    )
    return peer.smooth().smoothed_state.T


def against_statsmodels(steps):
    table = []
    for width in (2, 8):
        model, rows = simulate(width, steps)
        best, means = {with_linear: np.inf, with_statsmodels: np.inf}, {}
        with_linear(model, rows[:100])  # loads the kernels
        for run in list(best) * ROUNDS:
            started = time.process_time()
            means[run] = run(model, rows)
            best[run] = min(best[run], time.process_time() - started)
        ours, peer = best.values()
        difference = np.abs(means[with_linear] - means[with_statsmodels]).max()
        table.append(
            [width, f"{ours:.2f}", f"{peer:.2f}", f"{peer / ours:.1f}", f"{difference:.0e}"]
        )
    header = ["Features", "`Linear`, s", "statsmodels, s", "Times faster", "Largest difference"]
    print_table(f"learn_many and smooth() over {steps:,} steps", header, table)


def read_stream(shared, name, rows=None):
    frame = pd.read_csv(shared / "streams" / f"{name}.csv.gz", nrows=rows)
    labels = frame.pop("label").tolist()
    return frame.drop(columns="time", errors="ignore").to_dict("records"), labels


def prequential(model, rows, labels):
    """The rows answered rightly before they were learned, and the seconds taken."""
    right, started = 0, time.process_time()
    for x, label in zip(rows, labels, strict=True):
        right += model.predict_one(x) == label
        model.learn_one(x, label)
    return right, time.process_time() - started


def against_the_forest(shared):
    rows, labels = read_stream(shared, "elec2")
    prequential(NSDAClassifier(Linear()), rows[:TURN], labels[:TURN])  # loads the kernels
    models, totals, table = [NSDAClassifier(Linear()), forest.ARFClassifier(seed=1)], 0.0, []
    for start in range(0, len(rows), TURN):
        turn, done = slice(start, start + TURN), min(start + TURN, len(rows))
        totals += np.array([prequential(model, rows[turn], labels[turn]) for model in models])
        if done in (STREAM_ROWS, len(rows)):
            (accuracy, ours), (peer_accuracy, peer) = totals / done * [100, 1e6]
            figures = ours, peer, peer / ours, accuracy, peer_accuracy
            table.append([f"{done:,}", *(f"{each:.1f}" for each in figures)])
    header = ["Rows", "`Linear()`, µs", "ARF, µs", "Times faster", "`Linear()`, %", "ARF, %"]
    print_table("predict_one and learn_one on elec2, per row", header, table)


def on_the_streams(shared):
    table = []
    for name in STREAMS:
        rows, labels = read_stream(shared, name, STREAM_ROWS)
        prequential(NSDAClassifier(Linear()), rows[:50], labels[:50])  # loads the kernels
        right, seconds = prequential(NSDAClassifier(Linear()), rows, labels)
        default, _ = prequential(NSDAClassifier(), rows, labels)
        scores = [f"{each / len(rows):.1%}" for each in (right, default)]
        shape = f"{len(rows[0])}, {len(set(labels))}"
        table.append([name, shape, *scores, f"{1e6 * seconds / len(rows):.0f}"])
    header = ["Stream", "Features, classes", "`Linear()`", "`Adaptive()`", "`Linear()`, µs per row"]
    print_table(f"The first {STREAM_ROWS:,} rows", header, table)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--shared", type=Path)
    parser.add_argument("--only", choices=["smoother", "forest", "streams"])
    options = parser.parse_args()
    if options.only in (None, "smoother"):
        against_statsmodels(options.steps)
    if options.shared and options.only in (None, "forest"):
        against_the_forest(options.shared)
    if options.shared and options.only in (None, "streams"):
        on_the_streams(options.shared)


if __name__ == "__main__":
    main()
