"""Rows of very different size, brought to one size, since all rows of a term share its penalty."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._base.batch import Scalar, fixed_noise, flatten, median, positive_or, spread
from .._base.host import any_true
from ..operators import Scaling
from ..operators._algebra import Product
from ..terms import Proximable
from .pieces import Piece
from .splitting import is_split, link_of

_PROBES = 8  # give the size of a row to within a quarter
_UNEVEN = 3.0  # the largest size over the median, beyond what that error can explain
_LEAST_SIZE = 0.03  # of the largest; rows that are nearly zero would otherwise bring up their noise


class _Rescaled(Proximable):
    """w ↦ term(sizes·w)."""

    separable = True

    def __init__(self, term: Proximable, sizes: Tensor) -> None:
        self.term, self.sizes = term, sizes

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return self.term.prox(self.sizes * v, step * self.sizes.square()) / self.sizes

    def torchpd_remainder(self, step: Tensor) -> Callable[[Tensor], Tensor]:
        remainder = self.term.torchpd_remainder(step * self.sizes.square())
        return lambda v: remainder(self.sizes * v) / self.sizes


@torch.no_grad()
def row_sizes(piece: Piece, zero: Tensor, batch_ndim: int) -> Tensor | None:
    """Relative to the largest. None where they are even, or a transform knows the operator."""
    A, is_separable = link_of(piece).operator, getattr(piece.term, "separable", False)
    if not (is_split(piece, batch_ndim) and is_separable) or A.torchpd_gram(zero):
        return None
    signs = fixed_noise(zero.new_empty(_PROBES, *zero.shape[batch_ndim:]), 0).sign()
    sizes = sum((A(zero + probe).square() for probe in signs), piece.zero).sqrt()
    sizes = positive_or(sizes / spread(flatten(sizes, batch_ndim).amax(-1), sizes), 1.0)
    is_uneven = _UNEVEN * median(flatten(sizes, batch_ndim))[..., 0] < 1
    if not any_true(is_uneven):
        return None
    return sizes.clamp(min=_LEAST_SIZE).where(spread(is_uneven, sizes), 1)


def with_even_rows(piece: Piece, sizes: Tensor | None) -> Piece:
    """The same function of x. Its dual is `sizes` times that of `piece`."""
    if sizes is None:
        return piece
    assert isinstance(piece.term, Proximable)
    A, offset = link_of(piece)
    operator, offset = Product([Scaling(1 / sizes), A]), None if offset is None else offset / sizes
    return Piece(_Rescaled(piece.term, sizes), (operator,), offset, piece.zero)
