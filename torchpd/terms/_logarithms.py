"""Terms with a logarithm, which keep x ≥ 0. Each has a prox, and a gradient where x > 0."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import Scalar, ratio
from .._base.krylov import LinearMap
from ._base import Proximable, Smooth
from ._penalties import Weighted
from ._sets import within

_OMEGA_STEPS = 3  # of Newton's method from a start within 2%


class Logarithmic(Smooth, Proximable):
    """A separable term that is finite only for x ≥ 0."""

    separable = True

    def torchpd_confined(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return within(x, 0.0, math.inf, dtype)

    def torchpd_has_restricted_domain(self) -> bool:
        return True


def _omega(z: Tensor) -> Tensor:
    """Wright's omega, the w with w + log w = z, with its exact first and second derivative."""
    z = z.clamp(min=math.log(torch.finfo(z.dtype).tiny) + 1)
    with torch.no_grad():
        soft = torch.nn.functional.softplus(z)
        w = soft * (1 - soft.log1p() / (2 + soft))  # Winitzki's approximation of Lambert's W
        above = 1 + z
        for _ in range(_OMEGA_STEPS):
            w = w * ((above - w.log()) / (1 + w))
    if not z.requires_grad:
        return w
    # A Taylor polynomial around z, which leaves the value alone and carries the derivatives.
    gap = (z - z.detach()) / (1 + w)
    return w * (1 + gap + gap.square() / (2 + 2 * w))


class NegativeEntropy(Logarithmic, Weighted):
    """Σ weight·x·log x, for x ≥ 0. The weight broadcasts against x."""

    def value(self, x: Tensor) -> Tensor:
        return (self.weight * torch.xlogy(x, x)).sum(-1)

    def gradient(self, x: Tensor) -> Tensor:
        return self.weight * (x.log() + 1)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        strength = v.new_ones(()) * (step * self.weight)
        # Below this strength the prox is the projection, and v / strength could overflow.
        acts = strength > v.detach().abs() * torch.finfo(v.dtype).tiny ** 0.5
        safe = torch.where(acts, strength, 1)
        return torch.where(acts, safe * _omega(v / safe - 1 - safe.log()), v.relu() + 0 * strength)

    def torchpd_prox_jacobian(self, v: Tensor, step: Tensor, x: Tensor | None) -> LinearMap:
        x = self.prox(v, step) if x is None else x
        return ratio(x, x + step * self.weight).mul


def _barrier_prox(v: Tensor, strength: Scalar) -> Tensor:
    """The root x ≥ 0 of x − strength / x = v."""
    half = v / 2
    squares = half.square() + strength
    larger = torch.where(squares == 0, 1, squares).sqrt() + half.abs()
    # Each form of the quadratic's root cancels on one side.
    return torch.where(half > 0, larger, strength / larger)


class NegativeLog(Logarithmic, Weighted):
    """−Σ weight·log x, for x ≥ 0. The weight broadcasts against x, and may be zero."""

    def value(self, x: Tensor) -> Tensor:
        return (0 * x.sqrt() - torch.xlogy(self.weight, x)).sum(-1)  # NaN below zero

    def gradient(self, x: Tensor) -> Tensor:
        return -self.weight / x

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return _barrier_prox(v, step * self.weight)


class Poisson(Logarithmic):
    """Σ x − counts·log x, for x ≥ 0. The counts broadcast against x, and may be zero."""

    _non_negative = ("counts",)
    _shaped_like_x = "counts"

    def __init__(self, counts: float | Tensor) -> None:
        self.counts = arguments.coefficient("counts", counts)

    def value(self, x: Tensor) -> Tensor:
        return (x - torch.xlogy(self.counts, x) + 0 * x.sqrt()).sum(-1)  # NaN below zero

    def gradient(self, x: Tensor) -> Tensor:
        return 1 - self.counts / x

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return _barrier_prox(v - step, step * self.counts)
