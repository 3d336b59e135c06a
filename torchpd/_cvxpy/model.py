"""A cone program whose data is affine in parameters, as NumPy arrays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._qp import Cones
from .inputs import Slot

PAIR = 2**31  # the product of the entries i ≥ j of θ has the factor i + PAIR·j
_CANCELLED = 1e-14  # of a sum's terms; the solver would scale such noise up to a constraint


class Monomials(NamedTuple):
    """A sparse matrix: each adds value·θ[factor] at (row, column). θ[0] is 1."""

    row: np.ndarray
    column: np.ndarray
    factor: np.ndarray
    value: np.ndarray

    def where(self, which: np.ndarray) -> Monomials:
        return Monomials(*(part[which] for part in self))

    def split(self, which: np.ndarray) -> tuple[Monomials, Monomials]:
        """Returns those in the mask, and the others."""
        return self.where(which), self.where(~which)

    def transposed(self) -> Monomials:
        return Monomials(self.column, self.row, self.factor, self.value)

    def scaled(self, by: float | np.ndarray) -> Monomials:
        return self._replace(value=self.value * by)

    def summed(self) -> Monomials:
        """In row-major order, without duplicates or zeros."""
        if not len(self.row):
            return self
        own = self.where(np.lexsort((self.factor, self.column, self.row)))
        changes = np.any([part[1:] != part[:-1] for part in own[:3]], 0)
        starts = np.flatnonzero(np.append(True, changes))
        total, size = (np.add.reduceat(v, starts) for v in (own.value, np.abs(own.value)))
        cancelled = (total == 0) | (np.abs(total) < _CANCELLED * size)
        return own.where(starts)._replace(value=total).where(~cancelled)

    def times(self, other: Monomials) -> Monomials:
        """The matrix product, not yet summed."""
        other = other.where(np.argsort(other.row, kind="stable"))
        first, last = (np.searchsorted(other.row, self.column, side) for side in ("left", "right"))
        counts = last - first
        mine = np.repeat(np.arange(len(counts)), counts)
        theirs = np.arange(len(mine)) + (last - np.cumsum(counts))[mine]
        factors = self.factor[mine], other.factor[theirs]
        factor = np.maximum(*factors) + PAIR * np.minimum(*factors)
        value = self.value[mine] * other.value[theirs]
        return Monomials(self.row[mine], other.column[theirs], factor, value)


def constants(row: np.ndarray, column: np.ndarray, value: np.ndarray | float = 1.0) -> Monomials:
    row, column = row.astype(np.int64), column.astype(np.int64)
    return Monomials(row, column, np.zeros_like(row), np.ones(len(row)) * value)


def added(*parts: Monomials) -> Monomials:
    return Monomials(*map(np.concatenate, zip(*parts, strict=True)))


class ParameterSource(NamedTuple):
    """A stretch of θ: the entries of one parameter in row-major order, or their logarithms."""

    parameter: int
    logarithm: bool
    size: int


class Output(NamedTuple):
    """weight·x[entries], or the same of the multipliers. Both arrays have the output's shape."""

    is_dual: bool
    entries: np.ndarray
    weight: np.ndarray


class Model(NamedTuple):
    """Minimize ½zᵀ·cost·z with rows·z in zeros × orthant × cones, for z = (x, 1).

    The cost is symmetric. Only its last entry may hold products of parameters.
    """

    cost: Monomials
    rows: Monomials
    variables: int
    equalities: int
    height: int  # all rows, of which the equalities come first
    cones: Cones
    outputs: list[Output]
    sources: list[ParameterSource]
    slots: list[Slot]
    maximize: bool
