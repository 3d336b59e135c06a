"""Either algorithm on a general problem, with averaging, restarts and backtracking.

Trained networks depend on these iterates, and so on the way their penalty moves. Where only the
limit counts, `converging.py` moves it instead.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.batch import Scalar, norm, on_grid, positive_or, select, spread
from ..schedules._rule import Rule, Step
from . import ladmm, lalm
from .loop import Stepping, Verdict
from .optimality import Measures, is_infeasible, is_unbounded, measure
from .problem import Point, Problem
from .scales import estimate_scales
from .settings import Settings
from .subproblems import Iterative, Solvers

_FIRST_CERTIFICATE = 50  # iterations; most problems are solved before they pay for the test
_ROUNDING = 30  # ulps below which a difference of iterates or gradients is noise
_RANGE = 0.4  # penalty and Lipschitz constant stay within eps to this power of their first guess
PRECISE = 1e-10  # a dtype with a smaller eps affords stiff subproblems, which may amplify up to it

# Exact LALM. Penalties are in units of the proximal weight over ‖A‖².
_SLOPE_WEIGHT = {True: 0.05, False: 0.5}  # by precision; long steps need accurate subproblems
_STIFF_PENALTY = 100.0  # makes each step nearly feasible
_SOFT_PENALTY = 0.1  # for iterative solvers and float32, which a stiff one slows or drowns
_IMPRECISE_CEILING = 3.0  # beyond it, float32 rounding in a subproblem outweighs the gain
_DROWNED_PROGRESS = 0.5  # less than halving the residual, at the level of rounding, is a stall
_BACK_OFF = 8  # divides the penalty after such a stall; more than a rebalancing usually takes back

# The restart criteria of PDLP, as shares of the last restart's residual and of all iterations.
_SUFFICIENT_DECAY, _NECESSARY_DECAY, _LONGEST_RUN = 0.2, 0.8, 0.36
_WIDEST_REBALANCE = 10  # one stretch of iterations is a noisy estimate
_BLIND_REBALANCE = 2.0  # a part that did not move at all gives a direction but no size
_BACKTRACK = 2  # multiplies the Lipschitz constant after a failed step, and divides it at a restart
_RUINED = 1000  # times the problem's size: no sound iterate gets that far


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
        state = self._replace(point=point, mean=point, anchor=point, age=torch.zeros_like(self.age))
        return state._replace(penalty=penalty, lipschitz=lipschitz)


def _blend(mean: Point, point: Point, weight: Scalar) -> Point:
    def mix(old: Tensor, new: Tensor) -> Tensor:
        return old + spread(weight, old) * (new - old)

    variables = tuple(map(mix, mean.variables, point.variables))
    return Point(variables, tuple(map(mix, mean.images, point.images)), mix(mean.dual, point.dual))


class General(Stepping[State]):
    measures: Measures  # of the candidate at the last check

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

    def _calibrate(self) -> None:
        """Set the first penalty and Lipschitz constant, and their limits."""
        problem, rule = self.problem, self.rule
        self.scales = scales = estimate_scales(problem, self.origin, as_trained=True)
        last, eps = problem.blocks[-1], torch.finfo(self.origin.dual.dtype).eps
        self.lipschitz, penalty = scales.lipschitz, scales.penalty
        self.least_penalty, self.ceiling = penalty * eps**_RANGE, penalty / eps**_RANGE
        known = problem.batch() + (0.0 if last.lipschitz is None else last.lipschitz)
        least, precise = self.lipschitz * eps**_RANGE, eps < PRECISE
        if self.is_lalm and not rule.facts.linearized[0]:
            # A linear objective has no curvature to set the proximal weight, so its slope does.
            slope = on_grid(_SLOPE_WEIGHT[precise] * penalty * last.squared_norm)
            self.lipschitz = torch.maximum(self.lipschitz, slope)
            least = self.lipschitz * eps**_RANGE if precise else torch.maximum(least, slope)
            # With exact updates a larger penalty only helps, until it amplifies rounding.
            unit = self.lipschitz / last.squared_norm
            iterative = isinstance(self.solvers[0], Iterative)
            penalty = unit * (_STIFF_PENALTY if precise and not iterative else _SOFT_PENALTY)
            self.least_penalty = penalty
            self.ceiling = unit * (PRECISE / eps if precise else _IMPRECISE_CEILING)
        self.least_lipschitz = torch.maximum(least, known)
        self.penalty = penalty if rule.penalty is None else problem.batch() + rule.penalty

    def start(self) -> State:
        zero, origin = self.problem.batch(), self.origin
        use_mean = torch.full_like(zero, self.shows_mean, dtype=torch.bool)
        parameters, unknown = (self.penalty, self.ceiling, self.lipschitz), zero + math.inf
        return State(
            origin,
            origin,
            origin,
            use_mean,
            zero,
            *parameters,
            unknown,
            unknown,
            origin.variables[-1],
        )

    def _parameters(self, state: State, total: int) -> Step:
        return self.rule.step(total, state.age + 1, state.penalty, state.lipschitz)

    def step(self, state: State, total: int) -> State:
        age, point, last = state.age + 1, state.point, self.problem.blocks[-1]
        step = self._parameters(state, total)
        at = lalm.linearization_point(point.variables[-1], state.mean.variables[-1], step)
        gradient = None if last.smooth is None else last.smooth.gradient(at)
        update = lalm.update if self.is_lalm else ladmm.update
        point = ladmm.relax(point, update(self.problem, self.solvers, point, gradient, step), step)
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
            rounding = _ROUNDING * torch.finfo(at.dtype).eps * size
            accepted = change <= state.lipschitz * norm(reached - at, batch_ndim) + rounding
            # The means and the next linearization point lie between iterates, so they follow.
            x = moved.point.variables[-1]
            accepted = accepted & block.in_domain(x, arrival if x is reached else None)
        return select(accepted, moved, self._undone(state))

    def _undone(self, state: State) -> State:
        return state._replace(lipschitz=_BACKTRACK * state.lipschitz)

    def _candidate(self, state: State) -> Point:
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
        if not self.settings.tol or done < max(_FIRST_CERTIFICATE, self.learned_steps + 1):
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

    def _retuned(self, state: State, residual: Tensor) -> tuple[State, Tensor | bool]:
        """The state after a restart, and where the penalty cannot wait for one."""
        restarted = self._restart(state, self._candidate(state))
        if not (self.rule.answers_with_mean and self.rule.penalty is None):
            return restarted, False
        # Theorem 2.6's subproblems stiffen like k². Back off where rounding stops progress.
        unit = state.lipschitz / self.problem.blocks[-1].squared_norm
        noise = torch.finfo(unit.dtype).eps * state.age.square() * state.penalty / unit
        drowned = (residual / state.anchor_residual > _DROWNED_PROGRESS) & (residual < noise)
        ceiling = torch.maximum(state.penalty / _BACK_OFF, _SOFT_PENALTY * unit)
        lipschitz = torch.maximum(state.lipschitz, self.lipschitz)
        softer = restarted._replace(penalty=ceiling, ceiling=ceiling, lipschitz=lipschitz)
        return select(drowned, softer, restarted), drowned

    def _restart(self, state: State, point: Point) -> State:
        lipschitz = torch.maximum(state.lipschitz / _BACKTRACK, self.least_lipschitz)
        penalty = state.penalty if self.rule.penalty is not None else self._rebalanced(state, point)
        return state.restarted(point, penalty, lipschitz)

    @torch.no_grad()
    def _rebalanced(self, state: State, point: Point) -> Tensor:
        """Move halfway to the penalty that evens the primal and dual parts of the bound."""
        batch_ndim, last = self.problem.batch_ndim, self.problem.blocks[-1]
        eps = torch.finfo(point.dual.dtype).eps

        def distance(new: Tensor, old: Tensor, beside: Scalar = 0.0) -> Tensor:
            moved = norm(new - old, batch_ndim)
            return torch.where(moved > _ROUNDING * eps * (norm(new, batch_ndim) + beside), moved, 0)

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
        factor = positive_or(factor, 1 / _BLIND_REBALANCE)
        factor = factor.clamp(1 / _WIDEST_REBALANCE, _WIDEST_REBALANCE)
        rounded = torch.exp2((2 * factor.log2()).round() / 2)  # so that it is locally constant
        return (state.penalty * rounded).clamp(self.least_penalty, state.ceiling)

    def recover(self, state: State) -> State:
        batch_ndim, scales = self.problem.batch_ndim, self.scales

        def extent(point: Point) -> Tensor:
            primal = norm(point.variables[-1], batch_ndim) * self.problem.blocks[-1].gain
            return (primal + norm(point.dual, batch_ndim) / self.penalty).detach()

        sound = extent(state.point) <= _RUINED * (scales.size + extent(self.origin))
        return select(sound, state, self.start())
