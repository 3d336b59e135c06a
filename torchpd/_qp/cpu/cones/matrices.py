"""Small dense matrices on the lanes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from ...._jit.program import Flag, Index, Real, Reals, where
from ..frame import EPS, TINY, Workspace

_JACOBI_SWEEPS = 40  # about seven are usual


class LaneMatrix(NamedTuple):
    """A square matrix that is stored by rows in `values`, from `start` on."""

    w: Workspace
    values: Reals
    start: Index
    order: Index
    flipped: bool = False

    @property
    def T(self) -> LaneMatrix:
        return self._replace(flipped=not self.flipped)

    def _place(self, i: Index, j: Index) -> Index:
        return self.start + (j * self.order + i if self.flipped else i * self.order + j)

    def at(self, i: Index, j: Index) -> Real:
        return self.values[self._place(i, j)]

    def put(self, i: Index, j: Index, value: Real | float) -> None:
        self.values[self._place(i, j)] = value

    def mirror(self, i: Index, j: Index, value: Real) -> None:
        self.put(i, j, value)
        self.put(j, i, value)

    def pairs(self, lower: bool = False) -> Iterator[tuple[Index, Index]]:
        for i in self.w.range(self.order):
            for j in self.w.range(i + 1 if lower else self.order):
                yield i, j

    def times(self, other: LaneMatrix, i: Index, j: Index, terms: Index | None = None) -> Real:
        """One entry of the product, from its first so many `terms`."""
        inner = self.w.range(self.order if terms is None else terms)
        return self.w.total(self.at(i, k) * other.at(k, j) for k in inner)

    def congruence(self, by: LaneMatrix, spare: LaneMatrix) -> None:
        """Turns a symmetric matrix M into byᵀ·M·by."""
        for i, j in self.pairs():
            spare.put(i, j, self.times(by, i, j))
        for i, j in self.pairs(lower=True):
            self.mirror(i, j, by.T.times(spare, i, j))

    def factorize(self) -> Flag:
        """Turns it into its Cholesky factor, and returns whether there is one."""
        definite = self.w.flag(True)
        for i in self.w.range(self.order):
            for j in self.w.range(i):
                self.put(i, j, (self.at(i, j) - self.times(self.T, i, j, j)) / self.at(j, j))
                self.put(j, i, 0)
            pivot = self.at(i, i) - self.times(self.T, i, i, i)
            definite.require(pivot > 0)
            self.put(i, i, pivot.at_least(TINY).sqrt())
        return definite

    def _rotate(self, vectors: LaneMatrix, p: Index, q: Index, least: Real) -> Flag:
        """Zeroes entry (p, q) by a rotation, where it exceeds `least`. Returns where it did."""
        w, first, second, shared = self.w, self.at(p, p), self.at(q, q), self.at(p, q)
        turns, half = abs(shared) > least, 0.5 * (second - first)
        with w.when(turns):
            radius = (half * half + shared * shared).sqrt()
            tangent = where(turns, shared / (half + where(half < 0, -radius, radius)), 0)
            cosine = 1 / (1 + tangent * tangent).sqrt()
            sine = tangent * cosine
            for k in w.range(self.order):
                for matrix in (vectors.T, self):
                    left, right = matrix.at(p, k), matrix.at(q, k)
                    matrix.put(p, k, cosine * left - sine * right)
                    matrix.put(q, k, sine * left + cosine * right)
            for k in w.range(self.order):
                self.put(k, p, self.at(p, k))
                self.put(k, q, self.at(q, k))
            self.put(p, p, first - tangent * shared)
            self.put(q, q, second + tangent * shared)
            self.mirror(p, q, where(turns, 0, shared))
        return turns

    def diagonalize(self, vectors: LaneMatrix) -> None:
        """Diagonalizes it by Jacobi's rotations. The eigenvectors become columns of `vectors`."""
        w, size = self.w, self.w.largest(abs(self.at(i, j)) for i, j in self.pairs())
        for i, j in self.pairs():
            vectors.put(i, j, i.equals(j))
        going = w.flag(True)
        for _ in w.rounds(_JACOBI_SWEEPS, going.get):
            pairs = ((p, q) for q in w.range(self.order) for p in w.range(q))
            going.set(w.any(self._rotate(vectors, p, q, 0.5 * EPS * size) for p, q in pairs))
