"""The questions that each cone answers. Its slack s lies in it and its multiplier y in its dual."""

from __future__ import annotations

import abc
from collections.abc import Iterator

from ...._jit.program import Flag, Index, Real, Reals
from ..frame import ConicWork


class Cone(abc.ABC):
    """Emits the code for the cone of this number. Vectors are its part of an array per row."""

    to_boundary = 0.99

    def __init__(self, w: ConicWork, number: Index) -> None:
        self.w = w
        self.first, self.end = w.cone_row[number], w.cone_row[number + 1]
        self.base = w.cone_basis[number]
        self.slot = self.first - w.cone_row[0] + 2 * number  # of its first weight
        self.place = w.q_column.size + w.k_column.size + w.cone_place[number]

    def rows(self) -> Iterator[Index]:
        return self.w.range(self.first, self.end)

    def soften(self, i: Index, diagonal: Real) -> None:
        self.w.penalty[i] = 1 / (1 / self.w.penalty[i] + diagonal)

    @abc.abstractmethod
    def set_unit(self) -> None:
        """In `result`, which is zero: the point that is its own multiplier on the central path."""

    @abc.abstractmethod
    def holds(self, dual: bool) -> Flag:
        """Whether `argument` lies strictly inside the cone, or its dual."""

    @abc.abstractmethod
    def scale(self) -> None:
        """For `cone_slack` and `y`: the basis and `spectrum` of an H with Hy = s, and its block."""

    @abc.abstractmethod
    def correct(self, centre: Real, trust: Real) -> None:
        """Sets `aim`, where s would go if y stayed, from the predictor's `dy`."""

    @abc.abstractmethod
    def project(self) -> None:
        """`argument` on the dual cone as `result`, with the basis and `shares` of the Jacobian."""

    @abc.abstractmethod
    def apply(self, weights: Reals, source: Reals, target: Reals) -> None:
        """The map that has these weights in the basis."""

    def write_block(self) -> None:
        """Adds the H of `spectrum` to the KKT matrix."""
        w = self.w
        for row in self.rows():
            for i in self.rows():
                w.argument[i] = w.real(0).unless(i.equals(row), 1)
            self.apply(w.spectrum, w.argument, w.result)
            self.soften(row, w.result[row])
            count = row - self.first
            for k in w.range(count):
                w.entries[self.place + count * (count - 1) / 2 + k] = -w.result[self.first + k]
