"""The cone of positive semidefinite matrices, which is its own dual."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._base import linalg
from ..._base.batch import positive_or
from ...terms._cones import composed, eigen, positive_part_derivative
from .base import Cone


class Semidefinite(Cone):
    """Points list the lower triangle by rows, scaled so that inner products are the matrices'."""

    def __init__(self, order: int, like: Tensor) -> None:
        index = torch.arange(order, device=like.device)
        row, column = torch.maximum(index[:, None], index), torch.minimum(index[:, None], index)
        self.places = row * (row + 1) // 2 + column
        self.row, self.column = torch.tril_indices(order, order, device=like.device)
        self.scale = torch.where(self.row == self.column, like.new_ones(()), math.sqrt(2))

    def _matrix(self, v: Tensor) -> Tensor:
        return (v / self.scale)[..., self.places]

    def _vector(self, matrix: Tensor) -> Tensor:
        return matrix[..., self.row, self.column] * self.scale

    def project(self, v: Tensor) -> Tensor:
        matrix = self._matrix(v)
        values, vectors = eigen(matrix.detach())
        kept = composed(values.relu(), vectors)
        if not torch.is_grad_enabled():
            return self._vector(kept) + 0 * v  # NaN is passed on
        # Eigenvectors have no derivative at repeated values, so the Taylor series is written out.
        # The positive part is (X + |X|)/2, and |X|² = X² gives each order of |X| from the last.
        move = vectors.mT @ (matrix - matrix.detach()) @ vectors
        sizes = positive_or(values.abs().unsqueeze(-1) + values.abs().unsqueeze(-2), math.inf)
        first = (values.unsqueeze(-1) + values.unsqueeze(-2)) / sizes * move
        change = first
        for _ in range(2):
            change = first + (move @ move - change @ change) / sizes
        return self._vector(kept + vectors @ (move + change) @ vectors.mT / 2)

    def jacobian(self, v: Tensor) -> Tensor:
        """With one decomposition for all rows."""
        basis = torch.diag_embed(torch.ones_like(self.scale))
        derivative = positive_part_derivative(*eigen(self._matrix(v).unsqueeze(-3)))
        return self._vector(derivative(self._matrix(basis)))

    def barrier(self, y: Tensor) -> Tensor:
        return -2 * linalg.cholesky(self._matrix(y))[0].diagonal(dim1=-2, dim2=-1).log().sum(-1)

    def center(self, like: Tensor) -> Tensor:
        return (self.row == self.column).to(like.dtype).expand_as(like)
