"""Tells the format from the content, since names and pipes say little."""

import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import chain

from nsda_stream.files import libsvm
from nsda_stream.files.arff import read_arff
from nsda_stream.files.delimited import read_delimited
from nsda_stream.files.dicts import RIVER_PREFIX, read_json_lines, read_river
from nsda_stream.files.options import Format, InputError, Notices, ReadOptions
from nsda_stream.files.source import Source
from nsda_stream.files.table import Lookahead, Table
from nsda_stream.files.text import Block, text_blocks

_NOT_READ = {
    b"PK\x03\x04": "a zip archive or an Excel workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or pipe it in: zstd -dc FILE",
    b"NSDASNAP": "a saved model; give it with --load",
    b"ARROW1": "an Arrow file; save it as Parquet",
    b"\x93NUMPY": "a NumPy array; save it as text with numpy.savetxt",
}
_ONE_JSON_DOCUMENT = re.compile(rb"\s*(\[\s*[\[{]|\{[ \t]*[\r\n])")


def open_table(
    path: str,
    options: ReadOptions,
    notices: Notices,
    stopped: Callable[[], bool],
    resources: ExitStack,
) -> Table:
    if path.startswith(RIVER_PREFIX):
        table = read_river(path)
    else:
        source = Source(path, stopped)
        resources.callback(source.close)
        table = _read(source, options, notices, resources)
    resources.callback(table.chunks.close)
    return table


def _start(pieces: Iterator[bytes]) -> bytes:
    start = b""
    for piece in pieces:
        start += piece
        if len(start) >= 16:
            break
    return start


def _read(source: Source, options: ReadOptions, notices: Notices, resources: ExitStack) -> Table:
    pieces = source.pieces()
    start = _start(pieces)
    for magic, what in _NOT_READ.items():
        if start.startswith(magic):
            raise InputError(f"{source.name} is {what}")
    if options.format == "parquet" or (start.startswith(b"PAR1\x15") and not options.format):
        from nsda_stream.files.parquet import read_parquet

        if source.size is not None and not source.compressed:
            return read_parquet(source.name, source.file, notices)
        # Parquet is read from its end, so it needs a file.
        copy = resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        copy.writelines(chain([start], pieces))
        return read_parquet(source.name, copy, notices)
    if not options.format and _ONE_JSON_DOCUMENT.match(start.removeprefix(b"\xef\xbb\xbf")):
        raise InputError(
            f"{source.name} is one JSON document, and JSON Lines has one record a line; "
            "jq -c '.[]' turns an array into that"
        )
    blocks = Lookahead(text_blocks(source, start, pieces, options.encoding, notices))
    resources.callback(blocks.close)
    match options.format or ("csv" if options.delimiter else _text_format(next(blocks.ahead()))):
        case "jsonl":
            return read_json_lines(source.name, blocks)
        case "arff":
            return read_arff(source.name, blocks, notices)
        case "libsvm":
            return libsvm.read_libsvm(source.name, blocks)
        case _:
            return read_delimited(source.name, blocks, options, notices)


def _text_format(block: Block) -> Format:
    lines = [line.strip() for line in block.lines()[:2000]]
    lines = [line for line in lines if line and not line.startswith(("#", "%", "//", "```"))][:20]
    if any(line.lower().startswith(("@relation", "@attribute")) for line in lines):
        return "arff"
    if lines and 2 * sum(line.startswith("{") for line in lines) >= len(lines):
        return "jsonl"
    starts = [" ".join(line.split()[:8]) for line in lines if " " in line or "\t" in line]
    if starts and 2 * sum(bool(libsvm.LINE.fullmatch(each)) for each in starts) > len(starts):
        return "libsvm"
    return "csv"
