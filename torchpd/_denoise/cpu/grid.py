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
from numba.core import cgutils
from numba.extending import intrinsic

from ..._jit.lanes import Memory, leading_lanes
from ..._jit.values import INDEX, LANE, Value, Variable, splat
from .excess import as_bytes, from_bytes

Field = list[Value]  # one entry per direction


def members(builder: Any, kind: Any, value: Any) -> dict[str, tuple[Any, Any]]:
    """The types and values in a named tuple, without those that are None."""
    return {
        name: (member, builder.extract_value(value, index))
        for index, (name, member) in enumerate(zip(kind.fields, kind.types, strict=True))
        if not isinstance(member, types.NoneType)
    }


class Unit:
    """One unit of a `Work`, whose arrays go by their names."""

    def __init__(self, context: Any, builder: Any, kind: Any, work: Any, unit: Any, slot: Any):
        self.builder, self.unit, self.slot = builder, unit, slot
        arrays = members(builder, kind, work)
        layout = {key: value for key, (_, value) in members(builder, *arrays.pop("layout")).items()}
        self.arrays = {name: Memory(context, builder, *member) for name, member in arrays.items()}
        self.slabs, self.rows, self.width = layout["slabs"], layout["rows"], layout["width"]
        self.periodic, self.channel_count = layout["periodic"], layout.get("channels", INDEX(1))
        self.coupled, self.isotropic = "channels" in layout, "isotropic" in layout
        self.interleaved, self.weight_parts = "interleaved" in layout, layout["weight_parts"]
        self.vector = vector = self.arrays["x"].vector
        self.count, self.zero = vector.count, Value(builder, vector(None))
        self.pixel = INDEX(self.count if self.interleaved else 1)  # its size in memory
        self.row_size = builder.mul(self.width, self.pixel)
        self.slab_size = builder.mul(self.rows, self.row_size)
        self.volume = builder.mul(self.slabs, self.slab_size)
        self.limits = np.finfo(f"f{self.arrays['x'].itemsize}")
        self.axis_weights = list(
            map(self.shared, cgutils.unpack_tuple(builder, layout["axis_weights"]))
        )
        self.ndim, self.lean, self.channel = len(self.axis_weights), "lean" in layout, INDEX(0)

    def pair(self, name: str, channel: Any) -> tuple[Value, Value]:
        """Of an array with two entries per problem and channel."""
        pair = self.index(self.unit, self.channel_count, channel)
        first, second = (self.uniform(name, self.index(pair, INDEX(2), INDEX(i))) for i in (0, 1))
        return first, second

    def scaled(self, data: Value) -> Value:
        if not self.has("affine"):
            return data
        center, factor = self.pair("affine", self.channel)
        return (data - center) * factor

    def has(self, name: str) -> bool:
        return name in self.arrays

    def shared(self, scalar: Any) -> Value:
        narrowed = self.builder.fptrunc(scalar, self.vector.element)
        return Value(self.builder, splat(self.builder, narrowed, self.count))

    def index(self, outer: Any, size: Any, inner: Any) -> Any:
        return self.builder.add(self.builder.mul(outer, size), inner)

    def uniform(self, name: str, index: Any) -> Value:
        """An entry that holds for all pixels of a problem."""
        array = self.arrays[name]
        return (
            array.load(self.builder.mul(index, self.pixel))
            if self.interleaved
            else array.broadcast(index)
        )

    def weight_index(self, axis: Any) -> Any:
        """Of this unit's weight for an axis, among all weights or weight maps."""
        shared = self.builder.icmp_signed("==", self.weight_parts, INDEX(1))
        return self.index(self.unit, self.weight_parts, self.builder.select(shared, INDEX(0), axis))


