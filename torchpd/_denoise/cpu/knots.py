"""The exact prox of TV on a vector of lines, one per lane, from a guess of their knots.

Given its knots, a line's x is the mean of each segment and its flow a running sum. A sweep computes
both, releases each knot whose jump has the wrong sign, and adds one wherever the flow exceeds the
weight: the primal-dual active-set method. A line whose knots stay is solved. The knots of the last
iteration need a few sweeps, which have no branches.

Loops carry numbers and not booleans, which AVX2 would pack and unpack at every position.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from ..._jit.values import Emitter, Flag, Index, Value, Variable

# Then a line is solved by other means. Leaving two in sixteen inexact took up to 12 times the
# iterations of chains.
MOST_KNOT_SWEEPS = 24
_JUMP_ROUNDING = 2  # a wrong jump below this many ulps of x is none

Visit = Callable[[Index, Value], None]  # of a position and its weight


class LineBuffers(NamedTuple):
    """Arrays with one vector per position. Without a map, `weights` has one and then the last."""

    weights: Any
    values: Any
    flow: Any
    x: Any


class LaneLines(Emitter):
    """Emits the solve of the lines in the `live` lanes. A flow on its bound marks a knot."""

    def __init__(self, buffers: LineBuffers, length: Index, live: Flag, mapped: bool, eps: float):
        super().__init__(length.builder)
        self.weights, self.values, self.flow, self.x = buffers
        self.count, self.zero, self.last = self.x.count, self.x.zero, length - 1
        self.live, self.mapped, self.eps = live, mapped, eps

    def weight(self, position: Index) -> Value:
        """The weight of the edge that leaves a position."""
        if not self.mapped:
            position = self.index(0).unless(position.equals(self.last), 1)
        return self.weights.load(position * self.count)

    def _is_knot(self, position: Index, weight: Value) -> Flag:
        return ~(abs(self.flow.load(position * self.count)) < weight)

    def _upwards(self, first: Index, visit: Visit) -> None:
        """Visits `first` and all after it; the last apart, so that the others share a weight."""
        usual = self.weights.load(0)
        for position in self.range(first, self.last):
            visit(position, self.weight(position) if self.mapped else usual)
        visit(self.last, self.weight(self.last))

    def _downwards(self, top: Index, visit: Visit) -> None:
        """Visits `top` and all positions before it, backwards."""
        visit(top, self.weight(top))
        usual = self.weights.load(0)
        for steps in self.range(top):
            position = top - 1 - steps
            visit(position, self.weight(position) if self.mapped else usual)

    def mark_jumps(self) -> None:
        """Sets the flow to its bound wherever x has a jump, and to zero elsewhere."""
        following = Variable(self.x.load(0))

        def step(position: Index, weight: Value) -> None:
            x = self.x.load(here := position * self.count)
            flow = self.zero.unless(following > x, weight).unless(following < x, -weight)
            self.flow.store(here, flow)
            following.set(x)

        self._downwards(self.last, step)

    def _search(self, position: Index, direction: int, settled: Flag) -> tuple[Index, Flag]:
        """Where each lane has met a knot, going from one end; and the lanes that have none."""
        at, end = Variable(position), self.last - position
        missing = Variable(~settled & ~self._is_knot(at, self.weight(at)))
        with self.repeat(lambda: missing.any() & ~at.equals(end)):
            at.add(direction)
            missing.require(~self._is_knot(at, self.weight(at)))
        return at.get(), missing.get()

    def _average(self) -> Value:
        """Writes each segment's mean to x at its knot. Returns the rings without one."""
        tail, knotless = self._search(self.last, -1, ~self.live)
        # Sums are taken from a segment's first value, so that a large offset costs no digits.
        # `needed` is the flow that would keep x at that value, and `count` is zero after a knot.
        anchor, needed, count = (Variable(self.zero) for _ in range(3))

        def step(position: Index, weight: Value) -> None:
            here, knot, size = position * self.count, self._is_knot(position, weight), count + 1
            value, flow = self.values.load(here), self.flow.load(here)
            anchor.set(anchor.unless(count < 1, value))
            leaving = needed - (value - anchor)
            self.x.store(here, anchor + (flow - leaving) / size)
            needed.set(leaving.unless(knot, flow))
            count.set(size.unless(knot, 0))

        # The first segment may begin in the tail.
        for lap in self.range(2):
            self._upwards(tail.unless(lap > 0, 0), step)
            needed.set(needed.unless(knotless, self.flow.load(self.last * self.count)))
            count.set(count.unless(knotless, 0))
        return knotless

    def sweep(self, periodic: Flag) -> Index:
        """Finds x and the flow for the knots, and revises those. Returns the lanes that changed."""
        knotless, end = self._average(), self.last * self.count
        level, running = Variable(self.x.load(end)), Variable(self.flow.load(end))
        worst = Variable(self.zero.constant(-1))  # stays negative while the knots stay

        def step(position: Index, weight: Value, revise: bool = True) -> None:
            """Spreads the mean back over its segment, sums the flow, and may revise the knot."""
            here, knot = position * self.count, self._is_knot(position, weight)
            known, after = self.flow.load(here), level.get()
            x, flow = after.unless(knot, self.x.load(here)), running.unless(knot, known)
            level.set(x)
            running.set(flow + (self.values.load(here) - x))
            if revise:
                released = known * (after - x) < (-_JUMP_ROUNDING * self.eps * weight) * abs(x)
                excess = (abs(flow) - weight).unless(knot, -1).unless(released, 0)
                worst.raise_to(excess)
                self.flow.store(here, flow.within(-weight, weight).unless(released, 0))
                self.x.store(here, x)

        with self.when(periodic):  # the last segment may end in the head
            head, _ = self._search(self.index(0), 1, ~self.live | knotless)
            self._downwards(head, functools.partial(step, revise=False))
            level.set(level.unless(knotless, self.x.load(end)))
            running.set(running.unless(knotless, self.flow.load(end)))
        self._downwards(self.last, step)
        return (~(worst < 0) & self.live).bits()
