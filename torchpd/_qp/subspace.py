"""Without an l1 term, the weights of an SVM lie in the span of its samples."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._base import linalg
from .._base.batch import matvec
from .._base.host import any_true

_WIDE = 2  # features per sample from which the change of basis pays
# Eigenvalues of the Gram matrix, as shares of the largest. One in between would lose accuracy.
_ZERO, _CLEAR = 1e-14, 1e-5


class Span(NamedTuple):
    """The orthonormal basis featuresᵀ·mix, which is never formed."""

    features: Tensor
    mix: Tensor
    coordinates: Tensor  # of the samples

    @classmethod
    def of(cls, features: Tensor) -> Span | None:
        if features.shape[-1] < _WIDE * features.shape[-2]:
            return None
        features = features.double()
        gram = features @ features.mT
        if any_true(~gram.isfinite()):
            return None
        values, vectors = linalg.eigh(gram)
        clear = values > _CLEAR * values[..., -1:]
        if any_true(~clear & (values > _ZERO * values[..., -1:])):
            return None
        lengths = torch.where(clear, values, 1).sqrt().unsqueeze(-2)
        vectors = vectors * clear.unsqueeze(-2)
        return cls(features, vectors / lengths, vectors * lengths)

    def project(self, weights: Tensor) -> Tensor:
        """An intercept after the weights is kept, here and in `expand`."""
        size = self.features.shape[-1]
        inside = matvec(self.mix.mT, matvec(self.features, weights[..., :size]))
        return torch.cat([inside, weights[..., size:]], -1)

    def expand(self, coordinates: Tensor) -> Tensor:
        size = self.mix.shape[-1]
        weights = matvec(self.features.mT, matvec(self.mix, coordinates[..., :size]))
        return torch.cat([weights, coordinates[..., size:]], -1)
