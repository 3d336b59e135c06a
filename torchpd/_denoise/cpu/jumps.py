"""Finding the jumps of an isotropic or coupled solution: the twin of `linearization`."""

from __future__ import annotations

import functools

from torch import Tensor

from ..._jit.compiling import kernel
from ..derivative.linearization import (
    COARSEST_CURVED_ERROR,
    ERROR_PER_RESIDUAL,
    SOFTEST,
    TIE_CLEARANCE,
    free_pixels,
    saturation,
)
from ..problem.projections import Ball, Tangent
from .fields import each, group_dot, group_norm, per_group, product, total
from .grid import Cell, Field, over_region
from .shares import in_shares, shares
from .work import Array, Work, flat, layout_of, whole, work_of


@over_region(sums=1)
def _estimate_error(cell: Cell) -> Field:
    """Of x. It is kept in "data_grad"."""

    def term() -> Field:
        x, pulled = cell.load("x"), cell.confine(cell.load("data") + cell.adjoint("dual"))
        error = ERROR_PER_RESIDUAL * abs(pulled - x) + cell.limits.eps * abs(x)
        cell.store("data_grad", error)
        return [error]

    return cell.channel_sum(term, 1)


@over_region(sums=2)
def _mark(cell: Cell) -> Field:
    """Writes the tangent, and gives the counts of `_ties`, which the last coefficient allows."""
    (margin, mean_error, with_ties), weights, zero = cell.coefficients, cell.weights(), cell.zero
    one, slopes = zero.constant(1), functools.partial(cell.gradient, "x")
    inverses = [one / weight.at_least(cell.limits.tiny) for weight in weights]

    def directions() -> Field:
        flows = product(cell.load_field("dual"), inverses)
        return each(lambda slope, dual, w: slope.unless(w > 0, -dual), slopes(), flows, weights)

    def errors() -> Field:
        twice_here = 2 * (cell.load("data_grad") + mean_error)
        return each(
            lambda f, slope: f * twice_here + slope, cell.factors(), cell.gradient("data_grad")
        )

    fields = (
        group_norm(cell, directions),
        group_dot(cell, directions, slopes),
        group_norm(cell, errors),
    )
    scales, softness, tied, small = ([] for _ in range(4))
    for length, along, error, weight, inverse in zip(*fields, weights, inverses, strict=True):
        saturated = length > zero.unless(weight > 0, margin)
        scale = one / length.at_least(cell.limits.tiny)
        jump = along * scale
        resolved = saturated & (error < COARSEST_CURVED_ERROR * weight) & (with_ties > 0)
        tie = resolved & ~(jump > error)
        jumps = saturated & ~tie
        scales.append(zero.unless(jumps, scale))
        softness.append(zero.unless(jumps, jump * inverse).within(0, SOFTEST))
        softness[-1] = softness[-1].unless(~(weight > 0), SOFTEST)
        tied.append(zero.unless(tie, 1))
        small.append(zero.unless(resolved & ~(jump > TIE_CLEARANCE * error), 1))
    cell.store_field("softness", per_group(cell, softness), per_channel=False)
    with cell.channels():
        normal = each(lambda d, scale: zero.unless(scale > 0, d * scale), directions(), scales)
        cell.store_field("normal", normal)
    return [total(per_group(cell, part)) for part in (tied, small)]


@kernel
def _linearize(work: Work, problems: Array, margin: float, pixels: int) -> None:
    region = whole(work.layout)
    for problem in problems:
        mean_error = _estimate_error(work, problem, 0, region, ())[0] / pixels
        for with_ties in (1.0, 0.0):
            tied, small = _mark(work, problem, 0, region, (margin, mean_error, with_ties))
            if 2 * tied >= small:
                break


def linearize(ball: Ball, data: Tensor, x: Tensor, dual: Tensor) -> Tangent:
    geometry, normal = ball.geometry, x.new_empty(dual.shape)
    softness = x.new_empty(len(x), 1, 1 if geometry.isotropic else geometry.ndim, *x.shape[2:])
    work = work_of(ball, data)._replace(
        x=flat(x), dual=flat(dual), data_grad=flat(x.new_empty(x.shape))
    )
    work, margin = work._replace(normal=flat(normal), softness=flat(softness)), saturation(x.dtype)
    pixels = work.layout.pixels
    in_shares(lambda some, _: _linearize(work, some, margin, pixels), shares(x), pixels)
    return Tangent(geometry, normal, softness, ball.skew, free_pixels(ball, x))


@over_region()
def _weigh(cell: Cell) -> None:
    along = group_dot(cell, lambda: cell.load_field("normal"), lambda: cell.gradient("x"))
    cell.add_weight_grads([-term for term in per_group(cell, along)])


@kernel
def _weigh_all(work: Work, problems: Array) -> None:
    for problem in problems:
        _weigh(work, problem, 0, whole(work.layout), ())


def weight_gradient(ball: Ball, tangent: Tangent, of_input: Tensor) -> Tensor:
    """Per pixel, for differences without a skew."""
    found = of_input.new_zeros(ball.weight.shape[:2] + of_input.shape[2:])
    layout, signal = layout_of(ball.geometry, of_input.shape, found.shape[1]), flat(of_input)
    work = Work(layout, signal, signal, normal=flat(tangent.normal), weight_grad=flat(found))
    in_shares(lambda some, _: _weigh_all(work, some), shares(of_input), layout.pixels)
    return found
