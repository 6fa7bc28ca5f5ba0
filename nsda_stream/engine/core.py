"""One model over one ordered stream of records."""

import math
from collections.abc import Hashable, Mapping
from typing import Any, Self

import msgspec
import numpy as np

from nsda_stream.arrays import Floats
from nsda_stream.classifier import NSDAClassifier, learner_of, model_from_tree, model_tree
from nsda_stream.clock import Stamp
from nsda_stream.dynamics.protocol import NO_CLASS, Functions
from nsda_stream.engine.one_hot import OneHot
from nsda_stream.engine.outcome import Outcome, Revision, message
from nsda_stream.engine.time_guard import TimeGuard, Verdict
from nsda_stream.engine.waiting import Waiting, WaitingStore
from nsda_stream.errors import SnapshotError
from nsda_stream.learner import Answers, Table
from nsda_stream.records.batch import Batch, label_text
from nsda_stream.records.schema import Schema

MAX_WAITING = 100_000
_SHORTEST_RUN = 8  # fewer records than this are quicker one by one


class Counts(msgspec.Struct):
    expired: int = 0
    """Records that left the store before their label came."""
    unmatched_labels: int = 0
    """Labels for an id that was not waiting."""
    time_leaps: int = 0
    """Records far ahead of the stream that the next one did not follow; not learned."""


class _Work:
    """A batch on its way through the engine."""

    def __init__(self, batch: Batch, names: tuple[str, ...], values: Floats, classes: int) -> None:
        self.batch, self.names, self.values = batch, names, values
        self.answers = Answers(len(batch), classes)
        self.revisions: list[Revision] = []

    def id(self, index: int) -> str | int | None:
        return None if self.batch.ids is None else self.batch.ids[index]

    def label(self, index: int) -> str | None:
        code = self.batch.label_codes[index]
        return None if code == NO_CLASS else self.batch.labels[code]


