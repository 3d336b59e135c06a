"""`term @ operator` and `tensor * term` in a compiled function, on torch 2.13 to 2.16.

The first cannot trace @ between objects, and none can trace an object beside a tensor.
Importing the compiler takes seconds, so it gets the missing rule whenever it is imported.
"""

from __future__ import annotations

import operator
import sys
from typing import Any

import torch

from .._base.part import Part

_MODULE = "torch._dynamo.variables.builtin"


def _add_rule(module: Any) -> None:
    """Patch the compiler's `module` to trace @ and * on a part as a call of the part's method."""
    usual = module.BuiltinVariable.call_function

    def call_function(self: Any, tx: Any, args: Any, kwargs: Any) -> Any:
        if self.fn in (operator.matmul, operator.mul) and len(args) == 2:
            # By type, since `isinstance` would realize a lazy variable. `usual` comes back with it.
            is_reflected = issubclass(type(args[0]), module.variables.TensorVariable)
            own, other = args[::-1] if is_reflected else args
            is_object = issubclass(type(own), module.variables.UserDefinedObjectVariable)
            if is_object and isinstance(own.value, Part):
                name = f"__{'r' * is_reflected}{self.fn.__name__}__"
                return own.call_method(tx, name, [other], kwargs)
        return usual(self, tx, args, kwargs)

    module.BuiltinVariable.call_function = call_function


class _OnImport:
    """An import hook that finds nothing, but adds the rule once the compiler's module is there.

    The compiler imports many modules after that one, so this happens before it traces anything.
    """

    is_done = False

    def find_spec(self, *_: object) -> None:
        if not self.is_done and hasattr(module := sys.modules.get(_MODULE), "BuiltinVariable"):
            self.is_done = True
            _add_rule(module)


if "2.13" <= torch.__version__ < "2.17":  # where the patch was tested
    sys.meta_path.insert(0, _hook := _OnImport())  # type: ignore[arg-type]
    _hook.find_spec()
