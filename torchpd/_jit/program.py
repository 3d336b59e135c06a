"""Whole programs on SIMD lanes, one problem per lane, written as Python that emits them.

As with `lanes`, that Python runs once, while Numba compiles. Its `for` loops over `range` and its
`when` and `repeat` blocks become loops and branches. This compiles several times faster than
Numba's type inference, and the same source gives scalar code for one problem at a time.

All state is in a `Frame`, whose annotations declare it. At run time a frame is a table with a row
per field, so routines take no arguments but those fixed while compiling.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ClassVar, Concatenate, NamedTuple, ParamSpec, Protocol, TypeAlias, TypeVar

import numpy as np
from llvmlite import ir
from numba import config

from .lanes import VECTOR_BYTES
from .values import DOUBLE, INDEX, LANE, Emitter, Flag, Index, Value, Variable

_Frame = TypeVar("_Frame", bound="Frame")
_Record = TypeVar("_Record", bound="Record")
_Arguments = ParamSpec("_Arguments")
Operand = Value | float

Real: TypeAlias = Value

# A field's row in the table. The stride is the distance between the problems of a `Batched`.
_COLUMNS = "address", "size", "stride"


def _as_real(builder: Any, value: Operand, lanes: int) -> Real:
    """A number, a flag or a float in that many lanes, where zero stands for a scalar."""
    if not isinstance(value, Value):
        return Value(builder, (ir.VectorType(DOUBLE, lanes) if lanes else DOUBLE)(float(value)))
    return (where(value, 1, 0) if value.is_flag else value).spread(lanes)


def where(condition: Flag, chosen: Operand, other: Operand) -> Real:
    """The first float in the lanes where the condition holds, and else the second."""
    chosen, other = (_as_real(condition.builder, v, condition.lanes) for v in (chosen, other))
    return other.unless(condition, chosen)


class _Field(NamedTuple):
    slot: int  # its row in the table
    kind: str  # its annotation
    record: str  # of which it has one value each, if any


class FrameArray:
    """An array of a frame. Under NUMBA_BOUNDSCHECK an index outside it sets the frame's fault."""

    def __init__(self, frame: Frame, field: _Field) -> None:
        self.frame, self.field, self.builder = frame, field, frame.builder
        # The record that its entries stand for, if any.
        self.link = frame.links.get(field.kind.removeprefix("Annotated[Indices, ").rstrip("]"))
        elements = {"Indices": LANE, "Index": LANE, "IndexCell": INDEX, "Batched": DOUBLE}
        self.element = LANE if self.link else elements.get(field.kind, frame.real(0).value.type)

    def _looked_up(self, column: str) -> Index:
        """A word of its row in the table, which no routine changes."""
        place = INDEX(len(_COLUMNS) * self.field.slot + _COLUMNS.index(column))
        value = self.builder.load(self.builder.gep(self.frame.table, [place]))
        value.set_metadata("invariant.load", self.builder.module.add_metadata([]))
        return Value(self.builder, value)

    @property
    def size(self) -> Index:
        return self._looked_up("size")

    def _address(self, index: Operand) -> Any:
        """The pointer to an entry."""
        frame, position = self.frame, self.frame.index(index)
        if config.BOUNDSCHECK and self.field.kind != "IndexCell":
            with frame.when(outside := (position < 0) | (position >= self.size)):
                frame.fault = 1
            position = position.unless(outside, 0)
        start = self._looked_up("address").converted("inttoptr", self.element.as_pointer())
        return self.builder.gep(start.value, [position.value], inbounds=True)

    def __getitem__(self, index: Operand) -> Any:
        value = Value(self.builder, self.builder.load(self._address(index)))
        if value.is_integer:
            value = value.converted("sext", INDEX)
        return self.link(self.frame, value) if self.link else value

    def __setitem__(self, index: Operand, value: Operand) -> None:
        if isinstance(self.element, ir.IntType):
            stored = self.frame.index(value).converted("trunc", self.element)
        else:
            stored = self.frame.real(value)
        self.builder.store(stored.value, self._address(index))

    @property
    def indices(self) -> Iterator[Index]:
        return self.frame.range(self.size)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, self.indices)

    def raise_to(self, index: Index, value: Real) -> None:
        self[index] = self[index].at_least(value)


