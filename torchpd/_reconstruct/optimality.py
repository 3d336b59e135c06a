"""How far a point is from the optimality conditions of a reconstruction."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._base.batch import largest, norm, positive_or, ratio, spread
from .._denoise import JUMP_ULPS
from .inverse import Inverse

# Times the force of TV. A residual of 1e-4 then leaves a photo's objective about 1e-5 too high.
_STATIONARITY_SCALE = 10
_OPERATOR_ROUNDING = 0.5  # ulps; a blur turns any more forgiveness into an error of x


class ImagePoint(NamedTuple):
    x: Tensor
    misfit: Tensor
    flow: Tensor
    slope: Tensor  # of the loss, without the data weight
    penalty: Tensor
    gain: Tensor  # ‖√data_weight·K‖²


class ResidualScales(NamedTuple):
    """What residuals are measured against."""

    penalty: Tensor  # the loss's typical curvature
    force: Tensor  # for a problem in which TV exerts none


class Residuals(NamedTuple):
    """Two images, and three relative errors per problem."""

    imbalance: Tensor  # the least subgradient that the multipliers give
    force: Tensor  # Dᵀp
    stationarity: Tensor
    slack: Tensor  # between x and the flow
    infeasibility: Tensor  # between the misfit and the slope

    def overall(self) -> Tensor:
        return torch.maximum(torch.maximum(self.stationarity, self.slack), self.infeasibility)


def _slack(problem: Inverse, point: ImagePoint, x: Tensor, flow: Tensor, eps: float) -> Tensor:
    """How far the flow is from a subgradient: TV's excess over ⟨flow, Dx⟩, as a share of that."""
    ball, count = problem.ball, len(point.x)
    geometry, slope = ball.geometry, ball.difference()(x)
    # A weight that the flow is far from reaching could as well be smaller, unless there is no flow.
    most = positive_or(largest(flow, 1), torch.inf)
    radius = torch.minimum(ball.radius, 2 * spread(most, flow))
    noise = JUMP_ULPS * eps * max(geometry.axis_weights) * spread(largest(x, 1), flow)
    work = geometry.group_sum(flow * slope)
    excess = (radius * (geometry.group_norm(slope) - noise) - work).relu()
    value = (problem.weighted(point.slope) * point.misfit).abs().sum((1, 2)) / 2
    return ratio(excess.view(count, -1).sum(-1), work.reshape(count, -1).sum(-1).abs() + value)


def residuals(
    problem: Inverse,
    point: ImagePoint,
    multiplier: Tensor,
    scales: ResidualScales,
    finest: torch.dtype,
) -> Residuals:
    """The errors of a point. What rounding x to the dtype `finest` would cause is forgiven."""
    eps = torch.finfo(finest).eps
    ball, K, count = problem.ball, problem.K, len(point.x)
    x, flow = point.x.view(problem.signals), point.flow.view(problem.fields)
    D, slope = ball.difference(), problem.weighted(point.slope)
    force, lipschitz = D.adjoint(flow).reshape(count, -1), point.penalty * point.gain
    imbalance = K.adjoint(slope) + force
    root = 1.0 if problem.data_weight is None else problem.data_weight.sqrt()
    size = norm(root * point.slope, 1)
    # What a few ulps of x, and of K's own result, would leave of the imbalance.
    rounding = eps * lipschitz * norm(point.x, 1)
    of_K = _OPERATOR_ROUNDING * torch.finfo(K.dtype).eps * point.gain.sqrt() * size
    rounding = JUMP_ULPS * rounding + of_K
    stiffness = spread(problem.per_signal(lipschitz), flow)
    if problem.load is not None:  # it is linearized: `ball` is a tangent, and the load a gradient
        imbalance, scale = problem.confine(imbalance - problem.load), scales.force
        projected = ball.project(flow + stiffness * D(x), stiffness)
        slack = ratio(norm((flow - projected).reshape(count, -1), 1), scale)
    else:
        scale = _STATIONARITY_SCALE * positive_or(norm(force, 1), scales.force)
        slack = _slack(problem, point, x, flow, eps)
        if ball.confines:
            room = [(stiffness[:, 0] * (x - bound)).view(count, -1) for bound in ball.bounds(x)]
            imbalance = imbalance.clamp(room[1], room[0])
    stationarity = ratio((norm(imbalance, 1) - rounding).relu(), scale)
    infeasibility = torch.zeros_like(slack)
    if not problem.loss.is_smooth:
        # The multipliers move by the penalty times the violation, so this undoes its growth.
        change = norm(root * (point.slope - multiplier), 1) * scales.penalty / point.penalty
        infeasibility = ratio(change, size)
    return Residuals(imbalance, force, stationarity, slack, infeasibility)
