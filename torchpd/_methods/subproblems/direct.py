"""Subproblems with a closed form: a prox, a fast transform or one cached factorization."""

from __future__ import annotations

import abc

import torch
from torch import Tensor

from ..._base import linalg
from ..._base.batch import Scalar, matvec, positive_or, spread
from ..._base.memory import require_memory
from ..._base.spectrum import Spectrum
from ...schedules._rule import Metric
from ..problem import Block
from .base import BlockSolver

_LIFT = 4e-5  # of the norm; covers the negative curvature that `Quadratic` accepts as rounding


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


class SingularValues(Factorized):
    """Of AᵀA and the term's Hessian, one is MᵀM for a matrix M and the other `multiple` times I."""

    def __init__(
        self, block: Block, ridge: float, M: Tensor, multiple: Scalar, in_term: bool
    ) -> None:
        super().__init__(block, None, ridge)
        self.multiple = multiple.detach() if isinstance(multiple, Tensor) else multiple
        _, values, self.right = linalg.svd(M.detach().nan_to_num(0, 0, 0))
        self.squares, self.in_term = values.square(), in_term

    def inverse(self, vector: Tensor, gram: Scalar, identity: Scalar) -> Tensor:
        identity = identity + self.multiple * (gram if self.in_term else 1)
        gram = 1.0 if self.in_term else gram
        coordinates = matvec(self.right, vector)
        inside = matvec(self.right.mT, coordinates / (identity + gram * self.squares))
        if self.right.shape[-2] == self.right.shape[-1]:
            return inside
        outside = vector - matvec(self.right.mT, coordinates)
        # Projecting twice keeps rounding in the row space from being divided by a tiny weight.
        return inside + (outside - matvec(self.right.mT, matvec(self.right, outside))) / identity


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
        A, fixed = A.detach(), sum(parts[1:], parts[0]).detach()
        floor = ridge * block.squared_norm
        identity = torch.eye(size, dtype=A.dtype, device=A.device)
        floor = floor[..., None, None] if isinstance(floor, Tensor) else floor
        gram = A.mT @ A + floor * identity
        balance = positive_or(torch.linalg.matrix_norm(fixed) / torch.linalg.matrix_norm(gram), 1.0)
        combined = fixed + balance[..., None, None] * gram
        failed = linalg.cholesky(combined)[1]
        lift = torch.where(failed, _LIFT * torch.linalg.matrix_norm(combined), 0)[..., None, None]
        root = linalg.cholesky(combined + lift * identity)[0]
        whiten = torch.linalg.solve_triangular(root, identity.expand_as(root), upper=False)
        values, vectors = linalg.eigh((whiten @ gram @ whiten.mT).nan_to_num(0, 0, 0))
        self.basis = whiten.mT @ vectors
        self.gram_values = values.clamp(min=0)
        self.fixed_values = (1 - balance[..., None] * values).clamp(min=0)

    def inverse(self, vector: Tensor, gram: Scalar, identity: Scalar) -> Tensor:
        coordinates = matvec(self.basis.mT, vector)
        return matvec(self.basis, coordinates / (self.fixed_values + gram * self.gram_values))
