"""Test-then-train, the same for every model, and Markdown tables."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from statistics import fmean
from typing import Any, NamedTuple

from river import linear_model, optim, preprocessing

from nsda_stream import NSDAClassifier
from nsda_stream.replay.peers import PEERS
from schedules import Schedule
from streams import Stream


def _quick_softmax() -> Any:
    return preprocessing.StandardScaler() | linear_model.SoftmaxRegression(optim.SGD(0.05))


MODELS: dict[str, Callable[[], Any]] = {
    "nsda": NSDAClassifier,
    "arf": PEERS["arf"],
    "knn": PEERS["knn"],
    "softmax05": _quick_softmax,
    "ht": PEERS["ht"],
}


_LEAST_PROBABILITY = 1e-6  # as in the quoted figures


class Score(NamedTuple):
    accuracy: float  # percent
    log_loss: float


def warm_up() -> None:
    """So that no timing includes compiling, or loading the compiled kernels."""
    model = NSDAClassifier()
    model.learn_one({"a": 0.0}, 0)
    model.observe_one({"a": 0.0})


def answers(
    model: Any, stream: Stream, schedule: Schedule, *, observe: bool = True, timed: bool = True
) -> list[dict[Any, float]]:
    """Each row's probabilities. Only our model observes rows or is told their times.

    The times are the stream's own where its labels have times too, and otherwise the rows' numbers.
    """
    rows, is_ours = stream.rows, isinstance(model, NSDAClassifier)
    times = stream.times if stream.label_times else range(len(rows))
    extras = [{"t": t} if timed and is_ours else {} for t in times]
    given_before, due = defaultdict(list), schedule.due.tolist()
    for row, before in enumerate(due):
        given_before[before].append(row)
    found = []
    for row, x in enumerate(rows):
        for known in given_before.pop(row, ()):
            model.learn_one(rows[known], stream.labels[known], **extras[known])
        found.append(model.predict_proba_one(x, **extras[row]))
        if observe and is_ours and due[row] > row + 1:
            model.observe_one(x, **extras[row])
    return found


def is_right(proba: dict[Any, float], label: Any) -> bool:
    return max(proba, key=proba.__getitem__, default=None) == label


def score(model: Any, stream: Stream, schedule: Schedule, **options: bool) -> Score:
    """A row that gets no answer counts as wrong, and as even odds on every class."""
    found = answers(model, stream, schedule, **options)
    scored = list(zip(found, stream.labels, strict=True))[schedule.first_scored :]
    even = 1 / len(set(stream.labels))
    chances = [proba.get(label, 0) if proba else even for proba, label in scored]
    return Score(
        100 * fmean(is_right(*pair) for pair in scored),
        -fmean(math.log(max(chance, _LEAST_PROBABILITY)) for chance in chances),
    )


def with_mean(lines: dict[str, list[float]], styles: list[str]) -> list[list[str]]:
    """Named rows of figures and then their means, as text in the columns' `styles`."""
    lines = lines | {"mean": [fmean(column) for column in zip(*lines.values(), strict=True)]}
    return [
        [name, *(text.replace("nan", "") for text in map(format, values, styles))]
        for name, values in lines.items()
    ]


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n")
    for row in chain([header, ["---", *["---:"] * (len(header) - 1)]], rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
