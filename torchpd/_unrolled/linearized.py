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

from .._base.batch import eps_of, flatten, positive_or, ratio, spread
from .._base.rounding import RUN_ULPS, SUM_ULPS
from .._methods.settings import Settings
from .._sums.optimality import Optimality, candidate_of
from .._sums.pieces import Pieces
from .._sums.route import every_dual, first_guess
from .._sums.splitting import Splitting, is_curved, sorted_by_prox
from ..terms import Smooth
from .steps import Stepped, step_factors

_LINEARIZED_RELAXATION = 0.5  # the default's excess over 1; a linearized h allows no more
# Of β‖A‖² over the curvature, which grows with each step as in Theorem 2.9.
_GROWTH_PER_STEP, _LAST_GROWING = 0.4, 30.0
_SMOOTH_SLOPE = 0.04  # of a term such as Poisson, near the solution
_SHARE_ON_X = 0.1  # of the penalty, for a term like a bound: it damps what the others leave alone
_LONGEST_REACH = 10  # times the move that the forces ask for: the most that errors are relative to


class StepWeights(NamedTuple):
    """Per step: v ← of_v·v − of_y·y + A(of_x·x − of_d·d) + of_x·offset."""

    penalty: Tensor  # β‖A‖² over the curvature, with one more for after the last step
    relaxation: Tensor
    of_v: Tensor
    of_y: Tensor
    of_x: Tensor
    of_d: Tensor

    @classmethod
    def of(cls, learned: Tensor) -> StepWeights:
        """Maps the stacked parameters."""
        factor, alpha, number, _ = step_factors(learned, _LINEARIZED_RELAXATION)
        beta = _GROWTH_PER_STEP * (number + 1).clamp(max=_LAST_GROWING) * factor
        beta = torch.cat([beta, beta[-1:]])
        of_v = beta[:-1] / beta[1:]
        return cls(beta, alpha, of_v, alpha * of_v, 1 + (alpha - 1) * of_v, alpha * (1 + of_v))


def _weighted(factors: Sequence[Tensor], spectra: Sequence[Tensor]) -> Any:
    """Returns the sum of the first spectra, each times its factor per problem."""
    return sum(spread(f, own) * own for f, own in zip(factors, spectra, strict=False))


def _typical_curvature(stated: Pieces, problem: Splitting, hessian: Tensor, x: Tensor) -> Tensor:
    """Returns the scale of the penalties: h's curvature, or else a slope over the spread of x."""
    count = problem.batch_ndim
    if is_curved(stated):  # between the mean and the largest, as a blur's are far apart
        sizes = flatten(hessian, count)
        return (sizes.mean(-1) * sizes.amax(-1)).clamp(min=1e-30).sqrt()
    # Slopes are about 1 at kinks, and small near the minimum of a smooth term.
    slope: Any = _SMOOTH_SLOPE if any(isinstance(term, Smooth) for term in problem.terms) else 1
    if problem.curvatures:  # of linear terms, whose slope has the objective's units
        slope = positive_or(flatten(problem.gradient(x), count).abs().mean(-1), slope)
    entries = flatten(x, count)
    variance = (entries - entries.mean(-1, True)).square().mean(-1)
    return slope / variance.where(variance > 0, 1).sqrt()


def _shares(stated: Pieces, problem: Splitting, typical: Tensor, factors: Tensor) -> list[Tensor]:
    """Returns each βᵢ over a step's penalty. Further terms take the last of the `factors`."""
    count, shares = problem.batch_ndim, []
    is_on_x = [piece.is_on_variable() for piece in sorted_by_prox(stated)[0]]
    for i, own in enumerate(is_on_x):
        squared_norm = positive_or(flatten(problem.bounds.values[i], count).amax(-1), 1.0)
        default = _SHARE_ON_X if own and not all(is_on_x) else 1
        shares.append(default * typical / squared_norm * factors[min(i, len(factors) - 1)])
    return shares


def linearized_steps(
    stated: Pieces, problem: Splitting, learned: Tensor, factors: Tensor
) -> Stepped:
    """Takes a step for each column of `learned`. `factors` has one for each term's penalty."""
    weights, x = StepWeights.of(learned), first_guess(stated)
    bounds, links, hessian = problem.bounds, problem.links, problem.hessian
    if hessian is None:
        hessian, gradient = _weighted(problem.curvatures, bounds.values[len(links) :]), None
    else:  # h's gradient can follow the steps in the transform's basis, which saves transforms
        gradient = bounds.transform(problem.gradient(x))
    typical = _typical_curvature(stated, problem, hessian, x)
    shares = _shares(stated, problem, typical, factors)
    stiffness, v = _weighted(shares, bounds.values), [link(x) for link in links]
    # The floor is for moves that nothing sees.
    curvature = hessian + SUM_ULPS * eps_of(x) * spread(typical, x)
    for step in range(len(weights.relaxation) if x.numel() else 0):
        beta, alpha, of_v, of_y, of_x, of_d = [part[step] for part in weights]
        force, y = problem.gradient(x) if gradient is None else problem.zero, []
        for i, (A, _) in enumerate(links):
            penalty = beta * shares[i]
            y.append(problem.terms[i].prox(v[i], spread(1 / penalty, v[i])))
            force = force.addcmul(spread(penalty, x), A.adjoint(v[i] - y[i]))
        d, inverse = bounds.transform(force), (curvature + beta * stiffness).reciprocal()
        if gradient is None:
            d = d * inverse
        else:
            d = (d + gradient) * inverse
            gradient = gradient - alpha * hessian * d
        d = bounds.back(d)
        ahead, x = (of_x * x).addcmul(of_d, d, value=-1), x.addcmul(alpha, d, value=-1)
        for i, (A, offset) in enumerate(links):
            image = A(ahead) if offset is None else A(ahead).addcmul(of_x, offset)
            v[i] = image.addcmul(of_v, v[i]).addcmul(of_y, y[i], value=-1)

    def checked(x: Tensor) -> tuple[list[Tensor], Tensor]:
        arguments, penalties = [link(x) for link in links], map(weights.penalty[-1].mul, shares)
        multipliers = list(map(torch.sub, v, arguments))
        found = candidate_of(problem.terms, x, arguments, multipliers, list(penalties))
        errors = Optimality(problem, Settings(1.0, 0)).errors(found, 0)
        # Errors count against the variation of x, unless the terms move x much less than that,
        # as under a tall edge or a tiny weight. The rounding of x cannot be helped.
        reach = _LONGEST_REACH * errors.force / typical
        reach = reach + RUN_ULPS * eps_of(x) * errors.size
        residual = errors.kkt.maximum(errors.dual) * ratio(errors.length, reach).clamp(min=1)
        return every_dual(stated, x, found.subgradients), residual

    return Stepped(x, checked)
