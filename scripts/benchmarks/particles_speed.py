"""Time the particle filter and the backward simulation against the `particles` package.

    python scripts/benchmarks/particles_speed.py [--env FOLDER] [--rounds N]

`particles` needs NumPy 1, so it runs in a virtual environment of its own, which this script makes
in FOLDER if it is not there. The two sides take turns, and each keeps its best CPU time.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import venv
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

PARTICLES, STEPS = 1000, 200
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
    return result, (time.process_time() - started) / STEPS * 1e6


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
    return {"forward": forward, "backward": backward, "error": smoothed, "likelihood": smc.logLt}


def own_round(path, rows, proposal):
    from nsda_stream.inference.smc import em, filtering, samples, smoothing
    from nsda_stream.inference.smc.functions import UserFunction
    from nsda_stream.inference.smc.model import Laws, Model, Parameters
    from nsda_stream.inference.smc.streams import Streams

    eye = np.eye(2)
    laws = Laws(UserFunction("transition", pendulum, ()))
    model = Model(laws, Parameters(Q * eye, R * eye, np.zeros(2), eye, {}))
    sampler = filtering.Sampler(PARTICLES, Streams(0), proposal)
    steps = [(samples.group_of(row, 1.0),) for row in rows]
    clouds, forward = timed(lambda: filtering.run_filter(model, sampler, None, steps, 0))

    def trajectories():
        drawn = smoothing.simulate_backward(model, sampler.streams, clouds, STEPS - 1, PARTICLES)
        pairs = zip(reversed(clouds), drawn, strict=True)
        return [cloud.points.take(indices, axis=1) for cloud, indices in pairs][::-1]

    paths, backward = timed(trajectories)
    result = {
        "forward": forward,
        "backward": backward,
        "error": error([each.mean(axis=1) for each in paths], path),
        "likelihood": em.log_likelihood(clouds),
    }
    if proposal == "adapted":
        weights = smoothing.smoothed_weights(model, sampler.streams, clouds, STEPS - 1, "ffbsm")
        result["ffbsm"] = timed(lambda: list(weights))[1]
    return result


def classifier_round(rows):
    from nsda_stream import NSDAClassifier, dynamics

    def stream(**arguments):
        model = NSDAClassifier(dynamics.Nonlinear(pendulum, mean0=0, cov0=1, **arguments))
        for k, (x, y) in enumerate(rows.tolist()):
            for label, side in enumerate((1, -1)):
                model.predict_proba_one({"x": side * x, "y": side * y}, t=k)
                model.learn_one({"x": side * x, "y": side * y}, label, t=k)

    return {"given": timed(lambda: stream(Q=Q, R=R))[1] / 2, "learned": timed(stream)[1] / 2}


def peer_python(folder):
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True)
    if subprocess.run([python, "-c", "import particles"], capture_output=True).returncode:
        subprocess.run([python, "-m", "pip", "install", "--quiet", *PEER], check=True)
    return python


def race(python, rounds):
    """The least of each figure over the rounds, by contestant."""
    path, rows = simulate()
    results = {"particles": [], "adapted": [], "paper": [], "classifier": []}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([python, __file__, "--as-peer"], **pipes) as peer:
        for _ in range(rounds + 1):
            print(file=peer.stdin, flush=True)
            results["particles"].append(json.loads(peer.stdout.readline()))
            for proposal in ("adapted", "paper"):
                results[proposal].append(own_round(path, rows, proposal))
            results["classifier"].append(classifier_round(rows))
    return {
        name: {
            key: (np.median if key in ("error", "likelihood") else min)([r[key] for r in runs[1:]])
            for key in runs[0]  # the first round compiles
        }
        for name, runs in results.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--env", type=Path, help="by default a temporary folder")
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--as-peer", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.as_peer:
        for _ in sys.stdin:
            print(json.dumps(peer_round(*simulate())), flush=True)
        return
    with tempfile.TemporaryDirectory() as scratch:
        best = race(peer_python(arguments.env or Path(scratch)), arguments.rounds)

    peer, classifier = best["particles"], best.pop("classifier")
    print(f"N = {PARTICLES}, d = 2, {STEPS} steps; microseconds a step, and times faster\n")
    print("| Filter | Forward | Backward simulation | Smoothed RMSE | Log-likelihood |")
    print("|---|---|---|---|---|")
    for name, run in best.items():
        cells = [f"{run[k]:.0f} µs ({peer[k] / run[k]:.1f}x)" for k in ("forward", "backward")]
        print(f"| {name} | {' | '.join(cells)} | {run['error']:.3f} | {run['likelihood']:.1f} |")
    print(f"\nFFBSm: {best['adapted']['ffbsm']:.0f} µs a step")
    for name, cost in classifier.items():
        print(f"NSDAClassifier, Q and R {name}: {cost:.0f} µs to predict and learn a row")


if __name__ == "__main__":
    main()
