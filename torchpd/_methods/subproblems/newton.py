"""Semismooth Newton for a nonsmooth term under an augmented term with few rows.

With metric βAᵀA + pI the minimizer is u(ν) = prox(x − (slope + Aᵀν)/p), where the m numbers ν
solve ν/β − A(u(ν) − x) = 0. That is the gradient of a convex function, with generalized Hessian
I/β + AJAᵀ/p for the Jacobian J of the prox.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base import linalg
from ..._base.batch import dot, eps_of, matvec, norm, ratio, select, spread
from ..._base.host import any_true
from ..._base.rounding import PRODUCT_ULPS, SUM_ULPS
from ...schedules._rule import Metric
from ..problem import Block, known_jacobian
from .base import BlockSolver, Precision, differentiable_root

_MOST_NEWTON_STEPS = 50
_NEWTON_SUBTOL = 1e-6  # it stops at this share of the first error, or at rounding
_FIXED_NEWTON_STEPS = 5
_QUICK_LENGTHS = 1.0, 0.5, 0.25  # tried first, where only the limit counts
_TRIAL_STEPS = 24  # 1, 1/2, 1/4, ... and 0, all tried in one call of the prox
_PINNED_EXCESS = 1e3  # pinned entries up to this many times the rest may yet come free


class _Trial(NamedTuple):
    shift: Tensor  # ν
    v: Tensor
    u: Tensor  # the prox of v
    residual: Tensor
    error: Tensor  # its norm


class SemismoothNewton(BlockSolver):
    def __init__(self, block: Block, ridge: float, A: Tensor, precision: Precision) -> None:
        super().__init__(block, None, ridge)
        self.A, self.precision = A, precision
        halvings = torch.arange(_TRIAL_STEPS - 1, -1, -1, dtype=A.dtype, device=A.device)
        trials = torch.cat([halvings.new_zeros(1), torch.exp2(-halvings)])
        self.trials = trials.reshape((-1,) + (1,) * (block.batch_ndim + 1))

    def __call__(self, x: Tensor, slope: Tensor, metric: Metric) -> Tensor:
        ones = x.new_ones(*x.shape[:-1], 1)
        step, beta = ones / spread(self.identity(metric), x), ones * spread(metric.gram, x)
        center = x - step * slope

        def trial(shift: Tensor) -> _Trial:
            v = center - step * matvec(self.A.mT, shift)
            u = self.block.prox(v, step)
            residual = shift / beta - matvec(self.A, u - x)
            return _Trial(shift, v, u, residual, norm(residual.detach(), x.ndim - 1))

        with torch.no_grad():
            found = self._root(trial, center, x, step, beta)
        if torch.is_grad_enabled():
            factor = self._factor(found, step.detach(), beta.detach())
            inverse = functools.partial(linalg.solve_factored, factor)
            found = trial(differentiable_root(found.shift, lambda s: trial(s).residual, inverse))
        return found.u

    def _root(
        self,
        trial: Callable[[Tensor], _Trial],
        center: Tensor,
        x: Tensor,
        step: Tensor,
        beta: Tensor,
    ) -> _Trial:
        """Newton's method from ν = 0. Short steps are tried one by one before a line search."""
        subtol, may_sync, converges = self.precision
        at = trial(center.new_zeros(*center.shape[:-1], self.A.shape[-2]))
        rounding = eps_of(x) * self.block.gain * self._size(x, center, at, step)
        target = torch.maximum((subtol or _NEWTON_SUBTOL) * at.error, rounding)
        least = at.error
        for _ in range(_MOST_NEWTON_STEPS if may_sync else _FIXED_NEWTON_STEPS):
            live = at.error > target
            if may_sync and not any_true(live):
                break
            direction = -linalg.solve_factored(self._factor(at, step, beta), at.residual)
            for length in _QUICK_LENGTHS if converges else ():
                tried = trial(at.shift + length * direction)
                halves = tried.error <= least / 2
                drowned = ~halves & (at.error <= PRODUCT_ULPS * rounding)
                target, live = torch.where(drowned, math.inf, target), live & ~drowned
                taken = live & (halves | (dot(tried.residual, direction, x.ndim - 1) <= 0))
                at, live = select(taken, tried, at), live & ~taken
                if not any_true(live):
                    break
            else:
                moved = at.shift + self._line_search(x, at, direction, step, beta) * direction
                at = trial(select(live & moved.isfinite().all(-1), moved, at.shift))
            least = least.minimum(at.error)
        return at

    def _size(self, x: Tensor, center: Tensor, at: _Trial, step: Tensor) -> Tensor:
        """The norm of the numbers whose rounding reaches u.

        Huge entries that the prox pins do not count.
        """
        whole, length = norm(center, x.ndim - 1), norm(x, x.ndim - 1)
        if self.precision.may_sync and not any_true(whole > _PINNED_EXCESS * length):
            return whole
        free = at.u != self.block.prox(2 * at.v, step)
        return whole.minimum(_PINNED_EXCESS * (norm(center * free, x.ndim - 1) + length))

    def _weighted_rows(self, at: _Trial, step: Tensor) -> Tensor:
        """AJ, for the Jacobian J of the prox at the trial."""
        block, A = self.block, self.A.detach()
        known = known_jacobian(block.nonsmooth, at.v, step, at.u)
        if block.separable:
            slopes = (known or block.prox_jacobian(at.v, step))(torch.ones_like(at.v))
            return A * slopes.unsqueeze(-2)
        rows = A.expand(*at.v.shape[:-1], *A.shape[-2:]).movedim(-2, 0)
        return (known or block.prox_jacobian(at.v.expand_as(rows), step))(rows).movedim(0, -2)

    def _factor(self, at: _Trial, step: Tensor, beta: Tensor) -> Tensor:
        """The Cholesky factor of the generalized Hessian, kept definite against rounding."""
        hessian = step.unsqueeze(-1) * (self._weighted_rows(at, step) @ self.A.detach().mT)
        diagonal = hessian.diagonal(dim1=-2, dim2=-1)
        rounding = SUM_ULPS * eps_of(step) * diagonal.amax(-1, keepdim=True)
        ridge = 1 / beta + rounding.expand_as(diagonal)
        return linalg.cholesky(hessian + torch.diag_embed(ridge))[0]

    def _line_search(
        self, x: Tensor, at: _Trial, direction: Tensor, step: Tensor, beta: Tensor
    ) -> Tensor:
        """Where the directional derivative, which increases with the step, crosses zero."""
        adjoint = matvec(self.A.mT, direction)
        moves = self.block.prox(at.v - self.trials * (step * adjoint), step) - x
        slopes = ((at.shift + self.trials * direction) * direction).sum(-1, keepdim=True) / beta
        slopes = slopes - (moves * adjoint).sum(-1, keepdim=True)
        above = (slopes < 0).sum(0, keepdim=True).clamp(1, _TRIAL_STEPS)
        low, high = slopes.gather(0, above - 1), slopes.gather(0, above)
        trials = self.trials.expand_as(slopes)
        fraction = ratio(-low, high - low).clamp(0, 1)
        return torch.lerp(trials.gather(0, above - 1), trials.gather(0, above), fraction)[0]
