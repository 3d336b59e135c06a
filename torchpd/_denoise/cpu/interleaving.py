"""Copies of narrow problems in which each has a SIMD lane of its own."""

from __future__ import annotations

from typing import Any

import numpy as np

from .work import Array, Work, aligned_zeros


def interleaved(work: Work, count: int) -> Work:
    """A copy of the arrays of `count` problems. Lanes past the last problem hold zero."""
    layout = work.layout.in_lanes(work.data.dtype)
    lanes, (full, rest) = layout.lanes, divmod(count, layout.lanes)

    def copy(array: Array) -> Any:
        rows, size = array.reshape(count, -1), array.size // count
        units = aligned_zeros((full + (rest > 0)) * size * lanes, array.dtype)
        units = units.reshape(-1, size, lanes)
        units[:full] = rows[: full * lanes].reshape(full, lanes, size).swapaxes(1, 2)
        units[full:, :, :rest] = rows[full * lanes :].T
        return units.ravel()

    arrays = {n: copy(a) for n, a in work._asdict().items() if isinstance(a, np.ndarray) and a.size}
    return work._replace(layout=layout, **arrays)


def separate(copy: Work, work: Work, count: int) -> None:
    """Writes x and the flow of an interleaved copy back to the work."""
    for name in ("x", "flow"):
        rows = getattr(work, name).reshape(count, -1)
        units = getattr(copy, name).reshape(-1, rows.shape[1], copy.layout.lanes)
        rows[...] = units.swapaxes(1, 2).reshape(-1, rows.shape[1])[:count]
