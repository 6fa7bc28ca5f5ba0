"""CPU time, as ratios to River's trees in the same run. Contestants take turns; the best counts."""

import pickle
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from measure import MODELS, print_table
from nsda_stream import NSDAClassifier
from nsda_stream.dynamics import Adaptive
from nsda_stream.engine.core import Engine
from nsda_stream.records.batch import Batch
from streams import Collection, Stream

_ROUNDS = 3
_BATCH_ROWS = 4096


def _single_filter() -> NSDAClassifier:
    return NSDAClassifier(Adaptive(single_filter=True))


def _row_by_row(new_model: Callable[[], Any], stream: Stream) -> float:
    """Microseconds for predict_one and learn_one."""
    model, rows = new_model(), stream.rows
    started = time.process_time()
    for x, label in zip(rows, stream.labels, strict=True):
        model.predict_one(x)
        model.learn_one(x, label)
    return 1e6 * (time.process_time() - started) / len(rows)


def _in_batches(stream: Stream) -> float:
    """The same work, each row answered and then learned, through the engine."""
    values = np.ascontiguousarray(stream.table.to_numpy())
    codes, labels = pd.factorize(pd.Series(stream.labels).astype(str))
    engine, names = Engine(NSDAClassifier()), tuple(stream.table.columns)
    started = time.process_time()
    for start in range(0, len(values), _BATCH_ROWS):
        rows = slice(start, start + _BATCH_ROWS)
        size = len(values[rows])
        untimed = np.full(size, np.nan), np.zeros(size, bool)
        has_features, sources = np.ones(size, bool), np.arange(size)
        engine.process(
            Batch(names, values[rows], has_features, list(labels), codes[rows], *untimed, sources)
        )
    return 1e6 * (time.process_time() - started) / len(values)


def _best_times(contestants: list[Callable[[], float]], rounds: int = _ROUNDS) -> list[float]:
    return np.min([[run() for run in contestants] for _ in range(rounds)], axis=0).tolist()


def _without_labels(stream: Stream) -> float:
    """Microseconds for predict_one and observe_one, after a fifth of the rows were learned."""
    model, learned = NSDAClassifier(), len(stream.labels) // 5
    model.learn_many(stream.table[:learned], stream.labels[:learned])
    rows = stream.rows[learned:]
    started = time.process_time()
    for x in rows:
        model.predict_one(x)
        model.observe_one(x)
    return 1e6 * (time.process_time() - started) / len(rows)


def _megabytes(stream: Stream) -> str:
    model = NSDAClassifier()
    model.learn_many(stream.table, stream.labels)
    return f"{len(pickle.dumps(model)) / 1e6:.2f}"


def against_the_trees(collection: Collection) -> None:
    lines = []
    for stream in collection.numeric:
        models = [NSDAClassifier, MODELS["arf"], _single_filter, MODELS["ht"]]
        contestants = [partial(_row_by_row, model, stream) for model in models]
        contestants += [partial(_in_batches, stream), partial(_without_labels, stream)]
        ours, arf, alone, tree, batched, observing = _best_times(contestants)
        figures = [f"{each:.1f}" for each in (ours, arf / ours, arf / batched)]
        figures += [f"{observing / ours:.2f}", f"{alone / tree:.1f}", _megabytes(stream)]
        lines.append([f"{stream.name} ({stream.table.shape[1]})", *figures])
    header = ["Stream (features)", "µs per row", "Times faster than ARF", "In batches"]
    header += ["Observing / learning", "`single_filter` / `ht`", "Size, MB"]
    print_table("Speed", header, lines)


def _simulated(rows: int, features: int, classes: int) -> Stream:
    rng = np.random.default_rng(0)
    labels = rng.integers(classes, size=rows)
    centres = 3 * rng.normal(size=(classes, features)) / features**0.5
    wander = np.cumsum(rng.normal(0, 0.02, size=(rows, features)), axis=0)
    values = centres[labels] + wander + rng.normal(size=(rows, features))
    return Stream("simulated", pd.DataFrame(values).add_prefix("x"), labels.tolist())


def growth(_: Collection) -> None:
    shapes = [(5000, features, 2) for features in (8, 32, 64, 96, 128, 256, 1000)]
    shapes += [(5000, 8, classes) for classes in (10, 50, 200)]
    shapes += [(200_000, 8, 2)]
    rows = []
    for shape in shapes:
        stream = _simulated(*shape)
        contestants = [partial(_row_by_row, MODELS[name], stream) for name in ("nsda", "arf")]
        ours, arf = _best_times(contestants, _ROUNDS if shape[0] < 100_000 else 1)
        figures = f"{ours:.1f}", f"{arf / ours:.1f}", _megabytes(stream)
        rows.append([*(f"{each:,}" for each in shape), *figures])
    header = ["Rows", "Features", "Classes", "µs per row", "Times faster than ARF", "Size, MB"]
    print_table("How the cost grows", header, rows)
