"""The per-pixel arithmetic of the TV kernels. See `_denoise.fused` for the iteration."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable

from ..._jit.lanes import Lanes
from ..linearization import COARSEST_ERROR, ERROR_PER_RESIDUAL, TIE_CLEARANCE
from ..projections import ROUNDING
from .grid import Cell, Field, over_slabs


def _each(function: Callable[..., Lanes], *fields: Field) -> Field:
    return [function(*parts) for parts in zip(*fields, strict=True)]


def _product(left: Field, right: Field) -> Field:
    return _each(operator.mul, left, right)


def _total(field: Field) -> Lanes:
    return sum(field[1:], field[0])


def _groups(cell: Cell, field: Field) -> Field:
    """One entry per group."""
    return field[:1] if cell.isotropic else field


def _group_dot(cell: Cell, left: Callable[[], Field], right: Callable[[], Field]) -> Field:
    """For each direction, the inner product over its group."""
    field = cell.channel_sum(lambda: _product(left(), right()), cell.ndim)
    return [_total(field)] * cell.ndim if cell.isotropic else field


def _residual(cell: Cell) -> Lanes:
    return cell.load("data") - cell.adjoint("flow") - cell.load("x")


def _over_length(cell: Cell, value: Lanes, squares: Field, inside: float) -> Field:
    """For each group, value / length outside the weight's ball and `inside` within it."""
    bound, tiny = cell.weight() * cell.weight(), cell.limits.tiny
    return [(value / s.at_least(tiny).sqrt()).unless(s < bound, inside) for s in squares]


def _projector(cell: Cell, field: Callable[[], Field], beta: Lanes) -> Callable[[Field], Field]:
    """Looks at `field` in all channels, and returns the projection of one channel's field."""
    if cell.has("normal"):
        along = _group_dot(cell, lambda: cell.load_field("normal"), field)
        if cell.isotropic:
            softness = [cell.load("softness", per_channel=False)] * cell.ndim
        else:
            softness = cell.load_field("softness", per_channel=False)
        damping = [beta.constant(1) / (1 + beta * value) for value in softness]
        return lambda t: _each(
            lambda t, e, a, d: (t - e * a) * d, t, cell.load_field("normal"), along, damping
        )
    if not cell.isotropic and not cell.coupled:
        weight = cell.weight()
        return lambda t: [value.at_least(-weight).at_most(weight) for value in t]
    factors = _over_length(cell, cell.weight(), _group_dot(cell, field, field), 1)
    return lambda t: _product(t, factors)


@over_slabs()
def primal_update(cell: Cell) -> None:
    move, hold, push = cell.coefficients[:3]
    with cell.channels():
        x, residual = cell.load("x"), _residual(cell)
        cell.store("scratch", hold * x + push * residual)
        cell.store("x", x + move * residual)


@over_slabs()
def dual_update(cell: Cell) -> None:
    mix, beta = cell.coefficients[3:]

    def unprojected() -> Field:
        base = cell.load_field("flow")
        if cell.has("unprojected"):
            base = _each(lambda p, t: t + mix * (p - t), base, cell.load_field("unprojected"))
        return _each(operator.add, base, cell.gradient("scratch"))

    project = _projector(cell, unprojected, beta)
    with cell.channels():
        field = unprojected()
        projected = project(field)
        if cell.has("unprojected"):
            cell.store_field("unprojected", field)
        cell.store_field("flow", projected)


@over_slabs(sums=2)
def projection_sums(cell: Cell) -> Field:
    """The twin of `Ball.sums` and `Tangent.sums`."""
    return _tangent_sums(cell) if cell.has("normal") else _ball_sums(cell)


def _ball_sums(cell: Cell) -> Field:
    def signal_terms() -> Field:
        x, residual = cell.load("x"), _residual(cell)
        change = cell.load("data") - x
        return [0.5 * residual * residual, 0.5 * change * change, abs(x)]

    gap, value, magnitude = cell.channel_sum(signal_terms, 3)
    widest = functools.reduce(Lanes.at_least, cell.axis_weights)
    noise = ROUNDING * cell.limits.eps * widest * magnitude
    slopes, tiny = functools.partial(cell.gradient, "x"), cell.limits.tiny
    works = _groups(cell, _group_dot(cell, lambda: cell.load_field("flow"), slopes))
    if cell.isotropic or cell.coupled:
        squares = _groups(cell, _group_dot(cell, slopes, slopes))
        lengths = [square.at_least(tiny).sqrt().unless(square < tiny, 0) for square in squares]
    else:
        lengths = [abs(slope) for slope in slopes()]
    slacks = _each(lambda n, work: (cell.weight() * (n - noise) - work).at_least(0), lengths, works)
    return [gap + _total(slacks), value + _total(works)]


