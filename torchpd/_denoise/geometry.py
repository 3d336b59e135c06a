"""Which differences a TV term takes, and which of them it measures together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.batch import select
from .._torch.solver import Pair
from ..operators import FiniteDifference
from ..terms import L1, GroupL2, Proximable


class Geometry(NamedTuple):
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
        return signal.unsqueeze(-self.ndim - 1)

    def group_sum(self, field: Tensor) -> Tensor:
        return field.sum(self.group_dims, keepdim=True) if self.group_dims else field

    def group_norm(self, field: Tensor) -> Tensor:
        return self.group_sum(field.square()).sqrt() if self.group_dims else field.abs()

    def term(self, weight: Tensor) -> Proximable:
        """The function of the differences whose sum is the weighted TV."""
        weight = self.as_field(weight)
        return GroupL2(weight, dim=self.group_dims) if self.group_dims else L1(weight)

    def without_dead_edges(self, field: Tensor) -> Tensor:
        """A copy that is zero where the difference is identically zero."""
        parts = []
        for dim, part in enumerate(field.unbind(-self.ndim - 1), -self.ndim):
            size = part.shape[dim]
            kept = size - (not self.periodic) if self.axis_weights[dim] and size > 1 else 0
            alive = torch.arange(size, device=field.device) < kept
            parts.append(part * alive.reshape((-1,) + (1,) * (-dim - 1)))
        return torch.stack(parts, -self.ndim - 1)

    def flat_start(self, data: Tensor, start: Pair, accept: Callable[[Tensor], Tensor]) -> Pair:
        """Start at the mean, with a flow of cumulative sums, where `accept` holds for that flow.

        That solves the problem if the flow is within the weight, which iterating would take long
        to find: information moves one pixel per step.
        """
        usual_x = data if start.x is None else start.x
        flows: list[Tensor] = []
        for dim in range(-1, -self.ndim - 1, -1):
            weight = self.axis_weights[dim]
            mean = data.mean(dim, keepdim=True) if weight else data
            flows.insert(0, (mean - data).cumsum(dim) / (weight or 1))
            data = mean
        flow = torch.stack([part.expand_as(flows[-1]) for part in flows], -self.ndim - 1)
        flow = self.without_dead_edges(flow)
        usual = usual_x, torch.zeros_like(flow) if start.dual is None else start.dual
        return select(accept(flow), Pair(data.expand_as(usual_x), flow), Pair(*usual))
