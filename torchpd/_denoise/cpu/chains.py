"""The iteration of `_denoise.solve.chains`: each pass solves its lines a vector at a time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._jit.compiling import helper
from ..._jit.lanes import VECTOR_BYTES
from .blocks import BUFFERS, Block, gather, scatter, sweep
from .sweep import WHOLE, Share
from .taut_string import LEAD, memory_for, solve_line
from .work import Array, Layout, Work, aligned_zeros

# Then a lane is solved alone. Leaving two in sixteen inexact took up to 12 times the iterations.
_MOST_SWEEPS = 12
_FEW_LANES, _LONG_LINE = 2, 1024  # so few lines of more entries are solved alone at once
_LEAST_AXIS_WEIGHT = 1e-20  # the values are divided by it; a smaller one counts as zero


class _Lines(NamedTuple):
    """A unit's memory as (outer, length, inner)."""

    axis: int
    outer: int
    length: int
    inner: int


class LineMemory(NamedTuple):
    """Per thread."""

    buffers: Array
    reals: Array
    indices: Array

    @classmethod
    def of(cls, layout: Layout, dtype: np.dtype, threads: int) -> LineMemory:
        lanes, longest = VECTOR_BYTES // dtype.itemsize, max(layout[:3])
        # The odd vectors keep the buffers off each other's cache sets.
        size = BUFFERS * (-(-longest // lanes) * lanes + 5) * lanes
        return cls(
            aligned_zeros(threads * size, dtype).reshape(threads, size),
            *memory_for(longest, threads),
        )


@helper
def _solve_alone(memory: LineMemory, thread: int, lane: int, length: int, mapped: bool) -> None:
    buffers, reals = memory.buffers[thread], memory.reals[thread]
    size, lanes = len(buffers) // BUFFERS, VECTOR_BYTES // buffers.itemsize
    for position in range(length):
        reals[0, LEAD + position] = buffers[size + position * lanes + lane]
        reals[1, LEAD + position] = buffers[
            (position if mapped else position == length - 1) * lanes + lane
        ]
    solve_line((reals, memory.indices[thread]), length)
    for position in range(length):
        buffers[2 * size + position * lanes + lane] = reals[1, position]
        buffers[3 * size + position * lanes + lane] = reals[0, position]


@helper
def _block(lines: _Lines, number: int, lanes: int, running: int) -> Block:
    """`running` has the bits of the interleaved problems that go on, or is 0."""
    axis, outer, length, inner = lines
    if inner == 1:
        used, tiles = min(lanes, outer - number * lanes), -(-length // lanes)
        live, tail = (1 << used) - 1, (1 << length - (tiles - 1) * lanes) - 1
        return Block(axis, length, live, number * lanes * length, used, length, tiles, tail, True)
    group, line = divmod(number, -(-inner // lanes))
    live = running or (1 << min(lanes, inner - line * lanes)) - 1
    origin = group * length * inner + line * lanes
    return Block(axis, length, live, origin, length, inner, 1, live, False)


@helper
def _lines_along(layout: Layout, axis: int) -> _Lines:
    sizes = layout.slabs, layout.rows, layout.width, layout.lanes
    own = 2 if axis == len(layout.axis_weights) - 1 else axis
    outer, inner = 1, 1
    for index in range(4):
        outer = outer * (sizes[index] if index < own else 1)
        inner = inner * (sizes[index] if index > own else 1)
    return _Lines(axis, outer, sizes[own], inner)


@helper
def run_chains(
    work: Work, unit: int, slot: int, table: Array, first: int, share: Share, memory: LineMemory
) -> None:
    """A phase is one pass: along each axis that has a copy, and then along the first."""
    layout, thread, ndim = work.layout, slot + share.thread, len(work.layout.axis_weights)
    buffers, lanes, running = memory.buffers[thread], VECTOR_BYTES // work.data.itemsize, 0
    for lane in range(layout.lanes if layout.lanes > 1 else 0):
        running |= int(work.running[unit * lanes + lane] > 0) << lane
    for index in range(int(first == 0), len(table)):
        beta, stretch, damping = table[index, 0], table[index, 1], table[index, 2]
        for phase in range(max(share.phase, 0), ndim if share.phase == WHOLE else share.phase + 1):
            lines = _lines_along(layout, (phase + 1) % ndim)
            if beta == 0 and lines.axis > 0:  # the last pass of `lean`
                continue
            acts = layout.axis_weights[lines.axis] >= _LEAST_AXIS_WEIGHT
            factor = layout.axis_weights[lines.axis] if acts else 1.0
            before = beta, 1 / factor, 1.0 * acts, 1.0 * (layout.periodic and lines.length > 1)
            after = beta, stretch, damping, factor, 1 / (1.0 + (ndim - 1) * beta)
            across = lines.inner == 1
            count = -(-lines.outer // lanes) if across else lines.outer * -(-lines.inner // lanes)
            low, high = count * share.thread, count * (share.thread + 1)
            for number in range(low // share.threads, high // share.threads):
                block = _block(lines, number, lanes, running)
                gather(work, unit, slot, block, buffers, before)
                unsolved, thin = block.lanes, block.lanes < 1 << _FEW_LANES
                sweeps = 0 if thin and lines.length > _LONG_LINE else _MOST_SWEEPS
                while unsolved and sweeps:
                    unsolved, sweeps = sweep(work, unit, slot, block, buffers, ())[0], sweeps - 1
                for lane in range(lanes if unsolved else 0):
                    if unsolved >> lane & 1:
                        _solve_alone(
                            memory, thread, lane, lines.length, work.weight_map is not None
                        )
                scatter(work, unit, slot, block, buffers, after)
