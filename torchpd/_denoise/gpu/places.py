"""What every kernel is given, and how it finds a block of pixels in those arrays.

An array is a stack of layers, each with one entry per pixel. A signal has a layer per problem and
channel, and a field has one per problem, channel and axis.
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
    tangent: tl.constexpr  # it is the linearized problem of the backward pass
    weight_map: tl.constexpr  # the weight varies between pixels
    per_axis: tl.constexpr  # the weight varies between axes
    skewed: tl.constexpr  # each difference has a factor of its own
    confined: tl.constexpr  # x has bounds
    eps: tl.constexpr
    saturation: tl.constexpr  # the share of its weight from which a flow is on its bound
    block: tl.constexpr  # pixels at a time


class Operands(NamedTuple):
    """The contiguous arrays of a batch. One that a kind does not use is any other."""

    data: tl.tensor
    bound: tl.tensor  # the weight, or the tangent's softness
    normal: tl.tensor
    skew: tl.tensor
    limits: tl.tensor  # the box, or the tangent's free pixels
    axis_weights: tl.tensor  # and then the largest of them
    sizes: tl.tensor  # a `Place`'s size, channels, plane and width; the spare arrays' slots
    centers: tl.tensor  # per problem and channel, what scaling has subtracted from the data
    spare_x: tl.tensor  # iterations take its slots in turns
    spare_carried: tl.tensor
    table: tl.tensor  # a `Row` of coefficients per iteration
    x: tl.tensor  # the start, and the iterate at each check
    flow: tl.tensor
    carried: tl.tensor  # t, of which the flow is the projection


class Place(NamedTuple):
    """A block of pixels in one layer of one problem. Those from `size` on do not exist."""

    problem: tl.tensor
    layer: tl.tensor
    pixel: tl.tensor
    channels: tl.tensor
    ndim: tl.tensor
    size: tl.tensor  # the pixels in a layer
    plane: tl.tensor  # in its last two axes
    width: tl.tensor  # in its last axis


class Neighbours(NamedTuple):
    behind: Place
    ahead: Place
    linked: tl.tensor  # whether there is an edge to the pixel ahead


@triton.jit
def place_of(arrays: Operands, problem: tl.tensor, KIND: Kind) -> Place:
    """The first block in the first channel of a problem."""
    wide, count = problem.to(tl.int64), tl.load(arrays.sizes + 1) if KIND.coupled else 1
    size, plane, width = tl.load(arrays.sizes), tl.load(arrays.sizes + 2), tl.load(arrays.sizes + 3)
    return Place(wide, wide * count, tl.arange(0, KIND.block), count, KIND.ndim, size, plane, width)


@triton.jit
def _moved(at: Place, layer: tl.tensor, pixel: tl.tensor) -> Place:
    return Place(at.problem, layer, pixel, at.channels, at.ndim, at.size, at.plane, at.width)


@triton.jit
def shifted(at: Place, offset: tl.tensor) -> Place:
    """The pixels `offset` further on in the same layer."""
    return _moved(at, at.layer, at.pixel + offset)


@triton.jit
def in_layer(at: Place, layer: tl.tensor) -> Place:
    return _moved(at, layer, at.pixel)


@triton.jit
def in_channel(at: Place, channel: tl.tensor) -> Place:
    return in_layer(at, at.problem * at.channels + channel)


@triton.jit
def along(at: Place, axis: tl.tensor) -> Place:
    """The place in a field of the edges that leave these pixels of a signal along the axis."""
    return in_layer(at, at.layer * at.ndim + axis)


@triton.jit
def locate(array: tl.tensor, at: Place) -> tl.tensor:
    return array + at.layer * at.size + at.pixel


@triton.jit
def read(array: tl.tensor, at: Place) -> tl.tensor:
    """The entries there, and zero for pixels that do not exist."""
    return tl.load(locate(array, at), at.pixel < at.size, 0)


@triton.jit
def write(array: tl.tensor, at: Place, value: tl.tensor) -> None:
    tl.store(locate(array, at), value, at.pixel < at.size)


@triton.jit
def total(values: tl.tensor, at: Place) -> tl.tensor:
    """The sum over the block's existing pixels, in float64."""
    return tl.sum(tl.where(at.pixel < at.size, values, 0).to(tl.float64))


@triton.jit
def neighbours(at: Place, axis: tl.tensor, KIND: Kind) -> Neighbours:
    """The pixels behind and ahead, with the axis closed into a ring.

    Wrapping around also suits Neumann boundaries, whose last edges hold zero. The neighbours of a
    pixel that does not exist do not exist either.
    """
    later = KIND.ndim - 1 - axis
    span = tl.where(later == 0, at.width, tl.where(later == 1, at.plane, at.size))
    stride = tl.where(later == 0, 1, tl.where(later == 1, at.width, at.plane))
    offset = at.pixel % span
    last = offset + stride >= span
    back = tl.where(offset < stride, span - stride, -stride)
    step = tl.where(last, stride - span, stride)
    return Neighbours(shifted(at, back), shifted(at, step), step != 0 if KIND.periodic else ~last)
