"""Compile a kernel's inner kernels once, together with it.

Left to itself, numba links each function with all that it calls, optimises the whole and emits
machine code, so the innermost functions are compiled again at every level above them. An inner
kernel is never called from Python, and needs only its intermediate code.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Unloaded:
    """The code generator, as seen by a library that is not in memory."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def _add_module(self, module: Any) -> None:
        pass

    def set_env(self, name: str, environment: Any) -> None:
        """There is no address to write to yet; see `bind_environments`."""


class _InnerLibrary(JITCodeLibrary):
    """Optimised, but with no machine code."""

    def _finalize_specific(self) -> None:
        pass


class _StrictInnerLibrary(_InnerLibrary):
    """Not optimised either: strict arithmetic gives the same bits wherever that is done."""

    def _optimize_final_module(self) -> None:
        pass

    def get_asm_str(self) -> Any:
        """For `inspect_asm`: the code that the kernel would have by itself."""
        super()._optimize_final_module()  # type: ignore[no-untyped-call]
        return super().get_asm_str()  # type: ignore[no-untyped-call]


class InnerCompiler(Compiler):
    def compile_extra(self, func: Any) -> Any:
        # Sums that may be reordered get their order here, so that all callers agree on it.
        library: Any = _InnerLibrary if self.state.flags.fastmath else _StrictInnerLibrary
        self.state.library = library(_Unloaded(self.state.targetctx.codegen()), func.__qualname__)
        return super().compile_extra(func)  # type: ignore[no-untyped-call]


def bind_environments(result: Any) -> None:
    """Give the inner kernels of a compiled kernel their Python constants, which `print` needs."""
    for environment in result._find_referenced_environments():
        result.library.codegen.set_env(environment.env_name, environment)
