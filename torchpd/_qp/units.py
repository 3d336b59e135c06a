"""Scaling rows and variables to comparable sizes. The vectors play no part, as they may vary."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.batch import largest, positive_or, power_of_two
from .._base.host import any_true
from .piecewise import Piecewise
from .sparse_matrix import Matrix, entrywise, row_sums, scaled, times

NORM_ROUNDS = 3
ABOVE_ROUNDING = 1e7  # scaling must keep negative curvature this small next to the rest
LOG_ROUNDS = 30
LOG_SETTLED = 0.25  # octaves; the scales are rounded to whole ones
LOG_FIT = 3.0  # octaves; entries that scatter more hold noise or tails, and mislead the fit


class Units(NamedTuple):
    """Powers of two that equilibrate a problem: x = column·x' and y = row·y'."""

    column: Tensor
    row: Tensor

    def apply(self, problem: Piecewise) -> Piecewise:
        """The problem in these units."""
        column, row = self
        if problem.is_diagonal:
            Q = problem.Q * column.square().unsqueeze(-2)
        else:
            Q = scaled(problem.Q, column, column)
        C = scaled(problem.C, row[..., : problem.c_rows], column)
        cap = None if problem.cap is None else problem.cap / row
        bounds = problem.lower * row, problem.upper * row
        return Piecewise(Q, C, problem.c * column, *bounds, cap, problem.cones)


def _logs(magnitudes: Tensor) -> Tensor:
    """Logarithms to base 2, and zero for zeros."""
    return (magnitudes + (magnitudes == 0)).log2_()


def _fitted_in_logs(squares: Matrix, diagonal: Tensor) -> Tensor:
    """Squared column scales that bring all entries closest to 1 (Curtis and Reid).

    `squares` are those of C's entries. Q's `diagonal` counts as one more row, whose scale is
    `level`. Unlike norms, logarithms see the small entries too, so this undoes any change of units.
    """
    present, curved = entrywise(squares, torch.sign), diagonal.sign()
    logs, of_Q = entrywise(squares, _logs), _logs(diagonal)
    row_total, row_count = row_sums(logs), row_sums(present).clamp(min=1)
    total, count = row_sums(logs.mT) + of_Q, (row_sums(present.mT) + curved).clamp(min=1)
    column = torch.zeros_like(total)
    moving: Tensor | bool = True
    for _ in range(LOG_ROUNDS):
        row = -(row_total + times(present, column)) / row_count
        level = -(of_Q + curved * column).sum(-1, True) / curved.sum(-1, True).clamp(min=1)
        fitted = -(total + times(present.mT, row) + curved * level) / count
        change = (fitted - column) * moving
        column, moving = column + change, largest(change).unsqueeze(-1) > LOG_SETTLED
        if not any_true(moving):
            break
    # The sum of (log + row + column)² over the entries at the best rows, without forming a matrix.
    scatter = row_sums(entrywise(logs, torch.square)) + times(present, column.square())
    scatter += 2 * times(logs, column) - (row_total + times(present, column)).square() / row_count
    scatter = scatter.sum(-1) + (of_Q + curved * (column + level)).square().sum(-1)
    fits = scatter <= (2 * LOG_FIT) ** 2 * count.sum(-1)
    return torch.exp2(column * fits.unsqueeze(-1))


@torch.no_grad()
def equilibrate(problem: Piecewise, thorough: bool) -> Units:
    """Units that even out the Euclidean norms of rows and columns; if `thorough`, after a fit.

    Fixed, unrolled and scheduled iterates depend on the units that come out when not `thorough`.
    """
    squares = entrywise(problem.C, torch.square)
    # A diagonal is cheap to keep per problem, and must not make a shared C differ.
    diagonal = torch.zeros_like(squares.sum(-2)) if problem.is_diagonal else problem.diagonal()
    # Entries at rounding level must not be blown up, and a negative one shows that level.
    low, high = diagonal.amin(-1, keepdim=True), diagonal.amax(-1, keepdim=True)
    least = torch.maximum((0 if thorough else 1e-6) * high, -ABOVE_ROUNDING * low)
    diagonal = diagonal.clamp(min=least.clamp(max=high))
    column = diagonal.new_ones(*squares.shape[:-2], squares.shape[-1])  # squared, as is `row`
    share: Tensor | float = 1.0
    if thorough:
        column, (rows, size) = _fitted_in_logs(squares, diagonal.relu()), squares.shape[-2:]
        # A few curved variables must not outweigh their rows, or each round shrinks them further.
        share = (diagonal > 0).sum(-1, keepdim=True) * min(1, max(rows, 1) / size) / size
    for _ in range(NORM_ROUNDS):
        row = positive_or(1 / times(squares, column), 1.0)
        curvature = diagonal * column
        mass = times(squares.mT, row) * column + share * curvature / positive_or(
            curvature.mean(-1, keepdim=True), math.inf
        )
        column = column * positive_or(mass.mean(-1, keepdim=True) / mass, 1.0)
    column = power_of_two(column.sqrt())
    row = times(squares, column.square())
    if problem.cones:  # only a scaling that is uniform within a cone keeps that cone
        row = problem.cones.pooled(row)
    row = power_of_two(row.rsqrt())
    return Units(column, torch.cat([row, 1 / column], -1) if problem.has_identity_rows else row)
