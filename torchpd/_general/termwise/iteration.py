"""The iteration, its penalties and its test.

With aᵢ the argument of gᵢ, uᵢ its multiplier over βᵢ, and M the bound of ∇²h + Σ βᵢAᵢᵀAᵢ:

    yᵢ = proxᵢ(aᵢ + uᵢ);   wᵢ = uᵢ + stretch·(aᵢ − yᵢ)
    d = M⁻¹(∇h(x) + Σ βᵢAᵢᵀwᵢ);   x ← x − d;   aᵢ ← aᵢ − Aᵢd;   uᵢ ← wᵢ − Aᵢd

These are the updates (15) with Q = M − Σ βᵢAᵢᵀAᵢ. Each βᵢ follows the ratio of how far its
multiplier and its argument have moved, as in Lozenski, McCann and Wohlberg (arXiv 2502.21202).
That alone can raise it until x stands still short of the solution, so it also follows the ratio of
its primal residual to the error that is left in x.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.batch import flatten, largest, median, norm, positive_or, ratio, select, spread
from ..._methods.loop import Stepping, Verdict
from ..._methods.settings import Settings
from ..._methods.trail import Trail
from .splitting import Splitting
from .update import STRETCH, Update

# Tuned on denoising and deblurring of photos with five regularizers.
_FIRST_STIFFNESS = 6.0  # β‖A‖² over the curvature
_SHARE_OF_RATIO, _WEIGHT_OF_RATIO, _WIDEST_CHANGE = 0.4, 0.7, 8.0
_USUAL_LAG, _USUAL_DRIFT = 15.0, 25.0  # over a primal residual, where the penalty suits
_LARGEST_MULTIPLIER = 2.0  # over its argument's scale; a penalty falls no further
_LAG, DRIFT = 30.0, 6.0  # times `tol` that the dual residual and the error of x may be
_LEAST_LENGTH = 0.01  # of what the forces would move a vanishing x
_SPREADS, _MOVES = 4.0, 5.0  # with these, a noisy photo's detail is about its norm
_WIDEST_RANGE = 3.0  # of x, over its detail
_ROUNDING = 16  # ulps
_MOST_HIDDEN = 4.0  # times its detail that x may be, in float32 and where the iterates are fixed
_FIRST_CERTIFICATE, _CERTAINTY = 50, 0.4  # none is feasible within eps to minus this times ‖x‖
_RANGE = 1e6  # of a penalty around its first value
_RUINED = 1e3  # times the start's size: learned steps that end beyond it are undone


class State(NamedTuple):
    x: Tensor
    arguments: tuple[Tensor, ...]
    multipliers: tuple[Tensor, ...]  # over their penalties
    penalties: tuple[Tensor, ...]  # per problem
    held: Tensor | None = None  # for the x-update, within a stretch


class Reading(NamedTuple):
    """What a check finds, per split piece."""

    points: tuple[Tensor, ...]  # y
    slopes: tuple[Tensor, ...]  # subgradients there


_Earlier = tuple[Sequence[Tensor], Sequence[Tensor]]  # arguments and slopes at the last check


def _largest(values: Sequence[Tensor]) -> Tensor:
    return functools.reduce(torch.maximum, values)


def _bulk(x: Tensor, count: int) -> Tensor:
    """Like the norm, but one entry must be n² times the n others to sway it.

    That is little where n is small, so the largest entries count as the third largest.
    """
    roots = flatten(x, count).abs().sqrt()
    third = roots.topk(min(3, roots.shape[-1])).values[..., -1:]
    return roots.minimum(third).mean(-1).square() * roots.shape[-1] ** 0.5


class Termwise(Stepping[State]):
    """`penalties`, if given, stay as they are.

    Attributes:
        may_widen: Whether to give up as soon as a problem needs a wider dtype.
        length: What errors of x are measured against.
    """

    spacing = 5
    may_widen = False

    def __init__(
        self,
        problem: Splitting,
        x: Tensor,
        slopes: Sequence[Tensor | None],
        settings: Settings,
        penalties: Sequence[Tensor] | None = None,
    ) -> None:
        super().__init__(settings)
        self.problem, self.origin, self.adapts = problem, (x, slopes), penalties is None
        self.learned_steps = 0 if settings.factors is None else len(settings.factors)
        count, batch = len(problem.links), x.new_zeros(x.shape[: problem.batch_ndim])
        norms = [positive_or(batch + value, 1.0) for value in problem.bounds.squared_norms]
        self.gains = [value.sqrt() for value in norms[:count]]
        bends = (c * value for c, value in zip(problem.curvatures, norms[count:], strict=True))
        self.curvature = sum(bends, batch).detach()
        unit = _FIRST_STIFFNESS * positive_or(self.curvature, 1.0)
        self.first = tuple(penalties or [unit / value for value in norms[:count]])
        self.earlier: _Earlier | None = None
        self._update: Update | None = None
        self.trail: Trail | None = None
        self.visited: tuple[int, Tensor | None] = 0, None

    def start(self) -> State:
        x, slopes = self.origin
        arguments = tuple([link(x) for link in self.problem.links])
        multipliers = [
            torch.zeros_like(a) if p is None else p / spread(beta, a)
            for a, p, beta in zip(arguments, slopes, self.first, strict=True)
        ]
        return State(x, arguments, tuple(multipliers), self.first)

    def _update_for(self, penalties: Sequence[Tensor]) -> Update:
        if self._update is None or self._update.penalties is not penalties:
            self._update = Update(self.problem, penalties)
        return self._update

    def stepper(self, state: State, live: Tensor | None) -> Callable[[State, int], State]:
        """What depends on the penalties is worked out once for a stretch."""
        pairs = zip(state.penalties, state.arguments, strict=True)
        steps = [spread(1 / beta, a) for beta, a in pairs]
        weights = [spread(beta, state.x) for beta in state.penalties]
        return functools.partial(self._step, steps, weights, self._update_for(state.penalties))

    def step(self, state: State, total: int) -> State:
        return self.stepper(state, None)(state, total)

    def _step(
        self,
        steps: list[Tensor],
        weights: list[Tensor],
        update: Update,
        state: State,
        total: int,
    ) -> State:
        (x, arguments, multipliers, penalties, held), problem = state, self.problem
        slope, pushed, factors = update.slope(x), [], self.settings.factors
        learned = factors is not None and total <= self.learned_steps
        if factors is not None and learned:
            stiffer, dual_step, proximal, relaxation = factors[total - 1].unbind()
        for index, (a, u) in enumerate(zip(arguments, multipliers, strict=True)):
            prox, adjoint = problem.proxes[index], problem.links[index].operator.adjoint
            if learned:
                w = u + stiffer * dual_step * STRETCH * (
                    a - prox(a + u / stiffer, steps[index] / stiffer)
                )
            else:
                w = u.add(a - prox(a + u, steps[index]), alpha=STRETCH)
            slope = slope.addcmul(weights[index], adjoint(w))
            pushed.append(w)
        move, held = update.move(x, slope, held)
        if learned:
            move, held = move / (stiffer * proximal), None
        felt = [link.operator(move) for link in problem.links]
        if learned:
            multipliers = tuple([w - stiffer * d for w, d in zip(pushed, felt, strict=True)])
            move, felt = relaxation * move, [relaxation * d for d in felt]
        else:
            multipliers = tuple(map(torch.sub, pushed, felt))
        return State(x - move, tuple(map(torch.sub, arguments, felt)), multipliers, penalties, held)

    def advance(self, state: State, done: int, count: int, live: Tensor | None) -> State:
        moved = super().advance(state, done, count, None)._replace(held=None)
        if live is not None and live.numel() > 1:
            moved = select(live, moved._replace(arguments=state.arguments), state)
        # The sums of small moves drift from what x gives.
        arguments = tuple([link(moved.x) for link in self.problem.links])
        return State(moved.x, arguments, moved.multipliers, state.penalties)

    def read(self, state: State) -> Reading:
        points, slopes = [], []
        for prox, a, u, beta in zip(self.problem.proxes, *state[1:4], strict=True):
            v, weight = a + u, spread(beta, a)
            points.append(prox(v, 1 / weight))
            slopes.append(weight * (v - points[-1]))
        return Reading(tuple(points), tuple(slopes))

    def answer(self, state: State) -> tuple[object, Tensor]:
        return (state, self.read(state)), state.x

    def recover(self, state: State) -> State:
        count, start = self.problem.batch_ndim, self.start()
        size = norm(start.x, count) + norm(self.step(start, self.learned_steps + 1).x, count)
        return select(norm(state.x, count).detach() <= _RUINED * size.detach(), state, start)

    @torch.no_grad()
    def assess(self, state: State, done: int) -> tuple[State, Verdict]:
        problem, count, x = self.problem, self.problem.batch_ndim, state.x
        points, slopes = self.reading = self.read(state)
        pulls = [link.operator.adjoint(p) for link, p in zip(problem.links, slopes, strict=True)]
        gradient, length = problem.gradient(x), norm(x, count)
        forces = _largest([norm(part, count) for part in (gradient, *pulls)])
        if self.trail is None:
            self.trail = Trail(length)
        # Where x vanishes, the forces that hold it there give its scale.
        stiffness = sum(
            (b * g * g for b, g in zip(state.penalties, self.gains, strict=True)), self.curvature
        )
        whole = length = length.maximum(_LEAST_LENGTH * ratio(forces, stiffness))
        tol, limits, detail = self.settings.tol, torch.finfo(x.dtype), whole + math.inf
        if tol and x.numel():
            detail = self._detail(x, ratio(forces, positive_or(self.curvature, stiffness)))
        hidden = whole / (_MOST_HIDDEN * detail)
        # Norms are sums of squares, which overflow and vanish long before the entries do.
        size = largest(flatten(x, count)) + largest(flatten(gradient, count))
        extreme = (whole * limits.eps < limits.tiny**0.5) | (whole > limits.eps * limits.max**0.6)
        extreme = extreme & (size > 0) & size.isfinite()
        self.needs_digits = extreme | (hidden > 1)
        most: Tensor | float = math.inf
        if self.settings.converges:
            length, most = whole.minimum(detail), _WIDEST_RANGE * detail
        self.length = length
        self.dual = ratio(
            norm(sum(pulls, gradient), count), forces.maximum(self.curvature * length)
        )
        self.scales = [gain * length for gain in self.gains]
        triples = zip(state.arguments, points, self.scales, strict=True)
        self.primal = [ratio(norm(a - y, count), scale) for a, y, scale in triples]
        self.trail.visit(done, x, length, most)
        (then, there), self.visited = self.visited, (done, x)
        # An error that falls like 1 / k² is k / 2 times the pace. Over a longer past, turns cancel.
        drift = self.trail.recent_move
        if there is not None and done > then:
            drift = drift.fmin(self.trail.share(x - there) * (done / (2 * (done - then))))
        self.lag = (self.dual / _USUAL_LAG).fmax(drift.nan_to_num(0.0, 0.0) / _USUAL_DRIFT)
        kkt = _largest([self.dual / _LAG, *self.primal])
        exact = _largest([self.dual, *self.primal]) <= torch.finfo(x.dtype).eps
        residual = torch.where(exact, kkt, kkt.maximum(drift / DRIFT))
        if not self.settings.converges:  # trained iterates stay, and only their end is delayed
            residual = residual * hidden.nan_to_num(1.0).clamp(min=1)
        residual = residual.masked_fill(extreme, 1.0)
        certifies = self.adapts and self.settings.tol and done >= _FIRST_CERTIFICATE
        return state, Verdict(residual, self._is_infeasible(state, whole) if certifies else None)

    def _detail(self, x: Tensor, move: Tensor) -> Tensor:
        """A norm of x that ignores offsets and outliers; infinite if only rounding is left.

        `move` is how far the forces would take x, which is all that a flat x has.
        """
        count, rounding = self.problem.batch_ndim, _ROUNDING * torch.finfo(x.dtype).eps
        varying = _bulk(x - median(x), count)
        detail = (_SPREADS * varying).maximum(_MOVES * move)
        if not self.adapts:  # a gradient may well be constant, or a single spike
            return detail.maximum(rounding / self.settings.tol * norm(x, count))
        return detail.where(detail > rounding * _bulk(x, count), math.inf)

    def has_given_up(self, state: State) -> Tensor | None:
        return self.needs_digits.any() if self.may_widen else None

    def _is_infeasible(self, state: State, length: Tensor) -> Tensor:
        """A feasible x is at least as far as the squared distance to the domains over its slope."""
        problem, count, eps = self.problem, self.problem.batch_ndim, torch.finfo(length.dtype).eps
        squared, slope = torch.zeros_like(length), torch.zeros_like(state.x)
        for link, prox, a, beta in zip(problem.links, problem.proxes, *state[1:4:2], strict=True):
            outside = a - prox(a, spread(torch.zeros_like(beta), a))
            squared = squared + beta * norm(outside, count).square()
            slope = slope + spread(beta, slope) * link.operator.adjoint(outside)
        stuck = _largest([0 * length, *self.primal]) > max(self.settings.tol, eps**_CERTAINTY)
        return stuck & (eps**_CERTAINTY * squared > length * norm(slope, count))

    @torch.no_grad()
    def _next_penalty(self, state: State, index: int, earlier: _Earlier) -> Tensor:
        count, beta = self.problem.batch_ndim, state.penalties[index]
        slope = self.reading.slopes[index]
        of_slope = norm(slope - earlier[1][index], count)
        of_argument = norm(state.arguments[index] - earlier[0][index], count)
        wish = _SHARE_OF_RATIO * of_slope / (beta * of_argument)
        both = torch.stack([self.primal[index] / self.lag, wish]).nan_to_num(1.0)
        lead, wish = both.clamp(1 / _RANGE, _RANGE).log2()
        least = ratio(norm(slope, count), _LARGEST_MULTIPLIER * beta * self.scales[index]).log2()
        octaves = torch.lerp(lead, wish, _WEIGHT_OF_RATIO).fmax(least.clamp(max=0))
        # In half octaves, so that the penalty is locally constant in the data.
        factor = torch.exp2((2 * octaves).round() / 2).clamp(1 / _WIDEST_CHANGE, _WIDEST_CHANGE)
        return (beta * factor).clamp(self.first[index] / _RANGE, self.first[index] * _RANGE)

    def adapt(self, state: State, done: int, residual: Tensor, live: Tensor) -> State:
        if self.trail is None:  # unrolling makes no check at its start
            return state
        earlier, self.earlier = self.earlier, (state.arguments, self.reading.slopes)
        if earlier is None:
            return state
        penalties, multipliers = [], []
        for index, (u, beta) in enumerate(zip(state.multipliers, state.penalties, strict=True)):
            penalties.append(torch.where(live, self._next_penalty(state, index, earlier), beta))
            multipliers.append(u * spread(beta / penalties[-1], u))
        return State(state.x, state.arguments, tuple(multipliers), tuple(penalties))
