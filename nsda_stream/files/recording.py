"""A recorded stream as the engine's batches: the one reader under `replay` and `feed`."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np

from nsda_stream.files.convert import Converter
from nsda_stream.files.formats import open_table
from nsda_stream.files.options import (
    InputError,
    Known,
    Notices,
    ReadOptions,
    listed,
    quoted,
)
from nsda_stream.files.side_labels import SideLabels, labels_beside
from nsda_stream.files.table import Chunk, Fault, Table, folded
from nsda_stream.files.times import check_time_format
from nsda_stream.learner import MAX_CLASSES
from nsda_stream.records.batch import Batch
from nsda_stream.records.schema import Schema

_BAD_ROWS_NAMED = 3


@contextmanager
def open_recording(
    path: str,
    options: ReadOptions | None = None,
    known: Known | None = None,
    notices: Notices | None = None,
    stopped: Callable[[], bool] = lambda: False,
) -> Iterator["Recording"]:
    """`path` is a file, - for standard input, or river:NAME.

    Once `stopped` is true, a pipe counts as ended. All that is wrong with a file is an InputError.
    """
    options, notices = options or ReadOptions(), Notices() if notices is None else notices
    check_time_format(options.time_format)
    if options.decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be . or , and not {quoted(options.decimal)}")
    if path == options.labels == "-":
        raise InputError("the rows and the labels cannot both come from standard input")
    with ExitStack() as resources:
        table = open_table(path, options, notices, stopped, resources)
        if not (table.named or options.target or options.labels) and (found := labels_beside(path)):
            notices.say(f"the labels are those in {found}")
            options = replace(options, labels=found)
        side = None
        if options.labels is not None:
            side = SideLabels(options.labels, options, notices, stopped, resources)
        yield Recording(table, side, options, known or Known(), notices, stopped)


class Recording:
    def __init__(
        self,
        table: Table,
        side_labels: SideLabels | None,
        options: ReadOptions,
        known: Known,
        notices: Notices,
        stopped: Callable[[], bool],
    ) -> None:
        self._table, self._side_labels, self._options = table, side_labels, options
        self._stopped = stopped
        self._converter = converter = Converter(table, side_labels, options, known, notices)
        self.name, self.description, self.notices = table.name, table.description, notices
        self.labels_file = options.labels
        self.roles = converter.roles
        self.timed = converter.time is not None
        self.dated = converter.time is not None and converter.time.dated
        self.progress: float | None = None
        """The share of the file in the batches so far, if that can be known."""
        self.skipped = 0
        self._classes: set[str] = set()
        self._class_like: dict[str, str] = {}
        self._steps_forward = self._steps_back = 0
        self._check_features(known)

    @property
    def schema(self) -> Schema:
        """It grows if a column of text has its first value late."""
        return self._converter.schema

    @property
    def features(self) -> list[str]:
        return [*self._converter.features.numbers, *self._converter.features.words]

    def _check_features(self, known: Known) -> None:
        columns = self._converter.features
        first = next(self._table.chunks.ahead()).columns
        if not self.features and not any(map(columns.is_undecided, first)):
            hint = "if it holds labels, give it with --labels, and otherwise see --delimiter"
            raise InputError(
                f"{self.name} has no features: "
                + (f"it has one column; {hint}" if len(first) == 1 else "every column is left out")
            )
        expected = [*known.features, *known.categories]
        present = {columns.model_name(name) for name in (*self.features, *first)}
        absent = [name for name in expected if name not in present]
        if expected and len(absent) == len(expected):
            raise InputError(f"{self.name} has none of the model's features: {listed(absent)}")
        if absent:
            self.notices.say(f"{self.name} lacks features that the model has: {listed(absent)}")

    def batches(self) -> Iterator[Batch]:
        remaining = math.inf if self._options.limit is None else self._options.limit
        for chunk in self._table.chunks:
            if len(chunk) + len(chunk.faults) > remaining:
                chunk = _first_rows(chunk, int(remaining))
            remaining -= len(chunk) + len(chunk.faults)
            batches, faults = self._converter.convert(chunk)
            for fault in sorted(faults, key=lambda fault: fault.line):
                self._bad_row(fault)
            self.progress = chunk.progress
            if limit := self._options.limit:
                self.progress = max(self.progress or 0.0, 1 - remaining / limit)
            for batch in batches:
                if len(batch):
                    self._watch(batch)
                    yield batch
            if not remaining:
                return
        if self._side_labels is not None and not self._stopped():
            self._side_labels.check_used_up()

    def refuse(self, source: int, reason: str) -> None:
        """A row that the model would not take is a bad row like any other."""
        self._bad_row(Fault(source, reason))

    def _bad_row(self, fault: Fault) -> None:
        if not self._options.skip_bad_rows:
            raise InputError(f"{self._table.describe(fault)} (--skip-bad-rows skips such rows)")
        self.skipped += 1
        if self.skipped <= _BAD_ROWS_NAMED:
            self.notices.say(f"skipped {self._table.describe(fault)}")

    def _note_class(self, label: str) -> None:
        self._classes.add(label)
        alike = self._class_like.setdefault(folded(label).rstrip("."), label)
        if alike != label and len(label) > 1 and not self._options.verbatim:
            text = f"{quoted(alike)} and {quoted(label)} look alike, but count as two classes"
            self.notices.say(text, topic="classes alike")

    def _watch(self, batch: Batch) -> None:
        for label in batch.labels:
            if label not in self._classes:
                self._note_class(label)
        if len(self._classes) > MAX_CLASSES:
            raise InputError(
                f"{self.name} has more classes than the limit of {MAX_CLASSES:,} by "
                f"{self._table.unit} {batch.sources[-1]}; the usual cause is a continuous target "
                "or an id, so check --target"
            )
        steps = np.diff(batch.stamps[batch.has_features & ~np.isnan(batch.stamps)])
        self._steps_forward += int((steps > 0).sum())
        self._steps_back += int((steps < 0).sum())
        if self._steps_back > max(5, self._steps_forward / 2):
            self.notices.say(
                f"the times in {quoted(self.roles.time)} often go back, and rows are replayed in "
                "the file's order; sort the file, or --ignore the column if it is not a time"
            )


def _first_rows(chunk: Chunk, count: int) -> Chunk:
    end = np.sort([*chunk.lines, *(fault.line for fault in chunk.faults)])[count]
    size = int(np.searchsorted(chunk.lines, end))
    return replace(
        chunk,
        columns={name: cells[:size] for name, cells in chunk.columns.items()},
        lines=chunk.lines[:size],
        faults=[fault for fault in chunk.faults if fault.line < end],
        records=None if chunk.records is None else chunk.records[:size],
    )
