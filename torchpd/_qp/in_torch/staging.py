"""A converged solve as one method for the loop: Algorithm 2, Newton steps and polishing."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.batch import select
from ..._base.host import any_true
from ..._methods.loop import Method, Verdict
from ..._methods.settings import Settings
from ..components import ATTEMPTS, OUTLIER, Typical
from ..judging import Magnitudes, is_ray, proven_violation
from ..piecewise import put_all, take_all
from . import newton
from .first_stage import FirstStage
from .polish import (
    Polished,
    Prepared,
    cone_stiffness,
    judged,
    polish,
    polish_by_multipliers,
    rough_guess,
)

_STEPS_PER_CHECK = 2
_STEPS_PER_VERDICT = 16  # a promising problem waits this long for the others, to share launches
_STEPS_PER_ATTEMPT = 192


class Progress(NamedTuple):
    best: Polished  # until something has been polished, the iterate with an infinite residual
    waited: Tensor  # iterations of the loop in which the problem stood still
    has_ray: Tensor  # then all that is left to find out is whether x can be feasible
    running: Tensor
    first: object  # the first stage's state
    inner: newton.Newton | None = None


class Staged(Method[Progress]):
    typical: Typical  # from the first Newton step on

    def __init__(
        self,
        prepared: Prepared,
        first: FirstStage,
        settings: Settings,
        warm: tuple[Tensor, Tensor] | None,
    ) -> None:
        self.learned_steps = first.method.learned_steps
        self.handover = max(first.iterations, self.learned_steps)
        # A cone program's attempts differ in their units, so `cones/attempts.py` makes them.
        most = self.handover + _STEPS_PER_ATTEMPT * (1 if prepared.problem.cones else len(ATTEMPTS))
        super().__init__(settings._replace(max_iter=min(settings.max_iter, most)))
        self.prepared, self.first, self.warm = prepared, first, warm
        self.is_unique = prepared.definite | bool(prepared.problem.cones)  # or has no corners

    def _iterate(self, first: object, point: tuple[Tensor, Tensor] | None = None) -> Polished:
        x, y = point or self.first.convert(*self.first.method.answer(first))
        residual = torch.full_like(x[..., 0], math.inf)
        return Polished(x, y, residual, y, residual < 0)

    def start(self) -> Progress:
        best = self._iterate(first := self.first.method.start(), self.warm)
        return Progress(best, best.corner.long(), best.corner, ~best.corner, first)

    def next_check(self, done: int) -> int:
        return self.handover if done < self.handover else done + _STEPS_PER_CHECK

    def _with_first(self, state: Progress, first: object, live: Tensor) -> Progress:
        best = self._iterate(first)
        best = best if self.warm is None else select(live, best, state.best)
        return state._replace(best=best, running=live, first=first)

    def recover(self, state: Progress) -> Progress:
        return self._with_first(state, self.first.method.recover(state.first), state.running)

    def _some(self, state: Progress, which: Tensor) -> tuple[Prepared, Typical, newton.Newton]:
        """Those problems with a ray are stripped of their costs."""
        parts = self.prepared._replace(schur=None), self.typical, state.inner, state.has_ray
        few, typical, inner, has_ray = take_all(parts, which)
        if any_true(has_ray):
            problem = few.problem._replace(c=few.problem.c * ~has_ray.unsqueeze(-1))
            few = few._replace(problem=problem, sizes=Magnitudes.of(problem))
        assert inner is not None
        return few, typical, inner

    def _attempt(self, number: int, x: Tensor, y: Tensor) -> newton.Newton:
        """Later ones start anew, with outsize costs in the multipliers of their bounds."""
        problem, sizes = self.prepared[:2]
        self.typical = sizes.groups.typical(problem, *ATTEMPTS[number][:2])
        if number:
            most = OUTLIER * self.typical.slope
            forces = problem.rows(problem.c.clamp(-most, most) - problem.c) * sizes.bounding
            forces = forces * problem.target(forces).isfinite()
            x, y = torch.zeros_like(x), forces.expand_as(y)
        return newton.start(problem, self.typical, x, y, self.is_unique)

    def advance(self, state: Progress, done: int, count: int, live: Tensor | None) -> Progress:
        assert live is not None
        if done < self.handover:
            return self._with_first(
                state, self.first.method.advance(state.first, done, count, None), live
            )
        (attempt, steps), best = divmod(done - self.handover, _STEPS_PER_ATTEMPT), state.best
        inner = state.inner
        if inner is None or not steps:
            state = state._replace(inner=(inner := self._attempt(attempt, best.x, best.y)))
        is_checked = steps % _STEPS_PER_CHECK == 0  # a callback splits the steps between checks
        waits = live & inner.promising[..., 0] & is_checked
        if any_true(moving := live & ~waits):
            posed, typical, few = self._some(state, moving)
            for _ in range(count):
                few = newton.step(posed.problem, typical, posed.shift, few)
            inner = put_all(inner, moving, few)
        x, y = select(live & best.residual.isinf(), (inner.x, inner.guess), best[:2])
        waited = state.waited.add(waits, alpha=count)
        return Progress(best._replace(x=x, y=y), waited, state.has_ray, live, None, inner)

    def assess(self, state: Progress, done: int) -> tuple[Progress, Verdict]:
        if state.inner is not None:
            return self._assess_newton(state, state.inner, done)
        prepared, best, (tol, most) = self.prepared, state.best, self.settings[:2]
        is_warm = self.warm is not None and not done
        is_quick = prepared.schur is not None and not prepared.problem.cones
        if not (is_warm or done == most or (done and is_quick)):
            return state, Verdict(best.residual)
        guess, unit = rough_guess(prepared.problem, best.x, best.y)
        if is_quick and not is_warm and done < most:
            found = polish_by_multipliers(prepared, best.x, guess, tol, self.settings.fused)
            is_sure = prepared.definite[..., 0]  # else x may not be at rest
        else:
            # Newton steps end amid the solutions, where the backward pass can tell there are many.
            is_sure = ~(found := polish(prepared, best.x, guess, (unit, unit), tol)).corner
        passed = (is_sure & (found.residual <= tol) | (done == most)) & best.residual.isinf()
        best = select(passed, found, best)
        return state._replace(best=best), Verdict(best.residual)

    def _polished(self, posed: Prepared, typical: Typical, few: newton.Newton) -> Polished:
        problem, tol = posed.problem, self.settings.tol
        if not problem.cones:
            return polish(posed, few.x, few.guess, typical.stiffness(), tol)
        unit = cone_stiffness(problem, few.x)
        found = polish(posed, few.x, few.guess, (unit, unit), tol)
        if not any_true(found.residual > tol):
            return found
        plain = judged(posed, few.x, few.guess)[0]  # better where a slack and its y both vanish
        return select(plain.residual < found.residual, plain, found)

    def _assess_newton(
        self, state: Progress, inner: newton.Newton, done: int
    ) -> tuple[Progress, Verdict]:
        (best, _, has_ray, running, *_), (tol, most) = state, self.settings[:2]
        problem, sizes, shift, *_ = self.prepared
        due = running & (inner.promising[..., 0] | (done == most))
        if (done - self.handover) % _STEPS_PER_VERDICT and any_true(running & ~due):
            return state, Verdict(best.residual.masked_fill(has_ray, math.inf))
        if any_true(due):
            found, old = self._polished(*self._some(state, due)), take_all(best, due)
            best = put_all(best, due, select(found.residual < old.residual, found, old))
            inner = inner._replace(promising=torch.zeros_like(inner.promising))
        unbounded, infeasible = has_ray & (best.residual <= tol), None
        if problem.cap is None and any_true(unsolved := running & (best.residual > tol)):
            weights, deficit = proven_violation(problem, sizes, inner.x, inner.y_move, tol)
            infeasible = unsolved & (deficit > 0)
            new_ray = unsolved & ~has_ray & is_ray(problem, sizes, inner.x_move, inner.guess, shift)
            residual, has_ray = best.residual.masked_fill(new_ray, math.inf), has_ray | new_ray
            best = best._replace(y=select(infeasible, weights, best.y), residual=residual)
            if any_true(new_ray):
                zeros = torch.zeros_like(best.x), torch.zeros_like(best.y)
                inner = select(
                    new_ray,
                    newton.start(problem, self.typical, *zeros, self.is_unique),
                    inner,
                )
        verdict = Verdict(best.residual.masked_fill(has_ray, math.inf), infeasible, unbounded)
        return state._replace(best=best, has_ray=has_ray, inner=inner), verdict

    def answer(self, state: Progress) -> tuple[object, Tensor]:
        return (state.best.x, state.best.held, state.waited), state.best.y
