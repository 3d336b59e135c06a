"""The exact prox of TV on one line, in float64 and in linear time. See `_denoise.solve.lines`.

The running sum of x is the shortest path through a tube of radius `weights` around that of the
values. Its straight stretches are the segments of x, and it touches the tube at the knots.

Scanning ahead from each knot for the next one is fastest on noisy data, but reads smooth data
again and again. Past a budget, the convex hulls of both walls take over, which read it once.
Monotone stretches need neither, and a line with many sure knots goes to `pieces`.
"""

from __future__ import annotations

import math

import numpy as np

from ..._jit.compiling import exact_helper
from .pieces import solve_in_pieces
from .segments import FOLLOWS, OUT_OF_REACH, WIDTH, fill, next_knot
from .work import Array

LEAD = WIDTH  # a line is given from this entry on, and solved from entry 0 on
_SCANS_PER_ENTRY = 32  # about what the hulls cost
_FAR = 32  # entries read past a knot, from which the values may be monotone
_VALUES, _WEIGHTS, _RISES, _FLOWS, _HEIGHTS = range(5)
_ENDS = 2  # after a hull per wall
_Index = np.uint64  # spares every access the test for a negative index

Memory = tuple[Array, Array]


def memory_for(length: int, slots: int) -> Memory:
    """Per slot, the rows named above. Most of them is never touched."""
    return np.empty((slots, 5, 2 * length + 3 * WIDTH)), np.empty((slots, 3, length), np.int64)


@exact_helper
def _follow(values: Array, weights: Array, knot: int, flow: float, size: int) -> tuple[int, int]:
    """Up to where x equals the values after a knot, and where those stop being monotone.

    Under equal weights an entry is a segment of its own if the monotone values after it exceed it
    by twice the weight in sum. Then so are those before it.
    """
    sign, end = 1.0 if flow > 0 else -1.0, knot
    while end + 2 < size and weights[_Index(end + 1)] == abs(flow):
        if end > knot and sign * (values[_Index(end + 1)] - values[_Index(end)]) < 0:
            break
        end += 1
    last, excess = end, 0.0
    while last > knot and excess <= 2 * abs(flow):
        excess += (end + 1 - last) * sign * (values[_Index(last)] - values[_Index(last - 1)])
        last -= 1
    return last, end


@exact_helper
def _scan(
    values: Array, weights: Array, size: int, last_flow: float, memory: Memory, follows: object
) -> int:
    """Lists segments until the line or the budget ends, and counts them."""
    (reals, indices), end = memory, size - 1
    start, count, flow, budget, last = 0, 0, last_flow, 2 * size, values[end]
    values[end] = last + last_flow
    values[size] = OUT_OF_REACH
    weights[end] = 0.0
    weights[size] = 0.0
    tried = 0
    while start < size and budget > 0:
        knot, rise, up, reached = next_knot(values, weights, start, flow)
        rise = last_flow - flow if start == end else rise
        flow = last_flow if knot == end else (2.0 * up - 1) * weights[_Index(knot)]
        at = _Index(count)
        indices[_ENDS, at], reals[_RISES, at], reals[_FLOWS, at] = knot, rise, flow
        if follows is not None:  # noqa: SIM102  (Numba drops a branch that tests only for None)
            if reached - knot > _FAR and knot >= tried:
                followed, tried = _follow(values, weights, knot, flow, size)
                if followed > knot:
                    knot, count, at = followed, count + 1, _Index(count + 1)
                    indices[_ENDS, at], reals[_RISES, at], reals[_FLOWS, at] = knot, FOLLOWS, flow
        budget += _SCANS_PER_ENTRY * (knot + 1 - start) - (reached - start)
        start, count = knot + 1, count + 1
    values[end] = last
    return count


