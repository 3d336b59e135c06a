"""The central path's point at μ, where each row is a smooth function of its multiplier."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.batch import largest, ratio, select
from ..._base.host import any_true
from .linear import System
from .program import Program
from .roots import positive_root
from .rows import ConeRows

_MOST_STEPS, _FIXED_STEPS, _REFINEMENTS = 300, 60, 6
_WHOLE_STEP = 0.25  # in the barrier's norm; Newton's method is quadratic from there


class Barrier(NamedTuple):
    lower: Tensor
    upper: Tensor
    cones: ConeRows
    mu: float

    def kinds(self) -> tuple[Tensor, Tensor, Tensor]:
        """The rows outside the cones that have an upper and a lower slack, and the equalities."""
        equal = self.lower == self.upper
        open_ = ~equal & ~self.cones.mask
        return open_ & self.upper.isfinite(), open_ & self.lower.isfinite(), equal

    def sides(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The multipliers of the upper and the lower bound, whose difference is y; else 1."""
        above, below, _ = self.kinds()
        both = above & below
        least = self.mu / torch.where(both, self.upper - self.lower, 1)  # the slacks fill the gap
        up, down = (
            torch.where(both, least + positive_root(own, least.square()), own) for own in (y, -y)
        )
        return torch.where(above, up, 1), torch.where(below, down, 1)

    def rows(self, y: Tensor) -> Tensor:
        """The Kx that belongs to y; meaningless in rows without a bound."""
        (above, below, _), (up, down) = self.kinds(), self.sides(y)
        lower, upper = (bound.nan_to_num(0.0, 0.0, 0.0) for bound in self[:2])
        gradient = self.cones.mapped(lambda kind, v: kind.barrier_gradient(v), y)
        slack = torch.where(self.cones.mask, -gradient, above / up)
        return torch.where(
            below & ~(above & (y > 0)), lower + self.mu / down, upper - self.mu * slack
        )

    def stiffnesses(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """μ times the derivative of y by Kx, from the upper and from the lower bound."""
        (above, below, _), (up, down) = self.kinds(), self.sides(y)
        return above * up.square(), below * down.square()

    def upper_share(self, y: Tensor) -> Tensor:
        up, down = self.stiffnesses(y)
        return torch.where(up + down > 0, ratio(up, up + down), (y > 0).to(y.dtype))

    def system(self, program: Program, y: Tensor, penalty: Tensor) -> tuple[System, list[Tensor]]:
        """Also returns the Hessians of the cones' barriers."""
        diagonal = self.mu / torch.add(*self.stiffnesses(y))
        blocks = self.cones.each(lambda kind, v: kind.barrier_hessian(v), y)
        H = diagonal.masked_fill(self.kinds()[2], 0), [self.mu * block for block in blocks]
        return System.of_barrier(program, penalty, *H), blocks

    def interior(self, image: Tensor, y: Tensor, penalty: Tensor) -> Tensor:
        """Multipliers near a solution's, about as far inside as the path is."""
        (above, below, equal), cones = self.kinds(), self.cones
        slack = torch.where(below, image - self.lower, self.upper - image)
        slack = cones.pooled(slack.abs())
        push = self.mu / (slack + (self.mu / penalty).sqrt())
        inside = cones.dual_projected(y) + push * cones.center(y)
        one_sided = torch.where(above, y.relu() + push, -(-y).relu() - push)
        others = torch.where(above ^ below, one_sided, y * (above | equal))
        return torch.where(cones.mask, inside, others)


def central_point(
    program: Program, barrier: Barrier, x: Tensor, y: Tensor, tol: float
) -> tuple[Tensor, Tensor, Tensor]:
    """From a solution, by damped Newton steps on the dual. Also returns the error that is left."""
    problem, cones, penalty = program.problem, program.cones, program.penalty(x)
    y, error = barrier.interior(problem.rows(x), y, penalty), torch.ones_like(x[..., 0])
    live = error > 0
    for _ in range(_MOST_STEPS if tol else _FIXED_STEPS):
        system, hessians = barrier.system(program, y, penalty)
        rhs = -program.gradient(x, y), barrier.rows(y) - problem.rows(x)
        u, v, _ = system.solve(*rhs, tol, _REFINEMENTS, persist=False)
        # Measured by the barrier, a step below 1 stays inside. Each cone has its own measure.
        stiffness = torch.add(*barrier.stiffnesses(y))
        in_cones = cones.times(hessians, v.unsqueeze(-1)).squeeze(-1) * v
        squares = cones.mapped(lambda _, s: 2 * s.sum(-1, keepdim=True).expand_as(s), in_cones)
        squares = torch.where(
            cones.mask, squares, ratio(v.square(), stiffness) * (stiffness > 0).to(v)
        )
        size = largest(squares.nan_to_num(0.0, 0.0, 0.0)).sqrt()
        length = torch.where(size < _WHOLE_STEP, 1, 1 / (1 + size)).unsqueeze(-1)
        left = torch.maximum(size, largest(u / (program.sizes(x)[0] + x.abs())))
        moved = x + length * u, y + length * v, left.square().clamp(max=1)
        sound = (moved[0].sum(-1) + moved[1].sum(-1)).isfinite()
        x, y, error = select(live & sound, moved, (x, y, error))
        live = live & sound & (error > tol * tol**0.5)
        if tol and not any_true(live):
            break
    return x, y, error
