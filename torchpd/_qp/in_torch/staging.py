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
from ..judging import KKTPoint, Prepared, infeasibility, is_ray, judged, may_be_corner
from ..piecewise import put_all, take_all, zero_unless
from . import newton
from .first_stage import FirstStage
from .linear import Schur
from .polish import polish, polish_by_multipliers, rough_guess

_STEPS_PER_CHECK = 2
_STEPS_PER_VERDICT = 16  # a promising problem waits this long for the others, to share launches
_STEPS_PER_ATTEMPT = 192


class Stages(NamedTuple):
    """The state of a `Staged` solve."""

    best: KKTPoint  # until something has been polished, the iterate with an infinite residual
    has_ray: Tensor  # then all that is left to find out is whether x can be feasible
    first: object  # the first stage's state
    inner: newton.Newton | None = None  # from the first Newton step on


class Staged(Method[Stages]):
    """Runs the first stage up to iteration `handover`, and Newton steps from there on.

    Checks polish the iterate, and only a polished point can end a problem. The answer's y has its
    ties.

    Attributes:
        waited: Per problem, the iterations of the loop in which it stood still.
        typical: The sizes that the current attempt of Newton steps assumes.
    """

    waited: Tensor | int = 0
    typical: Typical

    def __init__(
        self,
        prepared: Prepared,
        schur: Schur | None,
        first: FirstStage,
        settings: Settings,
        origin: KKTPoint,
        is_warm: bool,
    ) -> None:
        self.learned_steps, has_cones = first.method.learned_steps, bool(prepared.problem.cones)
        self.handover = max(first.iterations, self.learned_steps)
        # A cone program's further attempts need other units, so its caller makes them.
        most = self.handover + _STEPS_PER_ATTEMPT * (1 if has_cones else len(ATTEMPTS))
        super().__init__(settings._replace(max_iter=min(settings.max_iter, most)))
        self.prepared, self.first, self.origin, self.is_warm = prepared, first, origin, is_warm
        self.schur = None if has_cones else schur

    def start(self) -> Stages:
        return Stages(self.origin, self.origin.residual < 0, self.first.method.start())

    def next_check(self, done: int) -> int:
        return self.handover if done < self.handover else done + _STEPS_PER_CHECK

    def _with_first(self, state: Stages, first: object) -> Stages:
        """The state in which the unfinished problems are at this state of the first stage."""
        point = KKTPoint.unjudged(*self.first.convert(*self.first.method.answer(first)))
        return Stages(select(state.best.residual.isinf(), point, state.best), state.has_ray, first)

    def recover(self, state: Stages) -> Stages:
        return self._with_first(state, self.first.method.recover(state.first))

    def _taken(self, state: Stages, which: Tensor) -> tuple[Prepared, Typical, newton.Newton]:
        """What a Newton step needs, of the masked problems. Those with a ray lose their costs."""
        parts = self.prepared, self.typical, state.inner, state.has_ray
        few, typical, inner, has_ray = take_all(parts, which)
        if any_true(has_ray):
            problem = few.problem._replace(c=few.problem.c * ~has_ray.unsqueeze(-1))
            few = Prepared.of(problem, few.shift, few.definite, True)
        assert inner is not None
        return few, typical, inner

    def _attempt(self, number: int, x: Tensor, y: Tensor) -> newton.Newton:
        """Starts Newton steps: first from (x, y), later from zero with other typical sizes."""
        prepared, problem = self.prepared, self.prepared.problem
        self.typical = prepared.groups.typical(problem, *ATTEMPTS[number][:2])
        if number:  # an outsize cost starts out in the multiplier of its variable's bound
            most = OUTLIER * self.typical.slope
            forces = problem.rows(problem.c.clamp(-most, most) - problem.c) * prepared.bounding
            x, y = torch.zeros_like(x), (forces * problem.target(forces).isfinite()).expand_as(y)
        return newton.start(prepared, self.typical, x, y)

    def advance(self, state: Stages, done: int, count: int, live: Tensor | None) -> Stages:
        assert live is not None
        if done < self.handover:
            first = self.first.method.advance(state.first, done, count, None)
            return self._with_first(state, first)
        best, has_ray, _, inner = state
        attempt, steps = divmod(done - self.handover, _STEPS_PER_ATTEMPT)
        if inner is None or not steps:
            state = state._replace(inner=(inner := self._attempt(attempt, best.x, best.y)))
        is_checked = steps % _STEPS_PER_CHECK == 0  # a callback splits the steps between checks
        waits = live & inner.promising[..., 0] & is_checked
        self.waited = self.waited + count * waits
        if any_true(moving := live & ~waits):
            prepared, typical, few = self._taken(state, moving)
            for _ in range(count):
                few = newton.step(prepared, typical, few)
            inner = put_all(inner, moving, few)
        best = select(live & best.residual.isinf(), best._replace(x=inner.x, y=inner.guess), best)
        return Stages(best, has_ray, None, inner)

    def assess(self, state: Stages, done: int) -> tuple[Stages, Verdict]:
        """Before Newton steps, polishes where that is cheap, at a warm start, and at the end."""
        if state.inner is not None:
            return self._assess_newton(state, state.inner, done)
        prepared, best, tol = self.prepared, state.best, self.settings.tol
        is_last = done == self.settings.max_iter
        if not (is_last or (self.schur if done else self.is_warm)):
            return state, Verdict(best.residual)
        guess, unit = rough_guess(prepared.problem, best.x, best.y)
        if self.schur and done and not is_last:
            found = polish_by_multipliers(prepared, self.schur, best.x, guess, self.settings)
            is_sure = prepared.definite[..., 0]  # else x may not be at rest
        else:
            found = polish(prepared, best.x, guess, (unit, unit), tol)
            # Newton steps end amid the solutions, where the backward pass can tell there are many.
            is_sure = ~may_be_corner(prepared, found.x, found.y)
        passed = (is_sure & (found.residual <= tol) | is_last) & best.residual.isinf()
        best = select(passed, found, best)
        return state._replace(best=best), Verdict(best.residual)

    def _polished(self, prepared: Prepared, typical: Typical, inner: newton.Newton) -> KKTPoint:
        """The Newton iterate, polished unless that makes it worse in the cones."""
        found = polish(prepared, inner.x, inner.guess, typical.stiffness(), self.settings.tol)
        if not (prepared.problem.cones and any_true(found.residual > self.settings.tol)):
            return found
        # Polishing may fail where a cone's slack and its multiplier both vanish.
        return found.or_better(judged(prepared, inner.x, inner.guess)[0])

    def _assess_newton(
        self, state: Stages, inner: newton.Newton, done: int
    ) -> tuple[Stages, Verdict]:
        """Polishes the promising problems, and looks for certificates in the others' moves."""
        (best, has_ray, *_), prepared, tol = state, self.prepared, self.settings.tol
        due = self.live & (inner.promising[..., 0] | (done == self.settings.max_iter))
        if (done - self.handover) % _STEPS_PER_VERDICT and any_true(self.live & ~due):
            return state, Verdict(best.residual.masked_fill(has_ray, math.inf))
        if any_true(due):
            found = self._polished(*self._taken(state, due))
            best = put_all(best, due, take_all(best, due).or_better(found))
            inner = inner._replace(promising=torch.zeros_like(inner.promising))
        unbounded, infeasible = has_ray & (best.residual <= tol), None
        if prepared.problem.cap is None and any_true(unsolved := self.live & (best.residual > tol)):
            weights, is_proven = infeasibility(prepared, inner.x, inner.y_move, tol)
            infeasible = unsolved & is_proven
            new_ray = unsolved & ~has_ray & is_ray(prepared, inner.x_move, inner.guess)
            residual, has_ray = best.residual.masked_fill(new_ray, math.inf), has_ray | new_ray
            best = KKTPoint(best.x, select(infeasible, weights, best.y), residual)
            if any_true(new_ray):  # it starts again from zero, to look for a feasible point
                zeros = zero_unless(~new_ray, (inner.x, inner.y))
                inner = select(new_ray, newton.start(prepared, self.typical, *zeros), inner)
        verdict = Verdict(best.residual.masked_fill(has_ray, math.inf), infeasible, unbounded)
        return Stages(best, has_ray, None, inner), verdict

    def answer(self, state: Stages) -> tuple[object, Tensor]:
        return state.best.x, state.best.y
