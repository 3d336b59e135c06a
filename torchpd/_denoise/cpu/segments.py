"""The two inner loops of `taut_string`, on vectors of consecutive entries.

Sums are taken from a segment's first value, so that a large offset costs no digits.
"""

from __future__ import annotations

import math

from numba import types

from ..._jit.lanes import VECTOR_BYTES, Memory, emitted, lane_numbers, leading_lanes
from ..._jit.values import DOUBLE, Emitter, Index, Value, Variable

WIDTH = VECTOR_BYTES // 8
OUT_OF_REACH = 1e300  # a value that ends every scan, as NaN does
FOLLOWS = math.inf  # as a rise: x equals the values there, and the flow is constant


@emitted(types.int64, types.float64, types.boolean, types.int64)
def next_knot(values: Memory, weights: Memory, start: Index, flow: Value) -> list[Value]:
    """Reads on from `start`, which `flow` enters, until no level fits all entries so far.

    Gives the segment's last entry, its rise above its first value, whether x steps up after it,
    and how far it has read.
    """
    builder, anchor = start.builder, values.broadcast(start)
    total, counts = (
        Variable(-flow.spread(WIDTH)),
        Variable(lane_numbers(builder, DOUBLE, WIDTH) + 1),
    )
    low, high = (Variable(anchor.constant(end)) for end in (-math.inf, math.inf))
    place, low_knot, high_knot = (Variable(start) for _ in range(3))
    loop, done = builder.append_basic_block(), builder.append_basic_block()
    builder.branch(loop)
    builder.position_at_end(loop)
    position = place.get()
    sums = (values.load(position) - anchor).running_sum() + total
    weight = weights.load(position)
    share = anchor.constant(1).rough_quotient(counts)
    floor, ceiling = (sums - weight) * share, (sums + weight) * share
    lows = floor.running_extreme(Value.at_least).at_least(low)
    highs = ceiling.running_extreme(Value.at_most).at_most(high)
    crossed = ((lows > highs) | ~(abs(sums) < OUT_OF_REACH / 2)).bits()
    before = (crossed - 1) & ~crossed
    for knot, touching in ((low_knot, ~(floor < lows)), (high_knot, ~(ceiling > highs))):
        bits = touching.bits() & before
        knot.set((position + bits.highest_bit()).unless(bits.equals(0), knot))
    for variable, lanes in ((total, sums), (low, lows), (high, highs)):
        variable.set(lanes.last())
    counts.add(WIDTH)
    place.add(WIDTH)
    builder.cbranch(crossed.equals(0).value, loop, done)
    builder.position_at_end(done)
    lane = crossed.lowest_bit()
    up = ((floor > highs).bits() >> lane & 1) > 0
    return [low_knot.unless(up, high_knot), lows.unless(up, highs).lane(lane), up, position]


@emitted(types.float64, types.float64)
def fill(
    values: Memory, weights: Memory, ends: Memory, rises: Memory, flows: Memory
) -> list[Value]:
    """Writes x and the flow over the values and the weights, one vector earlier than it reads them.

    The last of `flows` also enters the first segment. Gives the duality gap and the objective,
    without that edge's share.
    """
    code, zero, given = Emitter(values.builder), values.zero, values.shifted(WIDTH)
    gap, size, level, entering = (Variable(zero) for _ in range(4))
    running, first = Variable(flows.broadcast(ends.size - 1)), code.counter(0)

    def count_jumps(work: Value) -> None:
        """Of flows that are on their bounds, times the jumps of x."""
        gap.add(abs(work) - work)
        size.add(work)

    for segment in code.range(ends.size):
        last, rise, flow = ends.entry(segment), rises.broadcast(segment), flows.broadcast(segment)
        anchor, excess = given.broadcast(first), Variable(zero)
        stop, follows = last + 1, rise > OUT_OF_REACH
        height = anchor + rise.unless(follows, 0)
        count_jumps(entering * (height - level) * (1 / WIDTH))
        with code.builder.if_else(follows.lane(0).value, likely=False) as (run, flat):
            with run:
                level.set(given.broadcast(last))
                for position in code.range(first, stop, WIDTH):
                    value, inner = given.load(position), leading_lanes(last - position, WIDTH)
                    count_jumps(zero.unless(inner, flow * (given.load(position + 1) - value)))
                    values.store(position, value)
                    weights.store(position, flow)
            with flat:
                for position in code.range(first, stop, WIDTH):
                    inside, inner = (leading_lanes(end - position, WIDTH) for end in (stop, last))
                    value, bound = given.load(position), weights.load(position + WIDTH)
                    change = zero.unless(inside, rise - (value - anchor))
                    needed = change.running_sum() + running
                    feasible = flow.unless(inner, needed.within(-bound, bound))
                    over = needed - feasible
                    residual = zero.unless(inside, over - excess.slid(over, WIDTH - 1))
                    gap.add(0.5 * residual * residual)
                    size.add(0.5 * change * change)
                    values.store(position, height)
                    weights.store(position, feasible)
                    running.set(needed.last())
                    excess.set(over)
                    level.set(height)
        running.set(flow)
        entering.set(flow)
        first.set(stop)
    return [gap.total(), size.total()]
