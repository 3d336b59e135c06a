"""One iteration on a block of pixels, which works out its neighbours' x for itself.

Between iterations only x and t are stored, and the flow is projected from t where it is needed. So
a 2-D iteration reads four words per pixel and writes three.
"""

from typing import NamedTuple

import triton
import triton.language as tl


class Kind(NamedTuple):
    """What selects a binary, besides the dtype. Triton 3.3 reads no other kind of record."""

    ndim: tl.constexpr
    unrolled: tl.constexpr  # axes at a time; unrolling all of a volume's takes minutes to compile
    grouped: tl.constexpr  # axes in one norm
    periodic: tl.constexpr
    isotropic: tl.constexpr
    coupled: tl.constexpr
    tangent: tl.constexpr
    mapped: tl.constexpr  # the bound varies between pixels
    per_axis: tl.constexpr  # and between axes
    skewed: tl.constexpr
    confined: tl.constexpr
    eps: tl.constexpr
    saturation: tl.constexpr
    block: tl.constexpr  # pixels at a time


class Given(NamedTuple):
    """Contiguous arrays. One that a kind does not use is any other."""

    data: tl.tensor
    bound: tl.tensor  # the weight, or the tangent's softness
    normal: tl.tensor
    skew: tl.tensor
    limits: tl.tensor  # the box, or the tangent's free pixels
    axis_weights: tl.tensor
    table: tl.tensor


class Iterates(NamedTuple):
    x: tl.tensor
    flow: tl.tensor
    carried: tl.tensor


class Layout(NamedTuple):
    """A program's problem, and the pixels in a channel, in its last two axes and in the last."""

    problem: tl.tensor
    channels: tl.tensor
    size: tl.tensor
    plane: tl.tensor
    width: tl.tensor


class Source(NamedTuple):
    """An iterate: where it is, and the penalty with which its t is projected."""

    state: Iterates
    slot: tl.tensor
    beta: tl.tensor


@triton.jit
def locate(array: tl.tensor, plane: tl.tensor, at: Layout, pixel: tl.tensor) -> tl.tensor:
    return array + plane * at.size + pixel


@triton.jit
def read(array: tl.tensor, plane: tl.tensor, at: Layout, pixel: tl.tensor) -> tl.tensor:
    return tl.load(locate(array, plane, at, pixel), pixel < at.size, 0)


@triton.jit
def write(
    array: tl.tensor, plane: tl.tensor, at: Layout, pixel: tl.tensor, value: tl.tensor
) -> None:
    tl.store(locate(array, plane, at, pixel), value, pixel < at.size)


@triton.jit
def neighbours(at: Layout, pixel: tl.tensor, axis: tl.tensor, KIND: Kind) -> tuple:
    """The pixels behind and ahead on a ring, and whether the edge to the latter is one.

    Wrapping around also suits Neumann boundaries, whose last edges hold zero. Pixels beyond the end
    have such neighbours too.
    """
    later = KIND.ndim - 1 - axis
    span = tl.where(later == 0, at.width, tl.where(later == 1, at.plane, at.size))
    stride = tl.where(later == 0, 1, tl.where(later == 1, at.width, at.plane))
    offset = pixel % span
    last = offset + stride >= span
    behind = pixel + tl.where(offset < stride, span - stride, -stride)
    ahead = pixel + tl.where(last, stride - span, stride)
    return behind, ahead, ahead != pixel if KIND.periodic else ~last


@triton.jit
def factor(given: Given, at: Layout, pixel: tl.tensor, axis: tl.tensor, KIND: Kind) -> tl.tensor:
    value = tl.load(given.axis_weights + axis)
    if KIND.skewed:
        value = value * read(given.skew, at.problem * KIND.ndim + axis, at, pixel)
    return value


@triton.jit
def difference(
    given: Given,
    array: tl.tensor,
    plane: tl.tensor,
    at: Layout,
    pixel: tl.tensor,
    axis: tl.tensor,
    KIND: Kind,
) -> tl.tensor:
    _, ahead, alive = neighbours(at, pixel, axis, KIND)
    rise = read(array, plane, at, ahead) - read(array, plane, at, pixel)
    return tl.where(alive, factor(given, at, pixel, axis, KIND) * rise, 0)


@triton.jit
def bound(given: Given, at: Layout, pixel: tl.tensor, axis: tl.tensor, KIND: Kind) -> tl.tensor:
    plane = at.problem
    if KIND.per_axis:
        plane = plane * KIND.ndim + axis
    return read(given.bound, plane, at, pixel) if KIND.mapped else tl.load(given.bound + plane)


@triton.jit
def confine(
    given: Given, at: Layout, pixel: tl.tensor, channel: tl.tensor, x: tl.tensor, KIND: Kind
) -> tl.tensor:
    plane = at.problem * at.channels + channel
    if KIND.confined:
        if KIND.tangent:
            x = x * read(given.limits, plane, at, pixel)
        else:
            lower, upper = tl.load(given.limits + 2 * plane), tl.load(given.limits + 2 * plane + 1)
            x = tl.where(x < lower, lower, tl.where(x > upper, upper, x))  # NaN stays
    return x


