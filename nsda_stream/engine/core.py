"""One model over one ordered stream of records."""

import math
from collections.abc import Hashable, Mapping
from typing import Annotated, Any, Self

import msgspec
import numpy as np

from nsda_stream.checks import flag, whole_number
from nsda_stream.classifier import NSDAClassifier, learner_of, model_from_tree, model_tree
from nsda_stream.clock import Stamp
from nsda_stream.dynamics.adaptive import Adaptive
from nsda_stream.dynamics.protocol import NO_CLASS, Functions
from nsda_stream.engine import runs
from nsda_stream.engine.columns import OneHotColumns
from nsda_stream.engine.joining import Joiner
from nsda_stream.engine.outcome import Outcome, Revision, message
from nsda_stream.engine.time_guard import DeferredRecord, TimeGuard, Verdict
from nsda_stream.engine.waiting import Features
from nsda_stream.engine.work import Work
from nsda_stream.errors import SnapshotError
from nsda_stream.records.batch import Batch, Change, label_text
from nsda_stream.records.schema import Schema

MAX_WAITING = 100_000
_SHORTEST_RUN = 8  # fewer records than this are quicker one by one
_LONGEST_RUN = 8192
_Count = Annotated[int, msgspec.Meta(ge=0)]


class Counts(msgspec.Struct):
    """Over the life of an engine."""

    expired: _Count = 0
    """Records that left the store before their label came."""
    unmatched_labels: _Count = 0
    """Labels that have found no record. One that finds it later moves to `early_labels`."""
    early_labels: _Count = 0
    """Labels that came before their record, and were learned with it."""
    time_leaps: _Count = 0
    """Records far ahead of the stream that the next one did not follow; not learned."""


