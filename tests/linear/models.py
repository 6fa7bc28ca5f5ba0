"""Simulated linear models, and a dense joint-Gaussian solution that shares no code with ours."""

import numpy as np
from scipy.stats import multivariate_normal

from nsda_stream import NSDAClassifier
from nsda_stream.inference.kalman.model import LinearModel


def random_cov(rng, size):
    root = rng.normal(size=(size, 2 * size))
    return root @ root.T / (2 * size)


def random_model(rng, width, size=None):
    """C is the identity unless the state has a size of its own."""
    view = np.eye(width) if size is None else rng.normal(size=(width, size))
    size = view.shape[1]
    transition = rng.normal(size=(size, size))
    transition *= 0.97 / np.abs(np.linalg.eigvals(transition)).max()
    drift, noise, cov0 = 0.3 * random_cov(rng, size), random_cov(rng, width), random_cov(rng, size)
    return LinearModel(transition, np.zeros(size), drift, view, noise, rng.normal(size=size), cov0)


def arguments(models):
    """`Linear`'s arguments, from models by label."""
    names = ("A", "Q", "R", "mean0", "cov0", "C")
    return {name: {label: getattr(m, name) for label, m in models.items()} for name in names}


def simulate(rng, model, counts, missing=0.0):
    """Rows, and their steps, with `counts[k]` rows at step k."""
    states = [rng.multivariate_normal(model.mean0, model.cov0)]
    for noise in rng.multivariate_normal(model.offset, model.Q, len(counts) - 1):
        states.append(model.A @ states[-1] + noise)
    steps = np.repeat(np.arange(len(counts)), counts)
    rows = np.array(states)[steps] @ model.C.T
    rows += rng.multivariate_normal(np.zeros(len(model.R)), model.R, len(steps))
    rows[rng.random(rows.shape) < missing] = np.nan
    return rows, steps


def dense_posterior(model, rows, steps, length):
    """Means (length, n), covariances (length, n, length, n) and the log likelihood."""
    size = len(model.A)
    means, cov = [model.mean0], np.zeros((length, size, length, size))
    cov[0, :, 0] = model.cov0
    for k in range(1, length):
        means.append(model.A @ means[-1] + model.offset)
        for j in range(k):
            cov[k, :, j] = model.A @ cov[k - 1, :, j]
            cov[j, :, k] = cov[k, :, j].T
        cov[k, :, k] = model.A @ cov[k - 1, :, k - 1] @ model.A.T + model.Q
    mean, cov = np.concatenate(means), cov.reshape(length * size, -1)
    seen, log_likelihood = ~np.isnan(rows.ravel()), 0.0
    if seen.any():
        view = np.kron(np.eye(length)[steps], model.C)[seen]
        total = view @ cov @ view.T + np.kron(np.eye(len(rows)), model.R)[seen][:, seen]
        log_likelihood = multivariate_normal(view @ mean, total).logpdf(rows.ravel()[seen])
        gain = np.linalg.solve(total, view @ cov).T
        mean, cov = mean + gain @ (rows.ravel()[seen] - view @ mean), cov - gain @ view @ cov
    return mean.reshape(length, size), cov.reshape(length, size, length, size), log_likelihood


def as_dict(row):
    return {f"x{column:02}": value for column, value in enumerate(np.asarray(row).tolist())}


def fitted(dynamics, rows, steps, labels=None, **settings):
    model = NSDAClassifier(dynamics, **settings)
    for index, (row, step) in enumerate(zip(rows, steps, strict=True)):
        model.learn_one(as_dict(row), "a" if labels is None else labels[index], t=float(step))
    return model


def drifting_stream(rows=900, width=4, seed=0):
    """Two classes on one random walk with a trend. With four features the Bayes rule gets 93%."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(2, size=rows)
    centre = np.cumsum(rng.normal(0.005, 0.05, size=(rows, width)), axis=0)
    return centre + 1.5 * labels[:, None] + rng.normal(size=(rows, width)), labels


def prequential(model, rows, labels, times=None):
    """Each row's probability of class 1, before it is learned."""
    answers = []
    for index, (row, label) in enumerate(zip(rows, labels.tolist(), strict=True)):
        t = None if times is None else float(times[index])
        answers.append(model.predict_proba_one(as_dict(row), t=t).get(1, 0.0))
        model.learn_one(as_dict(row), label, t=t)
    return np.array(answers)
