"""A long line under a light weight, cut into pieces that `knots` solves a vector at a time.

A jump that the flows around it cannot close is a knot, and the line falls apart there. Where such
jumps are dense, segments are short, and a scan would spend a whole vector on each.
"""

from __future__ import annotations

import numpy as np
from numba import types

from ..._jit.compiling import exact_helper
from ..._jit.lanes import emitted
from ..._jit.values import Flag, Variable
from .knots import MOST_KNOT_SWEEPS, LaneLines, LineBuffers
from .segments import WIDTH
from .work import EPS, Array, TwoArrays, copy

LONGEST_PIECE = 256  # entries
_SHORTEST_LINE = LONGEST_PIECE * WIDTH // 2  # to fill half of the lanes
_LEAST_MEAN = 7 * LONGEST_PIECE // 8  # with shorter pieces, knots are so far apart that scans win
_GUESSES, _GUESS_RELAXATION = 12, 1.4


def _relax(lines: LaneLines) -> None:
    """Makes a projected over-relaxation step, which finds knots at a tenth of a sweep's cost."""
    before = Variable(lines.zero)
    for here in lines.range(0, lines.last * WIDTH, WIDTH):
        after = here + WIDTH
        target = lines.values.load(after) - lines.values.load(here) + lines.flow.load(after)
        flow = (1 - _GUESS_RELAXATION) * lines.flow.load(here) + _GUESS_RELAXATION / 2 * target
        weight = lines.weights.load(here)
        before.set((flow + _GUESS_RELAXATION / 2 * before).within(-weight, weight))
        lines.flow.store(here, before)


@emitted(types.boolean)
def _settle(buffers: LineBuffers) -> list[Flag]:
    """Sweeps from a flow of zero. Says whether the knots of all lanes have come to rest."""
    every_lane = buffers.x.zero < 1
    lines = LaneLines(buffers, buffers.x.index(LONGEST_PIECE), every_lane, True, EPS)
    for _ in lines.range(_GUESSES):
        _relax(lines)
    changed = lines.counter(1)
    for _ in lines.rounds(MOST_KNOT_SWEEPS, lambda: changed > 0):
        changed.set(lines.sweep(periodic=~every_lane))
    return [changed.equals(0)]


@exact_helper
def _divide(values: Array, weights: Array, starts: Array, flows: Array) -> int:
    """Cuts the line at sure knots, and counts the pieces, or gives 0 if such knots are too rare.

    Lists each piece's first entry and then the line's end, and writes the flows at the cuts.
    """
    starts[0] = count = 0
    while len(flows) - starts[count] > LONGEST_PIECE:
        for edge in range(starts[count] + LONGEST_PIECE - 1, starts[count], -1):
            jump = values[edge + 1] - values[edge]
            if abs(jump) > weights[edge - 1] + 2 * weights[edge] + weights[edge + 1]:
                break
        else:
            return 0
        count += 1
        starts[count], flows[edge] = edge + 1, np.sign(jump) * weights[edge]
        if edge + 1 < _LEAST_MEAN * (count - WIDTH):
            return 0
    starts[count + 1] = len(flows)
    return count + 1


@exact_helper
def solve_in_pieces(
    given: TwoArrays,
    size: int,
    last_flow: float,
    found: TwoArrays,
    starts: Array,
    buffers: LineBuffers,
) -> bool:
    """Writes x and the flow from the values and the weights, and says whether that has succeeded.

    `last_flow` leaves the line's last entry and enters its first. `starts` is scratch memory.
    """
    (line, bounds), (x, flows) = given, found
    flows = flows[:size]
    flows[-1] = last_flow
    count = _divide(line, bounds, starts, flows) if size >= _SHORTEST_LINE else 0
    for first in range(0, count, WIDTH):
        lanes = range(min(WIDTH, count - first))
        buffers.weights[:] = buffers.values[:] = buffers.flow[:] = 0.0  # so a piece may end early
        for lane in lanes:
            start, last = starts[first + lane], starts[first + lane + 1] - 1
            own = buffers.values[lane::WIDTH]
            copy(bounds[start:], buffers.weights[lane::WIDTH], last - start)
            copy(line[start:], own, last + 1 - start)
            own[last - start] += flows[last]  # the known flows at its ends count as data
            own[0] -= flows[start - 1]
        if not _settle(buffers)[0]:
            return False
        for lane in lanes:
            start, last = starts[first + lane], starts[first + lane + 1] - 1
            copy(buffers.x[lane::WIDTH], x[start:], last + 1 - start)
            copy(buffers.flow[lane::WIDTH], flows[start:], last - start)
    return count > 0
