"""Whole programs on SIMD lanes, one problem per lane, written as Python that emits them.

As with `lanes`, that Python runs once, while Numba compiles. Its `for` loops over `range` and its
`when` and `repeat` blocks become loops and branches. This compiles several times faster than
Numba's type inference, and the same source gives scalar code at a width of 1.

All state is in a `Frame`, whose annotations declare it. At run time a frame is a table with an
address and a length per field, so routines take no arguments but those fixed while compiling.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, Concatenate, NamedTuple, ParamSpec, Protocol, TypeAlias, TypeVar

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.extending import intrinsic

from .compiling import helper
from .lanes import VECTOR_BYTES
from .values import DOUBLE, INDEX, LANE, Emitter, Flag, Index, Value, Variable

_Frame = TypeVar("_Frame", bound="Frame")
_Arguments = ParamSpec("_Arguments")
Operand = Value | float

Real: TypeAlias = Value


class Span:
    """An array of a frame. Under NUMBA_BOUNDSCHECK an index outside it sets the frame's fault."""

    def __init__(self, frame: Frame, slot: int, element: Any) -> None:
        self.frame, self.slot, self.element = frame, slot, element

    @property
    def size(self) -> Index:
        return self.frame._entry(2 * self.slot + 1)

    def _address(self, index: Operand) -> Any:
        frame, builder, position = self.frame, self.frame.builder, self.frame.index(index)
        if config.BOUNDSCHECK:
            with frame.when(outside := (position < 0) | (position >= self.size)):
                builder.store(INDEX(1), frame._addresses)
            position = position.unless(outside, 0)
        start = frame._entry(2 * self.slot).converted("inttoptr", self.element.as_pointer())
        return builder.gep(start.value, [position.value], inbounds=True)

    def __getitem__(self, index: Operand) -> Value:
        value = Value(self.frame.builder, self.frame.builder.load(self._address(index)))
        return value.converted("sext", INDEX) if value.is_integer else value

    def __setitem__(self, index: Operand, value: Operand) -> None:
        if isinstance(self.element, ir.IntType):
            stored = self.frame.index(value).converted("trunc", self.element)
        else:
            stored = self.frame.real(value)
        self.frame.builder.store(stored.value, self._address(index))

    def __iter__(self) -> Iterator[Value]:
        return map(self.__getitem__, self.frame.range(self.size))

    def put(self, mask: Flag, index: Index, value: Operand) -> None:
        """In the lanes of the mask."""
        self[index] = self.frame.where(mask, value, self[index])

    def raise_to(self, index: Index, value: Real) -> None:
        self[index] = self[index].at_least(value)


Reals: TypeAlias = Span  # in lanes
Indices: TypeAlias = Span  # 32-bit integers
Numbers: TypeAlias = Span  # doubles that all lanes share


class Rows(Span):
    """A float64 array outside the frame, with one row per problem or one for all."""

    def _lanes(self, index: Operand) -> list[Any]:
        frame = self.frame
        length = frame._entry(2 * self.slot + 3)  # a second slot holds the rows' distance
        last = frame.problems - 1
        return [
            self._address((frame.first + lane).at_most(last) * length + index)
            for lane in range(frame.width)
        ]

    def __getitem__(self, index: Operand) -> Real:
        frame, builder = self.frame, self.frame.builder
        values = [builder.load(address) for address in self._lanes(index)]
        packed = values[0] if frame.width == 1 else frame._real(None)
        for lane, value in enumerate(values if frame.width > 1 else ()):
            packed = builder.insert_element(packed, value, LANE(lane))
        return Value(builder, packed)

    def __setitem__(self, index: Operand, value: Operand) -> None:
        """Lanes past the last problem repeat it, and so write what it writes."""
        packed = self.frame.real(value)
        for lane, address in enumerate(self._lanes(index)):
            self.frame.builder.store((packed.lane(lane) if packed.lanes else packed).value, address)


class _Cell(Protocol):
    """A field with one value, which may also be set to a constant."""

    def __get__(self, frame: Frame, owner: type) -> Value: ...
    def __set__(self, frame: Frame, value: Operand) -> None: ...


RealCell: TypeAlias = _Cell  # in lanes
FlagCell: TypeAlias = _Cell  # in lanes
IndexCell: TypeAlias = _Cell


class Frame(Emitter):
    """Fields are declared as Reals, Indices, Numbers, Rows, or one of the cells."""

    problems: IndexCell
    first: IndexCell  # the problem in lane 0

    slots: ClassVar[dict[str, tuple[int, str]]]
    slot_count: ClassVar[int]

    def __init_subclass__(cls) -> None:
        cls.slots, slot = {}, 1  # slot 0 holds the fault
        for base in reversed(cls.__mro__):
            for name, kind in inspect.get_annotations(base).items():
                if not kind.startswith("ClassVar"):
                    cls.slots[name], slot = (slot, kind), slot + 1 + (kind == "Rows")
        cls.slot_count = slot

    def __init__(self, builder: Any, table: Any, width: int) -> None:
        real = DOUBLE if width == 1 else ir.VectorType(DOUBLE, width)
        vars(self).update(builder=builder, _addresses=table, width=width, _real=real)

    def _entry(self, position: int) -> Index:
        value = self.builder.load(self.builder.gep(self._addresses, [INDEX(position)]))
        value.set_metadata("invariant.load", self.builder.module.add_metadata([]))
        return Value(self.builder, value)

    def _span(self, name: str) -> Span:
        if name not in self.slots:
            raise AttributeError(name)
        slot, kind = self.slots[name]
        element = {"Indices": LANE, "IndexCell": INDEX, "Numbers": DOUBLE, "Rows": DOUBLE}
        return (Rows if kind == "Rows" else Span)(self, slot, element.get(kind, self._real))

    def __getattr__(self, name: str) -> Any:
        span, kind = self._span(name), self.slots[name][1]
        if kind == "FlagCell":
            return span[0] > 0
        return span[0] if kind.endswith("Cell") else span

    def __setattr__(self, name: str, value: Operand) -> None:
        self._span(name)[0] = value

    def real(self, value: Operand) -> Real:
        """A number, a flag or a shared value, in every lane."""
        if not isinstance(value, Value):
            return Value(self.builder, self._real(float(value)))
        if value.is_flag:
            return self.real(0).unless(value, 1)
        return value if self.width == 1 else value.spread(self.width)

    def where(self, condition: Flag, chosen: Operand, other: Operand) -> Real:
        return self.real(other).unless(condition, self.real(chosen))

    def update(self, mask: Flag, **cells: Operand) -> None:
        """In the lanes of the mask."""
        for name, value in cells.items():
            setattr(self, name, self.where(mask, value, getattr(self, name)))

    def variable(self, initial: Operand) -> Variable:
        return Variable(initial if isinstance(initial, Value) else self.real(initial))

    def flag(self, initial: bool) -> Variable:
        return Variable(self.real(initial) > 0)


