"""The bytes of a file or a pipe, decompressed."""

import bz2
import gzip
import io
import lzma
import os
import queue
import stat
import threading
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

from nsda_stream.files.options import InputError, suggestion

_PIECE = 1 << 18
_PATIENCE = 0.1  # seconds that a pipe may be silent before the reader hears of it


class Source:
    def __init__(self, path: str, stopped: Callable[[], bool]) -> None:
        self.name = "standard input" if path == "-" else path
        self.stopped = stopped
        self.file = _open(path)
        status = os.fstat(self.file.fileno())
        self.size = status.st_size if stat.S_ISREG(status.st_mode) else None
        self.compressed = False

    def progress(self) -> float | None:
        """The share of the file that has been read, if it has a size."""
        return self.file.tell() / self.size if self.size else None

    def pieces(self) -> Iterator[bytes]:
        """An empty piece means that a pipe has nothing for now."""
        return self._from_pipe() if self.size is None else self._decompressed()

    def close(self) -> None:
        if self.size is not None:  # a pipe's thread may be reading still, and closes it itself
            self.file.close()

    def _decompressed(self) -> Iterator[bytes]:
        magic = self.file.peek(10)
        stream: io.BufferedIOBase = self.file
        if magic.startswith(b"\x1f\x8b"):
            stream = gzip.GzipFile(fileobj=self.file)
        elif magic.startswith(b"BZh") and magic[4:10] == b"1AY&SY":
            stream = bz2.BZ2File(self.file)
        elif magic.startswith(b"\xfd7zXZ\x00"):
            stream = lzma.LZMAFile(self.file)  # noqa: SIM115
        self.compressed = stream is not self.file
        try:
            while piece := stream.read1(_PIECE):
                yield piece
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise InputError(f"{self.name} is damaged or cut short: {error}") from None

    def _from_pipe(self) -> Iterator[bytes]:
        """A thread does the waiting, so that rows flow and Ctrl-C works while a pipe is silent."""
        arrivals: queue.Queue[bytes | Exception | None] = queue.Queue(maxsize=8)

        def pump() -> None:
            try:
                with self.file:
                    for piece in self._decompressed():
                        arrivals.put(piece)
                arrivals.put(None)
            except Exception as error:
                arrivals.put(error)

        threading.Thread(target=pump, daemon=True).start()
        while not self.stopped():
            try:
                arrival = arrivals.get(timeout=_PATIENCE)
            except queue.Empty:
                arrival = b""
            if arrival is None:
                return
            if isinstance(arrival, Exception):
                raise arrival
            yield arrival


def _open(path: str) -> io.BufferedReader:
    if path == "-":
        return io.BufferedReader(io.FileIO(0, closefd=False))
    try:
        return Path(path).open("rb")
    except FileNotFoundError:
        folder = Path(path).parent
        beside = [each.name for each in folder.iterdir()] if folder.is_dir() else []
        hint = suggestion(Path(path).name, beside)
        raise InputError(
            f"there is no file {path}" + (f"; {hint}" if hint.endswith("?") else "")
        ) from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder; name a file in it") from None
