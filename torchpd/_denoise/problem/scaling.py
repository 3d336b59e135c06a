"""The solver's shapes, and units in which the data has size 1. TV commutes with both exactly."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.batch import flatten, power_of_two, spread, zeroed
from ..._base.host import any_true
from ..._solution import Solution
from .geometry import Geometry

LIGHT_WEIGHT = 4e-3  # for data of size 1: below it nearly every edge stays a jump
LARGEST_WEIGHT = 1e15  # for data of size 1: as good as infinite, yet its square is finite
_COARSENING_WEIGHT = 0.3  # below it flat regions are small, and the stencil crosses them soon
_LEAST_COARSENED = 1 << 13  # pixels; a smaller problem is solved before the grids are set up
_HUGE_JUMP = 30  # times the weight, and times the usual difference
_SAMPLE = 4096  # differences, about, that say which is usual


def flat_weight(method: str) -> float:
    """For data of size 1, the weight from which to try the mean. Chains find it sooner unaided."""
    return 8.0 if method in ("chains", "resumed") else 2.0


def coarsening_weight(geometry: Geometry, shape: Sequence[int]) -> float:
    """For data of size 1, the weight from which a start from coarser grids pays."""
    largest = max(geometry.axis_weights)
    is_large = math.prod(shape[-geometry.ndim :]) >= _LEAST_COARSENED
    return _COARSENING_WEIGHT / largest if is_large and largest else math.inf


class Shapes:
    """Converts between the user's shapes and the solver's, in which problems are "stacked".

    Attributes:
        signal, field, batch: The user's shapes of x, of the dual and of the status.
        signals: The stacked shape of x: (problems, channels, *shape).
        has_weight_map: Whether the weight varies between the pixels of a problem.
    """

    def __init__(
        self, geometry: Geometry, signal: Sequence[int], weight: Sequence[int], per_axis: bool
    ) -> None:
        """`per_axis` says that the weight has a dimension for the axes, as a field has."""
        self.geometry, self.per_axis, ndim, weight = geometry, per_axis, geometry.ndim, list(weight)
        if per_axis:
            del weight[-ndim - 1]
        self.signal = shape = tuple(
            [a if b == 1 else b for a, b in zip(signal, weight, strict=True)]
        )
        self.batch, self.field = shape[: -ndim - geometry.coupled], geometry.field_shape(shape)
        channels = shape[-ndim - 1] if geometry.coupled else 1
        self.signals = math.prod(self.batch), channels, *shape[-ndim:]
        self.has_weight_map = math.prod(weight[-ndim:]) > 1

    def _expanded(self, tensor: Tensor) -> Tensor:
        return tensor.expand(self.batch + tensor.shape[len(self.batch) :])

    def stacked(self, tensor: Tensor) -> Tensor:
        """A signal or a field as (problems, channels, ...)."""
        own = tensor.shape[len(self.batch) + self.geometry.coupled :]
        return self._expanded(tensor).reshape(self.signals[:2] + own)

    def stacked_weight(self, weight: Tensor) -> Tensor:
        """The weight as (problems, 1 or ndim, ...)."""
        parts, own = self.geometry.ndim if self.per_axis else 1, weight.shape[-self.geometry.ndim :]
        return self._expanded(weight).reshape(self.signals[0], parts, *own)

    def stacked_solution(self, found: Solution) -> Solution:
        """The solution with one dimension for the problems; of views, if it is contiguous."""
        x, dual, *per_problem = found
        return Solution(self.stacked(x), self.stacked(dual), *map(torch.flatten, per_problem))

    def unstacked_solution(self, found: Solution, dtype: torch.dtype) -> Solution:
        """The inverse of `stacked_solution`, with the real parts in `dtype`."""
        x, dual, status, iterations, residual = found
        per_problem = [
            part.reshape(self.batch) for part in (status, iterations, residual.to(dtype))
        ]
        return Solution(
            x.to(dtype).reshape(self.signal), dual.to(dtype).reshape(self.field), *per_problem
        )

    def unstacked_weight(self, weight: Tensor) -> Tensor:
        """The inverse of `stacked_weight`, with the whole batch even if the weight was shared."""
        own = weight.shape[1 if self.per_axis else 2 :]
        return weight.reshape(self.batch + (1,) * self.geometry.coupled + own)


class Normalized(NamedTuple):
    """Problems with data in about [−1, 1]. Those that are not `usable` are made harmless."""

    data: Tensor
    weight: Tensor
    center: Tensor
    scale: Tensor
    usable: Tensor

    def restore(self, x: Tensor, in_place: bool) -> Tensor:
        """x in the user's units."""
        return torch.addcmul(self.center, x, self.scale, out=x if in_place else None)


