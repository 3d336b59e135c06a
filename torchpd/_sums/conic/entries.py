"""The matrix of an operator, between the flattened vectors of one problem."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base.batch import Scalar, eps_of, fixed_noise
from ...operators import (
    Convolution,
    Dense,
    FilterBank,
    FiniteDifference,
    Function,
    Identity,
    Mask,
    Operator,
    Scaling,
    Sparse,
    Stack,
    Wavelet,
)
from ...operators._algebra import Product, Sum, Transposed
from .matrices import Admit, Index, Matrix, is_whole, taken

Shape = tuple[int, ...]
Found = tuple[Matrix, Shape]  # with the shape of the result
_MOST_PROBES = 512  # entries of x and of the result, up to which a function is written out


class Declined(Exception):
    """The problem has no cone program, or none within the budget."""


def flat(value: Scalar, shape: Shape) -> Scalar:
    """A coefficient that broadcasts against this shape, with one entry for each of its places."""
    if not isinstance(value, Tensor):
        return value
    if value.shape[-len(shape) :] != shape:
        value = value.expand(*value.shape[: -len(shape)], *shape)
    return value.flatten(-len(shape))


def numbered(shape: Shape) -> Index:
    """The flat index of each place of this shape."""
    return np.arange(math.prod(shape)).reshape(shape)


def _widened(shape: Shape, data: Sequence[int]) -> Shape:
    """The shape broadcast against that of data, whose further dimensions are the batch's."""
    own = (1,) * (len(shape) - len(data)) + tuple(data[max(len(data) - len(shape), 0) :])
    return tuple(other if size == 1 else size for size, other in zip(shape, own, strict=True))


def spreading(shape: Shape, wider: Shape, values: Scalar = 1.0) -> Matrix:
    """The matrix that broadcasts an array of one shape to a wider one, times `values`."""
    index = numbered(shape) if shape == wider else np.broadcast_to(numbered(shape), wider).copy()
    return Matrix.picking(index.ravel(), math.prod(shape), values)


class Lister(NamedTuple):
    """Lists the entries of operators. `admit` may refuse each large matrix before it is listed."""

    like: Tensor
    admit: Admit
    batch: Tensor  # zeros with the batch's shape, in the dtype that the user's functions take

    def __call__(self, operator: Operator, shape: Shape) -> Found:
        if (rule := _RULES.get(type(operator))) is None:
            raise Declined
        return rule(self, operator, shape)

    def product(self, outer: Matrix, inner: Matrix) -> Matrix:
        """The product of the matrices, if its size is admitted."""
        if not inner.picks:
            count = min(outer.pairs_with(inner), outer.height * inner.width)
            self.admit(count, outer.height, inner.width)
        return outer.after(inner, self.like)

    def along_last(self, block: Matrix, shape: Shape) -> Found:
        """A copy of the block for each index of x's leading dimensions, which may broadcast."""
        if not (before := shape[:-1]):
            return block, (block.height,)
        after = _widened(before, np.shape(block.values)[:-1])
        count, sources = math.prod(after), spreading(before, after).columns[:, None]
        height, width = count * block.height, math.prod(before) * block.width
        self.admit(count * len(block.rows), height, width)
        rows = np.arange(count)[:, None] * block.height + block.rows
        columns = sources * block.width + block.columns
        values = flat(block.values, (*after, len(block.rows)))
        matrix = Matrix(rows.ravel(), columns.ravel(), values, height, width, block.picks)
        return matrix, (*after, block.height)

    def dense(self, matrix: Tensor, shape: Shape) -> Found:
        return self.along_last(Matrix.of_dense(matrix, self.admit), shape)


def _scaling(lister: Lister, operator: Scaling, shape: Shape) -> Found:
    wider = _widened(shape, np.shape(operator.factor))
    return spreading(shape, wider, flat(operator.factor, wider)), wider


def _sparse(lister: Lister, operator: Sparse, shape: Shape) -> Found:
    (indices, values), (height, width) = operator.torchpd_entries(), operator.matrix.shape
    rows, columns = indices.numpy(force=True)
    picks = is_whole(rows, height)
    return lister.along_last(Matrix(rows, columns, values, height, width, picks), shape)


def _differences(lister: Lister, operator: FiniteDifference, shape: Shape) -> Found:
    ndim, index = operator.ndim, numbered(shape)
    result = numbered((*shape[:-ndim], ndim, *shape[-ndim:]))
    rows, columns, values = [], [], []
    for dim, weight in enumerate(operator.axis_weights, -ndim):
        kept = np.arange(shape[dim] - (operator.boundary == "neumann"))
        for shift, factor in ((0, -weight), (1, weight)):
            rows.append(result.take(ndim + dim, -ndim - 1).take(kept, dim).ravel())
            columns.append(index.take(kept + shift, dim, mode="wrap").ravel())
            values.append(np.full(len(rows[-1]), factor))
    places = np.concatenate(rows), np.concatenate(columns)
    weights = torch.from_numpy(np.concatenate(values)).to(lister.like)
    return Matrix(*places, weights, result.size, index.size), result.shape


def _sources(size: int, taps: int, boundary: str) -> Index:
    """Along one axis, what each tap reads for each entry of the result; negative for nothing."""
    if boundary == "valid":
        return np.arange(taps - 1, size)[:, None] - np.arange(taps)
    read = np.arange(size)[:, None] + taps // 2 - np.arange(taps)
    if boundary == "periodic":
        return read % size
    if boundary == "reflect":
        return size - 1 - abs(size - 1 - abs(read))
    return np.where(read < size, read, -1)


