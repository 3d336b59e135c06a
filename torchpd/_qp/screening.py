"""Setting aside the problems of a batch whose data decides their status."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base.batch import join, largest, positive_or, ratio, select, zeroed
from .._base.host import any_true
from .._solution import Violation
from .judging import CURVED_CERTAINTY
from .piecewise import Piecewise
from .sparse_matrix import entrywise, row_sums

EMPTY_ROW_ULPS = 8  # of the other bounds
BOUNDS_SPREAD = 1e4  # a bound this far above the least one says nothing of their rounding
LARGEST_USUAL = 1e3  # nor does one above this, since an empty row may have units of its own


def screened(
    problem: Piecewise, data_eps: float, may_sync: bool
) -> tuple[Piecewise, Tensor, Tensor]:
    """A problem that is safe to solve, and masks of the non-finite and the contradictory ones.

    Those two kinds lose their costs and their bounds, and so does every row of zeros.
    """
    Q, C, c, lower, upper, cap, cones = problem
    row_sizes = row_sums(entrywise(C, torch.abs))
    summed = [row_sums(Q), row_sizes, c]  # a sum is finite only if all its terms are
    if cones:
        summed.append(upper.where(cones.mask, 0))
    if cap is not None:
        summed.append(cap)
    broken = ~join(summed, -1).sum(-1).isfinite() | (lower.isnan() | upper.isnan()).any(-1)
    impossible = (lower > upper) | (lower == math.inf) | (upper == -math.inf)
    # A row of zeros says nothing about x: it holds, up to the rounding of the bounds, or it cannot.
    # In a cone it is a constant entry of the point, and stays.
    empty = problem.outside_cones(pad(row_sizes == 0, (0, problem.k_rows - problem.c_rows)))
    if may_sync and not any_true(broken | (impossible | empty).any(-1)):
        return problem, broken, broken
    if cap is None:
        bounds = zeroed(lower).abs().maximum(zeroed(upper).abs()) * ~empty
        least = positive_or(pad(bounds, (0, 1)), math.inf).amin(-1)
        usual = positive_or(largest(bounds).clamp(max=BOUNDS_SPREAD * least), 1.0)
        slack = EMPTY_ROW_ULPS * data_eps * usual.clamp(max=LARGEST_USUAL).unsqueeze(-1)
        impossible = impossible | (empty & ((lower > slack) | (upper < -slack)))
    contradictory = impossible.any(-1)
    skipped = (broken | contradictory).unsqueeze(-1)
    dropped = skipped | empty if cap is None else skipped
    widest = torch.where(cones.mask, 0, math.inf).to(c.dtype) if cones else math.inf
    lower, upper = torch.where(dropped, -widest, lower), torch.where(dropped, widest, upper)
    Q, C, c = entrywise(Q, _finite_only), entrywise(C, _finite_only), torch.where(skipped, 0, c)
    cap = None if cap is None else torch.where(skipped, 1, cap)
    return Piecewise(Q, C, c, lower, upper, cap, cones), broken, contradictory


def _finite_only(matrix: Tensor) -> Tensor:
    """Zeros in place of the matrices that are not finite."""
    return matrix.where(matrix.sum((-2, -1), keepdim=True).isfinite(), 0)


@torch.no_grad()
def violation_of(
    problem: Piecewise, x: Tensor, weights: Tensor, contradictory: Tensor
) -> Violation:
    """How far infeasible problems are from being feasible, for the message that reports them.

    That is shown by the bounds alone if they are `contradictory`, by the rows summed with `weights`
    if those are a certificate, and else by x. The problem is the one before screening.
    """
    lower, upper, bound = problem.lower, problem.upper, problem.target(weights)
    weights, image = weights.where(bound.isfinite(), 0), problem.rows(x)
    terms = weights * zeroed(bound)
    deficit, size = -terms.sum(-1), largest(weights)
    outside = largest(image - image.clamp(lower, upper))
    # Algorithm 2 leaves no certificate in its multipliers, but ends where the violation is least.
    proven = largest(problem.adjoint(weights)) <= problem.eps**CURVED_CERTAINTY * size
    summed = ratio(deficit, size), ratio(deficit, terms.abs().sum(-1))
    found = select(proven, summed, (outside, ratio(outside, largest(image))))
    empty = problem.absolute().rows(torch.ones_like(x)) == 0
    crossed = torch.where(empty, lower.maximum(-upper), lower - upper).nan_to_num(math.inf).relu()
    return Violation(*select(contradictory, (largest(crossed), torch.zeros_like(size)), found))