class Engine:
    """Answers each record, then learns its label or holds the record for one.

    What comes out depends on the records and their order alone, never on how they are batched.
    """

    def __init__(
        self,
        model: NSDAClassifier,
        schema: Schema | None = None,
        *,
        revisions: bool = False,
        max_waiting: int = MAX_WAITING,
    ) -> None:
        self.model = model
        self.schema = schema or Schema()
        self.revisions = revisions
        self.counts = Counts()
        self.waiting = WaitingStore(max_waiting)
        self._learner = learner_of(model)
        self._one_hot = OneHot()
        self._guard = TimeGuard()
        if self._learner.clock.timed:
            stamp = self._learner.clock.stamp_at(self._learner.clock.latest)
            self._guard = TimeGuard.resuming_at(stamp.value, stamp.dated)
        self._leap_lesson: tuple[dict[str, float], str, float] | None = None
        self._revised_at = 0
        # A model or its settings may know as 1 the label that records call "1".
        priors = model.priors if isinstance(model.priors, Mapping) else ()
        self._label_of = {label_text(label): label for label in (*priors, *self._learner.labels)}
        self._texts: list[str] = []

    @property
    def labels(self) -> list[str]:
        """The classes known, as records spell them."""
        if len(self._texts) != len(self._learner.labels):
            self._texts = [label_text(label) for label in self._learner.labels]
        return self._texts

    @property
    def late_labels(self) -> int:
        """Labels for a time that had left the lag."""
        return self._learner.late_labels

    def categories(self) -> dict[str, list[str]]:
        """By field, the values that have a one-hot column."""
        return self._one_hot.categories()

    def process(self, batch: Batch) -> Outcome:
        work = _Work(batch, *self._one_hot.columns(batch), len(self._learner.labels))
        for name in sorted(batch.undeclared, reverse=True):
            for index, text in enumerate(batch.texts[name]):
                if text is not None:
                    work.answers.refused[index] = TypeError(
                        f"field {name!r} is text ({text[:30]!r}) where a number is expected; "
                        "if it holds text, name it with --categorical or --ignore"
                    )
        labels = np.flatnonzero(~batch.has_features).tolist()
        ends = [*sorted({*labels, *work.answers.refused}), len(batch)]
        start = 0
        for end in ends:
            self._process_with_features(work, start, end)
            if end < len(batch) and end not in work.answers.refused:
                self._process_one(work, end)
            start = end + 1
        answers = work.answers
        answers.make_room(len(self.labels))
        refused = {index: str(error) for index, error in sorted(answers.refused.items())}
        answers.known[list(refused)] = 0
        proba = answers.proba[:, : len(self.labels)]
        return Outcome(
            batch, self.labels, proba, answers.known, answers.too_old, refused, work.revisions
        )

    def _process_with_features(self, work: _Work, start: int, end: int) -> None:
        while start < end:
            count = 0
            if end - start >= _SHORTEST_RUN and not self.revisions:
                count = self._process_run(work, start, min(end, start + 8192))
            if count < _SHORTEST_RUN:
                stop = min(end, start + _SHORTEST_RUN)
                for index in range(start + count, stop):
                    self._process_one(work, index)
                count = stop - start
            start += count

    def _process_run(self, work: _Work, start: int, end: int) -> int:
        """Take the ordinary records from `start` on through the batch path; returns how many."""
        batch, dated = work.batch, bool(self._guard.dated)
        other_kind = (batch.dated[start:end] != dated) & ~np.isnan(batch.stamps[start:end])
        if other_kind.any():
            end = start + int(other_kind.argmax())
        count = self._guard.admit_ordinary(batch.stamps[start:end])
        span = slice(start, start + count)
        table = Table(
            work.names,
            work.values[span],
            [self._model_label(text) for text in batch.labels],
            batch.label_codes[span],
            batch.stamps[span] + self._guard.shift,
            np.ones(count),
            np.ones(count, np.bool_),
            dated,
            0.0,
        )
        part, answers = self._learner.run(table), work.answers
        answers.put(span, part.proba)
        answers.known[span], answers.positions[span] = part.known, part.positions
        answers.too_old[span] = part.too_old
        answers.refused.update({start + index: error for index, error in part.refused.items()})
        if batch.ids is not None and (self.waiting or (table.label_codes == NO_CLASS).any()):
            for index in range(start, start + count):
                if index not in answers.refused:
                    self._update_store(work, index, float(table.stamps[index - start]))
        return count

    def _process_one(self, work: _Work, index: int) -> None:
        try:
            if work.batch.has_features[index]:
                self._answer_and_learn(work, index)
            else:
                self._join_label(work, index)
        except (ValueError, TypeError) as error:
            work.answers.refused[index] = error
            return
        if self.revisions and self._learner.labels:
            self._revise_if_due(work, index)

    def _answer_and_learn(self, work: _Work, index: int) -> None:
        learner, answers, label = self._learner, work.answers, work.label(index)
        stamp, verdict = float(work.batch.stamps[index]), Verdict.ORDINARY
        if not math.isnan(stamp):
            verdict = self._admit_time(stamp, bool(work.batch.dated[index]))
            stamp += self._guard.shift
        x = dict(zip(work.names, work.values[index].tolist(), strict=True))
        position = answers.positions[index] = learner.position(self._stamp(stamp))
        answers.too_old[index] = learner.is_too_old(position)
        answers.put(index, learner.answer(x, position))
        if label is not None:
            self._learn(x, label, stamp, leaped=verdict is Verdict.LEAP)
        self._update_store(work, index, stamp, leaped=verdict is Verdict.LEAP)

    def _admit_time(self, stamp: float, dated: bool) -> Verdict:
        guard = self._guard
        if guard.dated is None:
            self._learner.position(Stamp(stamp, dated))  # the model's settings may refuse the kind
            guard.dated = dated
        elif dated != guard.dated:
            given, expected = ("date", "numbers") if dated else ("number", "dates")
            raise TypeError(f"the time is a {given}, but this stream's times are {expected}")
        if guard.leap is not None:
            lesson, self._leap_lesson = self._leap_lesson, None
            if not guard.settle_leap(stamp):
                self.counts.time_leaps += 1
            elif lesson is not None:
                try:
                    self._learn(*lesson, leaped=False)
                except (ValueError, TypeError):  # no fault of the record at hand
                    self.counts.time_leaps += 1
        return guard.admit(stamp)

    def _stamp(self, stamp: float) -> Stamp | None:
        return None if math.isnan(stamp) else Stamp(stamp, bool(self._guard.dated), 0.0)

    def _model_label(self, text: str) -> Hashable:
        return self._label_of.get(text, text)

    def _learn(self, x: dict[str, float], label: str, stamp: float, *, leaped: bool) -> None:
        if leaped and stamp == self._guard.leap:
            self._leap_lesson = (x, label, stamp)
        elif not leaped or stamp <= self._guard.clock:
            self._learner.learn(x, self._model_label(label), self._stamp(stamp), 1.0)

    def _update_store(self, work: _Work, index: int, stamp: float, *, leaped: bool = False) -> None:
        batch, answers, record_id = work.batch, work.answers, work.id(index)
        if batch.label_codes[index] != NO_CLASS:
            self.waiting.discard(record_id)
        elif record_id is not None or self.revisions:
            proba = answers.proba[index, : answers.known[index]]
            record = Waiting(
                work.names,
                work.values[index].tobytes(),
                stamp,
                float(answers.positions[index]),
                proba.tobytes(),
                int(proba.argmax()) if len(proba) else NO_CLASS,
                record_id,
                batch.tag(index),
                int(batch.sources[index]),
                None if batch.keys is None else batch.keys[index],
                leaped,
            )
            self.counts.expired += self.waiting.add(record, revisable=self.revisions)

    def _join_label(self, work: _Work, index: int) -> None:
        record, label = self.waiting.get(work.id(index)), work.label(index)
        if label is None:
            raise ValueError("the record has neither features nor a label")
        if record is None:
            self.counts.unmatched_labels += 1
            return
        self._learn(record.features(), label, record.stamp, leaped=record.leaped)
        self.waiting.discard(record.id)
        work.answers.put(index, record.first_answer())

    def _revise_if_due(self, work: _Work, index: int) -> None:
        learner = self._learner
        if learner.tracker.steps - self._revised_at < learner.settings.smooth_every:
            return
        self._revised_at = learner.tracker.steps
        for record in self.waiting.revisable(learner.tracker.oldest, learner.clock.latest):
            try:
                proba = learner.answer(record.features(), record.position)
            except ValueError:  # the first answer stands
                continue
            if int(proba.argmax()) != record.best:
                record.best = int(proba.argmax())
                revised = message("revision", record.id, record.tag, self.labels, proba.tolist())
                work.revisions.append(Revision(index, record.source, record.key, revised))

    def tree(self) -> dict[str, Any]:
        """A snapshot's tree, which `NSDAClassifier.load` can open as well."""
        return model_tree(self.model) | {
            "engine": {
                "schema": msgspec.to_builtins(self.schema),
                "categories": self._one_hot.categories(),
                "counts": msgspec.to_builtins(self.counts),
                "guard": msgspec.structs.asdict(self._guard),
                "leap_lesson": self._leap_lesson,
                "revised_at": self._revised_at,
                "waiting": self.waiting.state(),
            }
        }

    @classmethod
    def from_tree(
        cls,
        tree: Mapping[str, Any],
        source: str,
        *,
        functions: Functions | None = None,
        revisions: bool = False,
        max_waiting: int = MAX_WAITING,
    ) -> Self:
        """Resume from `tree()`, or start from a classifier's own snapshot."""
        model = model_from_tree(tree, functions or {}, source)
        engine = cls(model, revisions=revisions, max_waiting=max_waiting)
        if "engine" in tree:
            try:
                engine._restore(tree["engine"])
            except (LookupError, TypeError, ValueError) as error:
                raise SnapshotError(f"{source} is malformed: {error!r}") from error
        return engine

    def _restore(self, state: Mapping[str, Any]) -> None:
        self.schema = msgspec.convert(state["schema"], Schema)
        self._one_hot = OneHot(state["categories"])
        self.counts = msgspec.convert(state["counts"], Counts)
        self._guard = msgspec.convert(state["guard"], TimeGuard)
        self._leap_lesson = state["leap_lesson"]
        self._revised_at = int(state["revised_at"])
        self.counts.expired += self.waiting.restore(state["waiting"])
