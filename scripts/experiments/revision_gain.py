"""What revisions gain on streams where one record in ten is labelled.

    python scripts/experiments/revision_gain.py [--shared FOLDER] [--rows N] [--lag N]

Records go through the engine with their row number as the time. Only those whose label the engine
never sees are scored: by their first answer, and by their last.
"""

import argparse
import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd

from nsda_stream import NSDAClassifier, dynamics
from nsda_stream.datasets import DriftingSensors, RotatingClasses
from nsda_stream.engine.core import Engine
from nsda_stream.records.batch import Batch

PUBLIC = ("2cdt", "elec2", "occupancy", "weather")
LABELLED_EVERY = 10


def streams(shared, rows):
    for dataset in (DriftingSensors(n_samples=rows), RotatingClasses(n_samples=rows)):
        yield type(dataset).__name__, pd.DataFrame([x | {"label": y} for x, y in dataset])
    for name in PUBLIC if shared else ():
        frame = pd.read_csv(shared / "streams" / f"{name}.csv.gz", nrows=rows)
        yield name, frame.drop(columns="time", errors="ignore")


def accuracies(model, frame):
    """Of the unlabelled records, before and after revisions."""
    features, truth = frame.drop(columns="label"), frame["label"].astype(str).to_numpy()
    codes, labels = pd.factorize(truth)
    rows = np.arange(len(frame))
    is_hidden = np.random.default_rng(0).permutation(rows) % LABELLED_EVERY > 0
    batch = Batch(
        names=tuple(features),
        values=np.ascontiguousarray(features, dtype=np.float64),
        has_features=np.ones(len(rows), np.bool_),
        labels=list(labels),
        label_codes=np.where(is_hidden, -1, codes),
        stamps=rows.astype(np.float64),
        dated=np.zeros(len(rows), np.bool_),
        sources=rows,
    )
    first, last = np.empty((2, len(rows)), object)
    for row, _, message in Engine(model, revisions=True).process(batch).messages():
        last[row] = message.prediction
        if message.kind == "prediction":
            first[row] = message.prediction
    return [np.mean((answers == truth)[is_hidden]) for answers in (first, last)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--shared", type=Path)
    parser.add_argument("--rows", type=int, default=10_000)
    parser.add_argument("--lag", type=int, default=50)
    options = parser.parse_args()
    print("| Stream | `Linear()` first | revised | `Adaptive()` first | revised |")
    print("|---|---|---|---|---|")
    for name, frame in streams(options.shared, options.rows):
        models = [NSDAClassifier(each, lag=options.lag) for each in (dynamics.Linear(), None)]
        scores = [f"{score:.1%}" for model in models for score in accuracies(model, frame)]
        print(f"| {name} | {' | '.join(scores)} |", flush=True)


if __name__ == "__main__":
    main()
