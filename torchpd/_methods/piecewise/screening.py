"""Setting aside the problems of a batch whose data decides their status."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._base.batch import largest, positive_or
from ..._base.host import any_true
from .problem import Piecewise


def screened(
    problem: Piecewise, data_eps: float, *, may_sync: bool
) -> tuple[Piecewise, Tensor, Tensor]:
    """A problem that is safe to solve, and masks of the non-finite and the contradictory ones."""
    Q, C, c, lower, upper, cap = problem
    row_sizes = torch.linalg.vector_norm(C.detach(), dim=-1)
    total = Q.detach().sum((-2, -1)) + row_sizes.sum(-1) + c.detach().sum(-1)
    if cap is not None:
        total = total + cap.detach().sum(-1)
    broken = ~total.isfinite() | (lower.isnan() | upper.isnan()).any(-1)
    impossible = (lower > upper) | (lower == math.inf) | (upper == -math.inf)
    # A row of zeros says nothing about x: it holds, up to the rounding of the bounds, or it cannot.
    empty = torch.nn.functional.pad(row_sizes == 0, (0, lower.shape[-1] - C.shape[-2]))
    if may_sync and not any_true(broken | (impossible | empty).any(-1)):
        return problem, broken, torch.zeros_like(broken)
    if cap is None:
        bounds = torch.maximum(lower.nan_to_num(0, 0, 0).abs(), upper.nan_to_num(0, 0, 0).abs())
        slack = 8 * data_eps * positive_or(largest(bounds * ~empty), 1.0).unsqueeze(-1)
        impossible = impossible | (empty & ((lower > slack) | (upper < -slack)))
    contradictory = impossible.any(-1)
    skipped = (broken | contradictory).unsqueeze(-1)
    dropped = skipped | empty if cap is None else skipped
    return (
        Piecewise(
            _zeroed(Q),
            _zeroed(C),
            torch.where(skipped, 0, c),
            torch.where(dropped, -math.inf, lower),
            torch.where(dropped, math.inf, upper),
            None if cap is None else torch.where(skipped, 1, cap),
        ),
        broken,
        contradictory,
    )


def _zeroed(matrix: Tensor) -> Tensor:
    return torch.where(matrix.detach().sum((-2, -1), keepdim=True).isfinite(), matrix, 0)
