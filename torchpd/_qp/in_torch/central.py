"""The central path's point at μ, where each row is a smooth function of its multiplier."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.batch import largest, positive_or, ratio, select
from ..._base.host import any_true
from ..._methods.settings import Settings
from ..components import Groups
from ..cones.jacobian import Jacobian
from ..cones.product import NO_CONES
from ..cones.roots import positive_root
from ..cones.rows import ConeRows
from ..outcome import Sensitivities
from ..piecewise import Piecewise
from .polish import cone_stiffness
from .sensitivity import Pair, System, solve_adjoint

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
        return ~equal & self.upper.isfinite(), ~equal & self.lower.isfinite(), equal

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

    def jacobian(self, y: Tensor, penalty: Tensor) -> Jacobian:
        """Where Kx follows y by the matrix H, the Jacobian is 1/(1 + ρH)."""
        diagonal = (self.mu / torch.add(*self.stiffnesses(y))).masked_fill(self.kinds()[2], 0)
        blocks = tuple(
            block._replace(values=1 / (1 + self.mu * penalty.unsqueeze(-1) * block.values))
            for block in self.cones.each(lambda kind, v: kind.barrier_hessian(v), y)
        )
        return Jacobian(1 / (1 + penalty * diagonal), blocks, self.cones, penalty)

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


def smoothed(
    problem: Piecewise,
    curvature: tuple[Tensor, Tensor, None],
    mu: float,
    x: Tensor,
    y: Tensor,
    grads: Pair,
    settings: Settings,
    solved: Tensor | None,
) -> Sensitivities:
    """Goes from a solution to the central point, by damped Newton steps on the dual.

    The gradient of the caps stands for that of the upper bounds.
    """
    tol, groups = settings.tol, Groups.of(problem, False)
    cones = problem.cones or ConeRows(NO_CONES, 0, y.shape[-1], y)
    barrier = Barrier(problem.lower, problem.upper, cones, mu)
    penalty = cone_stiffness(problem, x)
    system = System(problem, problem.active(y), groups, (penalty, penalty), *curvature)
    y, error = barrier.interior(problem.rows(x), y, penalty), torch.ones_like(x[..., 0])
    live, length = (
        error > 0 if solved is None else solved,
        groups.typical(problem, 0, 0).length,
    )
    for _ in range(_MOST_STEPS if tol else _FIXED_STEPS):
        system = system._replace(jacobian=(jacobian := barrier.jacobian(y, penalty)))
        gradient = problem.curvature(x) + problem.c + problem.pull(y)
        rhs = -gradient, system.response(barrier.rows(y) - problem.rows(x), 0)
        u, v, *_ = system.refine(system.solver(), rhs, tol, _REFINEMENTS)[0]
        # Measured by the barrier's Hessian, a step below 1 stays inside. Each cone has its own.
        squares = v * jacobian.function(lambda d: positive_or(1 / d - 1, 0.0) / (mu * penalty))(v)
        squares = cones.mapped(lambda _, s: 2 * s.sum(-1, keepdim=True).expand_as(s), squares)
        size = largest(squares.nan_to_num(0.0, 0.0, 0.0)).sqrt()
        damping = torch.where(size < _WHOLE_STEP, 1, 1 / (1 + size)).unsqueeze(-1)
        left = torch.maximum(size, largest(u / (length + largest(x).unsqueeze(-1))))
        moved = x + damping * u, y + damping * v, left.square().clamp(max=1)
        sound = (moved[0].sum(-1) + moved[1].sum(-1)).isfinite()
        x, y, error = select(live & sound, moved, (x, y, error))
        live = live & sound & (error > tol * tol**0.5)
        if tol and not any_true(live):
            break
    system = system._replace(jacobian=barrier.jacobian(y, penalty))
    u, v, residual, singular = solve_adjoint(
        system, (grads[0], system.response(grads[1], 0)), settings
    )
    of_upper = barrier.upper_share(y) * v
    return Sensitivities(x, y, u, v, of_upper, residual.maximum(error), singular)
