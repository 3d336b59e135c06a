"""Indices, flags and floats, in SIMD lanes or shared by them.

Code that uses these runs once, while Numba compiles, and emits LLVM instructions.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils

INDEX = ir.IntType(64)
LANE = ir.IntType(32)
DOUBLE = ir.DoubleType()
_BIT = ir.IntType(1)
_MANTISSA_BITS, _BIAS = 52, 1023
_ROUNDED_UP_FROM = 0.6  # not ½, which round numbers hit
_LN2_HEAD = float.fromhex("0x1.62e42feep-1")  # its multiples are exact
_LN2_TAIL = float.fromhex("0x1.a39ef35793c76p-33")
_LARGEST_EXPONENT = 700.0


def suffix(kind: Any) -> str:
    """The end of the name of an LLVM intrinsic on this type."""
    is_vector = isinstance(kind, ir.VectorType)
    return f"v{kind.count}{kind.element.intrinsic_name}" if is_vector else kind.intrinsic_name


def _binary(on_integers: str, on_reals: str = "", swapped: bool = False) -> Callable[..., Value]:
    """The operator that emits one of these two instructions, by the type of its operands."""

    def method(self: Value, other: Value | float) -> Value:
        if not isinstance(other, Value | int | float):
            return NotImplemented
        operands = self._with(other)[:: -1 if swapped else 1]
        if self.is_integer:
            return Value(self.builder, getattr(self.builder, on_integers)(*operands))
        return Value(self.builder, getattr(self.builder, on_reals)(*operands, flags=("contract",)))

    return method


def _comparison(sign: str) -> Callable[..., Value]:
    def method(self: Value, other: Value | float) -> Value:
        compare = self.builder.icmp_signed if self.is_integer else self.builder.fcmp_ordered
        return Value(self.builder, compare(sign, *self._with(other)))

    return method


class Value:
    """A scalar or vector of the emitted code. Only `rough` methods may lose NaN or a last bit."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self._value = builder, value

    @property
    def value(self) -> Any:
        return self._value

    @property
    def lanes(self) -> int:
        """How many it has, or zero for a scalar."""
        return getattr(self.value.type, "count", 0)

    @property
    def element(self) -> Any:
        return self.value.type.element if self.lanes else self.value.type

    @property
    def is_flag(self) -> bool:
        return self.element == _BIT

    @property
    def is_integer(self) -> bool:
        return isinstance(self.element, ir.IntType)

    def spread(self, count: int) -> Value:
        """A scalar in each of `count` lanes. A vector stays."""
        if self.lanes or not count:
            return self
        empty = ir.VectorType(self.element, count)(ir.Undefined)
        first = self.builder.insert_element(empty, self.value, LANE(0))
        return Value(self.builder, first).picked([0] * count)

    def converted(self, instruction: str, element: Any) -> Value:
        """Converts each lane by one of LLVM's casts."""
        kind = ir.VectorType(element, self.lanes) if self.lanes else element
        return Value(self.builder, getattr(self.builder, instruction)(self.value, kind))

    def constant(self, number: float) -> Value:
        return Value(
            self.builder, self.value.type(int(number) if self.is_integer else float(number))
        )

    def _with(self, other: Value | float) -> tuple[Any, Any]:
        """Both operands in one type."""
        other = other if isinstance(other, Value) else self.constant(other)
        return self.spread(other.lanes).value, other.spread(self.lanes).value

    __add__ = __radd__ = _binary("add", "fadd")
    __mul__ = __rmul__ = _binary("mul", "fmul")
    __sub__, __rsub__ = _binary("sub", "fsub"), _binary("sub", "fsub", swapped=True)
    __truediv__, __rtruediv__ = _binary("sdiv", "fdiv"), _binary("sdiv", "fdiv", swapped=True)
    __and__, __or__, __xor__ = _binary("and_"), _binary("or_"), _binary("xor")
    __lshift__, __rshift__ = _binary("shl"), _binary("ashr")
    __lt__, __le__ = _comparison("<"), _comparison("<=")
    __gt__, __ge__, equals = _comparison(">"), _comparison(">="), _comparison("==")

    def __bool__(self) -> bool:
        raise TypeError("a value is known only at run time; use `when` or `where`")

    def __neg__(self) -> Value:
        return 0 - self if self.is_integer else Value(self.builder, self.builder.fneg(self.value))

    def __invert__(self) -> Value:
        return self ^ -1

    def _intrinsic(self, name: str, *others: Any, **flags: Any) -> Value:
        kind = self.value.type
        name = f"llvm.{name}.{suffix(kind)}"
        return Emitter(self.builder).call(name, kind, self.value, *others, **flags)

    def __abs__(self) -> Value:
        return self._intrinsic("fabs")

    def sqrt(self) -> Value:
        return self._intrinsic("sqrt")

    def rough_sqrt(self) -> Value:
        return self._intrinsic("sqrt", fastmath=("fast",))

    def rough_quotient(self, other: Value) -> Value:
        """Divides, perhaps by the processor's reciprocal estimate, refined to a few ulps."""
        return Value(self.builder, self.builder.fdiv(self.value, other.value, flags=("fast",)))

    def is_whole(self) -> Value:
        return self.equals(self._intrinsic("floor"))

    def unless(self, condition: Value, other: Value | float) -> Value:
        """This value, but the other in the lanes where the condition holds."""
        return Value(self.builder, self.builder.select(condition.value, *self._with(other)[::-1]))

    def at_least(self, other: Value | float) -> Value:
        """The maximum. NaN stays, and is ignored in `other`."""
        return self.unless(self < other, other)

    def at_most(self, other: Value | float) -> Value:
        return self.unless(self > other, other)

    def within(self, lower: Value | float, upper: Value | float) -> Value:
        return self.at_least(lower).at_most(upper)

    def any(self) -> Value:
        return self.bits() > 0 if self.lanes else self

    def bits(self) -> Value:
        """Flags as one index, with lane 0 in its lowest bit."""
        packed = self.builder.bitcast(self.value, ir.IntType(self.lanes))
        return Value(self.builder, packed).converted("zext", INDEX)

    def bit_count(self) -> Value:
        return self._intrinsic("ctpop")

    def lowest_bit(self) -> Value:
        """The position of the first that is set. There must be one."""
        return self._intrinsic("cttz", cgutils.true_bit)

    def highest_bit(self) -> Value:
        return INDEX.width - 1 - self._intrinsic("ctlz", cgutils.false_bit)

    def lane(self, number: Value | int) -> Value:
        place = Emitter(self.builder).index(number).value
        return Value(self.builder, self.builder.extract_element(self.value, place))

    def fenced(self) -> Value:
        """Hides how it was made. A store of a blend would become a masked one, which is slow."""
        return self if self.is_integer else self._intrinsic("arithmetic.fence")

    def picked(self, lanes: Iterable[int], following: Value | None = None) -> Value:
        """A vector of these lanes. Those of `following` are numbered on from this one's."""
        numbers, other = list(lanes), self if following is None else following
        picks = ir.VectorType(LANE, len(numbers))(numbers)
        return Value(self.builder, self.builder.shuffle_vector(self.value, other.value, picks))

    def slid(self, following: Value, count: int) -> Value:
        """The window that starts `count` lanes in and runs on into `following`."""
        return self.picked(range(count, count + self.lanes), following)

    def last(self) -> Value:
        """The last lane's value, in every lane."""
        return self.picked([self.lanes - 1] * self.lanes)

    def running_sum(self) -> Value:
        total = self
        for power in range(self.lanes.bit_length() - 1):
            total = total + self.constant(0).slid(total, self.lanes - (1 << power))
        return total

    def running_extreme(self, extreme: Callable[[Value, Value], Value]) -> Value:
        """The extreme of each lane and those before it, by `at_least` or `at_most`."""
        found = self
        for power in range(self.lanes.bit_length() - 1):
            earlier = found.picked(max(lane - (1 << power), 0) for lane in range(self.lanes))
            found = extreme(found, earlier)
        return found

    def total(self) -> Value:
        """The sum of the lanes, as a scalar."""
        name, kind = f"llvm.vector.reduce.fadd.{suffix(self.value.type)}", self.element
        return Emitter(self.builder).call(name, kind, kind(0), self.value, fastmath=("reassoc",))

    def rough_log2(self) -> Value:
        """A magnitude's log₂: exact at powers of two, linear between them, and finite at zero."""
        scaled = self.converted("bitcast", INDEX).converted("sitofp", DOUBLE)
        return scaled * 2.0**-_MANTISSA_BITS - _BIAS

    def whole_exp2(self) -> Value:
        """Two to the nearest whole power that a double can hold. NaN counts as the least."""
        biased = self + (_BIAS + 1 - _ROUNDED_UP_FROM)
        exponent = biased.unless(~(biased > 1), 1).at_most(2 * _BIAS).converted("fptosi", INDEX)
        return (exponent << _MANTISSA_BITS).converted("bitcast", DOUBLE)

    def _polynomial(self, coefficients: list[float]) -> Value:
        """Evaluates by Horner's rule. The constant coefficient comes first."""
        total = self * coefficients[-1]
        for coefficient in coefficients[-2:0:-1]:
            total = self * (total + coefficient)
        return total + coefficients[0]

    def log(self) -> Value:
        """The logarithm, which is finite at zero. The C library would take lane after lane."""
        scale = (self.rough_log2() + (2 - 2**0.5) - (1 - _ROUNDED_UP_FROM)).whole_exp2()
        near = (self - scale) / (self + scale)
        series = (near * near)._polynomial([2 / odd for odd in range(1, 23, 2)])
        return near * series + math.log(2) * scale.rough_log2()

    def exp(self) -> Value:
        """The exponential, which stays positive and finite."""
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

    def raise_to(self, value: Value) -> None:
        self.set(self.at_least(value))

    def lower_to(self, value: Value) -> None:
        self.set(self.at_most(value))

    def require(self, condition: Value) -> None:
        """Clears a flag where the condition does not hold."""
        self.set(self & condition)


