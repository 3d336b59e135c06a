"""Algorithm 2 on min term(y) + ½‖x − data‖² subject to Dx − y = 0, in plain torch."""

from __future__ import annotations

import abc

import torch
from torch import Tensor

from ..._base.batch import select, spread
from ..._methods import ladmm
from ..._methods.loop import Method, State, Stepping, Verdict, iterate
from ..._methods.problem import Block, Point, Problem
from ..._methods.settings import Settings
from ..._methods.subproblems import Solvers, choose_solver
from ..._solution import Callback, Solution
from ..._torch.solver import Pair
from ...operators import Scaling
from ...terms import SquaredDistance
from ..problem.projections import Ball, Projection
from .steps import steps_for

_RUINOUS_ERROR = 100  # per pixel: far beyond that of any sensible point, for data of size 1


class TVProblem:
    """One batch of TV problems with its start (x and the flow) and its steps, for any backend."""

    def __init__(
        self, projection: Projection, data: Tensor, start: Pair, method: str, settings: Settings
    ) -> None:
        self.projection, self.geometry, self.data = projection, projection.geometry, data
        self.x, self.flow = projection.confine(data if start.x is None else start.x), start.dual
        self.method, self.settings = method, settings
        self.steps = steps_for(self.geometry, data.shape[2:], method, settings)

    def is_watched(self, callback: Callback | None) -> bool:
        """Whether something must see the iterates on the way, so that no kernel may run it all."""
        return callback is not None or bool(self.steps.rule.learned_steps and self.settings.tol)

    def inputs(self) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """What unrolling differentiates, unless the differences are skewed."""
        assert isinstance(self.projection, Ball)
        return self.x, self.data, self.projection.weight, self.settings.factors

    def with_inputs(
        self, x: Tensor, data: Tensor, weight: Tensor, factors: Tensor | None
    ) -> TVProblem:
        assert isinstance(self.projection, Ball)
        ball = self.projection._replace(weight=weight)
        settings = self.settings._replace(factors=factors)
        return TVProblem(ball, data, Pair(x, self.flow), self.method, settings)


class TVMethod(Method[State]):
    """What the backends share: when and how iterates are judged."""

    def __init__(self, problem: TVProblem) -> None:
        super().__init__(problem.settings)
        self.problem, self.learned_steps = problem, problem.steps.rule.learned_steps
        self.batch = problem.data.new_zeros(problem.data.shape[0])

    def solve(self, callback: Callback | None = None) -> Solution:
        return iterate(self, self.batch, callback)

    @torch.no_grad()
    def sums(self, state: State) -> tuple[Tensor, Tensor]:
        """The projection's sums: an error, and the size to compare it with."""
        return self.problem.projection.sums(self.problem.data, *self.answer(state))

    @abc.abstractmethod
    def answer(self, state: State) -> tuple[Tensor, Tensor]:
        """x and the flow."""

    def assess(self, state: State, done: int) -> tuple[State, Verdict]:
        residual = self.problem.projection.residual(*self.sums(state))
        return state, Verdict(residual.to(self.batch.dtype))

    def is_ruined(self, state: State) -> Tensor:
        error, _ = self.sums(state)
        return ~(error <= _RUINOUS_ERROR * self.problem.data.shape[1:].numel())

    def next_check(self, done: int) -> int:
        return self.problem.steps.next_check(done)


TVState = tuple[Point, Tensor]  # with the penalty of each problem's next iteration


class InTorch(TVMethod[TVState], Stepping[TVState]):
    def __init__(self, problem: TVProblem) -> None:
        super().__init__(problem)
        data, geometry, zero = problem.data, problem.geometry, problem.data.new_zeros(())
        field = zero.expand(geometry.field_shape(data.shape))
        y = Block(Scaling(-1.0), field, 1, term=problem.projection.term())
        self.D = problem.projection.difference()
        x = Block(self.D, zero.expand(data.shape), 1, term=SquaredDistance(data))
        self.split = Problem((y, x), None)
        update = choose_solver(x, linearized=problem.steps.method != "fft", definite=True)
        self.solvers: Solvers = [
            choose_solver(y, linearized=False, definite=True),
            lambda *arguments: problem.projection.confine(update(*arguments)),
        ]

    def _state(self, point: Point, total: int) -> TVState:
        beta = self.problem.steps.step(total + 1).beta
        return point, self.batch + (beta.detach() if isinstance(beta, Tensor) else beta)

    def start(self) -> TVState:
        x, flow = self.problem.x, self.problem.flow
        slope = self.D(x)
        dual = torch.zeros_like(slope) if flow is None else -flow
        return self._state(Point((slope, x), (-slope, slope), dual), 0)

    def step(self, state: TVState, total: int) -> TVState:
        (before, _), step = state, self.problem.steps.step(total)
        point = ladmm.update(self.split, self.solvers, before, None, step)
        point = ladmm.relax(before, point, step)
        if self.problem.projection.confines:  # a stretched move may leave the box
            x = self.problem.projection.confine(point.variables[1])
            point = Point((point.variables[0], x), (point.images[0], self.D(x)), point.dual)
        return self._state(point, total)

    def point(self, state: TVState) -> tuple[Tensor, Tensor]:
        """x, and the feasible dual point that the next y-update would find."""
        point, beta = state
        (_, x), (_, slope), beta = point.variables, point.images, spread(beta, point.dual)
        return x, self.problem.projection.project(beta * slope - point.dual, beta)

    def answer(self, state: TVState) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            return self.point(state)

    def recover(self, state: TVState) -> TVState:
        (fresh, _), (point, beta) = self.start(), state
        return select(self.is_ruined(state), fresh, point), beta
