"""The two inner loops of `taut_string`, on vectors of consecutive entries.

Sums are taken from a segment's first value, so that a large offset costs no digits.
"""

from __future__ import annotations

import math

from numba import types

from ..._jit.lanes import VECTOR_BYTES, Memory, emitted, lane_numbers, leading_lanes
from ..._jit.values import DOUBLE, Index, Value, Variable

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
    total = Variable(-flow.spread(WIDTH))
    counts = Variable(lane_numbers(builder, DOUBLE, WIDTH) + 1)
    low, high = (Variable(anchor.constant(end)) for end in (-math.inf, math.inf))
    place, low_knot, high_knot = (Variable(start) for _ in range(3))
    loop, done = builder.append_basic_block(), builder.append_basic_block()
    builder.branch(loop)
    builder.position_at_end(loop)
    position = place.get()
    sums = (values.load(position) - anchor).running_sum() + total
    weight = weights.load(position)
    share = anchor.constant(1).rough_quotient(counts)
    # The levels that keep the flow within each weight, and then within all weights so far.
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


@emitted()
def fill(given: list[Memory], segments: list[Memory], found: list[Memory]) -> None:
    """Writes x and the flow from the values, the weights, and each segment's end, rise and flow.

    The last segment's flow also enters the first. Up to a vector past a segment is overwritten,
    so x and the flow may share memory with the values and the weights if they start a
    vector earlier.
    """
    (values, weights), (ends, rises, flows), (x, flow) = given, segments, found
    running, first = Variable(flows.broadcast(ends.size - 1)), x.counter(0)
    for segment in x.range(ends.size):
        last, anchor = ends.entry(segment), values.broadcast(first)
        rise, leaving = rises.broadcast(segment), flows.broadcast(segment)
        follows = rise > OUT_OF_REACH
        for position in x.range(first, last + 1, WIDTH):
            value, bound = values.load(position), weights.load(position)
            needed = (rise - (value - anchor)).running_sum() + running
            inner = leading_lanes(last - position, WIDTH) & ~follows
            x.store(position, (anchor + rise).unless(follows, value))
            flow.store(position, leaving.unless(inner, needed.within(-bound, bound)))
            running.set(needed.last())
        running.set(leaving)
        first.set(last + 1)
