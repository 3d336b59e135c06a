"""Which pieces get a block of y, and which stay with x."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.batch import Scalar, flatten, spread, total
from .._base.krylov import LinearMap
from ..operators import Operator
from ..terms import Linear, Proximable, Smooth, SquaredDistance
from .metric import GramBounds
from .pieces import Piece, Pieces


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
    bounds: GramBounds
    hessian: Tensor | None  # of h in the basis of the bounds, if it is diagonal there
    is_vector: bool
    split_curvatures: Sequence[Scalar]  # of the gᵢ that are quadratic, and zero for the others

    def batch(self) -> Tensor:
        """Zeros of the batch's shape."""
        return self.zero.new_zeros(self.zero.shape[: self.batch_ndim])


def link_of(piece: Piece) -> Link:
    (operator,) = piece.operators
    assert operator is not None
    return Link(operator, piece.offset)


def is_split(piece: Piece, batch_ndim: int) -> bool:
    """Whether the piece gets a block of y and a prox.

    Only a linear term and a uniform quadratic are worth more in the x-update than that.
    """
    term = piece.term
    if type(term) is SquaredDistance:
        weight, own = term.weight, piece.zero.ndim - batch_ndim
        return isinstance(weight, Tensor) and weight.shape[-own:].numel() > 1
    return isinstance(term, Proximable) and type(term) is not Linear


def sorted_by_prox(stated: Pieces) -> tuple[list[Piece], list[Piece]]:
    """The pieces that are split, and the smooth ones that stay in the x-update."""
    split: list[Piece] = []
    smooth: list[Piece] = []
    for piece in stated.pieces:
        (split if is_split(piece, stated.batch_ndim) else smooth).append(piece)
    return split, smooth


def lipschitz_of(piece: Piece, batch_ndim: int) -> Scalar | None:
    """The Lipschitz constant of a smooth term's gradient, or None if it is unknown."""
    term = piece.term
    assert isinstance(term, Smooth)
    with torch.no_grad():
        return term.torchpd_lipschitz(piece.zero, batch_ndim)


def is_vector(stated: Pieces) -> bool:
    """Whether x is one that matrices act on, and not a signal with a fast transform."""
    operators = [A for piece in stated.pieces for A in piece.operators if A is not None]
    has_shape = any(A.torchpd_input_shape() for A in operators)
    is_flat = stated.zeros[0].ndim == stated.batch_ndim + 1
    return is_flat and (has_shape or all(A.input_ndim is None for A in operators))


def is_curved(stated: Pieces) -> bool:
    """Whether a term that stays in the x-update is more than linear."""
    return any([type(p.term) is not Linear for p in sorted_by_prox(stated)[1]])  # noqa: C419 (for older compilers)


def total_force(links: Sequence[Link], subgradients: Sequence[Tensor], start: Tensor) -> Tensor:
    """start + Σ Aᵢᵀpᵢ."""
    return sum((A.adjoint(p) for (A, _), p in zip(links, subgradients, strict=True)), start)


def smooth_gradient(pieces: Sequence[Piece]) -> LinearMap:
    """The gradient of the sum of these pieces, as a function of x."""
    pairs = [(link_of(piece), piece.term.gradient) for piece in pieces]  # type: ignore[attr-defined]

    def gradient(x: Tensor) -> Tensor:
        parts = [link.operator.adjoint(slope(link(x))) for link, slope in pairs]
        return total(parts) if parts else torch.zeros_like(x)

    return gradient


def _hessian(pieces: Sequence[Piece], bounds: GramBounds) -> Tensor | None:
    """The smooth pieces' Hessian in the basis of the bounds, if it is diagonal there.

    None also where their gradient takes no transform anyway.
    """
    grams = bounds.grams[len(bounds.grams) - len(pieces) :]
    bases = {gram and gram.basis for gram in grams}
    if bounds.is_matrix or bounds.basis == "pixel" or bases - {"any"} != {bounds.basis}:
        return None
    if any(type(piece.term) is not SquaredDistance for piece in pieces):
        return None
    parts = [bounds.zero.new_zeros(())]
    for piece, values in zip(pieces, bounds.values[-len(pieces) :], strict=True):
        weight = parts[0].new_zeros(piece.zero.shape[: bounds.batch_ndim])
        weight = flatten(spread(weight, piece.zero) + piece.term.weight, weight.ndim)[..., 0]  # type: ignore[attr-defined]
        parts.append(spread(weight, values) * values)
    return total(parts)


def parts_of(stated: Pieces) -> tuple[list[Link], list[Proximable], LinearMap]:
    """The links and terms of the pieces with a prox, and the gradient of the others."""
    split, smooth = sorted_by_prox(stated)
    return list(map(link_of, split)), [p.term for p in split], smooth_gradient(smooth)  # type: ignore


def splitting_of(
    stated: Pieces,
    may_sync: bool,
    bounds: GramBounds | None = None,
    probes: bool = True,
    prefers_fourier: bool = False,
) -> Splitting:
    """The sum as the matrix-free methods take it. The options are those of `GramBounds`.

    `bounds` may come from an earlier call.
    """
    (zero,), count, (split, smooth) = stated.zeros, stated.batch_ndim, sorted_by_prox(stated)
    operators, is_flat = [link_of(piece).operator for piece in split + smooth], is_vector(stated)
    bounds = bounds or GramBounds(
        operators, zero, count, may_sync, probes and not is_flat, prefers_fourier
    )
    curvatures = [zero.new_zeros(zero.shape[:count]) + lipschitz_of(p, count) for p in smooth]  # type: ignore
    of_split: Any = [
        lipschitz_of(p, count) if isinstance(p.term, SquaredDistance) else 0.0 for p in split
    ]
    hessian = _hessian(smooth, bounds)
    return Splitting(zero, count, *parts_of(stated), curvatures, bounds, hessian, is_flat, of_split)
