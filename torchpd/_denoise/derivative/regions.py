"""The Jacobian of anisotropic TV in torch: it averages over each flat region.

Edges whose flow is inside its bound are flat. The flows on the others give each region its exact
level. Neighbours whose levels tie, or step against the flow between them, are really one region.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._base.batch import eps_of, median, spread
from ..._base.host import any_true, widest_float
from ..._solution import Solution, Status
from ..problem.projections import Ball
from ..solve.chains import Values, edge_weights
from ..solve.lines import group_means
from .linearization import saturation

MERGING_ROUNDS = 6  # a converged solve needs two
SUM_ROUNDING = 1e-13  # of a large region's sum in float64, relative to its terms
# Levels tie within the rounding of the data, but an offset must not widen that beyond this share
# of the weight: real jumps would go with it.
WIDEST_TIE = 4e-6
JUMPS_PER_ROUND = 4  # each halves the way to a region's label, and needs no look at the host
CONVERGED = 1e-5  # the residual from which a fixed number of iterations counts as a solve


def has_converged(status: Values, residual: Values) -> Values:
    """Marks the problems whose regions may be merged; the levels of the others mean little."""
    return (status == Status.SOLVED.value) | (residual <= CONVERGED)


def without_offset(x: Tensor, data: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """x and the data less their offset, if that rounds a region's sum by as much as a real jump."""
    first = median(data.flatten(1)[:, :3])[:, 0]  # not an outlier
    offset = first * (SUM_ROUNDING * first.abs() > WIDEST_TIE * weight.flatten(1).amax(-1))
    return x - spread(offset, x), data - spread(offset, x)


def _ahead(signal: Tensor) -> Tensor:
    """From (problems, 1, *shape) to each pixel's neighbours, (problems, ndim, *shape)."""
    return torch.cat([signal.roll(-1, dim) for dim in range(2, signal.ndim)], 1)


def _labels(flat: Tensor) -> Tensor:
    """Per pixel, the index of the first pixel that it reaches along `flat` edges."""
    count, _, *shape = flat.shape
    labels = torch.arange(flat[0, 0].numel(), device=flat.device).repeat(count, 1)
    while True:
        here = labels.view(count, 1, *shape)
        there = torch.where(flat, _ahead(here), here)
        if not any_true(there != here):
            return here
        low, high = torch.minimum(here, there).flatten(1), torch.maximum(here, there).flatten(1)
        # Any of the lower labels will do, and MPS has no "amin" of integers. The first stays zero.
        joins = low < high
        labels = labels.scatter(1, high * joins, low * joins)
        for _ in range(JUMPS_PER_ROUND):
            labels = labels.gather(1, labels)


def _means(values: Tensor, labels: Tensor) -> Tensor:
    """Per pixel, the mean over its region."""
    return group_means(values.flatten(1), labels.flatten(1)).view(values.shape)


def average_regions(
    ball: Ball, grad: Tensor, data: Tensor, solution: Solution, for_weight: bool
) -> tuple[Tensor, Tensor | None]:
    """The gradients of the input and, if wanted, of the weight. The dual ignores the bounds."""
    dual, converged = solution.dual, has_converged(solution.status, solution.residual)
    wide, eps = widest_float(data.device), eps_of(data)
    factors = edge_weights(ball._replace(weight=torch.ones_like(ball.weight)), data)[:, 0].to(wide)
    weighted = (factors > 0) & (ball.weight > 0)
    flat = weighted & (dual[:, 0].abs() < saturation(data.dtype) * ball.weight)
    # A flow that rounding left just inside its bound would part two regions that tie.
    flow = torch.where(flat, 0, -factors * dual[:, 0].sign() * ball.weight)
    pushes = [part - part.roll(1, dim) for dim, part in enumerate(flow.split(1, 1), 2)]
    implied = sum(pushes, data.to(wide))
    for remaining in range(MERGING_ROUNDS, -1, -1):
        levels = _means(implied, labels := _labels(flat))
        jump, magnitude = _ahead(levels) - levels, levels.abs() + data.abs()
        both, bound = magnitude + _ahead(magnitude), flow.abs()
        noise = (eps * both).minimum(WIDEST_TIE * bound) + SUM_ROUNDING * (both + bound)
        merged = weighted & (_ahead(labels) != labels) & (flow.sign() * jump <= noise)
        merged = merged & spread(converged, merged)
        if not remaining or not any_true(merged):
            break
        flat = flat | merged
    of_input = _means(grad, labels)
    if ball.box is not None:
        lower, upper = ball.bounds(levels)
        of_input = of_input * ((lower < levels) & (levels < upper))
    if not for_weight:
        return of_input.to(grad.dtype), None
    direction = torch.where(weighted, flow, jump * (jump.abs() > noise)).sign()
    terms = factors * direction * (of_input - _ahead(of_input))
    return of_input.to(grad.dtype), terms.sum_to_size(ball.weight.shape).to(grad.dtype)
