"""The nuclear norm."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .._base import linalg
from .._base.batch import Scalar, ratio, zeroed
from .._base.tangents import barrier
from ._cones import SpectralFunction, positive_part_slopes
from ._penalties import Weighted, require_one_per_group


class _ShrinkSingularValues(SpectralFunction):
    """Soft thresholding of the singular values, with a first derivative only.

    That is written out, because the derivative of the SVD is infinite at repeated values.
    """

    @staticmethod
    def forward(matrix: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        left, values, right = linalg.svd(zeroed(matrix))
        shrunk = (left * (values.unsqueeze(-2) - threshold).relu()) @ right
        return shrunk + 0 * matrix, left, values, right  # the sum passes NaN on

    @staticmethod
    def backward(ctx: Any, grad: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
        matrix, threshold, left, values, right = ctx.saved_tensors
        once = barrier("NuclearNorm", matrix, threshold)
        row, excess = values.unsqueeze(-2), values.unsqueeze(-2) - threshold
        kept, shrunk = excess > 0, excess.relu()
        # Divided differences of the shrinkage, and of its odd extension.
        symmetric = positive_part_slopes(excess.squeeze(-2))
        skew, outside = ratio(shrunk + shrunk.mT, row + row.mT), ratio(shrunk, row)
        core = left.mT @ grad @ right.mT
        inner = (symmetric * (core + core.mT) + skew * (core - core.mT)) / 2
        result = left @ (inner - core * (outside + outside.mT)) @ right
        # The parts of the gradient outside the spans of the thin factors.
        result = result + (grad @ right.mT * outside) @ right + (left * outside) @ (left.mT @ grad)
        trace = (core.diagonal(dim1=-2, dim2=-1).unsqueeze(-2) * kept).sum(-1, keepdim=True)
        return result + once, once - trace


class NuclearNorm(Weighted):
    """weight · (sum of the singular values of the last two dimensions)."""

    ndim = 2

    def __init__(self, weight: float | Tensor = 1.0) -> None:
        super().__init__(weight)
        require_one_per_group("weight", self.weight, (-2, -1))

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        threshold = v.new_ones(*v.shape[:-2], 1, 1) * (step * self.weight)
        matrices = v.expand(threshold.shape[:-2] + v.shape[-2:])
        return _ShrinkSingularValues.apply(matrices, threshold)[0]

    def torchpd_addends(self, x: Tensor) -> Tensor:
        left, _, right = linalg.svd(zeroed(x.detach()))
        # Constant singular vectors give the first derivative, which is all that the prox has too.
        return self.weight * (left @ right) * x
