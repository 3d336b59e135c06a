"""‖s[1:]‖ ≤ s[0]. The basis is a unit vector u, with weights for (1, u), (1, −u) and the rest."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from ...._jit.program import Flag, Real, Reals, where
from ..frame import ConstraintRow, ratio
from .cone import EmittedCone


class EmittedSecondOrder(EmittedCone):
    @property
    def _tail(self) -> Iterator[ConstraintRow]:
        """All rows but the first. They hold u in `axis`."""
        return self.w.each(ConstraintRow, self.first + 1, self.end)

    def _sum(self, term: Callable[[ConstraintRow], Real]) -> Real:
        return self.w.total(map(term, self._tail))

    def _set_axis(self, tail: Callable[[ConstraintRow], Real]) -> Real:
        """Turns u in the direction of this vector, and returns the vector's length."""
        length = self._sum(lambda row: tail(row) * tail(row)).sqrt()
        for row in self._tail:
            row.axis = where(length > 0, tail(row) / length, row.equals(self.first + 1))
        return length

    def _determinant(self, v: Reals) -> Real:
        length = self._sum(lambda row: v[row] * v[row]).sqrt()
        return (v[self.first] - length) * (v[self.first] + length)

    def _times(self, weights: Sequence[Real], source: Reals, target: Reals) -> None:
        """Applies the map with these three weights."""
        of_plus, of_minus, of_rest = weights
        along, head = self._sum(lambda row: row.axis * source[row]), source[self.first]
        plus, minus = 0.5 * of_plus * (head + along), 0.5 * of_minus * (head - along)
        target[self.first] = plus + minus
        for row in self._tail:
            target[row] = of_rest * (source[row] - along * row.axis) + (plus - minus) * row.axis

    def set_unit(self) -> None:
        self.first.result = 1

    def is_inside(self, dual: bool) -> Flag:
        return (self.first.argument > 0) & (self._determinant(self.w.argument) > 0)

    def scale(self) -> None:
        """Takes the scaling of Nesterov and Todd."""
        w = self.w
        of_s, of_y = self._determinant(w.cone_slack).sqrt(), self._determinant(w.y).sqrt()
        cosine = w.total(row.cone_slack * row.y for row in self.rows) / (of_s * of_y)
        length = self._set_axis(lambda row: row.cone_slack / of_s - row.y / of_y)
        length /= (2 + 2 * cosine).sqrt()
        stretch, size = length + (1 + length * length).sqrt(), of_s / of_y
        self.store_in_slots(
            w.spectrum, [size * stretch * stretch, size / (stretch * stretch), size]
        )
        self.write_block()

    def correct(self, centre: Real, trust: Real) -> None:
        """Works in the scale of √H, where s and y are one point, in the cone's Jordan algebra."""
        w, first, roots = self.w, self.first, [h.sqrt() for h in self.weights(self.w.spectrum)]
        point, move = w.argument, w.result
        self._times(roots, w.y, point)
        self._times(roots, w.dy, move)
        other = point[first] + move[first]  # minus the slack's move, in the same scale
        product = w.total((point[row] + move[row]) * move[row] for row in self.rows)
        for row in self._tail:
            row.aim = trust * (other * move[row] + move[first] * (point[row] + move[row]))
        along = self._sum(lambda row: point[row] * row.aim)
        first.aim = (point[first] * (centre + trust * product) - along) / self._determinant(point)
        for row in self._tail:
            row.aim = (row.aim - first.aim * point[row]) / point[first]
        self._times(roots, w.aim, w.aim)

    def project(self) -> None:
        length = self._set_axis(lambda row: -row.argument)  # so H's first weight is the largest
        low, high = self.first.argument - length, self.first.argument + length
        kept = low.at_least(0) + high.at_least(0)
        self.first.result = 0.5 * kept
        for row in self._tail:
            row.result = where(low > 0, row.argument, -0.5 * kept * row.axis)
        self.store_in_slots(self.w.shares, [low > 0, high > 0, ratio(kept, abs(low) + abs(high))])

    def apply(self, weights: Reals, source: Reals, target: Reals) -> None:
        self._times(self.weights(weights), source, target)

    def write_block(self) -> None:
        """Writes H as a multiple of the identity, with a rank added and one taken by two nodes."""
        most, least, usual = self.weights(self.w.spectrum)
        added, taken = ((0.5 * part.at_least(0)).sqrt() for part in (most - usual, usual - least))
        for row in self.rows:
            place, is_first = self.place + 2 * (row - self.first), row.equals(self.first)
            self.w.coefficient[place] = added * where(is_first, 1, row.axis)
            self.w.coefficient[place + 1] = taken * where(is_first, 1, -row.axis)
            self.add_diagonal(row, usual)
