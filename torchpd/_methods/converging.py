"""The general method where only the limit counts, and its penalty rule.

At each restart the penalty moves halfway to the ratio of how far the multipliers and the
constraints' left side have moved. If the primal or the dual residual is over 100 times the other,
it moves to close that gap instead. It changes at most tenfold at a time.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._base.batch import eps_of, norm, select
from .general import PRECISE, RANGE_POWER, WIDEST_REBALANCE, State, rounded_factor
from .loop import Verdict
from .problem import Point
from .strict import Strict
from .subproblems.iterative import InnerLoop

_WIDEST_GAP = 100.0  # between the residuals; within it their moves are the better guide
_URGENT_GAP = 300.0  # does not wait for a restart
_OVERSHOOT = 0.7  # over-relaxation, which is stable below 1 and saves a quarter of the iterations
_RAMP = 30  # iterations until half of it applies; it would slow a solve that needs fewer
_SETTLING = 0.01  # and none above this recent move: it would bend a ray off the constraints

# An exact update of LALM gains from any penalty until it amplifies rounding. From that stiffness,
# β‖A‖² over the proximal weight, a larger penalty raises the weight with it. By precision:
_MOST_STIFFNESS, _USUAL_STIFFNESS = {True: 1e4, False: 3.0}, {True: 100.0, False: 0.1}
_SLOPE_WEIGHT = {True: 2.0, False: 0.5}  # sets the first penalty where nothing is curved
_ULPS_PER_STIFFNESS = 10  # of rounding in an exact update


class Converging(Strict):
    """Also remembers its best point, with which a run that does not converge ends."""

    spacing = 5  # the first guess is the worst penalty
    best: tuple[Tensor, Point] | None = None
    weight_per_penalty: Tensor | float = 0.0

    def _calibrate(self) -> None:
        self.scales = scales = self.units
        last, eps = self.problem.blocks[-1], eps_of(self.origin.dual)
        self.penalty, precise = scales.penalty, eps < PRECISE
        self.is_exact_lalm = self.is_lalm and not self.rule.facts.linearized[0]
        if self.is_exact_lalm:
            most, usual = _MOST_STIFFNESS[precise], _USUAL_STIFFNESS[precise]
            if isinstance(self.solvers[0], InnerLoop):  # which a stiff penalty slows
                usual = _USUAL_STIFFNESS[False]
            by_slope = _SLOPE_WEIGHT[precise] * scales.penalty
            self.penalty = usual * by_slope.maximum(scales.lipschitz / last.squared_norm)
            self.usual_stiffness, self.weight_per_penalty = usual, last.squared_norm / most
        self.lipschitz = scales.lipschitz.maximum(self.weight_per_penalty * self.penalty)
        self.least_lipschitz = scales.lipschitz * (eps if last.lipschitz is None else 1)
        self.least_penalty, self.ceiling = self.penalty * eps**RANGE_POWER, self.penalty / eps

    def _undone(self, state: State) -> State:
        """After a rejected step, also restart from the mean if the domain has an edge.

        Gradients are taken near the mean, so an iterate that runs ahead would get stuck there.
        """
        state = super()._undone(state)
        if not (self.rule.answers_with_mean and self.problem.blocks[-1].may_leave_domain):
            return state
        return state._replace(point=state.mean, age=torch.zeros_like(state.age))

    def assess(self, state: State, done: int) -> tuple[State, Verdict]:
        """Judge the point, set the next over-relaxation, and remember each problem's best point.

        A run that reaches `max_iter` ends with that best point.
        """
        was_close = self.is_close
        state, verdict = super().assess(state, done)
        settling = (self.trail.recent_move < _SETTLING).to(verdict.residual.dtype)
        self.overshoot = _OVERSHOOT * done / (done + _RAMP) * settling
        found = verdict.residual, self._candidate(state)
        best = self.best or found
        # Once a problem `is_close` to `tol` its entries are judged too, so its earlier residuals no
        # longer compare. A NaN never loses to an older point, so that it shows.
        was_better = (best[0] < found[0]) & (self.is_close == was_close) & self.live
        residual, point = self.best = select(was_better, best, found)
        if done < self.settings.max_iter:
            return state, verdict
        state = select(was_better, state._replace(point=point, mean=point), state)
        return state, verdict._replace(residual=residual)

    def _retuned(self, state: State, residual: Tensor) -> tuple[State, Tensor | bool]:
        point, eps = self._candidate(state), eps_of(residual)
        # Two proposals for a factor on the penalty: the ratio of the residuals, and of the moves.
        gap = ((self.measures.primal + eps) / (self.measures.dual + eps)).nan_to_num(1.0)
        by_moves = (self._ratio_of_moves(point, state.anchor) / state.penalty).nan_to_num(1.0)
        aim = by_moves.clamp(gap / _WIDEST_GAP, gap * _WIDEST_GAP)
        agree = (gap.log().abs() > math.log(_WIDEST_GAP)) & ((gap > 1) == (by_moves > 1))
        factor = rounded_factor(torch.where(agree, gap, aim).sqrt())
        lipschitz = self._lipschitz(state, point)
        least = self._least_penalty(state, lipschitz, residual)
        penalty = (factor * state.penalty).clamp(least, self.ceiling)
        urgent = (gap > _URGENT_GAP) & (penalty > state.penalty)
        # A restart costs the accelerated method its momentum, so it must lengthen the step.
        lipschitz = lipschitz.maximum(self.weight_per_penalty * penalty)
        is_tied = self.weight_per_penalty * state.penalty >= state.lipschitz
        eases = (penalty < state.penalty) & (is_tied | (not self.rule.answers_with_mean))
        urgent = urgent | ((gap < 1 / _URGENT_GAP) & eases)
        return state.restarted(point, penalty, lipschitz), urgent

    def _ratio_of_moves(self, point: Point, anchor: Point) -> Tensor:
        """How far the multipliers moved since the last restart, over how far Ax did."""
        batch_ndim, last = self.problem.batch_ndim, self.problem.blocks[-1]
        if self.rule.facts.linearized[-1]:  # which treats every move of x as the steepest
            moved = last.gain * norm(point.variables[-1] - anchor.variables[-1], batch_ndim)
        else:
            moved = norm(point.images[-1] - anchor.images[-1], batch_ndim)
        return norm(point.dual - anchor.dual, batch_ndim) / moved

    def _lipschitz(self, state: State, point: Point) -> Tensor:
        """The constant after a restart. If unknown, it falls halfway to the latest curvature."""
        batch_ndim, last = self.problem.batch_ndim, self.problem.blocks[-1]
        if last.smooth is None or last.lipschitz is not None:
            return self.least_lipschitz
        new, old = point.variables[-1], state.anchor.variables[-1]
        change = norm(last.smooth.gradient(new) - last.smooth.gradient(old), batch_ndim)
        share = (change / norm(new - old, batch_ndim) / state.lipschitz).nan_to_num(1.0).sqrt()
        return self.least_lipschitz.maximum(
            state.lipschitz * share.clamp(1 / WIDEST_REBALANCE, 0.5)
        )

    def _least_penalty(self, state: State, lipschitz: Tensor, residual: Tensor) -> Tensor:
        """The floor of the penalty.

        For exact updates of Algorithm 1 a lower one gains nothing but less rounding, so the floor
        is the usual stiffness, or the most whose rounding stays below the present residual.
        """
        if not self.is_exact_lalm:
            return self.least_penalty
        growth = 1 + state.age.square() * self.rule.answers_with_mean
        bearable = residual / (_ULPS_PER_STIFFNESS * eps_of(residual) * growth)
        stiffness = bearable.clamp(_USUAL_STIFFNESS[False], self.usual_stiffness)
        return self.least_penalty.fmax(stiffness * lipschitz / self.problem.blocks[-1].squared_norm)
