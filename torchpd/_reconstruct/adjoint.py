"""A reconstruction's backward problem, by the proximal method on the derivative of the prox."""

from __future__ import annotations

from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._base.batch import norm, ratio
from .._denoise import Tangent
from .._methods.loop import Verdict, iterate
from .._methods.settings import Settings
from .inverse import Inverse, Rows
from .optimality import Answer, Load, Point, Scales
from .proximal import Proximal, State, first_state

_WINDOW = 0.8  # an iterate is compared with that after this share of the iterations
_CANCELLED = 0.02  # of the length of its terms: a smaller sum need not settle to `tol` of itself
_CREEPING = 5  # a gradient that had come to rest was still off by this multiple of the residual
_LEAST_STALL = 200  # iterations; until then a weak curvature looks like none


class _Check(NamedTuple):
    done: int
    slope: Tensor  # the measurement's gradient
    jumps: Tensor  # a weight map's
    work: Tensor  # the gradient of a factor on all weights, a sum that may cancel
    imbalance: Tensor


class _Settling(Proximal):
    """A small residual proves little where K is weak, so the gradients must also have come to rest.

    Where x is not unique, the pull along the solutions is never balanced. The rest still settles.
    """

    def __init__(
        self, problem: Inverse, start: State, scales: Scales, settings: Settings, solved: Point
    ) -> None:
        super().__init__(problem, start, scales, settings, recorded=False)
        self.multiplier = problem.weighted(solved.slope)
        self.history: list[_Check] = []

    def assess(self, state: State, done: int) -> tuple[State, Verdict]:
        state, _ = super().assess(state, done)
        found, slope = self.residuals, self.problem.weighted(self.last.slope)
        terms = self.multiplier * state.misfit
        tangent = cast(Tangent, self.problem.projection)
        jumps = tangent.difference()(state.x.view(self.problem.signals)).mul_(tangent.normal)
        jumps = tangent.geometry.group_sum(jumps).reshape(len(slope), -1)
        now = _Check(done, slope, jumps, terms.sum((1, 2)), found.imbalance)
        self.history.append(now)
        while len(self.history) > 1 and self.history[1].done <= _WINDOW * done:
            del self.history[0]
        then = self.history[0]
        if done >= _LEAST_STALL:
            drift = ratio(norm(now.imbalance - then.imbalance, 1), self.scales.force)
            found = found._replace(stationarity=drift.minimum(found.stationarity))
        changes = [
            ratio(norm(slope - then.slope, 1), norm(slope, 1)),
            ratio(norm(jumps - then.jumps, 1), norm(jumps, 1)),
            ratio((now.work - then.work).abs(), now.work.abs() + _CANCELLED * norm(terms, 1)),
        ]
        return state, Verdict(torch.stack([_CREEPING * found.overall(), *changes]).amax(0))


def solve_iteratively(
    problem: Inverse, point: Point, prox_steps: Tensor, settings: Settings, load: Load
) -> Answer:
    """`problem` was linearized at `point`."""
    zeros = Point._make(map(torch.zeros_like, point))._replace(
        misfit=load.misfit, penalty=point.penalty, gain=point.gain
    )
    start = first_state(zeros)._replace(prox_steps=prox_steps)
    scales = Scales(point.penalty, norm(load.force(problem, point), 1), cast(Rows, problem.K).dtype)
    method = _Settling(problem._replace(pull=load.pull), start, scales, settings, point)
    residual = iterate(method, point.penalty).residual
    x, _, flow, slope, *_ = method.last
    return Answer(x, slope, flow, -method.residuals.imbalance, residual)
