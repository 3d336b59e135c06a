"""Ordering the TV updates so that several iterations share one pass over memory.

Slab i of x needs slabs i−1 and i of the flow, and slab i of the flow needs slabs i and i+1 of x.
So a band of slabs can run many iterations alone, in place, if it gives up one slab at each end per
iteration. A second phase fills the wedges left at the seams between bands, one of which is the
periodic wrap. Within a band, successive iterations follow each other one slab apart.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._jit.compiling import helper, kernel
from ..._jit.threads import run_in_turns, run_jobs
from ..fused import Buffers, Sweep
from ..projections import Projection
from .formulas import dual_update, primal_update, projection_sums
from .grid import Array, Work, flat, work_of

_CACHE_BYTES = 500 << 10  # the slabs in flight should stay in the L2 cache
_STRIDE_PIXELS = 1024  # enough to pay for setting up an update
_LONGEST_SPAN = 48  # iterations per pair of phases
_SHARED_WORK = 400_000  # pixel updates below which a second thread does not pay
_CALL_WORK = 1 << 25  # pixel updates in one call of the kernel, which nothing can interrupt
_LEAST_ROW_COST = 32  # in pixels; a shorter row takes as long
_LEAST_BAND = 16  # slabs; thinner bands leave too few iterations between their phases

Span = tuple[int, int]


class Tiling(NamedTuple):
    depth: int  # iterations in flight
    stride: int  # slabs that each takes at a time


@helper
def coefficients(table: Array, row: int) -> tuple[float, ...]:
    return table[row, 0], table[row, 1], table[row, 2], table[row, 3], table[row, 4]


@helper
def _wave(
    work: Work, problem: int, slot: int, table: Array, span: Span, band: Span, tiling: Tiling
) -> None:
    """Iterations span[0]..span[1]−1 on the band low..high−1, or on the seam if low == high."""
    low, high = band
    inward = 1 if high > low else -1
    for group in range(span[0], span[1], tiling.depth):
        levels = min(tiling.depth, span[1] - group)
        margin = inward * (group - span[0])
        for front in range(low + margin, high - margin + 2 * levels, tiling.stride):
            for level in range(levels):
                start, end = low + margin + inward * level, high - margin - inward * level
                first, last = front - level, front - level + tiling.stride
                row = coefficients(table, group + level)
                primal_update(work, problem, slot, max(first, start), min(last, end), row)
                if inward > 0:
                    end -= 1
                else:
                    start -= 1
                dual_update(work, problem, slot, max(first - 1, start), min(last - 1, end), row)


@kernel
def _run(
    work: Work, problems: Array, slot: int, table: Array, band: Span, tiling: Tiling, sums: Array
) -> None:
    """Whole problems if `band` is (0, slabs); else one phase on a band, or its sums if no rows."""
    low, high = band
    whole = high - low == work.layout.slabs
    longest = min(_LONGEST_SPAN, (high - low + 1) // 2) if whole else _LONGEST_SPAN
    for problem in problems:
        for first in range(0, len(table), longest):
            span = first, min(first + longest, len(table))
            for phase in range(1 + whole):
                _wave(work, problem, slot, table, span, (low, low if phase else high), tiling)
        if len(sums) and (whole or not len(table)):
            sums[problem, 0], sums[problem, 1] = projection_sums(work, problem, slot, low, high, ())


class Sweeper:
    """Runs one batch of problems."""

    def __init__(self, work: Work, threads: int) -> None:
        layout = self.layout = work.layout
        self.pixels = (layout.channels or 1) * layout.slabs * layout.rows * layout.width
        self.work, self.threads, count = work, threads, len(work.data) // self.pixels
        cost = self.pixels // layout.width * max(layout.width, _LEAST_ROW_COST)
        self.updates_per_call = _CALL_WORK // cost  # of one problem by one iteration
        self.everything, self.sums = np.arange(count), np.zeros((count, 2))
        field = len(layout.axis_weights)
        arrays = 3 + 2 * field + (work.weight_map is not None)  # data, x, scratch and two fields
        arrays += 0 if work.normal is None else 1 + field
        slab_pixels = self.pixels // layout.slabs
        stride = -(-_STRIDE_PIXELS // slab_pixels)
        cached_slabs = _CACHE_BYTES // (arrays * work.data.itemsize * slab_pixels)
        if cached_slabs >= layout.slabs:
            self.tiling = Tiling(1, layout.slabs + 2)
        else:
            self.tiling = Tiling(max(1, cached_slabs - stride - 1), stride)

    def run(self, work: Work, table: Array, problems: Array, sums: Array) -> None:
        slabs, threads, load = self.layout.slabs, self.threads, self.pixels * (len(table) + 2)
        if load * len(problems) < _SHARED_WORK:
            _run(work, problems, 0, table, (0, slabs), self.tiling, sums)
            return
        bands = min(threads, slabs // _LEAST_BAND) if load >= 4 * _SHARED_WORK else 1
        whole = len(problems) - (len(problems) % threads if bands > 1 else 0)
        jobs = min(threads, whole)

        def share(job: int) -> Iterator[None]:
            mine = problems[whole * job // jobs : whole * (job + 1) // jobs]
            rows = max(_LONGEST_SPAN, self.updates_per_call)
            size = max(1, self.updates_per_call // len(table))
            for start, first in product(range(0, len(mine), size), range(0, len(table), rows)):
                some, span = mine[start : start + size], table[first : first + rows]
                _run(work, some, job, span, (0, slabs), self.tiling, sums)
                yield

        run_in_turns(map(share, range(jobs)))
        for index in range(whole, len(problems)):
            self._run_in_bands(work, table, problems[index : index + 1], bands, sums)

    def _run_in_bands(
        self, work: Work, table: Array, problem: Array, bands: int, sums: Array
    ) -> None:
        edges = [self.layout.slabs * band // bands for band in range(bands + 1)]
        partial = np.zeros((bands, *sums.shape))

        def phase(rows: Array, width: int) -> None:
            def job(band: int) -> None:
                ends = edges[band], edges[band + width]
                _run(work, problem, 0, rows, ends, self.tiling, partial[band])

            run_jobs(job, bands)

        longest = min(_LONGEST_SPAN, (self.layout.slabs // bands + 1) // 2)
        for first in range(0, len(table), longest):
            phase(table[first : first + longest], 1)
            phase(table[first : first + longest], 0)
        if len(sums):
            phase(table[:0], 1)
            sums[problem] = partial[:, problem].sum(0)

    def __call__(self, state: Buffers, table: Tensor, live: Tensor | None) -> tuple[Tensor, Tensor]:
        problems = self.everything if live is None else self.everything[live.numpy()]
        x, flow, unprojected = [None if part is None else flat(part) for part in state]
        work = self.work._replace(x=x, flow=flow, unprojected=unprojected)
        self.run(work, table.numpy(force=True), problems, self.sums)
        return torch.from_numpy(self.sums[:, 0]), torch.from_numpy(self.sums[:, 1])


def make_sweep(projection: Projection, data: Tensor) -> Sweep:
    threads = torch.get_num_threads()
    return Sweeper(work_of(projection, data, min(threads, len(data))), threads)
