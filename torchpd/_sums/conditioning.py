"""Ways to state the same pieces, in which Algorithm 2 takes several times fewer iterations."""

from __future__ import annotations

import copy

import torch
from torch import Tensor

from .._base.batch import fixed_noise, flatten, largest, median, norm, positive_or, spread
from .._base.host import any_true
from ..operators import Operator, Scaling
from ..operators._algebra import Product
from ..terms import L1, Hinge, SquaredDistance
from ..terms._multiples import multiplied
from .pieces import Piece, Pieces
from .splitting import link_of

_PROBES = 17  # a prime, so that neighbours on a grid fall into different ones
_UNEVEN = 3.0  # the largest size over the median, beyond what the probes' error can explain
_SHIFT_TOL = 1e-3  # far above rounding
_LEAST_SIZE = 0.03  # of the largest; rows that are nearly zero would otherwise bring up their noise


def with_known_filters(stated: Pieces) -> Pieces:
    """Lets the x-update use the spectra of convolution modules, which released steps must not."""

    def known(piece: Piece) -> Piece:
        if not getattr(A := link_of(piece).operator, "hides_spectrum", False):
            return piece
        bank = copy.copy(A)
        vars(bank)["hides_spectrum"] = False
        return Piece(piece.term, (bank,), piece.offset, piece.zero)

    return stated._replace(pieces=tuple([known(piece) for piece in stated.pieces]))


@torch.no_grad()
def row_sizes(piece: Piece, zero: Tensor, batch_ndim: int) -> Tensor | None:
    """The norms of the rows of an `L1` or `Hinge` term's operator, estimated and relative to the
    largest.

    None where they are about even, or a fast transform diagonalizes the operator.
    """
    A = link_of(piece).operator
    if type(piece.term) not in (L1, Hinge) or A.torchpd_gram(zero):
        return None
    signs = fixed_noise(zero, batch_ndim).sign()
    index = torch.arange(zero.shape[batch_ndim:].numel(), device=zero.device).view(
        zero.shape[batch_ndim:]
    )
    images = (A(signs * (index % _PROBES == probe)) for probe in range(_PROBES))
    sizes = sum(map(torch.square, images), piece.zero).sqrt()
    sizes = positive_or(sizes / spread(largest(sizes, batch_ndim), sizes), 1.0)
    is_uneven = _UNEVEN * median(flatten(sizes, batch_ndim))[..., 0] < 1
    if not any_true(is_uneven):
        return None
    return sizes.clamp(min=_LEAST_SIZE).where(spread(is_uneven, sizes), 1)


def with_even_rows(piece: Piece, sizes: Tensor | None) -> Piece:
    """The same piece with its rows divided by `sizes`, since they share one penalty.

    The result's dual is `sizes` times that of `piece`.
    """
    if sizes is None:
        return piece
    A, offset = link_of(piece)
    operator, offset = Product([Scaling(1 / sizes), A]), None if offset is None else offset / sizes
    return Piece(multiplied(piece.term, sizes), (operator,), offset, piece.zero)


class SplitDistance(SquaredDistance):
    """A squared distance that is treated by its prox, with a penalty of its own."""


@torch.no_grad()
def _is_shift_invariant(A: Operator, zero: Tensor, batch_ndim: int) -> bool:
    """Whether AᵀA commutes with a shift of the signal."""
    if (gram := A.torchpd_gram(zero)) and gram.basis != "pixel":
        return True
    noise, dims = fixed_noise(zero, batch_ndim), [-1, -2][: zero.ndim - batch_ndim]
    shifts = [1] * len(dims)
    before, after = A.adjoint(A(noise.roll(shifts, dims))), A.adjoint(A(noise)).roll(shifts, dims)
    return not any_true(norm(before - after, batch_ndim) > _SHIFT_TOL * norm(after, batch_ndim))


def with_split_fits(stated: Pieces) -> Pieces:
    """A distance whose operator no transform diagonalizes gets a penalty of its own.

    In the x-update it would take plain gradient steps, which are slow where the operator is weak.
    """

    def split(piece: Piece) -> Piece:
        term, A = piece.term, link_of(piece).operator
        if type(term) is not SquaredDistance or _is_shift_invariant(
            A, stated.zeros[0], stated.batch_ndim
        ):
            return piece
        return piece._replace(term=SplitDistance(term.target, weight=term.weight))

    return stated._replace(pieces=tuple(map(split, stated.pieces)))