@triton.jit
def flow(
    given: Given,
    source: Source,
    at: Layout,
    pixel: tl.tensor,
    channel: tl.tensor,
    axis: tl.tensor,
    STORED: tl.constexpr,
    KIND: Kind,
) -> tl.tensor:
    first, own = source.slot * at.channels * KIND.ndim, channel * KIND.ndim + axis
    if STORED:
        value = read(source.state.flow, first + own, at, pixel)
    else:
        value = read(source.state.carried, first + own, at, pixel)
        limit, normals = bound(given, at, pixel, axis, KIND), at.problem * at.channels * KIND.ndim
        total = tl.zeros_like(value)  # over the group: t along the normal, or along itself
        for other in range(at.channels):
            for rank in tl.static_range(KIND.grouped):
                member = other * KIND.ndim + (rank if KIND.isotropic else axis)
                t = read(source.state.carried, first + member, at, pixel)
                if KIND.tangent:
                    total += t * read(given.normal, normals + member, at, pixel)
                else:
                    total += t * t
        if KIND.tangent:
            along = total * read(given.normal, normals + own, at, pixel)
            value = (value - along) / (1 + source.beta * limit)
        elif KIND.isotropic or KIND.coupled:
            length = tl.sqrt(total)
            value *= tl.where(length < limit, 1, limit / tl.where(length > 0, length, 1))
        else:
            value = tl.where(value < -limit, -limit, tl.where(value > limit, limit, value))
    return value


@triton.jit
def pulled(
    given: Given,
    source: Source,
    at: Layout,
    pixel: tl.tensor,
    channel: tl.tensor,
    STORED: tl.constexpr,
    KIND: Kind,
) -> tl.tensor:
    """data − Dᵀp."""
    value = read(given.data, at.problem * at.channels + channel, at, pixel)
    for axis in tl.range(KIND.ndim, loop_unroll_factor=KIND.unrolled):
        behind = neighbours(at, pixel, axis, KIND)[0]
        leaving = flow(given, source, at, pixel, channel, axis, STORED, KIND)
        entering = flow(given, source, at, behind, channel, axis, STORED, KIND)
        leaving *= factor(given, at, pixel, axis, KIND)
        value += leaving - entering * factor(given, at, behind, axis, KIND)
    return value


@triton.jit
def _primal(
    given: Given,
    source: Source,
    at: Layout,
    pixel: tl.tensor,
    channel: tl.tensor,
    row: tl.tensor,
    STORED: tl.constexpr,
    KIND: Kind,
) -> tuple:
    """The next x, and u. `row` points at a `Row`."""
    x = read(source.state.x, source.slot * at.channels + channel, at, pixel)
    error = pulled(given, source, at, pixel, channel, STORED, KIND) - x
    if KIND.confined:
        step = confine(given, at, pixel, channel, x + tl.load(row + 5) * error, KIND) - x
        moved = confine(given, at, pixel, channel, x + tl.load(row + 6) * step, KIND)
        pushed = tl.load(row + 4) * (moved - x) + tl.load(row + 7) * step
    else:
        moved, pushed = x + tl.load(row) * error, tl.load(row + 2) * error
    return moved, tl.load(row + 1) * x + pushed


@triton.jit
def _update(
    given: Given,
    source: Source,
    spare: Iterates,
    at: Layout,
    pixel: tl.tensor,
    index: tl.tensor,
    STORED: tl.constexpr,
    KIND: Kind,
) -> None:
    row, slot = given.table + 8 * index, 2 * at.problem + index % 2
    for channel in range(at.channels):
        x, here = _primal(given, source, at, pixel, channel, row, STORED, KIND)
        plane = slot * at.channels + channel
        for axis in tl.range(KIND.ndim, loop_unroll_factor=KIND.unrolled):
            _, ahead, alive = neighbours(at, pixel, axis, KIND)
            there = _primal(given, source, at, ahead, channel, row, STORED, KIND)[1]
            edge = (source.slot * at.channels + channel) * KIND.ndim + axis
            p = flow(given, source, at, pixel, channel, axis, STORED, KIND)
            t = p + (1 - tl.load(row + 3)) * (read(source.state.carried, edge, at, pixel) - p)
            t += tl.where(alive, factor(given, at, pixel, axis, KIND) * (there - here), 0)
            write(spare.carried, plane * KIND.ndim + axis, at, pixel, t)
        write(spare.x, plane, at, pixel, x)


@triton.jit
def result_of(given: Given, spare: Iterates, at: Layout, index: tl.tensor) -> Source:
    """Of a row. Each problem has two slots of `spare`, which the rows take in turns."""
    return Source(spare, 2 * at.problem + index % 2, tl.load(given.table + 8 * index + 4))


@triton.jit
def iterate(
    given: Given,
    state: Iterates,
    spare: Iterates,
    at: Layout,
    pixel: tl.tensor,
    index: tl.tensor,
    first: tl.tensor,
    KIND: Kind,
) -> None:
    """The `first` row of a stretch starts from `state`, and the others from the row before."""
    if index == first:
        _update(given, Source(state, at.problem, 0.0), spare, at, pixel, index, True, KIND)
    else:
        _update(given, result_of(given, spare, at, index - 1), spare, at, pixel, index, False, KIND)
