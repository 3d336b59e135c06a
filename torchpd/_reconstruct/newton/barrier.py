"""A reconstruction by Mehrotra's interior-point method, to the limit of float64."""

from __future__ import annotations

from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..._base.batch import positive_or, ratio
from ..._denoise import SOFTEST, Ball, Tangent
from ..inverse import Inverse
from ..losses import Curvature, Loss, Modulus, Poisson, Squares, weighted_mean
from ..optimality import Point
from .cones import Norms, Positives, length
from .maps import Edges, Map, Matrix, Pixels, Some, identity_blocks
from .system import NewtonSystem

_MOST_STEPS = 80
_FINAL_GAP = 1e-11  # of the mean term
_ROUNDING_GAP = 1e-13  # of the largest term: a smaller gap has no digits left
_NEAR = 100  # times the final gap
_CENTRING_STEPS = 3  # off the central path, x is wrong by the root of the gap
_CLOSING_STEPS = 2  # they aim at a gap of zero, and show which slacks vanish
_SUBTOL = 1e-3  # of each linear solve; the next step makes up for what it leaves
_USELESS = 0.1  # a solve that ends above this gives no direction
_REACH = 0.99  # of the way to the boundary
_WEIGHT_CAP = 100  # times the largest flow: a larger weight changes only the rounding
_START_ROOM = 0.1  # of the size of x, between it and a bound


class Exact(NamedTuple):
    point: Point
    tangent: Tangent
    curvature: Curvature | Squares
    reached: Tensor  # whether the path was followed to its end, without which flat edges are unsure


def _per_problem(values: Tensor) -> Tensor:
    return values[:, None, None]


