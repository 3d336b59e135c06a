"""The cone of positive semidefinite matrices, which is its own dual."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._base import linalg
from ..._base.batch import positive_or
from ..._base.krylov import LinearMap
from ...terms._cones import composed, eigen, positive_part_slopes
from .base import BlockSpectrum, Cone


class SemidefiniteCone(Cone):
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
        if not torch.is_grad_enabled():
            return self.linearized(v)[0]  # the cone is its own dual
        values, vectors = eigen((matrix := self._matrix(v)).detach())
        # Eigenvectors have no derivative at repeated values, so the Taylor series is written out.
        # The positive part is (X + |X|)/2, and |X|² = X² gives each order of |X| from the last.
        move = vectors.mT @ (matrix - matrix.detach()) @ vectors
        sizes = positive_or(values.abs().unsqueeze(-1) + values.abs().unsqueeze(-2), math.inf)
        first = (values.unsqueeze(-1) + values.unsqueeze(-2)) / sizes * move
        change = first
        for _ in range(2):
            change = first + (move @ move - change @ change) / sizes
        return self._vector(
            composed(values.relu(), vectors) + vectors @ (move + change) @ vectors.mT / 2
        )

    def _spectrum(self, values: Tensor, vectors: Tensor) -> BlockSpectrum:
        """The spectrum of the map that multiplies each entry of VᵀXV by one of the `values`."""

        def with_values(flat: Tensor) -> LinearMap:
            own = flat.view_as(vectors)
            return lambda v: self._vector(
                vectors @ (own * (vectors.mT @ self._matrix(v) @ vectors)) @ vectors.mT
            )

        return BlockSpectrum(values.flatten(-2), with_values)

    def linearized(self, v: Tensor) -> tuple[Tensor, BlockSpectrum]:
        values, vectors = eigen(self._matrix(v))
        kept = self._vector(composed(values.relu(), vectors)) + 0 * v  # NaN is passed on
        return kept, self._spectrum(positive_part_slopes(values), vectors)

    def barrier_hessian(self, y: Tensor) -> BlockSpectrum:
        values, vectors = eigen(self._matrix(y))
        return self._spectrum(1 / (values.unsqueeze(-1) * values.unsqueeze(-2)), vectors)

    def barrier(self, y: Tensor) -> Tensor:
        return -2 * linalg.cholesky(self._matrix(y))[0].diagonal(dim1=-2, dim2=-1).log().sum(-1)

    def center(self, like: Tensor) -> Tensor:
        return (self.row == self.column).to(like.dtype).expand_as(like)
