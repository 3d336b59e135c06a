"""SIMD values for writing kernels as formulas.

Code that uses these runs once, while Numba compiles, and emits LLVM vector instructions. Explicit
vectors keep short and odd rows fast, which the auto-vectorizer does not, and compile quickly. LLVM
splits them on processors with narrower registers.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, registry

VECTOR_BYTES = 64
INDEX = ir.IntType(64)
LANE = ir.IntType(32)


def splat(builder: Any, scalar: Any, count: int) -> Any:
    vector = ir.VectorType(scalar.type, count)
    first = builder.insert_element(vector(ir.Undefined), scalar, LANE(0))
    return builder.shuffle_vector(first, first, ir.VectorType(LANE, count)(None))


def _suffix(vector: Any) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def call(builder: Any, name: str, result: Any, *args: Any, **flags: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, name), args, **flags
    )


def _arithmetic(name: str, swapped: bool = False) -> Callable[[Lanes, Any], Lanes]:
    def method(self: Lanes, other: Any) -> Lanes:
        operands = (self.value, self.lift(other))[:: -1 if swapped else 1]
        return Lanes(
            self.builder, getattr(self.builder, name)(*operands, flags=("contract", "nsz"))
        )

    return method


class Lanes:
    """A vector of floats, or of booleans after a comparison."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def lift(self, other: Any) -> Any:
        return other.value if isinstance(other, Lanes) else self.value.type(float(other))

    __add__ = __radd__ = _arithmetic("fadd")
    __mul__ = __rmul__ = _arithmetic("fmul")
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", swapped=True)

    def __truediv__(self, other: Lanes) -> Lanes:
        """May use the processor's reciprocal estimate, refined to a few ulps."""
        return Lanes(self.builder, self.builder.fdiv(self.value, other.value, flags=("fast",)))

    def over(self, other: Lanes) -> Lanes:
        """The exact quotient, which also leaves the other arithmetic units free."""
        return Lanes(self.builder, self.builder.fdiv(self.value, other.value, flags=("nsz",)))

    def __neg__(self) -> Lanes:
        return Lanes(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> Lanes:
        return self._intrinsic("fabs")

    def __lt__(self, other: Any) -> Lanes:
        return Lanes(self.builder, self.builder.fcmp_ordered("<", self.value, self.lift(other)))

    def __gt__(self, other: Any) -> Lanes:
        return Lanes(self.builder, self.builder.fcmp_ordered(">", self.value, self.lift(other)))

    def __or__(self, other: Lanes) -> Lanes:
        return Lanes(self.builder, self.builder.or_(self.value, other.value))

    def __and__(self, other: Lanes) -> Lanes:
        return Lanes(self.builder, self.builder.and_(self.value, other.value))

    def __invert__(self) -> Lanes:
        return Lanes(self.builder, self.builder.xor(self.value, self.value.type(1)))

    def bits(self) -> Any:
        """Booleans as one integer, with lane 0 in its lowest bit."""
        packed = self.builder.bitcast(self.value, ir.IntType(self.value.type.count))
        return self.builder.zext(packed, INDEX)

    def _intrinsic(self, name: str, **flags: Any) -> Lanes:
        vector = self.value.type
        return Lanes(
            self.builder,
            call(self.builder, f"llvm.{name}.{_suffix(vector)}", vector, self.value, **flags),
        )

    def sqrt(self) -> Lanes:
        return self._intrinsic("sqrt", fastmath=("fast",))

    def fenced(self) -> Lanes:
        """Hides how it was made. A store of a blend would become a masked one, which is slow."""
        if isinstance((vector := self.value.type).element, ir.IntType):
            return self
        name = f"llvm.arithmetic.fence.{_suffix(vector)}"
        return Lanes(self.builder, call(self.builder, name, vector, self.value))

    def constant(self, number: float) -> Lanes:
        return Lanes(self.builder, self.lift(number))

    def unless(self, condition: Lanes, other: Any) -> Lanes:
        return Lanes(
            self.builder, self.builder.select(condition.value, self.lift(other), self.value)
        )

    def at_least(self, other: Any) -> Lanes:
        return self.unless(self < other, other)

    def at_most(self, other: Any) -> Lanes:
        return self.unless(self > other, other)

    def within(self, lower: Any, upper: Any) -> Lanes:
        return self.at_least(lower).at_most(upper)

    def slid(self, following: Lanes, count: int) -> Lanes:
        """The window that starts `count` lanes in and runs on into `following`."""
        size = self.value.type.count
        window = ir.VectorType(LANE, size)(list(range(count, count + size)))
        return Lanes(self.builder, self.builder.shuffle_vector(self.value, following.value, window))

    def picked(self, lanes: list[int]) -> Lanes:
        picks = ir.VectorType(LANE, len(lanes))(lanes)
        return Lanes(self.builder, self.builder.shuffle_vector(self.value, self.value, picks))

    def last(self) -> Lanes:
        """In every lane."""
        count = self.value.type.count
        return self.picked([count - 1] * count)

    def running_sum(self) -> Lanes:
        total, count = self, self.value.type.count
        for power in range(count.bit_length() - 1):
            total = total + self.constant(0).slid(total, count - (1 << power))
        return total

    def running_extreme(self, extreme: Callable[[Lanes, Lanes], Lanes]) -> Lanes:
        """Over each lane and those before it, by `at_least` or `at_most`."""
        found, count = self, self.value.type.count
        for power in range(count.bit_length() - 1):
            earlier = found.picked([max(lane - (1 << power), 0) for lane in range(count)])
            found = extreme(found, earlier)
        return found

    def widened(self) -> Lanes:
        doubles = ir.VectorType(ir.DoubleType(), self.value.type.count)
        return (
            self
            if self.value.type == doubles
            else Lanes(self.builder, self.builder.fpext(self.value, doubles))
        )

    def total(self) -> Any:
        """The sum of the lanes, as a scalar."""
        vector = self.value.type
        name = f"llvm.vector.reduce.fadd.{_suffix(vector)}"
        return call(
            self.builder, name, vector.element, vector.element(0), self.value, fastmath=("reassoc",)
        )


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
        name = f"llvm.masked.store.{_suffix(vector)}.p0"
        call(builder, name, ir.VoidType(), value, address, LANE(size), mask)
        return
    many, first = (
        builder.ctpop(Lanes(builder, mask).bits()),
        builder.bitcast(address, vector.element.as_pointer()),
    )
    rest, width = Lanes(builder, value), vector.count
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
        rest, width = Lanes(builder, merged), width // 2


def transposed(rows: list[Lanes]) -> list[Lanes]:
    """Of as many vectors as they have lanes, by one round of swaps per bit of the index."""
    builder, count, values = rows[0].builder, len(rows), [row.value for row in rows]
    for bit in (1 << power for power in range(count.bit_length() - 1)):
        low = [count + lane - bit if lane & bit else lane for lane in range(count)]
        picks = [ir.VectorType(LANE, count)([lane + s for lane in low]) for s in (0, bit)]
        values = [
            builder.shuffle_vector(values[row & ~bit], values[row | bit], picks[bool(row & bit)])
            for row in range(count)
        ]
    return [Lanes(builder, value) for value in values]


class Variable:
    """Lanes that survive a loop."""

    def __init__(self, initial: Lanes) -> None:
        self.builder = initial.builder
        self.slot = cgutils.alloca_once(self.builder, initial.value.type)
        self.builder.store(initial.value, self.slot)

    def get(self) -> Lanes:
        return Lanes(self.builder, self.builder.load(self.slot))

    def set(self, value: Lanes) -> None:
        self.builder.store(value.value, self.slot)

    def add(self, term: Lanes) -> None:
        self.set(self.get() + term)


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

    def broadcast(self, index: Any) -> Lanes:
        return Lanes(self.builder, splat(self.builder, self.entry(index), self.vector.count))

    def store_entry(self, index: Any, scalar: Any) -> None:
        self._check(index)
        self.builder.store(scalar, self.builder.gep(self.data, [index]))

    def load(self, index: Any, mask: Any = None, fill: Lanes | None = None) -> Lanes:
        """Lanes outside `mask` are not read, and hold `fill` or zero."""
        address = self._address(index, mask)
        if mask is None:
            return Lanes(self.builder, self.builder.load(address, align=self.itemsize))
        other = self.vector(None) if fill is None else fill.value
        name = f"llvm.masked.load.{_suffix(self.vector)}.p0"
        return Lanes(
            self.builder,
            call(self.builder, name, self.vector, address, LANE(self.itemsize), mask, other),
        )

    def store(self, index: Any, lanes: Lanes, mask: Any = None) -> None:
        """`mask` has some leading lanes."""
        address = self._address(index, mask)
        if mask is None:
            self.builder.store(lanes.fenced().value, address, align=self.itemsize)
        else:
            store_leading(self.builder, lanes.value, address, mask, self.itemsize)