@exact_helper
def _pull(
    values: Array, weights: Array, size: int, last_flow: float, count: int, memory: Memory
) -> int:
    """Lists the segments after the first `count`, and counts them all.

    Each wall's hull is a queue of edges, and of their heights times ±1.
    """
    (reals, indices), listed = memory, count
    heights, ends, flows = reals[_HEIGHTS], indices[_ENDS], reals[_FLOWS]
    origin, height, total = ends[count - 1], flows[count - 1], 0.0
    anchor, head, tail, other_head, other_tail = values[origin + 1], 0, 0, 0, 0
    for edge in range(origin + 1, size):
        total += values[_Index(edge)] - anchor
        for side in range(2):
            sign, own, other = 1.0 - 2 * side, side * size, (1 - side) * size
            point = sign * (total + last_flow * (edge == size - 1)) + weights[_Index(edge)]
            while tail > head:
                corner, at = heights[_Index(own + tail - 1)], indices[side, _Index(tail - 1)]
                base, before = sign * height, origin
                if tail - 1 > head:
                    base, before = heights[_Index(own + tail - 2)], indices[side, _Index(tail - 2)]
                if (corner - base) * (edge - before) < (point - base) * (at - before):
                    break
                tail -= 1
            while tail == head and other_tail > other_head:
                corner, base = -heights[_Index(other + other_head)], sign * height
                at = indices[1 - side, _Index(other_head)]
                if at == edge or (point - base) * (at - origin) >= (corner - base) * (
                    edge - origin
                ):
                    break
                ends[_Index(count)], flows[_Index(count)] = at, -sign * weights[_Index(at)]
                origin, height, other_head, count = at, sign * corner, other_head + 1, count + 1
            heights[_Index(own + tail)], indices[side, _Index(tail)] = point, edge
            head, tail, other_head, other_tail = other_head, other_tail, head, tail + 1
    ends[count], flows[count] = size - 1, last_flow
    # A segment's own sum is more accurate than the difference of two running ones.
    for segment in range(listed, count + 1):
        first, last = _Index(ends[_Index(segment - 1)] + 1), _Index(ends[_Index(segment)] + 1)
        total = flows[_Index(segment)] - flows[_Index(segment - 1)]
        for index in range(first, last):
            total += values[index] - values[first]
        reals[_RISES, _Index(segment)] = total / (last - first)
    return count + 1


@exact_helper
def _cut(values: Array, weights: Array) -> tuple[int, float]:
    """An edge of the ring whose flow is known, and that flow."""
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
def solve_line(memory: Memory, size: int, buffers: Array | None = None) -> tuple[float, float]:
    """Turns one slot's values into x and its weights into the flow.

    Returns the duality gap and the objective. A last weight of zero opens the ring. The `buffers`
    of `pieces` switch on the shortcuts for long lines, which take time to compile.
    """
    reals, indices = memory
    values, weights, first, last_flow = reals[_VALUES], reals[_WEIGHTS], 0, 0.0
    if weights[LEAD + size - 1] > 0:
        cut, last_flow = _cut(values[LEAD : LEAD + size], weights[LEAD : LEAD + size])
        first = cut + 1
    for index in range(LEAD, LEAD + first):
        values[size + index], weights[size + index] = values[index], weights[index]
    line, bounds = values[LEAD + first :], weights[LEAD + first :]
    last_weight = bounds[size - 1]
    solved, gap, objective = False, 0.0, 0.0
    if buffers is not None:
        spare = indices[_ENDS], reals[_RISES], reals[_FLOWS]
        solved, gap, objective = solve_in_pieces(
            values[first:], weights[first:], size, last_flow, spare, buffers
        )
    if not solved:
        count = _scan(line, bounds, size, last_flow, memory, buffers)
        if indices[_ENDS, count - 1] < size - 1:
            count = _pull(line, bounds, size, last_flow, count, memory)
        segments = indices[_ENDS][:count], reals[_RISES], reals[_FLOWS]
        gap, objective = fill(values[first:], weights[first:], *segments)
    jump = values[first] - values[first + size - 1]
    for index in range(first):
        values[index], weights[index] = values[size + index], weights[size + index]
    return gap + last_weight * abs(jump) - last_flow * jump, objective + last_flow * jump
