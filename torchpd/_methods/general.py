"""Algorithm 1 or 2 on whole blocks, with averaging, restarts and backtracking.

A subclass moves the penalty: `released/penalty.py` as trained networks know it, and
`converging.py` where only the limit counts.
"""

from __future__ import annotations

import abc
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.batch import Scalar, eps_of, norm, select, spread
from .._base.trees import tree_map
from ..schedules._rule import Rule
from . import ladmm, lalm
from .loop import Stepping, Verdict
from .optimality import Measures, is_infeasible, is_unbounded, measure
from .problem import Point, Problem
from .scales import Scales
from .settings import Settings
from .subproblems.base import Solvers
from .thresholds import FIRST_CERTIFICATE, RUINED

NOISE_ULPS = 30  # ulps below which a difference of iterates or gradients is noise
RANGE_POWER = (
    0.4  # penalty and Lipschitz constant stay within eps to this power of their first guess
)
PRECISE = 1e-10  # a dtype with a smaller eps affords stiff subproblems, which may amplify up to it

# The restart criteria of PDLP, as shares of the last restart's residual and of all iterations.
_SUFFICIENT_DECAY, _NECESSARY_DECAY, _LONGEST_RUN = 0.2, 0.8, 0.36
WIDEST_REBALANCE = 10  # one stretch of iterations is a noisy estimate
BACKTRACK = 2  # multiplies the Lipschitz constant after a failed step, and divides it at a restart


class State(NamedTuple):
    point: Point
    mean: Point  # the theorem's average since the last restart
    anchor: Point  # the point of the last restart
    use_mean: Tensor
    age: Tensor  # iterations since the last restart
    penalty: Tensor
    ceiling: Tensor  # of the penalty
    lipschitz: Tensor
    anchor_residual: Tensor
    last_residual: Tensor
    before: Tensor  # the last block's iterate before the last step

    def restarted(self, point: Point, penalty: Tensor, lipschitz: Tensor) -> State:
        age = torch.zeros_like(self.age)
        return self._replace(
            point=point, mean=point, anchor=point, age=age, penalty=penalty, lipschitz=lipschitz
        )


def rounded_factor(factor: Tensor) -> Tensor:
    """A factor on the penalty, limited and rounded to half an octave.

    So it is locally constant, and factorizations recur.
    """
    factor = factor.clamp(1 / WIDEST_REBALANCE, WIDEST_REBALANCE)
    return torch.exp2((2 * factor.log2()).round() / 2)


def _blend(mean: Point, point: Point, weight: Scalar) -> Point:
    return tree_map(lambda old, new: old + spread(weight, old) * (new - old), mean, point)


