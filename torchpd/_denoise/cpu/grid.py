"""Walking a signal one vector at a time, with its neighbours and boundaries.

A formula decorated with `over_region` becomes a Numba function of (work, unit, slot, region,
coefficients), where the types in `work` select the variant.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numba import types

from ..._jit.lanes import Memory, emitted, leading_lanes
from ..._jit.values import DOUBLE, Emitter, Flag, Index, Value, Variable
from .excess import as_bytes, from_bytes

Field = list[Value]  # one entry per direction


class Unit(Emitter):
    """One unit of a `Work`, whose arrays go by their names."""

    def __init__(self, work: Any, unit: Index, slot: Index, coefficients: list[Value]) -> None:
        super().__init__(unit.builder)
        self.unit, self.slot, self.arrays, self.layout = unit, slot, work._asdict(), work.layout
        self.slabs, self.rows, self.width, self.periodic, channels, *_ = layout = work.layout
        self.coupled, self.isotropic, self.interleaved, self.lean = (
            part is not None
            for part in (channels, layout.isotropic, layout.interleaved, layout.lean)
        )
        self.channel, self.channel_count = self.index(0), channels if self.coupled else 1
        self.count, self.zero, self.limits = (
            work.x.count,
            work.x.zero,
            np.finfo(f"f{work.x.itemsize}"),
        )
        self.pixel = self.count if self.interleaved else 1  # its size in memory
        self.row_size = self.width * self.pixel
        self.slab_size = self.rows * self.row_size
        self.axis_weights, self.coefficients = (
            [number.converted("fptrunc", work.x.element).spread(self.count) for number in numbers]
            for numbers in (layout.axis_weights, coefficients)
        )
        self.ndim = len(self.axis_weights)
        self.mask: Flag | None = None  # of the current vector's lanes, unless all count

    def has(self, name: str) -> bool:
        return self.arrays[name] is not None

    def uniform(self, name: str, index: Index) -> Value:
        """An entry that holds for all pixels of a problem."""
        array = self.arrays[name]
        return array.load(index * self.pixel) if self.interleaved else array.broadcast(index)

    def pair(self, name: str) -> tuple[Value, Value]:
        """Of an array with two entries per problem and channel."""
        first = 2 * (self.unit * self.channel_count + self.channel)
        return self.uniform(name, first), self.uniform(name, first + 1)

    def scaled(self, data: Value) -> Value:
        if not self.has("affine"):
            return data
        center, factor = self.pair("affine")
        return (data - center) * factor

    def nth_plane(self, name: str, number: Index) -> Memory:
        return self.arrays[name].shifted(number * (self.slabs * self.slab_size))

    def plane(
        self, name: str, part: Index | int = 0, parts: int = 1, per_channel: bool = True
    ) -> Memory:
        number = self.slot if name == "scratch" else self.unit
        if per_channel and name != "skew":
            number = number * self.channel_count + self.channel
        return self.nth_plane(name, number * parts + part)

    def weight_index(self, axis: Index | int) -> Index:
        """Of this unit's weight for an axis, among all weights or weight maps."""
        parts = self.layout.weight_parts
        return self.unit * parts + self.index(0 if self.isotropic else axis).at_most(parts - 1)


