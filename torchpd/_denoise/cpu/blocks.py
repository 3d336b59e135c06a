"""Moving a block of parallel lines between a signal and the buffers of `knots`.

The formulas on the way are those of `_denoise.solve.chains`. Lines along the last axis lie in
memory one after the other, and are transposed in tiles. `gather`, `sweep` and `scatter` are Numba
functions of (work, unit, slot, block, buffers, coefficients).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types

from ..._jit.lanes import Memory, emitted, transposed
from ..._jit.values import Flag, Index, Value
from .grid import Unit
from .knots import LaneLines, LineBuffers


class LineBlock(NamedTuple):
    """Up to a vector of parallel lines.

    In memory it has `rows` that are `step` apart, each of `tiles` vectors.
    """

    axis: int
    length: int
    lanes: int  # the bits of those in use
    origin: int
    rows: int
    step: int
    tiles: int
    tail: int  # the bits in use of a row's last vector
    across: bool  # whether a row is a line, and not one position of all lines


class _BlockAccess(Unit):
    """Emits the loads and stores of one block of a unit."""

    offset: Index  # of the current vector

    def __init__(
        self,
        work: Any,
        unit: Index,
        slot: Index,
        block: Any,
        buffers: LineBuffers,
        row: list[Value],
    ) -> None:
        super().__init__(work, unit, slot)
        self.coefficients = self.vectors(row)
        self.block, live, eps = block, self._mask(block.lanes), float(self.limits.eps)
        self.lines = LaneLines(buffers, block.length, live, self.has("weight_map"), eps)
        self.is_first_axis = block.axis.equals(0)

    def _mask(self, bits: Index) -> Flag:
        """The lanes of these bits, as flags."""
        packed = bits.converted("trunc", ir.IntType(self.count))
        return packed.converted("bitcast", ir.VectorType(ir.IntType(1), self.count))

    def flow(self) -> Memory:
        return self.plane("flow", self.block.axis, self.ndim)

    def total(self) -> Memory:
        """The plane for the data plus each m. With one copy, x is not read again and holds it."""
        return self.plane("x" if self.ndim == 2 else "scratch")

    def multiplier(self, axis: Index | int) -> Memory:
        """The plane of an axis's λ. Lean chains keep the first in the place of the first flow."""
        if self.lean:
            is_first = self.index(axis).equals(1)
            return self.plane("carried").unless(is_first, self.plane("flow", 0, self.ndim))
        return self.plane("carried", axis - 1, self.ndim - 1)

    def load(self, plane: Memory) -> Value:
        return plane.load(self.offset, self.mask)

    def store(self, plane: Memory, value: Value) -> None:
        """Writes the current vector's lanes that are in use."""
        # With a problem per lane, the mask has holes wherever one has ended. `Memory.store` takes
        # only masks of leading lanes, so the old values are blended in instead.
        if self.interleaved and self.mask is not None:
            plane.store(self.offset, plane.load(self.offset).unless(self.mask, value))
        else:
            plane.store(self.offset, value, self.mask)

    def each(self, visit: Callable[[Index], None]) -> None:
        """Emit `visit` for each vector of the block, with its place in the buffers."""
        block, count = self.block, self.count
        is_ragged = block.tail < (1 << count) - 1
        whole = block.tiles.unless(is_ragged, block.tiles - 1)

        def at(row: Index, tile: Index, mask: Flag | None) -> None:
            self.offset, self.mask = block.origin + row * block.step + tile * count, mask
            visit((tile * count + row) * count)

        for row in self.range(block.rows):
            for tile in self.range(whole):
                at(row, tile, None)
            with self.when(is_ragged):
                at(row, whole, self._mask(block.tail))

    def transpose(self, *buffers: Memory) -> None:
        """Transposes the buffers tile by tile, if the block's rows are lines."""
        places = range(0, self.count**2, self.count)
        with self.when(self.block.across):
            for number in self.range(self.block.tiles):
                for tile in (buffer.shifted(number * self.count**2) for buffer in buffers):
                    rows = transposed([tile.load(place) for place in places])
                    for place, row in zip(places, rows, strict=True):
                        tile.store(place, row)


