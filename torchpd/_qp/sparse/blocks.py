"""Where the cones' blocks lie in the KKT matrix, and their state in the kernel's memory.

A block is dense, except that a second-order cone's is a diagonal and two more nodes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..cones.product import Cones

_CONE_COST, _MATRIX_COST = 700, 30  # nanoseconds per step: of any cone, and per order cubed


class Blocks(NamedTuple):
    # Where each kind starts among the cones; per cone its first row, its first entry and its order.
    indices: dict[str, np.ndarray]
    exponent: np.ndarray  # per cone; the α of a power cone
    edges: np.ndarray  # (2, entries): rows of K, and past the wide ones the added nodes
    sizes: dict[str, int]  # of the kernel's arrays for the cones
    step_cost: float


def blocks_of(cones: Cones, wide: int) -> Blocks:
    """Lays out the cones, which have the last of the `wide` rows."""
    counts, rows = cones.counts(), np.array(cones.starts(wide))
    kind, sizes = np.repeat(np.arange(4), counts), np.diff(rows)
    order, exponent = np.zeros((2, len(kind)))
    order[kind == 1], exponent[kind == 3] = cones.semidefinite, cones.power
    places = np.append(0, np.where(kind == 0, 2 * sizes, sizes * (sizes - 1) // 2).cumsum())
    edges = np.empty((2, places[-1]), np.int64)
    for has_nodes, size in set(zip(kind == 0, sizes, strict=True)):
        (which,) = np.nonzero(((kind == 0) == has_nodes) & (sizes == size))
        if has_nodes:
            own, node = np.divmod(np.arange(2 * size), 2)
            other = wide + 2 * which[:, None] + node
        else:
            later, own = np.tril_indices(size, -1)
            other = rows[which, None] + later
        edges[:, places[which, None] + np.arange(len(own))] = rows[which, None] + own, other
    ends = np.cumsum([0, *counts])
    indices = {"cone_ends": ends, "cone_row": rows, "cone_place": places, "cone_order": order}
    fields = dict.fromkeys(("basis", "spectrum", "shares"), 3 * sizes.sum())
    fields["squares"] = 3 * max(cones.semidefinite, default=0) ** 2
    cost = _CONE_COST * len(kind) + _MATRIX_COST * (order**3).sum()
    return Blocks(indices, exponent, edges, fields, cost)
