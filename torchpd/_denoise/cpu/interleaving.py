"""Copies of small problems in which each has a lane of its own."""

from __future__ import annotations

import numpy as np

from .work import Array, aligned_zeros


def interleaved(rows: Array, lanes: int) -> Array:
    """From one row per problem. Lanes past the last problem hold zero."""
    (full, rest), size = divmod(len(rows), lanes), rows.shape[1]
    woven = aligned_zeros((full + (rest > 0)) * lanes * size, rows.dtype)
    units = woven.reshape(-1, size, lanes)
    units[:full] = rows[: full * lanes].reshape(full, lanes, size).transpose(0, 2, 1)
    units[full:, :, :rest] = rows[full * lanes :].T
    return woven


def separate(woven: Array, lanes: int, rows: Array) -> None:
    """The way back, into `rows`."""
    found = np.transpose(woven.reshape(-1, rows.shape[1], lanes), (0, 2, 1))
    rows[...] = found.reshape(-1, rows.shape[1])[: len(rows)]
