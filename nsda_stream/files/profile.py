"""What a column holds, judged by its first rows."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nsda_stream.arrays import Floats
from nsda_stream.files.dates import is_clock, is_date
from nsda_stream.files.numbers import (
    blanked,
    is_number,
    is_text,
    parse_number,
    plain_floats,
    split_unit,
)
from nsda_stream.files.table import Cells, Chunk, Table, folded
from nsda_stream.files.words import by_frequency
from nsda_stream.records.batch import label_text

HEAD_ROWS = 5000
_HEAD_CELLS = 1 << 21
_STRAY_SHARE = 0.05

Kind = Literal["empty", "number", "date", "clock", "words", "nested"]


@dataclass(frozen=True)
class Profile:
    kind: Kind
    filled: int = 0
    distinct: int = 0
    numbers: Floats | None = None
    """The cells that are numbers, in order; enough to judge by, not to learn from."""
    unit: str = ""
    cells: Cells | None = field(default=None, repr=False, compare=False)

    @property
    def fractional(self) -> bool:
        return self.numbers is not None and bool((self.numbers != np.rint(self.numbers)).any())

    def holds_any(self, labels: Iterable[str]) -> bool:
        texts = set() if self.cells is None else set(map(folded, by_frequency(self.cells)))
        for number in [] if self.numbers is None else np.unique(self.numbers).tolist():
            texts |= {label_text(number), {0: "false", 1: "true"}.get(number, "")}
        return not texts.isdisjoint(map(folded, labels))

    @property
    def counts_rows(self) -> bool:
        numbers = self.numbers
        if self.kind != "number" or numbers is None or len(numbers) < 4:
            return False
        return bool(numbers[0] in (0, 1) and (np.diff(numbers) == 1).all())

    @property
    def rises(self) -> bool:
        if self.numbers is None:
            return True
        steps = np.diff(self.numbers)
        return bool((steps < 0).sum() <= 0.2 * (steps != 0).sum())


def read_head(table: Table) -> dict[str, Cells]:
    """The same rows however the file is saved, so that the same decisions follow."""
    chunks: list[Chunk] = []
    names: dict[str, None] = {}
    rows = faults = 0
    for chunk in table.chunks.ahead():
        chunks.append(chunk)
        names |= dict.fromkeys(chunk.columns)
        rows, faults = rows + len(chunk), faults + len(chunk.faults)
        enough = rows + faults >= HEAD_ROWS or rows * len(names) >= _HEAD_CELLS
        if enough or (chunk.paused and rows):
            break
    size = min(HEAD_ROWS, _HEAD_CELLS // max(len(names), 1))
    return {name: _joined([chunk.cells(name) for chunk in chunks])[:size] for name in names}


def _joined(parts: list[Cells]) -> Cells:
    kinds = {part.type for part in parts} - {pa.null()}
    if len(kinds) > 1:
        parts = [part for part in parts if not pa.types.is_nested(part.type)]
    kind = kinds.pop() if len(kinds) == 1 else pa.string()
    return pa.concat_arrays([part.cast(kind) for part in parts])


def profile_of(cells: Cells, missing: Iterable[str]) -> Profile:
    kind = cells.type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return Profile("date", len(cells) - cells.null_count, len(cells.unique()))
    is_plain = (pa.types.is_null, pa.types.is_boolean, pa.types.is_integer, pa.types.is_floating)
    if not is_text(cells) and not any(test(kind) for test in is_plain):
        return Profile("nested")
    if is_text(cells):
        cells = blanked(cells, missing).drop_null()
    values = plain_floats(pc.replace_substring(cells, ",", ".") if is_text(cells) else cells)
    if values is None:
        return replace(_profile_of_text(cells), cells=cells)
    values = values[np.isfinite(values)]
    return Profile("number" if len(values) else "empty", len(values), len(set(values)), values)


def _profile_of_text(cells: Cells) -> Profile:
    counts, filled = by_frequency(cells), len(cells)
    distinct = len({folded(text) for text in counts})
    words = {text: count for text, count in counts.items() if not is_number(text)}
    tests: tuple[Kind, Kind] = ("date", "clock")
    for kind, test in zip(tests, (is_date, is_clock), strict=True):
        if 2 * sum(count for text, count in words.items() if test(text)) > filled:
            return Profile(kind, filled, distinct)
    units: Counter[str] = Counter()
    for text, count in words.items():
        units[split_unit(text)[1]] += count
    unit = max(units, key=units.__getitem__, default="")
    if 2 * units[unit] <= filled or sum(words.values()) - units[unit] > _STRAY_SHARE * filled:
        unit = ""
    number_of = {text: _any_number(text, unit) for text in counts}
    words = {text: count for text, count in words.items() if number_of[text] is None}
    numbers = np.array([x for text in cells.to_pylist() if (x := number_of[text]) is not None])
    numbers = numbers[np.isfinite(numbers)]
    strays = sum(words.values())
    profile = Profile("number", filled, distinct, numbers, unit)
    is_measure = len(counts) - len(words) > 10 or (profile.fractional and len(numbers) >= strays)
    few_strays = strays <= max(1, _STRAY_SHARE * filled) and len(numbers) >= strays
    if few_strays or (is_measure and len(words) <= 5):
        return profile
    return Profile("words", filled, distinct, numbers)


def _any_number(text: str, unit: str) -> float | None:
    digits, own_unit = split_unit(text) if unit else (text, "")
    if own_unit not in ("", unit):
        return None
    number = parse_number(digits, ".")
    return parse_number(digits, ",") if number is None else number
