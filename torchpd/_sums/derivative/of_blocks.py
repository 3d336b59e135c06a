"""min Σ smoothᵢ(xᵢ) + termᵢ(xᵢ) subject to Σ Aᵢxᵢ = b, as a sum of terms to differentiate.

The blocks become one vector. Each is scaled so that its curvature, or failing that its slope over
its length, is about 1.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._base.batch import (
    Scalar,
    eps_of,
    packed,
    positive_or,
    power_of_two,
    select,
    spread,
    unpacked,
    variation_share,
)
from ..._methods.entrywise import measure_entries
from ..._methods.guards import has_solution
from ..._methods.implicit import FirstOrder, Tensors
from ..._methods.optimality import measure
from ..._methods.problem import Block, Point, Problem
from ..._methods.released.gradient import first_order
from ..._methods.scales import Scales
from ..._methods.settings import Settings
from ..._methods.strict import Confirm
from ..._methods.thresholds import VANISHING_SHARE
from ..._methods.ties import KinkSides, find_kinks, is_not_unique
from ..._solution import Solution, Status
from ..._torch.frozen_schedule import explain_missing_gradient
from ...operators import Operator, Scaling
from ...operators._algebra import Product
from ...terms import Differentiable, Equal, Linear
from ...terms._base import Term
from ...terms._multiples import ProxMultiple
from ..joined import Joined
from ..optimality import Confirmation
from ..pieces import Piece, Pieces
from ..splitting import Splitting
from .active_set import ActiveSet, Guess
from .linear import Response
from .rule import Derivative

_OFFSET_SHARE = 1e-3  # of x, below which its variation stands in for its length


class _SmoothPart(Differentiable):
    """A block's differentiable terms as one, with the curvature that the solve has found."""

    def __init__(self, block: Block, curvature: Scalar) -> None:
        self.gradient, self.curvature = block.gradient, curvature  # type: ignore[method-assign]

    def torchpd_lipschitz(self, x: Tensor, batch_ndim: int) -> Scalar:
        return self.curvature


def _step(block: Block, scales: Scales, slope: Tensor, length: Tensor) -> Tensor:
    """A prox step that suits the block: one over its curvature plus its slope per length."""
    stiffness = positive_or(slope / length, scales.penalty * block.squared_norm)
    return positive_or(1 / (scales.curvature(block) + stiffness), 1.0)


def _pieces(
    layer: str, problem: Problem, scales: Scales, units: Sequence[Tensor], floor: float = 0.0
) -> Pieces:
    """The smooth parts, the terms with a prox, and then the constraint.

    A share `floor` of the penalty's stiffness is added to each block's curvature.
    """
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
        curvature = scales.curvature(block) + floor / unit.square()
        # As a multiple, a linear term keeps its prox, and so its place among the subgradients.
        g = block.nonsmooth
        terms = _SmoothPart(block, curvature), ProxMultiple(g, 1.0) if type(g) is Linear else g
        pieces += [piece(term, own, block.zero, unit.square()) for term in terms if term]
    products = [Product([block.operator, A]) for block, A in zip(blocks, scalings, strict=True)]
    gain = sum(unit.square() * b.squared_norm for unit, b in zip(units, blocks, strict=True))
    pieces.append(piece(Equal(problem.b), products, torch.zeros_like(problem.b), gain))  # type: ignore
    return Pieces(layer, (_joined(zeros, units),), count, tuple(pieces))


def _joined(variables: Sequence[Tensor], units: Sequence[Tensor]) -> Tensor:
    """The blocks as one vector, each in its own unit."""
    return packed([x / spread(u, x) for x, u in zip(variables, units, strict=True)], units[0].ndim)


def _subgradients(problem: Problem, variables: Sequence[Tensor], dual: Tensor) -> list[Tensor]:
    """Of those of `_pieces` that have a prox."""
    pairs = zip(problem.blocks, variables, strict=True)
    return [*(b.operator.adjoint(dual) - b.gradient(x) for b, x in pairs if b.nonsmooth), -dual]


