"""The dual side of a TV problem: the weight's ball, or its linearization for the backward pass."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._base.batch import Scalar, flatten, ratio
from .._base.host import widest_float
from ..terms import Prox, Proximable
from .geometry import Geometry

ROUNDING = 4  # differences below this many ulps of the signal count as zero


def _total(values: Tensor) -> Tensor:
    return flatten(values.sum(-1), 1).sum(-1, dtype=widest_float(values.device))


class Ball(NamedTuple):
    """|p| ≤ weight in every group. The weight has shape (problems, 1, *shape or ones)."""

    geometry: Geometry
    weight: Tensor

    @property
    def has_weight_map(self) -> bool:
        """Whether the weight varies within a problem, which selects a kernel's variant."""
        return self.weight.shape[1:].numel() > 1

    def term(self) -> Proximable:
        return self.geometry.term(self.weight)

    def project(self, field: Tensor, beta: Scalar) -> Tensor:
        weight = self.geometry.as_field(self.weight)
        if not self.geometry.group_dims:
            return field.clamp(-weight, weight)
        length = self.geometry.group_norm(field)
        return field * torch.where(length < weight, 1, ratio(weight, length))

    def sums(self, data: Tensor, x: Tensor, flow: Tensor) -> tuple[Tensor, Tensor]:
        """The duality gap, summed from non-negative terms, and the Lagrangian's value."""
        geometry, D = self.geometry, self.geometry.difference()
        slope, weight = D(x), geometry.as_field(self.weight)
        magnitude = x.abs().sum(1, keepdim=True) if geometry.coupled else x.abs()
        noise = ROUNDING * torch.finfo(x.dtype).eps * max(geometry.axis_weights) * magnitude
        work = geometry.group_sum(flow * slope)
        slack = (weight * (geometry.group_norm(slope) - geometry.as_field(noise)) - work).relu()
        gap = _total(slack) + _total((data - D.adjoint(flow) - x).square()) / 2
        return gap, _total((data - x).square()) / 2 + _total(work)

    def residual(self, error: Tensor, size: Tensor) -> Tensor:
        return ratio(error, size)


class Tangent(NamedTuple):
    """The Jacobian of the ball's projection at a solution.

    `normal` is the unit flow in groups where the solution has a jump y and zero in flat ones;
    `softness` is |y| / weight there and zero in flat ones.
    """

    geometry: Geometry
    normal: Tensor
    softness: Tensor
    has_weight_map: bool = False

    def is_flat(self) -> Tensor:
        """Per problem, whether the solution has no jump at all."""
        normal, softness = flatten(self.normal, 1), flatten(self.softness, 1)
        return (normal.amax(-1) == 0) & (normal.amin(-1) == 0) & (softness.amax(-1) == 0)

    def term(self) -> Proximable:
        return Prox(lambda v, step: v - self.project(v, 1 / step))

    def project(self, field: Tensor, beta: Scalar) -> Tensor:
        along = self.normal * self.geometry.group_sum(self.normal * field)
        return (field - along) / (1 + beta * self.softness)

    def sums(self, data: Tensor, x: Tensor, flow: Tensor) -> tuple[Tensor, Tensor]:
        """The squared KKT residual, and the data's squared norm."""
        D = self.geometry.difference()
        primal = _total((data - D.adjoint(flow) - x).square())
        dual = _total((flow - self.project(flow + D(x), 1.0)).square())
        return primal + dual, _total(data.square())

    def residual(self, error: Tensor, size: Tensor) -> Tensor:
        return ratio(error, size).sqrt()


Projection = Ball | Tangent
