"""What every format is read into: chunks of raw columns."""

import pickle
import re
import tempfile
import unicodedata
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import IO, Any, Generic, Literal, NamedTuple, TypeVar

import pyarrow as pa

from nsda_stream.arrays import Ints
from nsda_stream.files.options import InputError, Notices, quoted
from nsda_stream.records.limits import MAX_FIELDS

Cells = Any
"""A `pyarrow.Array`: of text as the file has it, or of the type that the format gives."""
Declared = Literal["number", "category", "date", "index"]
Item = TypeVar("Item")

CHUNK_CELLS = 1 << 19
_KEPT_IN_MEMORY = 8


class Fault(NamedTuple):
    line: int
    reason: str
    column: str | None = None


@dataclass
class Chunk:
    columns: dict[str, Cells]
    lines: Ints
    faults: list[Fault] = field(default_factory=list)
    """The rows that could not be split into columns, and so are not in them."""
    progress: float | None = None
    paused: bool = False
    records: list[dict[str, Any]] | None = None
    """The same rows, where the format is one of records."""

    def __len__(self) -> int:
        return len(self.lines)

    def cells(self, name: str) -> Cells:
        return self.columns[name] if name in self.columns else pa.nulls(len(self))


class Lookahead(Generic[Item]):
    """An iterator that can be read ahead to its end, in flat memory, even if it is of a pipe."""

    def __init__(self, items: Iterable[Item]) -> None:
        self._items = iter(items)
        self._waiting: deque[tuple[Item] | int] = deque()  # an item, or its place in the spool
        self._spool: IO[bytes] | None = None

    def __iter__(self) -> Iterator[Item]:
        return self

    def __next__(self) -> Item:
        return self._fetch(self._waiting.popleft()) if self._waiting else next(self._items)

    def ahead(self) -> Iterator[Item]:
        """The items to come, without using them up."""
        for entry in list(self._waiting):
            yield self._fetch(entry)
        for item in self._items:
            self._waiting.append(self._store(item))
            yield item

    def close(self) -> None:
        if self._spool is not None:
            self._spool.close()

    def _store(self, item: Item) -> tuple[Item] | int:
        if len(self._waiting) < _KEPT_IN_MEMORY:
            return (item,)
        if self._spool is None:
            self._spool = tempfile.TemporaryFile()  # noqa: SIM115
        place = self._spool.seek(0, 2)
        pickle.dump(item, self._spool)
        return place

    def _fetch(self, entry: tuple[Item] | int) -> Item:
        if isinstance(entry, tuple):
            return entry[0]
        assert self._spool is not None
        self._spool.seek(entry)
        item: Item = pickle.load(self._spool)  # of our own writing, in a file with no name
        return item


@dataclass
class Table:
    name: str
    description: str
    chunks: Lookahead[Chunk]
    declared: Mapping[str, Declared] = field(default_factory=dict)
    unit: str = "line"
    """What `Chunk.lines` counts."""
    delimiter: str | None = None
    named: bool = True
    """Whether the columns' names are the file's own."""
    typed: bool = False
    """Whether the format marks missing values itself, so that text is taken as it stands."""
    of_records: bool = False
    """Whether each row names its own fields, so that a column may first appear late."""

    def describe(self, fault: Fault) -> str:
        column = "" if fault.column is None else f", column {quoted(fault.column)}"
        return f"{self.name}, {self.unit} {fault.line}{column}: {fault.reason}"


def tidy(text: str) -> str:
    """A name or a word without the differences that cannot be seen."""
    if text.isascii() and text.isprintable() and "  " not in text:
        return text.strip()
    visible = re.sub("[\0\u200b\ufeff]", "", unicodedata.normalize("NFC", text))
    return " ".join(visible.split())


def folded(text: str) -> str:
    return tidy(unicodedata.normalize("NFKC", text)).casefold()


def check_width(name: str, columns: int) -> None:
    if columns > MAX_FIELDS:
        raise InputError(f"{name} has {columns:,} columns, and the limit is {MAX_FIELDS:,}")


def unique_names(header: Sequence[str], notices: Notices) -> list[str]:
    """A column without a name is called after its place, as in a file with no header."""
    names: dict[str, None] = {}
    taken = set(header)
    for place, given in enumerate(header, 1):
        name = given or f"x{place}"
        while name in names or (name != given and name in taken):
            name = f"{name}_{place}"
        if given and name != given:
            notices.say(
                f"column {place} repeats the name {quoted(given)}, and is called {quoted(name)}",
                topic="repeated names",
            )
        names[name] = None
    return list(names)


def text_columns(names: Sequence[str], rows: Sequence[Sequence[str | None]]) -> dict[str, Cells]:
    columns = zip(*rows, strict=True) if rows else [()] * len(names)
    return {name: pa.array(cells, pa.string()) for name, cells in zip(names, columns, strict=True)}
