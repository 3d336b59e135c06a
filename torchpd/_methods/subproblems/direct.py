"""Subproblems with a closed form: a prox, a fast transform or one cached factorization."""

from __future__ import annotations

import abc
from functools import cached_property

import torch
from torch import Tensor

from ..._base import linalg
from ..._base.batch import Scalar, matvec, positive_or, spread, total, zeroed
from ..._base.host import any_true
from ..._base.memory import require_memory
from ..._base.spectrum import Spectrum
from ...schedules._rule import Metric
from ..problem import Block
from .base import BlockSolver

_LIFT = 4e-5  # of the norm; covers the negative curvature that `Quadratic` accepts as rounding
_MILD = 1e3  # a condition number that leaves float64 enough digits for any `tol`


class Diagonal(BlockSolver):
    """One basis diagonalizes the metric and the quadratic term, or the term has a prox."""

    def __init__(
        self, block: Block, ridge: float, basis: Spectrum, gram: Spectrum, hessian: Spectrum
    ) -> None:
        super().__init__(block, None, ridge)
        self.basis, self.gram, self.hessian = basis, gram.values, hessian.values

    def __call__(self, x: Tensor, slope: Tensor, metric: Metric) -> Tensor:
        values = spread(self.identity(metric), x)
        if metric.gram is not None:
            values = values + spread(metric.gram, x) * self.gram
        if self.block.nonsmooth is not None:
            step = 1 / values
            return self.block.prox(x - step * slope, step)
        curvature = self.basis._replace(values=values + self.hessian)
        return x - curvature.divide(self.full_slope(x, slope))


class Factorized(BlockSolver, abc.ABC):
    """A factorization that serves every penalty, so that shared matrices are factorized once."""

    @abc.abstractmethod
    def inverse(self, vector: Tensor, gram: Scalar, identity: Scalar) -> Tensor: ...

    def __call__(self, x: Tensor, slope: Tensor, metric: Metric) -> Tensor:
        gram, identity = (
            spread(value.detach(), x) if isinstance(value, Tensor) else value or 0.0
            for value in (metric.gram, self.identity(metric))
        )
        return self.linear_step(x, slope, metric, lambda v: self.inverse(v, gram, identity))


def _by_singular_values(squares: Tensor, right: Tensor, vector: Tensor, identity: Scalar) -> Tensor:
    """(rightᵀ·squares·right + identity)⁻¹ vector."""
    coordinates = matvec(right, vector)
    inside = matvec(right.mT, coordinates / (identity + squares))
    if right.shape[-2] == right.shape[-1]:
        return inside
    outside = vector - matvec(right.mT, coordinates)
    # Projecting twice keeps rounding in the row space from being divided by a tiny weight.
    return inside + (outside - matvec(right.mT, matvec(right, outside))) / identity


def _singular(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The squared singular values and the right singular vectors."""
    _, values, right = linalg.svd(zeroed(matrix.detach()))
    return values.square(), right


class SingularValues(Factorized):
    """The operator is a matrix, and the term's Hessian `multiple` times I."""

    def __init__(self, block: Block, ridge: float, A: Tensor, multiple: Scalar) -> None:
        super().__init__(block, None, ridge)
        self.multiple = multiple.detach() if isinstance(multiple, Tensor) else multiple
        self.squares, self.right = _singular(A)

    def inverse(self, vector: Tensor, gram: Scalar, identity: Scalar) -> Tensor:
        identity = identity + self.multiple
        return _by_singular_values(gram * self.squares, self.right, vector, identity)


class Regression(BlockSolver):
    """The term is ½‖Mx − b‖², and the operator a number. Only for a limit, without a graph."""

    def __init__(self, block: Block, M: Tensor, b: Tensor) -> None:
        super().__init__(block, None, 0.0)
        self.M, self.b = M, b
        self.is_wide = M.shape[-2] < M.shape[-1] and M.dtype == torch.float64

    @cached_property
    def _of_rows(self) -> tuple[Tensor, Tensor]:
        return linalg.eigh(zeroed(self.M @ self.M.mT))

    @cached_property
    def _of_columns(self) -> tuple[Tensor, Tensor]:
        return _singular(self.M)

    def __call__(self, x: Tensor, slope: Tensor, metric: Metric) -> Tensor:
        assert metric.gram is not None
        weight = spread(metric.identity + metric.gram * self.block.squared_norm, x)
        if not self.is_wide or any_true(self._of_rows[0] > _MILD * weight):
            return x - _by_singular_values(*self._of_columns, self.full_slope(x, slope), weight)
        # Woodbury's identity takes a third of the products, but loses digits to conditioning.
        (squares, left), center = self._of_rows, x - slope / weight
        misfit = matvec(left.mT, matvec(self.M, center) - self.b)
        return center - matvec(self.M.mT, matvec(left, misfit / (squares + weight)))


class Pencil(Factorized):
    """A fixed dense curvature and AᵀA, diagonalized together."""

    def __init__(
        self, block: Block, matrix: Tensor | None, ridge: float, A: Tensor, parts: list[Tensor]
    ) -> None:
        super().__init__(block, matrix, ridge)
        size = A.shape[-1]
        count = torch.broadcast_shapes(*(part.shape[:-2] for part in (A, *parts))).numel()
        job = f"factorizing {count} matrices of size {size}"
        require_memory(8 * count * size**2 * A.element_size(), A, job, 'use method="linearized"')
        A, fixed = A.detach(), total(parts).detach()
        floor = ridge * block.squared_norm
        identity = linalg.identity(A)
        floor = floor[..., None, None] if isinstance(floor, Tensor) else floor
        gram = A.mT @ A + floor * identity
        balance = positive_or(torch.linalg.matrix_norm(fixed) / torch.linalg.matrix_norm(gram), 1.0)
        combined = fixed + balance[..., None, None] * gram
        failed = linalg.cholesky(combined)[1]
        lift = torch.where(failed, _LIFT * torch.linalg.matrix_norm(combined), 0)[..., None, None]
        root = linalg.cholesky(combined + lift * identity)[0]
        whiten = torch.linalg.solve_triangular(root, identity.expand_as(root), upper=False)
        values, vectors = linalg.eigh(zeroed(whiten @ gram @ whiten.mT))
        self.basis = whiten.mT @ vectors
        self.gram_values = values.clamp(min=0)
        self.fixed_values = (1 - balance[..., None] * values).clamp(min=0)

    def inverse(self, vector: Tensor, gram: Scalar, identity: Scalar) -> Tensor:
        coordinates = matvec(self.basis.mT, vector)
        return matvec(self.basis, coordinates / (self.fixed_values + gram * self.gram_values))