class Extremes(NamedTuple):
    """The signal's range and mean per problem and channel, and the weight's range per problem."""

    low: Tensor
    high: Tensor
    mean: Tensor
    least: Tensor
    most: Tensor

    @classmethod
    def of(cls, signal: Tensor, weight: Tensor) -> Extremes:
        values, weights = flatten(signal.detach(), 2), flatten(weight.detach(), 1)
        return cls(
            values.amin(-1), values.amax(-1), values.mean(-1), weights.amin(-1), weights.amax(-1)
        )


def scale(signal: Tensor, weight: Tensor, whole: Extremes | None = None) -> Normalized:
    """Centres stacked problems and divides them by a power of two, which rounds nothing.

    If the signal is one rank's part, `whole` has the extremes of all parts.
    """
    low, high, mean, least, most = whole or Extremes.of(signal, weight)
    # Without a weight, the signal must keep its values to the last bit.
    center = mean.clamp(low, high) * spread(most != 0, low)
    extent = torch.maximum(high - center, center - low).amax(-1)
    finite, tiny = extent < math.inf, torch.finfo(signal.dtype).tiny
    unit = spread(power_of_two(extent).clamp(tiny, 0.5 / tiny), signal)
    center = spread(zeroed(center), signal)
    data = (signal - center).div_(torch.where(spread(finite, unit), unit, math.inf))
    usable = finite & (least >= 0) & (most < math.inf)
    weight = torch.where(spread(usable, weight), weight / unit, 0).clamp(max=LARGEST_WEIGHT)
    return Normalized(data.nan_to_num_(0.0), weight, center, unit, usable)


def ordinary_shares(geometry: Geometry, signal: Tensor, weight: Tensor) -> list[float]:
    """Per problem, the share of the data's TV that is not in huge jumps: 1, or a power of 4 below.

    The cost of such a jump is a constant in the objective, and would excuse any gap elsewhere.
    The list is empty if no weight is so light beside the data's range that a jump could be huge.
    """
    low, high, _, _, most = Extremes.of(signal, weight)
    heaviest = most * max(geometry.axis_weights)
    if not any_true(light := heaviest < LIGHT_WEIGHT * (high - low).amax(-1)):
        return []
    axes = enumerate(geometry.axis_weights, 2)
    costs = sum(signal.roll(-1, dim).sub_(signal).abs_().mul_(factor) for dim, factor in axes)
    costs = flatten(costs * (weight.amax(1, True) / spread(most, weight)), 1)
    sample, total = costs[:, :: costs.shape[1] // _SAMPLE | 1], costs.sum(-1)
    usual = sample.where(sample > 0, math.nan).nanquantile(0.5, -1).maximum(heaviest)
    share = costs.clamp_(max=_HUGE_JUMP * usual[:, None]).sum(-1) / total
    share = share.clamp(min=torch.finfo(share.dtype).tiny)  # the total may have overflowed
    has_outliers = light & (high - low).sum(-1).isfinite() & (4 * share < 1)
    return torch.where(has_outliers, 4 ** (share.log2() / 2).floor(), 1).tolist()
