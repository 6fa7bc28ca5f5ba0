"""Tell a waiting user that the package is compiling."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from numba.core import event


class _Once(event.Listener):
    def __init__(self, announce: Callable[[], None]) -> None:
        self._announce, self._said = announce, False

    def on_start(self, event: Any) -> None:
        is_ours = event.data["dispatcher"].py_func.__module__.startswith("nsda_stream.")
        if is_ours and not self._said:
            self._said = True
            self._announce()

    def on_end(self, event: Any) -> None:
        pass


def on_first_compile(announce: Callable[[], None]) -> AbstractContextManager[Any]:
    """Within the block, call `announce` when a kernel first misses the cache."""
    return event.install_listener("numba:compile", _Once(announce))
