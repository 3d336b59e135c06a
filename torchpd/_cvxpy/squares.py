"""Sums of squares ‖Rx + s‖² with dense blocks R, as RᵀR and Rᵀs.

These products are formed once per call. With the residuals as variables, the factorization would
form them in every iteration, and for every sample even if R is shared. But RᵀR squares the
condition number, so the residuals stay where R is close to singular.
"""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple, TypedDict

import numpy as np
import torch
from torch import Tensor

from .._base import host, linalg
from .._base.batch import finite
from .elimination import defines, substituted
from .maps import Map, affine_map, applied
from .model import Model, Monomials, added, constants

_FEWEST_ENTRIES = 64  # of all blocks of one shape; below, the extra torch calls cost more
_LEAST_GRAM_EIGENVALUE = 1e-6  # of RᵀR with a unit diagonal; at 1e-8, x is off by 1e-5


class SquaredBlocks(TypedDict):
    shape: tuple[int, int, int]  # blocks, rows, columns
    matrix: Map
    vector: Map


def _is_nearly_singular(gram: Tensor) -> bool:
    """Says if any RᵀR is, once scaled to a unit diagonal. A column of zeros loses nothing."""
    diagonal = gram.diagonal(0, -2, -1)
    shift = torch.diag_embed(torch.where(diagonal == 0, 1, -_LEAST_GRAM_EIGENVALUE * diagonal))
    return host.any_true(linalg.cholesky(gram + shift)[1])


def varies(squares: SquaredBlocks) -> bool:
    """Says whether R depends on parameters."""
    return bool(squares["matrix"]["blocks"])


def products(
    groups: list[SquaredBlocks], sources: list[Tensor], like: Tensor
) -> list[Tensor] | None:
    """Returns RᵀR, Rᵀs and sᵀs as three more sources per group; None if they lose accuracy."""
    found = []
    for squares in groups:
        R = applied(squares["matrix"], sources, like).unflatten(-1, squares["shape"])
        s = applied(squares["vector"], sources, like)
        fault = (0 * R.sum((-3, -2, -1)) + 0 * s.sum(-1)).detach()[..., None]  # zero or NaN
        R, s = finite(R), finite(s)
        gram = R.mT @ R
        if varies(squares) and _is_nearly_singular(gram.detach()):
            return None
        # Unlike matmul, einsum does not copy a shared R for each sample.
        linear = torch.einsum("...brc,...br->...bc", R, s.unflatten(-1, squares["shape"][:2]))
        found += [gram.flatten(-3), linear.flatten(-2) + fault, s.square().sum(-1, keepdim=True)]
    return found


def _residuals(model: Model) -> tuple[Monomials, np.ndarray]:
    """Returns the pivots and curvatures of the variables that are only defined and squared."""
    n, rows, cost = model.variables, model.rows, model.cost
    left = rows.where((rows.row < model.equalities) & (rows.column < n))
    diagonal = cost.where((cost.row == cost.column) & (cost.factor == 0))
    curvature = np.bincount(diagonal.row, diagonal.value, n + 1)
    uses = np.bincount(np.append(rows.column, cost.column), minlength=n + 1)
    found = left.where(defines(model, left) & ((uses == 2) & (curvature > 0))[left.column])
    found = found.where(np.unique(found.row, return_index=True)[1])
    return found, curvature[found.column]


def _blocks(terms: Monomials, height: int, n: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Returns the rows and the columns of the tall blocks of each shape.

    Rows with the same columns form a block.
    """
    row, column = np.divmod(np.unique(terms.row * n + terms.column), n)
    by_columns, by_shape = defaultdict(list), defaultdict(list)
    for number, columns in enumerate(np.split(column, row.searchsorted(range(1, height)))):
        by_columns[tuple(columns.tolist())].append(number)
    for own, rows in by_columns.items():
        by_shape[len(rows), len(own)].append((rows, own))
    return [
        tuple(map(np.array, zip(*same, strict=True)))  # type: ignore[misc]
        for (tall, wide), same in by_shape.items()
        if tall >= wide and len(same) * tall * wide >= _FEWEST_ENTRIES
    ]


def _squares(
    terms: Monomials, rows: np.ndarray, columns: np.ndarray, n: int, widths: list[int]
) -> SquaredBlocks:
    """Returns the maps that give R and s for the blocks of one shape."""
    shape = len(rows), rows.shape[1], columns.shape[1]
    own = constants(np.arange(rows.size), rows.ravel()).times(terms)
    matrix, vector = own.split(own.column < n)
    entry = np.unique(matrix.row * n + matrix.column, return_inverse=True)[1]
    return SquaredBlocks(
        shape=shape,
        matrix=affine_map(matrix._replace(row=entry), math.prod(shape), widths),
        vector=affine_map(vector, rows.size, widths),
    )


def _cost(columns: np.ndarray, n: int, first: int) -> Monomials:
    """Returns the cost that reads the three sources of `products`, which start at θ[first]."""
    i, j = (part.ravel() for part in np.broadcast_arrays(columns[:, :, None], columns[:, None]))
    row = np.concatenate([i, columns.ravel(), [n]])
    column = np.append(j, np.full(columns.size + 1, n))
    upper = Monomials(row, column, first + np.arange(len(row)), np.ones(len(row)))
    return added(upper, upper.where((row < n) & (column == n)).transposed())


class Squared(NamedTuple):
    model: Model
    groups: list[SquaredBlocks]
    widths: list[int]  # of the sources, with those of the products
    removed: np.ndarray  # the rows that defined the residuals


def without_squares(model: Model, widths: list[int], of_parameters: bool) -> Squared:
    """Replaces the residuals of dense blocks by their products in the cost.

    `of_parameters` also takes the blocks whose condition only a call will tell.
    """
    (pivots, curvatures), n = _residuals(model), model.variables
    scales = np.sqrt(curvatures) / pivots.value
    terms = constants(np.arange(len(scales)), pivots.row, scales).times(model.rows)
    terms = terms.where(terms.column != pivots.column[terms.row])
    found, costs, taken = [], [], np.zeros(len(scales), bool)
    for rows, columns in _blocks(terms.where(terms.column < n), len(scales), n):
        squares = _squares(terms, rows, columns, n, widths)
        if not varies(squares):
            R = squares["matrix"]["constant"].view(squares["shape"])  # type: ignore[union-attr]
            if _is_nearly_singular(R.mT @ R):
                continue
        elif not of_parameters:
            continue
        found.append(squares)
        costs.append(_cost(columns, n, 1 + sum(widths)))
        widths = [*widths, columns.size * columns.shape[1], columns.size, 1]
        taken[rows] = True
    pivots = pivots.where(taken)
    if not found:
        return Squared(model, found, widths, pivots.row)
    cost = added(model.cost.where(~np.isin(model.cost.row, pivots.column)), *costs)
    return Squared(substituted(model._replace(cost=cost), pivots), found, widths, pivots.row)
