"""The decorators for compiled kernels, typed so that a kernel keeps its signature."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let reductions vectorise. NaN keeps its meaning: it marks a missing value.
_REORDERED_SUMS = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk, with strict floating-point arithmetic."""
    return cast(Function, numba.njit(cache=True, error_model="numpy")(function))


def fast_kernel(function: Function) -> Function:
    """As `kernel`, with sums free to be reordered."""
    compile_ = numba.njit(cache=True, error_model="numpy", fastmath=_REORDERED_SUMS)
    return cast(Function, compile_(function))


def inner_kernel(function: Function) -> Function:
    """As `fast_kernel`, for a function that only kernels call and that allocates nothing.

    It has no Python entry point, which halves its compile time, and counts no references,
    which on small arrays costs more than the arithmetic. It may not return an array.
    """
    compile_ = numba.njit(  # type: ignore[call-overload]
        error_model="numpy",
        fastmath=_REORDERED_SUMS,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        _nrt=False,
    )
    return cast(Function, compile_(function))
