"""One iteration on a block of pixels, which works out its neighbours' x for itself.

Between iterations only x and t are stored, and the flow is projected from t where it is needed. So
a 2-D iteration reads four words per pixel and writes three. `STORED` is true where the flow is read
from memory instead, as that of a start must be.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ..solve.steps import Row
from .places import (
    Kind,
    Operands,
    Place,
    along,
    in_channel,
    in_layer,
    neighbours,
    read,
    write,
)


class Iterate(NamedTuple):
    """The arrays of an iterate, and the penalty with which its t is projected."""

    x: tl.tensor
    carried: tl.tensor
    beta: tl.tensor


@triton.jit
def factor(arrays: Operands, at: Place, axis: tl.tensor, KIND: Kind) -> tl.tensor:
    """What the differences along the axis are multiplied by."""
    value = tl.load(arrays.axis_weights + axis)
    if KIND.skewed:
        value = value * read(arrays.skew, along(in_layer(at, at.problem), axis))
    return value


@triton.jit
def difference(
    arrays: Operands, signal: tl.tensor, at: Place, axis: tl.tensor, KIND: Kind
) -> tl.tensor:
    """D applied to the signal, along one axis."""
    near = neighbours(at, axis, KIND)
    rise = read(signal, near.ahead) - read(signal, at)
    return tl.where(near.linked, factor(arrays, at, axis, KIND) * rise, 0)


@triton.jit
def bound(arrays: Operands, at: Place, axis: tl.tensor, KIND: Kind) -> tl.tensor:
    """The weight of the edges along the axis, or the tangent's softness, which is always a map."""
    layer = at.problem * KIND.ndim + axis if KIND.per_axis else at.problem
    if KIND.weight_map or KIND.tangent:
        value = read(arrays.bound, in_layer(at, layer))
    else:
        value = tl.load(arrays.bound + layer)
    return value


@triton.jit
def confine(arrays: Operands, at: Place, x: tl.tensor, KIND: Kind) -> tl.tensor:
    """x within its bounds, or for a tangent zero wherever a bound is active."""
    if KIND.confined:
        if KIND.tangent:
            x = x * read(arrays.limits, at)
        else:
            box = arrays.limits + 2 * at.layer
            lower, upper = tl.load(box), tl.load(box + 1)
            x = tl.where(x < lower, lower, tl.where(x > upper, upper, x))  # NaN stays
    return x


@triton.jit
def flow(
    arrays: Operands, source: Iterate, at: Place, axis: tl.tensor, STORED: tl.constexpr, KIND: Kind
) -> tl.tensor:
    """The flow along the axis: the projection of t onto the weight's ball, or onto the tangent."""
    edge = along(at, axis)
    if STORED:
        value = read(arrays.flow, edge)
    else:
        value, limit = read(source.carried, edge), bound(arrays, at, axis, KIND)
        inner = tl.zeros_like(value)  # product over the group: of t with the normal, or with itself
        for channel in range(at.channels):
            for rank in tl.static_range(KIND.grouped):
                member = along(in_channel(at, channel), rank if KIND.isotropic else axis)
                t = read(source.carried, member)
                inner += t * (read(arrays.normal, member) if KIND.tangent else t)
        if KIND.tangent:
            value = (value - inner * read(arrays.normal, edge)) / (1 + source.beta * limit)
        elif KIND.isotropic or KIND.coupled:
            length = tl.sqrt(inner)
            value *= tl.where(length < limit, 1, limit / tl.where(length > 0, length, 1))
        else:
            value = tl.where(value < -limit, -limit, tl.where(value > limit, limit, value))
    return value


@triton.jit
def with_divergence(
    value: tl.tensor, arrays: Operands, source: Iterate, at: Place, STORED: tl.constexpr, KIND: Kind
) -> tl.tensor:
    """value − Dᵀp, for the flow p."""
    for axis in tl.range(KIND.ndim, loop_unroll_factor=KIND.unrolled):
        behind = neighbours(at, axis, KIND).behind
        leaving = flow(arrays, source, at, axis, STORED, KIND) * factor(arrays, at, axis, KIND)
        entering = flow(arrays, source, behind, axis, STORED, KIND)
        value += leaving - entering * factor(arrays, behind, axis, KIND)
    return value


@triton.jit
def implied_x(
    arrays: Operands, source: Iterate, at: Place, STORED: tl.constexpr, KIND: Kind
) -> tl.tensor:
    """data − Dᵀp, which minimizes the Lagrangian at the flow p if x has no bounds."""
    return with_divergence(read(arrays.data, at), arrays, source, at, STORED, KIND)


@triton.jit
def row_of(arrays: Operands, index: tl.tensor) -> Row:
    """The coefficients of an iteration."""
    first = arrays.table + 8 * index
    return Row(
        tl.load(first),
        tl.load(first + 1),
        tl.load(first + 2),
        tl.load(first + 3),
        tl.load(first + 4),
        tl.load(first + 5),
        tl.load(first + 6),
        tl.load(first + 7),
    )


@triton.jit
def _primal(
    arrays: Operands, source: Iterate, at: Place, row: Row, STORED: tl.constexpr, KIND: Kind
) -> tuple:
    """The next x, and the signal u whose differences are added to t."""
    x = read(source.x, at)
    error = implied_x(arrays, source, at, STORED, KIND) - x
    if KIND.confined:
        step = confine(arrays, at, x + row.inverse * error, KIND) - x
        moved = confine(arrays, at, x + row.stretch * step, KIND)
        pushed = row.next_beta * (moved - x) + row.gamma * step
    else:
        moved, pushed = x + row.move * error, row.push * error
    return moved, row.hold * x + pushed


@triton.jit
def result_of(arrays: Operands, at: Place, index: tl.tensor) -> Iterate:
    """Where an iteration leaves its iterate: in its problem's slot `index % slots`.

    A `Place` adds the problem's offset once, so only the rest is added here.
    """
    slots, beta = tl.load(arrays.sizes + 4), row_of(arrays, index).next_beta
    offset = (at.problem * (slots - 1) + index % slots) * at.channels * at.size
    return Iterate(arrays.spare_x + offset, arrays.spare_carried + offset * at.ndim, beta)


@triton.jit
def _update(
    arrays: Operands, source: Iterate, at: Place, index: tl.tensor, STORED: tl.constexpr, KIND: Kind
) -> None:
    """Writes the next x and t of all channels."""
    row, target = row_of(arrays, index), result_of(arrays, at, index)
    for channel in range(at.channels):
        here = in_channel(at, channel)
        x, u = _primal(arrays, source, here, row, STORED, KIND)
        for axis in tl.range(KIND.ndim, loop_unroll_factor=KIND.unrolled):
            near, edge = neighbours(here, axis, KIND), along(here, axis)
            _, u_ahead = _primal(arrays, source, near.ahead, row, STORED, KIND)
            p = flow(arrays, source, here, axis, STORED, KIND)
            t = p + (1 - row.mix) * (read(source.carried, edge) - p)
            t += tl.where(near.linked, factor(arrays, at, axis, KIND) * (u_ahead - u), 0)
            write(target.carried, edge, t)
        write(target.x, here, x)


@triton.jit
def iterate(arrays: Operands, at: Place, index: tl.tensor, first: tl.tensor, KIND: Kind) -> None:
    """Runs a row of the table: the `first` from `arrays.x`, and others from the row before."""
    if index == first:
        _update(arrays, Iterate(arrays.x, arrays.carried, 0.0), at, index, True, KIND)
    else:
        _update(arrays, result_of(arrays, at, index - 1), at, index, False, KIND)
