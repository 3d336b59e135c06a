"""Implicit differentiation of a reconstruction.

At a solution Kᵀλ + Dᵀp = 0, with the loss's slope λ and the flow p. The backward problem has the
same form, with both replaced by their derivatives and the incoming gradient as a pull. Its x and
its slope are minus the gradients of Kᵀλ and of Kx, which are recorded to reach every tensor in K.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._base.batch import norm, power_of_two, ratio, select, spread
from .._base.host import any_true
from .._denoise import Ball, Tangent, gradient_of_weight, saturation, tangent_at
from .._methods.guards import has_solution, report_backward, screen
from .._methods.kkt import Implicit
from .._methods.loop import iterate
from .._methods.settings import Settings
from .._solution import Solution, report_doubt
from . import newton
from .adjoint import solve_iteratively
from .finishing import Finishing, most_steps
from .inverse import Inverse, Tensors
from .losses import Loss
from .optimality import Answer, Point, Scales, residuals
from .proximal import Proximal
from .statement import LAYER

# Times `backward_tol`, the residual at which the flat edges are known. One wrong edge can free a
# move that K barely sees; three times this left errors of 5% on photos.
_POLISH = 1e-4
_FINEST_POLISH = 1e-10
# One wrong edge weighs more among fewer pixels than these, so the polish is up to ten times finer.
_MANY_PIXELS, _FEW_PIXELS = 16_000, 1_600
_NEWTON_RESIDUAL = 1e-4  # a float32 K leaves a tenth of this; more means that the steps went astray
_EXACT_TOL = 1e-4  # of the backward solve by Newton steps
_UNBALANCED = 0.02  # of the incoming gradient; less along the solutions is dropped quietly
_NOT_UNIQUE = (
    "have a solution that is not unique, or nearly so, in entries that the loss uses, and the "
    "gradient leaves those moves out: use isotropic=True, or keep such pixels out of the loss"
)
_UNSETTLED = (
    "are not solved accurately enough to tell which edges are flat, so their gradient may be far "
    "off: raise backward_max_iter, or the weight"
)


class _Gradients(NamedTuple):
    """With one row per problem."""

    measured: Tensor
    weight: Tensor
    data_weight: Tensor
    image: Tensor  # of Kx
    pulled: Tensor  # of Kᵀλ
    residual: Tensor  # of the backward solve
    unbalanced: Tensor  # the share of the incoming gradient along moves that x is free to make
    settled: Tensor  # whether the flat edges of the point of linearization are known


def _gradients(
    problem: Inverse,
    tangent: Tangent,
    point: Point,
    settled: Tensor,
    solve: Callable[[Tensor], Answer],
    grad: Tensor,
    settings: Settings,
) -> _Gradients:
    ball, loss = cast(Ball, problem.projection), cast(Loss, problem.loss)
    pull = tangent.confine(grad.view(problem.signals)).view(grad.shape)
    answer = solve(pull)
    unbalanced = ratio(norm(answer.unbalanced, 1), norm(pull, 1))
    for _ in range(2 if settings.tol else 0):  # x drifts along what is not balanced
        drifted = norm(answer.unbalanced, 1) > 2 * settings.tol * norm(pull, 1)
        drifted = drifted & (answer.residual <= settings.tol)
        if not any_true(drifted):
            break
        pull = pull - answer.unbalanced * drifted[:, None]
        answer = select(drifted, solve(pull), answer)
    x, change = point.x.view(problem.signals), problem.K(answer.x)
    of_input, flow = answer.x.view(problem.signals), answer.flow.view(problem.fields)
    of_weight = gradient_of_weight(ball, tangent, x, of_input, flow, settings.fused)
    return _Gradients(
        problem.weighted(loss.measured_gradient(point.misfit, change, answer.slope)),
        of_weight.reshape(len(grad), -1),
        -(change * point.slope).sum(-1, keepdim=True),
        -problem.weighted(answer.slope),
        -answer.x,
        answer.residual,
        unbalanced,
        settled,
    )


def _linearized(method: Proximal, dtype: torch.dtype) -> Tangent:
    """At the point that was last assessed."""
    problem, point, state = method.problem, method.last, method.state
    step = problem.per_signal(state.step)
    ball, flow = cast(Ball, problem.projection).times(step), state.flow.view(problem.fields)
    if flow.dtype != dtype:  # a problem that ended before the widening is only near its bounds
        flow = ball.project(flow / saturation(dtype), 1.0)
    slope = problem.K.adjoint(problem.weighted(point.slope))
    x, data = (t.view(problem.signals) for t in (point.x, point.x - state.step[:, None] * slope))
    found = tangent_at(ball, data, x, -flow, method.fused).times(1 / step)
    return Tangent._make(part.to(dtype) if isinstance(part, Tensor) else part for part in found)


def _iterated(method: Proximal, past: Tensor, grad: Tensor, settings: Settings) -> _Gradients:
    """Flat edges settle later than x does, so the forward solve goes on first."""
    share = _POLISH * min(max(grad.shape[1], _FEW_PIXELS) / _MANY_PIXELS, 1)
    polish = settings._replace(tol=settings.tol and max(share * settings.tol, _FINEST_POLISH))
    finer = Proximal(method.problem, method.state, method.scales, polish, recorded=False)
    finer.earlier, finer.feeds_a_loss = past + method.earlier, False
    dtype, problem = method.first.x.dtype, method.first_problem
    if polish.tol:
        settled = iterate(finer, method.state.step).converged
    else:
        settled = finer.assess(method.state, 0)[1].residual >= 0
    tangent, point = _linearized(finer, dtype), finer.last.widened(dtype)
    curvature = cast(Loss, problem.loss).curvature(point.misfit, point.slope)
    linear, steps = problem._replace(loss=curvature, projection=tangent), finer.state.prox_steps
    solve = functools.partial(solve_iteratively, linear, point, steps.to(dtype), settings)
    return _gradients(problem, tangent, point, settled, solve, grad.to(dtype), settings)


def _exact(
    part: Inverse, exact: newton.Exact, scales: Scales, grad: Tensor, settings: Settings
) -> _Gradients:
    point, tangent, curvature, reached = exact
    left = residuals(part, point, point.slope, scales, torch.float64).overall()
    point = point._replace(penalty=scales.penalty)
    linear = part._replace(loss=curvature, projection=tangent)
    solve = newton.TangentSystem(linear, point, most_steps(settings.max_iter), settings.tol)
    settings = settings._replace(fused=False, tol=min(settings.tol, _EXACT_TOL))
    settled = reached & (left <= _NEWTON_RESIDUAL)
    return _gradients(part, tangent, point, settled, solve, grad.double(), settings)


def _pulled_back(method: Finishing, past: Tensor, grad: Tensor, settings: Settings) -> _Gradients:
    """By the proximal method, and by Newton steps where that takes longer than they would."""
    patience = newton.patience(method.problem)
    if not settings.tol or settings.max_iter < patience:
        return _iterated(method, past, grad, settings)
    finished = [one for one in method.finished or () if one[2].reached.all()]
    is_open = grad.any(-1)
    for which, _, _ in finished:
        is_open[which] = False
    hurried = settings._replace(max_iter=int(patience) if any_true(is_open) else 0)
    found = _iterated(method, past, grad * is_open[:, None], hurried)
    hard = is_open & ~(found.settled & (found.residual <= settings.tol))
    for which, part, exact in itertools.chain(finished, method.exactly(hard, settings.max_iter)):
        better = _exact(part, exact, method.scales.widened(which), grad[which], settings)
        kept = better.settled | ~is_open[which]
        for whole, some in zip(found, better, strict=True):
            whole[which[kept]] = some[kept].to(whole)
    return found


def _report(found: _Gradients, asked: Tensor, settings: Settings) -> None:
    if not settings.tol:
        return
    tol, action = settings.tol, settings.on_failure
    report_doubt(LAYER, asked & ~found.settled, _UNSETTLED, action)
    asked = asked & found.settled
    report_backward(LAYER, torch.where(asked, found.residual, 0), tol, action)
    free = found.unbalanced > max(_UNBALANCED, 2 * tol)
    report_doubt(LAYER, asked & (found.residual <= tol) & free, _NOT_UNIQUE, action)


def attach_gradient(method: Finishing, solution: Solution, tensors: Tensors) -> Tensor:
    """x, differentiable with respect to `tensors` and everything in K."""
    problem, solved = method.problem, has_solution(solution.status)
    x = select(solved, method.last.x, torch.zeros_like(solution.x))
    image = problem.K(x)
    if not any(t is not None and t.requires_grad for t in (image, *tensors)):
        return solution.x
    slope = select(solved, problem.weighted(method.last.slope), torch.zeros_like(image))
    pulled = problem.K.adjoint(slope) if image.requires_grad else x
    inputs = [x if t is None else t for t in (*tensors, image, pulled)]
    weight_shape, dtypes = tensors.weight.shape, [t.dtype for t in inputs]
    settings = method.settings.for_backward()

    def solve(grads: tuple[Tensor, ...]) -> list[Tensor]:
        (grad,), addend = screen(grads, solution.status)
        unit = power_of_two(grad.abs().amax(-1))
        found = _pulled_back(method, solution.iterations, grad / unit[:, None], settings)
        asked = grad.any(-1)
        _report(found, asked, settings)
        measured, weight, data_weight, of_image, of_pulled = (
            torch.where(spread(asked, part), part * spread(unit, part), spread(addend, part))
            for part in (found.measured, found.weight, found.data_weight, found.image, found.pulled)
        )
        weight = weight.view(weight_shape[:2] + problem.signals[2:]).sum_to_size(weight_shape)
        data_weight = x if tensors.data_weight is None else data_weight
        results = measured, weight, data_weight, of_image, of_pulled
        return [result.to(dtype) for result, dtype in zip(results, dtypes, strict=True)]

    return cast(Tensor, Implicit.apply(solve, (solution.x,), *inputs)[0])
