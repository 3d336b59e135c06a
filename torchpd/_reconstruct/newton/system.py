"""Newton systems DᵀSD + Σ AᵀMA, by conjugate gradients.

S spans twenty orders of magnitude, so the preconditioner has its part exactly: it is a sparse
factor, made on the host, of DᵀSD plus the diagonals of the others. An l1 loss makes M as uneven as
S, and then K has to be written out and the factor is dense.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._base.batch import dot, positive_or
from ..._base.host import log_move
from ..._base.linalg import cholesky, solve_factored
from .maps import Edges, Map, Matrix, times

_RIDGE = 1e-14  # of the diagonal; keeps rounding from making a pivot negative
# Rounding makes conjugate gradients find the same directions again, unless they are remembered.
REMEMBERED = 2**21  # entries per problem; more would cost more than a product
_RECALL_EVERY = 8  # steps; the rounding of a float32 K leaves some of the residual along them


class NewtonSystem:
    def __init__(self, edges: Edges, like: Tensor, most_steps: int) -> None:
        self.edges, self.most_steps, (count, size) = edges, most_steps, like.shape
        rows, columns = edges.places()
        self.upper = rows <= columns
        own = torch.arange(size, device=like.device) * (size + 1)
        keys = torch.cat([(columns * size + rows)[self.upper], own])
        keys, places = keys.unique(return_inverse=True)
        self.places, self.of_diagonal = places[:-size], places[-size:]
        self.columns, self.rows = keys // size, keys % size
        self.factor: Any = None
        room = max(1, min(size, most_steps, REMEMBERED // size))
        self.directions, self.images = (like.new_empty(count, room, size) for _ in range(2))

    def set(self, stiffness: Tensor, others: Sequence[tuple[Map, Tensor]]) -> None:
        self.terms: list[tuple[Map | Edges, Tensor]] = [(self.edges, stiffness), *others]
        self.known = 0
        values = stiffness.new_zeros(len(stiffness), len(self.rows))
        values.index_add_(1, self.places, self.edges.entries(stiffness)[:, self.upper])
        grams = [A.gram(blocks) for A, blocks in others if isinstance(A, Matrix)]
        diagonals = (A.diagonal(blocks) for A, blocks in others if not isinstance(A, Matrix))
        values[:, self.of_diagonal] += sum(diagonals)
        if grams:
            self._factorize_densely(values, *grams)
        else:
            self._factorize_sparsely(values)

    def _factorize_densely(self, values: Tensor, matrix: Tensor) -> None:
        matrix[:, self.columns, self.rows] += values  # the lower triangle is all that is read
        diagonal = matrix.diagonal(0, 1, 2)
        diagonal.copy_(positive_or((1 + _RIDGE) * diagonal, 1.0))
        self.factor, failed = cholesky(matrix)
        if failed.any():
            diagonal.mul_(1 + _RIDGE**0.75 * failed[:, None])
            self.factor = cholesky(matrix)[0]

    def _factorize_sparsely(self, values: Tensor) -> None:
        """All problems share one matrix, as its diagonal blocks."""
        import qdldl
        from scipy.sparse import csc_matrix

        values[:, self.of_diagonal] = positive_or((1 + _RIDGE) * values[:, self.of_diagonal], 1.0)
        offsets = len(self.of_diagonal) * np.arange(len(values))[:, None]
        rows = (self.rows.numpy(force=True) + offsets).ravel()
        starts = np.r_[0, np.tile(self.columns.bincount().numpy(force=True), len(values)).cumsum()]
        matrix = csc_matrix((values.flatten().numpy(force=True), rows, starts))
        log_move("the Newton steps of TVReconstruct", values.device.type)
        if self.factor is not None:
            self.factor.update(matrix, upper=True)
            if self.factor.factors()[1].all():  # an update stops at a pivot of zero without a word
                return
            matrix.setdiag((1 + _RIDGE**0.75) * matrix.diagonal())
        self.factor = qdldl.Solver(matrix, upper=True)

    def apply(self, x: Tensor) -> Tensor:
        parts = [A.adjoint(times(blocks, A.apply(x))) for A, blocks in self.terms]
        return sum(parts[1:], parts[0])

    def _preconditioned(self, residual: Tensor) -> Tensor:
        if isinstance(self.factor, Tensor):
            return solve_factored(self.factor, residual)
        solved = self.factor.solve(residual.flatten().numpy(force=True))
        return torch.from_numpy(solved).view(residual.shape).to(residual)

    def energy(self, right: Tensor) -> Tensor:
        """The squared size of a residual, in which `solve` takes its goal."""
        return dot(right, self._preconditioned(right), 1)

    def solve(self, right: Tensor, goal: Tensor) -> tuple[Tensor, Tensor]:
        """The solution, and the residual's energy. Directions of earlier calls give the start."""
        x, residual = torch.zeros_like(right), right
        last: tuple[Tensor, Tensor] | None = None
        for done in range(self.most_steps):
            known = slice(self.known)
            if done % _RECALL_EVERY == 0:
                shares = (self.directions[:, known] @ residual[..., None]).mT
                x = x + (shares @ self.directions[:, known])[:, 0]
                residual = residual - (shares @ self.images[:, known])[:, 0]
            direction = self._preconditioned(residual)
            energy = dot(residual, direction, 1)
            if not (live := energy > goal).any():
                break
            overlap = (self.images[:, known] @ direction[..., None]).mT
            direction = direction - (overlap @ self.directions[:, known])[:, 0]
            if last is not None:
                direction = direction - dot(last[1], direction, 1)[:, None] * last[0]
            image = self.apply(direction)
            length = dot(direction, image, 1)
            scale = torch.where(live & (length > 0), length.rsqrt(), 0)[:, None]
            direction, image = scale * direction, scale * image
            step = dot(direction, residual, 1)[:, None]
            x, residual = x + step * direction, residual - step * image
            if self.known < self.directions.shape[1]:
                self.directions[:, self.known], self.images[:, self.known] = direction, image
                self.known += 1
            else:
                last = direction, image
        return x, energy