Index: TypeAlias = Value
Flag: TypeAlias = Value


class Emitter:
    """Loops and branches of the emitted code, whose bodies Python runs once."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def call(self, name: str, result: Any, *args: Any, **flags: Any) -> Value:
        """Calls an LLVM intrinsic."""
        signature = ir.FunctionType(result, [arg.type for arg in args])
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return Value(self.builder, self.builder.call(function, args, **flags))

    def index(self, number: Value | float) -> Index:
        return number if isinstance(number, Value) else Value(self.builder, INDEX(number))

    def counter(self, initial: Index | int) -> Variable:
        return Variable(self.index(initial))

    def range(
        self, start: Index | int, stop: Index | int | None = None, step: int = 1
    ) -> Iterator[Index]:
        ends = (0, start, step) if stop is None else (start, stop, step)
        bounds = (self.index(end).value for end in ends)
        with cgutils.for_range_slice(self.builder, *bounds) as (index, _):
            yield Value(self.builder, index)

    def when(self, condition: Flag) -> contextlib.AbstractContextManager[None]:
        """Runs if the condition holds in any lane."""
        return self.builder.if_then(condition.any().value)

    @contextlib.contextmanager
    def repeat(self, condition: Callable[[], Flag]) -> Iterator[None]:
        """Runs for as long as the condition holds in any lane."""
        builder = self.builder
        test, body, end = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        builder.cbranch(condition().any().value, body, end)
        builder.position_at_end(body)
        yield
        builder.branch(test)
        builder.position_at_end(end)

    def rounds(self, most: Index | int, condition: Callable[[], Flag]) -> Iterator[Index]:
        """A `repeat` with a limit, which yields the number of rounds done."""
        done = self.counter(0)
        with self.repeat(lambda: condition().any() & (done < most)):
            yield done.get()
            done.add(1)
