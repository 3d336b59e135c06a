"""`min` and `max` as a few instructions. Numba compiles a function for each mix of their types."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _extreme(beats: Callable[[Any, Any], Any]) -> Any:
    @intrinsic
    def extreme(typing: Any, *values: Any) -> Any:
        kind = typing.unify_types(*map(types.unliteral, values))

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            compare = context.get_function(beats, types.boolean(kind, kind))
            given = zip(cgutils.unpack_tuple(builder, args[0]), signature.args[0], strict=True)
            best, *others = (context.cast(builder, value, own, kind) for value, own in given)
            for other in others:  # as in Python, a later NaN never wins
                best = builder.select(compare(builder, (other, best)), other, best)
            return best

        if len(values) < 2 or kind is None:
            return None
        return kind(types.StarArgTuple.from_types(values)), emit

    return extreme


IN_PLACE = {id(min): _extreme(operator.lt), id(max): _extreme(operator.gt)}
