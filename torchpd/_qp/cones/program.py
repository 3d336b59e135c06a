"""A piecewise problem with cones: its multiplier update, its KKT test and its certificates.

In the rows of a cone, upper − Kx lies in that cone and y in its dual.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base import linalg
from ..._base.batch import Scalar, join, largest, positive_or, power_of_two, ratio
from ..judging import CANCELLED_SHARE, GAP_SHARE, REACH, ROUNDING
from ..piecewise import Piecewise
from .rows import ConeRows

_SHARED = 1e-3  # of the largest row or slope; a cone carries errors from one to the others
_CERTAIN = 0.4  # a certificate must hold up to eps to minus this power times the point's size


def _top(vectors: Tensor) -> Tensor:
    return largest(vectors).unsqueeze(-1)


def _total(vectors: Tensor) -> Tensor:
    return vectors.sum(-1, keepdim=True)


class Program(NamedTuple):
    problem: Piecewise
    cones: ConeRows
    leverage: Scalar = 1.0  # on the residual, where it understates the error of x

    def with_leverage(self, data_eps: float) -> Program:
        """From the condition of Q at a unit diagonal. Rounding of the data is no curvature."""
        root = positive_or(self.problem.diagonal().rsqrt(), 0.0)
        values = linalg.eigenvalues(root.unsqueeze(-1) * self.problem.Q * root.unsqueeze(-2))
        least = values.where(values > ROUNDING * data_eps * values[..., -1:], math.inf).amin(-1)
        return self._replace(leverage=(_SHARED / least).clamp(min=1))

    def matrix(self) -> Tensor:
        """K."""
        C = self.problem.C
        identity = torch.eye(C.shape[-1], dtype=C.dtype, device=C.device)
        return join([C, identity], -2) if self.problem.has_identity_rows else C

    def sizes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """A length and a slope per problem: those at x, or the least that the data suggests."""
        problem = self.problem
        bounds = pad(torch.cat([problem.lower, problem.upper], -1).abs(), (0, 1))
        cost, bend = _top(problem.c), _top(problem.diagonal())
        least = positive_or(bounds, math.inf).amin(-1, keepdim=True)
        least = torch.minimum(least, positive_or(cost / bend, math.inf))
        length = torch.maximum(_top(x), positive_or(least, 1.0))
        fallback = positive_or(cost, positive_or(bend * length, 1.0))
        return length, torch.maximum(_top(problem.curvature(x)), fallback)

    def penalty(self, x: Tensor) -> Tensor:
        """Makes slacks comparable with multipliers."""
        length, slope = self.sizes(x)
        return power_of_two(slope / length)

    def multipliers(self, image: Tensor, y: Tensor, penalty: Tensor) -> Tensor:
        """The augmented Lagrangian's update. Its fixed points are feasible and complementary."""
        onto = self.cones.dual_projected(self.shifted(image, y, penalty))
        return torch.where(self.cones.mask, onto, self.problem.multipliers(image, y, penalty))

    def shifted(self, image: Tensor, y: Tensor, penalty: Tensor) -> Tensor:
        """What that update projects on the dual cones."""
        return y + penalty * (image - self.problem.upper)

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        return self.problem.curvature(x) + self.problem.c + self.problem.pull(y)

    def _absolute(self) -> Piecewise:
        return self.problem._replace(Q=self.problem.Q.abs(), C=self.problem.C.abs())

    def row_sizes(self, x: Tensor) -> Tensor:
        return self.cones.pooled(self._absolute().rows(x.abs())) + _SHARED * self.sizes(x)[0]

    def residual(self, x: Tensor, y: Tensor, penalty: Tensor) -> Tensor:
        """The largest relative error of stationarity and of the projection equation, or the gap."""
        problem, absolute = self.problem, self._absolute()
        (length, slope), rounding = self.sizes(x), ROUNDING * torch.finfo(x.dtype).eps
        pulls = absolute.pull(y.abs())
        noise = rounding * _top(absolute.curvature(x.abs()) + pulls)
        gradient = (self.gradient(x, y).abs() - noise).relu()
        net = torch.maximum(problem.c.abs(), problem.curvature(x).abs())
        terms = net + _SHARED * slope + (CANCELLED_SHARE * pulls).clamp(max=slope)
        moved = (self.multipliers(problem.rows(x), y, penalty) - y).abs()
        moved = (moved - rounding * self.cones.pooled(y.abs()).clamp(max=REACH * slope)).relu()
        row_sizes = self.row_sizes(x)
        gap = _total(x.abs() * gradient) + _total(y.abs() * moved / penalty)
        value = _total(x.abs() * terms) + _SHARED * length * slope
        parts = gradient / terms, moved / (penalty * row_sizes), GAP_SHARE * gap / value
        return (self.leverage * largest(torch.cat(parts, -1))).nan_to_num(math.inf, math.inf)

    def _recession(self, direction: Tensor) -> Tensor:
        """The part of a direction of the rows that some bound or cone resists."""
        blocked = direction * self.problem.target(direction).isfinite()
        return torch.where(self.cones.mask, self.cones.dual_projected(direction), blocked)

    def farkas(self, x: Tensor, move: Tensor, tol: float) -> tuple[Tensor, Tensor]:
        """Weights from a move of y, and whether the rows add up with them to 0 ≤ −deficit."""
        problem, weights = self.problem, self._recession(ratio(move, _top(move)))
        bound = torch.where(self.cones.mask, problem.upper, problem.target(weights))
        terms, eps = weights * bound.nan_to_num(0.0, 0.0, 0.0), torch.finfo(x.dtype).eps
        leftover = _total(problem.pull(weights).abs()) + eps * _total(weights.abs())
        doubt = eps**-_CERTAIN * leftover * self.sizes(x)[0] + tol * _total(terms.abs())
        return weights, (-_total(terms) > doubt)[..., 0]

    def is_ray(self, x: Tensor, y: Tensor, move: Tensor) -> Tensor:
        """Whether the objective falls forever along a move of x that no row limits."""
        problem, eps, move = self.problem, torch.finfo(x.dtype).eps, ratio(move, _top(move))
        blocked = _total(self._recession(problem.rows(move)).abs()) + eps
        doubt = eps**-_CERTAIN * blocked * torch.maximum(_top(y), _top(problem.c))
        doubt = doubt + REACH * _total(problem.curvature(move).abs()) * self.sizes(x)[0]
        return (-_total(problem.c * move) > doubt)[..., 0]
