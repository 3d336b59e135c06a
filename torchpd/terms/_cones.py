"""Cones, whose prox projects."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._base import linalg
from .._base.batch import Scalar, ratio, zeroed
from .._base.krylov import LinearMap
from .._base.tangents import barrier
from ._sets import Indicator


def _symmetric(matrix: Tensor) -> Tensor:
    """The symmetric part."""
    return (matrix + matrix.mT) / 2


def eigen(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of the symmetric part, with NaN and ±∞ as zero."""
    return linalg.eigh(zeroed(_symmetric(matrix)))


def composed(values: Tensor, vectors: Tensor) -> Tensor:
    """The symmetric matrix with these eigenvalues and eigenvectors."""
    return _symmetric((vectors * values.unsqueeze(-2)) @ vectors.mT)


def positive_part_slopes(values: Tensor) -> Tensor:
    """The divided differences of max(·, 0), in a form that needs no difference."""
    kept, size = values.relu().unsqueeze(-1), values.abs().unsqueeze(-1)
    return ratio(kept + kept.mT, size + size.mT)


def positive_part_derivative(values: Tensor, vectors: Tensor) -> LinearMap:
    """The Jacobian of the projection onto the semidefinite cone, at a matrix with this spectrum.

    Autograd would go through the eigenvectors, whose derivative is infinite at repeated values.
    """
    shares = positive_part_slopes(values)
    return lambda move: vectors @ (shares * _symmetric(vectors.mT @ move @ vectors)) @ vectors.mT


class SpectralFunction(torch.autograd.Function):
    """Returns a matrix and then its decomposition, which is saved with the inputs for backward."""

    generate_vmap_rule = True

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*inputs, *output[1:])


class _PositivePart(SpectralFunction):
    """The projection onto the semidefinite cone, with a first derivative only."""

    @staticmethod
    def forward(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values, vectors = eigen(matrix)
        return composed(values.relu(), vectors) + 0 * matrix, values, vectors  # NaN is passed on

    @staticmethod
    def backward(ctx: Any, grad: Tensor, *_: Tensor) -> Tensor:
        matrix, values, vectors = ctx.saved_tensors
        return positive_part_derivative(values, vectors)(grad) + barrier("Semidefinite", matrix)


class Semidefinite(Indicator):
    """The last two dimensions of x form a symmetric positive semidefinite matrix."""

    ndim = 2

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        if v.ndim < 2 or v.shape[-1] != v.shape[-2]:
            raise ValueError(f"Semidefinite needs square matrices, got shape {tuple(v.shape)}")
        return (_PositivePart.apply if torch.is_grad_enabled() else _PositivePart.forward)(v)[0]

    def torchpd_prox_jacobian(self, v: Tensor, step: Tensor, x: Tensor | None) -> LinearMap:
        return positive_part_derivative(*eigen(v))

    def torchpd_kink_side(self, v: Tensor, step: Tensor, margin: Tensor) -> Tensor:
        """Lowers the eigenvalues that are within the margin of zero."""
        (values, vectors), margin = eigen(v), margin.amax((-2, -1)).unsqueeze(-1)
        return composed(-2 * margin * (values.abs() <= margin), vectors)


def onto_second_order(v: Tensor) -> Tensor:
    """The projection onto the cone in which the first entry is at least the norm of the others."""
    head, tail = v[..., :1], v[..., 1:]
    squared = tail.square().sum(-1, keepdim=True)
    outside = squared > head.square()  # both the cone and its negative
    length = torch.where(outside, squared, 1).sqrt()  # finite gradients at zero
    height = (head + length) / 2
    onto = torch.cat([height, tail * (height / length)], -1)
    return torch.where(outside, onto, v * (head > 0) + 0 * squared)


class SecondOrderCone(Indicator):
    """Along the last dimension, the first entry of x is at least the norm of the others."""

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return onto_second_order(v)

    def torchpd_kink_side(self, v: Tensor, step: Tensor, margin: Tensor) -> Tensor:
        """Lowers the first entry if v is within the margin of the surface of ± the cone."""
        head, length = v[..., :1], torch.linalg.vector_norm(v[..., 1:], dim=-1, keepdim=True)
        margin = margin.amax(-1, keepdim=True)
        lowered = -2 * margin * ((head.abs() - length).abs() <= margin)
        return torch.nn.functional.pad(lowered, (0, v.shape[-1] - 1))