class _Barrier:
    def __init__(self, problem: Inverse, start: Point, most_steps: int) -> None:
        K, loss, ball, x = problem.K, problem.loss, problem.projection, start.x
        assert isinstance(K, Some | Matrix) and isinstance(loss, Loss) and isinstance(ball, Ball)
        self.problem, self.K, self.loss, self.ball, self.x = problem, K, loss, ball, x
        self.misfit, self.edges = K(x) - loss.measured, Edges(problem, x)
        self.data_weight = problem.weighted(torch.ones_like(self.misfit[..., :1]))
        self.radius = self.edges.grouped(ball.radius, len(x))[..., :1]
        cap = _per_problem(positive_or(_WEIGHT_CAP * start.flow.abs().amax(-1), torch.inf))
        radius = torch.minimum(self.radius, cap)
        y = radius * self.edges.apply(x)
        value = (self.data_weight * start.slope * self.misfit).abs().sum((1, 2))
        self.gap = _per_problem(positive_or((length(y).sum((1, 2)) + value) / y.shape[1], 1.0))
        self.variation = Norms(self.edges, radius, y, self.gap)
        self.bounds, self.fit = self._bounds(), self._fit()
        self.terms: list[Norms | Positives] = [self.variation, *self.bounds]
        self.terms += [] if self.fit is None else [self.fit]
        self.system = NewtonSystem(self.edges, x, most_steps)

    def _limits(self) -> list[tuple[int, Tensor]]:
        """The finite bounds, with their signs."""
        if self.ball.box is None:
            return []
        sides = zip((1, -1), self.ball.box[0, 0], strict=True)
        return [(sign, bound) for sign, bound in sides if bound.isfinite()]

    def _bounds(self) -> list[Positives]:
        x, found = self.x[..., None], []
        spread = positive_or(self.x.amax(-1) - self.x.amin(-1), self.x.abs().amax(-1))
        room, zero = _START_ROOM * _per_problem(positive_or(spread, 1.0)), torch.zeros_like(x)
        for sign, bound in self._limits():
            y = sign * (x - bound)
            found.append(Positives(Pixels(), zero + sign, y, y + room, self.gap, zero))
        return found

    def _fit(self) -> Norms | Positives | None:
        if isinstance(self.loss, Modulus):
            return Norms(self.K, self.data_weight, self.data_weight * self.misfit, self.gap)
        if not isinstance(self.loss, Poisson):
            return None
        counts = self.loss.measured
        floor = self.data_weight * counts
        y = torch.where(floor > 0, self.misfit + counts, 1)
        least = _START_ROOM * _per_problem(
            positive_or(weighted_mean(counts, self.data_weight), 1.0)
        )
        return Positives(self.K, (floor > 0).to(y), y, torch.maximum(y, least), self.gap, floor)

    def _mean_product(self, reach: Tensor | None = None) -> Tensor:
        return torch.cat([term.products(reach) for term in self.terms], 1).mean(1, keepdim=True)

    def _linearize(self) -> None:
        others = [(cast(Map, term.A), term.stiffness()) for term in self.terms[1:]]
        if self.fit is None:
            others.append((self.K, self.data_weight[..., None] * identity_blocks(self.misfit)))
        self.system.set(self.variation.stiffness(), others)

    def _direction(self, target: Tensor, corrected: Tensor | None, live: Tensor) -> Tensor:
        """Sets `dx`, and returns how much of it stays inside all cones."""
        pushes = [term.A.adjoint(term.force() + term.aim(target, corrected)) for term in self.terms]
        if not isinstance(self.fit, Norms):
            slope = self.misfit if self.fit is None else torch.ones_like(self.misfit)
            pushes.append(self.K.adjoint(self.data_weight * slope))
        right = -torch.stack(pushes).sum(0).nan_to_num(0.0, 0.0, 0.0) * live[:, 0]
        size = self.system.energy(right)
        self.dx, left = self.system.solve(right, _SUBTOL**2 * size)
        usable = live & _per_problem(left <= _USELESS**2 * size)
        inverse = torch.cat([term.follow(self.dx) for term in self.terms], 1).amax(1, keepdim=True)
        return (_REACH / inverse.clamp(min=_REACH)).nan_to_num(0.0) * usable

    def _move(self, reach: Tensor) -> None:
        move = torch.where(reach[:, 0] > 0, reach[:, 0] * self.dx, 0)
        self.x, self.misfit = self.x + move, self.misfit + self.K(move)
        for term in self.terms:
            term.move(reach)

    def follow_path(self) -> Tensor:
        """Returns which problems got near its end."""
        zero = torch.zeros_like(self.gap)
        centred = zero.clone()
        for _ in range(_MOST_STEPS):
            largest = torch.cat([term.size() for term in self.terms], 1).amax(1, keepdim=True)
            final, gap = _FINAL_GAP * self.gap + _ROUNDING_GAP * largest, self._mean_product()
            live, centring = centred < _CENTRING_STEPS, gap < 2 * final
            if not live.any():
                break
            self._linearize()
            target, corrected = final, None
            if (live & ~centring).any():
                predicted = self._mean_product(self._direction(zero, None, live & ~centring))
                target = torch.maximum(gap * (predicted / gap).clamp(max=1) ** 3, final)
                target, corrected = torch.where(centring, final, target), (~centring).to(gap)
            reach = self._direction(target, corrected, live)
            self._move(reach)
            centred += centring + _CENTRING_STEPS * (reach == 0)
        return (gap < _NEAR * final).flatten()

    def close(self, reached: Tensor) -> list[Tensor]:
        """Returns which groups of each term are held."""
        held: list[Tensor] = []
        for _ in range(_CLOSING_STEPS):
            self._linearize()
            reach = self._direction(torch.zeros_like(self.gap), None, _per_problem(reached))
            held = held or [term.is_held() for term in self.terms]
            self._move(reach)
        return held

    def _tangent(self, flat: Tensor, free: Tensor | None) -> Tangent:
        geometry, jump, weighted = self.ball.geometry, self.edges.apply(self.x), self.radius > 0
        moving = ~(flat & weighted)
        normal = self.edges.as_field(moving * ratio(jump, length(jump)))
        softness = torch.where(weighted, moving * ratio(length(jump), self.radius), SOFTEST)
        softness = self.edges.as_field(softness.clamp(max=SOFTEST))
        softness = softness.amax(geometry.group_dims, True) if geometry.group_dims else softness
        return Tangent(geometry, normal, softness, self.ball.skew, free)

    def result(self, start: Point, reached: Tensor, held: list[Tensor]) -> Exact:
        x, slope = self.problem.confine(self.x), self.misfit
        free = torch.ones_like(x)
        for (_, bound), on_bound in zip(self._limits(), held[1:], strict=False):
            x, free = torch.where(on_bound[..., 0], bound, x), free * ~on_bound[..., 0]
        if isinstance(self.fit, Norms):
            moving = ~held[-1] | (self.data_weight == 0)
            normal = moving * ratio(self.misfit, length(self.misfit))
            slope = torch.where(self.data_weight > 0, self.fit.p, normal)
            curvature: Curvature | Squares = Curvature(normal, moving * length(self.misfit))
        else:
            if self.fit is not None:
                counts, rate = self.loss.measured, self.misfit + self.loss.measured
                slope = 1 - torch.where(rate > 0, counts / rate, 0)
            curvature = self.loss.curvature(self.misfit, slope)
        flow = self.edges.as_field(self.variation.force()).view(start.flow.shape)
        tangent = self._tangent(held[0], free.view(self.problem.signals) if self.bounds else None)
        point = start._replace(x=x, misfit=self.misfit, flow=flow, slope=slope)
        return Exact(point, tangent, curvature, reached & self.dx.isfinite().all(-1))


def solve_exactly(problem: Inverse, start: Point, most_steps: int) -> Exact:
    """For a problem from `chunks`. `start` gives only x and the scales. The caller checks it.

    `most_steps` limits each linear solve.
    """
    barrier = _Barrier(problem, start, most_steps)
    reached = barrier.follow_path()
    return barrier.result(start, reached, barrier.close(reached))
