"""Labels as they come in real use: late, and only some of them."""

import datetime as dt
import heapq
import math
from dataclasses import replace
from typing import Any, NamedTuple

import msgspec
import numpy as np

from nsda_stream.arrays import Bools, Ints
from nsda_stream.dynamics.protocol import NO_CLASS
from nsda_stream.records.batch import Batch, take

Delay = int | dt.timedelta
_TICKET = "\0"  # begins an id of our own making


class Step(NamedTuple):
    """A batch as the models get it, and what the scoring alone may know."""

    batch: Batch
    truth: Ints
    """(n,), into `batch.labels`: the label to score each record's answer by, or -1."""
    hidden: Bools
    """(n,): the rows whose label no model will ever get."""


class _Held(NamedTuple):
    due: float
    row: int
    ticket: str
    label: str
    source: int


def own_id(record_id: str | int | None) -> str | int | None:
    """The id that the file gave to a row that was sent under a ticket."""
    if isinstance(record_id, str) and record_id.startswith(_TICKET):
        original: str | int | None = msgspec.json.decode(record_id.partition(":")[2])
        return original
    return record_id


class Withholder:
    """A delayed label follows as a record of its own, joined by id as in the service.

    It comes before the first row that is at least the delay later than its own, which is when
    River's `progressive_val_score` reveals it.
    """

    def __init__(
        self, delay: Delay | None, fraction: float, seed: int, first_time: float | None
    ) -> None:
        """With a `first_time`, the rows' numbers from it on become their times."""
        self._delay, self._fraction, self._first_time = delay, fraction, first_time
        self._random = np.random.default_rng(seed)
        self._held: list[_Held] = []
        self._rows = 0
        self._clock = -math.inf

    @property
    def rows_spanned(self) -> int:
        """How far back the next label to come was held."""
        return self._rows - self._held[0].row if self._held else 0

    def apply(self, batch: Batch) -> Step:
        truth, hidden = batch.label_codes, np.zeros(len(batch), np.bool_)
        if self._fraction < 1:
            hidden = (self._random.random(len(batch)) >= self._fraction) & (truth != NO_CLASS)
            kept = np.flatnonzero(batch.has_features | ~hidden)
            batch = take(replace(batch, label_codes=np.where(hidden, NO_CLASS, truth)), kept)
            truth, hidden = truth[kept], hidden[kept]
        rows = self._rows + np.cumsum(batch.has_features) - batch.has_features
        self._rows += int(batch.has_features.sum())
        if self._first_time is not None:
            undated = np.zeros(len(batch), np.bool_)
            batch = replace(batch, stamps=self._first_time + rows, dated=undated, tags=None)
        step = Step(batch, truth, hidden)
        return self._delayed(step, rows) if self._delay else step

    def _delayed(self, step: Step, rows: Ints) -> Step:
        batch, held = step.batch, self._held
        if isinstance(self._delay, dt.timedelta):
            moments, wait = batch.stamps.tolist(), self._delay / dt.timedelta(microseconds=1)
        else:
            moments, wait = rows.tolist(), float(self._delay or 0)
        ids = list(batch.ids or [None] * len(batch))
        codes = batch.label_codes.copy()
        released: list[_Held] = []
        places: list[int] = []
        for index in np.flatnonzero(batch.has_features).tolist():
            if moments[index] == moments[index]:
                self._clock = moments[index]
            while held and held[0].due <= self._clock:
                released.append(heapq.heappop(held))
                places.append(index)
            if codes[index] != NO_CLASS:
                row, label = int(rows[index]), batch.labels[codes[index]]
                ticket = f"{_TICKET}{row}:{msgspec.json.encode(ids[index]).decode()}"
                source = int(batch.sources[index])
                heapq.heappush(held, _Held(self._clock + wait, row, ticket, label, source))
                ids[index], codes[index] = ticket, NO_CLASS
        step = step._replace(batch=replace(batch, ids=ids, label_codes=codes))
        return _with_labels(step, released, np.array(places, np.int64))

    def flush(self) -> Step:
        """The labels that are still held when the rows end."""
        released, self._held = sorted(self._held), []
        nothing, no = np.zeros(0, np.int64), np.zeros(0, np.bool_)
        empty = Batch((), np.zeros((0, 0)), no, [], nothing, np.zeros(0), no, nothing, ids=[])
        return _with_labels(Step(empty, nothing, no), released, np.zeros(len(released), np.int64))


def _with_labels(step: Step, released: list[_Held], places: Ints) -> Step:
    """Puts a label-only record before each of `places`."""
    batch = step.batch
    code_of = {label: code for code, label in enumerate(batch.labels)}
    codes = [code_of.setdefault(each.label, len(code_of)) for each in released]

    def spread(column: object, added: Any = None) -> list[Any]:
        return list(np.insert(np.array(column, object), places, added).tolist())

    tickets = np.array([each.ticket for each in released], object)
    spaced = Batch(
        batch.names,
        np.insert(batch.values, places, math.nan, axis=0),
        np.insert(batch.has_features, places, False),
        list(code_of),
        np.insert(batch.label_codes, places, codes),
        np.insert(batch.stamps, places, math.nan),
        np.insert(batch.dated, places, False),
        np.insert(batch.sources, places, [each.source for each in released]),
        {name: spread(column) for name, column in batch.texts.items()},
        spread(batch.ids, tickets),
        None if batch.tags is None else spread(batch.tags),
    )
    return Step(
        spaced, np.insert(step.truth, places, NO_CLASS), np.insert(step.hidden, places, False)
    )
