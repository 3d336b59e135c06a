"""Walking a signal one vector at a time, with its neighbours and boundaries.

A formula decorated with `over_region` becomes a Numba function of (work, unit, slot, region, row).
The types in `work` select the variant, the region is a range of slabs, and the row is one of the
table of coefficients, or None.
"""

from __future__ import annotations

import contextlib
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..._jit.lanes import Memory, emitted, leading_lanes
from ..._jit.values import DOUBLE, Emitter, Flag, Index, Value, Variable
from ..solve.steps import Row
from .excess import as_bytes, from_bytes

Field = list[Value]  # one entry per direction


_PER_NORM = "softness", "excess"
_WITHOUT_CHANNELS = *_PER_NORM, "skew"


def each(function: Callable[..., Value], *fields: Field) -> Field:
    """The function applied direction by direction."""
    return [function(*parts) for parts in zip(*fields, strict=True)]


def product(left: Field, right: Field) -> Field:
    return each(operator.mul, left, right)


def total(field: Field) -> Value:
    return sum(field[1:], field[0])


class Unit(Emitter):
    """Emits the addresses of one unit of a `TVWork`, whose arrays go by their names."""

    def __init__(self, work: Any, unit: Index, slot: Index) -> None:
        super().__init__(unit.builder)
        layout, x = work.layout, work.x
        self.unit, self.slot, self.arrays, self.layout = unit, slot, work._asdict(), layout
        self.coupled, self.isotropic, self.interleaved, self.lean = (
            part is not None
            for part in (layout.channels, layout.isotropic, layout.interleaved, layout.lean)
        )
        self.channel, self.channel_count = self.index(0), layout.channels if self.coupled else 1
        self.count, self.zero, self.limits = x.count, x.zero, np.finfo(f"f{x.itemsize}")
        self.pixel = x.count if self.interleaved else 1  # its size in memory
        self.row_size = layout.width * self.pixel
        self.slab_size = layout.rows * self.row_size
        self.axis_weights, self.ndim = self.vectors(layout.axis_weights), len(layout.axis_weights)
        self.mask: Flag | None = None  # of the current vector's lanes, unless all count

    def vectors(self, numbers: list[Value]) -> Field:
        """Each number in all lanes, in the dtype of x."""
        return [n.converted("fptrunc", self.zero.element).spread(self.count) for n in numbers]

    def has(self, name: str) -> bool:
        return self.arrays[name] is not None

    def uniform(self, name: str, index: Index) -> Value:
        """Loads an entry that holds for all pixels of a problem."""
        array = self.arrays[name]
        return array.load(index * self.pixel) if self.interleaved else array.broadcast(index)

    def pair(self, name: str) -> tuple[Value, Value]:
        """Loads from an array with two entries per problem and channel."""
        first = 2 * (self.unit * self.channel_count + self.channel)
        return self.uniform(name, first), self.uniform(name, first + 1)

    def scaled(self, data: Value) -> Value:
        """The data in the solver's units, to which only lean solves have not yet brought it."""
        if not self.has("affine"):
            return data
        center, factor = self.pair("affine")
        return (data - center) * factor

    def nth_plane(self, name: str, number: Index) -> Memory:
        return self.arrays[name].shifted(number * (self.layout.slabs * self.slab_size))

    def plane(self, name: str, part: Index | int = 0, parts: int = 1) -> Memory:
        """The current channel of a signal, or one of the parts that a field has in it."""
        by_slot = ("x", "flow", "carried") if self.has("x_grad") else ("scratch",)
        number = self.slot if name in by_slot else self.unit
        if name not in _WITHOUT_CHANNELS:
            number = number * self.channel_count + self.channel
        return self.nth_plane(name, number * parts + part)

    def weight_index(self, axis: Index | int) -> Index:
        """The number of this unit's weight for an axis, among all weights or weight maps."""
        parts = self.layout.weight_parts
        return self.unit * parts + self.index(0 if self.isotropic else axis).at_most(parts - 1)


