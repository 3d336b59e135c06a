"""‖s[1:]‖ ≤ s[0]. The basis is a unit vector u, with weights for (1, u), (1, −u) and the rest."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from ...._jit.program import Flag, Index, Real, Reals
from ..frame import ratio
from .cone import Cone


class SecondOrder(Cone):
    def _tail(self) -> Iterator[Index]:
        return self.w.range(self.first + 1, self.end)

    def _sum(self, term: Callable[[Index], Real]) -> Real:
        return self.w.total(map(term, self._tail()))

    def _unit(self, i: Index) -> Real:
        return self.w.basis[self.base + i - self.first]

    def _point(self, tail: Callable[[Index], Real]) -> Real:
        """Turns u that way, and returns the length."""
        w, length = self.w, self._sum(lambda i: tail(i) * tail(i)).sqrt()
        for i in self._tail():
            fallback = w.real(0).unless(i.equals(self.first + 1), 1)
            w.basis[self.base + i - self.first] = w.where(length > 0, tail(i) / length, fallback)
        return length

    def _determinant(self, v: Reals) -> Real:
        length = self._sum(lambda i: v[i] * v[i]).sqrt()
        return (v[self.first] - length) * (v[self.first] + length)

    def _weights(self, weights: Reals) -> list[Real]:
        return [weights[self.slot + k] for k in range(3)]

    def _times(self, weights: Sequence[Real], source: Reals, target: Reals) -> None:
        along, head = self._sum(lambda i: self._unit(i) * source[i]), source[self.first]
        plus, minus = 0.5 * weights[0] * (head + along), 0.5 * weights[1] * (head - along)
        target[self.first] = plus + minus
        for i in self._tail():
            across = source[i] - along * self._unit(i)
            target[i] = weights[2] * across + (plus - minus) * self._unit(i)

    def set_unit(self) -> None:
        self.w.result[self.first] = 1

    def holds(self, dual: bool) -> Flag:
        return (self.w.argument[self.first] > 0) & (self._determinant(self.w.argument) > 0)

    def scale(self) -> None:
        """That of Nesterov and Todd."""
        w, s, y, first = self.w, self.w.cone_slack, self.w.y, self.first
        of_s, of_y = self._determinant(s).sqrt(), self._determinant(y).sqrt()
        cosine = (s[first] * y[first] + self._sum(lambda i: s[i] * y[i])) / (of_s * of_y)
        length = self._point(lambda i: s[i] / of_s - y[i] / of_y) / (2 + 2 * cosine).sqrt()
        stretch, size = length + (1 + length * length).sqrt(), of_s / of_y
        for k, weight in enumerate((size * stretch * stretch, size / (stretch * stretch), size)):
            w.spectrum[self.slot + k] = weight
        self.write_block()

    def correct(self, centre: Real, trust: Real) -> None:
        w, first = self.w, self.first
        roots, point, move = [h.sqrt() for h in self._weights(w.spectrum)], w.argument, w.result
        self._times(roots, w.y, point)
        self._times(roots, w.dy, move)
        other = point[first] + move[first]  # minus the slack's move, in the same scale
        product = other * move[first] + self._sum(lambda i: (point[i] + move[i]) * move[i])
        for i in self._tail():
            w.aim[i] = trust * (other * move[i] + move[first] * (point[i] + move[i]))
        along = self._sum(lambda i: point[i] * w.aim[i])
        head = (point[first] * (centre + trust * product) - along) / self._determinant(point)
        w.aim[first] = head
        for i in self._tail():
            w.aim[i] = (w.aim[i] - head * point[i]) / point[first]
        self._times(roots, w.aim, w.aim)

    def project(self) -> None:
        w, v = self.w, self.w.argument
        length = self._point(lambda i: -v[i])  # so that the first weight of H is the largest
        low, high = v[self.first] - length, v[self.first] + length
        kept = low.at_least(0) + high.at_least(0)
        w.result[self.first] = 0.5 * kept
        for i in self._tail():
            w.result[i] = w.where(low > 0, v[i], -0.5 * kept * self._unit(i))
        for k, share in enumerate((low > 0, high > 0, ratio(kept, abs(low) + abs(high)))):
            w.shares[self.slot + k] = w.real(share)

    def apply(self, weights: Reals, source: Reals, target: Reals) -> None:
        self._times(self._weights(weights), source, target)

    def write_block(self) -> None:
        """A multiple of the identity, with one rank added and one taken by a node each."""
        w, (most, least, usual) = self.w, self._weights(self.w.spectrum)
        added, taken = ((0.5 * part.at_least(0)).sqrt() for part in (most - usual, usual - least))
        second = self.place + self.end - self.first
        w.entries[self.place], w.entries[second] = added, taken
        for i in self._tail():
            w.entries[self.place + i - self.first] = added * self._unit(i)
            w.entries[second + i - self.first] = -taken * self._unit(i)
        for i in self.rows():
            self.soften(i, usual)
