"""CSV and its kin. Arrow splits the blocks that are regular, and Python the others."""

import csv
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from nsda_stream.files.dialect import DELIMITERS, Dialect, sniff, split_line
from nsda_stream.files.numbers import is_number
from nsda_stream.files.options import InputError, Notices, ReadOptions, quoted
from nsda_stream.files.table import (
    Cells,
    Chunk,
    Declared,
    Fault,
    Lookahead,
    Table,
    check_width,
    folded,
    text_columns,
    unique_names,
)
from nsda_stream.files.text import Block

MAX_LINES_IN_A_ROW = 100
_TOTAL = re.compile(
    r'"?(grand )?(totals?|sum|summe|gesamt|average|mean):?"?( *[,;|\t]| +[-\d])', re.IGNORECASE
)


def read_delimited(
    name: str, blocks: Lookahead[Block], options: ReadOptions, notices: Notices
) -> Table:
    dialect = sniff(name, next(blocks.ahead()).lines(), options)
    check_width(name, dialect.width)
    names = unique_names(dialect.header or [""] * dialect.width, notices)
    if dialect.skipped:
        count = len(dialect.skipped)
        lines = "a line that is" if count == 1 else f"{count} lines that are"
        notices.say(f"passed over {lines} not data at the top: {quoted(dialect.skipped[0])}")
    if dialect.header is None and dialect.width > 1 and options.header is None:
        notices.say(
            f"{name} has no header, so its columns are called x1 to x{dialect.width}; "
            "if it has one, give --header"
        )
    declared: dict[str, Declared] = {}
    if dialect.header and not dialect.header[0]:
        declared[names[0]] = "index"
    separated_by = DELIMITERS.get(dialect.delimiter, quoted(dialect.delimiter))
    return Table(
        name,
        f"separated by {separated_by}",
        Lookahead(_Splitter(name, dialect, names, notices).chunks(blocks)),
        declared,
        delimiter=dialect.delimiter,
        named=dialect.header is not None,
    )


def split_regular(data: bytes, names: Sequence[str], delimiter: str) -> dict[str, Cells] | None:
    """None unless each line is one row, with a cell for each name."""
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(
                column_names=list(names), use_threads=False, block_size=len(data) + 1
            ),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != data.count(b"\n"):
        return None
    return {
        name: column.combine_chunks() for name, column in zip(names, table.columns, strict=True)
    }


def after_lines(block: Block, count: int) -> Block:
    return block._replace(data=block.data.split(b"\n", count)[-1], line=block.line + count)


