"""How the penalty of Algorithms 1 and 2 starts and moves in the iterates of trained networks."""

from __future__ import annotations

import warnings

import torch
from torch import Tensor

from ..._base.batch import Scalar, eps_of, norm, on_grid, positive_or, select
from ..general import (
    BACKTRACK,
    NOISE_ULPS,
    PRECISE,
    RANGE_POWER,
    General,
    State,
    rounded_factor,
)
from ..problem import Point
from ..subproblems.iterative import Iterative
from .scales import released_scales

# Exact LALM. Penalties are in units of the proximal weight over ‖A‖².
_SLOPE_WEIGHT = {True: 0.05, False: 0.5}  # by precision; long steps need accurate subproblems
_STIFF_PENALTY = 100.0  # makes each step nearly feasible
_SOFT_PENALTY = 0.1  # for iterative solvers and float32, which a stiff one slows or drowns
_IMPRECISE_CEILING = 3.0  # beyond it, float32 rounding in a subproblem outweighs the gain
_DROWNED_PROGRESS = 0.5  # less than halving the residual, at the level of rounding, is a stall
_BACK_OFF = 8  # divides the penalty after such a stall; more than a rebalancing usually takes back

_BLIND_REBALANCE = 2.0  # a part that did not move at all gives a direction but no size
_OTHER_STEPS = (
    "LALM's fixed steps in float32 differ between this device and the CPU, which widens them; pass "
    "float64 if the schedule was learned on the CPU, or is to run there"
)


class Released(General):
    """At each restart the penalty moves halfway to the one that evens the theorem's bound."""

    def _calibrate(self) -> None:
        problem, rule = self.problem, self.rule
        self.scales = scales = released_scales(problem)
        last, eps = problem.blocks[-1], eps_of(self.origin.dual)
        self.lipschitz, penalty = scales.lipschitz, scales.penalty
        self.least_penalty, self.ceiling = penalty * eps**RANGE_POWER, penalty / eps**RANGE_POWER
        # Both stay within eps to the power `RANGE_POWER` of these first guesses.
        known = problem.batch() + (0.0 if last.lipschitz is None else last.lipschitz)
        least, precise = self.lipschitz * eps**RANGE_POWER, eps < PRECISE
        if self.is_lalm and not rule.facts.linearized[0]:
            if rule.learned_steps and not (precise or last.zero.is_cpu):
                warnings.warn(_OTHER_STEPS, stacklevel=1)
            # A linear objective has no curvature to set the proximal weight, so its slope does.
            slope = on_grid(_SLOPE_WEIGHT[precise] * penalty * last.squared_norm)
            self.lipschitz = torch.maximum(self.lipschitz, slope)
            # In float32, which is not `PRECISE`, a smaller weight would make steps too long.
            least = self.lipschitz * eps**RANGE_POWER if precise else torch.maximum(least, slope)
            # With exact updates a larger penalty only helps, until it amplifies rounding.
            unit = self.lipschitz / last.squared_norm
            iterative = isinstance(self.solvers[0], Iterative)
            penalty = unit * (_STIFF_PENALTY if precise and not iterative else _SOFT_PENALTY)
            self.least_penalty = penalty
            self.ceiling = unit * (PRECISE / eps if precise else _IMPRECISE_CEILING)
        self.least_lipschitz = torch.maximum(least, known)
        self.penalty = penalty if rule.penalty is None else problem.batch() + rule.penalty

    def _retuned(self, state: State, residual: Tensor) -> tuple[State, Tensor | bool]:
        """Restart, and lower the penalty at once where rounding has stopped the progress."""
        restarted = self._restart(state, self._candidate(state))
        if not (self.rule.answers_with_mean and self.rule.penalty is None):
            return restarted, False
        # Theorem 2.6's subproblems stiffen like k². Back off where rounding stops progress.
        unit = state.lipschitz / self.problem.blocks[-1].squared_norm
        noise = eps_of(unit) * state.age.square() * state.penalty / unit
        drowned = (residual / state.anchor_residual > _DROWNED_PROGRESS) & (residual < noise)
        ceiling = torch.maximum(state.penalty / _BACK_OFF, _SOFT_PENALTY * unit)
        lipschitz = torch.maximum(state.lipschitz, self.lipschitz)
        softer = restarted._replace(penalty=ceiling, ceiling=ceiling, lipschitz=lipschitz)
        return select(drowned, softer, restarted), drowned

    def _restart(self, state: State, point: Point) -> State:
        lipschitz = torch.maximum(state.lipschitz / BACKTRACK, self.least_lipschitz)
        penalty = state.penalty if self.rule.penalty is not None else self._rebalanced(state, point)
        return state.restarted(point, penalty, lipschitz)

    @torch.no_grad()
    def _rebalanced(self, state: State, point: Point) -> Tensor:
        """Move halfway to the penalty that evens the primal and dual parts of the bound."""
        batch_ndim, last = self.problem.batch_ndim, self.problem.blocks[-1]
        eps = eps_of(point.dual)

        def distance(new: Tensor, old: Tensor, beside: Scalar = 0.0) -> Tensor:
            moved = norm(new - old, batch_ndim)
            return torch.where(
                moved > NOISE_ULPS * eps * (norm(new, batch_ndim) + beside), moved, 0
            )

        pushed = state.penalty * norm(point.images[-1], batch_ndim)
        dual = distance(point.dual, state.anchor.dual, pushed)
        primal = distance(point.variables[-1], state.anchor.variables[-1])
        if self.rule.facts.linearized[-1]:
            balanced = dual / (primal * last.gain)
        elif self.is_lalm:
            balanced = 2 * (dual / primal).square() / state.lipschitz
        else:
            balanced = dual / distance(point.images[-1], state.anchor.images[-1])
        factor = (balanced / state.penalty).sqrt().nan_to_num(1.0, _BLIND_REBALANCE)
        rounded = rounded_factor(positive_or(factor, 1 / _BLIND_REBALANCE))
        return (state.penalty * rounded).clamp(self.least_penalty, state.ceiling)
