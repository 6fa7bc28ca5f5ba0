"""Parquet, a few thousand rows at a time."""

from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from nsda_stream.files.options import InputError, Notices
from nsda_stream.files.table import (
    CHUNK_CELLS,
    Cells,
    Chunk,
    Declared,
    Lookahead,
    Table,
    check_width,
    tidy,
    unique_names,
)


def read_parquet(name: str, file: IO[bytes], notices: Notices) -> Table:
    try:
        parquet = pyarrow.parquet.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False)
        schema = parquet.schema_arrow
        index_names = (schema.pandas_metadata or {}).get("index_columns", [])
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"{name} is not a whole Parquet file: {error}") from None
    check_width(name, len(schema.names))
    names = unique_names([tidy(each) for each in schema.names], notices)
    # pandas stores its index last, where it would be taken for the target.
    order = sorted(range(len(names)), key=lambda place: schema.names[place] not in index_names)
    declared: dict[str, Declared] = {
        each: "index" for each in names if each.startswith("__index_level_")
    }
    chunks = _chunks(name, parquet, {names[place]: place for place in order})
    return Table(name, "Parquet", Lookahead(chunks), declared, unit="row", typed=True)


def _chunks(name: str, parquet: Any, place_of: dict[str, int]) -> Iterator[Chunk]:
    size, done = min(8192, max(1, CHUNK_CELLS // max(len(place_of), 1))), 0
    try:
        for batch in parquet.iter_batches(batch_size=size, use_threads=False):
            columns = {each: _simplified(batch.column(place)) for each, place in place_of.items()}
            rows = done + 1 + np.arange(batch.num_rows)
            done += batch.num_rows
            yield Chunk(columns, rows, progress=done / parquet.metadata.num_rows)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is damaged after row {done}: {error}") from None


def _simplified(cells: Cells) -> Cells:
    """In one of the few types that the columns' readers know."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary.cast(_plain_type(cells.dictionary.type)).take(cells.indices)
    if pa.types.is_duration(cells.type):
        cells = cells.cast(pa.duration("us"), safe=False).cast(pa.int64())
        return pa.array(cells.to_numpy(zero_copy_only=False) / 1e6)
    return cells.cast(_plain_type(cells.type), safe=False)


def _plain_type(kind: Any) -> Any:
    if pa.types.is_decimal(kind) or pa.types.is_floating(kind):
        return pa.float64()
    if pa.types.is_large_string(kind) or pa.types.is_string_view(kind) or pa.types.is_time(kind):
        return pa.string()
    return kind