def routine(
    emit: Callable[Concatenate[_Frame, _Arguments], None],
) -> Callable[Concatenate[_Frame, _Arguments], None]:
    """Compile once per set of arguments (spans, functions or constants), rather than per use."""

    @functools.wraps(emit)
    def invoke(frame: _Frame, /, *args: Any, **kwargs: Any) -> None:
        fixed = [a.slot if isinstance(a, Span) else getattr(a, "__name__", a) for a in args]
        module, name = frame.builder.module, f"{emit.__module__}.{emit.__name__}{fixed}{kwargs}"
        if name not in module.globals:
            signature = ir.FunctionType(ir.VoidType(), [frame._addresses.type])
            function = ir.Function(module, signature, name)
            function.linkage = "internal"
            function.attributes.add("noinline")
            builder = ir.IRBuilder(function.append_basic_block())
            own = type(frame)(builder, function.args[0], frame.width)
            moved = [type(a)(own, a.slot, a.element) if isinstance(a, Span) else a for a in args]
            emit(own, *moved, **kwargs)  # type: ignore[arg-type]
            builder.ret_void()
        frame.builder.call(module.globals[name], [frame._addresses])

    return invoke


def program(choose: Callable[..., tuple[type[Frame], int, Callable[[Any], None]]]) -> Any:
    """A Numba function of (table, variant). `choose` gets which entries of `variant` are not None,
    and gives the frame's class, the width, and the code."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, width, main = choose(*(part != types.none for part in signature.args[1]))
        table = context.make_array(signature.args[0])(context, builder, args[0]).data
        main(kind(builder, table, width))
        return context.get_dummy_value()

    return intrinsic(lambda typing, table, variant: (types.none(table, variant), emit))


class Layout(NamedTuple):
    """Where a frame's fields lie, as arrays that `bind` reads."""

    table: np.ndarray  # per slot, an address and a length; the run's own fields have an offset
    own: np.ndarray  # the slots of those
    given: np.ndarray  # per array that a run is given: its slot, and the length of its rows or -1
    indices: np.ndarray  # the slots of the `IndexCell`s
    words: int  # of a run's own memory, per lane

    @classmethod
    def of(
        cls, kind: type[Frame], sizes: Mapping[str, int], shared: Mapping[str, np.ndarray]
    ) -> Layout:
        """`sizes` has the lengths above 1. The caller keeps the `shared` arrays alive."""
        table, own, given, words = np.zeros((kind.slot_count, 2), np.int64), [], [], 0
        for name, (slot, field) in kind.slots.items():
            if name in shared:
                table[slot] = shared[name].ctypes.data, shared[name].size
            elif field in ("Numbers", "Rows"):
                given.append((slot, sizes.get(name, -1)))
            else:
                table[slot] = words, sizes.get(name, 1)
                own.append(slot)
                words += sizes.get(name, 1) + 1  # the gap keeps arrays off each other's cache sets
        indices = [slot for slot, field in kind.slots.values() if field == "IndexCell"]
        return cls(table, np.array(own), np.array(given), np.array(indices), words)

    def memory(self, width: int) -> np.ndarray:
        """For one run. It starts with the table, whose first word is the fault."""
        return np.empty(self.table.size + width * self.words + VECTOR_BYTES // 8, np.int64)


@helper
def index_field(memory: np.ndarray, slot: int) -> int:
    """Where in a run's memory an `IndexCell` lies."""
    return (memory[2 * slot] - np.int64(memory.ctypes.data)) // 8


@helper
def bind(memory: np.ndarray, layout: Layout, width: int, arrays: tuple[np.ndarray, ...]) -> None:
    """Write a run's table. `arrays` are its `Numbers` and `Rows`, flat, in the frame's order."""
    for slot in range(len(layout.table)):
        memory[2 * slot], memory[2 * slot + 1] = layout.table[slot, 0], layout.table[slot, 1]
    start = (
        np.int64(memory.ctypes.data) + 8 * layout.table.size + VECTOR_BYTES - 1
    ) & -VECTOR_BYTES
    for slot in layout.own:
        memory[2 * slot] = start + 8 * width * memory[2 * slot]
    for index in range(len(arrays)):
        slot, length, array = layout.given[index, 0], layout.given[index, 1], arrays[index]
        memory[2 * slot], memory[2 * slot + 1] = array.ctypes.data, array.size
        if 0 <= length < array.size:
            memory[2 * slot + 3] = length
