"""A linear cost."""

from __future__ import annotations

from torch import Tensor

from .._base import arguments
from .._base.batch import Scalar
from ._base import Proximable, Smooth


class Linear(Smooth, Proximable):
    """Σ c·x, where c broadcasts against x."""

    separable = True
    lipschitz = 0.0
    _shaped_like_x = "c"

    def __init__(self, c: float | Tensor) -> None:
        self.c = arguments.number_or_tensor("c", c)

    def value(self, x: Tensor) -> Tensor:
        return (self.c * x).sum(-1)

    def gradient(self, x: Tensor) -> Tensor:
        return self.c + 0 * x

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return v - step * self.c
