"""Matrix-free subproblem solvers: conjugate gradients, and an inner loop for everything else."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from ..._base.batch import eps_of, norm, spread
from ..._base.host import any_true
from ..._base.krylov import READ_EVERY, conjugate_gradients
from ...schedules._rule import Metric
from ..problem import Block
from .base import BlockSolver, ConstantMap, Precision

_MOST_INNER_STEPS = 2000
_FIXED_INNER_STEPS = 30
_INNER_SUBTOL = 1e-3  # solving for the move keeps a rough solve from limiting the accuracy


class Iterative(BlockSolver):
    """A stiffer penalty slows these down."""

    def __init__(
        self, block: Block, matrix: Tensor | None, ridge: float, precision: Precision
    ) -> None:
        super().__init__(block, matrix, ridge)
        self.subtol = precision.subtol or _INNER_SUBTOL
        self.may_sync = precision.may_sync
        self.steps = _MOST_INNER_STEPS if self.may_sync else _FIXED_INNER_STEPS


class ConjugateGradients(Iterative):
    """The term is quadratic or absent."""

    def __call__(self, x: Tensor, slope: Tensor, metric: Metric) -> Tensor:
        curvature = functools.partial(self.curvature, metric=metric)
        limits = self.block.batch_ndim, self.subtol, self.steps

        @torch.no_grad()
        def inverse(rhs: Tensor) -> Tensor:
            return conjugate_gradients(curvature, rhs, *limits, may_sync=self.may_sync)

        return self.linear_step(x, slope, metric, lambda v: ConstantMap.apply(v, inverse))


class InnerLoop(Iterative):
    """Accelerated proximal gradient steps, until they are `subtol` times as short as the first."""

    def __call__(self, x: Tensor, slope: Tensor, metric: Metric) -> Tensor:
        block, batch_ndim = self.block, self.block.batch_ndim
        bound = self.identity(metric)
        if metric.gram is not None:
            bound = bound + metric.gram * block.squared_norm
        if self.matrix is not None:
            bound = bound + metric.matrix * self.matrix.detach().abs().sum(-1).amax(-1)
        step = spread(1 / bound, x)
        current = ahead = x
        age = x.new_zeros(x.shape[:batch_ndim])
        for inner in range(self.steps):
            moved = block.prox(ahead - step * (slope + self.curvature(ahead - x, metric)), step)
            with torch.no_grad():
                length = norm(moved - ahead, batch_ndim)
                overshot = norm(moved - current, batch_ndim) < length
                age = torch.where(overshot, 0, age + 1)
            if inner == 0:
                rounding = eps_of(x) * norm(moved.detach(), batch_ndim)
                target = torch.maximum(self.subtol * length, rounding)
            current, ahead = moved, moved + spread(age / (age + 3), x) * (moved - current)
            if self.may_sync and (inner + 1) % READ_EVERY == 0 and not any_true(length > target):
                break
        return current