Reals: TypeAlias = FrameArray  # in lanes
Indices: TypeAlias = FrameArray  # 32-bit integers that all lanes share


class Batched(FrameArray):
    """A float64 array of the caller, with one row per problem or one for all."""

    def _addresses(self, index: Operand) -> list[Any]:
        """The pointer to each lane's entry. Lanes past the last problem repeat that problem."""
        frame, stride = self.frame, self._looked_up("stride")
        return [
            self._address((frame.first + lane).at_most(frame.problems - 1) * stride + index)
            for lane in range(frame.lanes or 1)
        ]

    def __getitem__(self, index: Operand) -> Real:
        packed = self.frame.real(0).value
        for lane, value in enumerate(map(self.builder.load, self._addresses(index))):
            in_lanes = self.frame.lanes
            packed = self.builder.insert_element(packed, value, LANE(lane)) if in_lanes else value
        return Value(self.builder, packed)

    def __setitem__(self, index: Operand, value: Operand) -> None:
        packed = self.frame.real(value)
        for lane, address in enumerate(self._addresses(index)):
            self.builder.store((packed.lane(lane) if packed.lanes else packed).value, address)


class _Cell(Protocol):
    """A field with one value, which may also be set to a constant."""

    def __get__(self, instance: object, owner: type) -> Value: ...
    def __set__(self, instance: object, value: Operand) -> None: ...


RealCell: TypeAlias = _Cell  # in lanes
FlagCell: TypeAlias = _Cell  # in lanes
IndexCell: TypeAlias = _Cell


class _HasFields:
    def update(self, mask: Flag, **fields: Operand) -> None:
        """Sets these fields in the lanes of the mask."""
        for name, value in fields.items():
            setattr(self, name, where(mask, value, getattr(self, name)))


class Record(Value, _HasFields):
    """An index that reads and writes the arrays of a frame: `row.y` is `frame.y[row]`.

    Its fields are declared as RealCell, as Index, or as the record that an index stands for.
    """

    frame: Any
    arrays: ClassVar[dict[str, str]]  # the frame's name for each field

    def __init__(self, frame: Frame, index: Index) -> None:
        vars(self).update(builder=frame.builder, _value=index.value, frame=frame)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.frame, self.arrays[name])[self]

    def __setattr__(self, name: str, value: Operand) -> None:
        getattr(self.frame, self.arrays[name])[self] = value


class Frame(Emitter, _HasFields):
    """Declares its fields as Reals, Indices, Batched or cells, and its records as class keywords.

    `Annotated[Indices, R]` holds records of class R. Each field of a record becomes an array here;
    if its name is taken, it gets the record's keyword in front, as in `row_scale`.
    """

    problems: IndexCell
    first: IndexCell  # the problem in lane 0
    fault: IndexCell

    fields: ClassVar[dict[str, _Field]]
    links: ClassVar[dict[str, type[Record]]]  # the records by their annotation

    def __init_subclass__(cls, **records: type[Record]) -> None:
        cls.fields, cls.links = {}, {record.__name__: record for record in records.values()}
        for keyword, owner in [("", Frame), ("", cls), *records.items()]:
            arrays = owner.arrays = {}  # type: ignore[attr-defined]
            for name, kind in inspect.get_annotations(owner).items():
                if not kind.startswith("ClassVar"):
                    arrays[name] = f"{keyword}_{name}" if name in cls.fields else name
                    cls.fields[arrays[name]] = _Field(len(cls.fields), kind, keyword)

    def __init__(self, **fixed: Any) -> None:
        """Takes the `builder`, the `table`, the `lanes` or zero, and what selects the variant."""
        vars(self).update(fixed)

    def __getattr__(self, name: str) -> Any:
        field = self.fields[name]
        array = (Batched if field.kind == "Batched" else FrameArray)(self, field)
        if field.record or not field.kind.endswith("Cell"):
            return array
        return array[0] > 0 if field.kind == "FlagCell" else array[0]

    def __setattr__(self, name: str, value: Operand) -> None:
        FrameArray(self, self.fields[name])[0] = value

    def each(self, record: type[_Record], *ends: Index) -> Iterator[_Record]:
        """Loops over the records in this `range`."""
        return (record(self, index) for index in self.range(*ends))  # type: ignore[arg-type]

    def real(self, value: Operand) -> Real:
        """A number, a flag or a shared float, as a float in every lane."""
        return _as_real(self.builder, value, self.lanes)

    def variable(self, initial: Operand = 0) -> Variable:
        return Variable(initial if isinstance(initial, Value) else self.real(initial))

    def flag(self, initial: bool) -> Variable:
        return Variable(self.real(initial) > 0)

    def clear(self, *targets: Reals) -> None:
        for target in targets:
            for index in target.indices:
                target[index] = 0

    def copy(self, source: Reals, target: Reals, mask: Flag | None = None) -> None:
        """Copies an array, in the lanes of the mask if there is one."""
        for index in target.indices:
            value = source[index]
            target[index] = value if mask is None else where(mask, value, target[index])

    def total(self, terms: Iterable[Real]) -> Real:
        """The sum of a generator over one of the frame's loops."""
        found = self.variable()
        for term in terms:
            found.add(term)
        return found.get()

    def largest(self, values: Iterable[Real]) -> Real:
        """The maximum of such a generator and zero."""
        found = self.variable()
        for value in values:
            found.raise_to(value)
        return found.get()

    def any(self, flags: Iterable[Flag]) -> Flag:
        """Per lane, whether any flag of such a generator holds."""
        return self.largest(map(self.real, flags)) > 0


