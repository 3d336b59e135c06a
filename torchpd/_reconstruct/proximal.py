"""Algorithm 1 with the TV prox: the accelerated proximal gradient method, restarted.

The misfit is updated by K of each move and not computed anew. That takes one K and one Kᵀ per
iteration, and the rounding in K shrinks with the moves. Everything else adapts only at checks.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.batch import (
    dot,
    eps_of,
    fixed_noise,
    norm,
    on_grid,
    positive_or,
    ratio,
    select,
    spread,
)
from .._base.host import any_true, widest_float
from .._denoise import JUMP_ULPS, MOST_PROX_STEPS, Legs, TVProx
from .._methods.loop import Stepping, Verdict
from .._methods.settings import Settings
from .._methods.thresholds import RUINED
from .._sums.optimality import Confirmation
from .._sums.pieces import Pieces
from .._sums.splitting import is_split
from ..schedules import Constant
from .inverse import Inverse
from .optimality import ImagePoint, Residuals, ResidualScales, residuals

_GAIN_STEPS = 6  # enough to start, since a step that proves too long is shortened
_BOLDNESS = 1.25  # step times the largest curvature; momentum diverges beyond 4/3
_TOO_LONG = 1.1  # step times the curvature along a move, which the stiffest modes then dominate
_MOMENTUM_DELAY = 8  # the momentum is age / (age + this); the usual 3 takes twice as long on CT
_PROX_STEPS = 14  # at first; 10 and 20 both took longer on photos
_PROX_GROWTH = 1.3
# The share of the imbalance that the prox may cause, while the residual falls and once it does not.
_PROX_SHARE, _STALLED_PROX_SHARE = 0.5, 0.1
_PROGRESS = 0.8  # a residual that does not fall to this share of its least has stalled,
_LEAST_STALL, _STALL = 20, 0.1  # after these iterations and this share of all
_SETBACK = 3  # or at once if it rises to this multiple
_PROX_NOISE = 0.4  # ulps of x per step of the prox
_SLOW_MULTIPLIERS = 0.5  # an update that leaves more of the infeasibility calls for more penalty
_PENALTY_GROWTH = 2.0
_LEAD = 3  # the ratio from which one residual counts as ahead of the other
STIFFEST = 1e4  # times the natural penalty


class ProximalState(NamedTuple):
    x: Tensor
    target: Tensor  # whose prox x is
    move: Tensor
    misfit: Tensor
    misfit_move: Tensor
    flow: Tensor  # times the step, as the prox has it
    multiplier: Tensor
    age: Tensor  # iterations since the last restart
    penalty: Tensor
    step: Tensor
    prox_steps: Tensor
    infeasibility: Tensor  # at the last update of the multipliers
    best: Tensor  # the least residual since then, or since the last stall
    best_at: Tensor


@torch.no_grad()
def squared_gain(problem: Inverse, like: Tensor) -> Tensor:
    """An estimate a little below ‖√data_weight·K‖², by a few steps of power iteration.

    It starts near a constant, on which most operators in imaging are strongest.
    """
    vector, K = fixed_noise(like, 1) + 1, problem.K
    length = norm(vector, 1)
    for _ in range(_GAIN_STEPS):
        vector = K.adjoint(problem.weighted(K(ratio(vector, spread(length, vector)))))
        length = norm(vector, 1)
    return positive_or(on_grid(length / _BOLDNESS), 1.0)


def first_state(point: ImagePoint) -> ProximalState:
    """The state at this point, without momentum."""
    x, misfit, flow, multiplier, penalty, gain = point
    step, zero = 1 / (penalty * gain), torch.zeros_like(penalty)
    vectors = x, x, torch.zeros_like(x), misfit, torch.zeros_like(misfit), spread(step, flow) * flow
    never = zero + torch.inf
    return ProximalState(
        *vectors, multiplier, zero, penalty, step, zero + _PROX_STEPS, never, never, zero
    )


def _shortened(state: ProximalState, divisor: Tensor) -> ProximalState:
    """The state with its step divided, and the flow, which is kept times the step."""
    return state._replace(flow=state.flow / divisor[:, None], step=state.step / divisor)


class Proximal(Stepping[ProximalState]):
    adapts = True
    test: Confirmation | None = None  # where K is weak, the residuals alone say little
    past = 0  # iterations that the start stands for
    # Of the last check:
    state: ProximalState
    last: ImagePoint
    residuals: Residuals

    def __init__(
        self,
        problem: Inverse,
        start: ProximalState,
        scales: ResidualScales,
        settings: Settings,
        recorded: bool,
    ) -> None:
        super().__init__(settings)
        self.problem, self.first, self.scales = problem, start, scales
        self.fused = settings.fused and not recorded
        self.learned_steps = 0 if settings.factors is None else len(settings.factors)
        self.has_momentum = not isinstance(settings.schedule, Constant)
        self.restart = "auto" if settings.schedule is None else settings.schedule.restart
        self.finest = widest_float(start.x.device) if settings.converges else start.x.dtype
        self._prox: tuple[Tensor, TVProx] | None = None

    def start(self) -> ProximalState:
        return self.first

    def point(self, state: ProximalState) -> ImagePoint:
        """The state as the optimality conditions take it."""
        penalty = spread(state.penalty, state.misfit)
        slope = self.problem.loss.slope(state.misfit, state.multiplier, penalty)
        flow, gain = state.flow / spread(state.step, state.flow), 1 / (state.step * state.penalty)
        return ImagePoint(state.x, state.misfit, flow, slope, state.penalty, gain)

    def answer(self, state: ProximalState) -> tuple[object, Tensor]:
        return state.x, state.flow / spread(-state.step, state.flow)

    def _prox_for(self, step: Tensor, like: Tensor) -> TVProx:
        """The TV prox for this step. A kernel's is reused until the step changes."""
        if self._prox is None or self._prox[0] is not step or not self.fused:
            projection = self.problem.ball.times(self.problem.per_signal(step))
            self._prox = step, TVProx(projection, like, self.fused)
        return self._prox[1]

    def _legs(self, state: ProximalState, live: Tensor | None) -> Legs:
        """The prox's iterations as pairs of a count and the signals that go on until it."""
        if live is None:
            return [(_PROX_STEPS, None)]
        counts = torch.where(live, state.prox_steps, 0).round()
        distinct = sorted(set(counts.tolist()))
        masks = [self.problem.per_signal(counts >= count) for count in distinct[1:]]
        return [leg for leg in zip(map(int, distinct), [None, *masks], strict=True) if leg[0]]

    def advance(
        self, state: ProximalState, done: int, count: int, live: Tensor | None
    ) -> ProximalState:
        return super().advance(state._replace(flow=state.flow.clone()), done, count, live)

    def stepper(
        self, state: ProximalState, live: Tensor | None
    ) -> Callable[[ProximalState, int], ProximalState]:
        return functools.partial(self.step, legs=self._legs(state, live))

    def step(self, state: ProximalState, total: int, legs: Legs = ()) -> ProximalState:
        """A gradient step on the loss from an extrapolated x, and then the TV prox."""
        problem, step, flow = self.problem, state.step, state.flow
        momentum = lead = self.has_momentum * state.age / (state.age + _MOMENTUM_DELAY)
        prox_step = step
        if total <= self.learned_steps:
            assert self.settings.factors is not None
            stiffer, further, proximal, relaxation = self.settings.factors[total - 1]
            momentum, step = (1 + momentum) * relaxation - 1, step / proximal
            # With no lead this is the heavy ball, which is stable under three times the step.
            lead, prox_step = (1 + momentum) * further - 1, step * stiffer
            flow = flow * (stiffer / proximal)
        ahead = torch.addcmul(state.x, momentum[:, None], state.move)
        misfit = torch.addcmul(state.misfit, lead[:, None, None], state.misfit_move)
        slope = problem.loss.slope(misfit, state.multiplier, state.penalty[:, None, None])
        gradient = problem.K.adjoint(problem.weighted(slope))
        gradient = gradient if problem.load is None else gradient - problem.load
        target = torch.addcmul(ahead, step[:, None], gradient, value=-1).view(problem.signals)
        prox = self._prox_for(prox_step, target)
        x, flow = prox(target, state.x.view(problem.signals), flow.view(problem.fields), legs)
        x, flow = x.reshape(state.x.shape), flow.reshape(state.flow.shape)
        if prox_step is not state.step:
            flow = flow * spread(state.step / prox_step, flow)
        move = x - state.x
        misfit_move, age = problem.K(move), state.age + 1
        if isinstance(self.restart, int) and total % self.restart == 0:
            age = torch.zeros_like(age)
        state = state._replace(x=x, target=target.view(x.shape), move=move, flow=flow, age=age)
        return state._replace(misfit=state.misfit + misfit_move, misfit_move=misfit_move)

    @torch.no_grad()
    def assess(self, state: ProximalState, done: int) -> tuple[ProximalState, Verdict]:
        self.state, self.last = state, self.point(state)
        self.residuals = residuals(
            self.problem, self.last, state.multiplier, self.scales, self.finest
        )
        residual = self.residuals.overall()
        if test := self.test:
            zero, batch = test.problem.zero, test.curvature.shape
            x = state.x.reshape(zero.shape)

            def point() -> tuple[Tensor, list[Tensor]]:
                return x.to(zero), [p.to(zero) for p in self.in_pieces(test.stated)]

            found = test.residual(residual.view(batch), self.live.view(batch), x, point, done)
            residual = found.view_as(residual)
        return state, Verdict(residual)

    def in_pieces(self, pieces: Pieces) -> list[Tensor]:
        """At the last check, the subgradients of those terms of `as_sum` that have a prox."""
        slope = self.problem.weighted(self.last.slope)
        # Bounds take only what they can hold, and the rest stays an imbalance.
        at_bounds = self.residuals.imbalance - self.problem.K.adjoint(slope) - self.residuals.force
        parts = zip(pieces.pieces, (slope, self.last.flow, at_bounds), strict=False)
        count = pieces.batch_ndim
        return [part.reshape(piece.zero.shape) for piece, part in parts if is_split(piece, count)]

    def recover(self, state: ProximalState) -> ProximalState:
        """Send the problems whose imbalance the learned steps have blown up back to the start."""
        fresh = self.start()
        before, after = (
            (self.assess(one, 0), norm(self.residuals.imbalance, 1))[1] for one in (fresh, state)
        )
        return select(after <= RUINED * before, state._replace(age=fresh.age), fresh)

    @torch.no_grad()
    def _overshoot(self, state: ProximalState) -> Tensor:
        """By what to divide the step, if the last move met more curvature than it allows."""
        moved = dot(state.misfit_move, self.problem.weighted(state.misfit_move), 1)
        reach = state.step * state.penalty * ratio(moved, dot(state.move, state.move, 1))
        return torch.where(reach > _TOO_LONG, on_grid(reach), 1)

    @torch.no_grad()
    def _prox_faults(self, state: ProximalState, stalled: Tensor) -> tuple[Tensor, Tensor]:
        """Whether the prox holds the residual up, and whether rounding does."""
        found = self.residuals
        implied = self.problem.confine(state.target - state.step[:, None] * found.force)
        error = norm(implied - state.x, 1)
        allowed = torch.where(stalled, _STALLED_PROX_SHARE, _PROX_SHARE)
        due = state.step * norm(found.imbalance, 1)
        inexact, ulp = error > allowed * due, eps_of(error) * norm(state.x, 1)
        noisy = inexact & (error < (1 + _PROX_NOISE * state.prox_steps) * ulp)
        return inexact, noisy | (due < JUMP_ULPS * ulp)

    def _with_new_multipliers(self, state: ProximalState) -> ProximalState:
        """Update a nonsmooth loss's multipliers where the subproblem is solved well enough.

        That is about as well as its constraints hold. A larger penalty shortens the step, so it
        grows only if the constraints are behind. Below `tol` it would only magnify rounding.
        """
        found = self.residuals
        inner = torch.maximum(found.stationarity, found.slack)
        due, is_behind = inner <= _LEAD * found.infeasibility, _LEAD * inner < found.infeasibility
        enough = (_SLOW_MULTIPLIERS * state.infeasibility).clamp(min=self.settings.tol)
        slow = is_behind & (found.infeasibility > enough)
        room = state.penalty < STIFFEST * self.scales.penalty
        stiffer = torch.where(slow & room, _PENALTY_GROWTH, 1.0).to(state.step)
        updated = _shortened(state, stiffer)._replace(
            multiplier=self.point(state).slope,
            penalty=stiffer * state.penalty,
            infeasibility=found.infeasibility,
            best=torch.full_like(state.best, torch.inf),
        )
        return select(due, updated, state)

    def adapt(
        self, state: ProximalState, done: int, residual: Tensor, live: Tensor
    ) -> ProximalState:
        """After a check: shorten the step, restart, lengthen the prox or widen, as needed."""
        if not done:
            return state
        found, overshoot = self.residuals, self._overshoot(state)
        residual = found.overall()  # without the drift, which rises as x gathers speed
        improved = residual < _PROGRESS * state.best
        stalled = ~improved & (done - state.best_at >= max(_LEAST_STALL, _STALL * done))
        stalled = stalled | (residual > _SETBACK * state.best)
        (inexact, noisy), widens = self._prox_faults(state, stalled), state.x.dtype != self.finest
        slack = found.slack > torch.maximum(found.stationarity, found.infeasibility)
        # Momentum feeds on the error of the prox, up to an oscillation that a restart ends.
        uphill = (dot(found.imbalance, state.move.detach(), 1) > 0) | (stalled & inexact)
        restarts = (overshoot > 1) | (uphill & (self.restart in ("auto", "adaptive")))
        more = (state.prox_steps * _PROX_GROWTH).clamp(max=MOST_PROX_STEPS)
        adapted = _shortened(state, overshoot)._replace(
            age=torch.where(restarts, 0, state.age),
            prox_steps=torch.where(
                (inexact & ~noisy) | (slack & ~(noisy & widens)), more, state.prox_steps
            ),
            best=torch.where(improved | stalled, residual, state.best),
            best_at=torch.where(improved | stalled, done, state.best_at),
        )
        if not self.problem.loss.is_smooth:
            adapted = self._with_new_multipliers(adapted)
        state = select(live, adapted, state)
        if widens and any_true(noisy & live):
            self.problem = self.problem.widened(self.finest)
            return ProximalState(*(tensor.to(self.finest) for tensor in state))
        return state

    def next_check(self, done: int) -> int:
        return done + max(10, int(done**0.5))
