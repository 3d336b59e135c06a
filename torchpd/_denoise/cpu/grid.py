"""Walking a signal one vector of pixels at a time, with its neighbours and boundaries.

A signal is `slabs` × `rows` × `width`: an image has one row per slab and a 1-D signal one slab.
A formula decorated with `over_slabs` becomes a Numba function of (work, problem, slot, first,
last, coefficients), where the types in `work` select the variant.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from torch import Tensor

from ..._jit.lanes import INDEX, LANE, Lanes, Memory, Variable, splat
from ..geometry import Geometry
from ..projections import Ball, Projection

Array = np.ndarray
Field = list[Lanes]  # one entry per direction


class Layout(NamedTuple):
    slabs: int
    rows: int
    width: int
    periodic: bool
    channels: int | None  # None unless coupled
    isotropic: bool | None  # None unless true
    axis_weights: tuple[float, ...]


def layout_of(geometry: Geometry, shape: Sequence[int]) -> Layout:
    (weights, periodic, isotropic, coupled), (_, channels, *outer, width) = geometry, shape
    slabs, rows = (*outer, 1, 1)[:2]
    variant = channels if coupled else None, isotropic or None
    return Layout(slabs, rows, width, periodic, *variant, weights)


class Work(NamedTuple):
    """The flat arrays that formulas may name. Whatever is None is compiled out."""

    layout: Layout
    data: Array
    scratch: Array
    x: Array | None = None
    flow: Array | None = None
    unprojected: Array | None = None
    weight: Array | None = None
    weight_map: Array | None = None
    dual: Array | None = None
    normal: Array | None = None
    softness: Array | None = None
    x_grad: Array | None = None
    field_grad: Array | None = None
    data_grad: Array | None = None
    weight_grad: Array | None = None


def flat(tensor: Tensor) -> Array:
    """A view of the tensor's memory if that is contiguous, as it must be for a result."""
    return tensor.contiguous().numpy(force=True).ravel()


