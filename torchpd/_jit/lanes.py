"""Vectors of `values` in memory, for writing kernels as formulas.

Explicit vectors keep short and odd rows fast, which the auto-vectorizer does not, and compile
quickly. LLVM splits them on processors with narrower registers.
"""

from __future__ import annotations

import copy
import functools
from typing import Any

from llvmlite import ir
from numba.core import registry

from .values import INDEX, LANE, Value, call, splat, suffix

VECTOR_BYTES = 64


def leading_lanes(builder: Any, many: Any, count: int) -> Any:
    """The mask of the first `many` among `count` lanes."""
    lanes = ir.VectorType(LANE, count)(list(range(count)))
    return builder.icmp_signed("<", lanes, splat(builder, builder.trunc(many, LANE), count))


@functools.cache
def _has_mask_registers() -> bool:
    return "+avx512f" in registry.cpu_target.target_context.codegen().magic_tuple()[2]


def store_leading(builder: Any, value: Any, address: Any, mask: Any, size: int) -> None:
    """By halves: the masked store of AVX2 is microcoded on AMD, and NEON has none."""
    vector = value.type
    if _has_mask_registers():
        name = f"llvm.masked.store.{suffix(vector)}.p0"
        call(builder, name, ir.VoidType(), value, address, LANE(size), mask)
        return
    many, first = (
        builder.ctpop(Value(builder, mask).bits()),
        builder.bitcast(address, vector.element.as_pointer()),
    )
    rest, width = Value(builder, value), vector.count
    while width:
        before, takes = builder.block, builder.and_(many, INDEX(width))
        with builder.if_then(builder.icmp_unsigned("!=", takes, INDEX(0))):
            part = rest.picked(list(range(width))).value
            place = builder.gep(first, [builder.and_(many, INDEX(-2 * width))])
            builder.store(part, builder.bitcast(place, part.type.as_pointer()), align=size)
            after = rest.picked([lane % rest.value.type.count for lane in range(width, 2 * width)])
            inside = builder.block
        merged = builder.phi(after.value.type)
        merged.add_incoming(after.value, inside)
        with builder.goto_block(before):
            merged.add_incoming(rest.picked(list(range(width))).value, before)
        rest, width = Value(builder, merged), width // 2


def transposed(rows: list[Value]) -> list[Value]:
    """Of as many vectors as they have lanes, by one round of swaps per bit of the index."""
    builder, count, values = rows[0].builder, len(rows), [row.value for row in rows]
    for bit in (1 << power for power in range(count.bit_length() - 1)):
        low = [count + lane - bit if lane & bit else lane for lane in range(count)]
        picks = [ir.VectorType(LANE, count)([lane + s for lane in low]) for s in (0, bit)]
        values = [
            builder.shuffle_vector(values[row & ~bit], values[row | bit], picks[bool(row & bit)])
            for row in range(count)
        ]
    return [Value(builder, value) for value in values]


class Memory:
    """A contiguous array, addressed by flat index. Honours NUMBA_BOUNDSCHECK lane by lane."""

    def __init__(self, context: Any, builder: Any, array_type: Any, value: Any) -> None:
        self.context, self.builder = context, builder
        self.array = context.make_array(array_type)(context, builder, value)
        self.data, self.origin, self.size = self.array.data, INDEX(0), self.array.nitems
        self.itemsize = array_type.dtype.bitwidth // 8
        self.vector = ir.VectorType(
            context.get_data_type(array_type.dtype), VECTOR_BYTES // self.itemsize
        )

    def shifted(self, offset: Any) -> Memory:
        """The same array, indexed from `offset` on."""
        view = copy.copy(self)
        view.origin = self.builder.add(self.origin, offset)
        view.data = self.builder.gep(self.data, [offset])
        return view

    def unless(self, condition: Any, other: Memory) -> Memory:
        view = copy.copy(self)
        for name in ("data", "origin", "size"):
            setattr(
                view,
                name,
                self.builder.select(condition, *(getattr(m, name) for m in (other, self))),
            )
        return view

    def in_vectors_of(self, count: int) -> Memory:
        view = copy.copy(self)
        view.vector = ir.VectorType(self.vector.element, count)
        return view

    def _check(self, index: Any, mask: Any = None, count: int = 1) -> None:
        if self.context.enable_boundscheck:
            builder, indices = self.builder, ir.VectorType(INDEX, count)
            touched = builder.add(
                splat(builder, builder.add(self.origin, index), count), indices(list(range(count)))
            )
            outside = builder.icmp_unsigned(">=", touched, splat(builder, self.size, count))
            bits = builder.bitcast(
                outside if mask is None else builder.and_(outside, mask), ir.IntType(count)
            )
            with builder.if_then(builder.icmp_unsigned("!=", bits, bits.type(0))):
                self.context.call_conv.return_user_exc(
                    builder, IndexError, ("index is out of bounds",)
                )

    def _address(self, index: Any, mask: Any) -> Any:
        self._check(index, mask, self.vector.count)
        return self.builder.bitcast(self.builder.gep(self.data, [index]), self.vector.as_pointer())

    def prefetch(self, index: Any) -> None:
        """Into the second-level cache. It may lie outside the array."""
        address = self.builder.bitcast(
            self.builder.gep(self.data, [index]), ir.IntType(8).as_pointer()
        )
        call(self.builder, "llvm.prefetch.p0", ir.VoidType(), address, LANE(0), LANE(2), LANE(1))

    def entry(self, index: Any) -> Any:
        self._check(index)
        return self.builder.load(self.builder.gep(self.data, [index]))

    def broadcast(self, index: Any) -> Value:
        return Value(self.builder, splat(self.builder, self.entry(index), self.vector.count))

    def store_entry(self, index: Any, scalar: Any) -> None:
        self._check(index)
        self.builder.store(scalar, self.builder.gep(self.data, [index]))

    def load(self, index: Any, mask: Any = None, fill: Value | None = None) -> Value:
        """Lanes outside `mask` are not read, and hold `fill` or zero."""
        address = self._address(index, mask)
        if mask is None:
            return Value(self.builder, self.builder.load(address, align=self.itemsize))
        other = self.vector(None) if fill is None else fill.value
        name = f"llvm.masked.load.{suffix(self.vector)}.p0"
        return Value(
            self.builder,
            call(self.builder, name, self.vector, address, LANE(self.itemsize), mask, other),
        )

    def store(self, index: Any, lanes: Value, mask: Any = None) -> None:
        """`mask` has some leading lanes."""
        address = self._address(index, mask)
        if mask is None:
            self.builder.store(lanes.fenced().value, address, align=self.itemsize)
        else:
            store_leading(self.builder, lanes.value, address, mask, self.itemsize)
