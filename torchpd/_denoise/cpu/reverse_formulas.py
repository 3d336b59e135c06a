"""The per-pixel arithmetic that carries gradients back through one stencil iteration."""

from __future__ import annotations

import operator

from ..._jit.values import Value
from ..solve.steps import Row
from .fields import group_dot, over_length, per_group
from .formulas import residual_of
from .grid import Field, PixelCell, each, over_region, product, total


@over_region(sums=len(Row._fields))
def reverse_primal(cell: PixelCell) -> Field:
    """Undoes the primal update for the gradients, and returns those of the table's row."""
    row = cell.row
    nothing = Row._make([cell.zero] * len(row))

    def through_bounds(grad: Value, unconfined: Value) -> Value:
        """The gradient through `confine`: zero where that has moved its argument."""
        lower, upper = cell.pair("box")
        return grad.unless((unconfined < lower) | (unconfined > upper), 0)

    def terms() -> Field:
        x, residual = cell.load("x"), residual_of(cell)
        x_grad, scratch_grad = cell.load("x_grad"), cell.adjoint("field_grad")
        if cell.has("box"):
            target = x + row.inverse * residual
            step = cell.confine(target) - x
            stretched = x + row.stretch * step
            stretched_grad = through_bounds(x_grad + row.next_beta * scratch_grad, stretched)
            step_grad = row.gamma * scratch_grad + row.stretch * stretched_grad
            target_grad = through_bounds(step_grad, target)
            residual_grad = row.inverse * target_grad
            x_grad = stretched_grad + target_grad - step_grad - row.next_beta * scratch_grad
            of_row = nothing._replace(
                next_beta=scratch_grad * (cell.confine(stretched) - x),
                inverse=target_grad * residual,
                stretch=stretched_grad * step,
                gamma=scratch_grad * step,
            )
        else:
            residual_grad = row.move * x_grad + row.push * scratch_grad
            of_row = nothing._replace(move=x_grad * residual, push=scratch_grad * residual)
        cell.store("x_grad", x_grad + row.hold * scratch_grad - residual_grad)
        cell.store("data_grad", cell.load("data_grad") + residual_grad)
        cell.store("scratch", residual_grad)
        return list(of_row._replace(hold=scratch_grad * x))

    return cell.channel_sum(terms, len(row))


@over_region(sums=1)
def reverse_dual(cell: PixelCell) -> Field:
    """Carries the gradients back through the flow's projection, and returns that of mix."""
    mix = cell.row.mix

    def field() -> Field:
        return cell.load_field("carried")

    def flow_grad() -> Field:
        slopes = cell.gradient("scratch")
        return each(lambda g, slope: mix * g - slope, cell.load_field("field_grad"), slopes)

    squares = group_dot(cell, field, field)
    inverses = over_length(cell, [mix.constant(1)] * cell.ndim, squares, 0)
    along = product(group_dot(cell, field, flow_grad), inverses)
    factors = over_length(cell, cell.weights(), squares, 1)
    cell.add_weight_grads(per_group(cell, along))

    def terms() -> Field:
        t, grad = field(), cell.load_field("field_grad")
        change = each(operator.sub, cell.load_field("flow"), t)
        through_ball = each(
            lambda g, t, a, i, f: f * (g - t * i * a), flow_grad(), t, along, inverses, factors
        )
        cell.store_field("field_grad", each(lambda g, p: g - mix * g + p, grad, through_ball))
        return [total(product(grad, change))]

    return cell.channel_sum(terms, 1)
