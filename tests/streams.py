"""Small seeded streams, and ways to run a model over them."""

import numpy as np


def blobs(rows=400, features=3, classes=3, apart=3.0, drift=0.0, seed=0):
    """Gaussian classes that all move `drift` a row. Returns values (rows, features) and labels."""
    rng = np.random.default_rng(seed)
    centres = rng.normal(size=(classes, features))
    centres *= apart / min(
        np.linalg.norm(a - b) for index, a in enumerate(centres) for b in centres[:index]
    )
    labels = rng.integers(classes, size=rows)
    noise = rng.normal(size=(rows, features))
    return centres[labels] + noise + drift * np.arange(rows)[:, None], labels.tolist()


def as_dicts(values):
    return [{f"x{column}": value for column, value in enumerate(row)} for row in values.tolist()]


def prequential(model, rows, labels, times=None):
    """Each row's probabilities, from before it was learned."""
    rows = as_dicts(rows) if isinstance(rows, np.ndarray) else rows
    answers = []
    for index, (x, label) in enumerate(zip(rows, labels, strict=True)):
        t = None if times is None else times[index]
        answers.append(model.predict_proba_one(x, t=t))
        model.learn_one(x, label, t=t)
    return answers


def accuracy(answers, labels):
    pairs = zip(answers, labels, strict=True)
    return np.mean([bool(proba) and max(proba, key=proba.get) == label for proba, label in pairs])


def largest_difference(answers, others):
    pairs = list(zip(answers, others, strict=True))
    assert all(first.keys() == second.keys() for first, second in pairs)
    return max(abs(first[label] - second[label]) for first, second in pairs for label in first)
