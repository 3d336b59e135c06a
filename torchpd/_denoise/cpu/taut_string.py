"""The exact prox of TV on one line, in float64 and in linear time. See `_denoise.solve.lines`.

The running sum of x is the shortest path through a tube of radius `weights` around that of the
values. Its straight stretches are the segments of x, and it touches the tube at the knots.

Scanning ahead from each knot for the next one is fastest on noisy data, but reads smooth data
again and again. Past a budget, the convex hulls of both walls take over, which read it once.
Monotone stretches need neither, and a line with many sure knots goes to `pieces`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._jit.compiling import exact_helper
from ..._jit.lanes import VECTOR_BYTES
from .knots import LineBuffers
from .pieces import solve_in_pieces
from .segments import FOLLOWS, OUT_OF_REACH, WIDTH, fill, next_knot
from .work import Array, Unsigned, aligned_zeros, copy

_SCANS_PER_ENTRY = 32  # about what the hulls cost
_MONOTONE_FROM = 32  # entries read past a knot, from which the values may be monotone


class LineMemory(NamedTuple):
    """What one thread needs to solve lines. Most of it is never touched."""

    values: Array
    weights: Array
    x: Array  # the memory of the values from a vector earlier on, so that long lines stay in cache
    flow: Array  # likewise of the weights
    rises: Array  # per segment: of x above its first value
    exits: Array  # per segment: the flow that leaves it
    ends: Array  # per segment: its last entry
    corners: Array  # per wall of the tube: the edges on its convex hull
    heights: Array  # and the wall's heights there, times ±1
    buffers: LineBuffers

    @classmethod
    def of(cls, length: int, in_lanes: int, dtype: np.dtype) -> LineMemory:
        """For a line of `length` entries, and for a vector of lines of `in_lanes` in that dtype."""
        lanes, parts = VECTOR_BYTES // dtype.itemsize, len(LineBuffers._fields)
        # The odd vectors keep the buffers off each other's cache sets.
        size = (-(-in_lanes // lanes) * lanes + 5) * lanes
        buffers = LineBuffers(*aligned_zeros(parts * size, dtype).reshape(parts, size))
        reals = np.empty((4, 2 * length + 3 * WIDTH))  # a ring is unrolled, and read in vectors
        hulls = np.empty((2, length), np.int64), np.empty((2, length))
        given, ends = reals[:2, WIDTH:], np.empty(length, np.int64)
        return cls._make((*given, *reals, ends, *hulls, buffers))


@exact_helper
def _follow(values: Array, weights: Array, knot: int, flow: float, size: int) -> tuple[int, int]:
    """Finds up to where x equals the values after a knot, and where those stop being monotone.

    Under equal weights an entry is a segment of its own if the monotone values after it exceed it
    by twice the weight in sum. Then so are those before it.
    """
    sign, end = 1.0 if flow > 0 else -1.0, knot
    while end + 2 < size and weights[Unsigned(end + 1)] == abs(flow):
        if end > knot and sign * (values[Unsigned(end + 1)] - values[Unsigned(end)]) < 0:
            break
        end += 1
    last, excess = end, 0.0
    while last > knot and excess <= 2 * abs(flow):
        excess += (end + 1 - last) * sign * (values[Unsigned(last)] - values[Unsigned(last - 1)])
        last -= 1
    return last, end


@exact_helper
def _scan(
    values: Array, weights: Array, size: int, last_flow: float, memory: LineMemory, follows: object
) -> int:
    """Lists segments until the line or the budget ends, and counts them.

    Unless `follows` is None, a monotone stretch where x equals the values counts as one segment.
    """
    ends, rises, flows, end = memory.ends, memory.rises, memory.exits, size - 1
    start, count, flow, budget, last = 0, 0, last_flow, 2 * size, values[end]
    values[end], values[size] = last + last_flow, OUT_OF_REACH
    weights[end] = weights[size] = 0.0
    tried = 0
    while start < size and budget > 0:
        knot, rise, up, reached = next_knot(values, weights, start, flow)
        rise = last_flow - flow if start == end else rise
        flow = last_flow if knot == end else (2.0 * up - 1) * weights[Unsigned(knot)]
        at = Unsigned(count)
        ends[at], rises[at], flows[at] = knot, rise, flow
        if follows is not None:  # noqa: SIM102  (Numba drops a branch that tests only for None)
            if reached - knot > _MONOTONE_FROM and knot >= tried:
                followed, tried = _follow(values, weights, knot, flow, size)
                if followed > knot:
                    knot, count, at = followed, count + 1, Unsigned(count + 1)
                    ends[at], rises[at], flows[at] = knot, FOLLOWS, flow
        budget += _SCANS_PER_ENTRY * (knot + 1 - start) - (reached - start)
        start, count = knot + 1, count + 1
    values[end] = last
    return count


@exact_helper
def _by_hulls(
    values: Array, weights: Array, size: int, last_flow: float, count: int, memory: LineMemory
) -> int:
    """Lists the segments after the first `count`, and counts them all.

    Each wall's hull is a queue from `head` to `tail`. A new point drops the corners that it makes
    concave, and once it has dropped all, the string bends around those of the other wall.
    """
    heights, corners, ends, flows = memory.heights, memory.corners, memory.ends, memory.exits
    listed = count
    origin, height, total = ends[count - 1], flows[count - 1], 0.0
    anchor, head, tail, other_head, other_tail = values[origin + 1], 0, 0, 0, 0
    for edge in range(origin + 1, size):
        total += values[Unsigned(edge)] - anchor
        for side in range(2):
            sign = 1.0 - 2 * side
            point = sign * (total + last_flow * (edge == size - 1)) + weights[Unsigned(edge)]
            while tail > head:
                corner, at = heights[side, Unsigned(tail - 1)], corners[side, Unsigned(tail - 1)]
                base, before = sign * height, origin
                if tail - 1 > head:
                    base, before = (
                        heights[side, Unsigned(tail - 2)],
                        corners[side, Unsigned(tail - 2)],
                    )
                if (corner - base) * (edge - before) < (point - base) * (at - before):
                    break
                tail -= 1
            while tail == head and other_tail > other_head:
                corner, base = -heights[1 - side, Unsigned(other_head)], sign * height
                at = corners[1 - side, Unsigned(other_head)]
                if at == edge or (point - base) * (at - origin) >= (corner - base) * (
                    edge - origin
                ):
                    break
                ends[count], flows[count] = at, -sign * weights[at]
                origin, height, other_head, count = at, sign * corner, other_head + 1, count + 1
            heights[side, Unsigned(tail)], corners[side, Unsigned(tail)] = point, edge
            head, tail, other_head, other_tail = other_head, other_tail, head, tail + 1
    ends[count], flows[count] = size - 1, last_flow
    # A segment's own sum is more accurate than the difference of two running ones.
    for segment in range(listed, count + 1):
        first, last = Unsigned(ends[segment - 1] + 1), Unsigned(ends[segment] + 1)
        total = flows[segment] - flows[segment - 1]
        for index in range(first, last):
            total += values[index] - values[first]
        memory.rises[segment] = total / (last - first)
    return count + 1


@exact_helper
def _cut(values: Array, weights: Array) -> tuple[int, float]:
    """An edge of the ring whose flow is known, and that flow.

    If a constant x fits the tube, any feasible flow will do. Otherwise the edge where a constant
    leaves the tube the most is a knot.
    """
    mean, total, top, bottom, cut, at_cut = 0.0, 0.0, -math.inf, math.inf, 0, 0.0
    for value in values:
        mean += value - values[0]
    mean = values[0] + mean / len(values)
    for edge in range(len(values)):
        total += values[edge] - mean
        if total - weights[edge] > top:
            top, cut, at_cut = total - weights[edge], edge, total
        bottom = min(bottom, total + weights[edge])
    return cut, (top + bottom) / 2 - at_cut if top < bottom else -weights[cut]


@exact_helper
def solve_line(memory: LineMemory, size: int, shortcuts: bool | None = None) -> None:
    """Writes the memory's x and flow over its values and weights.

    A last weight of zero opens the ring; any other ring is solved as the line that starts after an
    edge of known flow. The `shortcuts` for long lines take time to compile.
    """
    first, last_flow = 0, 0.0
    if memory.weights[size - 1] > 0:
        cut, last_flow = _cut(memory.values[:size], memory.weights)
        first = cut + 1
    for array in (memory.values, memory.weights):
        copy(array, array[size:], first)
    values, weights = given = memory.values[first:], memory.weights[first:]
    x, flow = found = memory.x[first:], memory.flow[first:]
    ends, spare, solved = memory.ends, (memory.rises, memory.exits), False
    if shortcuts is not None:
        solved = solve_in_pieces(given, size, last_flow, spare, ends, memory.buffers)
    if solved:
        copy(memory.rises, x, size)
        copy(memory.exits, flow, size)
    else:
        count = _scan(values, weights, size, last_flow, memory, shortcuts)
        if ends[count - 1] < size - 1:
            count = _by_hulls(values, weights, size, last_flow, count, memory)
        fill(given, (ends[:count], *spare), found)
    for array in (memory.x, memory.flow):
        copy(array[size:], array, first)
