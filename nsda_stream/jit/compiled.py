"""The decorators for compiled kernels, typed so that a kernel keeps its signature."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import config
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from nsda_stream.jit.cache import cache_for
from nsda_stream.jit.linking import InnerCompiler, bind_environments

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let reductions vectorise. NaN keeps its meaning: it marks a missing value.
_REORDERED_SUMS = {"reassoc", "contract", "arcp", "nsz"}
_ALWAYS = {"nopython": True, "error_model": "numpy"}


class _Kernel(CPUDispatcher):
    def compile(self, sig: Any) -> Any:
        """Compile under NUMBA_DISABLE_JIT too, since lanes and arenas do not exist in Python."""
        settings = vars(config)
        with global_compiler_lock:
            was_disabled, settings["DISABLE_JIT"] = settings["DISABLE_JIT"], 0
            try:
                return super().compile(sig)
            except Exception as error:
                if was_disabled:
                    raise RuntimeError(
                        "nsda-stream's kernels have to be compiled; unset NUMBA_DISABLE_JIT"
                    ) from error
                raise
            finally:
                settings["DISABLE_JIT"] = was_disabled

    def add_overload(self, cres: Any) -> None:
        bind_environments(cres)
        super().add_overload(cres)


class _InnerKernel(_Kernel):
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Drop literal types, or numba compiles anew for every constant that is passed."""
        plain = [numba.types.unliteral(each) for each in args]
        return super().get_call_template(plain, kws)


def _cached(function: Function, **options: Any) -> Function:
    dispatcher: Any = _Kernel(function, targetoptions=_ALWAYS | options)
    dispatcher._cache = cache_for(function)
    return cast(Function, dispatcher)


def _inner(function: Function, **options: Any) -> Function:
    unwrapped = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    options = _ALWAYS | unwrapped | options
    return cast(Function, _InnerKernel(function, {}, options, pipeline_class=InnerCompiler))


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk, with strict floating-point arithmetic.

    The cache follows changes to the kernel's module and to all that it imports from the package.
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


def blas_kernel(function: Function) -> Function:
    """As `lane_kernel` but counting references, without which `np.dot` does not compile."""
    return _inner(function, fastmath=False, _nrt=True)


def without_dispatch(function: Function, *examples: object) -> Function:
    """A `kernel`, compiled now for arguments of the same types as `examples`.

    Calling it skips numba's dispatch on types, which costs as much as a small model does. Nothing
    checks an array's type, axes or contiguity; the caller must.
    """
    signature = tuple(numba.typeof(each) for each in examples)
    return cast(Function, cast(Any, function).compile(signature))
