"""River's models, run on the same records as ours."""

import importlib
import math
import time
from collections import OrderedDict
from collections.abc import Callable, Container, Iterable
from typing import Any

import numpy as np

from nsda_stream.arrays import Ints
from nsda_stream.dynamics.protocol import NO_CLASS
from nsda_stream.engine.one_hot import OneHot
from nsda_stream.files.options import InputError, quoted, suggestion
from nsda_stream.records.batch import Batch, label_text
from nsda_stream.replay.pooled_lda import PooledLDA
from nsda_stream.replay.scoring import Classes, Guesses


def _river(module: str) -> Any:
    return importlib.import_module(f"river.{module}")


def _scaled(model: Any) -> Any:
    return _river("preprocessing").StandardScaler() | model


def _knn() -> Any:
    neighbors = _river("neighbors")
    return _scaled(neighbors.KNNClassifier(engine=neighbors.LazySearch(window_size=200)))


PEERS: dict[str, Callable[[], Any]] = {
    "arf": lambda: _river("forest").ARFClassifier(seed=1),
    "hat": lambda: _river("tree").HoeffdingAdaptiveTreeClassifier(seed=1),
    "ht": lambda: _river("tree").HoeffdingTreeClassifier(),
    "knn": _knn,
    "lda": PooledLDA,
    "nb": lambda: _river("naive_bayes").GaussianNB(),
    "softmax": lambda: _scaled(_river("linear_model").SoftmaxRegression()),
    "srp": lambda: _river("ensemble").SRPClassifier(seed=1),
}


def peer_names(values: Iterable[str]) -> list[str]:
    """Each value is a name, or several with commas between them."""
    names = [name.strip().lower() for value in values for name in value.split(",") if name.strip()]
    for name in names:
        if name not in PEERS:
            raise InputError(f"--compare: {quoted(name)} is not a model; {suggestion(name, PEERS)}")
    return list(dict.fromkeys(names))


class Peer:
    def __init__(self, name: str, classes: Classes) -> None:
        self._model, self._classes = PEERS[name](), classes
        self._one_hot = OneHot()
        self._waiting: OrderedDict[str, tuple[dict[str, float], dict[str, float]]] = OrderedDict()
        self.seconds = 0.0

    def answer(self, batch: Batch, truth: Ints, refused: Container[int], room: int) -> Guesses:
        """`truth` is in the batch's codes, and `room` is how many rows may await a label."""
        names, values = self._one_hot.columns(batch)
        predicted, chances = np.full(len(batch), NO_CLASS), np.full(len(batch), math.nan)
        for index, row in enumerate(values.tolist()):
            if index in refused:
                continue
            x = {name: value for name, value in zip(names, row, strict=True) if value == value}
            started = time.perf_counter()
            proba = self._answer_and_learn(batch, index, x)
            self.seconds += time.perf_counter() - started
            if proba:
                predicted[index] = self._classes.code(max(proba, key=proba.__getitem__))
                if truth[index] != NO_CLASS:
                    chances[index] = proba.get(batch.labels[truth[index]], 0.0)
            if len(self._waiting) > room:
                self._waiting.popitem(last=False)
        return Guesses(predicted, chances)

    def _answer_and_learn(self, batch: Batch, index: int, x: dict[str, float]) -> dict[str, float]:
        record_id = None if batch.ids is None else batch.ids[index]
        code = batch.label_codes[index]
        if batch.has_features[index]:
            proba: dict[str, float] = self._model.predict_proba_one(x)
            if code == NO_CLASS and record_id is not None:
                self._waiting[label_text(record_id)] = x, proba
        elif label_text(record_id) in self._waiting:
            x, proba = self._waiting.pop(label_text(record_id))
        else:
            return {}
        if code != NO_CLASS:
            self._model.learn_one(x, batch.labels[code])
        return proba
