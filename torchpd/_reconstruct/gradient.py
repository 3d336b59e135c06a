"""Implicit differentiation of a reconstruction.

The x and the slope of the backward problem are minus the gradients of Kᵀλ and of Kx, which are
recorded to reach every tensor in K.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._base.batch import power_of_two, select, spread
from .._base.host import any_true
from .._denoise import Ball, weight_gradient
from .._methods import implicit
from .._methods.guards import has_solution, screen
from .._methods.settings import Settings
from .._solution import Solution
from . import newton
from .conditions import conditions_of
from .finishing import Finishing
from .inverse import Tensors
from .linear import Doubts, Linear, by_iterating, by_newton
from .losses import Loss


class _Gradients(NamedTuple):
    """With one row per problem."""

    measured: Tensor
    weight: Tensor
    data_weight: Tensor
    image: Tensor  # of Kx
    pulled: Tensor  # of Kᵀλ


def _gradients(linear: Linear, grad: Tensor) -> tuple[_Gradients, Doubts]:
    problem, point, (answer, doubts) = linear.problem, linear.point, linear.answer(grad)
    ball, loss = cast(Ball, problem.projection), cast(Loss, problem.loss)
    x, change = point.x.view(problem.signals), problem.K(answer.x)
    of_input, flow = answer.x.view(problem.signals), answer.flow.view(problem.fields)
    of_weight = weight_gradient(ball, linear.tangent, x, of_input, flow)
    return _Gradients(
        problem.weighted(loss.measured_gradient(point.misfit, change, answer.slope)),
        of_weight.reshape(len(grad), -1),
        -(change * point.slope).sum(-1, keepdim=True),
        -problem.weighted(answer.slope),
        -answer.x,
    ), doubts


def _pulled_back(
    method: Finishing, past: Tensor, grad: Tensor, settings: Settings
) -> tuple[_Gradients, Doubts]:
    """By the proximal method, and by Newton steps where that takes longer than they would."""
    patience = newton.patience(method.problem, settings)
    if not settings.tol or settings.max_iter < patience:
        return _gradients(by_iterating(method, past, settings), grad)
    finished = [one for one in method.finished or () if one[2].reached.all()]
    is_open = grad.any(-1)
    for which, _, _ in finished:
        is_open[which] = False
    hurried = settings._replace(max_iter=int(patience) if any_true(is_open) else 0)
    found, doubts = _gradients(by_iterating(method, past, hurried), grad * is_open[:, None])
    hard = is_open & ~(doubts.settled & (doubts.residual <= settings.tol))
    for which, part, exact in itertools.chain(finished, method.exactly(hard, settings.max_iter)):
        linear = by_newton(part, exact, method.scales.widened(which), settings)
        kept = linear.settled | ~is_open[which]
        better = itertools.chain(*_gradients(linear, grad[which]))
        for whole, some in zip((*found, *doubts), better, strict=True):
            whole[which[kept]] = some[kept].to(whole)
    return found, doubts


def attach_gradient(method: Finishing, solution: Solution, tensors: Tensors) -> Tensor:
    """x, differentiable with respect to `tensors` and everything in K."""
    problem, solved = method.problem, has_solution(solution.status)
    x = select(solved, method.last.x, torch.zeros_like(solution.x))
    slope = select(solved, problem.weighted(method.last.slope), torch.zeros_like(method.last.slope))
    weight_shape, settings = tensors.weight.shape, method.settings.for_backward()
    order = implicit.highest_order.get()

    def gradients(grads: implicit.Tensors) -> list[Tensor]:
        (grad,), addend = screen(grads[:1], solution.status)
        unit = power_of_two(grad.abs().amax(-1))
        found, doubts = _pulled_back(method, solution.iterations, grad / unit[:, None], settings)
        doubts.report(asked := grad.any(-1), settings)
        measured, weight, data_weight, of_image, of_pulled = (
            torch.where(spread(asked, part), part * spread(unit, part), spread(addend, part))
            for part in found
        )
        weight = weight.view(weight_shape[:2] + problem.signals[2:]).sum_to_size(weight_shape)
        return [
            measured,
            weight,
            x if tensors.data_weight is None else data_weight,
            of_image,
            of_pulled,
        ]

    def first() -> implicit.FirstOrder:
        image = problem.K(x)
        pulled = problem.K.adjoint(slope) if image.requires_grad else x
        inputs = [x if t is None else t.view_as(t) for t in (*tensors, image, pulled)]
        return implicit.FirstOrder(inputs, gradients)

    z = solution.x, torch.zeros_like(slope)
    return implicit.root_of_closure(
        z, first, lambda: conditions_of(method, solution, tensors, order)
    )[0]
