"""The two inner loops of `taut_string`, on vectors of consecutive entries.

Sums are taken from a segment's first value, so that a large offset costs no digits.
"""

from __future__ import annotations

import functools
import math
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..._jit.lanes import VECTOR_BYTES, Memory, leading_lanes
from ..._jit.values import INDEX, Value, Variable, splat

WIDTH = VECTOR_BYTES // 8
OUT_OF_REACH = 1e300  # a value that ends every scan, as NaN does
FOLLOWS = math.inf  # as a rise: x equals the values there, and the flow is constant


@intrinsic
def next_knot(_: Any, values: Any, weights: Any, start: Any, flow: Any) -> Any:
    """Reads on from `start`, which `flow` enters, until no level fits all entries so far.

    Gives the segment's last entry, its rise above its first value, whether x steps up after it,
    and how far it has read.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values, weights = (Memory(context, builder, signature.args[i], args[i]) for i in (0, 1))
        start, anchor = args[2], values.broadcast(args[2])
        total = Variable(-Value(builder, splat(builder, args[3], WIDTH)))
        counts = Variable(Value(builder, values.vector([1.0 + lane for lane in range(WIDTH)])))
        low, high = (Variable(anchor.constant(end)) for end in (-math.inf, math.inf))
        place, *knots = (cgutils.alloca_once_value(builder, start) for _ in range(3))
        loop, done = builder.append_basic_block(), builder.append_basic_block()
        builder.branch(loop)
        builder.position_at_end(loop)
        position = builder.load(place)
        sums = (values.load(position) - anchor).running_sum() + total
        weight = weights.load(position)
        share = anchor.constant(1).rough_quotient(counts)
        floor, ceiling = (sums - weight) * share, (sums + weight) * share
        lows = floor.running_extreme(Value.at_least).at_least(low)
        highs = ceiling.running_extreme(Value.at_most).at_most(high)
        crossed = ((lows > highs) | ~(abs(sums) < OUT_OF_REACH / 2)).bits()
        before = builder.and_(builder.sub(crossed, INDEX(1)), builder.not_(crossed))
        for knot, touching in zip(knots, (~(floor < lows), ~(ceiling > highs)), strict=True):
            bits = builder.and_(touching.bits(), before)
            latest = builder.sub(INDEX(63), builder.ctlz(bits, cgutils.false_bit))
            missed = builder.icmp_unsigned("==", bits, INDEX(0))
            builder.store(
                builder.select(missed, builder.load(knot), builder.add(position, latest)), knot
            )
        for variable, lanes in ((total, sums), (low, lows), (high, highs)):
            variable.set(lanes.last())
        counts.add(WIDTH)
        builder.store(builder.add(position, INDEX(WIDTH)), place)
        builder.cbranch(builder.icmp_unsigned("==", crossed, INDEX(0)), loop, done)
        builder.position_at_end(done)
        lane = builder.cttz(crossed, cgutils.true_bit)
        up = builder.trunc(builder.lshr((floor > highs).bits(), lane), cgutils.bool_t)
        rise = builder.extract_element(builder.select(up, highs.value, lows.value), lane)
        knot = builder.select(up, builder.load(knots[1]), builder.load(knots[0]))
        return context.make_tuple(builder, signature.return_type, (knot, rise, up, position))

    result = types.Tuple([types.int64, types.float64, types.boolean, types.int64])
    return result(values, weights, types.int64, types.float64), emit


@intrinsic
def fill(_: Any, values: Any, weights: Any, ends: Any, rises: Any, flows: Any) -> Any:
    """Writes x and the flow over the values and the weights, one vector earlier than it reads them.

    The last of `flows` also enters the first segment. Gives the duality gap and the objective,
    without that edge's share.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        arrays = (
            Memory(context, builder, *pair) for pair in zip(signature.args, args, strict=True)
        )
        values, weights, ends, rises, flows = arrays
        count, zero = ends.array.nitems, Value(builder, values.vector(None))
        gap, size, level, entering = (Variable(zero) for _ in range(4))
        running = Variable(flows.broadcast(builder.sub(count, INDEX(1))))
        start = cgutils.alloca_once_value(builder, INDEX(0))
        vectors = functools.partial(cgutils.for_range_slice, builder, step=INDEX(WIDTH))

        def before(end: Any, position: Any) -> Value:
            return Value(builder, leading_lanes(builder, builder.sub(end, position), WIDTH))

        def count_jumps(work: Value) -> None:
            """Of flows that are on their bounds, times the jumps of x."""
            gap.add(abs(work) - work)
            size.add(work)

        with cgutils.for_range(builder, count) as segments:
            first, last = builder.load(start), ends.entry(segments.index)
            rise, flow = rises.broadcast(segments.index), flows.broadcast(segments.index)
            anchor, excess = values.broadcast(builder.add(first, INDEX(WIDTH))), Variable(zero)
            stop, follows = builder.add(last, INDEX(1)), rise > OUT_OF_REACH
            height = anchor + rise.unless(follows, 0)
            count_jumps(entering * (height - level) * (1 / WIDTH))
            is_run = builder.extract_element(follows.value, INDEX(0))
            with builder.if_else(is_run, likely=False) as (run, flat):
                with run:
                    level.set(values.broadcast(builder.add(last, INDEX(WIDTH))))
                    with vectors(first, stop) as (position, _):
                        value, following = (
                            values.load(builder.add(position, INDEX(WIDTH + i))) for i in (0, 1)
                        )
                        count_jumps(zero.unless(before(last, position), flow * (following - value)))
                        values.store(position, value)
                        weights.store(position, flow)
                with flat, vectors(first, stop) as (position, _):
                    inside, inner = before(stop, position), before(last, position)
                    value, bound = (
                        a.load(builder.add(position, INDEX(WIDTH))) for a in (values, weights)
                    )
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
            builder.store(stop, start)
        totals = gap.total(), size.total()
        return context.make_tuple(builder, signature.return_type, totals)

    return types.UniTuple(types.float64, 2)(values, weights, ends, rises, flows), emit
