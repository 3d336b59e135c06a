"""y·exp(x / y) ≤ z, whose dual has the barrier −log(v − u − u·log(−w/u)) − log(−u) − log w."""

from __future__ import annotations

from typing import Any

from ...._jit.program import Flag
from ...cones.exponential import CENTER
from ..frame import EPS
from .ruled import Rays, Ruled, Vector

_WIDEST = 40.0  # beyond this x / y, the exponential is below rounding beside 1
_FARTHEST = 1 / EPS


class Exponential(Ruled):
    outside = 0, 1, -1

    def set_unit(self) -> None:
        self._store(self.w.result, CENTER)

    def contains(self, point: Vector, dual: bool) -> Flag:
        x, y, z = (point[0] - point[1], -point[0], point[2]) if dual else point
        return (y > 0) & (z > 0) & (y * (z / y).log() > x)

    def _room(self, y: Vector) -> tuple[Any, Any]:
        u, v, w = y
        log = (-w / u).log()
        return v - u - u * log, log

    def slack_for(self, y: Vector) -> Vector:
        (u, _, w), (room, log) = y, self._room(y)
        return 1 / u - log / room, 1 / room, (1 - u / room) / w

    def hessian_roots(self, y: Vector) -> list[Vector]:
        (u, _, w), (room, log) = y, self._room(y)
        bend, zero = (-u / room).sqrt(), self.w.real(0)
        normal = -log / room, 1 / room, -u / (w * room)
        return [normal, (bend / u, zero, -bend / w), (1 / u, zero, zero), (zero, zero, 1 / w)]

    def rays(self, point: Vector) -> Rays:
        """They are (ρ, 1, exp ρ) and (−1, ρ − 1, exp −ρ)."""
        w, (x, y, z) = self.w, point

        def excess(rho: Any) -> Any:
            growth = rho.exp()
            return ((rho - 1) * x + y) * growth - (x - rho * y) / growth - z * (rho * rho - rho + 1)

        # Between these both rays have a positive multiple.
        low = w.where(x > 0, 1 - y / x, -_FARTHEST).within(-_FARTHEST, _FARTHEST)
        high = w.where(y > 0, x / y, _FARTHEST).within(-_FARTHEST, _FARTHEST)
        ends = (end.within(-_WIDEST, _WIDEST) for end in (low, high))
        rho = self.root(excess, *ends).within(low, high)
        small = (-abs(rho).at_most(2 * _WIDEST)).exp()
        down, up = w.where(rho > 0, small, 1), w.where(rho > 0, 1, small)
        zero, one = w.real(0), w.real(1)
        curved = (rho * down, down, up), (-up, (rho - 1) * up, down)
        turns = (down, zero, up), (zero, up, -down)
        # On the face y = 0, the last coordinate is projected by itself.
        flat = (-one, zero, zero), (zero, one, zero), (zero, zero, w.real(z > 0))
        on_face = (x <= 0) & (y <= 0)
        pairs = zip((*flat, (zero, zero, w.real(z <= 0))), (*curved, *turns), strict=True)
        return Rays._make(self._choose(on_face, *pair) for pair in pairs)