class _Splitter:
    def __init__(self, file: str, dialect: Dialect, names: list[str], notices: Notices) -> None:
        self._file, self._dialect, self._names, self._notices = file, dialect, names, notices
        self._header = [folded(cell) for cell in split_line(dialect.header_line, dialect.delimiter)]
        self._has_header_of_words = any(name and not is_number(name) for name in self._header)
        self._header_words = pa.array(
            [name for name in self._header if name and not is_number(name)], pa.string()
        )
        self._unfinished: list[str] = []  # a row whose quoted cell goes on in the next block

    def chunks(self, blocks: Iterator[Block]) -> Iterator[Chunk]:
        for block in blocks:
            if block.line == 1:
                block = after_lines(block, self._dialect.start)
            if block.final:
                block = self._without_footer(block)
            chunk = self._split_quickly(block) or self._split_carefully(block)
            chunk.progress, chunk.paused = block.progress, block.paused
            yield chunk

    def _without_footer(self, block: Block) -> Block:
        lines = block.lines()
        while lines and (
            not lines[-1].strip(f' \t"{self._dialect.delimiter}') or lines[-1] == "```"
        ):
            if lines[-1] == '""':  # how a file of one column has a missing value
                break
            lines.pop()
        totals = [index for index, line in enumerate(lines) if _TOTAL.match(line)]
        first_of_them = len(lines) - len(totals)
        if 0 < len(totals) <= 3 and totals[0] == first_of_them > 1 and len(self._names) > 1:
            self._notices.say(f"passed over the totals at line {block.line + totals[0]}")
            del lines[first_of_them:]
        return block._replace(data="".join(line + "\n" for line in lines).encode())

    def _split_quickly(self, block: Block) -> Chunk | None:
        data, delimiter = block.data, self._dialect.delimiter
        if self._unfinished or not data or (b"#" in data and b"\n#" in b"\n" + data):
            return None
        if b'"' in data and (data.count(b'"') % 2 or f'{delimiter} "'.encode() in data):
            return None
        if delimiter == " ":
            data = b"\n".join(b" ".join(line.split()) for line in data.split(b"\n"))
        columns = split_regular(data, self._names, delimiter)
        if columns is None or len(self._names) == 1:
            return None
        lines = block.line + np.arange(len(columns[self._names[0]]))
        if self._dialect.header and self._has_header_of_words:
            place = next((at for at, name in enumerate(self._dialect.header) if name), 0)
            cells = pc.utf8_lower(pc.utf8_trim_whitespace(columns[self._names[place]]))
            if pc.any(pc.is_in(cells, self._header_words)).as_py():
                return None
        blank = np.ones(len(lines), np.bool_)
        for cells in columns.values():
            if blank.any():
                blank &= pc.binary_length(pc.utf8_trim_whitespace(cells)).to_numpy() == 0
        if blank.any():
            columns = {name: cells.filter(~blank) for name, cells in columns.items()}
        return Chunk(columns, lines[~blank])

    def _split_carefully(self, block: Block) -> Chunk:
        lines, first = self._unfinished + block.lines(), block.line - len(self._unfinished)
        self._unfinished, width = [], len(self._names)
        rows, numbers, faults, index = [], [], [], 0
        while index < len(lines):
            cells, count = self._row_at(lines, index)
            number, line = first + index, lines[index]
            if cells is None and not block.final and len(lines) - index < MAX_LINES_IN_A_ROW:
                self._unfinished = lines[index:]
                break
            index += count
            if cells is None:
                faults.append(Fault(number, "a quote is opened and not closed"))
            elif self._is_row(line, cells, number):
                if len(cells) < width or any(cell.strip() for cell in cells[width:]):
                    faults.append(self._wrong_width(number, len(cells)))
                else:
                    rows.append(cells[:width])
                    numbers.append(number)
        return Chunk(text_columns(self._names, rows), np.array(numbers, np.int64), faults)

    def _row_at(self, lines: list[str], index: int) -> tuple[list[str] | None, int]:
        """The cells and how many lines they take; None if a quote is left open."""
        line, delimiter = lines[index], self._dialect.delimiter
        if '"' not in line or line.count('"') % 2 == 0 or line.startswith("#"):
            return split_line(line, delimiter), 1
        span = lines[index : index + MAX_LINES_IN_A_ROW]
        reader = csv.reader(
            (each + "\n" for each in span), delimiter=delimiter, skipinitialspace=True, strict=True
        )
        try:
            cells = next(reader)
        except csv.Error:
            return None, 1
        # Two stray quotes must not turn the rows between them into one cell.
        width = len(self._names)
        swallows_rows = reader.line_num > 1 and all(
            each.count(delimiter) >= width - 1 for each in span[: reader.line_num] if each
        )
        return (None, 1) if swallows_rows else (cells, reader.line_num)

    def _is_row(self, line: str, cells: list[str], number: int) -> bool:
        if not any(cell.strip() for cell in cells):
            return len(self._names) == 1 and line == '""'
        if line.startswith("#") and (len(cells) != len(self._names) or line.startswith("# ")):
            return False
        if not self._has_header_of_words or len(cells) != len(self._header):
            return True
        if not any(folded(cell) in self._header for cell in cells[:2] if cell):
            return True
        names = [folded(cell) for cell in cells]
        if names == self._header:
            self._notices.say(f"passed over the header again at line {number}", topic="header")
            return False
        if sorted(names) == sorted(self._header):  # skipping it would swap all that follows
            raise InputError(f"{self._file}, line {number}: the header again, in another order")
        return True

    def _wrong_width(self, number: int, cells: int) -> Fault:
        width = len(self._names)
        reason = f"the row has {cells} cells where {width} are expected"
        return Fault(number, reason, self._names[min(cells, width - 1)])
