"""Moving a block of parallel lines between a signal and the buffers of `knots`.

The formulas on the way are those of `_denoise.solve.chains`. Lines along the last axis lie in
memory one after the other, and are transposed in tiles.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..._jit.lanes import Memory, transposed
from ..._jit.values import INDEX, Value
from .grid import Unit, members
from .knots import Lines

BUFFERS = 4  # weights, values, flow and x


class Block(NamedTuple):
    """In memory it has `rows` that are `step` apart, each of `tiles` vectors."""

    axis: int
    length: int
    lanes: int  # the bits of those in use
    origin: int
    rows: int
    step: int
    tiles: int
    tail: int  # the bits in use of a row's last vector
    across: bool  # whether a row is a line, and not one position of all lines


class _View(Unit):
    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        (work, unit, slot, block, buffers, row), kinds = args, signature.args
        super().__init__(context, builder, kinds[0], work, unit, slot)
        self.block = Block._make(value for _, value in members(builder, kinds[3], block).values())
        self.coefficients = list(map(self.shared, cgutils.unpack_tuple(builder, row)))
        memory = Memory(context, builder, kinds[4], buffers)
        size = builder.sdiv(memory.array.nitems, INDEX(BUFFERS))
        parts = [memory.shifted(builder.mul(size, INDEX(index))) for index in range(BUFFERS)]
        live = Value(builder, self._mask(self.block.lanes))
        self.lines = Lines(
            parts, self.block.length, live, self.has("weight_map"), float(self.limits.eps)
        )
        self.is_first_axis = builder.icmp_signed("==", self.block.axis, INDEX(0))
        self.offset = self.mask = None

    def _mask(self, bits: Any) -> Any:
        packed = self.builder.trunc(bits, ir.IntType(self.count))
        return self.builder.bitcast(packed, ir.VectorType(ir.IntType(1), self.count))

    def plane(self, name: str, parts: int = 1, part: Any = INDEX(0)) -> Memory:  # noqa: B008
        plane = self.index(self.slot if name == "scratch" else self.unit, INDEX(parts), part)
        return self.arrays[name].shifted(self.builder.mul(plane, self.volume))

    def flow(self) -> Memory:
        return self.plane("flow", self.ndim, self.block.axis)

    def total(self) -> Memory:
        """Of the data and each m. With one copy, x is not read again and can hold it."""
        return self.plane("x" if self.ndim == 2 else "scratch")

    def multiplier(self, axis: Any) -> Memory:
        if self.lean:
            is_first = self.builder.icmp_signed("==", axis, INDEX(1))
            return self.plane("carried").unless(is_first, self.plane("flow", self.ndim))
        return self.plane("carried", self.ndim - 1, self.builder.sub(axis, INDEX(1)))

    def load(self, plane: Memory) -> Value:
        # The processor does not foresee the next blocks of lines that run across the rows.
        plane.prefetch(self.builder.add(self.offset, INDEX(2 * self.count)))
        return plane.load(self.offset, self.mask)

    def store(self, plane: Memory, value: Value) -> None:
        if self.interleaved and self.mask is not None:  # any of the problems may have ended
            kept = plane.load(self.offset)
            plane.store(self.offset, kept.unless(Value(self.builder, self.mask), value))
        else:
            plane.store(self.offset, value, self.mask)

    def each(self, visit: Callable[[Any], None]) -> None:
        """Emit `visit` for each vector of the block, with its place in the buffers."""
        builder, block, count = self.builder, self.block, INDEX(self.count)
        full = builder.icmp_signed("==", block.tail, INDEX((1 << self.count) - 1))
        with cgutils.for_range(builder, block.rows) as rows:
            start = self.index(rows.index, block.step, block.origin)

            def at(tile: Any, mask: Any) -> None:
                self.offset, self.mask = self.index(tile, count, start), mask
                visit(self.lines.at(self.index(tile, count, rows.index)))

            whole = builder.sub(block.tiles, builder.zext(builder.not_(full), INDEX))
            with cgutils.for_range(builder, whole) as tiles:
                at(tiles.index, None)
            with builder.if_then(builder.not_(full)):
                at(whole, self._mask(block.tail))

    def transpose(self, first: Memory, count: int) -> None:
        """`count` buffers from `first` on, if the block needs it."""
        builder, lines = self.builder, self.lines
        distance = builder.sub(lines.flow.origin, lines.values.origin)
        with builder.if_then(self.block.across), cgutils.for_range(builder, INDEX(count)) as which:
            buffer = first.shifted(builder.mul(which.index, distance))
            with cgutils.for_range(builder, self.block.tiles) as tiles:
                tile = buffer.shifted(builder.mul(tiles.index, INDEX(self.count**2)))
                places = [INDEX(row * self.count) for row in range(self.count)]
                for place, row in zip(
                    places, transposed([tile.load(p) for p in places]), strict=True
                ):
                    tile.store(place, row)


def _on_block(emit: Callable[[_View], Any]) -> Any:
    """A Numba function from (work, unit, slot, block, buffers, coefficients) to an integer."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit(_View(context, builder, signature, args)) or INDEX(0)

    def declare(_: Any, work: Any, unit: Any, slot: Any, block: Any, buffers: Any, row: Any) -> Any:
        return types.int64(work, types.int64, types.int64, block, buffers, row), generate

    return intrinsic(declare)


