"""From JSON, or from flat dicts, to the engine's batches.

Each record is judged by itself, so the verdicts do not depend on how records are batched.
Nothing is guessed: a value of the wrong type makes a bad record.
"""

import codecs
import datetime as dt
import functools
import json
import math
import operator
import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from nsda_stream.clock import SECOND, stamp_of
from nsda_stream.dynamics.protocol import NO_CLASS
from nsda_stream.features import MAX_FEATURES, feature_value
from nsda_stream.records.batch import Batch, label_text, time_tag
from nsda_stream.records.schema import Schema

MAX_RECORD_BYTES = 512 * 1024
MAX_FIELDS = MAX_FEATURES + 100
MAX_DEPTH = 32
MAX_TEXT = 1000
"""Characters in a field's name, an id, a label or a category."""
YEARS = range(1600, 2200)

_TOO_DEEP = f"the record is nested more than {MAX_DEPTH} levels deep"
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_NAIVE_EPOCH = dt.datetime(1970, 1, 1)
_MICROSECOND = dt.timedelta(microseconds=1)
_NO_TIME = (math.nan, False, None)
_decode_json = msgspec.json.Decoder().decode


class Rejected(NamedTuple):
    source: int
    reason: str


class Decoded(NamedTuple):
    batches: list[Batch]
    """The good records in order: one batch, unless their fields differ widely."""
    rejected: list[Rejected]


def parse_json(data: bytes | None) -> Any:
    """The value in one message or line, or a ValueError that says why there is none."""
    if data is None:
        raise ValueError("the record is a tombstone: it has no value")
    if len(data) > MAX_RECORD_BYTES:
        raise ValueError(
            f"the record is too large: {len(data)} bytes, and the limit is {MAX_RECORD_BYTES}"
        )
    try:
        try:
            return _decode_json(data)
        except (msgspec.MsgspecError, UnicodeDecodeError):
            # Python's own encoder writes NaN for a missing value, and Windows a byte-order mark.
            value = json.loads(data.removeprefix(codecs.BOM_UTF8).decode())
            msgspec.json.encode(value)  # refuses half of a surrogate pair
            return value
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    except ValueError as error:
        raise ValueError(f"the record is not JSON: {error}") from None


def decode_json(
    values: Iterable[bytes | None],
    schema: Schema,
    sources: Iterable[int],
    *,
    keys: Sequence[bytes | None] | None = None,
    untimed_tags: Sequence[Any] | None = None,
    epochs: bool = False,
) -> Decoded:
    """Each value is one JSON object. `untimed_tags` tag the records that have no time.

    `epochs` is for a model whose times are dates: a number then counts from 1970.

    >>> batches, rejected = decode_json([b'{"co2": 610}', b'{"co2": "high"}'], Schema(), [1, 2])
    >>> batches[0].values, rejected[0].source
    (array([[610.]]), 2)
    """
    decoded = _decode(values, parse_json, schema, sources, keys, untimed_tags)
    for batch in decoded.batches if epochs else ():
        _date_epochs(batch)
    return decoded


def _date_epochs(batch: Batch) -> None:
    """For the years 1973 to 2191, seconds, milli-, micro- and nanoseconds do not overlap."""
    for per_second in (1, 1e3, 1e6, 1e9):
        rows = ~batch.dated & (batch.stamps >= 1e8 * per_second) & (batch.stamps < 7e9 * per_second)
        batch.stamps[rows] = np.rint(batch.stamps[rows] * (SECOND / per_second))
        batch.dated[rows] = True


def decode_dicts(records: Iterable[Any], schema: Schema, sources: Iterable[int]) -> Decoded:
    """As `decode_json`, for records that are parsed already. A time may be a datetime."""
    return _decode(records, lambda record: record, schema, sources, None, None)


