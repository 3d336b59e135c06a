"""A batch of sparse matrices with one pattern, with the few methods of `Tensor` that we need."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .._base.batch import matvec


@dataclasses.dataclass(frozen=True)  # no tuple, so that taking some problems leaves it whole
class Indices:
    row: Tensor
    column: Tensor
    height: int
    width: int


class SparseMatrix(NamedTuple):
    """Lists of entries. Those at the same place add up."""

    values: Tensor  # (..., 1, entries), so that its batch dimensions lie where a matrix has them
    indices: Indices

    @property
    def shape(self) -> torch.Size:
        return self.values.shape[:-2] + (self.indices.height, self.indices.width)

    @property
    def mT(self) -> SparseMatrix:
        at = self.indices
        return SparseMatrix(self.values, Indices(at.column, at.row, at.width, at.height))

    def row_sums(self, entries: Tensor) -> Tensor:
        """Adds up one number per entry within each row."""
        zeros = entries.new_zeros(*entries.shape[:-1], self.indices.height)
        return zeros.index_add_(-1, self.indices.row, entries)

    def diagonal(self, dim1: int, dim2: int) -> Tensor:
        return self.row_sums(self.values[..., 0, :] * (self.indices.row == self.indices.column))


Matrix = TypeVar("Matrix", Tensor, SparseMatrix)


def entrywise(matrix: Matrix, function: Callable[[Tensor], Tensor]) -> Matrix:
    """The matrix with `function`, which must keep zeros, applied to its entries."""
    if isinstance(matrix, Tensor):
        return function(matrix)
    return matrix._replace(values=function(matrix.values))


def row_sums(matrix: Matrix) -> Tensor:
    if isinstance(matrix, Tensor):
        return matrix.sum(-1)
    return matrix.row_sums(matrix.values[..., 0, :])


def times(matrix: Matrix, vectors: Tensor) -> Tensor:
    """The products of dense or sparse matrices with vectors."""
    if isinstance(matrix, Tensor):
        return matvec(matrix, vectors)
    return matrix.row_sums(matrix.values[..., 0, :] * vectors[..., matrix.indices.column])


def scaled(matrix: Matrix, row: Tensor, column: Tensor) -> Matrix:
    """diag(row)·matrix·diag(column)."""
    if isinstance(matrix, Tensor):
        return (matrix * column.unsqueeze(-2)).mul_(row.unsqueeze(-1))
    factors = row[..., matrix.indices.row] * column[..., matrix.indices.column]
    return matrix._replace(values=matrix.values * factors.unsqueeze(-2))
