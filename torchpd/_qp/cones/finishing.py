"""A converged solve: a few iterations of Algorithm 2, and then Algorithm 1 by Newton steps.

Each iteration of the second stage is one semismooth Newton step on the proximal augmented
Lagrangian. Near the solution, Newton steps on the projection equation itself end the solve.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base import linalg
from ..._base.batch import largest, ratio, select
from ..._base.host import any_true
from ..._methods.loop import Method, Verdict
from ..._methods.settings import Settings
from ..dense.staging import FirstStage
from .linear import System
from .program import Program
from .roots import bracket

_FIRST_LEVEL, _GROWTH = 10.0, 5.0  # of the penalty, in units of `Program.penalty`
_HIGHEST = 0.45  # that level stays below eps to minus this power, since it amplifies rounding
_PROXIMAL = 0.1  # the weight of x's proximal term at level 1
_INEXACT = 0.1  # a subproblem's gradient may be this share of the move that it makes
_EASY, _HARD = 8, 30  # Newton steps per subproblem: fewer raise the level, and more lower it
_FLAT = 0.01  # a step is taken whole unless the slope turns by more than this share
_OCTAVES, _SEARCH_ROUNDS = 40.0, 4
_NEAR, _POLISHES, _REFINEMENTS = 1e-2, 4, 4
_MARGIN = 1e-3  # polishing goes this far below tol, so that kinks can be told from near misses
_PATIENCE = 150  # steps without halving the residual


class Best(NamedTuple):
    x: Tensor
    y: Tensor  # or the certificate of infeasibility
    residual: Tensor


class Newton(NamedTuple):
    x: Tensor
    anchor: Tensor
    y: Tensor
    level: Tensor
    steps: Tensor  # on this subproblem
    idle: Tensor  # steps since the residual was last halved
    best: Best
    infeasible: Tensor
    unbounded: Tensor


class Progress(NamedTuple):
    first: object
    newton: Newton | None = None


def polished(program: Program, start: Best, wanted: Tensor, tol: float) -> Best:
    """The best of some Newton steps on Qx + c + Kᵀy = 0 and y = multipliers(Kx, y)."""
    problem, (x, y, _), best = program.problem, start, start
    penalty = program.penalty(x)
    for attempt in range(_POLISHES):
        if not any_true(wanted):
            break
        image = problem.rows(x)
        onto, shifted = program.multipliers(image, y, penalty), program.shifted(image, y, penalty)
        system = System.of_projection(program, penalty, problem.active(onto), shifted)
        rhs = -program.gradient(x, onto), (y - onto) / penalty
        u, v, _ = system.solve(*rhs, tol, _REFINEMENTS, persist=False)
        x = x + u
        y = program.multipliers(problem.rows(x), onto + v, penalty)
        residual = program.residual(x, y, penalty)
        better = wanted & (residual < best.residual)
        best = select(better, Best(x, y, residual), best)
        wanted = (better if attempt else wanted) & (best.residual > _MARGIN * tol)
    return best


class Finishing(Method[Progress]):
    def __init__(self, program: Program, first: FirstStage, settings: Settings) -> None:
        super().__init__(settings)
        self.program, self.first = program, first
        self.handover = max(first.iterations, first.method.learned_steps)

    def start(self) -> Progress:
        return Progress(self.first.method.start())

    def next_check(self, done: int) -> int:
        return max(done + 1, self.handover)

    def answer(self, state: Progress) -> tuple[Tensor, Tensor]:
        if state.newton is None:
            return self.first.convert(*self.first.method.answer(state.first))
        return state.newton.best[:2]

    def _judged(self, x: Tensor, y: Tensor) -> Best:
        return Best(x, y, self.program.residual(x, y, self.program.penalty(x)))

    def assess(self, state: Progress, done: int) -> tuple[Progress, Verdict]:
        if state.newton is None:
            return state, Verdict(self._judged(*self.answer(state)).residual)
        newton = state.newton
        return state, Verdict(newton.best.residual, newton.infeasible, newton.unbounded)

    def has_given_up(self, state: Progress) -> Tensor | None:
        return None if state.newton is None else state.newton.idle >= _PATIENCE

    def advance(self, state: Progress, done: int, count: int, live: Tensor | None) -> Progress:
        assert live is not None
        method = self.first.method
        if done < self.handover:
            return Progress(method.advance(state.first, done, count, live))
        newton = state.newton
        if newton is None:
            first = method.recover(state.first) if method.learned_steps else state.first
            best = self._judged(*self.answer(Progress(select(live, first, state.first))))
            zero, no = torch.zeros_like(best.residual), torch.zeros_like(live)
            newton = Newton(best.x, best.x, best.y, zero + _FIRST_LEVEL, zero, zero, best, no, no)
        return Progress(None, select(live, self._step(newton, live), newton))

    def _descended(self, state: Newton, unit: Tensor, live: Tensor) -> Tensor:
        """x after a Newton step with a line search."""
        program, problem, x, y = self.program, self.program.problem, state.x, state.y
        penalty, ridge = self._weights(state, unit)
        image = problem.rows(x)
        onto = program.multipliers(image, y, penalty)
        shifted = program.shifted(image, y, penalty)
        system = System.of_projection(program, penalty, problem.active(onto), shifted)
        gradient = program.gradient(x, onto) + ridge * (x - state.anchor)
        move = -linalg.solve_factored(system.normal(penalty * system.shares, ridge), gradient)
        move = move.nan_to_num(0.0, 0.0, 0.0)
        along, first = problem.rows(move), (gradient * move).sum(-1)
        bend = ((problem.curvature(move) + ridge * move) * move).sum(-1)

        def slope(octaves: Tensor) -> Tensor:
            length = octaves.exp2()
            moved = program.multipliers(image + length.unsqueeze(-1) * along, y, penalty)
            return first + length * bend + ((moved - onto) * along).sum(-1)

        zero = torch.zeros_like(first)
        too_long = live & (slope(zero) > -_FLAT * first)
        if not any_true(too_long):
            return x + move
        ends = torch.stack(bracket(slope, zero - _OCTAVES, zero, _SEARCH_ROUNDS))
        (low, high), (falling, rising) = ends.exp2(), slope(ends)
        length = torch.lerp(low, high, ratio(-falling, rising - falling).clamp(0, 1))
        return x + torch.where(too_long, length, 1).unsqueeze(-1) * move

    def _weights(self, state: Newton, unit: Tensor) -> tuple[Tensor, Tensor]:
        level = state.level.unsqueeze(-1)
        return unit * level, _PROXIMAL * unit / level

    def _step(self, state: Newton, live: Tensor) -> Newton:
        program, tol, unit = self.program, self.settings.tol, self.program.penalty(state.anchor)
        x, (penalty, ridge) = self._descended(state, unit, live), self._weights(state, unit)
        y, eps = (
            program.multipliers(program.problem.rows(x), state.y, penalty),
            torch.finfo(x.dtype).eps,
        )
        pull, steps = ridge * (x - state.anchor), state.steps + 1
        error = largest(program.gradient(x, y) + pull)
        moved = torch.maximum(largest(pull), largest(y - state.y) / state.level)
        noise = 4 * eps * (largest(penalty * x) + largest(y))
        ended = (error <= _INEXACT * moved + noise) | (steps >= _HARD)
        found = self._judged(x, y)
        found = polished(
            program, found, live & (ended & (found.residual < _NEAR) | (found.residual <= tol)), tol
        )
        idle = torch.where(found.residual < state.best.residual / 2, 0, state.idle + 1)
        best = select(found.residual < state.best.residual, found, state.best)
        weights, infeasible = program.farkas(x, y - state.y, tol)
        best = select(
            infeasible & (best.residual > tol), Best(x, weights, best.residual + math.inf), best
        )
        unbounded = program.is_ray(x, y, x - state.anchor)
        factor = torch.where(steps <= _EASY, _GROWTH, torch.where(steps < _HARD, 1, 1 / _GROWTH))
        level = (state.level * factor).clamp(1, eps**-_HIGHEST)
        inner = select(ended, (x, y, level, 0 * steps), (state.anchor, state.y, state.level, steps))
        return Newton(x, *inner, idle, best, infeasible, unbounded)
