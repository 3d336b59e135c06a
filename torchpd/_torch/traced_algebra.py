"""`term @ operator` and `tensor * term` in a compiled function, on torch 2.13 and 2.14.

The first cannot trace @ between objects, and neither can trace an object beside a tensor.
Importing the compiler takes seconds, so it gets the missing rule whenever it is imported.
"""

from __future__ import annotations

import operator
import sys
from importlib.machinery import PathFinder
from typing import Any

import torch

from .._base.part import Part

_MODULE = "torch._dynamo.variables.builtin"


def _add_rule(module: Any) -> None:
    usual = module.BuiltinVariable.call_function

    def call_function(self: Any, tx: Any, args: Any, kwargs: Any) -> Any:
        if self.fn in (operator.matmul, operator.mul):
            for prefix, (own, other) in (("", args), ("r", args[::-1])):
                if isinstance(getattr(own, "value", None), Part):
                    return own.call_method(tx, f"__{prefix}{self.fn.__name__}__", [other], kwargs)
        return usual(self, tx, args, kwargs)

    module.BuiltinVariable.call_function = call_function


class _OnImport:
    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        if name != _MODULE:
            return None
        spec: Any = PathFinder.find_spec(name, path)
        run = spec.loader.exec_module
        spec.loader.exec_module = lambda module: run(module) or _add_rule(module)
        return spec


if torch.__version__.startswith(("2.13.", "2.14.")):
    sys.meta_path.insert(0, _OnImport())
    if _MODULE in sys.modules:
        _add_rule(sys.modules[_MODULE])
