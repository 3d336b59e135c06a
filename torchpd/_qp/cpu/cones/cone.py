"""The questions that each cone answers. Its slack s lies in it and its multiplier y in its dual."""

from __future__ import annotations

import abc
from collections.abc import Iterable, Iterator

from ...._jit.program import Flag, Index, Real, Reals
from ..frame import ConstraintRow, Workspace


class EmittedCone(abc.ABC):
    """Emits the code for the cone of this number. Vectors are its part of an array per row."""

    to_boundary = 0.99

    def __init__(self, w: Workspace, number: Index) -> None:
        self.w = w
        self.first, self.end = w.cone_row[number], w.cone_row[number + 1]
        # In `basis` and the weights it has three slots per row; its block follows Q and K.
        self.slot = 3 * (self.first - w.cone_row[0])
        self.place = w.column.size + w.cone_place[number]

    @property
    def rows(self) -> Iterator[ConstraintRow]:
        return self.w.each(ConstraintRow, self.first, self.end)

    def weights(self, values: Reals) -> list[Real]:
        """The cone's first three weights, which for most kinds are all."""
        return [values[self.slot + k] for k in range(3)]

    def store_in_slots(self, target: Reals, values: Iterable[Real]) -> None:
        for k, value in enumerate(values):
            target[self.slot + k] = value

    def add_diagonal(self, row: Index, diagonal: Real) -> None:
        """Adds a diagonal entry of H to the KKT matrix, which holds the inverse penalty there."""
        self.w.penalty[row] = 1 / (1 / self.w.penalty[row] + diagonal)

    @abc.abstractmethod
    def set_unit(self) -> None:
        """Sets `result`, from zero, to the point that is its own multiplier on the central path."""

    @abc.abstractmethod
    def is_inside(self, dual: bool) -> Flag:
        """Whether `argument` lies strictly inside the cone, or its dual."""

    @abc.abstractmethod
    def scale(self) -> None:
        """Sets the basis, `spectrum` and block of an H that maps `y` to `cone_slack`."""

    @abc.abstractmethod
    def correct(self, centre: Real, trust: Real) -> None:
        """Sets `aim`, where s would go if y stayed, from the predictor's `dy`."""

    @abc.abstractmethod
    def project(self) -> None:
        """Projects `argument` on the dual cone as `result`; sets the Jacobian's basis, `shares`."""

    @abc.abstractmethod
    def apply(self, weights: Reals, source: Reals, target: Reals) -> None:
        """Applies the map that has these weights in the basis."""

    def write_block(self) -> None:
        """Adds the H of `spectrum` to the KKT matrix, by applying it to each unit vector."""
        w = self.w
        for row in self.rows:
            for other in self.rows:
                other.argument = other.equals(row)
            self.apply(w.spectrum, w.argument, w.result)
            self.add_diagonal(row, row.result)
            count = row - self.first
            for k in w.range(count):
                w.coefficient[self.place + count * (count - 1) / 2 + k] = -w.result[self.first + k]
