"""Test-then-train, the same for every model, and Markdown tables."""

import math
import pickle
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from river import dummy, linear_model, optim, preprocessing

from nsda_stream import NSDAClassifier
from nsda_stream.replay.peers import PEERS
from streams import Stream


def _quick_softmax() -> Any:
    return preprocessing.StandardScaler() | linear_model.SoftmaxRegression(optim.SGD(0.05))


MODELS: dict[str, Callable[[], Any]] = {
    "nsda": NSDAClassifier,
    "arf": PEERS["arf"],
    "knn": PEERS["knn"],
    "softmax": PEERS["softmax"],
    "softmax05": _quick_softmax,
    "ht": PEERS["ht"],
    "nochange": dummy.NoChangeClassifier,
}


class Score(NamedTuple):
    accuracy: float  # percent
    log_loss: float
    microseconds: float  # of CPU time a row
    kilobytes: float  # pickled


def warm_up() -> None:
    """So that no timing includes compiling, or loading the compiled kernels."""
    model = NSDAClassifier()
    model.learn_one({"a": 0.0}, 0)


def score(model: Any, stream: Stream, delay: int = 1, times: Sequence[Any] | None = None) -> Score:
    """Row i is answered once the labels up to row i - `delay` are known, as in River's `delay`."""
    rows, labels = stream.rows(), stream.labels
    extras = [{}] * len(rows) if times is None else [{"t": t} for t in times]
    answers = []
    started = time.process_time()
    for index, x in enumerate(rows):
        if (known := index - delay) >= 0:
            model.learn_one(rows[known], labels[known], **extras[known])
        answers.append(model.predict_proba_one(x, **extras[index]))
    seconds = time.process_time() - started
    scored = [(proba, label) for proba, label in zip(answers, labels, strict=True) if proba]
    right = sum(max(proba, key=proba.get) == label for proba, label in scored)
    loss = -sum(math.log(max(proba.get(label, 0), 1e-15)) for proba, label in scored)
    size = len(pickle.dumps(model)) / 1000
    return Score(100 * right / len(scored), loss / len(scored), 1e6 * seconds / len(rows), size)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n")
    for row in [header, ["---", *["---:"] * (len(header) - 1)], *rows]:
        print("|", " | ".join(map(str, row)), "|", flush=True)
