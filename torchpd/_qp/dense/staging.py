"""The three stages as one method for the loop."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._base.batch import select
from ..._base.host import any_true
from ..._methods.loop import Method, Verdict
from ..._methods.settings import Settings
from ..judging import Magnitudes, is_ray, proven_violation
from ..piecewise import put_all, take_all, zeros_for_all
from . import interior
from .linear import is_solved_by_multipliers
from .polish import (
    REFINEMENTS,
    Polished,
    Prepared,
    polish,
    polish_by_multipliers,
    rough_guess,
)

_STEPS_PER_CHECK = 2
_STIFFER = 30  # where rounding allows it, this saves a step of refinement


class FirstStage(NamedTuple):
    """A brief method on the same problem, and its iterate as this package's (x, y)."""

    method: Method
    convert: Callable[[Any, Tensor], tuple[Tensor, Tensor]]
    iterations: int
    is_ready: Callable[[Any], bool] | None = None  # until it is, it may take more iterations
    most_iterations: int = 0


class Progress(NamedTuple):
    x: Tensor
    y: Tensor
    first: object = None  # the first stage's state, until it hands over
    inner: interior.Interior | None = None
    has_ray: Tensor | None = None  # then all that is left to find out is whether x can be feasible
    held: Tensor | None = None  # y with its ties, if the first polish found all of them


