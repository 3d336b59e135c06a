"""Setting aside the problems of a batch whose data decides their status."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._base.batch import largest, positive_or, ratio, select
from .._base.host import any_true
from .._solution import Violation
from .piecewise import Piecewise
from .sparse_matrix import entrywise, row_sums

EMPTY_ROW_ULPS = 8  # of the other bounds
BOUNDS_SPREAD = 1e4  # a bound this far above the least one says nothing of their rounding
LARGEST_USUAL = 1e3  # nor does one above this, since an empty row may have units of its own
_CERTIFIED = 1e-6  # weights that cancel to this share are a certificate


def screened(
    problem: Piecewise, data_eps: float, *, may_sync: bool
) -> tuple[Piecewise, Tensor, Tensor]:
    """A problem that is safe to solve, and masks of the non-finite and the contradictory ones."""
    Q, C, c, lower, upper, cap, cones = problem
    row_sizes = row_sums(entrywise(C, lambda entries: entries.detach().abs()))
    total = row_sums(Q).detach().sum(-1) + row_sizes.sum(-1) + c.detach().sum(-1)
    if cones:
        total = total + upper.detach().where(cones.mask, 0).sum(-1)
    if cap is not None:
        total = total + cap.detach().sum(-1)
    broken = ~total.isfinite() | (lower.isnan() | upper.isnan()).any(-1)
    impossible = (lower > upper) | (lower == math.inf) | (upper == -math.inf)
    # A row of zeros says nothing about x: it holds, up to the rounding of the bounds, or it cannot.
    empty = torch.nn.functional.pad(row_sizes == 0, (0, lower.shape[-1] - C.shape[-2]))
    if cones:  # in a cone it is a constant entry of the point
        empty = empty & ~cones.mask
    if may_sync and not any_true(broken | (impossible | empty).any(-1)):
        return problem, broken, torch.zeros_like(broken)
    if cap is None:
        bounds = torch.maximum(lower.nan_to_num(0, 0, 0).abs(), upper.nan_to_num(0, 0, 0).abs())
        least = positive_or(bounds * ~empty, math.inf).amin(-1) if bounds.shape[-1] else 0
        usual = positive_or(largest(bounds * ~empty).clamp(max=BOUNDS_SPREAD * least), 1.0)
        slack = EMPTY_ROW_ULPS * data_eps * usual.clamp(max=LARGEST_USUAL).unsqueeze(-1)
        impossible = impossible | (empty & ((lower > slack) | (upper < -slack)))
    contradictory = impossible.any(-1)
    skipped = (broken | contradictory).unsqueeze(-1)
    dropped = skipped | empty if cap is None else skipped
    widest = torch.where(cones.mask, 0, math.inf).to(c.dtype) if cones else math.inf
    lower, upper = torch.where(dropped, -widest, lower), torch.where(dropped, widest, upper)
    Q, C, c = entrywise(Q, _zeroed), entrywise(C, _zeroed), torch.where(skipped, 0, c)
    cap = None if cap is None else torch.where(skipped, 1, cap)
    return Piecewise(Q, C, c, lower, upper, cap, cones), broken, contradictory


@torch.no_grad()
def violation_of(
    problem: Piecewise, x: Tensor, weights: Tensor, contradictory: Tensor
) -> Violation:
    """Of an unscreened problem: what its bounds alone show, or its rows summed with `weights`."""
    bound = problem.target(weights)
    weights, bound = (torch.where(bound.isfinite(), part, 0) for part in (weights, bound))
    deficit = -(weights * bound).sum(-1)
    image = problem.rows(x)
    outside = largest(image - image.clamp(problem.lower, problem.upper))
    # Algorithm 2 leaves no certificate in its multipliers, but ends where the violation is least.
    proven = largest(problem.pull(weights)) <= _CERTIFIED * largest(weights)
    summed = ratio(deficit, largest(weights)), ratio(deficit, (weights * bound).abs().sum(-1))
    found = select(proven, summed, (outside, ratio(outside, largest(image))))
    empty = problem.absolute().rows(torch.ones_like(x)) == 0
    crossed = torch.where(
        empty, torch.maximum(problem.lower, -problem.upper), problem.lower - problem.upper
    )
    crossed = crossed.nan_to_num(math.inf).relu()
    direct = largest(crossed), torch.zeros_like(deficit)
    return Violation(*select(contradictory, direct, found))


def _zeroed(matrix: Tensor) -> Tensor:
    return torch.where(matrix.detach().sum((-2, -1), keepdim=True).isfinite(), matrix, 0)
