"""Positive semidefinite matrices. With a basis U and weights h, X maps to U·(h ∘ UᵀXU)·Uᵀ."""

from __future__ import annotations

from collections.abc import Iterator

from ...._jit.program import Flag, Index, Real, Reals, where
from ..frame import TINY, Workspace, ratio
from .cone import EmittedCone
from .matrices import LaneMatrix


class EmittedSemidefinite(EmittedCone):
    def __init__(self, w: Workspace, number: Index) -> None:
        super().__init__(w, number)
        order = w.cone_order[number]
        self.basis = LaneMatrix(w, w.basis, self.slot, order)
        self.matrix, self.other, self.spare = (
            LaneMatrix(w, w.squares, k * order * order, order) for k in range(3)
        )
        self.eigenvalues = self.slot + order * order  # in `basis`; of s and y, once scaled

    def _entries(self) -> Iterator[tuple[Index, Index, Index, Real]]:
        """Loops over the lower triangle: row, column, and the place and factor in a vector."""
        for i, j in self.basis.pairs(lower=True):
            yield i, j, i * (i + 1) / 2 + j, where(i.equals(j), 1, 2**0.5)

    def _unpack(self, source: Reals, target: LaneMatrix) -> None:
        """Stores the cone's part of a vector as a symmetric matrix."""
        for i, j, k, factor in self._entries():
            target.mirror(i, j, source[self.first + k] * where(i.equals(j), 1, 0.5 * factor))

    def _from_basis(self, target: Reals) -> None:
        """Stores U·`matrix`·Uᵀ as a vector."""
        self.matrix.congruence(self.basis.T, self.spare)
        for i, j, k, factor in self._entries():
            target[self.first + k] = factor * self.matrix.at(i, j)

    def set_unit(self) -> None:
        for i in self.w.range(self.basis.order):
            self.w.result[self.first + i * (i + 3) / 2] = 1

    def is_inside(self, dual: bool) -> Flag:
        self._unpack(self.w.argument, self.matrix)
        return self.matrix.factorize()

    def scale(self) -> None:
        """Takes the scaling of Nesterov and Todd: H is X ↦ GXG, for G = UUᵀ."""
        w, U, root, middle = self.w, self.basis, self.other, self.matrix
        self._unpack(w.cone_slack, root)
        root.factorize()
        self._unpack(w.y, middle)
        middle.congruence(root, self.spare)
        middle.diagonalize(self.spare.T)
        for j in w.range(U.order):
            w.basis[self.eigenvalues + j] = level = middle.at(j, j).at_least(TINY).sqrt()
            factor = 1 / level.sqrt()
            for i in w.range(U.order):
                U.put(i, j, factor * root.times(self.spare.T, i, j, i + 1))
        self._write_scaling()

    def _write_scaling(self) -> None:
        """Adds X ↦ GXG to the KKT matrix entry by entry, which is quicker than `write_block`."""
        w, U, G = self.w, self.basis, self.matrix
        for i, j in U.pairs(lower=True):
            G.mirror(i, j, U.times(U.T, i, j))
        for i, j, row, factor in self._entries():
            w.spectrum[self.slot + row] = 1
            for p in w.range(i + 1):
                for q in w.range((p + 1).unless(p.equals(i), j)):
                    both = factor * where(p.equals(q), 0.5, 0.5**0.5)
                    entry = both * (G.at(i, p) * G.at(j, q) + G.at(i, q) * G.at(j, p))
                    w.coefficient[self.place + row * (row - 1) / 2 + p * (p + 1) / 2 + q] = -entry
            squares = G.at(i, i) * G.at(j, j) + G.at(i, j) * G.at(i, j)
            self.add_diagonal(self.first + row, 0.5 * factor * factor * squares)

    def correct(self, centre: Real, trust: Real) -> None:
        """Works in the basis, where s and y are one diagonal matrix."""
        w, move = self.w, self.other
        self._unpack(w.dy, move)
        move.congruence(self.basis, self.spare)
        for i, j in move.pairs(lower=True):
            wanted = trust * move.times(move, i, j) + where(i.equals(j), centre, 0)
            mean = 0.5 * (w.basis[self.eigenvalues + i] + w.basis[self.eigenvalues + j])
            self.matrix.mirror(i, j, wanted / mean + trust * move.at(i, j))
        self._from_basis(w.aim)

    def project(self) -> None:
        """Drops the negative eigenvalues. The eigenvectors become the basis."""
        w, diagonal = self.w, self.other
        self._unpack(w.argument, diagonal)
        diagonal.diagonalize(self.basis)
        for i, j, k, _ in self._entries():
            one, other = diagonal.at(i, i), diagonal.at(j, j)
            kept = one.at_least(0) + other.at_least(0)
            w.shares[self.slot + k] = ratio(kept, abs(one) + abs(other))
            self.matrix.mirror(i, j, where(i.equals(j), one.at_least(0), 0))
        self._from_basis(w.result)

    def apply(self, weights: Reals, source: Reals, target: Reals) -> None:
        self._unpack(source, self.matrix)
        self.matrix.congruence(self.basis, self.spare)
        for i, j, k, _ in self._entries():
            self.matrix.mirror(i, j, weights[self.slot + k] * self.matrix.at(i, j))
        self._from_basis(target)
