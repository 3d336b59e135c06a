"""Factorizations of sparse matrices on the CPU. The problems of a batch are blocks of one."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._base.batch import join
from ..piecewise import Piecewise


def _factor(rows: list[Tensor], columns: list[Tensor], values: list[Tensor], size: int) -> Any:
    """Of a symmetric matrix, from a list that has at least its upper triangle."""
    import qdldl
    from scipy.sparse import csc_matrix

    row, column = torch.cat(rows).numpy(), torch.cat(columns).numpy()
    upper = row <= column
    entries = join(values, -1).reshape(-1, len(row)).numpy()[:, upper]
    offsets, total = size * np.arange(len(entries))[:, None], size * len(entries)
    places = (row[upper] + offsets).ravel(), (column[upper] + offsets).ravel()
    finite = np.nan_to_num(entries.ravel(), nan=1, posinf=1, neginf=1)
    return qdldl.Solver(csc_matrix((finite, places), (total, total)), upper=True)


def has_negative_pivot(problem: Piecewise, margin: Tensor) -> Tensor:
    """Per matrix, whether Q + margin·I is indefinite."""
    (values, at), size = problem.Q, problem.c.shape[-1]
    nodes, raised = torch.arange(size, device="cpu"), margin.expand(*margin.shape[:-1], size)
    factor = _factor([at.row, nodes], [at.column, nodes], [values[..., 0, :], raised], size)
    _, pivots, order = factor.factors()
    return torch.from_numpy(pivots[order.argsort()] < 0).view_as(raised).any(-1)


def by_sparse_factor(problem: Piecewise, penalty: Tensor, sigma: Tensor) -> Any:
    """Of [Q + σ, Kᵀ√β; √β·K, −1], which any order of elimination can factorize."""
    (Q, of_Q), (C, of_C), n = problem.Q, problem.C, problem.c.shape[-1]
    count, root = of_C.height, penalty.sqrt()
    nodes = torch.arange(n + penalty.shape[-1], device="cpu")
    bounded = nodes[: penalty.shape[-1] - count]  # the variables of the identity rows
    rows = [of_Q.row, of_C.column, bounded, nodes]
    columns = [of_Q.column, n + of_C.row, n + count + bounded, nodes]
    values = [Q[..., 0, :], C[..., 0, :] * root[..., of_C.row], root[..., count:]]
    values += [sigma.expand(*sigma.shape[:-1], n), -torch.ones_like(root)]
    try:
        inverse = _factor(rows, columns, values, len(nodes)).solve
    except RuntimeError:  # rounding left a pivot of zero
        return lambda top, bottom: (top * math.nan, bottom * math.nan)

    def solve(top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
        rhs = torch.cat([top, root * bottom], -1)
        found = torch.from_numpy(inverse(rhs.view(-1).numpy())).view_as(rhs)
        return found[..., :n], root * found[..., n:]

    return solve
