"""The subproblem of both algorithms.

A solver maps (x, slope, metric) to the u that minimizes term(u) + ⟨slope, u⟩ + ½‖u − x‖²_metric.
Solving for the move from x keeps a solution a fixed point however roughly the solver works.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._base.batch import Scalar, matvec, spread
from ..._base.krylov import LinearMap
from ...schedules._rule import Metric
from ..problem import Block

Subproblem = Callable[[Tensor, Tensor, Metric], Tensor]
Solvers = Sequence[Subproblem]  # one per block


class Precision(NamedTuple):
    """How far iterative subproblem solvers go."""

    subtol: float | None  # the factor by which they reduce their residual; None: their own
    may_sync: bool  # if not, they run a short fixed number of steps
    converges: bool  # whether only the limit counts, so that any solver will do


class BlockSolver:
    """Adds ridge·gram·‖A‖² to the metric's identity weight, where that alone could be singular."""

    def __init__(self, block: Block, matrix: Tensor | None, ridge: float) -> None:
        self.block, self.matrix, self.ridge = block, matrix, ridge

    def identity(self, metric: Metric) -> Scalar:
        """The metric's multiple of I, with the ridge."""
        if metric.gram is None or not self.ridge:
            return metric.identity
        return metric.identity + self.ridge * metric.gram * self.block.squared_norm

    def curvature(self, move: Tensor, metric: Metric) -> Tensor:
        """The Hessian of the subproblem's differentiable part, applied to `move`."""
        A, quadratic = self.block.operator, self.block.quadratic
        result = spread(self.identity(metric), move) * move
        if metric.gram is not None:
            result = result + spread(metric.gram, move) * A.adjoint(A(move))
        if self.matrix is not None:
            result = result + spread(metric.matrix, move) * matvec(self.matrix, move)
        return result if quadratic is None else result + quadratic.torchpd_hessian(move)

    def linear_step(self, x: Tensor, slope: Tensor, metric: Metric, inverse: LinearMap) -> Tensor:
        """The update without a nonsmooth term, given the constant inverse of `curvature`."""
        slope = self.full_slope(x, slope)
        move = inverse(slope.detach())
        return x - differentiable_root(move, lambda d: self.curvature(d, metric) - slope, inverse)

    def full_slope(self, x: Tensor, slope: Tensor) -> Tensor:
        """The slope at x, with that of the quadratic term."""
        quadratic = self.block.quadratic
        return slope if quadratic is None else slope + quadratic.gradient(x)


class ConstantMap(torch.autograd.Function):
    """A constant self-adjoint map that autograd need not look into."""

    generate_vmap_rule = True

    @staticmethod
    def forward(vector: Tensor, apply: LinearMap) -> Tensor:
        return apply(vector)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, LinearMap], output: Tensor) -> None:
        ctx.linear_map = inputs[1]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return ConstantMap.apply(grad, ctx.linear_map), None


def differentiable_root(
    root: Tensor, equation: Callable[[Tensor], Tensor], inverse: LinearMap
) -> Tensor:
    """Attach derivatives to a root that was found outside autograd, without changing its value.

    `inverse` applies the inverse of the equation's Jacobian as a constant. Each Newton step
    recorded here makes one more order of derivatives exact.
    """
    if not torch.is_grad_enabled():
        return root
    for _ in range(2):
        residual = equation(root)
        root = root - inverse(residual - residual.detach())
    return root
