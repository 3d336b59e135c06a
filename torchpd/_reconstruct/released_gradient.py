"""The implicit gradient of the proximal method under `tol=0`, as it was released.

It is a fixed number of steps of that method on the linearized problem, so it is an iterate too, and
must stay as it is. At a solution Kᵀλ + Dᵀp = 0, with the loss's slope λ and the flow p. The
linearized problem has their derivatives in their place, and the incoming gradient as a load.
"""

from __future__ import annotations

from typing import cast

import torch
from torch import Tensor

from .._base.batch import eps_of, norm, select
from .._denoise import SOFTEST, Ball, linearize, saturation, weight_gradient
from .._methods import implicit
from .._methods.loop import iterate
from .inverse import Tensors
from .losses import Loss, Modulus, PoissonLoss, group_dot
from .optimality import ImagePoint, ResidualScales
from .proximal import Proximal, first_state


class _Curvature:
    """The derivative of a loss's slope: zero along `normal`, and 1 / `softness` across."""

    is_smooth = False

    def __init__(self, loss: Loss, misfit: Tensor, slope: Tensor) -> None:
        if isinstance(loss, Modulus):
            saturated = group_dot(slope, slope).sqrt() >= saturation(slope.dtype)
            self.normal = slope * saturated
            self.softness = group_dot(slope, misfit).relu() * saturated
        else:
            softness = (loss.measured / (1 - slope).square()).where(loss.measured > 0, SOFTEST)
            self.normal, self.softness = torch.zeros_like(slope), softness.clamp(max=SOFTEST)

    def slope(self, misfit: Tensor, multiplier: Tensor, penalty: Tensor) -> Tensor:
        pushed = torch.addcmul(multiplier, penalty, misfit)
        across = pushed - self.normal * group_dot(self.normal, pushed)
        return across / (1 + penalty * self.softness)


def first_order(method: Proximal, tensors: Tensors, solved: Tensor) -> implicit.FirstOrder:
    """The first gradient, from that of x. `tensors` are the data, with graphs."""
    problem, point, state = method.problem, method.last, method.state
    ball, loss, K = problem.ball, problem.loss, problem.K
    pair = point.x, problem.weighted(point.slope)
    x, slope = select(solved, pair, tuple(map(torch.zeros_like, pair)))

    def gradients(grads: implicit.Tensors) -> list[Tensor]:
        step, signals = problem.per_signal(state.step), x.view(problem.signals)
        data = (x - state.step[:, None] * K.adjoint(slope)).view(problem.signals)
        tangent = linearize(ball.times(step), data, signals, -state.flow.view(problem.fields))
        tangent = tangent.times(1 / step)
        load = tangent.confine(grads[0].reshape(x.shape).view(problem.signals)).view(x.shape)
        curvature = loss if loss.is_smooth else _Curvature(loss, point.misfit, point.slope)
        zeros = ImagePoint._make(map(torch.zeros_like, point))._replace(
            penalty=point.penalty, gain=point.gain
        )
        linear = Proximal(
            problem._replace(loss=cast(Loss, curvature), ball=cast(Ball, tangent), load=load),
            first_state(zeros)._replace(prox_steps=state.prox_steps),
            ResidualScales(point.penalty, norm(load, 1)),
            method.settings.for_backward(),
            recorded=False,
        )
        iterate(linear, point.penalty)
        found, change = linear.last, K(linear.last.x)
        of_measured, rate = found.slope, point.misfit + loss.measured
        if isinstance(loss, PoissonLoss):
            rounding = eps_of(rate) ** 0.5 * rate.mean(1, keepdim=True)
            of_measured = torch.where(rate > rounding, change / rate, 0)
        moved = found.x.view(problem.signals), found.flow.view(problem.fields)
        return [
            problem.weighted(of_measured),
            weight_gradient(ball, tangent, signals, *moved),
            -group_dot(change, point.slope),
            -problem.weighted(found.slope),
            -found.x,
        ]

    image, (measured, weight, data_weight) = K(x), tensors
    weight = weight.expand(weight.shape[:2] + problem.signals[2:])
    adjoint = K.adjoint(slope) if image.requires_grad else x
    inputs = measured, weight, x if data_weight is None else data_weight, image, adjoint
    # Each input is a node of its own, since x stands in for those that need no gradient.
    return implicit.FirstOrder([tensor.view_as(tensor) for tensor in inputs], gradients)
