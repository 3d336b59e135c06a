"""The three stages as one engine for the loop."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._base.batch import largest, select
from ..._base.host import any_true
from ..loop import Budget, Engine, Method, Verdict
from . import newton
from .linear import Schur
from .optimality import Products, is_infeasible, is_unbounded, kkt_residual
from .polish import polish, polish_in_kernel, polish_some, snapped
from .problem import Piecewise, put_all, take, take_all

_SCHUR_ROUNDS = 12
_NORMAL_ROUNDS = 3  # these cost as much as Newton steps, which are safer
_NEWTON_STEPS_PER_CHECK = 4


class FirstStage(NamedTuple):
    """Algorithm 2 on the same problem, and its iterate as this package's (x, y)."""

    engine: Method[Any]
    convert: Callable[[Any, Tensor], tuple[Tensor, Tensor]]
    iterations: int


class State(NamedTuple):
    x: Tensor
    y: Tensor
    first: Any  # the first stage's state, until it hands over
    newton: newton.NewtonState | None


class PiecewiseEngine(Engine[State]):
    def __init__(
        self,
        problem: Piecewise,
        first: FirstStage,
        schur: Schur | None,
        shift: Tensor,
        budget: Budget,
        warm: bool,
        kernels: Any,
    ) -> None:
        super().__init__(budget)
        self.problem, self.first, self.schur, self.shift, self.warm = (
            problem,
            first,
            schur,
            shift,
            warm,
        )
        self.kernels = kernels  # a faster way through `polish`, or None
        self.learned_steps = first.engine.learned_steps
        self.handover = max(first.iterations, self.learned_steps)

    def _in_first_stage(self, first: Any) -> State:
        return State(*self.first.convert(*self.first.engine.answer(first)), first, None)

    def start(self) -> State:
        state = self._in_first_stage(self.first.engine.start())
        self.reference = largest(state.x)
        return state

    def next_check(self, done: int) -> int:
        return self.handover if done < self.handover else done + _NEWTON_STEPS_PER_CHECK

    def recover(self, state: State) -> State:
        return self._in_first_stage(self.first.engine.recover(state.first))

    def advance(self, state: State, done: int, count: int, live: Tensor | None) -> State:
        assert live is not None
        if done < self.handover:
            moved = self._in_first_stage(self.first.engine.advance(state.first, done, count, None))
            self.reference = torch.maximum(self.reference, largest(moved.x))
            return State(*select(live, moved[:2], state[:2]), moved.first, None)
        whole = state.newton or newton.start(self.problem, state.x, state.y)
        problem = take_all(self.problem, live)
        few, shift = newton.NewtonState(*(part[live] for part in whole)), take(self.shift, live)
        for _ in range(count):
            few = newton.step(problem, few, shift)
        x, y = few.point(problem)
        x = problem.within_bounds(snapped(problem, x, y, self.reference[live]))
        x, y = put_all((state.x, state.y), live, (x, y))
        return State(x, y, None, put_all(whole, live, few))

    def assess(self, state: State, done: int) -> tuple[State, Verdict]:
        problem, tol = self.problem, self.budget.tol
        point = Products.at(problem, state.x, state.y)
        residual = kkt_residual(problem, point)
        if state.newton is not None:
            infeasible = is_infeasible(problem, state.x, state.newton.y_move, tol)
            unbounded = is_unbounded(problem, state.newton.x_move, self.shift)
            return state, Verdict(residual, infeasible, unbounded)
        if (done == self.handover or (self.warm and not done)) and any_true(residual > tol):
            x, y, polished = self._polished(point)
            keep = (polished <= tol) & ~(residual <= polished)
            x, y, residual = select(keep, (x, y, polished), (state.x, state.y, residual))
            state = state._replace(x=x, y=y)
        return state, Verdict(residual)

    def _polished(self, point: Products) -> tuple[Tensor, Tensor, Tensor]:
        problem, schur, tol = self.problem, self.schur, self.budget.tol
        if schur is None or self.kernels is None:
            rounds = _NORMAL_ROUNDS if schur is None else _SCHUR_ROUNDS
            return polish(problem, schur, self.shift, point.x, point.y, tol, rounds)
        found = polish_in_kernel(problem, schur, self.kernels, point, tol)
        failed = found[2] > tol
        if not any_true(failed):
            return found
        return polish_some(
            problem, schur, self.shift, found, found[:2], failed, tol, _NORMAL_ROUNDS
        )

    def answer(self, state: State) -> tuple[Tensor, Tensor]:
        return state.x, state.y