class Cell(Unit):
    """The current vector of pixels."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        work, unit, slot, _region, coefficients = args
        super().__init__(context, builder, signature.args[0], work, unit, slot)
        self.coefficients = list(map(self.shared, cgutils.unpack_tuple(builder, coefficients)))
        self._axes = [INDEX(0 if self.isotropic else axis) for axis in range(self.ndim)]
        if self.has("weight"):
            self._uniform = [self.uniform("weight", self.weight_index(a)) for a in self._axes]
        self._ended = self.uniform("running", unit) < 1 if self.interleaved else None
        self.last_column = builder.and_(builder.sub(self.width, INDEX(1)), INDEX(-self.count))
        self.last_mask = leading_lanes(
            builder, builder.sub(self.width, self.last_column), self.count
        )
        self.position = self.previous_pixel = self.next_pixel = self.mask = None
        # Offsets back and ahead, per axis but that which runs along the lanes.
        self.neighbours: list[tuple[Any, Any]] = []

    @contextlib.contextmanager
    def channels(self) -> Iterator[None]:
        """Repeats the code emitted inside for every channel."""
        if not self.coupled:
            yield
            return
        with cgutils.for_range(self.builder, self.channel_count) as loop:
            self.channel = loop.index
            yield

    def channel_sum(self, compute: Callable[[], Field], count: int) -> Field:
        totals: list[Any] = [Variable(-self.zero) for _ in range(count)]  # adding −0 is free
        with self.channels():
            for total, term in zip(totals, compute(), strict=True):
                total.add(term)
        return totals

    def _plane(self, name: str, part: int = 0, parts: int = 1, per_channel: bool = True) -> Memory:
        plane = self.slot if name == "scratch" else self.unit
        if per_channel and name != "skew":
            plane = self.index(plane, self.channel_count, self.channel)
        plane = self.index(plane, INDEX(parts), INDEX(part))
        return self.arrays[name].shifted(self.builder.mul(plane, self.volume))

    def _like_weights(self, name: str, axis: int) -> Memory:
        plane = self.weight_index(self._axes[axis])
        return self.arrays[name].shifted(self.builder.mul(plane, self.volume))

    def load(self, name: str, *where: Any, **how: Any) -> Value:
        plane = self._plane(name, *where, **how)
        if name == "excess":
            return from_bytes(plane.in_vectors_of(self.count).load(self.position), self.zero)
        value = plane.load(self.position, self.mask)
        return self.scaled(value) if name == "data" else value

    def store(self, name: str, value: Value, *where: Any, **how: Any) -> None:
        """Problems that have ended keep their values."""
        if self._ended is not None and name != "scratch":
            value = value.unless(self._ended, self.load(name, *where, **how))
        plane = self._plane(name, *where, **how).in_vectors_of(self.count)
        plane.store(self.position, as_bytes(value) if name == "excess" else value, self.mask)

    def load_field(self, name: str, **how: Any) -> Field:
        return [self.load(name, part, self.ndim, **how) for part in range(self.ndim)]

    def store_field(self, name: str, field: Field, **how: Any) -> None:
        for part, value in enumerate(field):
            self.store(name, value, part, len(field), **how)

    def weights(self) -> Field:
        if self.has("weight"):
            return self._uniform
        maps = (self._like_weights("weight_map", axis) for axis in range(self.ndim))
        return [weight.load(self.position, self.mask) for weight in maps]

    def add_weight_grads(self, terms: Field) -> None:
        """One term per group, to a map of each weight."""
        for axis, term in enumerate(terms):
            total = self._like_weights("weight_grad", axis)
            total.store(self.position, total.load(self.position, self.mask) + term, self.mask)

    def confine(self, x: Value) -> Value:
        if self.has("box"):
            return x.within(*self.pair("box", self.channel))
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
        plane = self._plane(name)
        ahead = [plane.shifted(step).load(self.position, self.mask) for _, step in self.neighbours]
        if self.interleaved:
            here = plane.load(self.position)
        else:
            beyond = plane.broadcast(self.next_pixel)
            here = plane.load(self.position, self.mask, beyond)
            ahead.append(here.slid(beyond, 1))
        return [w * (value - here) for w, value in zip(self.factors(), ahead, strict=True)]

    def _here_and_behind(self, name: str) -> tuple[Field, Field]:
        planes = [self._plane(name, part, self.ndim) for part in range(self.ndim)]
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

    def _offsets(self, index: Any, size: Any, stride: Any) -> tuple[Any, Any]:
        builder = self.builder
        end = builder.sub(size, INDEX(1))
        span = builder.mul(end, stride)
        wrapped = builder.select(self.periodic, builder.neg(span), INDEX(0))
        return (
            builder.select(builder.icmp_signed("==", index, INDEX(0)), span, builder.neg(stride)),
            builder.select(builder.icmp_signed("==", index, end), wrapped, stride),
        )

    def walk_row(self, slab: Any, row: Any, visit: Callable[[], None]) -> None:
        """Emit `visit` for the full vectors of a row, and again with a mask for its last one."""
        builder, count = self.builder, INDEX(self.count)
        start = self.index(slab, self.slab_size, builder.mul(row, self.row_size))
        end = builder.add(start, builder.sub(self.width, INDEX(1)))
        axes = (slab, self.slabs, self.slab_size), (row, self.rows, self.row_size)
        self.neighbours = outer = [self._offsets(*axis) for axis in axes[: self.ndim - 1]]
        if self.interleaved:
            with cgutils.for_range(builder, self.width) as columns:
                self.position = self.index(columns.index, count, start)
                self.neighbours = [*outer, self._offsets(columns.index, self.width, count)]
                visit()
            return
        previous = cgutils.alloca_once_value(builder, end)
        last = builder.add(start, self.last_column)
        with cgutils.for_range_slice(builder, start, last, count) as (position, _):
            self.position, self.mask = position, None
            self.previous_pixel = builder.load(previous)
            self.next_pixel = builder.add(position, count)
            visit()
            builder.store(builder.sub(self.next_pixel, INDEX(1)), previous)
        self.position, self.mask = last, self.last_mask
        self.previous_pixel = builder.load(previous)
        self.next_pixel = builder.select(self.periodic, start, end)
        visit()

    def valid(self, value: Value) -> Value:
        """Zero in the lanes beyond the row."""
        mask = self.mask
        return value if mask is None else self.zero.unless(Value(self.builder, mask), value)

    def keep(self, totals: list[Variable]) -> None:
        """Write each problem's totals to "sums"."""
        builder, lanes = self.builder, self.count if self.interleaved else 1
        sums = self.arrays["sums"].shifted(builder.mul(self.unit, INDEX(lanes * len(totals))))
        for index, total in enumerate(totals):
            for lane in range(lanes):
                own = (
                    builder.extract_element(total.value, LANE(lane)) if lanes > 1 else total.total()
                )
                sums.store_entry(INDEX(lane * len(totals) + index), own)


