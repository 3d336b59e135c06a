"""A piecewise problem whose matrices are lists of entries, in NumPy, which is quicker to call."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base.host import widest_float
from .pattern import Places


class Entries(NamedTuple):
    places: np.ndarray  # row-major and ascending
    values: np.ndarray  # (..., entries)


class Listed(NamedTuple):
    """As `Piecewise`. Arrays broadcast against the batch."""

    Q: Entries
    C: Entries
    c_rows: int
    c: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    cap: np.ndarray | None
    device: torch.device = torch.device("cpu")  # of the results

    def places(self) -> Places:
        bounded, positions = self.lower.shape[-1] > self.c_rows, (self.Q.places, self.C.places)
        return Places(self.c.shape[-1], self.c_rows, bounded, *map(np.ndarray.tobytes, positions))


def array(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True)


def tensor(values: np.ndarray, device: torch.device) -> Tensor:
    result = torch.from_numpy(values)
    return (
        result
        if device.type == "cpu"
        else result.to(device, widest_float(device) if result.is_floating_point() else None)
    )


def entries_of(matrix: Tensor) -> Entries:
    """Where any matrix of the batch is not zero."""
    *batch, rows, columns = matrix.shape
    flat = array(matrix).reshape(*batch, rows * columns)
    used = flat != 0
    used = used.reshape(-1) if math.prod(batch) == 1 else used.any(tuple(range(len(batch))))
    (places,) = used.nonzero()
    return Entries(places, flat if len(places) == len(used) else flat.take(places, -1))


def joined(*parts: np.ndarray) -> np.ndarray:
    """Along the last dimension; the others broadcast."""
    batch = tuple(map(max, *(part.shape[:-1] for part in parts)))
    result, start = np.empty((*batch, sum(part.shape[-1] for part in parts))), 0
    for part in parts:
        result[..., start : (start := start + part.shape[-1])] = part
    return result
