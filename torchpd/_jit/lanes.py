"""Vectors of `values` in memory, for writing kernels as formulas.

Explicit vectors keep short and odd rows fast, which the auto-vectorizer does not, and compile
quickly. LLVM splits them on processors with narrower registers.
"""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .values import INDEX, LANE, Emitter, Flag, Index, Value, Variable, suffix

VECTOR_BYTES = 64


def lane_numbers(builder: Any, element: Any, count: int) -> Value:
    return Value(builder, ir.VectorType(element, count)(list(range(count))))


def leading_lanes(many: Index, count: int) -> Flag:
    """The mask of the first `many` among `count` lanes."""
    return lane_numbers(many.builder, LANE, count) < many.converted("trunc", LANE)


def _has_mask_registers(context: Any) -> bool:
    """Whether Numba is known to compile for AVX-512."""
    with contextlib.suppress(Exception):  # a release may tell that in another way
        return "+avx512f" in context.codegen().magic_tuple()[2]
    return False


def transposed(rows: list[Value]) -> list[Value]:
    """Transposes as many vectors as they have lanes, by one round of swaps per bit of the index."""
    count = len(rows)
    for bit in (1 << power for power in range(count.bit_length() - 1)):
        low = [count + lane - bit if lane & bit else lane for lane in range(count)]
        rows = [
            rows[row & ~bit].picked((lane + (row & bit) for lane in low), rows[row | bit])
            for row in range(count)
        ]
    return rows


class Memory(Emitter):
    """A contiguous array, addressed by flat index. Honours NUMBA_BOUNDSCHECK lane by lane."""

    def __init__(self, context: Any, builder: Any, array_type: Any, value: Any) -> None:
        super().__init__(builder)
        self.context, array = context, context.make_array(array_type)(context, builder, value)
        self.data, self.size = Value(builder, array.data), Value(builder, array.nitems)
        self.origin, self.itemsize = self.index(0), array_type.dtype.bitwidth // 8
        self.element = context.get_data_type(array_type.dtype)
        self.count = VECTOR_BYTES // self.itemsize

    @property
    def zero(self) -> Value:
        return Value(self.builder, ir.VectorType(self.element, self.count)(None))

    def shifted(self, offset: Index | int) -> Memory:
        """The same array, indexed from `offset` on."""
        view = copy.copy(self)
        view.origin = self.origin + offset
        return view

    def unless(self, condition: Flag, other: Memory) -> Memory:
        """This array, or the other one if the condition holds."""
        view = copy.copy(self)
        for name in ("data", "origin", "size"):
            setattr(view, name, getattr(self, name).unless(condition, getattr(other, name)))
        return view

    def _address(self, index: Index | int, like: Value) -> Any:
        place = self.builder.gep(self.data.value, [(self.origin + index).value])
        return self.builder.bitcast(place, like.value.type.as_pointer())

    def _checked(self, index: Index | int, like: Value, mask: Flag | None = None) -> Any:
        """The address of a value like that, after a test of the bounds if Numba asks for one."""
        if self.context.enable_boundscheck:
            touched = self.origin + index + lane_numbers(self.builder, INDEX, like.lanes or 1)
            outside = (touched < 0) | (touched >= self.size)
            with self.when(outside if mask is None else outside & mask):
                self.context.call_conv.return_user_exc(
                    self.builder, IndexError, ("index is out of bounds",)
                )
        return self._address(index, like)

    def entry(self, index: Index | int) -> Value:
        return self.load(index, fill=self.zero.lane(0))

    def broadcast(self, index: Index | int) -> Value:
        return self.entry(index).spread(self.count)

    def load(
        self, index: Index | int, mask: Flag | None = None, fill: Value | None = None
    ) -> Value:
        """Reads as many lanes as `fill` has. Those outside `mask` hold it, or zero, instead."""
        fill = self.zero if fill is None else fill
        address, kind = self._checked(index, fill, mask), fill.value.type
        if mask is None:
            return Value(self.builder, self.builder.load(address, align=self.itemsize))
        name = f"llvm.masked.load.{suffix(kind)}.p0"
        return self.call(name, kind, address, LANE(self.itemsize), mask.value, fill.value)

    def store(self, index: Index | int, value: Value, mask: Flag | None = None) -> None:
        """Writes a value. A `mask` must consist of some leading lanes."""
        address = self._checked(index, value, mask)
        if mask is None:
            self.builder.store(value.fenced().value, address, align=self.itemsize)
        elif _has_mask_registers(self.context):
            name = f"llvm.masked.store.{suffix(value.value.type)}.p0"
            self.call(name, ir.VoidType(), value.value, address, LANE(self.itemsize), mask.value)
        else:
            self._store_by_halves(index, value, mask.bits().bit_count())

    def _store_by_halves(self, index: Index | int, rest: Value, many: Index) -> None:
        """Writes `many` leading lanes by one plain store per bit of that number.

        The masked store of AVX2 is microcoded on AMD, and NEON has none.
        """
        width = rest.lanes
        while width:
            part = Variable(rest.picked(range(width)))
            with self.when((many & width) > 0):
                address = self._address(index + (many & -2 * width), part)
                self.builder.store(part.value, address, align=self.itemsize)
                part.set(rest.picked(lane % rest.lanes for lane in range(width, 2 * width)))
            rest, width = part.get(), width // 2


def _unpacked(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """An argument of this Numba type as `Memory`, `Value`, None or a tuple of those."""
    if isinstance(kind, types.Array):
        return Memory(context, builder, kind, value)
    if not isinstance(kind, types.BaseTuple):
        return None if kind == types.none else Value(builder, value)
    parts = [
        _unpacked(context, builder, member, builder.extract_value(value, place))
        for place, member in enumerate(kind)
    ]
    return kind.instance_class(*parts) if isinstance(kind, types.BaseNamedTuple) else parts


def emitted(*results: Any) -> Callable[[Callable[..., Sequence[Value] | None]], Any]:
    """Makes a Numba function that returns a tuple of these types.

    Its arrays arrive as `Memory` and its numbers as `Value`, also within tuples.
    """

    def decorate(emit: Callable[..., Sequence[Value] | None]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            found = emit(*_unpacked(context, builder, signature.args[0], args[0])) or ()
            return context.make_tuple(builder, signature.return_type, [v.value for v in found])

        def declare(_: Any, *kinds: Any) -> Any:
            return types.Tuple(results)(types.StarArgTuple.from_types(kinds)), generate

        return intrinsic(declare)

    return decorate