def work_of(projection: Projection, data: Tensor, scratch_planes: int) -> Work:
    """With the problem's own arrays, and scratch space for so many signals."""
    layout, (count, _, *shape) = layout_of(projection.geometry, data.shape), data.shape
    shared = layout, flat(data), flat(data.new_empty(scratch_planes * data.numel() // count))
    if not isinstance(projection, Ball):
        return Work(*shared, normal=flat(projection.normal), softness=flat(projection.softness))
    if projection.has_weight_map:
        return Work(*shared, weight_map=flat(projection.weight.expand(-1, -1, *shape)))
    return Work(*shared, weight=flat(projection.weight))


def _members(builder: Any, kind: Any, value: Any) -> dict[str, tuple[Any, Any]]:
    return {
        name: (member, builder.extract_value(value, index))
        for index, (name, member) in enumerate(zip(kind.fields, kind.types, strict=True))
        if not isinstance(member, types.NoneType)
    }


class Cell:
    """The current vector of pixels. Arrays go by their names in the work tuple.

    An array named "scratch" is indexed by thread slot, all others by problem.
    """

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        self.builder = builder
        arrays, self.problem, self.slot, _first, _last, coefficients = args
        work = _members(builder, signature.args[0], arrays)
        layout = {key: value for key, (_, value) in _members(builder, *work.pop("layout")).items()}
        self.arrays = {name: Memory(context, builder, *member) for name, member in work.items()}
        self.slabs, self.rows, self.width = layout["slabs"], layout["rows"], layout["width"]
        self.periodic, self.channel_count = layout["periodic"], layout.get("channels", INDEX(1))
        self.coupled, self.isotropic = "channels" in layout, "isotropic" in layout
        self.volume = builder.mul(builder.mul(self.slabs, self.rows), self.width)
        vector = self.arrays["x"].vector
        self.count, self.zero = vector.count, Lanes(builder, vector(None))
        self.limits = np.finfo(f"f{self.arrays['x'].itemsize}")
        self.axis_weights = [
            Lanes(builder, splat(builder, builder.fptrunc(weight, vector.element), self.count))
            for weight in cgutils.unpack_tuple(builder, layout["axis_weights"])
        ]
        self.ndim = len(self.axis_weights)
        self.coefficients = [
            Lanes(builder, splat(builder, value, self.count))
            for value in cgutils.unpack_tuple(builder, coefficients)
        ]
        self.channel = INDEX(0)
        if self.has("weight"):
            self.uniform = self.arrays["weight"].broadcast(self.problem)
        self.last_column = builder.and_(builder.sub(self.width, INDEX(1)), INDEX(-self.count))
        remainder = builder.trunc(builder.sub(self.width, self.last_column), LANE)
        lanes = ir.VectorType(LANE, self.count)(list(range(self.count)))
        self.last_mask = builder.icmp_signed("<", lanes, splat(builder, remainder, self.count))
        self.position = self.previous_pixel = self.next_pixel = self.mask = None
        self.neighbours: list[tuple[Any, Any]] = []  # per outer axis: offsets back and ahead

    def has(self, name: str) -> bool:
        return name in self.arrays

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
        totals = [Variable(self.zero) for _ in range(count)]
        with self.channels():
            for total, term in zip(totals, compute(), strict=True):
                total.add(term)
        return [total.get() for total in totals]

    def _plane(self, name: str, part: int = 0, parts: int = 1, per_channel: bool = True) -> Memory:
        builder, plane = self.builder, self.slot if name == "scratch" else self.problem
        if per_channel:
            plane = builder.add(builder.mul(plane, self.channel_count), self.channel)
        plane = builder.add(builder.mul(plane, INDEX(parts)), INDEX(part))
        return self.arrays[name].shifted(builder.mul(plane, self.volume))

    def load(self, name: str, *where: Any, **how: Any) -> Lanes:
        return self._plane(name, *where, **how).load(self.position, self.mask)

    def store(self, name: str, value: Lanes, *where: Any, **how: Any) -> None:
        self._plane(name, *where, **how).store(self.position, value, self.mask)

    def load_field(self, name: str, **how: Any) -> Field:
        return [self.load(name, part, self.ndim, **how) for part in range(self.ndim)]

    def store_field(self, name: str, field: Field) -> None:
        for part, value in enumerate(field):
            self.store(name, value, part, self.ndim)

    def weight(self) -> Lanes:
        return self.uniform if self.has("weight") else self.load("weight_map", per_channel=False)

    def gradient(self, name: str) -> Field:
        """D applied to a signal."""
        plane = self._plane(name)
        beyond = plane.broadcast(self.next_pixel)
        here = plane.load(self.position, self.mask, beyond)
        ahead = [plane.shifted(step).load(self.position, self.mask) for _, step in self.neighbours]
        ahead.append(here.slid(beyond, 1))
        return [w * (value - here) for w, value in zip(self.axis_weights, ahead, strict=True)]

    def adjoint(self, name: str) -> Lanes:
        """Dᵀ applied to a field. Wrapping around also suits Neumann, whose last edges hold zero."""
        planes = [self._plane(name, part, self.ndim) for part in range(self.ndim)]
        field = self.load_field(name)
        behind = [
            plane.shifted(step).load(self.position, self.mask)
            for plane, (step, _) in zip(planes, self.neighbours, strict=False)
        ]
        behind.append(planes[-1].broadcast(self.previous_pixel).slid(field[-1], self.count - 1))
        parts = zip(self.axis_weights, behind, field, strict=True)
        return sum((weight * (before - here) for weight, before, here in parts), self.zero)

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
        slab_size = builder.mul(self.rows, self.width)
        start = builder.add(builder.mul(slab, slab_size), builder.mul(row, self.width))
        end = builder.add(start, builder.sub(self.width, INDEX(1)))
        axes = (slab, self.slabs, slab_size), (row, self.rows, self.width)
        self.neighbours = [self._offsets(*axis) for axis in axes[: self.ndim - 1]]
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

    def valid(self, value: Lanes) -> Lanes:
        """Zero in the lanes beyond the row."""
        mask = self.mask
        return value if mask is None else self.zero.unless(Lanes(self.builder, mask), value)


def over_slabs(sums: int = 0) -> Callable[[Callable[[Cell], Any]], Any]:
    """Run a formula on slabs first..last−1, negative ones wrapping, and total what it returns."""

    def decorate(formula: Callable[[Cell], Any]) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            cell, (*_, first, last, _row) = Cell(context, builder, signature, args), args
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
                        total.add(part.get().widened())
            results = [total.get().total() for total in totals]
            return context.make_tuple(builder, signature.return_type, results)

        def declare(
            _: Any, work: Any, problem: Any, slot: Any, first: Any, last: Any, row: Any
        ) -> Any:
            result = types.Tuple([types.float64] * sums)
            return result(work, *[types.int64] * 4, row), emit

        return intrinsic(declare)

    return decorate
