"""Smooth losses of a linear model."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import Scalar, clamped
from ..operators._composite import OperatorLike, as_operator
from ._base import Misfit, Proximable, Smooth

LABELS = "labels must be -1 or +1; for labels in {0, 1} pass 2 * labels - 1 in a signed dtype"


def are_not_signs(labels: Tensor) -> Tensor:
    """A mask of the finite labels other than ±1."""
    return (labels.abs() != 1) & labels.isfinite()


class Logistic(Smooth):
    """Σᵢ log(1 + exp(−labelsᵢ·(features x)ᵢ)), for features (..., m, n) and labels of ±1."""

    def __init__(self, features: OperatorLike, labels: Tensor) -> None:
        self.features = as_operator("features", features)
        self.labels = arguments.real_tensor("labels", labels, 1, "(..., m)")
        self.ndim = self.features.input_ndim or 1

    def value(self, x: Tensor) -> Tensor:
        labels = self.features.torchpd_observed(self.labels)
        losses = -torch.nn.functional.logsigmoid(labels * self.features(x))
        return losses.flatten(-(self.features.output_ndim or 1)).sum(-1)

    def gradient(self, x: Tensor) -> Tensor:
        labels = self.features.torchpd_observed(self.labels)
        return self.features.adjoint(-labels * torch.sigmoid(-labels * self.features(x)))

    def torchpd_lipschitz(self, x: Tensor, batch_ndim: int) -> Scalar:
        return self.features.torchpd_squared_norm(x, batch_ndim) / 4

    def torchpd_example(self, like: Tensor) -> Tensor:
        return self.features.adjoint(self.labels)

    def torchpd_faults(self) -> Iterator[arguments.Fault]:
        yield are_not_signs(self.labels), LABELS


class Huber(Misfit):
    """Σᵢ huber((Ax − b)ᵢ), with huber(r) = r²/2 up to |r| = delta and linear beyond."""

    _non_negative = ("delta",)

    def __init__(self, A: OperatorLike, b: Tensor, *, delta: float | Tensor = 1.0) -> None:
        super().__init__(A, b)
        self.delta = arguments.coefficient("delta", delta)

    def value(self, x: Tensor) -> Tensor:
        losses = HuberLoss(self.delta).torchpd_addends(self._residual(x))
        return losses.flatten(-(self.A.output_ndim or 1)).sum(-1)

    def gradient(self, x: Tensor) -> Tensor:
        residual = self._residual(x)
        slopes = HuberLoss(self.delta).gradient(residual)
        return self.A.adjoint(slopes + 0 * residual)  # NaN where the residual is infinite


class HuberLoss(Smooth, Proximable):
    """Σ huber(x), which `Huber` applies to its residual."""

    separable, lipschitz = True, 1.0
    _non_negative = ("delta",)

    def __init__(self, delta: float | Tensor) -> None:
        self.delta = delta

    def value(self, x: Tensor) -> Tensor:
        return self.torchpd_addends(x).sum(-1)

    def torchpd_addends(self, x: Tensor) -> Tensor:
        clipped = self.gradient(x)
        return clipped * (x - clipped / 2)

    def gradient(self, x: Tensor) -> Tensor:
        return clamped(x, -self.delta, self.delta)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return v - step * self.gradient(v / (1 + step))