def _convolution(lister: Lister, operator: Convolution, shape: Shape) -> Found:
    ndim, kernel = operator.ndim, operator.kernel
    signal, taps = shape[-ndim:], kernel.shape[-ndim:]
    axes = [_sources(*sizes, operator.boundary) for sizes in zip(signal, taps, strict=True)]
    result, used = tuple(map(len, axes)), Matrix.of_dense(kernel.flatten(-ndim).unsqueeze(-2))
    height, width = math.prod(result), math.prod(signal)
    lister.admit(height * len(used.columns), height, width)
    read = np.zeros((1, len(used.columns)), np.int64)
    for axis, tap, size in zip(axes, np.unravel_index(used.columns, taps), signal, strict=True):
        outer, own = read[:, None], axis[:, tap]
        read = np.where((outer < 0) | (own < 0), -1, outer * size + own)
        read = read.reshape(len(outer) * len(own), len(tap))
    rows, tap = (read >= 0).nonzero()
    block = Matrix(rows, read[rows, tap], taken(used.values, tap), height, width)
    matrix, after = lister.along_last(block, (*shape[:-ndim], width))
    return matrix, (*after[:-1], *result)


def _filter_bank(lister: Lister, operator: FilterBank, shape: Shape) -> Found:
    """Each filter on its channel, and then their sum."""
    axis = len(shape) - operator.ndim
    matrix, each = _convolution(lister, operator, (*shape[: axis - 1], 1, *shape[axis - 1 :]))
    result = (*each[:axis], 1, *each[axis + 1 :])
    rows = spreading(result, each).columns[matrix.rows]
    return matrix._replace(rows=rows, height=math.prod(result)), each[:axis] + each[axis + 1 :]


def _stack(lister: Lister, operator: Stack, shape: Shape) -> Found:
    found = [lister(part, shape) for part in operator.operators]
    depth = len(shape) - len(operator.shape)
    leading = functools.reduce(_widened, (own[:depth] for _, own in found))
    sizes = [math.prod(own[depth:]) for _, own in found]
    result, first, parts = numbered((*leading, sum(sizes))), 0, []
    for (matrix, own), size in zip(found, sizes, strict=True):
        if own[:depth] != leading:
            matrix = lister.product(spreading(own, (*leading, *own[depth:])), matrix)
        rows = result[..., first : (first := first + size)].ravel()[matrix.rows]
        parts.append(matrix._replace(rows=rows, height=result.size, picks=False))
    return Matrix.sum_of(parts, lister.like), result.shape


def _product(lister: Lister, operator: Product, shape: Shape) -> Found:
    matrix, shape = lister(operator.operators[-1], shape)
    for part in operator.operators[-2::-1]:
        outer, shape = lister(part, shape)
        matrix = lister.product(outer, matrix)
    return matrix, shape


def _sum(lister: Lister, operator: Sum, shape: Shape) -> Found:
    found = [lister(part, shape) for part in operator.operators]
    result = tuple(np.broadcast_shapes(*(own for _, own in found)))
    parts = [m if own == result else lister.product(spreading(own, result), m) for m, own in found]
    return Matrix.sum_of(parts, lister.like), result


def _transposed(lister: Lister, operator: Transposed, shape: Shape) -> Found:
    inner = operator.operator
    ndim = len(shape) + (inner.input_ndim or 0) - (inner.output_ndim or 0)
    with torch.no_grad():
        result = tuple(inner.adjoint(lister.like.new_zeros(shape)).shape[-ndim:])
    matrix, wider = lister(inner, result)
    return lister.product(matrix.transposed(), spreading(shape, wider)), result


def _function(lister: Lister, operator: Function, shape: Shape) -> Found:
    """Writes a small function out from its values at the unit vectors.

    It declines unless all problems share the function and it has nothing to learn.
    """
    size, batch = math.prod(shape), lister.batch
    if size > _MOST_PROBES:
        raise Declined
    x = fixed_noise(batch.new_zeros(*batch.shape, *shape), 0)
    image, units = operator(x), torch.eye(size, dtype=x.dtype, device=x.device)
    if (
        image.requires_grad
        or image.dtype != x.dtype
        or image.shape[batch.ndim :].numel() > _MOST_PROBES
    ):
        raise Declined
    try:
        columns = operator(units.view(size, *[1] * (batch.ndim - 1), *shape)).reshape(size, -1)
        miss = x.flatten(batch.ndim) @ columns - image.flatten(batch.ndim)
    except Exception as error:  # it takes only batches of the problem's size
        raise Declined from error
    rounding = size * eps_of(x) * columns.abs().amax(0)
    if not (miss.abs() <= rounding).all():
        raise Declined
    return Matrix.of_dense(columns.mT.to(lister.like), lister.admit), image.shape[batch.ndim :]


_RULES: dict[type, Callable[[Lister, Any, Shape], Found]] = {
    **dict.fromkeys((Scaling, Identity, Mask), _scaling),
    Dense: lambda lister, operator, shape: lister.dense(operator.matrix, shape),
    Sparse: _sparse,
    Function: _function,
    FiniteDifference: _differences,
    Convolution: _convolution,
    FilterBank: _filter_bank,
    Wavelet: _function,
    Stack: _stack,
    Product: _product,
    Sum: _sum,
    Transposed: _transposed,
}
