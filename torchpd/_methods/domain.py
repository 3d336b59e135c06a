"""Finding a start for a smooth term that is not finite everywhere, such as a logarithm."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from .._base.batch import dot, power_of_two, select, spread
from .._base.host import any_true
from .problem import Problem

# Constant starts, for domains such as x > 0, 0 < x < 1, x > 1, Σx < 1 and their mirror images.
_LEVELS = (1.0, 0.5, 2.0**4, 2.0**-6, 2.0**12, 2.0**-16, -1.0, -0.5, -(2.0**12))
_FAR = 2.0**40  # projects onto the ends of any bounded interval


def _candidates(problem: Problem) -> Iterator[Tensor]:
    """Points of the last block's set, the likeliest to be of the solution's size first."""
    block, batch_ndim = problem.blocks[-1], problem.batch_ndim
    ones, project = torch.ones_like(block.zero), block.project
    image = block.operator(ones)
    level = dot(image, problem.b, batch_ndim) / dot(image, image, batch_ndim)
    fit = spread(power_of_two(level), ones) * ones
    low, high = project(-_FAR * ones), project(_FAR * ones)
    bounded = high - low < _FAR / 2
    yield project(torch.where(bounded, (low + high) / 2, project(0 * ones) + fit))
    for constant in _LEVELS:
        yield project(constant * ones)
    if ones.ndim >= batch_ndim + 2 and ones.shape[-1] == ones.shape[-2]:  # for log det
        yield project(torch.diag_embed(ones[..., 0]))


@torch.no_grad()
def interior_point(problem: Problem, preferred: Tensor, may_sync: bool) -> Tensor:
    """`preferred`, replaced in each problem where the smooth term is not finite at it."""
    block = problem.blocks[-1]
    point, missing = preferred, ~block.in_domain(preferred)
    if may_sync and not any_true(missing):
        return preferred
    for candidate in _candidates(problem):
        found = missing & block.in_domain(candidate)
        point, missing = select(found, candidate, point), missing & ~found
    return point
