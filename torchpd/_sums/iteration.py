"""Algorithm 2 with one block of y and one penalty for each term that has a prox.

With aᵢ the argument of gᵢ, uᵢ its multiplier over βᵢ, and M the bound of ∇²h + Σ βᵢAᵢᵀAᵢ:

    yᵢ = proxᵢ(aᵢ + uᵢ);   wᵢ = uᵢ + relaxation·(aᵢ − yᵢ)
    d = M⁻¹(∇h(x) + Σ βᵢAᵢᵀwᵢ);   x ← x − d;   aᵢ ← aᵢ − Aᵢd;   uᵢ ← wᵢ − Aᵢd

These are the updates (15) with Q = M − Σ βᵢAᵢᵀAᵢ. Each βᵢ follows the ratio of how far its
multiplier and its argument have moved, as in Lozenski, McCann and Wohlberg (arXiv 2502.21202).
That alone can raise it until x stands still short of the solution, so it also follows the ratio of
its primal residual to the error that is left in x.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.batch import norm, ratio, select, spread
from .._base.host import any_true
from .._base.krylov import LinearMap
from .._methods.loop import Stepping
from .._methods.thresholds import RUINED
from .optimality import Candidate, Judged, candidate_of, norms
from .splitting import Splitting

_TERMWISE_RELAXATION = 1.8  # stable below 2
# Tuned on denoising and deblurring of photos with five regularizers.
_FIRST_STIFFNESS = 6.0  # β‖A‖² over the curvature
_SHARE_OF_RATIO, _WEIGHT_OF_RATIO, _WIDEST_FACTOR = 0.4, 0.7, 8.0
_USUAL_DUAL, _USUAL_DRIFT = 15.0, 25.0  # over a primal residual, where the penalty suits
_LARGEST_MULTIPLIER = 2.0  # over its argument's scale; a penalty falls no further
_PENALTY_RANGE = 1e6  # around its first value


class TermwiseState(NamedTuple):
    x: Tensor
    arguments: tuple[Tensor, ...]
    multipliers: tuple[Tensor, ...]  # over their penalties
    penalties: tuple[Tensor, ...]  # per problem
    spectrum: Tensor | None = None  # ∇h(x) in the basis of the x-update, within a stretch


def _x_update(
    problem: Splitting,
    penalties: Sequence[Tensor],
    inverse: LinearMap,
    x: Tensor,
    multipliers: Sequence[Tensor],
    spectrum: Tensor | None,
) -> tuple[Tensor, list[Tensor], Tensor | None]:
    """The move d = M⁻¹(∇h(x) + Σ βᵢAᵢᵀ·multipliersᵢ), each Aᵢd, and the spectrum for x − d.

    `inverse` is M⁻¹ and `spectrum` is ∇h(x), both in the basis of M. Where that basis diagonalizes
    the Hessian of h, the spectrum follows the moves without a transform; elsewhere it is None.
    """
    bounds, hessian = problem.bounds, problem.hessian
    slope = problem.gradient(x) if hessian is None else problem.zero
    for link, beta, u in zip(problem.links, penalties, multipliers, strict=True):
        slope = slope.addcmul(beta, link.operator.adjoint(u))
    if hessian is None:
        move = inverse(bounds.transform(slope))
    else:
        spectrum = bounds.transform(problem.gradient(x)) if spectrum is None else spectrum
        move = inverse(bounds.transform(slope) + spectrum)
        spectrum = spectrum.addcmul(hessian, move, value=-1)
    move = bounds.back(move)
    return move, [link.operator(move) for link in problem.links], spectrum


class Termwise(Judged[TermwiseState], Stepping[TermwiseState]):
    """Algorithm 2 on a sum."""

    spacing = 5

    earlier: Candidate | None = None  # of the check before the last
    _inverse: tuple[object, LinearMap] | None = None  # of M, with the penalties that it is for

    def _prepare(self, penalties: Sequence[Tensor] | None) -> None:
        self.learned_steps = 0 if self.settings.factors is None else len(self.settings.factors)
        self.first = tuple(penalties or _FIRST_STIFFNESS * self.curvature / self.test.squared_gains)

    def start(self) -> TermwiseState:
        x, subgradients = self.origin, self.subgradients
        arguments = tuple([link(x) for link in self.problem.links])
        multipliers = [
            torch.zeros_like(a) if p is None else p / spread(beta, a)
            for a, p, beta in zip(arguments, subgradients, self.first, strict=True)
        ]
        return TermwiseState(x, arguments, tuple(multipliers), self.first)

    def _remainders(
        self, state: TermwiseState, divisor: Tensor | int = 1
    ) -> list[Callable[..., Tensor]]:
        """The maps v ↦ v − proxᵢ(v), for the penalties times `divisor`."""
        each = zip(self.problem.terms, state.penalties, state.arguments, strict=True)
        return [g.torchpd_remainder(spread(1 / (divisor * beta), a)) for g, beta, a in each]

    def stepper(
        self, state: TermwiseState, live: Tensor | None
    ) -> Callable[[TermwiseState, int], TermwiseState]:
        """The step for one stretch, with all that depends on the penalties worked out once."""
        problem, remainders = self.problem, self._remainders(state)
        if self._inverse is None or self._inverse[0] is not state.penalties:
            weights = [*state.penalties, *problem.curvatures]
            self._inverse = state.penalties, problem.bounds.combined(weights)
        betas = [spread(beta, problem.zero) for beta in state.penalties]
        update = functools.partial(_x_update, problem, betas, self._inverse[1])

        def step(state: TermwiseState, total: int) -> TermwiseState:
            if total <= self.learned_steps:
                return self._learned_step(update, state, total)
            each = zip(remainders, state.arguments, state.multipliers, strict=True)
            pushed = [u.lerp(remainder(a + u), _TERMWISE_RELAXATION) for remainder, a, u in each]
            move, images, spectrum = update(state.x, pushed, state.spectrum)
            arguments, multipliers = (
                tuple(map(torch.sub, parts, images)) for parts in (state.arguments, pushed)
            )
            return TermwiseState(state.x - move, arguments, multipliers, state.penalties, spectrum)

        return step

    def _learned_step(
        self, update: Callable[..., Any], state: TermwiseState, total: int
    ) -> TermwiseState:
        """One step with learned factors on the penalties, the dual step, M, and the move of x."""
        assert self.settings.factors is not None
        stiffer, dual_step, proximal, longer = self.settings.factors[total - 1].unbind()
        each = self._remainders(state, stiffer), state.arguments, state.multipliers
        pushed = [
            u.lerp(stiffer * remainder(a + u / stiffer), _TERMWISE_RELAXATION * dual_step)
            for remainder, a, u in zip(*each, strict=True)
        ]
        move, images, _ = update(state.x, pushed, None)
        share = longer / (stiffer * proximal)
        return TermwiseState(
            state.x - share * move,
            tuple([a - share * d for a, d in zip(state.arguments, images, strict=True)]),
            tuple([w - d / proximal for w, d in zip(pushed, images, strict=True)]),
            state.penalties,
        )

    def advance(
        self, state: TermwiseState, done: int, count: int, live: Tensor | None
    ) -> TermwiseState:
        moved = super().advance(state, done, count, None)
        x, multipliers = moved.x, moved.multipliers
        if live is not None and live.numel() > 1:
            x, multipliers = select(live, (x, multipliers), (state.x, state.multipliers))
        # The sums of small moves drift from what x gives.
        arguments = tuple([link(x) for link in self.problem.links])
        return TermwiseState(x, arguments, multipliers, state.penalties)

    def read(self, state: TermwiseState) -> Candidate:
        parts = state.x, state.arguments, state.multipliers, state.penalties
        return candidate_of(self.problem.terms, *parts)

    def recover(self, state: TermwiseState) -> TermwiseState:
        count, start = self.problem.batch_ndim, self.start()
        step = self.stepper(start, None)
        size = norm(start.x, count) + norm(step(start, self.learned_steps + 1).x, count)
        return select(norm(state.x, count).detach() <= RUINED * size.detach(), state, start)

    @torch.no_grad()
    def _next_penalties(self, earlier: Candidate, now: Candidate) -> Tensor:
        """Each term's penalty for the next stretch, along a first dimension. See the top of the
        file.
        """
        errors, beta, batch = self.errors, torch.stack(list(now.penalties)), self.errors.length
        dual_move = norms(list(map(torch.sub, now.subgradients, earlier.subgradients)), batch)
        primal_move = norms(list(map(torch.sub, now.arguments, earlier.arguments)), batch)
        error_of_x = (errors.dual / _USUAL_DUAL).fmax(
            errors.drift.nan_to_num(0.0, 0.0) / _USUAL_DRIFT
        )
        ratios = errors.primal / error_of_x, _SHARE_OF_RATIO * dual_move / (beta * primal_move)
        both = torch.stack(ratios).nan_to_num(1.0).clamp(1 / _PENALTY_RANGE, _PENALTY_RANGE)
        scale = _LARGEST_MULTIPLIER * beta * self.test.gains * errors.length
        least = ratio(norms(now.subgradients, batch), scale).log2().clamp(max=0)
        octaves = torch.lerp(*both.log2(), _WEIGHT_OF_RATIO).fmax(least)  # type: ignore[call-overload]
        # In half octaves, so that the penalty is locally constant in the data.
        factor = torch.exp2((2 * octaves).round() / 2).clamp(1 / _WIDEST_FACTOR, _WIDEST_FACTOR)
        first = torch.stack(self.first)
        return (beta * factor).clamp(first / _PENALTY_RANGE, first * _PENALTY_RANGE)

    def adapt(
        self, state: TermwiseState, done: int, residual: Tensor, live: Tensor
    ) -> TermwiseState:
        earlier, self.earlier = self.earlier, self.candidate
        if earlier is None or self.candidate is None or not state.penalties:
            return state
        before = torch.stack(state.penalties)
        after = torch.where(live, self._next_penalties(earlier, self.candidate), before)
        if self.settings.tol and not any_true(after != before):  # M then keeps its inverse
            return state
        multipliers = [
            u * spread(f, u) for u, f in zip(state.multipliers, before / after, strict=True)
        ]
        return TermwiseState(state.x, state.arguments, tuple(multipliers), tuple(after))
