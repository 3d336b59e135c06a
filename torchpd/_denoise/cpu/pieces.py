"""A long line under a light weight, cut into pieces that `knots` solves a vector at a time.

A jump that the flows around it cannot close is a knot, and the line falls apart there. Where such
jumps are dense, segments are short, and a scan would spend a whole vector on each.
"""

from __future__ import annotations

import numpy as np
from numba import types

from ..._jit.compiling import exact_helper, helper
from ..._jit.lanes import Memory, emitted
from ..._jit.values import Flag, Variable
from .knots import Lines
from .segments import WIDTH
from .work import Array, aligned_zeros

_LONGEST = 256  # entries of a piece
_SHORTEST_LINE = _LONGEST * WIDTH // 2
_LEAST_MEAN = 7 * _LONGEST // 8  # with shorter pieces, knots are so far apart that scans win
_GUESSES, _RELAXATION = 12, 1.4
_MOST_SWEEPS = 24
_WEIGHTS, _VALUES, _FLOW, _X = range(4)
_ROW = (_LONGEST + 5) * WIDTH  # the odd vectors keep the buffers off each other's cache sets
_EPS = float(np.finfo(np.float64).eps)
_NONE = np.empty(0)
_Index = np.uint64  # spares every access the test for a negative index

Spare = tuple[Array, Array, Array]  # for the pieces' last entries, x and the flow


def buffers_for(length: int) -> Array:
    return aligned_zeros(4 * _ROW, _NONE.dtype) if length >= _SHORTEST_LINE else _NONE


def _relax(lines: Lines) -> None:
    """Projected over-relaxation of the flow. It finds most knots, at a tenth of a sweep's cost."""
    before = Variable(lines.zero)
    for here in lines.range(0, lines.last * WIDTH, WIDTH):
        after = here + WIDTH
        pull = lines.values.load(after) - lines.values.load(here) + lines.flow.load(after)
        flow = (1 - _RELAXATION) * lines.flow.load(here) + _RELAXATION / 2 * pull
        weight = lines.weights.load(here)
        before.set((flow + _RELAXATION / 2 * before).within(-weight, weight))
        lines.flow.store(here, before)


@emitted(types.boolean)
def _settle(buffers: Memory) -> list[Flag]:
    """Sweeps from a flow of zero. Says whether the knots of all lanes have come to rest."""
    rows, every_lane = [buffers.shifted(row * _ROW) for row in range(4)], buffers.zero < 1
    lines = Lines(rows, buffers.index(_LONGEST), every_lane, True, _EPS)
    for _ in lines.range(_GUESSES):
        _relax(lines)
    changed = lines.counter(1)
    for _ in lines.rounds(_MOST_SWEEPS, lambda: changed > 0):
        changed.set(lines.sweep(periodic=~every_lane))
    return [changed.equals(0)]


@exact_helper
def _divide(values: Array, weights: Array, size: int, spare: Spare) -> int:
    """Lists the pieces' last entries, with the flows there. Counts them, or gives 0."""
    (ends, _, flows), start, count = spare, 0, 0
    while size - start > _LONGEST:
        for edge in range(start + _LONGEST - 1, start, -1):
            jump = values[edge + 1] - values[edge]
            around = weights[edge - 1] + 2 * weights[edge] + weights[edge + 1]
            if abs(jump) > around:
                ends[count], flows[edge] = edge, weights[edge] if jump > 0 else -weights[edge]
                break
        else:
            return 0
        start, count = ends[count] + 1, count + 1
        if start < _LEAST_MEAN * (count - WIDTH):
            return 0
    ends[count] = size - 1
    return count + 1


@helper
def _check(values: Array, weights: Array, x: Array, flows: Array) -> tuple[float, float]:
    """The duality gap and the objective, without the last edge's share."""
    change = x[0] - values[0]
    gap, objective = 0.5 * (change - flows[0] + flows[-1]) ** 2, 0.5 * change * change
    for edge in range(_Index(len(x) - 1)):
        after = edge + _Index(1)
        change, jump = x[after] - values[after], x[after] - x[edge]
        residual, cost = change - (flows[after] - flows[edge]), weights[edge] * abs(jump)
        gap += 0.5 * residual * residual + (weights[edge] - np.sign(jump) * flows[edge]) * abs(jump)
        objective += 0.5 * change * change + cost
    return gap, objective


@exact_helper
def solve_in_pieces(
    values: Array, weights: Array, size: int, last_flow: float, spare: Spare, buffers: Array
) -> tuple[bool, float, float]:
    """Says whether it has solved the line, and then writes and gives what `segments.fill` does."""
    (ends, x, flows), line, bounds = spare, values[WIDTH:], weights[WIDTH:]
    count = _divide(line, bounds, size, spare) if size >= _SHORTEST_LINE else 0
    if not count:
        return False, 0.0, 0.0
    flows[size - 1] = last_flow
    for first in range(0, count, WIDTH):
        pieces = range(first, min(first + WIDTH, count))
        for index in range(_Index(_X * _ROW)):  # past a piece's end, weights of zero
            buffers[index] = 0.0
        for piece in pieces:
            start, end, lane = ends[piece - 1] + 1 if piece else 0, ends[piece], piece - first
            for step in range(end + 1 - start):
                at, entry = lane + step * WIDTH, _Index(start + step)
                buffers[_Index(_WEIGHTS * _ROW + at)] = bounds[entry]
                buffers[_Index(_VALUES * _ROW + at)] = line[entry]
            at = lane + (end - start) * WIDTH
            buffers[_WEIGHTS * _ROW + at] = 0.0
            buffers[_VALUES * _ROW + at] += flows[end]
            buffers[_VALUES * _ROW + lane] -= flows[start - 1] if piece else last_flow
        if not _settle(buffers)[0]:
            return False, 0.0, 0.0
        for piece in pieces:
            start, end, lane = ends[piece - 1] + 1 if piece else 0, ends[piece], piece - first
            known = flows[end]
            for step in range(end + 1 - start):
                at, entry = lane + step * WIDTH, _Index(start + step)
                x[entry] = buffers[_Index(_X * _ROW + at)]
                flows[entry] = buffers[_Index(_FLOW * _ROW + at)]
            flows[end] = known
    gap, objective = _check(line, bounds, x[:size], flows[:size])
    for index in range(_Index(size)):
        values[index], weights[index] = x[index], flows[index]
    return True, gap, objective
