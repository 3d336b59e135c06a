"""Numba's compiler, less the work that it repeats.

Numba optimizes every function and makes machine code of it, and does both again in each caller.
Here a helper stays LLVM code, which is optimized once, within its kernel. That relies on
details which any release may change unannounced, so it is done only with those that were tested.
"""

from __future__ import annotations

import gc
from typing import Any

from numba import types, version_info
from numba.core import codegen, compiler, registry

from .notice import Notice

IS_TESTED = version_info.short <= (0, 68)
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


def _use_library(state: Any, kind: type[_KernelLibrary], function: Any) -> None:
    """Makes a compiler collect the function's code in this kind of library."""
    state.library = kind(state.targetctx.codegen(), function.__qualname__)
    state.library.enable_object_caching()


class KernelCompiler(compiler.Compiler):
    """Also tells the user of a long wait."""

    def compile_extra(self, *args: Any, **keywords: Any) -> Any:
        if IS_TESTED:
            _use_library(self.state, _KernelLibrary, *args)
        collects = gc.isenabled()
        gc.disable()  # each full collection would visit all of torch's objects
        try:
            with _NOTICE.waiting():
                return super().compile_extra(*args, **keywords)
        finally:
            if collects:
                gc.enable()


class HelperCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        # Callers use the entry point only as a key.
        self.state.targetctx = self.state.targetctx.subtarget(get_executable=lambda *_: object())
        _use_library(self.state, _HelperLibrary, function)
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
