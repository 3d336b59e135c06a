"""How many entries a sparse factor will have, before any memory is spent on it."""

from __future__ import annotations

import ctypes
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csc_matrix

_DENSE_DEGREE = 10  # times √size: as in AMD, nodes with more neighbours come last


def _by_minimum_degree(upper: csc_matrix, most: float) -> float:
    """The factor's entries in SuperLU's ordering, which an incomplete factorization reveals."""
    from scipy.sparse.linalg import spilu

    from ..cpu.fill import count_entries

    graph, size = (upper + upper.T).tocsr(), upper.shape[0]
    is_dense = np.diff(graph.indptr) > _DENSE_DEGREE * size**0.5
    order = np.flatnonzero(~is_dense)
    if len(order):
        options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        part = graph[order][:, order].tocsc()
        order = order[spilu(part, 1, 1, permc_spec="MMD_AT_PLUS_A", **options).perm_c.argsort()]
    order = np.r_[order, np.flatnonzero(is_dense)]
    graph = graph[order][:, order]
    pattern = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
    return float(count_entries(*pattern, *np.empty((2, size), np.int64), float(most)))


def size_after_ordering(upper: csc_matrix, most: float) -> tuple[float, float]:
    """The factor's entries, and about the fewest products that it takes.

    qdldl orders and factorizes in one call, so the AMD inside it is asked first. Its wheel
    for Windows does not expose that. There the count is close, and may stop at `most`.
    """
    import qdldl

    order = getattr(ctypes.CDLL(qdldl.__file__), "amd_l_order", None)
    size, info = upper.shape[0], np.zeros(20)
    if order is None:
        entries = _by_minimum_degree(upper, most)
        return entries, entries**2 / (2 * size)
    arrays = upper.indptr.astype(np.int64), upper.indices.astype(np.int64), np.empty(size, np.int64)
    order.argtypes = [ctypes.c_int64, *[ctypes.c_void_p] * 5]
    order(size, *(array.ctypes.data for array in arrays), None, info.ctypes.data)
    dense, entries, products = info[[6, 9, 11]]  # AMD_NDENSE, AMD_LNZ and AMD_NMULTSUBS_LDL
    return entries, products - dense * entries  # it counts dense rows as full
