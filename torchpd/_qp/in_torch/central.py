"""The central path's point at μ, where each row is a smooth function of its multiplier."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._base.batch import largest, positive_or, ratio, select, zeroed
from ..._base.host import any_true
from ..._methods.guards import has_solution
from ..._methods.settings import Settings
from ..cones.product import NO_CONES
from ..cones.roots import positive_root
from ..cones.rows import ConeRows, Jacobian
from ..outcome import Incoming, Sensitivities
from ..piecewise import Piecewise
from .sensitivity import BOUNDED_REFINEMENTS, System

_MOST_PATH_STEPS, _FIXED_PATH_STEPS = 300, 60  # with a tolerance, and without one


class Barrier:
    """How the rows of a problem follow their multipliers on the central path.

    Attributes:
        above, below: The rows that have an upper and a lower slack, which no cone's row has.
    """

    def __init__(self, problem: Piecewise, mu: float) -> None:
        self.lower, self.upper, self.mu = problem.lower, problem.upper, mu
        self.cones = problem.cones or ConeRows(NO_CONES, 0, problem.k_rows, problem.c)
        self.equal = self.lower == self.upper
        self.above, self.below = (~self.equal & b.isfinite() for b in (self.upper, self.lower))

    def _sides(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The multipliers of the upper and the lower bound, whose difference is y; else 1."""
        both = self.above & self.below
        least = self.mu / torch.where(both, self.upper - self.lower, 1)  # the slacks fill the gap
        up, down = (
            torch.where(both, least + positive_root(own, least.square()), own) for own in (y, -y)
        )
        return up.where(self.above, 1), down.where(self.below, 1)

    def rows(self, y: Tensor) -> Tensor:
        """The Kx that belongs to y; meaningless in rows without a bound."""
        up, down = self._sides(y)
        gradient = self.cones.mapped(lambda kind, v: kind.barrier_gradient(v), y)
        slack = torch.where(self.cones.mask, -gradient, self.above / up)
        is_lower = self.below & ~(self.above & (y > 0))  # the nearer bound rounds less
        upper = zeroed(self.upper)
        return torch.where(is_lower, self.lower + self.mu / down, upper - self.mu * slack)

    def stiffnesses(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """μ times the derivative of y by Kx, from the upper and from the lower bound."""
        up, down = self._sides(y)
        return self.above * up.square(), self.below * down.square()

    def jacobian(self, y: Tensor, penalty: Tensor) -> Jacobian:
        """The Jacobian 1/(1 + ρH) of the multiplier update, where Kx follows y by the matrix H."""
        diagonal = (self.mu / torch.add(*self.stiffnesses(y))).masked_fill(self.equal, 0)
        blocks = tuple(
            block._replace(values=1 / (1 + self.mu * penalty.unsqueeze(-1) * block.values))
            for block in self.cones.each(lambda kind, v: kind.barrier_hessian(v), y)
        )
        return Jacobian(1 / (1 + penalty * diagonal), blocks, self.cones, penalty)

    def interior(self, image: Tensor, y: Tensor, penalty: Tensor) -> Tensor:
        """Multipliers near a solution's, about as far inside as the path is."""
        above, below, cones = self.above, self.below, self.cones
        slack = cones.pooled((image - self.lower.where(below, self.upper)).abs())
        push = self.mu / (slack + (self.mu / penalty).sqrt())
        inside = cones.dual_projected(y) + push * cones.center(y)
        one_sided = torch.where(above, y.relu() + push, y.clamp(max=0) - push)
        return inside.where(cones.mask, one_sided.where(above ^ below, y * (above | self.equal)))


def smoothed(system: System, incoming: Incoming, settings: Settings, mu: float) -> Sensitivities:
    """The sensitivities at the central point, found from a solution by damped Newton steps."""
    (x, y, status, _, grads, _), problem, tol = incoming, system.problem, settings.tol
    barrier, penalty, live = Barrier(problem, mu), system.unit[..., :1], has_solution(status)
    y, error = barrier.interior(problem.rows(x), y, penalty), torch.ones_like(x[..., 0])
    length = system.groups.typical(problem, 0, 0).length
    for _ in range(_MOST_PATH_STEPS if tol else _FIXED_PATH_STEPS):
        system = system._replace(jacobian=(jacobian := barrier.jacobian(y, penalty)))
        gradient = problem.curvature(x) + problem.c + problem.adjoint(y)
        rhs = -gradient, system.response(barrier.rows(y) - problem.rows(x))
        u, v, *_ = system.refine(system.solver(), rhs, tol, BOUNDED_REFINEMENTS)[0]
        # Measured by the barrier's Hessian, a step below 1 stays inside. Each cone has its own.
        squares = v * jacobian.function(lambda d: positive_or(1 / d - 1, 0.0) / (mu * penalty))(v)
        squares = barrier.cones.mapped(lambda _, s: 2 * s.sum(-1, True).expand_as(s), squares)
        size = largest(zeroed(squares)).sqrt()
        damping = 1 / (1 + size.unsqueeze(-1))
        left = size.maximum(largest(u / (length + largest(x).unsqueeze(-1))))
        moved = x + damping * u, y + damping * v, left.square().clamp(max=1)
        live = live & (u.sum(-1) + v.sum(-1)).isfinite()
        x, y, error = select(live, moved, (x, y, error))
        live = live & (error > tol**1.5)
        if tol and not any_true(live):
            break
    system = system._replace(jacobian=barrier.jacobian(y, penalty))
    u, v, residual, singular = system.solve(grads, settings)
    up, down = barrier.stiffnesses(y)  # the two bounds of a row share v in this proportion
    of_upper = v * torch.where(up + down > 0, ratio(up, up + down), y > 0)
    return Sensitivities(x, y, u, v, of_upper, residual.maximum(error), singular)
