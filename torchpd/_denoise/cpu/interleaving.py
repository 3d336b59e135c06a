"""Copies of narrow problems in which each has a SIMD lane of its own."""

from __future__ import annotations

from typing import Any

import numpy as np

from .work import Array, TVWork, aligned_zeros


def interleaved(work: TVWork, count: int) -> TVWork:
    """A copy of the arrays of `count` problems. Lanes past the last one repeat the first ones."""
    layout = work.layout.in_lanes(work.data.dtype)

    def copy(array: Array) -> Any:
        shape = -(-count // layout.lanes), layout.lanes, array.size // count
        units = np.resize(array, shape).swapaxes(1, 2)
        target = aligned_zeros(units.size, array.dtype)
        target.reshape(units.shape)[...] = units
        return target

    arrays = {n: copy(a) for n, a in work._asdict().items() if isinstance(a, np.ndarray) and a.size}
    return work._replace(layout=layout, **arrays)


def separate(copy: TVWork, work: TVWork, count: int) -> None:
    """Writes x and the flow of an interleaved copy back to the work."""
    for name in ("x", "flow"):
        rows = getattr(work, name).reshape(count, -1)
        units = getattr(copy, name).reshape(-1, rows.shape[1], copy.layout.lanes)
        rows[...] = units.swapaxes(1, 2).reshape(-1, rows.shape[1])[:count]
