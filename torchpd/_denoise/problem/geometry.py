"""Which differences a TV term takes, and which of them it measures together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...operators import FiniteDifference
from ...terms import L1, GroupL2, Proximable


class Geometry(NamedTuple):
    """The kind of a TV term. A "field" holds one number per difference: (..., ndim, *shape).

    A "group" is the differences that share one Euclidean norm: those of a pixel if `isotropic`,
    and those of all channels if `coupled`.
    """

    axis_weights: tuple[float, ...]
    periodic: bool
    isotropic: bool
    coupled: bool

    @property
    def ndim(self) -> int:
        return len(self.axis_weights)

    @property
    def group_dims(self) -> tuple[int, ...]:
        """The dimensions of a field along which the Euclidean norm is taken."""
        channel, direction = -self.ndim - 2, -self.ndim - 1
        return (channel,) * self.coupled + (direction,) * self.isotropic

    def difference(self) -> FiniteDifference:
        boundary = "periodic" if self.periodic else "neumann"
        return FiniteDifference(self.ndim, boundary=boundary, axis_weights=self.axis_weights)

    def field_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        ndim, shape = self.ndim, tuple(shape)
        return (*shape[:-ndim], ndim, *shape[-ndim:])

    def as_field(self, signal: Tensor) -> Tensor:
        """The signal, shaped to broadcast against a field."""
        return signal.unsqueeze(-self.ndim - 1)

    def group_sum(self, field: Tensor) -> Tensor:
        return field.sum(self.group_dims, keepdim=True) if self.group_dims else field

    def group_norm(self, field: Tensor) -> Tensor:
        return self.group_sum(field.square()).sqrt() if self.group_dims else field.abs()

    def term(self, weight: Tensor) -> Proximable:
        """The function of the differences whose sum is the TV, for a weight shaped like them."""
        return GroupL2(weight, dim=self.group_dims) if self.group_dims else L1(weight)

    def clear_dead_edges(self, field: Tensor) -> Tensor:
        """Zeroes the field, in place, where the difference is identically zero."""
        for dim, weight in enumerate(self.axis_weights, -self.ndim):
            size = field.shape[dim]
            kept = size - (not self.periodic) if weight and size > 1 else 0
            field.select(-self.ndim - 1, dim).narrow(dim, kept, size - kept).zero_()
        return field

    def without_dead_edges(self, field: Tensor) -> Tensor:
        """A copy of the field that is zero where the difference is identically zero."""
        return self.clear_dead_edges(field.clone(memory_format=torch.contiguous_format))
