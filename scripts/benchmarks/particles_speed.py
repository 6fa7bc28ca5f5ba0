"""Time `Nonlinear` through the public interface, beside a peer in the same run.

    python scripts/benchmarks/particles_speed.py STREAMS [--rows N] [--particles-env FOLDER]

STREAMS is a folder with elec2.csv.gz. The contestants take turns, and times are CPU time.
With --particles-env it also races the `particles` package. That needs NumPy 1, so it runs in a
virtual environment of its own, which this script makes in FOLDER if it is not there.
"""

import argparse
import json
import logging
import os
import subprocess
import sys
import time
import venv
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

PARTICLES, STEPS, ROUNDS, TURN = 1000, 200, 7, 1000
Q, R = 0.05, 0.1
PEER = ("particles==0.4", "numpy<2")


def pendulum(z, k):
    velocity = 0.98 * z[:, 1] - 0.3 * np.sin(z[:, 0])
    return np.column_stack([z[:, 0] + 0.3 * velocity, velocity])


def simulate():
    """The centroid and one row a step, the same under either NumPy."""
    rng = np.random.RandomState(0)
    path = [rng.normal(size=2)]
    for k in range(1, STEPS):
        path.append(pendulum(path[-1][None], k)[0] + rng.normal(size=2) * Q**0.5)
    return np.array(path), np.array(path) + rng.normal(size=(STEPS, 2)) * R**0.5


def timed(work):
    started = time.process_time()
    result = work()
    return result, time.process_time() - started


def error(means, path):
    return float(np.sqrt(np.mean((np.array(means) - path) ** 2)))


def peer_round(path, rows):
    import particles
    from particles import distributions, state_space_models

    class Pendulum(state_space_models.StateSpaceModel):
        def PX0(self):
            return distributions.MvNormal(loc=np.zeros(2), cov=np.eye(2))

        def PX(self, t, xp):
            return distributions.MvNormal(loc=pendulum(xp, t), cov=Q * np.eye(2))

        def PY(self, t, xp, x):
            return distributions.MvNormal(loc=x, cov=R * np.eye(2))

        def logeta(self, t, x, data):
            return self.PY(t + 1, x, pendulum(x, t + 1)).logpdf(data[t + 1])

    model = state_space_models.AuxiliaryBootstrap(ssm=Pendulum(), data=list(rows))
    smc = particles.SMC(model, PARTICLES, ESSrmin=1.0, store_history=True, collect="off")
    _, forward = timed(smc.run)
    paths, backward = timed(lambda: smc.hist.backward_sampling_mcmc(PARTICLES))
    smoothed = error([each.mean(axis=0) for each in paths], path)
    return {"seconds": forward + backward, "error": smoothed, "likelihood": smc.logLt}


def own_round(path, rows):
    import pandas as pd

    from nsda_stream import NSDAClassifier, dynamics

    model = NSDAClassifier(dynamics.Nonlinear(pendulum, Q=Q, R=R, mean0=0, cov0=1), lag=None)
    frame, labels = pd.DataFrame(rows), pd.Series(0, range(STEPS))
    _, forward = timed(lambda: model.learn_many(frame, labels))
    smoothed, backward = timed(model.smooth)
    return {
        "seconds": forward + backward,
        "error": error(smoothed.mean[0], path),
        "likelihood": model.diagnostics()["log_likelihood"][0],
    }


def peer_python(folder):
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True)
    if subprocess.run([python, "-c", "import particles"], capture_output=True).returncode:
        subprocess.run([python, "-m", "pip", "install", "--quiet", *PEER], check=True)
    return python


def against_particles(python):
    from measure import print_table

    runs = {"`particles`": [], "`learn_many` and `smooth()`": []}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([python, __file__, "--as-peer"], **pipes) as peer:
        for _ in range(ROUNDS):
            print(file=peer.stdin, flush=True)
            runs["`particles`"].append(json.loads(peer.stdout.readline()))
            runs["`learn_many` and `smooth()`"].append(own_round(*simulate()))
    best = {name: min(run["seconds"] for run in each) for name, each in runs.items()}
    print_table(
        f"Filtering and smoothing a pendulum: {PARTICLES:,} particles, {STEPS} steps",
        ["", "µs per step", "Speed against `particles`", "Smoothed RMSE", "Log likelihood"],
        [
            [
                name,
                f"{best[name] / STEPS * 1e6:.0f}",
                f"{best['`particles`'] / best[name]:.1f}",
                f"{np.median([run['error'] for run in each]):.3f}",
                f"{np.median([run['likelihood'] for run in each]):.1f}",
            ]
            for name, each in runs.items()
        ],
    )


def predicted_then_learned(model, pairs):
    """How many rows were right."""
    right = 0
    for x, label in pairs:
        right += model.predict_one(x) == label
        model.learn_one(x, label)
    return right


def against_forest(frame, labels):
    from measure import MODELS, print_table
    from nsda_stream import NSDAClassifier, dynamics

    pairs = list(zip(frame.to_dict("records"), labels.tolist(), strict=True))
    predicted_then_learned(NSDAClassifier(dynamics.Nonlinear()), pairs[:150])  # loads the kernels
    models = {"ARF": MODELS["arf"](), "`Nonlinear()`": NSDAClassifier(dynamics.Nonlinear())}
    totals = {name: np.zeros(2) for name in models}
    for start in range(0, len(pairs), TURN):
        for name, model in models.items():
            totals[name] += timed(
                partial(predicted_then_learned, model, pairs[start : start + TURN])
            )
    print_table(
        f"Predict, then learn: {len(pairs):,} rows of elec2, {PARTICLES:,} particles",
        ["", "µs per row", "Speed against ARF", "Accuracy, %"],
        [
            [
                name,
                f"{seconds / len(pairs) * 1e6:.0f}",
                f"{totals['ARF'][1] / seconds:.2f}",
                f"{100 * right / len(pairs):.1f}",
            ]
            for name, (right, seconds) in totals.items()
        ],
    )


def batch_against_loop(frame, labels, rows_per_step=480):
    from measure import print_table
    from nsda_stream import NSDAClassifier, dynamics

    steps = np.arange(len(frame)) // rows_per_step
    rows = list(zip(frame.to_dict("records"), labels.tolist(), steps.tolist(), strict=True))

    def in_a_loop(model):
        for x, label, step in rows:
            model.learn_one(x, label, t=step)

    ways = {
        "`learn_one`": in_a_loop,
        "`learn_many`": lambda m: m.learn_many(frame, labels, t=steps),
    }
    best = {
        name: min(timed(partial(way, NSDAClassifier(dynamics.Nonlinear())))[1] for _ in range(2))
        for name, way in ways.items()
    }
    print_table(
        f"Learning the same rows, {rows_per_step} per step",
        ["", "µs per row"],
        [[name, f"{seconds / len(frame) * 1e6:.0f}"] for name, seconds in best.items()],
    )


def main():
    if sys.argv[1:] == ["--as-peer"]:
        for _ in sys.stdin:
            print(json.dumps(peer_round(*simulate())), flush=True)
        return
    import pandas as pd

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("streams", type=Path)
    parser.add_argument("--rows", type=int, help="by default all")
    parser.add_argument("--particles-env", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    logging.getLogger("nsda_stream").setLevel(logging.ERROR)
    frame = pd.read_csv(arguments.streams / "elec2.csv.gz", nrows=arguments.rows)
    labels = frame.pop("label")
    against_forest(frame.astype(float), labels)
    batch_against_loop(frame.astype(float), labels)
    if arguments.particles_env:
        against_particles(peer_python(arguments.particles_env))


if __name__ == "__main__":
    main()
