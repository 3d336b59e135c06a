"""The optimality conditions of a reconstruction, for forward mode and higher derivatives.

The unknowns are x, and the change of the slope at the measurements that an l1 loss fits exactly.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor

from .._base.batch import power_of_two, rebuilt, spread
from .._denoise import FINE_TOL, Ball, force_near
from .._methods import implicit
from .._methods.guards import screen
from .._methods.settings import Settings
from .._solution import Solution
from . import newton
from .finishing import Finishing
from .inverse import Tensors
from .linear import Doubts, by_iterating, by_newton
from .losses import Curvature, Loss, Modulus
from .optimality import Answer


class _Solves:
    """By the proximal method, and by Newton steps once that has proved slow or too rough."""

    def __init__(self, method: Finishing, past: Tensor, settings: Settings, fine: bool) -> None:
        self.method, self.settings, patience = (
            method,
            settings,
            newton.patience(method.problem, settings),
        )
        self.may_switch = settings.tol > 0 and settings.max_iter >= patience
        if self.may_switch and (fine or method.finished):
            self._switch()
            return
        hurried = settings._replace(max_iter=int(patience)) if self.may_switch else settings
        self.parts = [by_iterating(method, past, hurried)]
        if self.may_switch and not self.parts[0].settled.all():
            self._switch()

    def _switch(self) -> None:
        method, settings, self.may_switch = self.method, self.settings, False
        chunks = method.exactly(torch.ones_like(method.last.penalty).bool(), settings.max_iter)
        self.parts = [by_newton(p, e, method.scales.widened(i), settings) for i, p, e in chunks]

    def __call__(self, pull: Tensor, misfit: Tensor) -> tuple[Answer, Doubts]:
        counts = [len(part.settled) for part in self.parts]
        loads = zip(self.parts, pull.split(counts), misfit.split(counts), strict=True)
        found = [part.answer(*load) for part, *load in loads]
        answer, doubts = (_all(list(each)) for each in zip(*found, strict=True))
        if self.may_switch and not (doubts.residual <= self.settings.tol).all():
            self._switch()
            return self(pull, misfit)
        return answer, doubts


def _joined(parts: list[Any]) -> Any:
    return torch.cat(parts).nan_to_num(0.0) if isinstance(parts[0], Tensor) else parts[0]


def _all(tuples: list[Any]) -> Any:
    return rebuilt(tuples[0], [_joined(list(parts)) for parts in zip(*tuples, strict=True)])


def conditions_of(
    method: Finishing, solution: Solution, tensors: Tensors, order: int
) -> tuple[Callable[[implicit.Tensors], implicit.Tensors], Callable[..., implicit.Tensors]]:
    problem, settings = method.problem, method.settings.for_backward()
    kind = type(cast(Loss, problem.loss))
    fine = order > 1 and bool(problem.projection.geometry.group_dims)
    finer = settings._replace(tol=min(settings.tol, FINE_TOL)) if fine else settings
    parts = (solves := _Solves(method, solution.iterations.flatten(), finer, fine)).parts
    point, tangent = _all([part.point for part in parts]), _all([part.tangent for part in parts])
    curvature, dtype, held = parts[0].curvature, point.x.dtype, torch.zeros_like(point.slope)
    if kind is Modulus:
        bends = [cast(Curvature, part.curvature) for part in parts]
        curvature = Curvature(*_all([(bend.normal, bend.softness) for bend in bends]))
        held = held + problem.weighted(1.0 * ~curvature.normal.any(-1, keepdim=True)).sign()
    ball = cast(Ball, problem.widened(dtype).projection)
    force, start = force_near(ball, tangent, point.x.view(problem.signals)), solution.x.detach()

    def residual(z: implicit.Tensors) -> implicit.Tensors:
        x, measured = point.x + (z[0] - start).nan_to_num(0.0), tensors.measured.to(dtype)
        misfit = problem.K(x) - measured
        slope = kind(measured).slope_near(misfit, misfit.detach(), curvature)
        slope = slope if tensors.data_weight is None else tensors.data_weight * slope
        pulled = problem.K.adjoint(slope + held * (problem.weighted(point.slope) + z[1]))
        pushed = force(x.view(problem.signals), tensors.weight.to(dtype))
        return pulled + pushed.reshape(x.shape), held * misfit

    def solve(rhs: implicit.Tensors, transposed: bool) -> implicit.Tensors:
        (pull, misfit), addend = screen([rhs[0], -held * rhs[1]], solution.status)
        size = pull.abs().amax(-1) + misfit.abs().amax((1, 2))
        unit = power_of_two(size)
        answer, doubts = solves(pull / spread(unit, pull), misfit / spread(unit, misfit))
        doubts.report(size > 0, settings)
        moves = answer.x, held * problem.weighted(answer.slope)
        return [(move * spread(unit, move) + spread(addend, move)).to(pull) for move in moves]

    return residual, solve
