"""Numba's compiler, less the work that it repeats.

Numba optimizes every function and makes machine code of it, and does both again in each caller.
Here a helper stays LLVM code, which is optimized once, within its kernel.
"""

from __future__ import annotations

import gc
from typing import Any

from numba import types
from numba.core import codegen, compiler, registry

from .notice import Notice

_NOTICE = Notice(patience=1.0)


class _KernelLibrary(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """The passes over the whole kernel include these."""
        module.data_layout = self._codegen._data_layout


class _HelperLibrary(_KernelLibrary):
    """Can be linked into others, but not run."""

    def _optimize_final_module(self) -> None:
        """Left to the kernel."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Compiler(compiler.Compiler):
    library: type[_KernelLibrary]

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.library = self.library(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        return super().compile_extra(function)


class KernelCompiler(_Compiler):
    library = _KernelLibrary

    def compile_extra(self, function: Any) -> Any:
        collects = gc.isenabled()
        gc.disable()  # each full collection would visit all of torch's objects
        try:
            with _NOTICE.waiting():
                return super().compile_extra(function)
        finally:
            if collects:
                gc.enable()


class HelperCompiler(_Compiler):
    library = _HelperLibrary

    def compile_extra(self, function: Any) -> Any:
        # Callers use the entry point only as a key.
        self.state.targetctx = self.state.targetctx.subtarget(get_executable=lambda *_: object())
        return super().compile_extra(function)


class Helper(registry.CPUDispatcher):
    """A function without machine code of its own."""

    def get_call_template(self, args: Any, keywords: Any) -> Any:
        """Takes a constant as any other value of its type, so that it makes no variant."""
        return super().get_call_template(tuple(map(types.unliteral, args)), keywords)

    def add_overload(self, compiled: Any) -> None:
        self.overloads[tuple(compiled.signature.args)] = compiled

    def __call__(self, *args: object) -> None:
        raise TypeError(f"only kernels can call {self.__name__}")
