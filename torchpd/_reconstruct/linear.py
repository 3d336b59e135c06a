"""A reconstruction linearized at its solution, once its flat edges are known.

At a solution Kᵀλ + Dᵀp = 0, with the loss's slope λ and the flow p. The backward problem has the
same form, with both replaced by their derivatives and the incoming gradient as a pull.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._base.batch import norm, ratio, select
from .._base.host import any_true
from .._denoise import Ball, Tangent, linearize, saturation
from .._methods.guards import report_backward
from .._methods.loop import iterate
from .._methods.settings import Settings
from .._solution import report_doubt
from . import newton
from .adjoint import solve_iteratively
from .finishing import most_steps
from .inverse import Inverse
from .losses import Curvature, Loss, Squares
from .optimality import UNBALANCED, Answer, Load, Point, Scales, residuals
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
_NOT_UNIQUE = (
    "have a solution that is not unique, or nearly so, in entries that the loss uses, and the "
    "gradient leaves those moves out: use isotropic=True, or keep such pixels out of the loss"
)
_UNSETTLED = (
    "are not solved accurately enough to tell which edges are flat, so their gradient may be far "
    "off: raise backward_max_iter, or the weight"
)


class Doubts(NamedTuple):
    residual: Tensor  # of the backward solve
    unbalanced: Tensor  # the share of the incoming gradient along moves that x is free to make
    settled: Tensor  # whether the flat edges of the point of linearization are known

    def report(self, asked: Tensor, settings: Settings) -> None:
        if not settings.tol:
            return
        tol, action = settings.tol, settings.on_failure
        report_doubt(LAYER, asked & ~self.settled, _UNSETTLED, action)
        asked = asked & self.settled
        report_backward(LAYER, torch.where(asked, self.residual, 0), tol, action)
        free = self.unbalanced > max(UNBALANCED, 2 * tol)
        report_doubt(LAYER, asked & (self.residual <= tol) & free, _NOT_UNIQUE, action)


class Linear(NamedTuple):
    problem: Inverse
    tangent: Tangent
    curvature: Curvature | Squares
    point: Point
    settled: Tensor
    solve: Callable[[Load], Answer]
    settings: Settings

    def answer(self, grad: Tensor, misfit: Tensor | None = None) -> tuple[Answer, Doubts]:
        (x, own, *_), tol = self.point, self.settings.tol
        pull = self.tangent.confine(grad.to(x).view(self.problem.signals)).view(x.shape)
        load = Load(pull, torch.zeros_like(own) if misfit is None else misfit.to(own))
        answer = self.solve(load)
        size = norm(pull if misfit is None else load.force(self.linear(), self.point), 1)
        unbalanced = ratio(norm(answer.unbalanced, 1), size)
        for _ in range(2 if tol else 0):  # x drifts along what is not balanced
            drifted = (norm(answer.unbalanced, 1) > 2 * tol * size) & (answer.residual <= tol)
            if not any_true(drifted):
                break
            load = load._replace(pull=load.pull - answer.unbalanced * drifted[:, None])
            answer = select(drifted, self.solve(load), answer)
        return answer, Doubts(answer.residual, unbalanced, self.settled)

    def linear(self) -> Inverse:
        return self.problem._replace(loss=self.curvature)


def _tangent(method: Proximal, dtype: torch.dtype) -> Tangent:
    """At the point that was last assessed."""
    problem, point, state = method.problem, method.last, method.state
    step = problem.per_signal(state.step)
    ball, flow = cast(Ball, problem.projection).times(step), state.flow.view(problem.fields)
    if flow.dtype != dtype:  # a problem that ended before the widening is only near its bounds
        flow = ball.project(flow / saturation(dtype), 1.0)
    slope = problem.K.adjoint(problem.weighted(point.slope))
    x, data = (t.view(problem.signals) for t in (point.x, point.x - state.step[:, None] * slope))
    found = linearize(ball, data, x, -flow).times(1 / step)
    return Tangent._make(part.to(dtype) if isinstance(part, Tensor) else part for part in found)


def by_iterating(method: Proximal, past: Tensor, settings: Settings) -> Linear:
    """Flat edges settle later than x does, so the forward solve goes on first."""
    share = _POLISH * min(max(method.state.x.shape[1], _FEW_PIXELS) / _MANY_PIXELS, 1)
    polish = settings._replace(tol=settings.tol and max(share * settings.tol, _FINEST_POLISH))
    finer = Proximal(method.problem, method.state, method.scales, polish, recorded=False)
    finer.earlier, finer.feeds_a_loss = past + method.earlier, False
    dtype, problem = method.first.x.dtype, method.first_problem
    if polish.tol:
        # A start may pass the test unaided, but only a step puts its flows exactly on their bounds.
        finer.first = finer.advance(method.state, 0, 1, None)
        settled = iterate(finer, method.state.step).converged
    else:
        settled = finer.assess(method.state, 0)[1].residual >= 0
    tangent, point = _tangent(finer, dtype), finer.last.widened(dtype)
    curvature = cast(Loss, problem.loss).curvature(point.misfit, point.slope)
    linear, steps = problem._replace(loss=curvature, projection=tangent), finer.state.prox_steps
    solve = functools.partial(solve_iteratively, linear, point, steps.to(dtype), settings)
    return Linear(problem, tangent, curvature, point, settled, solve, settings)


def by_newton(part: Inverse, exact: newton.Exact, scales: Scales, settings: Settings) -> Linear:
    point, tangent, curvature, reached = exact
    left = residuals(part, point, point.slope, scales, torch.float64).overall()
    point = point._replace(penalty=scales.penalty)
    linear = part._replace(loss=curvature, projection=tangent)
    solve = newton.TangentSystem(linear, point, most_steps(settings.max_iter), settings.tol)
    settings = settings._replace(fused=False, tol=min(settings.tol, _EXACT_TOL))
    settled = reached & (left <= _NEWTON_RESIDUAL)
    return Linear(part, tangent, curvature, point, settled, solve, settings)
