"""From raw chunks to the engine's batches."""

import contextlib
import datetime as dt
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nsda_stream.files.dates import split_clock
from nsda_stream.files.features import FeatureColumns
from nsda_stream.files.numbers import NumberStyle, decimal_mark, is_text
from nsda_stream.files.options import InputError, Known, Notices, ReadOptions
from nsda_stream.files.profile import profile_of, read_head
from nsda_stream.files.roles import choose_roles
from nsda_stream.files.side_labels import SideLabels
from nsda_stream.files.table import Cells, Chunk, Fault, Table
from nsda_stream.files.times import (
    Dates,
    PatternTimes,
    TimeColumn,
    TimesOfDay,
    numeric_times,
)
from nsda_stream.files.words import WordColumn, read_ids
from nsda_stream.records.batch import Batch, label_text, take, time_tag
from nsda_stream.records.decoding import decode_dicts
from nsda_stream.records.schema import Schema


class _Faults(dict[int, Fault]):
    """By index in a chunk, the first thing wrong with each row."""

    def __init__(self, chunk: Chunk) -> None:
        self._lines = chunk.lines

    def note(self, column: str, reasons: Mapping[int, str]) -> None:
        for index, reason in reasons.items():
            self.setdefault(index, Fault(int(self._lines[index]), reason, column))