class PixelCell(Unit):
    """Emits the loads and stores of the current vector of pixels, and the walk along a row."""

    position: Index
    previous_pixel: Index  # the neighbours of the first and the last lane
    next_pixel: Index
    neighbours: list[tuple[Index, Index]]  # offsets back and ahead, per axis but the lanes' own

    def __init__(self, work: Any, unit: Index, slot: Index, row: Memory | None) -> None:
        super().__init__(work, unit, slot)
        if row is not None:
            self.row = Row._make(map(row.broadcast, range(len(Row._fields))))
        self._weight_indices = [self.weight_index(axis) for axis in range(self.ndim)]
        if self.has("weight"):
            self._uniform = [self.uniform("weight", index) for index in self._weight_indices]
        self._ended = self.uniform("running", unit) < 1 if self.interleaved else None
        self.last_column = self.layout.width - 1 & -self.count  # where a row's last vector begins
        self.last_mask = leading_lanes(self.layout.width - self.last_column, self.count)

    @contextlib.contextmanager
    def channels(self) -> Iterator[None]:
        """Repeats the code emitted inside for every channel."""
        if not self.coupled:
            yield
            return
        for channel in self.range(self.channel_count):
            self.channel = channel
            yield

    def channel_sum(self, compute: Callable[[], Field], count: int) -> Field:
        """Totals each of the `count` values that `compute` gives over the channels."""
        totals: list[Any] = [Variable(-self.zero) for _ in range(count)]  # adding −0 is free
        with self.channels():
            for own, term in zip(totals, compute(), strict=True):
                own.add(term)
        return totals

    def load(self, name: str, *part: int) -> Value:
        plane = self.plane(name, *part)
        if name == "excess":
            return from_bytes(plane.load(self.position, fill=as_bytes(self.zero)), self.zero)
        value = plane.load(self.position, self.mask)
        return self.scaled(value) if name == "data" else value

    def store(self, name: str, value: Value, *part: int) -> None:
        """Writes the current vector. Interleaved problems that have ended keep their values."""
        if self._ended is not None and name != "scratch":
            value = value.unless(self._ended, self.load(name, *part))
        plane = self.plane(name, *part)
        plane.store(self.position, as_bytes(value) if name == "excess" else value, self.mask)

    def load_field(self, name: str) -> Field:
        """One value per direction, also from the arrays that have one per norm."""
        if self.isotropic and name in _PER_NORM:
            return [self.load(name)] * self.ndim
        return [self.load(name, part, self.ndim) for part in range(self.ndim)]

    def store_field(self, name: str, field: Field) -> None:
        for part, value in enumerate(field):
            self.store(name, value, part, len(field))

    def weights(self) -> Field:
        if self.has("weight"):
            return self._uniform
        maps = (self.nth_plane("weight_map", index) for index in self._weight_indices)
        return [weight.load(self.position, self.mask) for weight in maps]

    def add_weight_grads(self, terms: Field) -> None:
        """Adds one term per group to the gradient of its weight, which is always a map."""
        for axis, term in enumerate(terms):
            grad = self.nth_plane("weight_grad", self._weight_indices[axis])
            grad.store(self.position, grad.load(self.position, self.mask) + term, self.mask)

    def confine(self, x: Value) -> Value:
        """x within its bounds, or for a tangent zero wherever a bound is active."""
        if self.has("box"):
            return x.within(*self.pair("box"))
        return x * self.load("free") if self.has("free") else x

    def factors(self) -> Field:
        """What the differences are multiplied by."""
        if not self.has("skew"):
            return self.axis_weights
        return product(self.axis_weights, self.load_field("skew"))

    def gradient(self, name: str) -> Field:
        """D applied to a signal."""
        plane = self.plane(name)
        ahead = [plane.shifted(step).load(self.position, self.mask) for _, step in self.neighbours]
        if self.interleaved:
            here = plane.load(self.position)
        else:
            beyond = plane.broadcast(self.next_pixel)
            here = plane.load(self.position, self.mask, beyond)
            ahead.append(here.slid(beyond, 1))
        return product(self.factors(), [value - here for value in ahead])

    def _here_and_behind(self, name: str) -> tuple[Field, Field]:
        """A field on the edges that leave these pixels, and on those that enter them."""
        planes = [self.plane(name, part, self.ndim) for part in range(self.ndim)]
        field = self.load_field(name)
        behind = [
            plane.shifted(step).load(self.position, self.mask)
            for plane, (step, _) in zip(planes, self.neighbours, strict=False)
        ]
        if not self.interleaved:
            behind.append(planes[-1].broadcast(self.previous_pixel).slid(field[-1], self.count - 1))
        return field, behind

    def adjoint(self, name: str, first_axis: int = 0) -> Value:
        """Dᵀ applied to a field. Wrapping around also suits Neumann, whose last edges hold zero."""
        here, behind = self._here_and_behind(name)
        if self.has("skew"):
            here, behind = map(product, (here, behind), self._here_and_behind("skew"))
        return total(product(self.axis_weights, each(operator.sub, behind, here))[first_axis:])

    def _offsets(self, index: Index, size: Index, stride: Index) -> tuple[Index, Index]:
        """The steps to the neighbours behind and ahead. Past a Neumann boundary the latter is 0."""
        span = (size - 1) * stride
        back = (-stride).unless(index.equals(0), span)
        wrapped = (-span).unless(~self.layout.periodic, 0)
        return back, stride.unless(index.equals(size - 1), wrapped)

    def walk_row(self, slab: Index, row: Index, visit: Callable[[], None]) -> None:
        """Emit `visit` for the full vectors of a row, and again with a mask for its last one."""
        layout, width, count = self.layout, self.layout.width, self.count
        start = slab * self.slab_size + row * self.row_size
        axes = (slab, layout.slabs, self.slab_size), (row, layout.rows, self.row_size)
        self.neighbours = outer = [self._offsets(*axis) for axis in axes[: self.ndim - 1]]
        if self.interleaved:
            for column in self.range(width):
                self.position = start + column * count
                self.neighbours = [*outer, self._offsets(column, width, self.index(count))]
                visit()
            return
        end, last = start + width - 1, start + self.last_column
        self.previous_pixel = previous = Variable(end)
        for position in self.range(start, last, count):
            self.position, self.next_pixel, self.mask = position, position + count, None
            visit()
            previous.set(self.next_pixel - 1)
        self.position, self.mask = last, self.last_mask
        self.next_pixel = end.unless(layout.periodic, start)
        visit()

    def valid(self, value: Value) -> Value:
        """The value, with zero in the lanes beyond the row."""
        return value if self.mask is None else self.zero.unless(self.mask, value)

    def keep(self, totals: list[Variable]) -> None:
        """Writes each problem's totals to "sums"."""
        for lane in range(self.pixel):
            for index, own in enumerate(totals):
                place = (self.unit * self.pixel + lane) * len(totals) + index
                self.arrays["sums"].store(
                    place, own.lane(lane) if self.interleaved else own.total()
                )


def over_region(sums: int = 0) -> Callable[[Callable[[PixelCell], Any]], Any]:
    """Runs a formula on a region, and keeps the totals of the `sums` values that it returns.

    Rows are summed in the dtype of x, and the rest in float64. Negative slabs wrap around.
    """

    def decorate(formula: Callable[[PixelCell], Any]) -> Any:
        @emitted()
        def emit(work: Any, unit: Index, slot: Index, region: Any, row: Any) -> None:
            cell = PixelCell(work, unit, slot, row)
            totals = [Variable(cell.zero.converted("fpext", DOUBLE)) for _ in range(sums)]

            def visit() -> None:
                for own, term in zip(in_row, formula(cell) or (), strict=True):
                    own.add(cell.valid(term))

            for slab in cell.range(*region):
                wrapped = slab.unless(slab < 0, slab + work.layout.slabs)
                for number in cell.range(work.layout.rows if cell.ndim == 3 else 1):
                    in_row = [Variable(cell.zero) for _ in range(sums)]
                    cell.walk_row(wrapped, number, visit)
                    for own, part in zip(totals, in_row, strict=True):
                        own.add(part.converted("fpext", DOUBLE))
            cell.keep(totals)

        return emit

    return decorate