class General(Stepping[State]):
    measures: Measures  # of the candidate at the last check
    scales: Scales
    penalty: Tensor
    ceiling: Tensor  # of the penalty
    lipschitz: Tensor
    overshoot: Tensor | None = None  # of `ladmm.update`

    def __init__(
        self,
        problem: Problem,
        rule: Rule,
        solvers: Solvers,
        origin: Point,
        settings: Settings,
        *,
        average: bool = False,
    ) -> None:
        super().__init__(settings)
        self.problem, self.rule, self.solvers, self.origin = problem, rule, solvers, origin
        self.adapts, self.learned_steps = rule.restart == "adaptive", rule.learned_steps
        self.is_lalm = rule.facts.algorithm == "LALM"
        self.shows_mean = average or rule.answers_with_mean
        self.picks_better = not average and (settings.tol > 0 or self.adapts)
        self._calibrate()

    @abc.abstractmethod
    def _calibrate(self) -> None:
        """Set the scales, the first penalty and Lipschitz constant, and their limits."""

    @abc.abstractmethod
    def _retuned(self, state: State, residual: Tensor) -> tuple[State, Tensor | bool]:
        """The state after an adaptive restart, and where the penalty cannot wait for one."""

    @abc.abstractmethod
    def _restart(self, state: State, point: Point) -> State:
        """The state after a restart from `point`."""

    def start(self) -> State:
        zero, origin = self.problem.batch(), self.origin
        use_mean = torch.full_like(zero, self.shows_mean, dtype=torch.bool)
        parameters, unknown = (self.penalty, self.ceiling, self.lipschitz), zero + math.inf
        before = origin.variables[-1]
        return State(origin, origin, origin, use_mean, zero, *parameters, unknown, unknown, before)

    def step(self, state: State, total: int) -> State:
        age, point, last = state.age + 1, state.point, self.problem.blocks[-1]
        step = self.rule.step(total, age, state.penalty, state.lipschitz)
        at = lalm.linearization_point(point.variables[-1], state.mean.variables[-1], step)
        gradient = None if last.smooth is None else last.smooth.gradient(at)
        updated = ladmm.update(self.problem, self.solvers, point, gradient, step, self.overshoot)
        point = ladmm.relax(point, updated, step)
        wanted = self.shows_mean or self.picks_better
        mean = _blend(state.mean, point, step.averaging) if wanted else point
        if self.rule.answers_with_mean:
            mean = mean._replace(dual=point.dual)
        moved = state._replace(point=point, mean=mean, age=age, before=state.point.variables[-1])
        if last.lipschitz is None and gradient is not None:
            reached = (point if step.alpha is None else mean).variables[-1]
            moved = self._backtrack(state, moved, at, reached, gradient)
        if isinstance(self.rule.restart, int) and total % self.rule.restart == 0:
            moved = self._restart(moved, moved.mean if self.rule.answers_with_mean else moved.point)
        return moved

    def _backtrack(
        self, state: State, moved: State, at: Tensor, reached: Tensor, gradient: Tensor
    ) -> State:
        """Undo the step and raise the constant where it was too long or left the domain."""
        block, batch_ndim = self.problem.blocks[-1], self.problem.batch_ndim
        assert block.smooth is not None
        with torch.no_grad():
            arrival = block.smooth.gradient(reached)
            change = norm(arrival - gradient, batch_ndim)
            size = norm(gradient, batch_ndim) + state.lipschitz * norm(at, batch_ndim)
            rounding = NOISE_ULPS * eps_of(at) * size
            accepted = change <= state.lipschitz * norm(reached - at, batch_ndim) + rounding
            # The means and the next linearization point lie between iterates, so they follow.
            x = moved.point.variables[-1]
            accepted = accepted & block.in_domain(x, arrival if x is reached else None)
        return select(accepted, moved, self._undone(state))

    def _undone(self, state: State) -> State:
        """What a rejected step leaves: the state before it, with a shorter step."""
        return state._replace(lipschitz=BACKTRACK * state.lipschitz)

    def _candidate(self, state: State) -> Point:
        """The mean or the last iterate, whichever the last check found better."""
        return select(state.use_mean, state.mean, state.point)

    _shown = _candidate  # a subclass may correct the candidate before it is returned

    def answer(self, state: State) -> tuple[object, Tensor]:
        point = self._shown(state)
        return point.variables, point.dual

    def assess(self, state: State, done: int) -> tuple[State, Verdict]:
        problem, point = self.problem, state.point
        self.measures = measures = measure(problem, point, self.scales)
        # A fixed number of iterations ends with the method's own output.
        picks = self.picks_better and (self.settings.tol > 0 or done < self.settings.max_iter)
        if done and (picks or self.shows_mean):
            of_mean = measure(problem, state.mean, self.scales)
            if picks:
                state = state._replace(use_mean=of_mean.residual < measures.residual)
            self.measures = select(state.use_mean, of_mean, measures)
        residual = self.measures.residual
        if not self.settings.tol or done < max(FIRST_CERTIFICATE, self.learned_steps + 1):
            return state, Verdict(residual)
        infeasible = is_infeasible(problem, point, measures)
        unbounded = is_unbounded(problem, point, state.anchor, measures)
        return state, Verdict(residual, infeasible, unbounded)

    def adapt(self, state: State, done: int, residual: Tensor, live: Tensor) -> State:
        """Restart on good progress, on a stall after some progress, or after a long run."""
        if not done:
            return state._replace(anchor_residual=residual, last_residual=residual)
        progress = residual / state.anchor_residual
        stalled = (progress <= _NECESSARY_DECAY) & (residual > state.last_residual)
        overdue = state.age >= _LONGEST_RUN * done
        restarted, urgent = self._retuned(state, residual)
        due = live & ((progress <= _SUFFICIENT_DECAY) | stalled | overdue | urgent)
        state = select(due, restarted._replace(anchor_residual=residual), state)
        use_mean = torch.where(live, self.shows_mean, state.use_mean)
        return state._replace(last_residual=residual, use_mean=use_mean)

    def recover(self, state: State) -> State:
        batch_ndim, scales = self.problem.batch_ndim, self.scales

        def extent(point: Point) -> Tensor:
            primal = norm(point.variables[-1], batch_ndim) * self.problem.blocks[-1].gain
            return (primal + norm(point.dual, batch_ndim) / self.penalty).detach()

        sound = extent(state.point) <= RUINED * (scales.size + extent(self.origin))
        return select(sound, state, self.start())
