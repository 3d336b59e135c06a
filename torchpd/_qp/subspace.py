"""Without an l1 term, the weights of an SVM lie in the span of its samples."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._base import linalg
from .._base.batch import matvec
from .._base.host import any_true
from .judging import ROUNDING

_WIDE = 2  # features per sample from which the change of basis pays
# Of the Gram matrix's largest eigenvalue. A smaller one that is above rounding would lose accuracy.
_CLEAR = 1e-5


class Span(NamedTuple):
    """The orthonormal basis featuresᵀ·mix, which is never formed."""

    features: Tensor
    mix: Tensor
    coordinates: Tensor  # of the samples

    @classmethod
    def of(cls, features: Tensor) -> Span | None:
        """None if the change of basis would not pay, or would not be accurate."""
        if features.shape[-1] < _WIDE * features.shape[-2]:
            return None
        features = features.double()
        gram = features @ features.mT
        if any_true(~gram.isfinite()):
            return None
        values, vectors = linalg.eigh(gram)
        clear = values > _CLEAR * values[..., -1:]
        if any_true(~clear & (values > ROUNDING * torch.finfo(gram.dtype).eps * values[..., -1:])):
            return None
        lengths = torch.where(clear, values, 1).sqrt().unsqueeze(-2)
        vectors = vectors * clear.unsqueeze(-2)
        return cls(features, vectors / lengths, vectors * lengths)

    def project(self, weights: Tensor) -> Tensor:
        """The coordinates of weights in this basis. An intercept after them is kept."""
        size = self.features.shape[-1]
        inside = matvec(self.mix.mT, matvec(self.features, weights[..., :size].double()))
        return torch.cat([inside, weights[..., size:]], -1)

    def expand(self, coordinates: Tensor) -> Tensor:
        """The weights that have these coordinates. An intercept after them is kept."""
        size = self.mix.shape[-1]
        weights = matvec(self.features.mT, matvec(self.mix, coordinates[..., :size]))
        return torch.cat([weights, coordinates[..., size:]], -1)
