"""From the fields of records to the model's features: numbers, and categories."""

import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from nsda_stream.arrays import Floats
from nsda_stream.engine.one_hot import OneHot
from nsda_stream.records.batch import Batch

Texts = Mapping[str, Sequence[str | None]]


class Columns(NamedTuple):
    """The features of a batch of n records, under the names that the model knows them by."""

    names: tuple[str, ...]
    values: Floats
    """(n, names); NaN where missing."""
    texts: Texts
    """Categories for a model that takes them, n in each."""
    faults: dict[int, str]
    """By index, why the model cannot take a record."""


class OneHotColumns(OneHot):
    """For a model of numbers only. It takes text in the fields that are named as categorical."""

    def of(self, batch: Batch) -> Columns:
        """The columns of `batch`, which follows the batches given before."""
        faults: dict[int, str] = {}
        for name in sorted(batch.undeclared):
            _note_faults(faults, name, batch.texts[name])
        if faults:
            texts = {
                name: [None if index in faults else text for index, text in enumerate(column)]
                for name, column in batch.texts.items()
            }
            batch = replace(batch, texts=texts)
        return Columns(*self.columns(batch), {}, faults)


def _note_faults(faults: dict[int, str], name: str, column: Sequence[str | None]) -> None:
    for index, text in enumerate(column):
        if text is not None and index not in faults:
            faults[index] = (
                f"field {name!r} is text ({reprlib.repr(text)}) where a number is expected; "
                "if it holds text, name it with --categorical or --ignore"
            )
