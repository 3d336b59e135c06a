"""y·exp(x / y) ≤ z, whose dual has the barrier −log(v − u − u·log(−w/u)) − log(−u) − log w."""

from __future__ import annotations

from typing import Any

from ...._jit.program import Flag, where
from ...cones.exponential import CENTER
from ..frame import EPS
from .ruled import WIDEST_LOG, Rays, RuledCone, Vector, choose

_LARGEST_RHO = 1 / EPS


class ExponentialCone(RuledCone):
    outside = 0, 1, -1

    def set_unit(self) -> None:
        self._store(self.w.result, CENTER)

    def contains(self, point: Vector, dual: bool) -> Flag:
        x, y, z = (point[0] - point[1], -point[0], point[2]) if dual else point
        return (y > 0) & (z > 0) & (y * (z / y).log() > x)

    def _room(self, y: Vector) -> tuple[Any, Any]:
        """The argument of the barrier's first logarithm, and the logarithm within that."""
        u, v, w = y
        log = (-w / u).log()
        return v - u - u * log, log

    def slack_for(self, y: Vector) -> Vector:
        (u, _, w), (room, log) = y, self._room(y)
        return 1 / u - log / room, 1 / room, (1 - u / room) / w

    def hessian_roots(self, y: Vector) -> list[Vector]:
        (u, _, w), (room, log) = y, self._room(y)
        curved, zero = (-u / room).sqrt(), self.w.real(0)
        normal = -log / room, 1 / room, -u / (w * room)
        return [normal, (curved / u, zero, -curved / w), (1 / u, zero, zero), (zero, zero, 1 / w)]

    def rays(self, point: Vector) -> Rays:
        """Finds the ρ of the rays (ρ, 1, exp ρ) and (−1, ρ − 1, exp −ρ)."""
        x, y, z = point

        def excess(rho: Any) -> Any:
            growth = rho.exp()
            return ((rho - 1) * x + y) * growth - (x - rho * y) / growth - z * (rho * rho - rho + 1)

        # Between these both rays have a positive multiple.
        low = where(x > 0, 1 - y / x, -_LARGEST_RHO).within(-_LARGEST_RHO, _LARGEST_RHO)
        high = where(y > 0, x / y, _LARGEST_RHO).within(-_LARGEST_RHO, _LARGEST_RHO)
        ends = (end.within(-WIDEST_LOG, WIDEST_LOG) for end in (low, high))
        rho = self.root(excess, *ends).within(low, high)
        small = (-abs(rho).at_most(2 * WIDEST_LOG)).exp()
        down, up = where(rho > 0, small, 1), where(rho > 0, 1, small)
        rays = (rho * down, down, up), (-up, (rho - 1) * up, down), (down, 0, up), (0, up, -down)
        # On the face y = 0, the last coordinate is projected by itself.
        flat = (-1, 0, 0), (0, 1, 0), (0, 0, z > 0), (0, 0, z <= 0)
        return Rays(*map(choose, [(x <= 0) & (y <= 0)] * 4, flat, rays))