class Staged(Method[Progress]):
    def __init__(
        self,
        prepared: Prepared,
        first: FirstStage,
        settings: Settings,
        warm: tuple[Tensor, Tensor] | None,
    ) -> None:
        self.learned_steps = first.method.learned_steps
        self.handover = max(first.iterations, self.learned_steps)
        most = (
            max(self.handover, first.most_iterations)
            + len(interior.ATTEMPTS) * interior.LONGEST_ATTEMPT
        )
        super().__init__(settings._replace(max_iter=min(settings.max_iter, most)))
        self.prepared, self.first, self.warm = prepared, first, warm

    def _in_first_stage(self, first: object) -> Progress:
        return Progress(*self.first.convert(*self.first.method.answer(first)), first)

    def start(self) -> Progress:
        state = self._in_first_stage(self.first.method.start())
        return state if self.warm is None else Progress(*self.warm, state.first)

    def next_check(self, done: int) -> int:
        return self.handover if done < self.handover else done + _STEPS_PER_CHECK

    def recover(self, state: Progress) -> Progress:
        return self._in_first_stage(self.first.method.recover(state.first))

    def _posed(self, has_ray: Tensor, which: Tensor) -> Prepared:
        """Some of the problems, those with a ray stripped of their costs."""
        few, has_ray = take_all(self.prepared, which), has_ray[which]
        if not any_true(has_ray):
            return few
        problem = few.problem._replace(c=few.problem.c * ~has_ray.unsqueeze(-1))
        return few._replace(problem=problem, sizes=Magnitudes.of(problem))

    def advance(self, state: Progress, done: int, count: int, live: Tensor | None) -> Progress:
        assert live is not None
        if done < self.handover:
            moved = self._in_first_stage(self.first.method.advance(state.first, done, count, None))
            return Progress(*select(live, moved[:2], state[:2]), moved.first)
        has_ray = torch.zeros_like(live) if state.has_ray is None else state.has_ray
        (problem, sizes, shift, *_), tol = self._posed(has_ray, live), self.settings.tol
        if state.inner is None:
            attempt = torch.zeros_like(state.x[live][:, :1], dtype=torch.int64)
            few = interior.start(problem, sizes, shift, attempt, tol)
            whole = zeros_for_all(few, live)
        else:
            whole, few = state.inner, take_all(state.inner, live)
        for _ in range(count):
            few = interior.step(problem, few, shift)
            few = interior.restarted_if_spent(problem, sizes, few, shift, tol)
        x, y = put_all(state[:2], live, (problem.within_bounds(few.x), few.guess))
        whole = whole._replace(age=torch.zeros_like(whole.age))  # marks the problems that ended
        return Progress(x, y, None, put_all(whole, live, few), has_ray)

    def assess(self, state: Progress, done: int) -> tuple[Progress, Verdict]:
        if state.inner is not None:
            return self._assess_interior(state, done)
        may_go_on = done == self.handover < min(self.first.most_iterations, self.settings.max_iter)
        waits = may_go_on and self.first.is_ready and not self.first.is_ready(state.first)
        if waits:
            self.handover += _STEPS_PER_CHECK
        if waits or (not done and self.warm is None):
            return state, Verdict(torch.full_like(state.x[..., 0], math.inf))
        found = self._polished(state.x, state.y)
        # Interior-point steps end amid the solutions, where the backward pass can tell.
        usable = ~found.corner | (done == self.settings.max_iter)
        passed = usable & (found.residual <= self.settings.tol)
        x, y = select(passed, found[:2], state[:2])
        held = None if any_true(~passed) else found.held
        return state._replace(x=x, y=y, held=held), Verdict(found.residual.where(usable, math.inf))

    def _polished(self, x: Tensor, y: Tensor) -> Polished:
        prepared, tol = self.prepared, self.settings.tol
        guess, unit = rough_guess(prepared.problem, x, y)
        if prepared.schur is None:
            stiffer = is_solved_by_multipliers(prepared.problem) and x.dtype == torch.float64
            units = unit, unit * _STIFFER**stiffer
            return polish(prepared, x, guess, units, tol, REFINEMENTS - stiffer)
        found = polish_by_multipliers(prepared, x, guess, tol, self.settings.fused)
        failed = (found.residual > tol) | ~prepared.definite[..., 0]  # x may not be at rest
        if not any_true(failed):
            return found
        few = take_all((prepared, found.x, found.y, (unit, unit)), failed)
        return put_all(found, failed, polish(*few, tol))

    def _assess_interior(self, state: Progress, done: int) -> tuple[Progress, Verdict]:
        inner, has_ray, tol = state.inner, state.has_ray, self.settings.tol
        assert inner is not None and has_ray is not None
        problem, sizes, shift, *_ = self.prepared
        running = inner.age[..., 0] > 0
        x, y, residual = state.x, state.y, torch.full_like(state.x[..., 0], math.inf)
        due = running & (inner.promising[..., 0] | (done == self.settings.max_iter))
        if any_true(due):
            few, posed = take_all(inner, due), self._posed(has_ray, due)._replace(schur=None)
            stiffness = few.typical.stiffness()
            units = few.balance * stiffness[0], few.balance * stiffness[1]
            found = polish(posed, few.x, few.guess, units, tol)
            inner = inner._replace(promising=torch.zeros_like(inner.promising))
            keep = (found.residual < math.inf) & (few.converged[..., 0] | ~found.corner)
            old = x, y, residual
            x, y, residual = put_all(old, due, select(keep, found[:3], take_all(old, due)))
        weights, deficit = proven_violation(problem, sizes, inner.x, inner.y_move, tol)
        infeasible, unbounded = running & (deficit > 0), has_ray & (residual <= tol)
        found_ray = running & ~has_ray & is_ray(problem, sizes, inner.x_move, inner.guess, shift)
        residual = torch.where(has_ray | infeasible, math.inf, residual)
        if any_true(found_ray):
            has_ray = has_ray | found_ray
            posed, attempt = self._posed(has_ray, found_ray), inner.attempt[found_ray] * 0
            inner = put_all(inner, found_ray, interior.start(*posed[:3], attempt, tol))
        y = select(infeasible, weights, y)
        return Progress(x, y, None, inner, has_ray), Verdict(residual, infeasible, unbounded)

    def answer(self, state: Progress) -> tuple[object, Tensor]:
        return (state.x, state.held), state.y
