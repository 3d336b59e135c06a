"""Matrices as lists of entries: the places in NumPy, which is quicker to call, the values in torch.

Values and vectors are numbers, or tensors whose leading dimensions broadcast against the batch.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base.batch import Scalar, join, matvec

Index = np.ndarray
Admit = Callable[[int, int, int], None]  # may refuse a matrix by its entries, height and width
_FULL = 4  # with an entry in one place of so many, dense arithmetic is quicker than indexing


def index_for(index: Index, like: Tensor) -> Tensor:
    """The index as a tensor on the device of `like`."""
    return torch.from_numpy(index).to(like.device)


def taken(vector: Scalar, index: Index) -> Scalar:
    """These entries of a vector; a number stands for all of its entries."""
    return vector[..., index_for(index, vector)] if isinstance(vector, Tensor) else vector


def is_whole(index: Index, size: int) -> bool:
    """Whether the index is 0, 1, ..., size − 1."""
    return len(index) == size and not np.count_nonzero(index != np.arange(size))


def is_number(value: Scalar, number: float) -> bool:
    return not isinstance(value, Tensor) and value == number


def times(left: Scalar, right: Scalar) -> Scalar:
    """The product, without the operation where a factor is 1: those are most of a small problem's
    time.
    """
    return right if is_number(left, 1) else left if is_number(right, 1) else left * right


def plus(left: Scalar, right: Scalar) -> Scalar:
    return right if is_number(left, 0) else left if is_number(right, 0) else left + right


def summed(
    parts: Sequence[tuple[Index, Scalar]], size: int, like: Tensor, fill: float = 0.0
) -> Tensor:
    """A vector with the sum of the values at each place, and `fill` where there is none."""
    if len(parts) == 1 and isinstance(parts[0][1], Tensor) and is_whole(parts[0][0], size):
        return parts[0][1]
    numbers, tensors = np.full(size, fill), []
    for index, _ in parts if fill else ():
        numbers[index] = 0
    for index, values in parts:
        if isinstance(values, Tensor):
            tensors.append((index, values))
        elif values:
            np.add.at(numbers, index, values)
    total = torch.from_numpy(numbers).to(like)
    if not tensors:
        return total
    values = tensors[0][1] if len(tensors) == 1 else join([part for _, part in tensors], -1)
    places = index_for(np.concatenate([index for index, _ in tensors]), like)
    return total.expand(*values.shape[:-1], size).index_add(-1, places, values)


def merged(
    parts: Sequence[tuple[Index, Scalar]], size: int, like: Tensor
) -> tuple[Index | None, Tensor]:
    """Ascending places without repeats, and their sums. None stands for all `size` places."""
    count = sum(len(index) for index, _ in parts)
    if len(parts) == 1 and isinstance(values := parts[0][1], Tensor):
        index = parts[0][0]
        if (index[1:] > index[:-1]).all():
            return None if count == size else index, values
    if _FULL * count >= size:
        return None, summed(parts, size, like)
    if not count:
        return np.arange(0), like.new_zeros(0)
    # Asking for the first indices makes the sort a stable one, which uses the runs that are sorted.
    places, _, slots = np.unique(
        np.concatenate([index for index, _ in parts]), return_index=True, return_inverse=True
    )
    moved, first = [], 0
    for index, value in parts:
        moved.append((slots[first : (first := first + len(index))], value))
    return places, summed(moved, len(places), like)


class Matrix(NamedTuple):
    """Entries at one place add up. If it `picks`, entry i is the only one of row i."""

    rows: Index
    columns: Index
    values: Scalar
    height: int
    width: int
    picks: bool = False

    @classmethod
    def picking(cls, columns: Index, width: int, values: Scalar = 1.0) -> Matrix:
        """The matrix whose row i has one entry, in `columns[i]`."""
        return cls(np.arange(len(columns)), columns, values, len(columns), width, True)

    @classmethod
    def of_dense(cls, matrix: Tensor, admit: Admit | None = None) -> Matrix:
        """Lists a matrix's entries. The zeros of a learned one stay, since they have a gradient
        too.
        """
        (height, width), values = matrix.shape[-2:], matrix.flatten(-2)
        used = values.numpy(force=True) != 0
        used = used.any(tuple(range(used.ndim - 1))) if used.ndim > 1 else used
        if admit:
            admit(int(np.count_nonzero(used)), height, width)
        if matrix.requires_grad and torch.is_grad_enabled():
            rows, columns = np.indices((height, width)).reshape(2, -1)
            return cls(rows, columns, values, height, width)
        (places,) = used.nonzero()
        rows = places // width
        kept = values if len(places) == height * width else taken(values, places)
        return cls(rows, places - rows * width, kept, height, width, is_whole(rows, height))

    @classmethod
    def sum_of(cls, parts: Sequence[Matrix], like: Tensor) -> Matrix:
        """The sum of the matrices, with one entry per place."""
        height, width = parts[0].height, max(part.width for part in parts)
        listed = [(part.rows * width + part.columns, part.values) for part in parts]
        places, values = merged(listed, height * width, like)
        if places is None:
            return cls.of_dense(values.unflatten(-1, (height, width)))
        return cls(places // width, places % width, values, height, width)

    def transposed(self) -> Matrix:
        return Matrix(self.columns, self.rows, self.values, self.width, self.height)

    def scaled(self, factors: Scalar) -> Matrix:
        """Each row by its factor."""
        per_entry = factors if self.picks else taken(factors, self.rows)
        return self._replace(values=times(self.values, per_entry))

    def dense(self, like: Tensor) -> Tensor:
        listed = [(self.rows * self.width + self.columns, self.values)]
        return summed(listed, self.height * self.width, like).unflatten(-1, self[3:5])

    def applied(self, vector: Scalar, like: Tensor) -> Scalar:
        """The product with a vector."""
        if is_number(vector, 0):
            return 0.0
        if isinstance(vector, Tensor) and _FULL * len(self.rows) >= self.height * self.width:
            return matvec(self.dense(like), vector)
        products = times(self.values, taken(vector, self.columns))
        return products if self.picks else summed([(self.rows, products)], self.height, like)

    def pairs_with(self, inner: Matrix) -> int:
        """How many products of entries the product of the matrices has."""
        return int(np.bincount(inner.rows, minlength=inner.height)[self.columns].sum())

    def after(self, inner: Matrix, like: Tensor) -> Matrix:
        """The matrix product self·inner."""
        height, width = self.height, inner.width
        if inner.picks:
            values = times(self.values, taken(inner.values, self.columns))
            return Matrix(self.rows, inner.columns[self.columns], values, height, width, self.picks)
        if self.pairs_with(inner) > height * width + (height + width) * inner.height:
            return Matrix.of_dense(self.dense(like) @ inner.dense(like))
        counts = np.bincount(inner.rows, minlength=inner.height)
        repeats = counts[self.columns]
        left = np.repeat(np.arange(len(repeats)), repeats)
        shifts = counts.cumsum()[self.columns] - repeats.cumsum()
        right = inner.rows.argsort(kind="stable")[np.arange(len(left)) + shifts[left]]
        values = times(taken(self.values, left), taken(inner.values, right))
        pairs = Matrix(self.rows[left], inner.columns[right], values, height, width)
        return Matrix.sum_of([pairs], like)
