"""Maps that act entry by entry."""

from __future__ import annotations

import torch
from torch import Tensor

from .._base import arguments
from .._base.linalg import LARGEST_DENSE_SIDE
from .._base.spectrum import Spectrum
from ._base import Operator


class Scaling(Operator):
    """Ax = factor · x, for a number or a tensor that broadcasts against x."""

    input_ndim = output_ndim = None

    def __init__(self, factor: float | Tensor) -> None:
        self.factor = arguments.number_or_tensor("factor", factor, or_complex=True)

    def apply(self, x: Tensor) -> Tensor:
        return x if isinstance(self.factor, float) and self.factor == 1 else self.factor * x

    def adjoint(self, y: Tensor) -> Tensor:
        return self.factor.conj() * y if arguments.is_complex(self.factor) else self.apply(y)

    def torchpd_transfer(self, x: Tensor) -> Spectrum:
        return Spectrum.diagonal(self.factor)

    def torchpd_matrix(self, x: Tensor) -> Tensor | None:
        size = x.shape[-1]
        return None if size > LARGEST_DENSE_SIDE else torch.diag_embed(self.apply(x.new_ones(size)))


class Identity(Scaling):
    """Ax = x."""

    def __init__(self) -> None:
        super().__init__(1.0)


class Mask(Scaling):
    """Ax = mask · x: booleans for missing entries, or real or complex gains."""

    def __init__(self, mask: Tensor) -> None:
        super().__init__(arguments.real_tensor("mask", mask, or_complex=True))

    def torchpd_observed(self, data: Tensor) -> Tensor:
        return torch.where((self.apply(data.new_ones(())) == 0) & ~data.isfinite(), 0, data)


def number_of(A: Operator) -> float | None:
    """The number that the operator multiplies by, if that is all it does."""
    return A.factor if isinstance(A, Scaling) and isinstance(A.factor, float) else None
