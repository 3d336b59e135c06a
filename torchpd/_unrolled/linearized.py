"""Algorithm 2 on h(x) + Σ gᵢ(Aᵢx + offsetᵢ), with one fast transform as the x-update.

M bounds ∇²h + Σ βᵢAᵢᵀAᵢ, and is equal to it where the transform diagonalizes the operators. With
aᵢ the argument of gᵢ, and a relaxation α, a step is

    yᵢ = proxᵢ(aᵢ + λᵢ/βᵢ) of gᵢ/βᵢ;   pᵢ = λᵢ + βᵢ(aᵢ − yᵢ)
    d = M⁻¹(∇h(x) + Σ Aᵢᵀpᵢ);   x ← x − αd;   λᵢ ← λᵢ + α(pᵢ − λᵢ − βᵢAᵢd)

Only vᵢ = aᵢ + λᵢ/βᵢ is kept, so that a step applies each Aᵢ and its adjoint once.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.batch import flatten, positive_or, ratio, spread
from .._methods.settings import Settings
from .._sums.optimality import Optimality, candidate_of
from .._sums.pieces import Pieces
from .._sums.route import every_dual, first_guess
from .._sums.splitting import Splitting, is_curved, is_split
from ..terms import Smooth
from .steps import Steps

RELAXATION = 0.5  # a linearized h allows no more
_GROWTH, _LAST_GROWING = 0.4, 30.0  # of β‖A‖² over the curvature per step, as in Theorem 2.9
_SMOOTH_SLOPE = 0.04  # of a term such as Poisson, near the solution
_SHARE_ON_X = 0.1  # of the penalty, for a term like a bound: it damps what the others leave alone
_FLOOR_ULPS = 16  # of M's largest value, for moves that nothing sees

_LONGEST_REACH, _RESOLVED_ULPS = 10, 1000  # see `checked`


class Weights(NamedTuple):
    """Per step: v ← keep·v − pull·y + A(hold·x − push·d), with the offset times `hold`."""

    penalty: Tensor  # β‖A‖² over the curvature, with one more for after the last step
    relaxation: Tensor
    keep: Tensor
    pull: Tensor
    hold: Tensor
    push: Tensor

    @classmethod
    def of(cls, steps: Steps) -> Weights:
        beta = _GROWTH * (steps.number + 1).clamp(max=_LAST_GROWING) * steps.penalty
        beta, alpha = torch.cat([beta, beta[-1:]]), steps.relaxation
        keep = beta[:-1] / beta[1:]
        push = alpha * (1 + keep)
        return cls(beta, alpha, keep, alpha * keep, 1 + (alpha - 1) * keep, push)


def _weighted(factors: Sequence[Tensor], bounds: Sequence[Tensor]) -> Any:
    return sum(
        spread(factor, bound) * bound for factor, bound in zip(factors, bounds, strict=False)
    )


def _variation(x: Tensor, count: int) -> Tensor:
    entries = flatten(x, count)
    squares = (entries - entries.mean(-1, True)).square().mean(-1)
    return squares.where(squares > 0, 1).sqrt()


class Iteration:
    """Runs on construction. `factors` has one for each term's penalty."""

    def __init__(self, stated: Pieces, problem: Splitting, steps: Steps, factors: Tensor) -> None:
        self.stated, self.problem, weights = stated, problem, Weights.of(steps)
        x, bounds, count = first_guess(stated), problem.bounds, problem.batch_ndim
        links, terms, hessian = problem.links, problem.terms, problem.hessian
        split = len(links)
        smooth = (
            _weighted(problem.curvatures, bounds.values[split:]) if hessian is None else hessian
        )
        if is_curved(stated):  # between the mean and the largest, as a blur's are far apart
            sizes = flatten(smooth, count)
            typical = (sizes.mean(-1) * sizes.amax(-1)).clamp(min=1e-30).sqrt()
        else:  # slopes are about 1 at kinks, and small near the minimum of a smooth term
            is_smooth = any(isinstance(term, Smooth) for term in terms)
            slope: Any = _SMOOTH_SLOPE if is_smooth else 1
            if problem.curvatures:  # of linear terms, whose slope has the objective's units
                slope = positive_or(flatten(problem.gradient(x), count).abs().mean(-1), slope)
            typical = slope / _variation(x, count)
        norms = [positive_or(flatten(own, count).amax(-1), 1.0) for own in bounds.values]
        is_on_x = [piece.is_on(0) for piece in stated.pieces if is_split(piece, count)]
        defaults = [_SHARE_ON_X if own and not all(is_on_x) else 1 for own in is_on_x]
        shares = [
            default * typical / norms[i] * factors[min(i, len(factors) - 1)]
            for i, default in enumerate(defaults)
        ]
        stiffness = _weighted(shares, bounds.values)
        floor = _FLOOR_ULPS * torch.finfo(x.dtype).eps * spread(typical, x)
        curvature, v = smooth + floor, [link(x) for link in links]
        held = None if hessian is None else bounds.transform(problem.gradient(x))
        for step in range(len(steps.number) if x.numel() else 0):
            beta, alpha, keep, pull, hold, push = [part[step] for part in weights]
            penalties = [beta * share for share in shares]
            y = [terms[i].prox(v[i], spread(1 / penalties[i], v[i])) for i in range(split)]
            slope = problem.gradient(x) if held is None else problem.zero
            for i in range(split):
                pulled = links[i].operator.adjoint(v[i] - y[i])
                slope = slope.addcmul(spread(penalties[i], x), pulled)
            move = bounds.transform(slope) if held is None else bounds.transform(slope) + held
            move = move * (curvature + beta * stiffness).reciprocal()
            held = None if held is None else held - alpha * smooth * move
            move = bounds.back(move)
            ahead, x = (hold * x).addcmul(push, move, value=-1), x.addcmul(alpha, move, value=-1)
            for i, (operator, offset) in enumerate(links):
                image = operator(ahead) if offset is None else operator(ahead).addcmul(hold, offset)
                v[i] = image.addcmul(keep, v[i]).addcmul(pull, y[i], value=-1)
        self._state = v, [weights.penalty[-1] * share for share in shares]
        self.x, self.count, self.curvature = x, len(steps.number), typical

    def checked(self, x: Tensor) -> tuple[list[Tensor], Tensor]:
        """Minus a subgradient of each term, and the relative KKT residual of x."""
        (v, penalties), problem = self._state, self.problem
        arguments = [link(x) for link in problem.links]
        multipliers = list(map(torch.sub, v, arguments))
        found = candidate_of(problem.terms, x, arguments, multipliers, penalties)
        errors = Optimality(problem, Settings(1.0, 0)).errors(found, 0)
        # Errors count against the variation of x, unless the terms move x much less than that,
        # as under a tall edge or a tiny weight. The rounding of x cannot be helped.
        reach = _LONGEST_REACH * errors.force / self.curvature
        reach = reach + _RESOLVED_ULPS * torch.finfo(x.dtype).eps * errors.size
        residual = errors.kkt.maximum(errors.dual) * ratio(errors.length, reach).clamp(min=1)
        return every_dual(self.stated, x, found.subgradients), residual