class Converter:
    def __init__(
        self,
        table: Table,
        side_labels: SideLabels | None,
        options: ReadOptions,
        known: Known,
        notices: Notices,
    ) -> None:
        self._table, self._side_labels, self._options = table, side_labels, options
        head = read_head(table)
        if not any(map(len, head.values())):
            faults = (fault for chunk in table.chunks.ahead() for fault in chunk.faults)
            fault = next(faults, None)
            raise InputError(table.describe(fault) if fault else f"{table.name} has no rows")
        style = NumberStyle(table.name, notices, table.delimiter, options.decimal, options.missing)
        self._style = style
        profiles = {name: profile_of(cells, style.missing) for name, cells in head.items()}
        numeric = [cells for name, cells in head.items() if profiles[name].kind == "number"]
        marks = {decimal_mark(cells) for cells in numeric[:100]} - {None}
        style.usual_mark = marks.pop() if len(marks) == 1 else None
        self.roles = roles = choose_roles(table, profiles, options, known, notices)
        self.features = FeatureColumns(table, roles, style, options, known)
        self.features.decide(head, profiles)
        if roles.time_of_day and not self._has_dates_alone(head[roles.time or ""]):
            roles.ignored.append(roles.time_of_day)
            roles.time_of_day = None
        self.time: TimeColumn | None = None
        if roles.time in head and roles.time is not None:
            kind = profiles[roles.time].kind
            self.time = self._time_column(roles.time, kind, head[roles.time], known.dated)
        elif options.time_format and roles.time is None:
            raise InputError("--time-format needs a time column; name one with --time")
        labels = side_labels.head if side_labels else head.get(roles.target or "", pa.nulls(0))
        verbatim = options.verbatim or (side_labels.table if side_labels else table).typed
        name = roles.target or "label"
        self._labels = WordColumn(name, style, labels, known.labels, verbatim=verbatim)

    @property
    def schema(self) -> Schema:
        """As the service needs it. A role that no column has keeps its default name."""
        roles, features = self.roles, self.features
        others = [name for name in (roles.time_of_day, roles.key) if name in roles.taken()]
        ignore = [*roles.ignored, *features.left_out, *filter(None, others)]
        used = {*ignore, *features.numbers, *features.words, roles.id, roles.time, roles.target}
        own_target = roles.target if self._table.named else None

        def named(name: str | None, default: str) -> str | None:
            return name or (None if default in used else default)

        return Schema(
            named(roles.id, "id"),
            named(roles.time, "time"),
            named(own_target, "label"),
            tuple(name for name in ignore if name not in (roles.id, roles.time, roles.target)),
            tuple(map(features.model_name, dict.fromkeys([*features.words, *roles.categorical]))),
        )

    @staticmethod
    def _has_dates_alone(cells: Cells) -> bool:
        texts = cells[:100].cast(pa.string()).drop_null().to_pylist()
        return not any(split_clock(text)[1] for text in texts)

    def _time_column(self, name: str, kind: str, head: Cells, dated: bool | None) -> TimeColumn:
        options, style = self._options, self._style
        if "%" in (options.time_format or ""):
            return PatternTimes(name, style, options.time_format or "")
        if kind == "empty":
            later = (profile_of(cells, style.missing).kind for cells in self.features.later(name))
            kind = next((each for each in later if each != "empty"), "number")
        if kind == "clock":
            return TimesOfDay(name, style)
        if kind == "nested":
            raise InputError(f"{self._table.name}: the time {name!r} is not flat")
        if kind != "number":
            return Dates(name, style, lambda: self.features.later(name), options.day_first)
        # The service takes a number as it stands, and a file of its records must do the same.
        guess = not self._table.of_records if dated is None else dated
        return numeric_times(self.features.number_column(name), head, style, options, guess=guess)

    def convert(self, chunk: Chunk) -> tuple[list[Batch], list[Fault]]:
        """The good rows, and what is wrong with the others."""
        self.features.decide(chunk.columns, {})
        side = self._side_labels
        labels = side.take(chunk, self.roles.id) if side else chunk.cells(self.roles.target or "")
        faults = _Faults(chunk)
        if not len(chunk):
            return [], chunk.faults
        rejected: list[Fault] = []
        if chunk.records is None:
            batches = [self._from_columns(chunk, labels, faults)]
        else:
            batches, rejected = self._from_records(chunk, labels, faults)
        for batch in batches:
            for name in self.features.words:
                values = set(batch.texts.get(self.features.model_name(name), ()))
                self.features.watch(name, set(filter(None, values)), int(chunk.lines[0]))
        return batches, [*chunk.faults, *faults.values(), *rejected]

    def _time_cells(self, chunk: Chunk) -> Cells:
        cells = chunk.cells(self.roles.time or "")
        if self.roles.time_of_day is None:
            return cells
        dates = pc.replace_substring_regex(cells.cast(pa.string()), r"[ T]00:00[:.0]*Z?$", "")
        clocks = chunk.cells(self.roles.time_of_day).cast(pa.string())
        joined = pc.binary_join_element_wise(dates, clocks, " ")
        whole = pc.and_(*(pc.match_substring_regex(each, r"\d") for each in (dates, clocks)))
        return pc.if_else(whole, joined, None)

    def _keys(self, chunk: Chunk) -> list[bytes | None] | None:
        if self.roles.key is None:
            return None
        keys = read_ids(chunk.cells(self.roles.key))
        return [None if key is None else label_text(key).encode() for key in keys]

    def _from_columns(self, chunk: Chunk, label_cells: Cells, faults: _Faults) -> Batch:
        size, features = len(chunk), self.features
        stamps = np.full(size, math.nan)
        if self.time is not None:
            stamps, reasons = self.time.read(self._time_cells(chunk))
            faults.note(self.time.name, reasons)
        values = np.empty((size, len(features.numbers)))
        for place, (name, numbers) in enumerate(features.numbers.items()):
            values[:, place], reasons = numbers.read(chunk.cells(name))
            faults.note(name, reasons)
        texts, has_words = {}, np.zeros(size, np.bool_)
        for name, words in features.words.items():
            distinct, codes, reasons = words.read(chunk.cells(name))
            faults.note(name, reasons)
            texts[features.model_name(name)] = np.array([*distinct, None], object)[codes].tolist()
            has_words |= codes >= 0
        labels, codes, reasons = self._labels.read(label_cells)
        faults.note(self._labels.name, reasons)
        ids = None if self.roles.id is None else read_ids(chunk.cells(self.roles.id))
        has_features = np.ones(size, np.bool_)
        if ids is not None:  # an id and a label alone are a late label, as in the service
            has_id = np.array([each is not None for each in ids])
            has_features = ~(has_id & (codes >= 0) & ~has_words & np.isnan(values).all(axis=1))
        dated = ~np.isnan(stamps) & (self.time is not None and self.time.dated)
        names = tuple(map(features.model_name, features.numbers))
        batch = Batch(
            names, values, has_features, labels, codes, np.array(stamps), dated, chunk.lines, texts,
            ids, keys=self._keys(chunk),
        )  # fmt: skip
        return take(batch, np.delete(np.arange(size), list(faults))) if faults else batch

    def _from_records(
        self, chunk: Chunk, label_cells: Cells, faults: _Faults
    ) -> tuple[list[Batch], list[Fault]]:
        """The service's own decoder has the last word, after what it would refuse is mended."""
        assert chunk.records is not None
        schema = self.schema
        self._mend_numbers(chunk, faults)
        self._mend_times(chunk, faults)
        if self._side_labels or self._options.missing:
            if schema.label is None:
                raise InputError("--labels cannot be used with records that have a label field")
            if not pa.types.is_nested(label_cells.type):
                distinct, codes, reasons = self._labels.read(label_cells)
                faults.note(schema.label, reasons)
                for record, code in zip(chunk.records, codes.tolist(), strict=True):
                    record[schema.label] = distinct[code] if code >= 0 else None
        good = [index for index in range(len(chunk)) if index not in faults]
        records = [chunk.records[index] for index in good]
        batches, rejected = decode_dicts(records, schema, chunk.lines[good].tolist())
        if keys := self._keys(chunk):
            key_of = dict(zip(chunk.lines.tolist(), keys, strict=True))
            batches = [
                replace(batch, keys=[key_of[line] for line in batch.sources.tolist()])
                for batch in batches
            ]
        return batches, [Fault(line, reason) for line, reason in rejected]

    def _mend_numbers(self, chunk: Chunk, faults: _Faults) -> None:
        for name, cells in chunk.columns.items():
            undecided = self.features.is_undecided(name)
            if name not in self.features.numbers and not undecided:
                continue
            if is_text(cells) or (self._options.missing and not pa.types.is_nested(cells.type)):
                column = self.features.numbers.get(name) or self.features.number_column(name)
                values, reasons = column.read(cells)
                faults.note(name, reasons)
                for record, value in zip(chunk.records or (), values.tolist(), strict=True):
                    if name in record and (isinstance(record[name], str) or value != value):
                        record[name] = value

    def _mend_times(self, chunk: Chunk, faults: _Faults) -> None:
        time = self.time
        if time is None or time.name not in chunk.columns:
            return
        cells = chunk.columns[time.name]
        if pa.types.is_nested(cells.type) or not (is_text(cells) or time.dated):
            return
        stamps, reasons = time.read(self._time_cells(chunk))
        faults.note(time.name, reasons)
        keeps_tag = isinstance(time, Dates) and self.roles.time_of_day is None
        for index, record in enumerate(chunk.records or ()):
            if index not in faults and not (keeps_tag and _is_iso(record.get(time.name))):
                record[time.name] = time_tag(float(stamps[index]), time.dated)


def _is_iso(value: object) -> bool:
    with contextlib.suppress(ValueError):
        return isinstance(value, str) and bool(dt.datetime.fromisoformat(value))
    return False
