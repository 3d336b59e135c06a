"""Positive semidefinite matrices. With a basis U and weights h, X maps to U·(h ∘ UᵀXU)·Uᵀ."""

from __future__ import annotations

from collections.abc import Iterator

from ...._jit.program import Flag, Index, Real, Reals
from ..frame import TINY, ConicWork, ratio
from .cone import Cone
from .matrices import Matrix


class Semidefinite(Cone):
    def __init__(self, w: ConicWork, number: Index) -> None:
        super().__init__(w, number)
        order = w.cone_order[number]
        self.own = Matrix(w, w.basis, self.base, order)
        self.matrix, self.other, self.spare = (
            Matrix(w, w.squares, k * order * order, order) for k in range(3)
        )
        self.levels = self.base + order * order  # the eigenvalues of s and y, once scaled

    def _entries(self) -> Iterator[tuple[Index, Index, Index, Real]]:
        """Each of the lower triangle, with its number and its factor in a vector."""
        for i, j in self.own.pairs(lower=True):
            yield i, j, i * (i + 1) / 2 + j, self.w.real(2**0.5).unless(i.equals(j), 1)

    def _unpack(self, source: Reals, target: Matrix) -> None:
        for i, j, k, factor in self._entries():
            target.mirror(i, j, source[self.first + k] * (0.5 * factor).unless(i.equals(j), 1))

    def _hand_back(self, target: Reals) -> None:
        self.matrix.congruence(self.own.T, self.spare)
        for i, j, k, factor in self._entries():
            target[self.first + k] = factor * self.matrix.at(i, j)

    def set_unit(self) -> None:
        for i in self.w.range(self.own.order):
            self.w.result[self.first + i * (i + 3) / 2] = 1

    def holds(self, dual: bool) -> Flag:
        self._unpack(self.w.argument, self.matrix)
        return self.matrix.factorize()

    def scale(self) -> None:
        """That of Nesterov and Todd: H is X ↦ GXG, for G = UUᵀ."""
        w, own, root, middle, G = self.w, self.own, self.other, self.matrix, self.matrix
        self._unpack(w.cone_slack, root)
        root.factorize()
        self._unpack(w.y, middle)
        middle.congruence(root, self.spare)
        middle.diagonalize(self.spare.T)
        for j in w.range(own.order):
            w.basis[self.levels + j] = level = middle.at(j, j).at_least(TINY).sqrt()
            factor = 1 / level.sqrt()
            for i in w.range(own.order):
                own.put(i, j, factor * root.times(self.spare.T, i, j, i + 1))
        for i, j in own.pairs(lower=True):
            G.mirror(i, j, own.times(own.T, i, j))
        for i, j, row, factor in self._entries():
            w.spectrum[self.slot + row] = 1
            for p in w.range(i + 1):
                for q in w.range((p + 1).unless(p.equals(i), j)):
                    both = factor * w.real(0.5**0.5).unless(p.equals(q), 0.5)
                    entry = both * (G.at(i, p) * G.at(j, q) + G.at(i, q) * G.at(j, p))
                    w.entries[self.place + row * (row - 1) / 2 + p * (p + 1) / 2 + q] = -entry
            squares = G.at(i, i) * G.at(j, j) + G.at(i, j) * G.at(i, j)
            self.soften(self.first + row, 0.5 * factor * factor * squares)

    def correct(self, centre: Real, trust: Real) -> None:
        w, move = self.w, self.other
        self._unpack(w.dy, move)
        move.congruence(self.own, self.spare)
        for i, j in move.pairs(lower=True):
            wanted = trust * move.times(move, i, j) + w.real(0).unless(i.equals(j), centre)
            mean = 0.5 * (w.basis[self.levels + i] + w.basis[self.levels + j])
            self.matrix.mirror(i, j, wanted / mean + trust * move.at(i, j))
        self._hand_back(w.aim)

    def project(self) -> None:
        w, levels = self.w, self.other
        self._unpack(w.argument, levels)
        levels.diagonalize(self.own)
        for i, j, k, _ in self._entries():
            one, other = levels.at(i, i), levels.at(j, j)
            kept = one.at_least(0) + other.at_least(0)
            w.shares[self.slot + k] = ratio(kept, abs(one) + abs(other))
            self.matrix.mirror(i, j, w.real(0).unless(i.equals(j), one.at_least(0)))
        self._hand_back(w.result)

    def apply(self, weights: Reals, source: Reals, target: Reals) -> None:
        self._unpack(source, self.matrix)
        self.matrix.congruence(self.own, self.spare)
        for i, j, k, _ in self._entries():
            self.matrix.mirror(i, j, weights[self.slot + k] * self.matrix.at(i, j))
        self._hand_back(target)
