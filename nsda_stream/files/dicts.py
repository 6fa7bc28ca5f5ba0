"""Formats whose rows are records: JSON Lines, and River's data sets."""

import contextlib
import datetime as dt
import inspect
import reprlib
import sys
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa

from nsda_stream.files.options import InputError, quoted, suggestion
from nsda_stream.files.table import (
    CHUNK_CELLS,
    Cells,
    Chunk,
    Fault,
    Lookahead,
    Table,
    check_width,
)
from nsda_stream.files.text import Block
from nsda_stream.records.batch import label_text
from nsda_stream.records.parsing import parse_json

RIVER_PREFIX = "river:"
NESTED = pa.list_(pa.null())
_RIVER_ROWS = 2000


def read_json_lines(name: str, blocks: Iterable[Block]) -> Table:
    chunks = (chunk for block in blocks for chunk in _json_chunks(name, block))
    return Table(name, "JSON Lines", Lookahead(chunks), typed=True, of_records=True)


def _json_chunks(name: str, block: Block) -> Iterator[Chunk]:
    records: list[dict[str, Any]] = []
    numbers: list[int] = []
    faults: list[Fault] = []
    fields: set[str] = set()
    for number, line in enumerate(block.data.split(b"\n"), block.line):
        if not line.strip() or line.startswith((b"#", b"//", b"```")):
            continue
        try:
            record = parse_json(line)
            if not isinstance(record, dict):
                raise ValueError(f"the record is not a JSON object: {reprlib.repr(record)}")
        except ValueError as error:
            faults.append(Fault(number, str(error)))
            continue
        records.append(record)
        numbers.append(number)
        fields.update(record)
        if len(fields) * len(records) > CHUNK_CELLS:
            yield _chunk(name, records, numbers, faults, block.progress)
            records, numbers, faults, fields = [], [], [], set()
    chunk = _chunk(name, records, numbers, faults, block.progress)
    chunk.paused = block.paused
    yield chunk


def _chunk(
    name: str,
    records: list[dict[str, Any]],
    numbers: Iterable[int],
    faults: list[Fault],
    progress: float | None,
) -> Chunk:
    fields = dict.fromkeys(chain.from_iterable(records))
    check_width(name, len(fields))
    columns = {field: _cells([record.get(field) for record in records]) for field in fields}
    return Chunk(columns, np.fromiter(numbers, np.int64), faults, progress, records=records)


def _cells(values: list[Any]) -> Cells:
    """Of one type if the values are, and otherwise as text."""
    kinds = set(map(type, values)) - {type(None)}
    if kinds and kinds <= {list, dict}:
        return pa.nulls(len(values), NESTED)
    if not kinds & {list, dict} and (len(kinds) == 1 or bool not in kinds):
        with contextlib.suppress(pa.ArrowException, OverflowError):
            return pa.array(values)
    return pa.array([_as_text(value) for value in values], pa.string())


def _as_text(value: Any) -> str | None:
    if isinstance(value, list | dict):
        return reprlib.repr(value)
    if isinstance(value, dt.date):
        return value.isoformat()
    return None if value is None or value != value else label_text(value)


def read_river(name: str) -> Table:
    dataset = _river_dataset(name.removeprefix(RIVER_PREFIX))
    chunks = Lookahead(_river_chunks(name, dataset))
    return Table(
        name, "River data set", chunks, {"label": "category"}, "row", typed=True, of_records=True
    )


def _river_dataset(wanted: str) -> Any:
    from river import datasets

    from nsda_stream import datasets as own

    classes: dict[str, Any] = {
        prefix + name: kind
        for prefix, module in (("", datasets), ("synth.", datasets.synth), ("", own))
        for name in module.__all__
        if inspect.isclass(kind := getattr(module, name))
    }
    for name, kind in classes.items():
        if wanted.lower() in (name.lower(), name.lower().removeprefix("synth.")):
            seeded = "seed" in inspect.signature(kind).parameters
            try:
                dataset = kind(seed=0) if seeded else kind()
            except (TypeError, ValueError, ImportError) as error:
                raise InputError(f"River's {name} cannot be made by name: {error}") from None
            if dataset.task not in (datasets.base.BINARY_CLF, datasets.base.MULTI_CLF):
                raise InputError(f"River's {name} is for {dataset.task.lower()}, not for one label")
            return dataset
    raise InputError(f"River has no data set {quoted(wanted)}; {suggestion(wanted, classes)}")


def _river_chunks(name: str, dataset: Any) -> Iterator[Chunk]:
    rows, done = iter(dataset), 0
    while True:
        try:
            with contextlib.redirect_stdout(sys.stderr):  # River prints as it downloads
                pairs = list(islice(rows, _RIVER_ROWS))
        except OSError as error:
            raise InputError(f"River could not fetch {name}: {error}") from None
        if not pairs:
            return
        records = [
            {str(field): value for field, value in x.items()} | {"label": y} for x, y, *_ in pairs
        ]
        numbers = range(done + 1, done + 1 + len(records))
        done += len(records)
        progress = done / dataset.n_samples if dataset.n_samples else None
        yield _chunk(name, records, numbers, [], progress)
