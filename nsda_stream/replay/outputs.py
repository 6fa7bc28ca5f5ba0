"""The files that a replay writes. None replaces an input, or is ever left half-written."""

import os
import stat
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from nsda_stream.files.options import InputError
from nsda_stream.snapshot import atomically


def _identity(path: str) -> object:
    """Equal for two names of one file, whether links, redirections or not yet there."""
    try:
        status = os.fstat(0) if path == "-" else Path(path).stat()
    except OSError:
        return os.path.realpath(path)
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else object()


def check_outputs(inputs: Mapping[str, str | None], outputs: Mapping[str, str | None]) -> None:
    """Refuse before the work, not after it. Each path is keyed by its option."""
    used = {_identity(path): option for option, path in inputs.items() if path is not None}
    for option, path in outputs.items():
        if path is None or (option, path) == ("--output", "-"):
            continue
        other = used.get(_identity(path))
        if other is not None and (other, option) != ("--load", "--save"):
            raise InputError(f"{option} {path} would overwrite {other}; choose another name")
        used[_identity(path)] = option
        target = Path(os.path.realpath(path))
        is_special = Path(path).exists() and not Path(path).is_file()
        if path == "-" or target.is_dir() or (is_special and option == "--save"):
            raise InputError(f"{option} needs the name of a file, and {path!r} is not one")
        if not is_special and not target.parent.is_dir():
            raise InputError(f"{option} {path}: there is no folder {target.parent}")
        if not is_special and not os.access(target.parent, os.W_OK):
            raise InputError(f"{option} {path}: the folder {target.parent} cannot be written to")


@contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    """As `atomically`, but standard output (-), pipes and devices are written to as they are."""
    if path == "-":
        yield sys.stdout.buffer
        return
    if Path(path).exists() and not Path(path).is_file():  # a pipe or a device
        with Path(path).open("wb") as stream:
            yield stream
        return
    with atomically(path) as file:
        yield file
