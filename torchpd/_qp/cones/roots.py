"""The root of an increasing function of one variable, in a fixed number of operations."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..._base.batch import spread

_PARTS, _DIVISIONS = 8, 9  # leave 1e-8 of the interval, which two Newton steps take to rounding
_NEWTON_STEPS = 3  # k of them give the first 2ᵏ − 1 derivatives of the root
_LONGEST_STEP = 1e-3  # a longer one heads for a root outside the interval, where all is flat

_Function = Callable[[Tensor], Tensor]


def root_between(function: _Function, slope: _Function, low: Tensor, high: Tensor) -> Tensor:
    """The root in that interval, or the nearer end. It is differentiable by what `function` holds.

    The search divides the interval at several points at once, which `function` gets along a leading
    dimension. Newton steps with the derivative `slope` follow.
    """
    with torch.no_grad():
        inner = spread(torch.arange(1, _PARTS, dtype=low.dtype, device=low.device), low[None])
        width = high - low
        for _ in range(_DIVISIONS):
            width = width / _PARTS
            low = low + width * (function(low + width * inner) < 0).sum(0)
    root = (low + width / 2).detach()
    for _ in range(_NEWTON_STEPS):
        value, rise = function(root), slope(root)
        near = value.abs() < _LONGEST_STEP * rise
        root = root - value.where(near, 0) / rise.where(near, 1)
    return root


def positive_root(middle: Tensor, product: Tensor) -> Tensor:
    """The positive root of z·(z − middle) = product, without cancellation."""
    positive = middle >= 0
    far = (torch.where(positive, middle, -middle) + (middle.square() + 4 * product).sqrt()) / 2
    return torch.where(positive, far, product / far)
