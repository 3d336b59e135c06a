"""Numba's compiler, less the work that it repeats or that kernels do not need.

Numba optimizes every function and makes machine code of it, and does both again in each caller.
Here a helper stays LLVM code, which is optimized once, within its kernel.
"""

from __future__ import annotations

import copy
import functools
import gc
from typing import Any

from numba import types
from numba.core import codegen, compiler, ir, registry
from numba.core.compiler_machinery import FunctionPass, register_pass

from .extremes import IN_PLACE
from .notice import Notice

_NOTICE = Notice(patience=1.0)

# For closures, `with`, array expressions, inlining by Numba and unrolling. Each walks all the code.
_UNUSED_PASSES = {
    "WithLifting",
    "InlineClosureLikes",
    "MakeFunctionToJitFunction",
    "InlineInlinables",
    "LiteralUnroll",
    "InlineOverloads",
    "NopythonRewrites",
}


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


@register_pass(mutates_CFG=False, analysis_only=False)
class _ReplaceBuiltins(FunctionPass):
    _name = "torchpd_replace_builtins"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for assignment in block.find_insts(ir.Assign):
                if isinstance(found := assignment.value, ir.Global):
                    found.value = IN_PLACE.get(id(found.value), found.value)
        return True


@functools.cache
def _remembering(context: Any) -> Any:
    """A typing context that resolves each use of an operator once, not in every round."""
    known: dict[object, Any] = {}

    def resolve(function: Any, args: Any, keywords: Any) -> Any:
        typed = all(isinstance(arg, types.Type) for arg in args)  # an index may be a constant
        if keywords or not typed or isinstance(function, types.Dispatcher):
            return context.resolve_function_type(function, args, keywords)
        if known.get(key := (function, *args)) is None:
            known[key] = context.resolve_function_type(function, args, keywords)
        return known[key]

    twin = copy.copy(context)
    twin.resolve_function_type = resolve
    return twin


class _Compiler(compiler.Compiler):
    library: type[_KernelLibrary]

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [p for p in pipeline.passes if p[0].__name__ not in _UNUSED_PASSES]
        pipeline.passes.insert(1, (_ReplaceBuiltins, "replace builtins"))
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.typingctx = _remembering(state.typingctx)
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
