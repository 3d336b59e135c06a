"""Cones in three dimensions that are not their own duals. The basis is three vectors.

The scaling H has Hy = s, and across y it is the Hessian of the dual's barrier. The surface is a
family of rays, so projecting is finding one number.
"""

from __future__ import annotations

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ...._jit.program import Flag, Real, Reals
from ...._jit.sloped import Sloped
from ..frame import HAIR, ratio
from .cone import Cone

Vector = Sequence[Any]
_BISECTIONS, _NEWTON_STEPS = 11, 4


class Rays(NamedTuple):
    """Of the cone and of its dual, at a right angle, and how both change along the surface."""

    primal: Vector
    dual: Vector
    primal_turn: Vector
    dual_turn: Vector


def dot(left: Vector, right: Vector) -> Any:
    terms = [a * b for a, b in zip(left, right, strict=True)]
    return sum(terms[1:], terms[0])


def _cross(a: Vector, b: Vector) -> Vector:
    return [a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)]


def _across(vector: Vector, other: Vector) -> Vector:
    along = dot(vector, other) / dot(other, other)
    return [a - along * b for a, b in zip(vector, other, strict=True)]


def _normalized(vector: Vector) -> Vector:
    factor = 1 / dot(vector, vector).sqrt()
    return [factor * part for part in vector]


class Ruled(Cone):
    to_boundary = 0.98
    outside: Vector  # a direction far from the dual cone and from its opposite

    @abc.abstractmethod
    def contains(self, point: Vector, dual: bool) -> Flag: ...

    @abc.abstractmethod
    def slack_for(self, y: Vector) -> Vector:
        """On the central path at 1: minus the gradient of the dual's barrier."""

    @abc.abstractmethod
    def hessian_roots(self, y: Vector) -> list[Vector]:
        """Their outer products sum to the barrier's Hessian. As a matrix it would lose digits."""

    @abc.abstractmethod
    def rays(self, point: Vector) -> Rays:
        """For a point of size 1 that is a multiple of the first less one of the second."""

    def root(self, function: Callable[[Any], Any], low: Real, high: Real) -> Real:
        """Of a function that crosses zero once, upwards; else the end at which it would."""
        w = self.w
        below, above = w.variable(low), w.variable(high)
        for _ in w.range(_BISECTIONS):
            middle = 0.5 * (below + above)
            past = function(middle) > 0
            below.set(w.where(past, below, middle))
            above.set(w.where(past, middle, above))
        found = w.variable(0.5 * (below + above))
        for _ in w.range(_NEWTON_STEPS):
            at = function(Sloped(found.get(), w.real(1)))
            step = w.where(at.slope > 0, at.value / at.slope, 0)
            found.set((found - step).within(below, above))
        return found.get()

    def _own(self, values: Reals) -> Vector:
        return [values[self.first + k] for k in range(3)]

    def _store(self, target: Reals, vector: Vector) -> None:
        for k, value in enumerate(vector):
            target[self.first + k] = value

    def _keep(self, basis: Sequence[Vector], target: Reals, weights: Vector) -> None:
        for k, (vector, weight) in enumerate(zip(basis, weights, strict=True)):
            target[self.slot + k] = weight
            for j, value in enumerate(vector):
                self.w.basis[self.base + 3 * k + j] = value

    def _choose(self, flag: Flag, chosen: Vector, other: Vector) -> Vector:
        return [self.w.where(flag, a, b) for a, b in zip(chosen, other, strict=True)]

    def holds(self, dual: bool) -> Flag:
        return self.contains(self._own(self.w.argument), dual)

    def scale(self) -> None:
        w, s, y = self.w, self._own(self.w.cone_slack), self._own(self.w.y)
        gap, roots = dot(s, y), self.hessian_roots(y)
        third = _normalized(_cross(y, self.outside))
        of_y, turned, of_third = ([dot(r, v) for r in roots] for v in (y, self.outside, third))
        of_second = _across(turned, of_y)
        left = _across(_across(of_third, of_y), of_second)
        bent = [dot([r[k] for r in roots], of_second) for k in range(3)]
        weights = 1 / gap, gap / 3 / dot(of_second, of_second), gap / 3 * dot(left, left)
        self._keep([s, bent, third], w.spectrum, weights)
        self.write_block()

    def correct(self, centre: Real, trust: Real) -> None:
        w, y, move = self.w, self._own(self.w.y), self._own(self.w.dy)
        factor = trust * dot(self._own(w.cone_slack), y) / 6
        pairs = zip(y, move, strict=True)
        found = self.slack_for([Sloped(Sloped(a, d), Sloped(a + d, w.real(0))) for a, d in pairs])
        self._store(w.aim, [centre * s.value.value + factor * s.slope.slope for s in found])

    def project(self) -> None:
        w, v = self.w, self._own(self.w.argument)
        size = w.largest(map(abs, v))
        point = [ratio(-part, size) for part in v]
        primal, dual, primal_turn, dual_turn = self.rays(point)
        of_s = (dot(point, primal) / dot(primal, primal)).at_least(0)
        of_y = (-dot(point, dual) / dot(dual, dual)).at_least(0)
        side = _normalized(_cross(primal, dual))
        slides = (of_s + HAIR) * abs(dot(primal_turn, side))  # the turns decide on a face's edge
        bends = (of_y + HAIR) * abs(dot(dual_turn, side))
        shares: Vector = [w.real(~(of_s > 0)), w.real(of_y > 0), ratio(bends, slides + bends)]
        free, held = self.contains(point, False), self.contains([-part for part in point], True)
        shares = self._choose(free, [0] * 3, self._choose(held, [1] * 3, shares))
        self._keep([_normalized(primal), _normalized(dual), side], w.shares, shares)
        self.apply(w.shares, w.argument, w.result)  # a projection on a cone is homogeneous

    def apply(self, weights: Reals, source: Reals, target: Reals) -> None:
        basis = [[self.w.basis[self.base + 3 * k + j] for j in range(3)] for k in range(3)]
        along = [weights[self.slot + k] * dot(basis[k], self._own(source)) for k in range(3)]
        self._store(target, [dot([vector[j] for vector in basis], along) for j in range(3)])