@emitted()
def gather(*arguments: Any) -> None:
    """Fills the buffers with the prox problems of a block's lines, and a guess of their knots.

    The values are divided by the axis weight, which leaves the flow in its own units. `acts` is 0
    if that weight is, and `last_acts` if the lines are no rings; otherwise they are 1.
    """
    view = _BlockAccess(*arguments)
    (beta, inverse, acts, last_acts), lines = view.coefficients, view.lines
    own_weight = view.weight_index(view.block.axis)

    def lean_total() -> Value:
        """With ρ = 1, each multiplier is now minus its m."""
        first, second = (view.load(view.multiplier(axis)) for axis in (1, 2))
        return view.scaled(view.load(view.plane("data"))) - first - second

    def with_values(values: Callable[[], Value], from_x: bool = False) -> None:
        """Emits the loop for these values. The knots are guessed from the flow, or from x."""

        def visit(place: Index) -> None:
            lines.values.store(place, inverse * values())
            target, source = (lines.x, view.plane("x")) if from_x else (lines.flow, view.flow())
            target.store(place, view.load(source))
            if lines.mapped:
                lines.weights.store(
                    place, acts * view.load(view.nth_plane("weight_map", own_weight))
                )

        view.each(visit)

    with view.builder.if_else(view.is_first_axis.value) as (first, other):
        with first:
            with_values(lean_total if view.lean else lambda: view.load(view.total()), view.lean)
        with other:
            multiplier = view.multiplier(view.block.axis)
            with_values(lambda: beta * view.load(view.plane("x")) + view.load(multiplier))
    view.transpose(lines.values, lines.flow)
    if lines.mapped:
        view.transpose(lines.weights)
        lines.weights.store(lines.last * view.count, last_acts * lines.weight(lines.last))
    else:
        weight = acts * view.uniform("weight", own_weight)
        lines.weights.store(0, weight)
        lines.weights.store(view.count, last_acts * weight)
    if view.lean:
        with view.when(view.is_first_axis):
            lines.mark_jumps()


@emitted(types.int64)
def sweep(*arguments: Any) -> list[Index]:
    """Makes one sweep of `knots`, and returns the bits of the lanes that are not yet solved."""
    view = _BlockAccess(*arguments)
    return [view.lines.sweep(view.layout.periodic)]


@emitted()
def scatter(*arguments: Any) -> None:
    """Updates the unit from the solved lines: x along the first axis, and otherwise a copy of x."""
    view = _BlockAccess(*arguments)
    beta, stretch, damping, factor, shrink = view.coefficients
    lines = view.lines
    view.transpose(lines.flow, lines.x)

    def update_x(place: Index) -> None:
        """Also completes each λ. The last pass of lean chains has β = 0, and writes the flow."""
        x = factor * shrink * lines.x.load(place)
        if view.lean:  # the last pass would only add rounding
            x = view.load(view.plane("x")).unless(beta > 0, x)
        view.store(view.plane("x"), x)
        if not view.lean:
            view.store(view.flow(), lines.flow.load(place))
        for axis in range(1, view.ndim):
            multiplier = view.multiplier(axis)
            moved = view.load(multiplier) + damping * beta * x
            is_shared = view.lean and axis == 1  # with the flow, which the last pass leaves there
            view.store(
                multiplier, lines.flow.load(place).unless(beta > 0, moved) if is_shared else moved
            )

    def update_copy(place: Index) -> None:
        """Adds m to the total, and leaves of λ what does not depend on the next x."""
        multiplier, scaled = view.multiplier(view.block.axis), beta * view.load(view.plane("x"))
        relaxed = scaled + stretch * (factor * lines.x.load(place) - scaled)
        dual = view.load(multiplier)
        if not view.lean:
            total = view.scaled(view.load(view.plane("data")))
            if view.ndim > 2:
                total = total.unless(view.block.axis > 1, view.load(view.total()))
            view.store(view.total(), total + (relaxed - dual))
        view.store(multiplier, dual - damping * relaxed)
        view.store(view.flow(), lines.flow.load(place))

    with view.builder.if_else(view.is_first_axis.value) as (first, other):
        with first:
            view.each(update_x)
        with other:
            view.each(update_copy)
