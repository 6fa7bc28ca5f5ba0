"""Time the Kalman filter and smoother against statsmodels and pykalman, and score `Linear()`.

    python scripts/benchmarks/linear_speed.py [--steps N] [--rounds N] [--shared FOLDER]

Each contestant goes from an array of rows to smoothed means and covariances, and keeps its best CPU
time. pykalman, which takes far longest, runs once. With --shared, `Linear()` is also tested, then
trained, on the first rows of the public streams.
"""

import argparse
import os
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd
from pykalman import KalmanFilter
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from nsda_stream import NSDAClassifier
from nsda_stream.dynamics import Linear
from nsda_stream.inference.kalman.backward import run_smoother
from nsda_stream.inference.kalman.forward import run_filter
from nsda_stream.inference.kalman.model import LinearModel
from nsda_stream.inference.kalman.series import Series

STREAMS = ("2cdt", "gears", "occupancy", "elec2", "weather", "keystroke", "outdoor", "insects")
STREAM_ROWS = 4000


def simulate(width, steps):
    rng, eye = np.random.default_rng(0), np.eye(width)
    transition = 0.95 * np.linalg.qr(rng.normal(size=(width, width)))[0]
    states = rng.normal(0, 0.1**0.5, (steps, width))
    for k in range(1, steps):
        states[k] += transition @ states[k - 1]
    model = LinearModel(transition, np.zeros(width), 0.1 * eye, eye, 0.2 * eye, np.zeros(width), eye)
    return model, rng.normal(states, 0.2**0.5)


def ours(model, rows):
    series = Series.of_rows(rows, np.arange(len(rows)))
    return run_smoother(run_filter(model, series), series).mean


def with_statsmodels(model, rows):
    """Asked for the same results as ours and no more, with its steady-state shortcut left on."""
    peer = KalmanSmoother(len(model.R), len(model.A))
    peer.bind(rows)
    peer["design"], peer["obs_cov"], peer["selection"] = model.C, model.R, model.C
    peer["transition"], peer["state_cov"] = model.A, model.Q
    peer.initialize_known(model.mean0, model.cov0)
    peer.set_smoother_output(
        0, smoother_state=True, smoother_state_cov=True, smoother_state_autocov=True
    )
    return peer.smooth().smoothed_state.T


def with_pykalman(model, rows):
    peer = KalmanFilter(
        model.A,
        model.C,
        model.Q,
        model.R,
        initial_state_mean=model.mean0,
        initial_state_covariance=model.cov0,
    )
    return peer.smooth(rows)[0]


def through_the_classifier(model, rows):
    """The streaming path, which is ready to answer after every row."""
    dynamics = Linear(A=model.A, Q=model.Q, R=model.R, mean0=model.mean0, cov0=model.cov0)
    classifier = NSDAClassifier(dynamics, lag=None)
    classifier.learn_many(pd.DataFrame(rows), [0] * len(rows))
    return classifier.smooth().mean[0]


def compare_smoothers(steps, rounds):
    print("| d | ours | statsmodels | pykalman | `learn_many`, `smooth()` | largest difference |")
    print("|---|---|---|---|---|---|")
    for width in (2, 8):
        model, rows = simulate(width, steps)
        expected, best, difference = ours(model, rows), {}, 0.0
        for run in [ours, with_statsmodels] * rounds + [with_pykalman, through_the_classifier]:
            started = time.process_time()
            means = run(model, rows)
            best[run] = min(best.get(run, np.inf), time.process_time() - started)
            difference = max(difference, np.abs(means - expected).max())
        own = best.pop(ours)
        others = " | ".join(f"{each:.2f} s ({each / own:.1f} times)" for each in best.values())
        print(f"| {width} | {own:.3f} s | {others} | {difference:.0e} |", flush=True)


def prequential(model, rows, labels):
    right, started = 0, time.process_time()
    for x, label in zip(rows, labels, strict=True):
        right += model.predict_one(x) == label
        model.learn_one(x, label)
    return right / len(rows), len(rows) / (time.process_time() - started)


def score_streams(shared):
    print("\n| Stream | Features, classes | `Linear()` | Rows a second | `Adaptive()` |")
    print("|---|---|---|---|---|")
    for name in STREAMS:
        frame = pd.read_csv(shared / "streams" / f"{name}.csv.gz", nrows=STREAM_ROWS)
        labels = frame.pop("label").tolist()
        rows = frame.drop(columns="time", errors="ignore").to_dict("records")
        prequential(NSDAClassifier(Linear()), rows[:100], labels[:100])  # loads the kernels
        accuracy, speed = prequential(NSDAClassifier(Linear()), rows, labels)
        default, _ = prequential(NSDAClassifier(), rows, labels)
        shape = f"{len(rows[0])}, {len(set(labels))}"
        print(f"| {name} | {shape} | {accuracy:.1%} | {round(speed, -1):,.0f} | {default:.1%} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--shared", type=Path)
    options = parser.parse_args()
    compare_smoothers(options.steps, options.rounds)
    if options.shared:
        score_streams(options.shared)


if __name__ == "__main__":
    main()
