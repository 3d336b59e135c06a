"""Where `method="auto"` has chains, which problems are left to the stencil all the same.

A stencil step costs a tenth of an iteration of chains or less. Under a weight below the data's
differences, flat regions are a few pixels wide, and it needs fewer than ten times as many.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._base.batch import flatten
from .._base.host import any_true
from .._solution import Solution
from .._torch.solver import Pair
from .geometry import Geometry
from .projections import Ball

_LEAST_PIXELS = 1 << 15  # with fewer, choosing costs about what it saves
_CACHED_PIXELS = 1 << 18  # beyond them, and in a volume, a pass of chains waits for memory
_BREAK_EVEN = (0.5, 1.0)  # the weight over the mean difference, in and out of the cache
_SAMPLED = 8  # one line in so many gives that mean


def depends_on_data(geometry: Geometry, shape: Sequence[int]) -> bool:
    return geometry.ndim > 1 and math.prod(shape[-geometry.ndim :]) >= _LEAST_PIXELS


def suits_stencil(ball: Ball, data: Tensor) -> Tensor:
    """Per problem."""
    differences = []
    for dim in range(2, data.ndim):
        lines = data.movedim(dim, -1)[..., ::_SAMPLED, :]
        if data.shape[dim] > 1:
            differences.append(flatten(lines.diff().abs_(), 1).mean(-1))
    uncached = ball.geometry.ndim > 2 or data.shape[2:].numel() > _CACHED_PIXELS
    weight = flatten(ball.weight, 1).amax(-1) * max(ball.geometry.axis_weights)
    return weight < _BREAK_EVEN[uncached] * torch.stack(differences).amin(0)


def by_either(
    solve: Callable[[Ball, Tensor, Pair, str], Solution], ball: Ball, data: Tensor, start: Pair
) -> Solution:
    """Each problem by the method that it would get alone."""
    light = suits_stencil(ball, data)
    if not (any_true(light) and any_true(~light)):
        return solve(ball, data, start, "auto" if any_true(light) else "chains")

    def some(which: Tensor, method: str) -> Solution:
        own = Pair._make(None if part is None else part[which] for part in start)
        return solve(ball.part(which), data[which], own, method)

    merged = []
    for first, second in zip(some(light, "auto"), some(~light, "chains"), strict=True):
        merged.append(first.new_empty(len(data), *first.shape[1:]))
        merged[-1][light], merged[-1][~light] = first, second
    return Solution._make(merged)
