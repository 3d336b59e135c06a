"""Cones in three dimensions that are not their own duals. The basis is three vectors.

The scaling H has Hy = s, and across y it is the Hessian of the dual's barrier. The surface is a
family of rays, so projecting is finding one number.
"""

from __future__ import annotations

import abc
import itertools
from collections.abc import Callable, Sequence
from functools import reduce
from operator import add, mul
from typing import Any, NamedTuple

from ...._jit.program import Flag, Real, Reals, where
from ...._jit.sloped import Sloped
from ..frame import HAIR, ratio
from .cone import EmittedCone

Vector = Sequence[Any]
WIDEST_LOG = 40.0  # e to minus this power is below rounding beside 1
_BISECTIONS, _ROOT_REFINEMENTS = 11, 4


class Rays(NamedTuple):
    """Orthogonal rays of the cone and of its dual, and how both change along the surface."""

    primal: Vector
    dual: Vector
    primal_turn: Vector
    dual_turn: Vector


def dot(left: Vector, right: Vector) -> Any:
    return reduce(add, map(mul, left, right))


def choose(flag: Flag, chosen: Vector, other: Vector) -> Vector:
    return [where(flag, a, b) for a, b in zip(chosen, other, strict=True)]


def _cross(a: Vector, b: Vector) -> Vector:
    return [a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)]


def _across(vector: Vector, other: Vector) -> Vector:
    """The part of a vector that is orthogonal to the other."""
    along = dot(vector, other) / dot(other, other)
    return [a - along * b for a, b in zip(vector, other, strict=True)]


def _normalized(vector: Vector) -> Vector:
    factor = 1 / dot(vector, vector).sqrt()
    return [factor * part for part in vector]


class RuledCone(EmittedCone):
    to_boundary = 0.98
    outside: Vector  # a direction far from the dual cone and from its opposite

    @abc.abstractmethod
    def contains(self, point: Vector, dual: bool) -> Flag: ...

    @abc.abstractmethod
    def slack_for(self, y: Vector) -> Vector:
        """The slack on the central path at 1: minus the gradient of the dual's barrier."""

    @abc.abstractmethod
    def hessian_roots(self, y: Vector) -> list[Vector]:
        """Vectors whose outer products sum to the barrier's Hessian, which would lose digits."""

    @abc.abstractmethod
    def rays(self, point: Vector) -> Rays:
        """The rays for a point of size 1: it is a multiple of the primal less one of the dual."""

    def root(self, function: Callable[[Any], Any], low: Real, high: Real) -> Real:
        """The zero of a function that crosses it once, upwards; else the end at which it would."""
        w = self.w
        below, above = w.variable(low), w.variable(high)
        for _ in w.range(_BISECTIONS):
            middle = 0.5 * (below + above)
            past = function(middle) > 0
            below.set(where(past, below, middle))
            above.set(where(past, middle, above))
        found = w.variable(0.5 * (below + above))
        for _ in w.range(_ROOT_REFINEMENTS):
            at = function(Sloped(found.get(), w.real(1)))
            step = where(at.slope > 0, at.value / at.slope, 0)
            found.set((found - step).within(below, above))
        return found.get()

    def _own(self, values: Reals) -> Vector:
        """The cone's part of an array per row."""
        return [values[self.first + k] for k in range(3)]

    def _store(self, target: Reals, vector: Vector) -> None:
        for k, value in enumerate(vector):
            target[self.first + k] = value

    def _store_basis(self, *vectors: Vector) -> None:
        self.store_in_slots(self.w.basis, itertools.chain(*vectors))

    def is_inside(self, dual: bool) -> Flag:
        return self.contains(self._own(self.w.argument), dual)

    def scale(self) -> None:
        """Orthogonalizes two directions against y in the Hessian's metric, by its roots."""
        w, s, y = self.w, self._own(self.w.cone_slack), self._own(self.w.y)
        gap, roots = dot(s, y), self.hessian_roots(y)
        third = _normalized(_cross(y, self.outside))
        of_y, turned, of_third = ([dot(r, v) for r in roots] for v in (y, self.outside, third))
        of_second = _across(turned, of_y)
        left = _across(_across(of_third, of_y), of_second)
        second = [dot([r[k] for r in roots], of_second) for k in range(3)]
        weights = 1 / gap, gap / 3 / dot(of_second, of_second), gap / 3 * dot(left, left)
        self._store_basis(s, second, third)
        self.store_in_slots(w.spectrum, weights)
        self.write_block()

    def correct(self, centre: Real, trust: Real) -> None:
        """Takes the second-order term from two derivatives of `slack_for` along the predictor."""
        w, y, move = self.w, self._own(self.w.y), self._own(self.w.dy)
        factor = trust * dot(self._own(w.cone_slack), y) / 6
        pairs = zip(y, move, strict=True)
        found = self.slack_for([Sloped(Sloped(a, d), Sloped(a + d, w.real(0))) for a, d in pairs])
        self._store(w.aim, [centre * s.value.value + factor * s.slope.slope for s in found])

    def project(self) -> None:
        """Splits the point along two rays. They and the direction across both become the basis."""
        w, v = self.w, self._own(self.w.argument)
        size = w.largest(map(abs, v))
        point = [ratio(-part, size) for part in v]
        primal, dual, primal_turn, dual_turn = self.rays(point)
        of_s = (dot(point, primal) / dot(primal, primal)).at_least(0)
        of_y = (-dot(point, dual) / dot(dual, dual)).at_least(0)
        side = _normalized(_cross(primal, dual))
        # How fast each part moves sideways along the surface. On a face's edge the turns decide.
        primal_rate = (of_s + HAIR) * abs(dot(primal_turn, side))
        dual_rate = (of_y + HAIR) * abs(dot(dual_turn, side))
        shares: Vector = [~(of_s > 0), of_y > 0, ratio(dual_rate, primal_rate + dual_rate)]
        in_polar, in_dual = self.contains(point, False), self.contains([-p for p in point], True)
        shares = choose(in_polar, [0] * 3, choose(in_dual, [1] * 3, shares))
        self._store_basis(_normalized(primal), _normalized(dual), side)
        self.store_in_slots(w.shares, shares)
        self.apply(w.shares, w.argument, w.result)  # a projection on a cone is homogeneous

    def apply(self, weights: Reals, source: Reals, target: Reals) -> None:
        basis = [[self.w.basis[self.slot + 3 * k + j] for j in range(3)] for k in range(3)]
        along = [weights[self.slot + k] * dot(basis[k], self._own(source)) for k in range(3)]
        self._store(target, [dot([vector[j] for vector in basis], along) for j in range(3)])