class Cell(Unit):
    """The current vector of pixels."""

    position: Index
    previous_pixel: Index
    next_pixel: Index
    neighbours: list[tuple[Index, Index]]  # offsets back and ahead, per axis but the lanes' own

    def __init__(self, work: Any, unit: Index, slot: Index, coefficients: list[Value]) -> None:
        super().__init__(work, unit, slot, coefficients)
        self._weight_indices = [self.weight_index(axis) for axis in range(self.ndim)]
        if self.has("weight"):
            self._uniform = [self.uniform("weight", index) for index in self._weight_indices]
        self._ended = self.uniform("running", unit) < 1 if self.interleaved else None
        self.last_column = self.width - 1 & -self.count
        self.last_mask = leading_lanes(self.width - self.last_column, self.count)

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
        totals: list[Any] = [Variable(-self.zero) for _ in range(count)]  # adding −0 is free
        with self.channels():
            for total, term in zip(totals, compute(), strict=True):
                total.add(term)
        return totals

    def load(self, name: str, *where: Any, **how: Any) -> Value:
        plane = self.plane(name, *where, **how)
        if name == "excess":
            return from_bytes(plane.load(self.position, fill=as_bytes(self.zero)), self.zero)
        value = plane.load(self.position, self.mask)
        return self.scaled(value) if name == "data" else value

    def store(self, name: str, value: Value, *where: Any, **how: Any) -> None:
        """Problems that have ended keep their values."""
        if self._ended is not None and name != "scratch":
            value = value.unless(self._ended, self.load(name, *where, **how))
        plane = self.plane(name, *where, **how)
        plane.store(self.position, as_bytes(value) if name == "excess" else value, self.mask)

    def load_field(self, name: str, **how: Any) -> Field:
        return [self.load(name, part, self.ndim, **how) for part in range(self.ndim)]

    def store_field(self, name: str, field: Field, **how: Any) -> None:
        for part, value in enumerate(field):
            self.store(name, value, part, len(field), **how)

    def weights(self) -> Field:
        if self.has("weight"):
            return self._uniform
        maps = (self.nth_plane("weight_map", index) for index in self._weight_indices)
        return [weight.load(self.position, self.mask) for weight in maps]

    def add_weight_grads(self, terms: Field) -> None:
        """One term per group, to a map of each weight."""
        for axis, term in enumerate(terms):
            total = self.nth_plane("weight_grad", self._weight_indices[axis])
            total.store(self.position, total.load(self.position, self.mask) + term, self.mask)

    def confine(self, x: Value) -> Value:
        if self.has("box"):
            return x.within(*self.pair("box"))
        return x * self.load("free") if self.has("free") else x

    def factors(self) -> Field:
        """Of the differences."""
        if not self.has("skew"):
            return self.axis_weights
        return [
            w * skew for w, skew in zip(self.axis_weights, self.load_field("skew"), strict=True)
        ]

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
        return [w * (value - here) for w, value in zip(self.factors(), ahead, strict=True)]

    def _here_and_behind(self, name: str) -> tuple[Field, Field]:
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
        fields = self._here_and_behind(name)
        if self.has("skew"):
            pairs = zip(fields, self._here_and_behind("skew"), strict=True)
            first, second = ([a * b for a, b in zip(*pair, strict=True)] for pair in pairs)
            fields = first, second
        parts = list(zip(self.axis_weights, *fields, strict=True))[first_axis:]
        return sum((weight * (before - here) for weight, here, before in parts), -self.zero)

    def _offsets(self, index: Index, size: Index, stride: Index) -> tuple[Index, Index]:
        span = (size - 1) * stride
        back, wrapped = (-stride).unless(index.equals(0), span), (-span).unless(~self.periodic, 0)
        return back, stride.unless(index.equals(size - 1), wrapped)

    def walk_row(self, slab: Index, row: Index, visit: Callable[[], None]) -> None:
        """Emit `visit` for the full vectors of a row, and again with a mask for its last one."""
        start, count = slab * self.slab_size + row * self.row_size, self.count
        axes = (slab, self.slabs, self.slab_size), (row, self.rows, self.row_size)
        self.neighbours = outer = [self._offsets(*axis) for axis in axes[: self.ndim - 1]]
        if self.interleaved:
            for column in self.range(self.width):
                self.position = start + column * count
                self.neighbours = [*outer, self._offsets(column, self.width, self.index(count))]
                visit()
            return
        end, last = start + self.width - 1, start + self.last_column
        self.previous_pixel = previous = Variable(end)
        for position in self.range(start, last, count):
            self.position, self.next_pixel, self.mask = position, position + count, None
            visit()
            previous.set(self.next_pixel - 1)
        self.position, self.mask = last, self.last_mask
        self.next_pixel = end.unless(self.periodic, start)
        visit()

    def valid(self, value: Value) -> Value:
        """Zero in the lanes beyond the row."""
        return value if self.mask is None else self.zero.unless(self.mask, value)

    def keep(self, totals: list[Variable]) -> None:
        """Write each problem's totals to "sums"."""
        for lane in range(self.pixel):
            for index, total in enumerate(totals):
                place = (self.unit * self.pixel + lane) * len(totals) + index
                self.arrays["sums"].store(
                    place, total.lane(lane) if self.interleaved else total.total()
                )


def over_region(sums: int = 0, kept: bool = False) -> Callable[[Callable[[Cell], Any]], Any]:
    """Run a formula on a region, and total what it returns, or have that `kept` in "sums".

    Negative slabs wrap around.
    """

    def decorate(formula: Callable[[Cell], Any]) -> Any:
        @emitted(*[types.float64] * (0 if kept else sums))
        def emit(work: Any, unit: Index, slot: Index, region: list[Index], row: Field) -> Field:
            cell = Cell(work, unit, slot, row)
            totals = [Variable(cell.zero.converted("fpext", DOUBLE)) for _ in range(sums)]

            def visit() -> None:
                for total, term in zip(in_row, formula(cell) or (), strict=True):
                    total.add(cell.valid(term))

            for slab in cell.range(region[0], region[1]):
                wrapped = slab.unless(slab < 0, slab + cell.slabs)
                for number in cell.range(cell.rows if cell.ndim == 3 else 1):
                    in_row = [Variable(cell.zero) for _ in range(sums)]
                    cell.walk_row(wrapped, number, visit)
                    for total, part in zip(totals, in_row, strict=True):
                        total.add(part.converted("fpext", DOUBLE))
            if kept:
                cell.keep(totals)
            return [] if kept else [total.total() for total in totals]

        return emit

    return decorate