def _tangent_sums(cell: Cell) -> Field:
    def pushed() -> Field:
        return _each(operator.add, cell.load_field("flow"), cell.gradient("x"))

    project = _projector(cell, pushed, cell.zero.constant(1))

    def terms() -> Field:
        dual_errors = _each(operator.sub, cell.load_field("flow"), project(pushed()))
        errors = [_residual(cell), *dual_errors]
        return [_total(_product(errors, errors)), cell.load("data") * cell.load("data")]

    return cell.channel_sum(terms, 2)


@over_slabs(sums=3)
def reverse_primal(cell: Cell) -> Field:
    """Undoes the primal update for the gradients, and returns those of (move, hold, push)."""
    move, hold, push = cell.coefficients[:3]

    def terms() -> Field:
        x, residual = cell.load("x"), _residual(cell)
        x_grad, scratch_grad = cell.load("x_grad"), cell.adjoint("field_grad")
        residual_grad = move * x_grad + push * scratch_grad
        cell.store("x_grad", x_grad + hold * scratch_grad - residual_grad)
        cell.store("data_grad", cell.load("data_grad") + residual_grad)
        cell.store("scratch", residual_grad)
        return [x_grad * residual, scratch_grad * x, scratch_grad * residual]

    return cell.channel_sum(terms, 3)


@over_slabs(sums=1)
def reverse_dual(cell: Cell) -> Field:
    """Carries the gradients back through the flow's projection, and returns that of mix."""
    mix, weight = cell.coefficients[3], cell.weight()

    def field() -> Field:
        return cell.load_field("unprojected")

    def flow_grad() -> Field:
        slopes = cell.gradient("scratch")
        return _each(lambda g, slope: mix * g - slope, cell.load_field("field_grad"), slopes)

    squares = _group_dot(cell, field, field)
    inverses = _over_length(cell, weight.constant(1), squares, 0)
    along = _product(_group_dot(cell, field, flow_grad), inverses)
    factors = _over_length(cell, weight, squares, 1)
    previous = cell.load("weight_grad", per_channel=False)
    cell.store("weight_grad", previous + _total(_groups(cell, along)), per_channel=False)

    def terms() -> Field:
        t, grad = field(), cell.load_field("field_grad")
        change = _each(operator.sub, cell.load_field("flow"), t)
        pulled = _each(
            lambda g, t, a, i, f: f * (g - t * i * a), flow_grad(), t, along, inverses, factors
        )
        cell.store_field("field_grad", _each(lambda g, p: g - mix * g + p, grad, pulled))
        return [_total(_product(grad, change))]

    return cell.channel_sum(terms, 1)


@over_slabs(sums=1)
def estimate_error(cell: Cell) -> Field:
    """Of x, as `linearize` does. It is kept in "data_grad" until the averages replace it."""
    x = cell.load("x")
    residual = cell.load("data") - x + cell.adjoint("dual")
    error = ERROR_PER_RESIDUAL * abs(residual) + cell.limits.eps * abs(x)
    cell.store("data_grad", error)
    return [error]


@over_slabs(sums=2)
def mark_flat_edges(cell: Cell) -> Field:
    """Positive on ties and where the flow is strictly inside its bound, on axes that count.

    Returns the two counts of `_ties`. With the last coefficient 0, nothing is a tie.
    """
    (saturation, mean_error, with_ties), weight, zero = cell.coefficients, cell.weight(), cell.zero
    twice_here = 2 * (cell.load("data_grad") + mean_error)
    fields = cell.load_field("dual"), cell.gradient("x"), cell.gradient("data_grad")
    marks, tied, small = [], [], []
    for dual, slope, error_slope, axis_weight in zip(*fields, cell.axis_weights, strict=True):
        jump, error = slope.unless(dual > 0, -slope), axis_weight * twice_here + error_slope
        inside = abs(dual) < saturation * weight
        resolved = zero.unless(error < COARSEST_ERROR * weight, with_ties).unless(inside, 0)
        tied.append(resolved.unless(jump > error, 0))
        small.append(resolved.unless(jump > TIE_CLEARANCE * error, 0))
        marks.append(axis_weight * tied[-1].unless(inside, 1))
    cell.store_field("scratch", marks)
    return [_total(tied), _total(small)]


@over_slabs(sums=1)
def jump_gradient(cell: Cell) -> Field:
    """The twin of `weight_gradient` for anisotropic TV. Flat edges add zero by themselves."""
    weighted = cell.weight() > 0

    def term(dual: Lanes, jump: Lanes, slope: Lanes) -> Lanes:
        direction = jump.unless(weighted, -dual)
        return cell.zero.unless(direction > 0, -slope).unless(direction < 0, slope)

    fields = cell.load_field("dual"), cell.gradient("x"), cell.gradient("data_grad")
    total = _total(_each(term, *fields))
    if cell.has("weight_map"):
        cell.store("weight_grad", total)
    return [total]
