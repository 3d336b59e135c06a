"""Factorizations of sparse matrices on the CPU, one per problem."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._base.batch import join
from ..piecewise import Piecewise

_RAISES = 0, 1e-12, 1e-6  # of the largest entry, added to the diagonal's size after a zero pivot


def _factors(rows: list[Tensor], columns: list[Tensor], values: list[Tensor]) -> list[Any]:
    """An LDLᵀ factor, or None, per symmetric matrix. Lists give its entries, the diagonal last."""
    import qdldl
    from scipy.sparse import csc_matrix

    row, column, size = torch.cat(rows).numpy(), torch.cat(columns).numpy(), len(rows[-1])
    upper = row <= column

    def factor(entries: np.ndarray) -> Any:
        for share in _RAISES:
            entries[-size:] += share * abs(entries).max() * np.sign(entries[-size:])
            matrix = csc_matrix((entries[upper], (row[upper], column[upper])), (size, size))
            with contextlib.suppress(RuntimeError):
                return qdldl.Solver(matrix, upper=True)
        return None

    return list(map(factor, join(values, -1).reshape(-1, len(row)).numpy()))


def has_negative_pivot(problem: Piecewise, margin: Tensor) -> Tensor:
    """Per matrix, whether Q + margin·I is indefinite."""
    (values, at), nodes = problem.Q, torch.arange(problem.variables, device="cpu")
    listed = [values[..., 0, :], margin.expand(*margin.shape[:-1], len(nodes))]
    found = _factors([at.row, nodes], [at.column, nodes], listed)
    negative = [factor is None or factor.factors()[1].min() < 0 for factor in found]
    return torch.from_numpy(np.array(negative)).view(margin.shape[:-1])


def by_sparse_factor(
    problem: Piecewise, penalty: Tensor, sigma: Tensor
) -> Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]:
    """The regularized KKT solve, by [Q + σ, Kᵀ√β; √β·K, −1], which any order can factorize."""
    (Q, of_Q), (C, of_C), n = problem.Q, problem.C, problem.variables
    count, root = of_C.height, penalty.sqrt()
    nodes = torch.arange(n + problem.k_rows, device="cpu")
    bounded = nodes[: problem.k_rows - count]  # the variables of the identity rows
    rows = [of_Q.row, of_C.column, bounded, nodes]
    columns = [of_Q.column, n + of_C.row, n + count + bounded, nodes]
    values = [Q[..., 0, :], C[..., 0, :] * root[..., of_C.row], root[..., count:]]
    found = _factors(
        rows, columns, [*values, sigma.expand(*sigma.shape[:-1], n), -torch.ones_like(root)]
    )

    def solve(top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
        vectors = torch.cat([top, root * bottom], -1)
        for vector, factor in zip(vectors.view(-1, len(nodes)).numpy(), found, strict=True):
            vector[:] = factor.solve(vector) if factor else np.nan
        return vectors[..., :n], root * vectors[..., n:]

    return solve
