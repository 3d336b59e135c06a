"""The bounds `lower` and `upper`, which the returned x keeps to the last bit."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .scaling import LARGEST_WEIGHT, Normalized


def _rounded(value: float, dtype: torch.dtype, to_whole: Callable[[float], int]) -> float:
    """A finite number of `dtype` next to the value, on the side that `to_whole` picks."""
    limits = torch.finfo(dtype)
    if abs(value) > limits.max:
        return math.copysign(limits.max, value)
    spacing = max(math.ldexp(limits.eps, math.frexp(value)[1] - 1), limits.tiny * limits.eps)
    return to_whole(value / spacing) * spacing


class Bounds(NamedTuple):
    """A missing bound is infinite."""

    lower: float
    upper: float

    @classmethod
    def of(cls, lower: float | None, upper: float | None, dtype: torch.dtype) -> Bounds:
        """The bounds, rounded inwards to numbers of `dtype`; to the nearest if none is between."""
        least = -math.inf if lower is None else _rounded(lower, dtype, math.ceil)
        most = math.inf if upper is None else _rounded(upper, dtype, math.floor)
        if lower is not None and least > most:
            least = most = _rounded(lower, dtype, round)
        return cls(least, most)

    def box(self, signals: Tensor) -> Tensor:
        """The bounds for stacked signals, in the shape (problems, channels, 2)."""
        return torch.stack([signals.new_full(signals.shape[:2], bound) for bound in self], -1)

    def scaled_box(self, scaled: Normalized) -> Tensor:
        """The box in the solver's units, a little wide so that rounding keeps x on its bound."""
        center, box = scaled.center.flatten(2), self.box(scaled.data)
        margin = (
            2 * (self.lower < self.upper) * torch.finfo(box.dtype).eps * (box.abs() + center.abs())
        )
        box = box - center + torch.cat([-margin[..., :1], margin[..., 1:]], -1)
        # The limit keeps squares finite, and the final clamp does the rest.
        return (box / scaled.scale.flatten(2)).clamp(-LARGEST_WEIGHT, LARGEST_WEIGHT)