class _Layout:
    """The roles of a record's fields; a stream has few such sets of fields."""

    def __init__(self, fields: tuple[Any, ...], schema: Schema) -> None:
        if len(fields) > MAX_FIELDS:
            raise ValueError(
                f"the record has too many fields: {len(fields)}, and the limit is {MAX_FIELDS}"
            )
        roles = {schema.id, schema.time, schema.label}
        self.ignored = [name for name in fields if name in schema.ignore and name not in roles]
        features = [name for name in fields if name not in roles and name not in schema.ignore]
        self.categorical = [name for name in features if name in schema.categorical]
        self.numeric = [name for name in features if name not in schema.categorical]
        self.names = tuple(_short(str(name), "a field's name") for name in self.numeric)
        self.has_features = bool(features)
        self._pick: Callable[[Any], Sequence[Any]] = (
            operator.itemgetter(*self.numeric)
            if len(self.numeric) > 1
            else lambda record: [record[name] for name in self.numeric]
        )

    def numbers(self, record: Mapping[Any, Any]) -> Sequence[float]:
        values = self._pick(record)
        try:
            # One C call that refuses text, null and nesting, and exposes an infinity.
            if math.hypot(*values) != math.inf:
                return values
        except (TypeError, OverflowError):
            pass
        return list(map(_number, self.names, values))


@functools.lru_cache(maxsize=64)
def _layout_of(fields: tuple[Any, ...], schema: Schema) -> _Layout:
    return _Layout(fields, schema)


def _short(text: str, what: str) -> str:
    if len(text) > MAX_TEXT:
        raise ValueError(f"{what} is too long: {len(text)} characters, and the limit is {MAX_TEXT}")
    return text


def _check_depth(value: Any) -> None:
    level = [value]
    for _ in range(MAX_DEPTH):
        nests = [each for each in level if isinstance(each, list | dict)]
        if not nests:
            return
        level = [x for nest in nests for x in (nest.values() if isinstance(nest, dict) else nest)]
    raise ValueError(_TOO_DEEP)


def _refuse_nesting(name: Any, value: Any) -> None:
    if isinstance(value, list | dict):
        _check_depth(value)
        kind = "an array" if isinstance(value, list) else "an object"
        raise TypeError(f"field {name!r} is {kind}, and a record must be flat")


def _number(name: str, value: Any) -> float:
    if isinstance(value, str):
        raise TypeError(
            f"field {name!r} is text ({reprlib.repr(value)}) where a number is expected; "
            "if it holds text, name it with --categorical or --ignore"
        )
    _refuse_nesting(name, value)
    return feature_value(name, value)


def _text(name: Any, value: Any) -> str | None:
    """A label or a category as it reads; None if it is missing."""
    if type(value) is int:
        value = str(value)
    elif type(value) is not str:
        _refuse_nesting(name, value)
        if value is None or value != value:
            return None
        if value in (math.inf, -math.inf):
            raise ValueError(f"field {name!r} is infinite")
        value = label_text(value)
    return (value if len(value) <= MAX_TEXT else _short(value, f"field {name!r}")) or None


def _id(name: Any, value: Any) -> str | int | None:
    return value if type(value) is int and -(2**63) <= value < 2**64 else _text(name, value)


