"""All that follows from where Q and C have entries: the KKT matrix's ordering, and its factor's.

The kernel stores the rows of K that hold several variables first. Those are nodes of the KKT
matrix, after the variables. A row with one entry is a bound, and only adds to the diagonal.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from ..._base.capacity import host_capacity
from ..._base.memory import require_memory
from ..cones.product import decode
from .blocks import blocks_of
from .fill import size_after_ordering

if TYPE_CHECKING:
    from scipy.sparse import csc_matrix

SINGLE, SCATTERED_BLOCK, DENSE_BLOCK = range(3)
BLOCK_COLUMNS = 4  # of L, which update another together to spread the cost of its loads and stores
_BYTES_PER_ENTRY = 100  # of L, while it is analysed
_SURELY_FITS = 3000  # nodes; even a full factor is then small
PATTERNS_KEPT = 8
_ON_HOST = torch.empty(0, device="cpu")


class Places(NamedTuple):
    """The row-major positions of the entries of Q and C, as bytes of int64."""

    variables: int
    c_rows: int
    bounded: bool  # whether K is C above the identity
    of_Q: bytes
    of_C: bytes
    cones: str = ""  # the code of those that the last rows of C lie in


class Pattern(NamedTuple):
    arrays: dict[str, np.ndarray]  # the fields of the kernel's frame that all problems share
    sizes: dict[str, int]  # of its other arrays, by record or by name
    entries: int  # of Q, K and the cones' blocks
    factor_entries: int
    step_cost: float  # nanoseconds, for one problem alone


def step_cost(products: float, entries: float, rows: int) -> float:
    """Nanoseconds per step, as fitted on a core with AVX2.

    `entries` includes the factor's, and `rows` the variables.
    """
    return 0.5 * products + 4 * entries + 55 * rows


def _starts(sorted_rows: np.ndarray, count: int) -> np.ndarray:
    """Where each row's entries start, and where the last row's end."""
    return np.searchsorted(sorted_rows, np.arange(count + 1))


def require_factor_memory(entries: float, size: float) -> None:
    """Refuses a factorization with so many entries unless `size` bytes fit."""
    job = f"a sparse factorization with {entries:,.0f} entries"
    advice = 'use LALM or LADMM with method="linearized", which needs none'
    require_memory(size, _ON_HOST, job, advice)


def _graph(first: np.ndarray, second: np.ndarray, size: int) -> tuple[csc_matrix, float]:
    """A definite matrix with these edges, and the fewest products of its factor, which fits."""
    from scipy.sparse import csc_matrix

    nodes = np.arange(size)
    values = np.concatenate([np.ones(len(first)), np.full(size, 2.0 * size)])  # dominant
    upper = csc_matrix((values, (np.r_[first, nodes], np.r_[second, nodes])), (size, size))
    if size <= _SURELY_FITS:
        return upper, 0
    entries, products = size_after_ordering(upper, host_capacity() / _BYTES_PER_ENTRY)
    require_factor_memory(entries, _BYTES_PER_ENTRY * entries)
    return upper, products


def _updates(factor: csc_matrix) -> dict[str, np.ndarray]:
    """Per column of L, the earlier ones that update it, and where their patterns allow a block."""
    start, size = factor.indptr, factor.shape[0]
    by_row = type(factor)(
        (np.arange(1, factor.nnz + 1), factor.indices, start), factor.shape
    ).tocsr()
    column, place, counts = by_row.indices, by_row.data - 1, np.diff(start)
    row = np.repeat(np.arange(size), np.diff(by_row.indptr))
    # What a column has below a row lies within that row's own column, so equal counts say all.
    full = start[column + 1] - place - 1 == counts[row]
    parent = np.append(factor.indices, -1)[start[:-1]]
    chained = (parent[:-1] == np.arange(1, size)) & (counts[:-1] == counts[1:] + 1)
    supernode = np.append(0, np.cumsum(~chained))[column]
    kind, last = np.full(len(row), SINGLE), BLOCK_COLUMNS - 1
    if len(row) > last:
        within, missing = row[last:] == row[:-last], np.append(0, np.cumsum(~full))
        kind[:-last][within & (supernode[last:] == supernode[:-last])] = SCATTERED_BLOCK
        kind[:-last][within & (missing[BLOCK_COLUMNS:] == missing[:-BLOCK_COLUMNS])] = DENSE_BLOCK
    lists = {"start": by_row.indptr, "column": column, "place": place, "kind": kind}
    return {f"update_{name}": array for name, array in lists.items()}


@functools.lru_cache(PATTERNS_KEPT)
def ordering(places: Places) -> tuple[float, Callable[[], Pattern]]:
    """About the fewest products that the factor takes, and a function that ends the analysis.

    That function factorizes, so a caller may first decide whether it is worth it.
    """
    import qdldl
    from scipy.sparse import csgraph

    # Q gets the mirror image of each given entry, and a full diagonal.
    n, variables = places.variables, np.arange(places.variables)
    given = np.frombuffer(places.of_Q, np.int64)
    mirrored = np.stack([given, given % n * n + given // n], -1).ravel()
    q_flat, q_places = np.unique(np.r_[mirrored, variables * (n + 1)], return_inverse=True)
    q_row, q_column = np.divmod(q_flat, n)

    # K is C and the bounds, with the wide rows first. An empty row gets an entry that stays zero.
    row, column = np.divmod(np.frombuffer(places.of_C, np.int64), n)
    counts = np.bincount(row, minlength=places.c_rows)
    cones = decode(places.cones)
    counts[places.c_rows - sum(cones.sizes()) :] = 2  # a cone's rows are nodes, whatever they hold
    empty, bounds = np.flatnonzero(counts == 0), variables[: n * places.bounded]
    is_wide = np.r_[counts > 1, np.zeros(len(bounds), bool)]
    row_origin = np.argsort(~is_wide, kind="stable")
    k_row = np.argsort(row_origin)[np.r_[row, places.c_rows + bounds, empty]]
    order = np.argsort(k_row, kind="stable")
    k_row, k_column = k_row[order], np.r_[column, bounds, 0 * empty][order]
    k_places, k_start = len(q_flat) + np.argsort(order), _starts(k_row, len(is_wide))

    # The KKT matrix has an edge per entry of Q above the diagonal, of a wide row, and of a block.
    # Of the two nodes that a second-order cone adds, the second counts as a row.
    wide, own = int(is_wide.sum()), len(q_flat) + len(k_row)
    blocks, added = blocks_of(cones, wide), np.tile([False, True], len(cones.second_order))
    nodes, entries = n + wide + len(added), own + blocks.edges.shape[1]
    in_q, in_k = np.flatnonzero(q_row < q_column), np.arange(k_start[wide])
    first = np.r_[q_row[in_q], k_column[in_k], n + blocks.edges[0]]
    second = np.r_[q_column[in_q], n + k_row[in_k], n + blocks.edges[1]]
    upper, products = _graph(first, second, nodes)

    @functools.cache
    def pattern() -> Pattern:
        """Factorizes the stand-in matrix, for its ordering and the places of its factor."""
        factor, _, permutation = qdldl.Solver(upper, upper=True).factors()
        factor.sort_indices()
        node = np.argsort(permutation)
        group = csgraph.connected_components(upper, directed=False)[1]
        group[group > group[:n].max()] = 0  # of cones that hold no variable
        low, high = np.sort(np.stack([node[first], node[second]]), 0)
        below = np.diff(factor.indptr).astype(np.int64)
        keys = np.repeat(np.arange(nodes) * nodes, below) + factor.indices
        l_source = np.full(factor.nnz, entries)  # fill takes the zero that follows the entries
        sources = np.r_[in_q, len(q_flat) + in_k, np.arange(own, entries)]
        l_source[np.searchsorted(keys, low * nodes + high)] = sources

        indices = {
            "q_start": _starts(q_row, n),  # of each row among the entries
            "k_start": len(q_flat) + k_start,
            "column": np.r_[q_column, k_column],
            "diagonal_entry": q_places[len(mirrored) :],
            "q_places": q_places[: len(mirrored)],  # two per given entry: itself and its mirror
            "k_places": k_places[: len(row)],
            "k_ones": k_places[len(row) : len(row) + len(bounds)],
            "origin": row_origin,
            "group": group[:n],
            "row_group": np.r_[group[n : n + wide], group[k_column[k_start[wide:-1]]]],
            "node": node[:n],
            "row_node": node[n : n + wide],
            "added_node": node[n + wide :],
            "is_row": np.r_[np.arange(n + wide) >= n, added][permutation],
            "l_start": factor.indptr,  # of each column of L
            "l_row": factor.indices,
            "l_source": l_source,  # the entry that each of L starts from
        }
        indices |= _updates(factor) | blocks.indices
        arrays = {name: np.ascontiguousarray(array, np.int32) for name, array in indices.items()}
        rows = len(is_wide)
        sizes = {"variable": n, "row": rows, "side": 2 * rows, "node": nodes, **blocks.sizes}
        sizes |= {"group": group.max() + 1, "entry": entries + 1, "factor": factor.nnz}
        cost = step_cost(int(below @ below) / 2, entries + factor.nnz, rows + n) + blocks.step_cost
        return Pattern(arrays | {"exponent": blocks.exponent}, sizes, entries, factor.nnz, cost)

    return products, pattern
