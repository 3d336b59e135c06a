"""min Σ smoothᵢ(xᵢ) + termᵢ(xᵢ) subject to Σ Aᵢxᵢ = b, as a sum of terms to differentiate.

The blocks become one vector. Each is scaled so that its curvature, or failing that its slope over
its length, is about 1.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._base.batch import (
    Scalar,
    flatten,
    positive_or,
    power_of_two,
    select,
    spread,
    variation_share,
)
from ..._methods.entrywise import measure_entries
from ..._methods.guards import has_solution
from ..._methods.optimality import Measures, measure
from ..._methods.problem import Block, Problem
from ..._methods.scales import Scales
from ..._methods.settings import Settings
from ..._methods.ties import Kinks, find_kinks, is_not_unique
from ..._solution import Solution, Status
from ...operators import Operator, Scaling
from ...operators._algebra import Product
from ...terms import Equal, Smooth
from ...terms._base import Term
from ..joined import Joined
from ..pieces import Piece, Pieces
from .active_set import ActiveSet
from .linear import Response
from .rule import Derivative

_OFFSET_SHARE = 1e-3  # of x, below which its variation stands in for its length


class _SmoothPart(Smooth):
    """Of a block, with the curvature that the solve has found."""

    def __init__(self, block: Block, curvature: Scalar) -> None:
        self.gradient, self.curvature = block.gradient, curvature  # type: ignore[method-assign]

    def value(self, x: Tensor) -> Tensor:
        raise NotImplementedError("a derivative needs only the gradient")

    def torchpd_lipschitz(self, x: Tensor, batch_ndim: int) -> Scalar:
        return self.curvature


def _unit(block: Block, scales: Scales, slope: Tensor, length: Tensor) -> Tensor:
    stiffness = positive_or(slope / length, scales.penalty * block.squared_norm)
    return power_of_two((scales.curvature(block) + stiffness).rsqrt())


def _pieces(layer: str, problem: Problem, scales: Scales, units: Sequence[Tensor]) -> Pieces:
    """The smooth parts, the terms with a prox, and then the constraint."""
    blocks, count = problem.blocks, problem.batch_ndim
    zeros = [block.zero for block in blocks]
    scalings = [Scaling(spread(unit, zero)) for unit, zero in zip(units, zeros, strict=True)]

    def piece(
        term: Term, operators: Sequence[Operator | None], zero: Tensor, gain: Tensor
    ) -> Piece:
        return Piece(term, (Joined(operators, zeros, zero, count, gain),), None, zero)

    pieces = []
    for index, (block, unit) in enumerate(zip(blocks, units, strict=True)):
        own = [A if A is scalings[index] else None for A in scalings]
        terms = _SmoothPart(block, scales.curvature(block)), block.nonsmooth
        pieces += [piece(term, own, block.zero, unit.square()) for term in terms if term]
    products = [Product([block.operator, A]) for block, A in zip(blocks, scalings, strict=True)]
    gain = sum(unit.square() * b.squared_norm for unit, b in zip(units, blocks, strict=True))
    rows = torch.zeros_like(blocks[0].operator(zeros[0]))
    pieces.append(piece(Equal(0.0 if problem.b is None else problem.b), products, rows, gain))  # type: ignore
    return Pieces(layer, (_joined(zeros, units),), count, tuple(pieces))


def _joined(variables: Sequence[Tensor], units: Sequence[Tensor]) -> Tensor:
    pairs = zip(variables, units, strict=True)
    return torch.cat([flatten(x, unit.ndim) / unit[..., None] for x, unit in pairs], -1)


class _OfBlocks(Derivative):
    """The solve has judged each entry on its own, which settles the active set."""

    def __init__(
        self, layer: str, problem: Problem, scales: Scales, found: Solution, settings: Settings
    ) -> None:
        blocks, solved = problem.blocks, has_solution(found.status)
        centers = [block.center for block in blocks]
        *variables, dual = select(solved, (*found.x, found.dual), (*centers, 0 * found.dual))
        self.blocks, self.point = problem, problem.point(tuple(variables), dual.nan_to_num(0.0))
        measures = measure(problem, self.point, scales)
        share = variation_share(variables[-1], problem.batch_ndim)
        lengths = [share.where(share < _OFFSET_SHARE, 1) * length for length in measures.lengths]
        self.units = list(map(_unit, blocks, [scales] * len(blocks), measures.slopes, lengths))
        self.kinks = self._kinks(
            scales, measures, found.residual.where(solved, 0), settings.tol > 0
        )
        pieces = _pieces(layer, problem, scales, self.units)
        stiffness = 1 / pieces.pieces[-1].operators[0].torchpd_squared_norm(dual, 0)  # type: ignore[union-attr]
        step, kinked = spread(1 / stiffness, dual), [b.nonsmooth is not None for b in blocks]
        rows = (0 if problem.b is None else problem.b) - step * self.point.dual
        each = zip(self.kinks, self.units, kinked, strict=True)
        parts = [(k.active, k.step, unit**-2) for k, unit, has_prox in each if has_prox]
        active = ActiveSet(
            _joined(variables, self.units), *zip(*parts, (rows, step, stiffness), strict=True)
        )
        pairs = zip(blocks, self.kinks, strict=True)
        slopes = [(k.active - b.prox(k.active, k.step)) / k.step for b, k in pairs if b.nonsmooth]
        shown = found._replace(x=_joined(found.x, self.units), dual=(*slopes, -found.dual))
        super().__init__(pieces, shown, settings, lambda _: iter([(active, None)]))
        self.center = active.x

    def _kinks(
        self, scales: Scales, measures: Measures, residual: Tensor, has_ties: bool
    ) -> list[Kinks]:
        blocks, (variables, _, dual) = self.blocks.blocks, self.point
        if has_ties:
            entries = measure_entries(self.blocks, self.point, scales, measures).blocks
            return [
                find_kinks(b, x, dual, e, residual)
                for b, x, e in zip(blocks, variables, entries, strict=True)
            ]
        steps = [spread(unit.square(), x) for unit, x in zip(self.units, variables, strict=True)]
        each = zip(blocks, variables, steps, strict=True)
        arguments = [x - t * (b.gradient(x) - b.operator.adjoint(dual)) for b, x, t in each]
        return list(map(Kinks, arguments, arguments, steps))

    def is_not_unique(self, found: Response, asked: Tensor) -> Tensor:
        """Also where the loss happens not to feel it, or only a one-sided move is free."""
        is_solved = asked & (self.status == int(Status.SOLVED))
        can_move = is_not_unique(self.blocks, self.point, self.kinks, is_solved)
        return can_move | super().is_not_unique(found, asked)


def attach_gradient(
    layer: str, problem: Problem, scales: Scales, found: Solution, settings: Settings
) -> Solution:
    """The same solution, differentiable with respect to everything in the problem."""
    with torch.no_grad():
        derivative = _OfBlocks(layer, problem, scales, found, settings)
    x, *_, multipliers = derivative.attached()
    parts = zip(derivative.stated.pieces[-1].operators[0].apart(x), derivative.units, strict=True)  # type: ignore
    return found._replace(
        x=tuple([spread(unit, part) * part for part, unit in parts]), dual=-multipliers
    )
