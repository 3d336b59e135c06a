"""How far a point is from the optimality conditions of a reconstruction."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._base.batch import flatten, norm, ratio, spread
from .._denoise import ROUNDING, Ball
from .inverse import Inverse
from .losses import Curvature

# Times the force of TV. A residual of 1e-4 then leaves a photo's objective about 1e-5 too high.
_STATIONARITY_SCALE = 10
UNBALANCED = 0.02  # of the incoming gradient; less along the solutions is dropped quietly
_OPERATOR_ROUNDING = 0.5  # ulps; a blur turns any more forgiveness into an error of x


class Point(NamedTuple):
    x: Tensor
    misfit: Tensor
    flow: Tensor
    slope: Tensor  # of the loss, without the data weight
    penalty: Tensor
    gain: Tensor  # ‖√data_weight·K‖²

    def widened(self, dtype: torch.dtype, which: Tensor | slice = slice(None)) -> Point:
        return Point(*(tensor[which].to(dtype) for tensor in self))


class Scales(NamedTuple):
    """What residuals are measured against."""

    penalty: Tensor  # the loss's typical curvature
    force: Tensor  # for a problem in which TV exerts none
    dtype: torch.dtype  # in which K computes

    def widened(self, which: Tensor) -> Scales:
        return Scales(self.penalty[which].double(), self.force[which].double(), self.dtype)


class Load(NamedTuple):
    """What drives a backward problem."""

    pull: Tensor
    misfit: Tensor  # at x = 0; only higher derivatives and forward mode have one

    def force(self, problem: Inverse, point: Point) -> Tensor:
        """A pull of about the size of both."""
        if not isinstance(problem.loss, Curvature):
            return self.pull
        return self.pull - point.penalty[:, None] * problem.K.adjoint(problem.weighted(self.misfit))


class Answer(NamedTuple):
    """Of a backward problem."""

    x: Tensor
    slope: Tensor
    flow: Tensor
    unbalanced: Tensor  # the part of the pull that is left
    residual: Tensor


class Residuals(NamedTuple):
    """Two images, and three relative errors per problem."""

    imbalance: Tensor  # the least subgradient that the multipliers give
    force: Tensor  # Dᵀp
    stationarity: Tensor
    slack: Tensor  # between x and the flow
    infeasibility: Tensor  # between the misfit and the slope

    def overall(self) -> Tensor:
        return torch.maximum(torch.maximum(self.stationarity, self.slack), self.infeasibility)


def _slack(problem: Inverse, ball: Ball, point: Point, eps: float) -> Tensor:
    """The TV's excess over the flow's work, as a share of it."""
    geometry, count = ball.geometry, len(point.x)
    x, flow = point.x.view(problem.signals), point.flow.view(problem.fields)
    slope = ball.difference()(x)
    # A weight that the flow is far from reaching could as well be smaller.
    radius = torch.minimum(ball.radius, 2 * spread(flatten(flow.abs(), 1).amax(-1), flow))
    noise = ROUNDING * eps * max(geometry.axis_weights) * spread(flatten(x.abs(), 1).amax(-1), flow)
    work = geometry.group_sum(flow * slope)
    excess = (radius * (geometry.group_norm(slope) - noise) - work).relu()
    value = (problem.weighted(point.slope) * point.misfit).abs().sum((1, 2)) / 2
    return ratio(excess.view(count, -1).sum(-1), work.reshape(count, -1).sum(-1).abs() + value)


def residuals(
    problem: Inverse, point: Point, multiplier: Tensor, scales: Scales, finest: torch.dtype
) -> Residuals:
    """What rounding x to `finest` would cause is forgiven."""
    eps = torch.finfo(finest).eps
    projection, K, count = problem.projection, problem.K, len(point.x)
    x, flow = point.x.view(problem.signals), point.flow.view(problem.fields)
    D, slope = projection.difference(), problem.weighted(point.slope)
    force, lipschitz = D.adjoint(flow).reshape(count, -1), point.penalty * point.gain
    imbalance = K.adjoint(slope) + force
    root = 1.0 if problem.data_weight is None else problem.data_weight.sqrt()
    size = norm(root * point.slope, 1)
    rounding = eps * lipschitz * norm(point.x, 1)
    of_K = _OPERATOR_ROUNDING * torch.finfo(scales.dtype).eps * point.gain.sqrt() * size
    rounding = ROUNDING * rounding + of_K
    if isinstance(projection, Ball):
        scale = norm(force, 1)
        scale = torch.where(scale > 0, scale, scales.force)
        slack = _slack(problem, projection, point, eps)
        if projection.confines:
            stiffness = spread(problem.per_signal(lipschitz), x)
            room = [(stiffness * (x - bound)).view(count, -1) for bound in projection.bounds(x)]
            imbalance = imbalance.clamp(room[1], room[0])
        scale = _STATIONARITY_SCALE * scale
    else:
        assert problem.pull is not None
        imbalance, scale = problem.confine(imbalance - problem.pull), scales.force
        stiffness = spread(problem.per_signal(lipschitz), flow)
        projected = projection.project(flow + stiffness * D(x), stiffness)
        slack = ratio(norm((flow - projected).reshape(count, -1), 1), scale)
    stationarity = ratio((norm(imbalance, 1) - rounding).relu(), scale)
    infeasibility = torch.zeros_like(slack)
    if not problem.loss.is_smooth:
        change = norm(root * (point.slope - multiplier), 1) * scales.penalty / point.penalty
        infeasibility = ratio(change, size)
    return Residuals(imbalance, force, stationarity, slack, infeasibility)
