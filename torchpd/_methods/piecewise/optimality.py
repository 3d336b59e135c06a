"""The relative KKT residual of an equilibrated problem, and certificates of no solution."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.batch import largest, ratio
from .problem import Piecewise


class Products(NamedTuple):
    """A point with the matrix products that every step needs."""

    x: Tensor
    y: Tensor
    curvature: Tensor  # Qx
    image: Tensor  # Kx
    pull: Tensor  # Kᵀy

    @classmethod
    def at(cls, problem: Piecewise, x: Tensor, y: Tensor) -> Products:
        return cls(x, y, problem.curvature(x), problem.rows(x), problem.pull(y))

    def sizes(self, problem: Piecewise) -> tuple[Tensor, Tensor]:
        """Of x and of the gradient. The latter is floored at what rounding leaves of its parts."""
        length = largest(torch.cat([self.x, self.image], -1))
        linear = largest(problem.c)
        share = torch.finfo(self.x.dtype).eps ** 0.3
        rounding = share * (largest(problem.diagonal()) * length + largest(self.y))
        # Limited by c, or a point that runs off to infinity would pass any test.
        floor = torch.minimum(rounding, torch.where(linear > 0, 1000 * linear, math.inf))
        # Capped rows are terms of the objective, whose slopes may cancel in Kᵀy.
        slope = largest(
            torch.cat([self.curvature, self.pull if problem.cap is None else self.y], -1)
        )
        return length, torch.maximum(torch.maximum(slope, linear), floor)


def kkt_residual(problem: Piecewise, point: Products) -> Tensor:
    """The largest of the relative stationarity, feasibility, complementarity and duality gap."""
    x, y, curvature, image, pull = point
    length, slope = point.sizes(problem)
    # Each multiplier allows its row an interval: a bound, all between the bounds, or all beyond.
    low = torch.where(y > 0, problem.upper, problem.lower)
    high = torch.where(y < 0, problem.lower, problem.upper)
    if problem.cap is not None:
        low = torch.where(y <= -problem.cap, -math.inf, low)
        high = torch.where(y >= problem.cap, math.inf, high)
        slope = torch.where(problem.capped(y).eq(y).all(-1), slope, 0)
    violation = image - image.clamp(low, high)
    gradient = curvature + problem.c + pull
    gap = (x * gradient).sum(-1).abs() + (y * violation).sum(-1).abs()
    terms = torch.stack([(x * part).sum(-1) for part in (curvature, problem.c, pull)], -1)
    value = torch.maximum(largest(terms), 0.01 * length * slope)
    errors = ratio(largest(violation), length), ratio(largest(gradient), slope), ratio(gap, value)
    return torch.stack(errors).amax(0)


def _strictness(like: Tensor) -> float:
    return torch.finfo(like.dtype).eps ** 0.57


def is_infeasible(problem: Piecewise, x: Tensor, direction: Tensor, tol: float) -> Tensor:
    """Farkas: whether the constraints, summed with these weights, read 0 ≤ a negative number."""
    bound = problem.target(direction)
    usable = bound.isfinite() if problem.cap is None else bound.isfinite() & problem.cap.isinf()
    direction, bound = torch.where(usable, direction, 0), torch.where(usable, bound, 0)
    deficit, leftover = -(direction * bound).sum(-1), problem.pull(direction)
    cancels = largest(leftover) <= _strictness(x) * largest(direction)
    far = deficit > 1000 * (leftover * x).abs().sum(-1)
    return cancels & far & (deficit > tol * (direction * bound).abs().sum(-1))


def is_unbounded(problem: Piecewise, direction: Tensor, shift: Tensor) -> Tensor:
    """Whether the objective falls forever along a direction that no row limits."""
    margin = _strictness(direction) * largest(direction)
    image = problem.rows(direction)
    blocked = torch.where(image > 0, problem.upper, problem.lower).isfinite()
    allowed = margin * largest(problem.diagonal()) + 2 * shift.squeeze(-1) * largest(direction)
    flat = largest(problem.curvature(direction)) <= allowed
    falls = (problem.c * direction).sum(-1) < -1000 * margin * largest(problem.c)
    return flat & falls & (largest(image * blocked) <= margin)