def over_region(sums: int = 0, kept: bool = False) -> Callable[[Callable[[Cell], Any]], Any]:
    """Run a formula on a region, and total what it returns, or have that `kept` in "sums".

    Negative slabs wrap around.
    """

    def decorate(formula: Callable[[Cell], Any]) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            cell = Cell(context, builder, signature, args)
            first, last = cgutils.unpack_tuple(builder, args[3])
            totals = [Variable(cell.zero.widened()) for _ in range(sums)]

            def visit() -> None:
                for total, term in zip(in_row, formula(cell) or (), strict=True):
                    total.add(cell.valid(term))

            with cgutils.for_range(builder, last, start=first) as slabs:
                negative = builder.icmp_signed("<", slabs.index, INDEX(0))
                slab = builder.select(negative, builder.add(slabs.index, cell.slabs), slabs.index)
                with cgutils.for_range(builder, cell.rows if cell.ndim == 3 else INDEX(1)) as rows:
                    in_row = [Variable(cell.zero) for _ in range(sums)]
                    cell.walk_row(slab, rows.index, visit)
                    for total, part in zip(totals, in_row, strict=True):
                        total.add(part.widened())
            if kept:
                cell.keep(totals)
            results = [] if kept else [total.total() for total in totals]
            return context.make_tuple(builder, signature.return_type, results)

        def declare(_: Any, work: Any, unit: Any, slot: Any, region: Any, row: Any) -> Any:
            result, index = types.Tuple([types.float64] * (0 if kept else sums)), types.int64
            return result(work, index, index, types.UniTuple(index, 2), row), emit

        return intrinsic(declare)

    return decorate
