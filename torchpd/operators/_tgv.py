"""The linear maps of TGV, on a variable of shape (..., 3, H, W): the image x, then the field w."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ._base import Operator
from ._stencil import FiniteDifference

_SHEAR = math.sqrt(0.5)  # so that one entry stands for both off the diagonal in the norm


class Image(Operator):
    """Picks the image x, of shape (..., H, W), from the variable."""

    input_ndim, output_ndim = 3, 2

    def apply(self, x: Tensor) -> Tensor:
        return x.select(-3, 0)

    def adjoint(self, y: Tensor) -> Tensor:
        return pad(y.unsqueeze(-3), (0, 0, 0, 0, 0, 2))

    def torchpd_squared_norm(self, x: Tensor, batch_ndim: int) -> float:
        return 1.0


class Jumps(Operator):
    """Dx − w, of shape (..., 2, H, W): how far the image's differences are from the field."""

    input_ndim = output_ndim = 3

    def __init__(self, boundary: str) -> None:
        self.D = FiniteDifference(boundary=boundary)

    def apply(self, x: Tensor) -> Tensor:
        return self.D.apply(x.select(-3, 0)) - x.narrow(-3, 1, 2)

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.cat([self.D.adjoint(y).unsqueeze(-3), -y], -3)

    def torchpd_squared_norm(self, x: Tensor, batch_ndim: int) -> float:
        return 9.0


class Bends(Operator):
    """The symmetrized gradient Ew, (..., 3, H, W): its diagonal, and √2 times the other entry."""

    input_ndim = output_ndim = 3

    def __init__(self, boundary: str) -> None:
        self.boundary = boundary

    def _trim(self, strain: Tensor) -> Tensor:
        """Zeroes, in place, the entries that need a slope from outside the image."""
        if self.boundary == "neumann":
            height, width = strain.shape[-2:]
            strain[..., ::2, :: max(height - 1, 1), :].zero_()
            strain[..., 1:, :, :: max(width - 1, 1)].zero_()
        return strain

    def apply(self, x: Tensor) -> Tensor:
        w = x.narrow(-3, 1, 2)
        (first, down), (right, second) = ((w - w.roll(1, dim)).unbind(-3) for dim in (-2, -1))
        return self._trim(torch.stack([first, second, _SHEAR * (down + right)], -3))

    def adjoint(self, y: Tensor) -> Tensor:
        y = y if self.boundary == "periodic" else self._trim(y.clone())
        pairs = (y[..., ::2, :, :], -2), (y[..., 1:, :, :], -1)  # each has the shear last
        (first, down), (second, right) = ((v - v.roll(-1, dim)).unbind(-3) for v, dim in pairs)
        upper, lower = first.add(right, alpha=_SHEAR), second.add(down, alpha=_SHEAR)
        return torch.stack([torch.zeros_like(upper), upper, lower], -3)

    def torchpd_squared_norm(self, x: Tensor, batch_ndim: int) -> float:
        return 8.0
