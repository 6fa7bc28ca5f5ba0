import numpy as np

from nsda_stream import NSDAClassifier, dynamics, snapshot
from nsda_stream.classifier import model_tree


def sway(z, k, pull=0.3):
    return 0.9 * z + pull * np.sin(z[:, ::-1] + 0.1 * k)


def model_of(transition=sway, *, settings=None, **arguments):
    """A small model with everything given, but for what `arguments` replace."""
    given = {"Q": 0.05, "R": 0.1, "mean0": 0.0, "cov0": 1.0, "particles": 100}
    return NSDAClassifier(dynamics.Nonlinear(transition, **given | arguments), **settings or {})


def stream(steps=30, rows=2, seed=0):
    """(x, label, t) for two classes that follow `sway`, with `rows` a class in each step."""
    rng, z, records = np.random.default_rng(seed), np.array([[1.5, 1.5], [-1.5, -1.5]]), []
    for k in range(steps):
        z = sway(z, k) + rng.normal(size=(2, 2)) * 0.05**0.5 if k else z
        for _ in range(rows):
            for label, centroid in zip("ab", z, strict=True):
                x, y = centroid + rng.normal(size=2) * 0.1**0.5
                records.append(({"x": float(x), "y": float(y)}, label, k))
    return records


def taught(model, records):
    for x, label, t in records:
        model.learn_one(x, label, t=t)
    return model


def saved(model):
    return snapshot.encode(model_tree(model))


def answers(model, times):
    return [model.predict_proba_one({"x": 0.3, "y": -0.2}, t=t) for t in times]


def laplace_sample(rng, shape):
    return rng.laplace(size=shape)


def laplace_log_density(w):
    return (-np.abs(w) - np.log(2)).sum(axis=1)


def laplace_rows(x, z, k, spread=0.25):
    return (-np.abs(x - z)[:, ~np.isnan(x)] / spread - np.log(2 * spread)).sum(axis=1)


VARIANTS = {
    "adapted": {},
    "paper": {"proposal": "paper", "resampling": "residual", "smoother": "simulation"},
    "learned": {"Q": None, "R": None, "mean0": None, "cov0": None, "params": {"pull": 0.2}}
    | {"learn": ["pull"]},
    "student": {"noise_df": 4, "observation_df": 4, "mean0": None},
    "own laws": {
        "noise_sample": laplace_sample,
        "noise_log_density": laplace_log_density,
        "observation_log_density": laplace_rows,
    },
}
