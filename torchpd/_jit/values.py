"""Indices, flags and floats, in SIMD lanes or shared by them.

Code that uses these runs once, while Numba compiles, and emits LLVM instructions.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils

INDEX = ir.IntType(64)
LANE = ir.IntType(32)
_BIT = ir.IntType(1)
_MANTISSA_BITS, _BIAS = 52, 1023
_ROUNDED_UP_FROM = 0.6  # not ½, which round numbers hit
_LN2_HEAD = float.fromhex("0x1.62e42feep-1")  # its multiples are exact
_LN2_TAIL = float.fromhex("0x1.a39ef35793c76p-33")
_LARGEST_EXPONENT = 700.0


def splat(builder: Any, scalar: Any, count: int) -> Any:
    vector = ir.VectorType(scalar.type, count)
    first = builder.insert_element(vector(ir.Undefined), scalar, LANE(0))
    return builder.shuffle_vector(first, first, ir.VectorType(LANE, count)(None))


def suffix(kind: Any) -> str:
    """Of the name of an LLVM intrinsic on this type."""
    is_vector = isinstance(kind, ir.VectorType)
    return f"v{kind.count}{kind.element.intrinsic_name}" if is_vector else kind.intrinsic_name


def call(builder: Any, name: str, result: Any, *args: Any, **flags: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, name), args, **flags
    )


def _element(value: Any) -> Any:
    return getattr(value.type, "element", value.type)


def _binary(on_integers: str, on_reals: str = "", swapped: bool = False) -> Callable[..., Value]:
    def method(self: Value, other: Value | float) -> Value:
        if not isinstance(other, Value | int | float):
            return NotImplemented
        operands = self._with(other)[:: -1 if swapped else 1]
        if isinstance(_element(operands[0]), ir.IntType):
            return Value(self.builder, getattr(self.builder, on_integers)(*operands))
        return Value(self.builder, getattr(self.builder, on_reals)(*operands, flags=("contract",)))

    return method


def _comparison(sign: str) -> Callable[..., Value]:
    def method(self: Value, other: Value | float) -> Value:
        builder, operands = self.builder, self._with(other)
        is_integer = isinstance(_element(operands[0]), ir.IntType)
        compare = builder.icmp_signed if is_integer else builder.fcmp_ordered
        return Value(builder, compare(sign, *operands))

    return method


class Value:
    """All but the `rough` methods keep infinities, NaN and the last bit."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self._value = builder, value

    @property
    def value(self) -> Any:
        return self._value

    @property
    def is_flag(self) -> bool:
        return _element(self.value) == _BIT

    def _with(self, other: Value | float) -> tuple[Any, Any]:
        """Both operands in one type."""
        mine = self.value
        if not isinstance(other, Value):
            return mine, mine.type(int(other) if mine.type == INDEX else float(other))
        pair = mine, other.value
        count = max(getattr(value.type, "count", 0) for value in pair)
        first, second = (
            splat(self.builder, v, count) if count and v.type is _element(v) else v for v in pair
        )
        return first, second

    __add__ = __radd__ = _binary("add", "fadd")
    __mul__ = __rmul__ = _binary("mul", "fmul")
    __sub__, __rsub__ = _binary("sub", "fsub"), _binary("sub", "fsub", swapped=True)
    __truediv__, __rtruediv__ = _binary("sdiv", "fdiv"), _binary("sdiv", "fdiv", swapped=True)
    __and__, __or__, __xor__ = _binary("and_"), _binary("or_"), _binary("xor")
    __lt__, __le__ = _comparison("<"), _comparison("<=")
    __gt__, __ge__, equals = _comparison(">"), _comparison(">="), _comparison("==")

    def __bool__(self) -> bool:
        raise TypeError("a value is known only at run time; use `when` or `where`")

    def __neg__(self) -> Value:
        return Value(self.builder, self.builder.fneg(self.value))

    def __invert__(self) -> Value:
        value = self.value
        return Value(self.builder, self.builder.xor(value, value.type(1)))

    def _intrinsic(self, name: str, **flags: Any) -> Value:
        value = self.value
        name = f"llvm.{name}.{suffix(value.type)}"
        return Value(self.builder, call(self.builder, name, value.type, value, **flags))

    def __abs__(self) -> Value:
        return self._intrinsic("fabs")

    def sqrt(self) -> Value:
        return self._intrinsic("sqrt")

    def rough_sqrt(self) -> Value:
        return self._intrinsic("sqrt", fastmath=("fast",))

    def rough_quotient(self, other: Value) -> Value:
        """May use the processor's reciprocal estimate, refined to a few ulps."""
        return Value(self.builder, self.builder.fdiv(self.value, other.value, flags=("fast",)))

    def constant(self, number: float) -> Value:
        return Value(self.builder, self._with(number)[1])

    def is_whole(self) -> Value:
        return self.equals(self._intrinsic("floor"))

    def unless(self, condition: Value, other: Value | float) -> Value:
        return Value(self.builder, self.builder.select(condition.value, *self._with(other)[::-1]))

    def at_least(self, other: Value | float) -> Value:
        """NaN stays, and is ignored in `other`."""
        return self.unless(self < other, other)

    def at_most(self, other: Value | float) -> Value:
        return self.unless(self > other, other)

    def within(self, lower: Value | float, upper: Value | float) -> Value:
        return self.at_least(lower).at_most(upper)

    def any(self) -> Value:
        value = self.value
        if value.type == _BIT:
            return Value(self.builder, value)
        bits = self.builder.bitcast(value, ir.IntType(value.type.count))
        return Value(self.builder, self.builder.icmp_unsigned("!=", bits, bits.type(0)))

    def bits(self) -> Any:
        """Booleans as one integer, with lane 0 in its lowest bit."""
        packed = self.builder.bitcast(self.value, ir.IntType(self.value.type.count))
        return self.builder.zext(packed, INDEX)

    def fenced(self) -> Value:
        """Hides how it was made. A store of a blend would become a masked one, which is slow."""
        is_integer = isinstance(_element(self.value), ir.IntType)
        return self if is_integer else self._intrinsic("arithmetic.fence")

    def slid(self, following: Value, count: int) -> Value:
        """The window that starts `count` lanes in and runs on into `following`."""
        size = self.value.type.count
        window = ir.VectorType(LANE, size)(list(range(count, count + size)))
        return Value(self.builder, self.builder.shuffle_vector(self.value, following.value, window))

    def picked(self, lanes: list[int]) -> Value:
        picks = ir.VectorType(LANE, len(lanes))(lanes)
        return Value(self.builder, self.builder.shuffle_vector(self.value, self.value, picks))

    def last(self) -> Value:
        """In every lane."""
        count = self.value.type.count
        return self.picked([count - 1] * count)

    def running_sum(self) -> Value:
        total, count = self, self.value.type.count
        for power in range(count.bit_length() - 1):
            total = total + self.constant(0).slid(total, count - (1 << power))
        return total

    def running_extreme(self, extreme: Callable[[Value, Value], Value]) -> Value:
        """Over each lane and those before it, by `at_least` or `at_most`."""
        found, count = self, self.value.type.count
        for power in range(count.bit_length() - 1):
            earlier = found.picked([max(lane - (1 << power), 0) for lane in range(count)])
            found = extreme(found, earlier)
        return found

    def widened(self) -> Value:
        doubles = ir.VectorType(ir.DoubleType(), self.value.type.count)
        return Value(self.builder, self.builder.fpext(self.value, doubles))

    def total(self) -> Any:
        """The sum of the lanes, as a scalar."""
        vector = self.value.type
        name = f"llvm.vector.reduce.fadd.{suffix(vector)}"
        return call(
            self.builder, name, vector.element, vector.element(0), self.value, fastmath=("reassoc",)
        )

    def _integer_type(self) -> Any:
        kind = self.value.type
        return ir.VectorType(INDEX, kind.count) if isinstance(kind, ir.VectorType) else INDEX

    def rough_log2(self) -> Value:
        """Of a magnitude: exact at powers of two, linear between them, and finite at zero."""
        bits = self.builder.bitcast(self.value, self._integer_type())
        scaled = Value(self.builder, self.builder.sitofp(bits, self.value.type))
        return scaled * 2.0**-_MANTISSA_BITS - _BIAS

    def whole_exp2(self) -> Value:
        """Two to the nearest whole power that a double can hold. NaN counts as the least."""
        builder, kind = self.builder, self._integer_type()
        biased = self + (_BIAS + 1 - _ROUNDED_UP_FROM)
        exponent = builder.fptosi(biased.unless(~(biased > 1), 1).at_most(2 * _BIAS).value, kind)
        bits = builder.shl(exponent, kind(_MANTISSA_BITS))
        return Value(builder, builder.bitcast(bits, self.value.type))

    def _polynomial(self, coefficients: list[float]) -> Value:
        total = self * coefficients[-1]
        for coefficient in coefficients[-2:0:-1]:
            total = self * (total + coefficient)
        return total + coefficients[0]

    def log(self) -> Value:
        """Of a positive number, and finite at zero. The C library would take lane after lane."""
        scale = (self.rough_log2() + (2 - 2**0.5) - (1 - _ROUNDED_UP_FROM)).whole_exp2()
        near = (self - scale) / (self + scale)
        series = (near * near)._polynomial([2 / odd for odd in range(1, 23, 2)])
        return near * series + math.log(2) * scale.rough_log2()

    def exp(self) -> Value:
        """Stays positive and finite."""
        bounded = self.within(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        scale = (bounded / math.log(2) + (_ROUNDED_UP_FROM - 0.5)).whole_exp2()
        rest = bounded - _LN2_HEAD * scale.rough_log2() - _LN2_TAIL * scale.rough_log2()
        return scale * rest._polynomial([1 / math.factorial(k) for k in range(14)])


class Variable(Value):
    """A value that loops and branches can change. Each use reads what it holds then."""

    def __init__(self, initial: Value) -> None:
        super().__init__(initial.builder, cgutils.alloca_once(initial.builder, initial.value.type))
        self.set(initial)

    @property
    def value(self) -> Any:
        return self.builder.load(self._value)

    def get(self) -> Value:
        """What it holds now, whatever it is set to later."""
        return Value(self.builder, self.value)

    def set(self, value: Value) -> None:
        self.builder.store(value.value, self._value)

    def add(self, term: Value | float) -> None:
        self.set(self + term)