class Engine:
    """Answers each record, then learns its label or holds the record for one.

    What comes out depends on the records and their order alone, never on how they are batched.

    Args:
        model: The engine goes on training this very object.
        schema: What the records' fields mean; it is stored with the model.
        revisions: Whether to revise the answers to waiting records as labels come.
        max_waiting: The most records that wait for a label, and labels for a record.
        observe: Whether the model learns from records without a label. None means that a default
            model does if it is new.
    """

    def __init__(
        self,
        model: NSDAClassifier,
        schema: Schema | None = None,
        *,
        revisions: bool = False,
        max_waiting: int = MAX_WAITING,
        observe: bool | None = None,
    ) -> None:
        learner = self._learner = learner_of(model)
        is_new_default = isinstance(learner.dynamics, Adaptive) and not learner.labels
        self.model = model
        self.schema = schema or Schema()
        self.revisions = revisions
        self.observes = is_new_default if observe is None else observe
        self.counts = Counts()
        self.records_since_label = 0
        """How many records have been answered since a label was last learned."""
        self._joiner = Joiner(max_waiting)
        self.waiting = self._joiner.waiting
        self._columns = OneHotColumns()
        self._guard = TimeGuard()
        if learner.clock.timed:
            stamp = learner.clock.stamp_at(learner.clock.latest)
            self._guard = TimeGuard.resuming_at(stamp.value, stamp.dated)
        self._deferred: DeferredRecord | None = None
        self._revised_at = 0
        # A model or its settings may know as 1 the label that records call "1".
        priors = model.priors if isinstance(model.priors, Mapping) else ()
        self._label_of = {label_text(label): label for label in (*priors, *learner.labels)}
        self._label_texts: list[str] = []

    @property
    def labels(self) -> list[str]:
        """The classes known, as records spell them."""
        if len(self._label_texts) != len(self._learner.labels):
            self._label_texts = [label_text(label) for label in self._learner.labels]
        return self._label_texts

    @property
    def late_labels(self) -> int:
        """Labels for a time that had left the lag."""
        return self._learner.late_labels

    @property
    def _is_observing(self) -> bool:
        return self.observes and self._learner.tracker.observes

    def categories(self) -> dict[str, list[str]]:
        """By field, the values that have a one-hot column."""
        return self._columns.categories()

    def process(self, batch: Batch) -> Outcome:
        """Take the next records of the stream, and return what became of each."""
        work = Work(batch, self._columns.of(batch), len(self._learner.labels))
        start, reach, singles = 0, _LONGEST_RUN, _SHORTEST_RUN
        while start < len(batch):
            count = 0
            if len(batch) - start >= _SHORTEST_RUN and self._learner.labels and not self.revisions:
                count = self._process_run(work, start, min(len(batch), start + reach))
            start += count
            # Where runs keep ending soon, look less far ahead for the next one, and less often.
            reach = min(_LONGEST_RUN, max(64, 4 * count))
            if count >= _SHORTEST_RUN:
                singles = _SHORTEST_RUN
                continue
            for index in range(start, min(len(batch), start + singles)):
                self._process_one(work, index)
            start, singles = start + singles, min(2 * singles, 64)
        return work.outcome(self.labels)

    def _process_run(self, work: Work, start: int, end: int) -> int:
        """Take the ordinary records from `start` on in one call; returns how many."""
        guard, observes, answers = self._guard, self._is_observing, work.answers
        run = runs.plan(work, start, end, self._joiner, guard, observes=observes)
        if run.stop - start < _SHORTEST_RUN:
            return 0
        labels = [self._model_label(text) for text in work.batch.labels]
        table = runs.table_of(work, run, labels, guard, observes=observes)
        # The plan for the records after a refused one no longer holds.
        part = self._learner.run(table, stop_at_refusal=True)
        taken = min(part.refused, default=run.stop - start)
        count = taken + len(part.refused)
        guard.admit_ordinary(runs.record_stamps(work, slice(start, start + count)))
        answers.refused.update({start + index: error for index, error in part.refused.items()})
        rows, asked = slice(start, start + taken), table.asks[:taken]
        answers.put(rows, part.proba[:taken])
        answers.known[rows], answers.positions[rows] = part.known[:taken], part.positions[:taken]
        answers.too_old[rows] = part.too_old[:taken] & asked
        labelled = table.label_codes[:taken] != NO_CLASS
        if labelled.any():
            self.records_since_label = int(labelled[::-1].argmax())
        else:
            self.records_since_label += taken
        if work.batch.ids is not None:
            stamps = table.stamps.tolist()
            for place in np.flatnonzero(~(asked & labelled)).tolist():
                if asked[place]:
                    self._hold(work, start + place, stamps[place], leaped=False)
                else:
                    self._release(work, start + place)
        return count

    def _process_one(self, work: Work, index: int) -> None:
        known, shift = self._learner.features.column_of, self._guard.shift
        try:
            if not work.batch.has_features[index]:
                self._join_label(work, index)
            elif self._joiner.is_new(work, index, known, shift):
                self._process_record(work, index)
            else:
                # A change stream repeats a row's label with each later update.
                is_due = work.change(index) == Change.NONE or work.ids[index] in self.waiting
                work.repeats[index] = is_due and work.label(index) is not None
                if work.repeats[index]:
                    self._join_label(work, index)
        except (ValueError, TypeError) as error:
            work.answers.refused[index] = error
            return
        if self.revisions and self._learner.labels:
            self._revise_if_due(work, index)

    def _process_record(self, work: Work, index: int) -> None:
        if index in work.columns.faults:
            raise TypeError(work.columns.faults[index])
        learner, answers, joiner = self._learner, work.answers, self._joiner
        stamp, leaped = float(work.batch.stamps[index]), False
        if not math.isnan(stamp):
            leaped = self._admit_time(stamp, bool(work.batch.dated[index])) is Verdict.LEAP
            stamp += self._guard.shift
        x, label, text = work.features(index), work.label(index), work.ids[index]
        position = answers.positions[index] = learner.position(self._stamp(stamp))
        too_old = learner.is_too_old(position)
        answers.put(index, learner.answer(x, position))
        early = None if text is None else joiner.early.pop(text, None)
        if label is None and early is not None and self._try(x, early, stamp, leaped=leaped):
            label = work.early[index] = early
            self.counts.unmatched_labels = max(self.counts.unmatched_labels - 1, 0)
            self.counts.early_labels += 1
        else:
            self._teach(x, label, stamp, leaped=leaped)
        answers.too_old[index] = too_old
        if label is None or leaped:
            self.records_since_label += 1
        if label is None:
            self._hold(work, index, stamp, leaped=leaped)
        elif text is not None and (index in work.early or work.change(index) != Change.NONE):
            joiner.settle(text)
        else:
            self.waiting.discard(text)

    def _join_label(self, work: Work, index: int) -> None:
        text, label = work.ids[index], work.label(index)
        if label is None:
            raise ValueError("the record has neither features nor a label")
        if text is None:
            raise ValueError("the record has a label, but neither features nor an id")
        if (record := self.waiting.get(text)) is None:
            self.counts.unmatched_labels += 1
            work.unmatched[index] = self._joiner.keep_label(text, label)
            return
        position = record.position if record.observed else None
        self._teach(record.features(), label, record.stamp, leaped=record.leaped, at=position)
        self._release(work, index)

    def _hold(self, work: Work, index: int, stamp: float, *, leaped: bool) -> None:
        """Keep an answered record for its label, or for revisions."""
        if work.ids[index] is not None or self.revisions:
            record = work.as_waiting(index, stamp, leaped=leaped, observes=self._is_observing)
            self.counts.expired += self.waiting.add(record, revisable=self.revisions)

    def _release(self, work: Work, index: int) -> None:
        """Let go of the record whose label, at `index`, has been learned."""
        text = work.ids[index]
        record = self.waiting.get(text)
        assert text is not None and record is not None
        work.answers.put(index, record.first_answer())
        self._joiner.settle(text)

    def _teach(
        self, x: Features, label: str | None, stamp: float, *, leaped: bool, at: float | None = None
    ) -> None:
        """Learn or observe a record. One that `leaped` counts only once the clock has followed."""
        if leaped and stamp == self._guard.leap:
            self._deferred = DeferredRecord(x, label, stamp)
        elif leaped and stamp > self._guard.clock:
            return
        elif label is not None:
            self._learner.learn(x, self._model_label(label), self._stamp(stamp), 1.0, at)
            self.records_since_label = 0
        elif self._is_observing:
            self._learner.observe(x, self._stamp(stamp))

    def _try(self, x: Features, label: str | None, stamp: float, *, leaped: bool) -> bool:
        """As `_teach`, where a refusal would be no fault of the record at hand."""
        try:
            self._teach(x, label, stamp, leaped=leaped)
        except (ValueError, TypeError):
            return False
        return True

    def _admit_time(self, stamp: float, dated: bool) -> Verdict:
        guard = self._guard
        if guard.dated is None:
            self._learner.position(Stamp(stamp, dated))  # the model's settings may refuse the kind
            guard.dated = dated
        elif dated != guard.dated:
            given, expected = ("date", "numbers") if dated else ("number", "dates")
            raise TypeError(f"the time is a {given}, but this stream's times are {expected}")
        if guard.leap is not None:
            held, self._deferred = self._deferred, None
            followed = guard.settle_leap(stamp)
            if followed and held is not None:
                followed = self._try(held.features, held.label, held.stamp, leaped=False)
            self.counts.time_leaps += not followed
        return guard.admit(stamp)

    def _stamp(self, stamp: float) -> Stamp | None:
        return None if math.isnan(stamp) else Stamp(stamp, bool(self._guard.dated), 0.0)

    def _model_label(self, text: str) -> Hashable:
        return self._label_of.get(text, text)

    def _revise_if_due(self, work: Work, index: int) -> None:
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
                "observes": self.observes,
                "categories": self._columns.categories(),
                "counts": msgspec.to_builtins(self.counts),
                "records_since_label": self.records_since_label,
                "guard": msgspec.structs.asdict(self._guard),
                "deferred": self._deferred and msgspec.structs.asdict(self._deferred),
                "revised_at": self._revised_at,
                "waiting": self.waiting.state(),
                "joiner": self._joiner.state(),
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
        observe: bool | None = None,
    ) -> Self:
        """Resume from `tree()`, or start from a classifier's own snapshot.

        `functions` are the user's own, for a nonlinear model. With `observe` None, an engine
        observes if it did before. The other arguments are the constructor's.

        Raises:
            SnapshotError: The tree is malformed. The message calls it `source`.
        """
        model = model_from_tree(tree, functions or {}, source)
        engine = cls(model, revisions=revisions, max_waiting=max_waiting, observe=False)
        if "engine" in tree:
            try:
                engine._restore(tree["engine"])
            except (LookupError, TypeError, ValueError, OverflowError) as error:
                raise SnapshotError(f"{source} is malformed: {error!r}") from error
        if observe is not None:
            engine.observes = observe
        return engine

    def _restore(self, state: Mapping[str, Any]) -> None:
        learner = self._learner
        self.schema = msgspec.convert(state["schema"], Schema)
        self.observes = flag("observes", state["observes"])
        self._columns = OneHotColumns(msgspec.convert(state["categories"], dict[str, list[str]]))
        self.counts = msgspec.convert(state["counts"], Counts)
        self.records_since_label = whole_number("the records", state["records_since_label"], 0)
        self._guard = msgspec.convert(state["guard"], TimeGuard)
        if state["deferred"] is not None:
            self._deferred = msgspec.convert(state["deferred"], DeferredRecord)
        self._guard.check(learner.clock, self._deferred)
        self._revised_at = whole_number("the step of the last revision", state["revised_at"], 0)
        classes, latest = len(learner.labels), learner.clock.latest
        self.counts.expired += self.waiting.restore(state["waiting"], classes, latest)
        self._joiner.restore(state["joiner"])