def confirmation(layer: str, problem: Problem, scales: Scales, settings: Settings) -> Confirm:
    """The test for SOLVED that all sums share, as the methods on blocks call it."""
    nothing = problem.batch()
    units = [power_of_two(_step(b, scales, nothing, nothing).sqrt()) for b in problem.blocks]
    # Without any cost there would be no force to compare errors with.
    test = Confirmation(_pieces(layer, problem, scales, units, VANISHING_SHARE), settings)

    def confirm(own: Tensor, live: Tensor, point: Point, done: int) -> Tensor:
        def in_pieces() -> tuple[Tensor, list[Tensor]]:
            x = point.variables
            return _joined(x, units), _subgradients(problem, x, point.dual)

        # Far below rounding nothing is left to confirm, and an x that vanishes has no scale.
        live = live & (own > eps_of(own) ** 2)
        # The first of two blocks mostly has another offset, which would pass for variation.
        watched = _joined(point.variables[-1:], units[-1:])
        return test.residual(own, live, watched, in_pieces, done)

    return confirm


class _OfBlocks(Derivative):
    """The derivative of a solve on blocks. That judged each entry, so one guess of the kinks is
    enough.
    """

    @torch.no_grad()
    def __init__(
        self, layer: str, problem: Problem, scales: Scales, found: Solution, settings: Settings
    ) -> None:
        blocks, solved = problem.blocks, has_solution(found.status)
        centers = *(block.center for block in blocks), torch.zeros_like(found.dual)
        *variables, dual = select(solved, (*found.x, found.dual), centers)
        self.problem, self.scales = problem, scales
        self.point = problem.point(tuple(variables), dual)
        self.measures = measures = measure(problem, self.point, scales)
        share = variation_share(variables[-1], problem.batch_ndim)
        self.steps = [
            _step(block, scales, slope, share.where(share < _OFFSET_SHARE, 1) * length)
            for block, slope, length in zip(blocks, measures.slopes, measures.lengths, strict=True)
        ]
        self.units = [power_of_two(step.sqrt()) for step in self.steps]
        self.error = found.residual.where(solved, 0) if settings.tol else None
        slopes = _subgradients(problem, variables, dual)[:-1]
        shown = found._replace(x=_joined(found.x, self.units), dual=(*slopes, -found.dual))
        pieces = _pieces(layer, problem, scales, self.units)
        super().__init__(pieces, shown, settings)
        self.center = _joined(variables, self.units)

    @functools.cached_property
    def kinks(self) -> list[KinkSides]:
        blocks, (variables, _, dual) = self.problem.blocks, self.point
        entries = measure_entries(self.problem, self.point, self.scales, self.measures).blocks
        each = zip(blocks, variables, entries, strict=True)
        return [find_kinks(block, x, dual, own, self.error) for block, x, own in each]

    def guesses(self, problem: Splitting) -> Iterator[Guess]:  # type: ignore[override]
        """The one active set, with ties on the active side."""
        each = zip(self.problem.blocks, self.kinks, self.units, strict=True)
        parts = [(k.active, k.step, unit**-2) for block, k, unit in each if block.nonsmooth]
        gain = positive_or(problem.bounds.squared_norms[len(parts)], 1.0)
        dual, step = self.point.dual, spread(gain, self.point.dual)
        parts.append((problem.terms[-1].prox(dual, step) - step * dual, step, 1 / gain))
        only = ActiveSet(self.center, self._safe_values[1:], *zip(*parts, strict=True))
        return iter([(only, None)])

    def is_not_unique(self, found: Response, asked: Tensor) -> Tensor:
        """Where x is not unique, even if the loss ignores that or the free move is one-sided."""
        is_solved = asked & (self.status == int(Status.SOLVED))
        can_move = is_not_unique(self.problem, self.point, self.kinks, is_solved)
        return can_move | super().is_not_unique(found, asked)

    def released(self) -> FirstOrder:
        """The first gradient under `tol=0`, adapted to the joined vector."""
        way = first_order(self.problem, self.point, self.steps, self.settings.max_iter)

        def gradients(grads: Tensors) -> Tensors:
            own = _joined(unpacked(grads[0], self.point.variables), self.units)
            return way.gradients([*unpacked(own, self.point.variables), -grads[-1]])

        return FirstOrder(way.inputs, gradients)


def attach_gradient(
    layer: str, problem: Problem, scales: Scales, found: Solution, settings: Settings
) -> Solution:
    """The same solution, differentiable with respect to everything in the problem."""
    derivative = _OfBlocks(layer, problem, scales, found, settings)
    x, *_, subgradient = derivative.attached(derivative.released)
    x = explain_missing_gradient(x, settings.factors)
    parts = zip(unpacked(x, found.x), derivative.units, strict=True)
    return found._replace(x=tuple([spread(u, part) * part for part, u in parts]), dual=-subgradient)
