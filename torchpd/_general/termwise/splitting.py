"""Which pieces get a block of y, and which stay with x."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.batch import Scalar, flatten, spread
from ..._base.krylov import LinearMap
from ...operators import Operator
from ...terms import Proximable, Smooth, SquaredDistance
from ..pieces import Piece, Pieces
from .metric import Bounds


class Link(NamedTuple):
    """A piece's way from x to its argument."""

    operator: Operator
    offset: Tensor | None

    def __call__(self, x: Tensor) -> Tensor:
        return self.operator(x) if self.offset is None else self.operator(x) + self.offset


class Splitting(NamedTuple):
    """min h(x) + Σ gᵢ(linkᵢ(x)). `bounds` lists the operators of the gᵢ, and then those of h."""

    zero: Tensor
    batch_ndim: int
    links: Sequence[Link]
    terms: Sequence[Proximable]
    gradient: LinearMap  # of h
    curvatures: Sequence[Tensor]  # of h's pieces, per problem
    bounds: Bounds
    hessian: Tensor | None  # of h in the basis of the bounds, if it is diagonal there

    def batch(self) -> Tensor:
        """Zeros of the batch's shape."""
        return self.zero.new_zeros(self.zero.shape[: self.batch_ndim])


def link_of(piece: Piece) -> Link:
    (operator,) = piece.operators
    assert operator is not None
    return Link(operator, piece.offset)


def is_split(piece: Piece, batch_ndim: int) -> bool:
    """Only a uniform quadratic is worth more as curvature of the x-update than as a prox."""
    term = piece.term
    if type(term) is SquaredDistance:
        weight, own = term.weight, piece.zero.ndim - batch_ndim
        return isinstance(weight, Tensor) and weight.shape[-own:].numel() > 1
    return isinstance(term, Proximable)


def lipschitz_of(piece: Piece, batch_ndim: int) -> Scalar | None:
    term = piece.term
    assert isinstance(term, Smooth)
    with torch.no_grad():
        return term.torchpd_lipschitz(piece.zero, batch_ndim)


def smooth_gradient(pieces: Sequence[Piece]) -> LinearMap:
    pairs = [(link_of(piece), piece.term.gradient) for piece in pieces]  # type: ignore[attr-defined]

    def gradient(x: Tensor) -> Tensor:
        parts = [link.operator.adjoint(slope(link(x))) for link, slope in pairs]
        return sum(parts[1:], parts[0]) if parts else torch.zeros_like(x)

    return gradient


def _hessian(pieces: Sequence[Piece], bounds: Bounds) -> Tensor | None:
    """None also where the gradient takes no transform anyway."""
    grams = bounds.grams[len(bounds.grams) - len(pieces) :]
    bases = {gram and gram.basis for gram in grams}
    if bounds.is_matrix or bounds.basis == "pixel" or bases - {"any"} != {bounds.basis}:
        return None
    if any(type(piece.term) is not SquaredDistance for piece in pieces):
        return None
    total = bounds.zero.new_zeros(())
    for piece, values in zip(pieces, bounds.values[-len(pieces) :], strict=True):
        weight = total.new_zeros(piece.zero.shape[: bounds.batch_ndim])
        weight = flatten(spread(weight, piece.zero) + piece.term.weight, weight.ndim)[..., 0]  # type: ignore[attr-defined]
        total = total + spread(weight, values) * values
    return total


def splitting_of(
    stated: Pieces, may_sync: bool, bounds: Bounds | None = None, probes: bool = True
) -> Splitting:
    """`bounds` may come from an earlier call with the same operators."""
    (zero,), count = stated.zeros, stated.batch_ndim
    split = [piece for piece in stated.pieces if is_split(piece, count)]
    smooth = [piece for piece in stated.pieces if not is_split(piece, count)]
    batch = zero.new_zeros(zero.shape[:count])
    operators = [link_of(piece).operator for piece in (*split, *smooth)]
    bounds = bounds or Bounds(operators, zero, count, may_sync, probes)
    return Splitting(
        zero,
        count,
        [link_of(piece) for piece in split],
        [piece.term for piece in split],  # type: ignore[misc]
        smooth_gradient(smooth),
        [batch + lipschitz_of(piece, count) for piece in smooth],  # type: ignore[operator]
        bounds,
        _hessian(smooth, bounds),
    )
