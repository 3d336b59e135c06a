"""A piecewise problem whose matrices are lists of entries, in NumPy, which is quicker to call."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base.host import widest_float
from ..piecewise import Piecewise
from ..sparse_matrix import Indices, SparseMatrix
from .pattern import Places, ordering

_HOST = torch.device("cpu")


class Entries(NamedTuple):
    places: np.ndarray  # row-major and ascending
    values: np.ndarray  # (..., entries)


NO_ENTRIES = Entries(np.arange(0), np.empty(0))


class Listed(NamedTuple):
    """As `Piecewise`, with the values of the entries for Q and C. Arrays broadcast to the batch."""

    places: Places
    Q: np.ndarray
    C: np.ndarray
    c: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    cap: np.ndarray | None
    device: torch.device = _HOST  # of the results
    is_scaled: bool = False  # whether the kernel keeps these units
    data_eps: float = 0.0  # the precision that the data came in
    width: int = 1  # how many problems the kernel takes at a time


def listed(
    Q: Entries,
    C: Entries,
    c_rows: int,
    c: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    cap: np.ndarray | None,
    cones: str = "",
) -> Listed:
    """The problem with these entries. Bounds beyond the `c_rows` of C are those of x."""
    bounded = lower.shape[-1] > c_rows
    places = Places(c.shape[-1], c_rows, bounded, Q.places.tobytes(), C.places.tobytes(), cones)
    return Listed(places, Q.values, C.values, c, lower, upper, cap)


def array(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True)


def tensor(values: np.ndarray, device: torch.device) -> Tensor:
    """The array on this device, with floats in the widest dtype that the device has."""
    result = torch.from_numpy(values)
    if device == _HOST:
        return result
    return result.to(device, widest_float(device) if result.is_floating_point() else None)


def with_sparse_matrices(problem: Listed) -> Piecewise:
    """The problem in torch, in float64 on the CPU. Q becomes its symmetric part."""
    places, n = problem.places, problem.places.variables
    ordering(places._replace(cones=""))  # refuses a factor that would not fit
    Q, C, c, lower, upper = (
        torch.from_numpy(values).double()[(None,) * (problem.c.ndim - values.ndim)]
        for values in (problem.Q, problem.C, problem.c, problem.lower, problem.upper)
    )

    def matrix(values: Tensor, places: np.ndarray, height: int) -> SparseMatrix:
        row, column = map(torch.from_numpy, np.divmod(places, n))
        return SparseMatrix(values.unsqueeze(-2), Indices(row, column, height, n))

    own, in_C = (np.frombuffer(part, np.int64) for part in (places.of_Q, places.of_C))
    symmetric = matrix(torch.cat([Q, Q], -1) / 2, np.r_[own, own % n * n + own // n], n)
    lower, upper = torch.broadcast_tensors(lower, upper)
    return Piecewise(symmetric, matrix(C, in_C, places.c_rows), c, lower, upper, None)


def entries_of(matrix: np.ndarray) -> Entries:
    """The entries at which any matrix of the batch is not zero."""
    *batch, rows, columns = matrix.shape
    flat = matrix.reshape(*batch, rows * columns)
    used = (flat != 0).any(tuple(range(len(batch))))
    (places,) = used.nonzero()
    return Entries(places, flat if len(places) == len(used) else flat.take(places, -1))


def without_zeros(entries: Entries) -> Entries:
    """Drops the zeros if most entries are zero. A few would only make the pattern vary."""
    if 2 * np.count_nonzero(entries.values) >= entries.values.size:
        return entries
    kept, values = entries_of(entries.values[..., None, :])
    return Entries(entries.places[kept], values)


def joined(*parts: np.ndarray) -> np.ndarray:
    """Concatenates along the last dimension; the others broadcast."""
    *batch, _ = np.broadcast(*[part[..., :0] for part in parts]).shape
    result, start = np.empty((*batch, sum(part.shape[-1] for part in parts))), 0
    for part in parts:
        result[..., start : (start := start + part.shape[-1])] = part
    return result