def _time(name: Any, value: Any) -> tuple[float, bool, Any]:
    """The stamp, whether it is of a date, and the tag: the time as the record wrote it."""
    if value is None or value != value or value == "":
        return _NO_TIME
    if type(value) is str:
        try:
            moment = dt.datetime.fromisoformat(value if len(value) < 64 else "")
        except ValueError:
            raise ValueError(
                f"field {name!r} is not a time: {reprlib.repr(value)}; "
                "write a number, or ISO 8601 such as 2026-03-01T10:00:00Z"
            ) from None
        _check_year(name, moment.year)
        elapsed = moment - (_NAIVE_EPOCH if moment.tzinfo is None else _EPOCH)
        return float(elapsed // _MICROSECOND), True, value
    if type(value) in (int, float) and abs(value) < 1e20:  # nanoseconds since 1970 fit
        return float(value), False, value
    if type(value) in (int, float):
        raise ValueError(f"field {name!r} is an absurd time: {reprlib.repr(value)}")
    _refuse_nesting(name, value)
    stamp, dated, _ = stamp_of(value, f"field {name!r}")
    if isinstance(value, dt.date):
        _check_year(name, value.year)
    return stamp, dated, time_tag(stamp, dated)


def _check_year(name: Any, year: int) -> None:
    if year not in YEARS:
        raise ValueError(
            f"field {name!r} is an absurd time: the year {year} is not within "
            f"{YEARS[0]} to {YEARS[-1]}"
        )


class _Row(msgspec.Struct, gc=False):
    index: int
    source: int
    layout: _Layout
    numbers: Sequence[float]
    categories: dict[str, str | None] | None
    has_features: bool
    id: str | int | None
    label: str | None
    stamp: float
    dated: bool
    tag: Any


def _row(index: int, source: int, record: Mapping[Any, Any], layout: _Layout, by: Schema) -> _Row:
    for name in layout.ignored:
        _check_depth(record[name])
    numbers, categories = layout.numbers(record), None
    if layout.categorical:
        categories = {name: _text(name, record[name]) for name in layout.categorical}
    record_id = _id(by.id, record[by.id]) if by.id in record else None
    label = _text(by.label, record[by.label]) if by.label in record else None
    stamp, dated, tag = _time(by.time, record[by.time]) if by.time in record else _NO_TIME
    has_features = layout.has_features
    if not has_features and label is None:
        raise ValueError("the record has neither features nor a label")
    if not has_features and record_id is None:
        raise ValueError("the record has a label, but neither features nor an id")
    if record_id is not None and label is not None and not (numbers and numbers[0] == numbers[0]):
        # A producer with a fixed set of fields sends a late label with null in all the others.
        has_features = any(x == x for x in numbers) or any((categories or {}).values())
    return _Row(
        index,
        source,
        layout,
        numbers,
        categories,
        has_features,
        record_id,
        label,
        stamp,
        dated,
        tag,
    )


def _decode(
    values: Iterable[Any],
    parse: Callable[[Any], Any],
    schema: Schema,
    sources: Iterable[int],
    keys: Sequence[bytes | None] | None,
    untimed_tags: Sequence[Any] | None,
) -> Decoded:
    rows, rejected = [], []
    fields: tuple[Any, ...] = ()
    layout = _layout_of(fields, schema)
    for index, (value, source) in enumerate(zip(values, sources, strict=True)):
        try:
            record = parse(value)
            if type(record) is not dict and not isinstance(record, Mapping):
                _check_depth(record)
                raise TypeError(f"the record is not a JSON object: {reprlib.repr(record)}")
            if (own_fields := tuple(record)) != fields:
                layout, fields = _layout_of(own_fields, schema), own_fields
            row = _row(index, source, record, layout, schema)
        except (ValueError, TypeError) as error:
            rejected.append(Rejected(source, str(error)))
            continue
        if row.tag is None and untimed_tags is not None:
            row.tag = untimed_tags[index]
        rows.append(row)
    return Decoded([_batch(run, columns, keys) for run, columns in _runs(rows)], rejected)


def _runs(rows: list[_Row]) -> Iterable[tuple[list[_Row], dict[str, None]]]:
    """Cut where a table would become mostly empty, so that its size stays near the records'."""
    start, widest = 0, 0
    columns: dict[str, None] = {}
    layouts: set[_Layout] = set()
    for index, row in enumerate(rows):
        if row.layout not in layouts:
            own = dict.fromkeys(row.layout.names)
            if len(columns | own) > 2 * max(widest, len(own)) + 256:
                yield rows[start:index], columns
                start, widest, columns, layouts = index, 0, {}, set()
            widest = max(widest, len(own))
            columns |= own
            layouts.add(row.layout)
    if rows:
        yield rows[start:], columns


def _batch(rows: list[_Row], columns: Iterable[str], keys: Sequence[bytes | None] | None) -> Batch:
    column_of = {name: column for column, name in enumerate(columns)}
    places: dict[_Layout, list[int]] = {}
    for place, row in enumerate(rows):
        places.setdefault(row.layout, []).append(place)
    values = np.full((len(rows), len(column_of)), math.nan)
    for layout, own in places.items():
        block = np.array([rows[place].numbers for place in own], np.float64)
        if len(places) == 1:
            values = block
        elif layout.names:
            values[np.ix_(own, [column_of[name] for name in layout.names])] = block
    code_of: dict[str, int] = {}
    codes = [
        NO_CLASS if row.label is None else code_of.setdefault(row.label, len(code_of))
        for row in rows
    ]
    categorical = sorted({name for layout in places for name in layout.categorical})
    return Batch(
        names=tuple(column_of),
        values=values,
        has_features=np.array([row.has_features for row in rows], np.bool_),
        labels=list(code_of),
        label_codes=np.array(codes, np.int64),
        stamps=np.array([row.stamp for row in rows], np.float64),
        dated=np.array([row.dated for row in rows], np.bool_),
        sources=np.array([row.source for row in rows], np.int64),
        texts={name: [(row.categories or {}).get(name) for row in rows] for name in categorical},
        ids=[row.id for row in rows],
        tags=[row.tag for row in rows],
        keys=None if keys is None else [keys[row.index] for row in rows],
    )