def routine(
    emit: Callable[Concatenate[_Frame, _Arguments], None],
) -> Callable[Concatenate[_Frame, _Arguments], None]:
    """Compiles a function once per set of arguments (arrays or constants), not once per use."""

    @functools.wraps(emit)
    def invoke(frame: _Frame, /, *args: Any, **kwargs: Any) -> None:
        fixed = [getattr(arg, "field", arg) for arg in args]
        module, name = frame.builder.module, f"{emit.__module__}.{emit.__name__}{fixed}{kwargs}"
        if name not in module.globals:
            function = ir.Function(module, ir.FunctionType(ir.VoidType(), [frame.table.type]), name)
            function.linkage = "internal"
            function.attributes.add("noinline")
            builder = ir.IRBuilder(function.append_basic_block())
            own = type(frame)(**vars(frame) | {"builder": builder, "table": function.args[0]})
            moved = [FrameArray(own, a.field) if isinstance(a, FrameArray) else a for a in args]
            emit(own, *moved, **kwargs)  # type: ignore[arg-type]
            builder.ret_void()
        frame.builder.call(module.globals[name], [frame.table])

    return invoke


class MemoryPlan:
    """Where a frame's fields lie in the memory of a run, which starts with the table."""

    def __init__(
        self,
        kind: type[Frame],
        width: int,
        sizes: Mapping[str, int],
        shared: Mapping[str, np.ndarray],
    ) -> None:
        """`sizes` is by field or by record. The caller keeps the `shared` arrays alive."""
        self.fields, self.words = kind.fields, 0
        # The addresses of a run's own fields are offsets, until `allocate` adds their start.
        self.table, self.is_own = np.zeros((2, len(kind.fields), len(_COLUMNS)), np.int64)
        for name, (slot, _, record) in kind.fields.items():
            if name not in shared:
                size = sizes.get(record or name, 1)
                self.table[slot], self.is_own[slot] = (8 * self.words, size, 0), (1, 0, 0)
                self.words += width * (size + 1)  # the gap keeps arrays off each other's cache sets
        self._enter(self.table, shared)

    def _enter(self, table: np.ndarray, arrays: Mapping[str, np.ndarray]) -> None:
        """Points the table's rows of these names at the arrays."""
        table[[self.fields[name].slot for name in arrays]] = [
            (a.ctypes.data, a.size, a.shape[-1] * (a.size > a.shape[-1])) for a in arrays.values()
        ]

    def allocate(self, batched: Mapping[str, np.ndarray]) -> np.ndarray:
        """The table of a new run, whose own fields are zero. The arrays must be contiguous."""
        memory = np.zeros(self.table.size + self.words + VECTOR_BYTES, np.int64)
        start = (memory.ctypes.data + self.table.nbytes + VECTOR_BYTES) & -VECTOR_BYTES
        table = memory[: self.table.size].reshape(self.table.shape)
        np.add(self.table, start * self.is_own, table)
        self._enter(table, batched)
        return table
