"""Ordering the stencil's updates so that several iterations share one pass over memory.

Slab i of x needs slabs i−1 and i of the flow, and slab i of the flow needs slabs i and i+1 of x.
So a band of slabs can run many iterations alone, in place, if it gives up one slab at each end per
iteration. A second phase fills the wedges left at the seams between bands, one of which is the
periodic wrap. Within a band, successive iterations follow each other one slab apart.

Large slabs are cut into blocks of rows in the same way. Those need no seam: each iteration starts
one row later than the last, and goes round the ring.
"""

from __future__ import annotations

from typing import NamedTuple

from ..._jit.compiling import helper
from .formulas import dual_update, primal_update
from .work import Array, Region, Work

_CACHE_BYTES = 500 << 10  # the pixels in flight should stay in the L2 cache
_STRIDE_PIXELS = 1024  # enough to pay for setting up an update
_BLOCKED_DEPTH = 10  # iterations in flight, where whole slabs would allow less than half as many
_LEAST_BLOCK = 8  # rows
LONGEST_SPAN = 48  # iterations per pair of phases
WHOLE, BAND, SEAM = -1, 0, 1

Span = tuple[int, int]


class Share(NamedTuple):
    """The part of a problem that one of several threads takes in one phase."""

    phase: int = WHOLE
    thread: int = 0
    threads: int = 1


class Tiling(NamedTuple):
    depth: int  # iterations in flight
    stride: int  # slabs that each takes at a time
    block: int  # rows that each takes at a time; 0 for all

    @classmethod
    def of(cls, work: Work) -> Tiling:
        layout, field = work.layout, len(work.layout.axis_weights)
        arrays = 3 + 2 * field + (work.weight_map is not None)  # data, x, scratch and two fields
        arrays += (work.normal is not None) * (1 + field) + (work.skew is not None) * field
        slab_pixels = layout.pixels // layout.slabs
        stride = -(-_STRIDE_PIXELS // slab_pixels)
        cached_rows = _CACHE_BYTES * layout.rows // (arrays * work.data.itemsize * slab_pixels)
        cached_slabs = cached_rows // layout.rows
        if cached_slabs >= layout.slabs:
            return cls(1, layout.slabs + 2, 0)
        depth = cached_slabs - stride - 1
        block = max(cached_rows // (_BLOCKED_DEPTH + 2), _LEAST_BLOCK)
        if 2 * depth < _BLOCKED_DEPTH and max(block, _BLOCKED_DEPTH) < layout.rows:
            return cls(_BLOCKED_DEPTH, 1, block)
        return cls(max(1, depth), stride, 0)


@helper
def coefficients(table: Array, index: int) -> tuple[float, ...]:
    row = table[index]
    return row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7]


@helper
def _clipped(tile: tuple[int, int, int, int], lag: int, limits: Region) -> Region:
    """`tile` has the first slab and their count, and the same for rows."""
    (first, top), (start, end, origin, limit) = (tile[0] - lag, tile[2] - lag), limits
    return max(first, start), min(first + tile[1], end), max(top, origin), min(top + tile[3], limit)


@helper
def _wave(work: Work, unit: int, slot: int, table: Array, band: Span, tiling: Tiling) -> None:
    """The table's iterations on the band low..high−1, or on the seam if low == high."""
    (low, high), rows, shift = band, work.layout.rows, int(tiling.block > 0)
    inward, block = 1 if high > low else -1, tiling.block or rows + 1
    for group in range(0, len(table), tiling.depth):
        levels, margin = min(tiling.depth, len(table) - group), inward * group
        for edge in range(0, rows + shift * 2 * levels, block):
            for front in range(low + margin, high - margin + 2 * levels, tiling.stride):
                for level in range(levels):
                    start, end = low + margin + inward * level, high - margin - inward * level
                    origin, row = shift * level, coefficients(table, group + level)
                    tile = front - level, tiling.stride, edge - origin, block
                    primal = _clipped(tile, 0, (start, end, origin, origin + rows))
                    primal_update(work, unit, slot, primal, row)
                    start, end = (start, end - 1) if inward > 0 else (start - 1, end)
                    dual = _clipped(tile, 1, (start, end, origin, origin + rows))
                    dual_update(work, unit, slot, dual, row)


@helper
def run_stencil(
    work: Work, unit: int, slot: int, table: Array, share: Share, tiling: Tiling
) -> None:
    slabs = work.layout.slabs
    longest = min(LONGEST_SPAN, (slabs // share.threads + 1) // 2)
    low, high = slabs * share.thread // share.threads, slabs * (share.thread + 1) // share.threads
    for first in range(0, len(table), longest):
        for phase in range(BAND, SEAM + 1):
            if share.phase in (WHOLE, phase):
                band = low, high if phase == BAND else low
                _wave(work, unit, slot, table[first : first + longest], band, tiling)
