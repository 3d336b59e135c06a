"""The iteration of `_denoise.solve.chains`: each pass solves its lines a vector at a time."""

from __future__ import annotations

from ..._jit.compiling import helper
from ..._jit.lanes import VECTOR_BYTES
from .blocks import LineBlock, gather, scatter, sweep
from .knots import MOST_KNOT_SWEEPS
from .sweep import Share, own_phases, portion
from .taut_string import LineMemory, solve_line
from .work import Array, TVWork, UnitShape, copy

_LEAST_AXIS_WEIGHT = 1e-20  # the values are divided by it; a smaller one counts as zero

Extents = tuple[int, int, int]  # a unit's memory as (outer, length, inner)


@helper
def _extents(layout: UnitShape, axis: int) -> Extents:
    """The entries before, along and after an axis."""
    slabs, rows, row = layout.slabs, layout.rows, layout.width * layout.lanes
    if axis == len(layout.axis_weights) - 1:
        return slabs * rows, layout.width, layout.lanes
    return (slabs, rows, row) if axis else (1, slabs, rows * row)


@helper
def _block(axis: int, extents: Extents, number: int, lanes: int, running: int) -> LineBlock:
    """The block of that number. `running` has the bits of the interleaved problems that go on."""
    outer, length, inner = extents
    if inner == 1:
        used, tiles = min(lanes, outer - number * lanes), -(-length // lanes)
        live, tail = (1 << used) - 1, (1 << length - (tiles - 1) * lanes) - 1
        origin = number * lanes * length
        return LineBlock(axis, length, live, origin, used, length, tiles, tail, True)
    group, line = divmod(number, -(-inner // lanes))
    live = running or (1 << min(lanes, inner - line * lanes)) - 1
    origin = group * length * inner + line * lanes
    return LineBlock(axis, length, live, origin, length, inner, 1, live, False)


@helper
def _solve_alone(memory: LineMemory, unsolved: int, length: int, mapped: bool) -> None:
    """Solves the buffers' lines in the lanes of these bits one by one, as taut strings."""
    buffers = memory.buffers
    lanes = VECTOR_BYTES // buffers.x.itemsize
    for lane in range(lanes):
        if unsolved >> lane & 1:
            copy(buffers.values[lane::lanes], memory.values, length)
            for position in range(length):
                place = position if mapped else position == length - 1
                memory.weights[position] = buffers.weights[place * lanes + lane]
            solve_line(memory, length)
            copy(memory.x, buffers.x[lane::lanes], length)
            copy(memory.flow, buffers.flow[lane::lanes], length)


@helper
def _run_pass(
    work: TVWork, unit: int, slot: int, axis: int, row: Array, share: Share, memory: LineMemory
) -> None:
    """Solves the thread's share of the lines along an axis, under the row's β, stretch and ρ."""
    layout, beta, lanes, running = work.layout, row[0], VECTOR_BYTES // work.data.itemsize, 0
    for lane in range(lanes if layout.lanes > 1 else 0):
        running |= int(work.running[unit * lanes + lane] > 0) << lane
    outer, length, inner = extents = _extents(layout, axis)
    acts = layout.axis_weights[axis] >= _LEAST_AXIS_WEIGHT
    factor = layout.axis_weights[axis] if acts else 1.0
    before = beta, 1 / factor, 1.0 * acts, 1.0 * (layout.periodic and length > 1)
    after = beta, row[1], row[2], factor, 1 / (1.0 + (len(layout.axis_weights) - 1) * beta)
    blocks = -(-outer // lanes) if inner == 1 else outer * -(-inner // lanes)
    for number in range(*portion(share, blocks)):
        block = _block(axis, extents, number, lanes, running)
        gather(work, unit, slot, block, memory.buffers, before)
        for _ in range(MOST_KNOT_SWEEPS):
            (unsolved,) = sweep(work, unit, slot, block, memory.buffers, ())
            if not unsolved:
                break
        else:
            _solve_alone(memory, unsolved, length, work.weight_map is not None)
        scatter(work, unit, slot, block, memory.buffers, after)


@helper
def run_chains(
    work: TVWork, unit: int, slot: int, table: Array, first: int, share: Share, memory: LineMemory
) -> None:
    """Runs the table's rows, which are those from `first` on. Row 0 is the start, and is skipped.

    A phase is one pass: along each axis that has a copy of x, and then along the first.
    """
    ndim = len(work.layout.axis_weights)
    for row in table[int(first == 0) :]:
        for phase in own_phases(share, ndim):
            axis = (phase + 1) % ndim
            if row[0] != 0 or axis == 0:  # β is zero in the last pass of `lean`, along axis 0 alone
                _run_pass(work, unit, slot, axis, row, share, memory)
