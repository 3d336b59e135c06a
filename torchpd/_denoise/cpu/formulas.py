"""The per-pixel arithmetic of the stencil, and of the checks. See `_denoise.solve.fused`."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable

from ..._jit.values import Value
from ..problem.projections import JUMP_ULPS
from .fields import group_dot, group_norm, over_length, per_group
from .grid import Field, PixelCell, each, over_region, product, total


def residual_of(cell: PixelCell) -> Value:
    """data − Dᵀp − x."""
    if cell.lean:  # the multipliers are what the pass along the first axis has left over
        return cell.load("flow", 0, cell.ndim) + cell.load("carried") - cell.adjoint("flow", 1)
    return cell.load("data") - cell.adjoint("flow") - cell.load("x")


def _shares(cell: PixelCell, field: Callable[[], Field]) -> Field:
    """What the projection onto the ball keeps of each entry, where groups share a norm."""
    return over_length(cell, cell.weights(), group_dot(cell, field, field), 1)


def _projector(
    cell: PixelCell, field: Callable[[], Field], beta: Value
) -> Callable[[Field], Field]:
    """Looks at `field` in all channels, and returns the projection of one channel's field."""
    if cell.has("normal"):
        along = group_dot(cell, lambda: cell.load_field("normal"), field)
        softness = cell.load_field("softness")
        damping = [beta.constant(1).rough_quotient(1 + beta * value) for value in softness]
        return lambda t: each(
            lambda t, e, a, d: (t - e * a) * d, t, cell.load_field("normal"), along, damping
        )
    if not cell.isotropic and not cell.coupled:
        return lambda t: each(
            lambda value, weight: value.within(-weight, weight), t, cell.weights()
        )
    return functools.partial(product, _shares(cell, field))


@over_region()
def primal_update(cell: PixelCell) -> None:
    """Moves x, and leaves in "scratch" the signal u whose differences are to be added to t."""
    row = cell.row
    with cell.channels():
        x, residual = cell.load("x"), residual_of(cell)
        if cell.has("box"):
            step = cell.confine(x + row.inverse * residual) - x
            moved = cell.confine(x + row.stretch * step)
            pushed = row.next_beta * (moved - x) + row.gamma * step
        else:
            residual = cell.confine(residual)
            moved, pushed = x + row.move * residual, row.push * residual
        cell.store("scratch", row.hold * x + pushed)
        cell.store("x", moved)


@over_region()
def dual_update(cell: PixelCell) -> None:
    """Relaxes t towards the flow, adds Du, and projects that to get the next flow."""
    row = cell.row

    def unprojected() -> Field:
        base = cell.load_field("flow")
        if cell.has("carried"):
            base = each(lambda p, t: t + row.mix * (p - t), base, cell.load_field("carried"))
        elif cell.has("excess"):
            base = product(base, [1 + (1 - row.mix) * e for e in cell.load_field("excess")])
        return each(operator.add, base, cell.gradient("scratch"))

    if cell.has("excess"):
        shares = _shares(cell, unprojected)
        with cell.channels():
            cell.store_field("flow", product(shares, unprojected()))
        excess = [1 / share - 1 for share in per_group(cell, shares)]
        cell.store_field("excess", excess)
        return
    project = _projector(cell, unprojected, row.next_beta)
    with cell.channels():
        field = unprojected()
        projected = project(field)
        if cell.has("carried"):
            cell.store_field("carried", field)
        cell.store_field("flow", projected)


@over_region(sums=2)
def projection_sums(cell: PixelCell) -> Field:
    """The error of a check and the size that it is relative to, as in a projection's `sums`."""
    return _tangent_sums(cell) if cell.has("normal") else _ball_sums(cell)


def _ball_sums(cell: PixelCell) -> Field:
    """The duality gap and the Lagrangian. Differences of x within its rounding count as zero."""

    def signal_terms() -> Field:
        x, residual = cell.load("x"), residual_of(cell)
        change, gap = cell.confine(cell.load("data")) - x, 0.5 * residual * residual
        if cell.has("box"):
            move = cell.confine(x + residual) - x
            gap = move * (residual - 0.5 * move)
        return [gap, 0.5 * change * change, abs(x)]

    gap, value, magnitude = cell.channel_sum(signal_terms, 3)
    widest = functools.reduce(Value.at_least, cell.axis_weights)
    noise = JUMP_ULPS * cell.limits.eps * widest * magnitude
    slopes = functools.partial(cell.gradient, "x")
    works = group_dot(cell, lambda: cell.load_field("flow"), slopes)
    if cell.lean:  # there is no flow along the first axis, but that pass was exact
        works[0] = cell.weights()[0] * abs(slopes()[0])
    parts = cell.weights(), group_norm(cell, slopes), works
    slacks = each(
        lambda weight, length, work: (weight * (length - noise) - work).at_least(0), *parts
    )
    slacks, works = per_group(cell, slacks), per_group(cell, works)
    return [gap + total(slacks), value + total(works)]


def _tangent_sums(cell: PixelCell) -> Field:
    """The squared KKT residual of the linearized problem, and the squared norm of its data."""

    def pushed() -> Field:
        return each(operator.add, cell.load_field("flow"), cell.gradient("x"))

    project = _projector(cell, pushed, cell.zero.constant(1))

    def terms() -> Field:
        dual_errors = each(operator.sub, cell.load_field("flow"), project(pushed()))
        errors = [cell.confine(residual_of(cell)), *dual_errors]
        data = cell.confine(cell.load("data"))
        return [total(product(errors, errors)), data * data]

    return cell.channel_sum(terms, 2)