@_on_block
def gather(view: _View) -> None:
    """The values are divided by the axis weight, which leaves the flow in its own units."""
    (beta, inverse, acts, last_acts), lines, builder = view.coefficients, view.lines, view.builder

    def lean_total() -> Value:
        """With ρ = 1, each multiplier is now minus its m."""
        first, second = (view.load(view.multiplier(INDEX(axis))) for axis in (1, 2))
        return view.scaled(view.load(view.plane("data"))) - first - second

    def with_values(values: Callable[[], Value], from_x: bool = False) -> None:
        def visit(place: Any) -> None:
            lines.values.store(place, inverse * values())
            target, source = (lines.x, view.plane("x")) if from_x else (lines.flow, view.flow())
            target.store(place, view.load(source))
            if lines.mapped:
                weights = builder.mul(view.weight_index(view.block.axis), view.volume)
                lines.weights.store(
                    place, acts * view.load(view.arrays["weight_map"].shifted(weights))
                )

        view.each(visit)

    with builder.if_else(view.is_first_axis) as (first, other):
        with first:
            with_values(lean_total if view.lean else lambda: view.load(view.total()), view.lean)
        with other:
            multiplier = view.multiplier(view.block.axis)
            with_values(lambda: beta * view.load(view.plane("x")) + view.load(multiplier))
    view.transpose(lines.weights if lines.mapped else lines.values, 2 + lines.mapped)
    if lines.mapped:
        lines.weights.store(lines.at(lines.last), last_acts * lines.weight(lines.last))
    else:
        weight = acts * view.uniform("weight", view.weight_index(view.block.axis))
        lines.weights.store(INDEX(0), weight)
        lines.weights.store(INDEX(view.count), last_acts * weight)
    if view.lean:
        with builder.if_then(view.is_first_axis):
            lines.mark_jumps()


@_on_block
def guess_knots(view: _View) -> None:
    view.lines.guess_knots()


@_on_block
def sweep(view: _View) -> Any:
    return view.lines.sweep(view.periodic)


@_on_block
def scatter(view: _View) -> None:
    beta, stretch, damping, factor, shrink = view.coefficients
    lines = view.lines
    builder = view.builder
    view.transpose(lines.flow, 2)

    def update_x(place: Any) -> None:
        x = factor * shrink * lines.x.load(place)
        if view.lean:  # the last pass would only add rounding
            x = view.load(view.plane("x")).unless(beta > 0, x)
        view.store(view.plane("x"), x)
        if not view.lean:
            view.store(view.flow(), lines.flow.load(place))
        for axis in range(1, view.ndim):
            multiplier = view.multiplier(INDEX(axis))
            moved = view.load(multiplier) + damping * beta * x
            is_shared = view.lean and axis == 1  # with the flow, which the last pass leaves there
            view.store(
                multiplier, lines.flow.load(place).unless(beta > 0, moved) if is_shared else moved
            )

    def update_copy(place: Any) -> None:
        """Adds m to the total, and leaves of λ what does not depend on the next x."""
        multiplier, scaled = view.multiplier(view.block.axis), beta * view.load(view.plane("x"))
        relaxed = scaled + stretch * (factor * lines.x.load(place) - scaled)
        dual = view.load(multiplier)
        if not view.lean:
            total = view.scaled(view.load(view.plane("data")))
            if view.ndim > 2:
                later = builder.icmp_signed(">", view.block.axis, INDEX(1))
                total = total.unless(Value(builder, later), view.load(view.total()))
            view.store(view.total(), total + (relaxed - dual))
        view.store(multiplier, dual - damping * relaxed)
        view.store(view.flow(), lines.flow.load(place))

    with builder.if_else(view.is_first_axis) as (first, other):
        with first:
            view.each(update_x)
        with other:
            view.each(update_copy)
