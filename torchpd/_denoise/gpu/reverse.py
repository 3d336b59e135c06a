"""The kernel that carries gradients back through one iteration, with a program per block of pixels.

The spare arrays hold every iterate. `arrays.x` and `arrays.flow` hold the gradients of the x and
the t that the iteration wrote. x has no bounds.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ..solve.steps import Row
from .places import Kind, Operands, Place, along, in_channel, neighbours, read, total, write
from .stencil import Iterate, bound, factor, flow, implied_x, result_of, row_of, with_divergence
from .tiled import own_block


class Gradients(NamedTuple):
    """Of what an iteration read. Those of the data and the weight are added to."""

    x: tl.tensor
    carried: tl.tensor
    data: tl.tensor
    weight: tl.tensor  # each edge's part
    table: tl.tensor  # each block's part, for the first four coefficients of the row


@triton.jit
def _of_primal(arrays: Operands, source: Iterate, at: Place, row: Row, KIND: Kind) -> tuple:
    """The gradients of u and of e, as `solve.iteration` calls them."""
    of_u = -with_divergence(tl.zeros([KIND.block], row.move.dtype), arrays, source, at, True, KIND)
    return of_u, row.move * read(arrays.x, at) + row.push * of_u


@triton.jit
def _of_flow(
    arrays: Operands, source: Iterate, at: Place, axis: tl.tensor, row: Row, KIND: Kind
) -> tl.tensor:
    """The gradient of the flow along the axis."""
    near = neighbours(at, axis, KIND)
    _, ahead = _of_primal(arrays, source, near.ahead, row, KIND)
    _, here = _of_primal(arrays, source, at, row, KIND)
    rise = tl.where(near.linked, factor(arrays, at, axis, KIND) * (ahead - here), 0)
    return row.mix * read(arrays.flow, along(at, axis)) - rise


@triton.jit
def _undo_projection(
    arrays: Operands,
    source: Iterate,
    found: Gradients,
    at: Place,
    axis: tl.tensor,
    row: Row,
    KIND: Kind,
) -> tl.tensor:
    """Writes the gradients of t and the weight along the axis, and returns that of `mix`."""
    edge, of_p = along(at, axis), _of_flow(arrays, source, at, axis, row, KIND)
    t, of_t, limit = (
        read(source.carried, edge),
        read(arrays.flow, edge),
        bound(arrays, at, axis, KIND),
    )
    length, across = tl.abs(t), tl.zeros_like(t)  # of t's group; the part of `of_p` across it
    if KIND.isotropic or KIND.coupled:
        square, inner = across, across
        for channel in range(at.channels):
            for rank in tl.range(KIND.grouped, loop_unroll_factor=KIND.unrolled):
                member, own_axis = in_channel(at, channel), rank if KIND.isotropic else axis
                own = read(source.carried, along(member, own_axis))
                square += own * own
                inner += own * _of_flow(arrays, source, member, own_axis, row, KIND)
        length, across = tl.sqrt(square), of_p - t * (inner / tl.where(square > 0, square, 1))
    inside, inverse = length < limit, 1 / tl.where(length > 0, length, 1)
    of_t_by_p = tl.where(inside, of_p, limit * inverse * across)
    write(found.carried, edge, (1 - row.mix) * of_t + of_t_by_p)
    write(found.weight, edge, read(found.weight, edge) + tl.where(inside, 0, t * inverse * of_p))
    return of_t * (flow(arrays, source, at, axis, False, KIND) - t)


@triton.jit(do_not_specialize=["index"])
def reversing_kernel(arrays: Operands, found: Gradients, index: tl.tensor, KIND: Kind) -> None:
    """Undoes row `index` of the table on this program's block."""
    at = own_block(arrays, KIND)
    row, source = row_of(arrays, index), result_of(arrays, at, index - 1)
    sums = found.table + 4 * (index.to(tl.int64) * tl.num_programs(0) + tl.program_id(0))
    zero = tl.zeros([KIND.block], row.move.dtype)
    of_move, of_hold, of_push, of_mix = zero, zero, zero, zero
    for channel in range(at.channels):
        here = in_channel(at, channel)
        x, of_x = read(source.x, here), read(arrays.x, here)
        error = implied_x(arrays, source, here, False, KIND) - x
        of_u, of_error = _of_primal(arrays, source, here, row, KIND)
        write(found.x, here, of_x + row.hold * of_u - of_error)
        write(found.data, here, read(found.data, here) + of_error)
        of_move += of_x * error
        of_hold += of_u * x
        of_push += of_u * error
        for axis in tl.range(KIND.ndim, loop_unroll_factor=KIND.unrolled):
            of_mix += _undo_projection(arrays, source, found, here, axis, row, KIND)
    tl.store(sums, total(of_move, at))
    tl.store(sums + 1, total(of_hold, at))
    tl.store(sums + 2, total(of_push, at))
    tl.store(sums + 3, total(of_mix, at))
