"""The KKT conditions entry by entry, so that one huge cost or row cannot hide the others."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.batch import eps_of, flatten, largest, positive_or, probes, ratio, spread
from .._base.rounding import SUM_ULPS
from .optimality import Measures, floors
from .problem import Block, Point, Problem
from .scales import Scales, capped, median_of_positive

# The worst of n entries may exceed the tolerance of the norm √n times, as it does in any problem
# that is well scaled, within these limits.
_LENIENCE = 10.0, 100.0
_LEAST_SLOPE = 0.1  # of a typical one
_NUDGE = 2.0**-10  # a relative move that stays in the domain and stands out from float32 rounding


class EntryScales(NamedTuple):
    """A block's scales."""

    length: Tensor  # of each entry of x
    step: Tensor  # that length over the entry's slope, if the prox allows a step per entry
    noise: Tensor  # the size of what is summed in such a step


class Entrywise(NamedTuple):
    """Per problem the worst row and the worst variable, comparable with the tolerance."""

    primal: Tensor
    dual: Tensor
    blocks: list[EntryScales]


def _summands(apply: Callable[[Tensor], Tensor], x: Tensor, signs: list[Tensor]) -> Tensor:
    """About |A||x|, for a map that gives no access to its entries."""
    return functools.reduce(torch.fmax, (apply(x * p).abs() for p in signs))


def _typical(values: Tensor, batch_ndim: int) -> Tensor:
    """Each problem's median positive entry, shaped to broadcast against the values."""
    return spread(median_of_positive(values, batch_ndim), values)


def _worst(error: Tensor, summands: Tensor, scale: Tensor, scales: Scales) -> Tensor:
    """The largest relative error. Rounding excuses only as much as leaves the entry meaningful."""
    rounding = SUM_ULPS * eps_of(error) * summands
    excess = (error.abs() - rounding.minimum(floors(error.dtype)[1] * scale)).relu()
    shares = flatten(ratio(excess, scale), scales.size.ndim)
    root_count = 1 if scales.is_released else shares.shape[-1] ** 0.5
    return largest(shares) / min(max(_LENIENCE[0], root_count), _LENIENCE[1])


def _rows(problem: Problem, point: Point, scales: Scales) -> tuple[Tensor, Tensor]:
    """The worst row's error, and each row's size."""
    batch_ndim, (near, far) = problem.batch_ndim, floors(point.dual.dtype)
    violation = problem.violation(point.images)
    given = problem.b.abs()
    # A violation too small to change the largest multiplier cannot be corrected.
    noise = given + spread(largest(point.dual, batch_ndim) / scales.penalty, given)
    size, gain = given, torch.zeros_like(given)
    for block, x in zip(problem.blocks, point.variables, strict=True):
        own_gain = _summands(block.operator, torch.ones_like(x), block.probes)
        size = torch.maximum(size, _summands(block.operator, x, block.probes))
        noise = noise + own_gain * spread(largest(x, batch_ndim), given)
        gain = torch.maximum(gain, own_gain)
    # A row whose summands all vanish borrows the size that x has in the other rows.
    whole = spread(far * scales.size / problem.blocks[-1].gain, given)
    least = positive_or(_typical(given / gain, batch_ndim), whole)
    size = torch.maximum(
        size, near * gain * torch.maximum(_typical(size / gain, batch_ndim), least)
    )
    return _worst(violation, noise, size, scales), size


def _variables(
    block: Block,
    x: Tensor,
    dual: Tensor,
    rows: Tensor,
    whole_length: Tensor,
    usual: Tensor,
    scales: Scales,
) -> tuple[Tensor, EntryScales]:
    """The worst relative move of any variable in one proximal gradient step, and the step's scales.

    Each entry has its own length and slope. `rows` are the sizes of the constraints' rows,
    `whole_length` is the norm by which the block's x is judged as a whole, and `usual` a typical
    slope. `near` is the share of a neighbouring quantity below which no scale may fall.
    """
    batch_ndim, (near, _) = block.batch_ndim, floors(x.dtype)
    adjoint, of_rows = block.operator.adjoint, probes(dual, batch_ndim)
    gradient, reaction = block.gradient(x), adjoint(dual)
    # About |H||x|, for the Hessian H: the size of what is summed in the gradient.
    curvature_force = (
        _summands(lambda d: block.gradient(x + _NUDGE * d) - gradient, x, block.probes) / _NUDGE
    )
    curvature_force = positive_or(curvature_force, 0.0)
    # A variable at zero is measured by how much of it would change one of its rows.
    reach = 1 / _summands(adjoint, positive_or(1 / rows, 0.0), of_rows)
    unused = positive_or(_typical(x.abs(), batch_ndim), spread(whole_length, x))
    if not block.separable:  # such a prox may fill zeros with the rounding of the largest entry
        unused = unused.maximum(near * spread(largest(x, batch_ndim), x))
    length = torch.maximum(x.abs(), positive_or(reach, unused).minimum(spread(whole_length, x)))
    length = positive_or(length, 1.0)
    # An entry without a slope, as on the flat side of a hinge, is judged by the others'.
    least = (near if scales.is_released else _LEAST_SLOPE) * spread(usual, x)
    slope = functools.reduce(
        torch.maximum, (gradient.abs(), reaction.abs(), near * curvature_force, least)
    )

    def step_for(slope: Tensor, typical: Tensor) -> Tensor:
        """The prox step at which these slopes would move x by its length."""
        if block.separable:
            return positive_or(length / slope, 1.0)
        return positive_or(_typical(length, batch_ndim) / typical, 1.0)

    # A slope so steep that it only pins its entry must not set the others' steps.
    typical = _typical(capped(slope, scales.steepest), batch_ndim)
    step = step_for(slope, typical)
    if scales.is_released:  # the others are then the entries that the prox does not pin
        argument, nudge = x - step * (gradient - reaction), _NUDGE * length * block.probes[0]
        free = block.prox(argument + nudge, step) != block.prox(argument - nudge, step)
        typical = positive_or(_typical(slope * free, batch_ndim), typical)
        step = step_for(torch.maximum(slope, near * typical), typical)
    moved = block.prox(x - step * (gradient - reaction), step)
    noise = step * (gradient.abs() + curvature_force + _summands(adjoint, dual, of_rows))
    return _worst(x - moved, noise, length, scales), EntryScales(length, step, noise)


@torch.no_grad()
def measure_entries(
    problem: Problem, point: Point, scales: Scales, measures: Measures
) -> Entrywise:
    """The residuals of `measure`, each entry divided by the quantities that it balances."""
    primal, rows = _rows(problem, point, scales)
    parts = zip(problem.blocks, point.variables, measures.lengths, scales.slopes, strict=True)
    judged = [
        _variables(block, x, point.dual, rows, length, usual, scales)
        for block, x, length, usual in parts
    ]
    dual = functools.reduce(torch.maximum, (error for error, _ in judged))
    return Entrywise(primal, dual, [entries for _, entries in judged])
