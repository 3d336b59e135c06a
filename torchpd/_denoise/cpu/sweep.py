"""Ordering the stencil's updates so that several iterations share one pass over memory.

Slab i of x needs slabs i−1 and i of the flow, and slab i of the flow needs slabs i and i+1 of x.
So a band of slabs can run many iterations alone, in place, if it gives up one slab at each end per
iteration. A second phase fills the wedges left at the seams between bands, one of which is the
periodic wrap. Within a band, successive iterations follow each other one slab apart.
"""

from __future__ import annotations

from typing import NamedTuple

from ..._jit.compiling import helper
from .formulas import dual_update, primal_update
from .work import Array, TVWork

_CACHE_BYTES = 500 << 10  # the pixels in flight should stay in the L2 cache
_STRIDE_PIXELS = 1024  # enough to pay for setting up an update
LONGEST_SPAN = 48  # iterations per pair of phases

Band = tuple[int, int]  # a range of slabs
_BAND, _SEAM = range(2)  # the phases of a pass


class Share(NamedTuple):
    """The part of a problem that one of several threads takes in one phase. One takes all."""

    phase: int = 0
    thread: int = 0
    threads: int = 1


@helper
def portion(share: Share, count: int) -> tuple[int, int]:
    """The thread's range among `count` items."""
    return count * share.thread // share.threads, count * (share.thread + 1) // share.threads


@helper
def own_phases(share: Share, count: int) -> range:
    """Those to run now, of `count`: threads that share a problem must meet after each."""
    return range(share.phase, count if share.threads == 1 else share.phase + 1)


class Tiling(NamedTuple):
    """How iterations follow each other through a band, so that their slabs stay in the cache."""

    depth: int  # iterations in flight
    stride: int  # slabs that each takes at a time

    @classmethod
    def of(cls, work: TVWork) -> Tiling:
        """As many iterations in flight as fit the cache, or one if the whole unit does."""
        layout, field = work.layout, len(work.layout.axis_weights)
        arrays = 3 + 2 * field + (work.weight_map is not None)  # data, x, scratch and two fields
        arrays += (work.normal is not None) * (1 + field) + (work.skew is not None) * field
        slab_pixels = layout.pixels // layout.slabs
        stride = -(-_STRIDE_PIXELS // slab_pixels)
        cached_slabs = _CACHE_BYTES // (arrays * work.data.itemsize * slab_pixels)
        if cached_slabs >= layout.slabs:
            return cls(1, layout.slabs + 2)
        return cls(max(1, cached_slabs - stride - 1), stride)


@helper
def _wave(work: TVWork, unit: int, slot: int, table: Array, band: Band, tiling: Tiling) -> None:
    """Runs the table's iterations on the band low..high−1, or on the seam if low == high."""
    (low, high), stride = band, tiling.stride
    inward = 1 if high > low else -1
    for group in range(0, len(table), tiling.depth):
        levels, margin = min(tiling.depth, len(table) - group), inward * group
        for front in range(low + margin, high - margin + 2 * levels, stride):
            for level in range(levels):
                start, end = low + margin + inward * level, high - margin - inward * level
                first, row = front - level, table[group + level]
                primal_update(work, unit, slot, (max(first, start), min(first + stride, end)), row)
                start, end = (start, end - 1) if inward > 0 else (start - 1, end)
                lagging = max(first - 1, start), min(first - 1 + stride, end)
                dual_update(work, unit, slot, lagging, row)


@helper
def run_stencil(
    work: TVWork, unit: int, slot: int, table: Array, share: Share, tiling: Tiling
) -> None:
    """Runs the table's iterations on the thread's band, and then on the seam before that."""
    low, high = portion(share, work.layout.slabs)
    longest = min(LONGEST_SPAN, (work.layout.slabs // share.threads + 1) // 2)
    for first in range(0, len(table), longest):
        for phase in own_phases(share, _SEAM + 1):
            band = low, high if phase == _BAND else low  # a seam starts empty, and widens
            _wave(work, unit, slot, table[first : first + longest], band, tiling)
