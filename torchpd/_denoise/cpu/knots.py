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
from typing import Any

from numba.core import cgutils

from ..._jit.lanes import Memory
from ..._jit.values import INDEX, Value, Variable

_JUMP_ROUNDING = 2  # a wrong jump below this many ulps of x is none

Visit = Callable[[Any, Value], None]  # of a position and its weight


class Lines:
    """Buffers with one vector per position. Without a map, `weights` has one and then the last."""

    def __init__(self, buffers: list[Memory], length: Any, live: Value, mapped: bool, eps: float):
        self.weights, self.values, self.flow, self.x = buffers
        self.builder, self.count = self.x.builder, self.x.vector.count
        self.length, self.last = length, self.builder.sub(length, INDEX(1))
        self.live, self.mapped, self.eps = live, mapped, eps
        self.zero = Value(self.builder, self.x.vector(None))

    def at(self, position: Any) -> Any:
        return self.builder.mul(position, INDEX(self.count))

    def weight(self, position: Any) -> Value:
        if not self.mapped:
            position = self.builder.zext(self.builder.icmp_signed("==", position, self.last), INDEX)
        return self.weights.load(self.at(position))

    def _is_knot(self, position: Any, weight: Value) -> Value:
        return ~(abs(self.flow.load(self.at(position))) < weight)

    def _upwards(self, first: Any, visit: Visit) -> None:
        """From `first` to the last position, which is apart so that the others share a weight."""
        usual = self.weights.load(INDEX(0))
        with cgutils.for_range(self.builder, self.last, start=first) as loop:
            visit(loop.index, self.weight(loop.index) if self.mapped else usual)
        visit(self.last, self.weight(self.last))

    def _downwards(self, top: Any, visit: Visit) -> None:
        visit(top, self.weight(top))
        usual = self.weights.load(INDEX(0))
        with cgutils.for_range(self.builder, top) as loop:
            position = self.builder.sub(self.builder.sub(top, INDEX(1)), loop.index)
            visit(position, self.weight(position) if self.mapped else usual)

    def guess_knots(self) -> None:
        """Where there is no flow yet, every edge is a knot: merging is faster than splitting."""
        with cgutils.for_range(self.builder, self.last) as loop:
            here, weight = self.at(loop.index), self.weight(loop.index)
            jump = self.values.load(self.builder.add(here, INDEX(self.count))) - self.values.load(
                here
            )
            guess = self.zero.unless(jump > 0, weight).unless(jump < 0, -weight)
            flow = self.flow.load(here)
            self.flow.store(here, guess.unless(abs(flow) > 0, flow))

    def mark_jumps(self) -> None:
        """The knots of what x holds."""
        following = Variable(self.x.load(INDEX(0)))

        def step(position: Any, weight: Value) -> None:
            x = self.x.load(here := self.at(position))
            flow = self.zero.unless(following > x, weight).unless(following < x, -weight)
            self.flow.store(here, flow)
            following.set(x)

        self._downwards(self.last, step)

    def _search(self, position: Callable[[Any], Any], settled: Value) -> tuple[Any, Value]:
        """How far to go until each lane has met a knot, and the lanes that have none."""
        builder, missing = self.builder, Variable(~settled)
        reached = cgutils.alloca_once_value(builder, INDEX(0))
        with cgutils.for_range(builder, self.length) as loop:
            builder.store(position(loop.index), reached)
            knot = self._is_knot(position(loop.index), self.weight(position(loop.index)))
            missing.set(missing & ~knot)
            with builder.if_then(builder.icmp_unsigned("==", missing.bits(), INDEX(0))):
                loop.do_break()
        return builder.load(reached), missing

    def _average(self) -> Value:
        """Writes each segment's mean to x at its knot. Returns the rings without one."""
        builder, zero = self.builder, self.zero
        tail, knotless = self._search(lambda step: builder.sub(self.last, step), ~self.live)
        # Sums are taken from a segment's first value, so that a large offset costs no digits.
        # `needed` is the flow that would keep x at that value, and `count` is zero after a knot.
        anchor, needed, count = (Variable(zero) for _ in range(3))

        def step(position: Any, weight: Value) -> None:
            here, knot, size = self.at(position), self._is_knot(position, weight), count + 1
            value, flow = self.values.load(here), self.flow.load(here)
            anchor.set(anchor.unless(count < 1, value))
            leaving = needed - (value - anchor)
            self.x.store(here, anchor + (flow - leaving) / size)
            needed.set(leaving.unless(knot, flow))
            count.set(size.unless(knot, 0))

        # The first segment may begin in the tail.
        with cgutils.for_range(builder, INDEX(2)) as laps:
            is_tail = builder.icmp_signed("==", laps.index, INDEX(0))
            self._upwards(builder.select(is_tail, tail, INDEX(0)), step)
            needed.set(needed.unless(knotless, self.flow.load(self.at(self.last))))
            count.set(count.unless(knotless, 0))
        return knotless

    def sweep(self, periodic: Any) -> Any:
        """Returns the bits of the lanes whose knots have changed."""
        builder, knotless = self.builder, self._average()
        end = self.at(self.last)
        level, running = Variable(self.x.load(end)), Variable(self.flow.load(end))
        worst = Variable(self.zero.constant(-1))  # stays negative while the knots stay

        def step(position: Any, weight: Value, revise: bool = True) -> None:
            here, knot = self.at(position), self._is_knot(position, weight)
            known, after = self.flow.load(here), level.get()
            x, flow = after.unless(knot, self.x.load(here)), running.unless(knot, known)
            level.set(x)
            running.set(flow + (self.values.load(here) - x))
            if revise:
                released = known * (after - x) < (-_JUMP_ROUNDING * self.eps * weight) * abs(x)
                excess = (abs(flow) - weight).unless(knot, -1).unless(released, 0)
                worst.set(worst.at_least(excess))
                self.flow.store(here, flow.within(-weight, weight).unless(released, 0))
                self.x.store(here, x)

        with builder.if_then(periodic):  # the last segment may end in the head
            head, _ = self._search(lambda position: position, ~self.live | knotless)
            self._downwards(head, functools.partial(step, revise=False))
            level.set(level.unless(knotless, self.x.load(end)))
            running.set(running.unless(knotless, self.flow.load(end)))
        self._downwards(self.last, step)
        return (~(worst < 0) & self.live).bits()
