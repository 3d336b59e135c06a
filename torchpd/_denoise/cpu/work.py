"""The arrays of a batch of TV problems, as the kernels take them.

A signal is `slabs` × `rows` × `width`: an image has one row per slab and a 1-D signal one slab.
A kernel works on one unit at a time. That is a problem, or if they are interleaved a vector of
problems, whose arrays then have the problem as their last dimension.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._jit.compiling import helper
from ..._jit.lanes import VECTOR_BYTES
from ..problem.geometry import Geometry
from ..problem.projections import Ball, Projection

Array = np.ndarray
TwoArrays = tuple[Array, Array]
Unsigned = np.uint64  # as an index, it spares each access the test for a negative one
EPS, TINY = sys.float_info.epsilon, sys.float_info.min  # of float64
_UNUSED = np.empty(0)


class UnitShape(NamedTuple):
    """The sizes of a unit, and the options whose types select a kernel's variant."""

    slabs: int
    rows: int
    width: int
    periodic: bool
    channels: int | None  # None unless coupled
    isotropic: bool | None  # None unless true
    axis_weights: tuple[float, ...]
    weight_parts: int  # 1, or one per axis
    interleaved: bool | None = None  # None unless true
    lanes: int = 1  # problems per unit
    lean: bool | None = None  # None unless chains keep no flow along the first axis

    @property
    def pixels(self) -> int:
        """Those of all channels and lanes."""
        return (self.channels or 1) * self.slabs * self.rows * self.width * self.lanes

    def in_lanes(self, dtype: np.dtype) -> UnitShape:
        """The shape of a vector of such problems."""
        return self._replace(interleaved=True, lanes=VECTOR_BYTES // dtype.itemsize)


def layout_of(geometry: Geometry, shape: Sequence[int], weight_parts: int = 1) -> UnitShape:
    """The shape of one of these stacked problems."""
    (weights, periodic, isotropic, coupled), (_, channels, *outer, width) = geometry, shape
    slabs, rows = (*outer, 1, 1)[:2]
    variant = channels if coupled else None, isotropic or None
    return UnitShape(slabs, rows, width, periodic, *variant, weights, weight_parts)


class TVWork(NamedTuple):
    """The flat arrays that formulas may name. Whatever is None is compiled out.

    "scratch" is indexed by slot, which is the thread, and all others by unit. In the reverse pass
    the slot is the iteration instead, and indexes x, the flow and what is carried.
    """

    layout: UnitShape
    data: Array
    x: Array | None = None
    flow: Array | None = None
    carried: Array | None = None
    weight: Array | None = None
    weight_map: Array | None = None
    skew: Array | None = None
    box: Array | None = None
    normal: Array | None = None
    softness: Array | None = None
    free: Array | None = None
    scratch: Array | None = None
    affine: Array | None = None  # per channel, the center and the factor that scale the data
    excess: Array | None = None  # in the place of what the stencil carries
    running: Array = _UNUSED  # 1 or 0 per problem
    sums: Array = _UNUSED  # the error and the size per problem, in float64
    x_grad: Array | None = None
    field_grad: Array | None = None
    data_grad: Array | None = None
    weight_grad: Array | None = None


def flat(tensor: Tensor, *shape: int) -> Array:
    """A view of the tensor's memory if that is contiguous, as it must be for a result."""
    return tensor.contiguous().numpy(force=True).reshape(shape or -1)


def aligned_zeros(size: int, dtype: np.dtype) -> Array:
    """Zeros that start on a cache line, since a vector that straddles two costs twice."""
    memory = np.zeros(size + VECTOR_BYTES // dtype.itemsize, dtype)
    first = -memory.__array_interface__["data"][0] % VECTOR_BYTES // dtype.itemsize
    return memory[first : first + size]


@helper
def copy(source: Array, target: Array, count: int) -> None:
    """Copies the first entries. Numba's assignment to a slice would allocate."""
    for index in range(Unsigned(count)):
        target[index] = source[index]


def work_of(projection: Projection, data: Tensor) -> TVWork:
    """The work with the problem's own arrays, and as yet without iterates."""
    shape, skew, parts = data.shape[2:], projection.skew, 1
    given = {"skew": None if skew is None else skew.expand(-1, -1, -1, *shape)}
    if isinstance(projection, Ball):
        weight, parts, given["box"] = projection.weight, projection.weight.shape[1], projection.box
        if projection.has_weight_map:
            given["weight_map"] = weight.expand(-1, -1, *shape)
        else:
            given["weight"] = weight
    else:
        given.update(normal=projection.normal, softness=projection.softness, free=projection.free)
    arrays = {name: flat(tensor) for name, tensor in given.items() if tensor is not None}
    return TVWork(layout_of(projection.geometry, data.shape, parts), flat(data), **arrays)
