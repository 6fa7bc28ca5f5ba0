"""The decorators for compiled kernels, typed so that a kernel keeps its signature."""

import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let reductions vectorise. NaN keeps its meaning: it marks a missing value.
_REORDERED_SUMS = {"reassoc", "contract", "arcp", "nsz"}
_SUPPORT = [Path(__file__).with_name(name) for name in ("compiled.py", "lanes.py", "arena.py")]


@functools.cache
def _fingerprint(folder: Path) -> str:
    sources = [*_SUPPORT, *sorted(folder.glob("*.py"))]
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in sources)):08x}"


def _cached(function: Function, **options: Any) -> Function:
    # Numba checks only the kernel's own file for changes, so after an upgrade in place it would
    # run stale copies of the functions that the kernel calls. It names the cache after this.
    function.__qualname__ += "_" + _fingerprint(Path(function.__code__.co_filename).parent)
    try:
        return cast(Function, numba.njit(cache=True, error_model="numpy", **options)(function))
    except RuntimeError:  # there is nowhere to write a cache
        return cast(Function, numba.njit(error_model="numpy", **options)(function))


def _inner(function: Function, **options: Any) -> Function:
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    dispatcher: Any = numba.njit(error_model="numpy", **options)(function)
    # Or numba compiles the function anew for every constant that it is called with.
    template_for = dispatcher.get_call_template
    dispatcher.get_call_template = lambda types, keywords: template_for(
        [numba.types.unliteral(each) for each in types], keywords
    )
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk, with strict floating-point arithmetic.

    The cache follows changes to the kernel's folder, so keep the kernels that it calls there.
    """
    return _cached(function)


def fast_kernel(function: Function) -> Function:
    """As `kernel`, with sums free to be reordered."""
    return _cached(function, fastmath=_REORDERED_SUMS)


def inner_kernel(function: Function) -> Function:
    """As `fast_kernel`, for a function that only kernels call and that allocates nothing.

    It has no Python entry point, which halves its compile time, and counts no references,
    which on small arrays costs more than the arithmetic. It may not return an array.
    """
    return _inner(function, fastmath=_REORDERED_SUMS)


def lane_kernel(function: Function) -> Function:
    """As `inner_kernel` but strict, for code that is vectorised by hand with `lanes`."""
    return _inner(function, fastmath=False)
