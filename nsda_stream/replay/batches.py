"""Parts of a batch, and its records as the service takes them."""

from collections.abc import Iterator, Sequence
from typing import Any

from nsda_stream.arrays import Ints
from nsda_stream.engine.batch import Batch
from nsda_stream.engine.schema import Schema


def take(batch: Batch, rows: slice | Ints) -> Batch:
    def part(column: Sequence[Any]) -> Sequence[Any]:
        return column[rows] if isinstance(rows, slice) else [column[i] for i in rows.tolist()]

    return Batch(
        batch.names,
        batch.values[rows],
        batch.has_features[rows],
        batch.labels,
        batch.label_codes[rows],
        batch.stamps[rows],
        batch.dated[rows],
        batch.sources[rows],
        {name: part(column) for name, column in batch.texts.items()},
        None if batch.ids is None else part(batch.ids),
        None if batch.tags is None else part(batch.tags),
        None if batch.keys is None else part(batch.keys),
    )


def flat_records(batch: Batch, schema: Schema) -> Iterator[dict[str, Any]]:
    """Records that decode, under `schema`, to the same batch. A missing value is None."""
    rows = zip(batch.values.tolist(), batch.label_codes.tolist(), strict=True)
    for index, (values, code) in enumerate(rows):
        record: dict[str, Any] = {}
        if schema.id and batch.ids is not None and batch.ids[index] is not None:
            record[schema.id] = batch.ids[index]
        if schema.time and (tag := batch.tag(index)) is not None:
            record[schema.time] = tag
        if batch.has_features[index]:
            record.update(zip(batch.names, [x if x == x else None for x in values], strict=True))
            record.update((name, column[index]) for name, column in batch.texts.items())
        if schema.label and code >= 0:
            record[schema.label] = batch.labels[code]
        yield record
