"""Where the cones' blocks lie in the KKT matrix, and their state in the kernel's memory.

A block is dense, except that a second-order cone's is a diagonal and two more nodes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..cones.product import Cones

_CONE_COST, _MATRIX_COST = 700, 30  # nanoseconds per step: of any cone, and per order cubed


class Blocks(NamedTuple):
    arrays: dict[str, np.ndarray]  # for the kernel's frame
    edges: np.ndarray  # (2, entries): rows of K, and past the wide ones the added nodes
    sizes: dict[str, int]  # of the frame's fields
    step_cost: float


def _offsets(counts: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(counts)).astype(np.int64)


def blocks_of(cones: Cones, wide: int) -> Blocks:
    """The cones have the last of the `wide` rows."""
    counts, rows = cones.counts(), np.array(cones.starts(wide))
    kind, sizes = np.repeat(np.arange(4), counts), np.diff(rows)
    order, exponent = np.zeros(len(kind), np.int64), np.zeros(len(kind))
    order[kind == 1], exponent[kind == 3] = cones.semidefinite, cones.power
    places = _offsets(np.where(kind == 0, 2 * sizes, sizes * (sizes - 1) // 2))
    edges = np.empty((2, places[-1]), np.int64)
    for has_nodes, size in set(zip(kind == 0, sizes, strict=True)):
        (which,) = np.nonzero(((kind == 0) == has_nodes) & (sizes == size))
        if has_nodes:
            node, own = np.divmod(np.arange(2 * size), size)
            other = wide + 2 * which[:, None] + node
        else:
            later, own = np.tril_indices(size, -1)
            other = rows[which, None] + later
        edges[:, places[which, None] + np.arange(len(own))] = rows[which, None] + own, other
    basis = _offsets(np.select([kind == 0, kind == 1], [sizes, order * (order + 1)], 9))
    indices = {"ends": _offsets(np.array(counts)), "row": rows, "place": places, "basis": basis}
    arrays = {f"cone_{name}": part.astype(np.int32) for name, part in indices.items()}
    degree = np.select([kind == 0, kind == 1], [1, order], 3).sum()
    arrays |= {"cone_order": order.astype(np.int32), "exponent": exponent}  # type: ignore[dict-item]
    arrays["degree"] = np.array([degree], np.float64)
    slots = int(sizes.sum()) + 2 * len(kind)
    fields = {"basis": int(basis[-1]), "spectrum": slots, "shares": slots}
    fields["squares"] = 3 * int(order.max(initial=0)) ** 2
    return Blocks(arrays, edges, fields, _CONE_COST * len(kind) + _MATRIX_COST * (order**3).sum())
