"""Semismooth Newton for a nonsmooth term under an augmented term with few rows.

With metric βAᵀA + pI the minimizer is u(ν) = prox(x − (slope + Aᵀν)/p), where the m numbers ν
solve ν/β − A(u(ν) − x) = 0. That is the gradient of a convex function, with generalized Hessian
I/β + AJAᵀ/p for the Jacobian J of the prox.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._base import linalg
from ..._base.batch import matvec, norm, ratio, spread
from ..._base.host import any_true
from ...schedules._rule import Metric
from ..problem import Block
from .base import BlockSolver, Precision, differentiable_root

_MOST_STEPS = 50
_STEPS_WITHOUT_SYNC = 5
_TRIAL_STEPS = 24  # 1, 1/2, 1/4, ... and 0, all tried in one call of the prox
_PINNED_EXCESS = 1e3  # pinned entries up to this many times the rest may yet come free
_ROUNDING = 16  # ulps of the largest pivot that keep the Hessian definite


class SemismoothNewton(BlockSolver):
    def __init__(self, block: Block, ridge: float, A: Tensor, precision: Precision) -> None:
        super().__init__(block, None, ridge)
        self.A, self.may_sync = A, precision.may_sync
        self.subtol = precision.subtol or 1e-6
        halvings = torch.arange(_TRIAL_STEPS - 1, -1, -1, dtype=A.dtype, device=A.device)
        trials = torch.cat([halvings.new_zeros(1), torch.exp2(-halvings)])
        self.trials = trials.reshape((-1,) + (1,) * block.zero.ndim)

    def __call__(self, x: Tensor, slope: Tensor, metric: Metric) -> Tensor:
        ones = x.new_ones(*x.shape[:-1], 1)
        step, beta = ones / spread(self.identity(metric), x), ones * spread(metric.gram, x)
        center = x - step * slope

        def argument(shift: Tensor) -> Tensor:
            return center - step * matvec(self.A.mT, shift)

        def equation(shift: Tensor) -> Tensor:
            return shift / beta - matvec(self.A, self.block.prox(argument(shift), step) - x)

        with torch.no_grad():
            shift = x.new_zeros(*x.shape[:-1], self.A.shape[-2])
            residual = equation(shift)
            rounding = torch.finfo(x.dtype).eps * self.block.gain * self._size(x, center, step)
            target = torch.maximum(self.subtol * norm(residual, x.ndim - 1), rounding)
            for _ in range(_MOST_STEPS if self.may_sync else _STEPS_WITHOUT_SYNC):
                live = norm(residual, x.ndim - 1) > target
                if self.may_sync and not any_true(live):
                    break
                v = argument(shift)
                direction = -linalg.solve_factored(self._factor(v, step, beta), residual)
                length = self._line_search(x, v, shift, direction, step, beta)
                moved = shift + length * direction
                usable = live.unsqueeze(-1) & moved.isfinite().all(-1, True)
                shift = torch.where(usable, moved, shift)
                residual = equation(shift)
        if torch.is_grad_enabled():
            factor = self._factor(argument(shift).detach(), step.detach(), beta.detach())
            shift = differentiable_root(
                shift, equation, lambda vector: linalg.solve_factored(factor, vector)
            )
        return self.block.prox(argument(shift), step)

    def _size(self, x: Tensor, center: Tensor, step: Tensor) -> Tensor:
        """Of the numbers whose rounding reaches u. Huge entries that the prox pins have none."""
        near, far = self.block.prox(torch.stack([center, 2 * center]), step)
        reaching = norm(center * (near != far), x.ndim - 1) + norm(x, x.ndim - 1)
        return norm(center, x.ndim - 1).minimum(_PINNED_EXCESS * reaching)

    def _factor(self, v: Tensor, step: Tensor, beta: Tensor) -> Tensor:
        A, term = self.A.detach(), self.block.nonsmooth
        assert term is not None
        if term.separable:
            weighted = A * self.block.prox_jacobian(v, step)(torch.ones_like(v)).unsqueeze(-2)
        else:
            rows = A.expand(*v.shape[:-1], *A.shape[-2:]).movedim(-2, 0)
            weighted = self.block.prox_jacobian(v.expand_as(rows), step)(rows).movedim(0, -2)
        hessian = step.unsqueeze(-1) * (weighted @ A.mT)
        diagonal = hessian.diagonal(dim1=-2, dim2=-1)
        rounding = _ROUNDING * torch.finfo(v.dtype).eps * diagonal.amax(-1, keepdim=True)
        ridge = 1 / beta + rounding.expand_as(diagonal)
        return linalg.cholesky(hessian + torch.diag_embed(ridge))[0]

    def _line_search(
        self, x: Tensor, v: Tensor, shift: Tensor, direction: Tensor, step: Tensor, beta: Tensor
    ) -> Tensor:
        """Where the directional derivative, which increases with the step, crosses zero."""
        pulled = matvec(self.A.mT, direction)
        moves = self.block.prox(v - self.trials * (step * pulled), step) - x
        slopes = ((shift + self.trials * direction) * direction).sum(-1, keepdim=True) / beta
        slopes = slopes - (moves * pulled).sum(-1, keepdim=True)
        above = (slopes < 0).sum(0, keepdim=True).clamp(1, _TRIAL_STEPS)
        low, high = slopes.gather(0, above - 1), slopes.gather(0, above)
        trials = self.trials.expand_as(slopes)
        fraction = ratio(-low, high - low).clamp(0, 1)
        return torch.lerp(trials.gather(0, above - 1), trials.gather(0, above), fraction)[0]
