"""|z| ≤ x^α·y^β, with β = 1 − α.

The dual has the barrier −log(g² − w²) − β·log u − α·log v, where g = (u/α)^α·(v/β)^β.
"""

from __future__ import annotations

from typing import Any

from ...._jit.program import Flag, Index, where
from ...._jit.sloped import Sloped
from ..frame import EPS, Workspace
from .ruled import WIDEST_LOG, Rays, RuledCone, Vector


class PowerCone(RuledCone):
    outside = 1, -1, 0

    def __init__(self, w: Workspace, number: Index) -> None:
        super().__init__(w, number)
        self.alpha = w.exponent[number]
        self.beta = 1 - self.alpha

    def _log_mean(self, x: Any, y: Any) -> Any:
        return self.alpha * x.log() + self.beta * y.log()

    def _dual_mean(self, y: Vector) -> Any:
        return self._log_mean(y[0] / self.alpha, y[1] / self.beta).exp()

    def set_unit(self) -> None:
        self._store(self.w.result, ((1 + self.alpha).sqrt(), (1 + self.beta).sqrt(), 0))

    def contains(self, point: Vector, dual: bool) -> Flag:
        x, y, z = point
        mean = self._dual_mean(point) if dual else self._log_mean(x, y).exp()
        return (x > 0) & (y > 0) & (mean > abs(z))

    def slack_for(self, y: Vector) -> Vector:
        (u, v, w), mean, alpha, beta = y, self._dual_mean(y), self.alpha, self.beta
        inverse = 2 / ((mean - w) * (mean + w))
        gain = mean * mean * inverse
        return (alpha * gain + beta) / u, (beta * gain + alpha) / v, -w * inverse

    def hessian_roots(self, y: Vector) -> list[Vector]:
        (u, v, w), mean, alpha, beta = y, self._dual_mean(y), self.alpha, self.beta
        below, above, zero = 1 / (mean - w), 1 / (mean + w), self.w.real(0)
        curved = (alpha * beta * mean * (below + above)).sqrt()
        sides = [
            (alpha * mean / u * side, beta * mean / v * side, sign * side)
            for sign, side in ((-1, below), (1, above))
        ]
        axes = (beta.sqrt() / u, zero, zero), (zero, alpha.sqrt() / v, zero)
        return [*sides, (curved / u, -curved / v, zero), *axes]

    def rays(self, point: Vector) -> Rays:
        """Finds the ratio in which the two rays share |z|; their x and y follow from that."""
        w, height, weights = self.w, abs(point[2]).at_least(EPS**2), (self.alpha, self.beta)

        def parts(log_ratio: Any) -> tuple[Any, Any, list[Any]]:
            """The heights of both rays, and the first one's x and y."""
            odds = log_ratio.exp()
            other = height / (1 + odds)
            own = other * odds
            pairs = zip(point, weights, strict=False)
            return own, other, [self._positive_root(at, a * own * other) for at, a in pairs]

        def excess(log_ratio: Any) -> Any:
            own, _, (x, y) = parts(log_ratio)
            return own.log() - self._log_mean(x, y)

        widest = w.real(2 * WIDEST_LOG)  # x and y may go with the root of the ratio
        own, other, (x, y) = parts(self.root(excess, -widest, widest))
        u, v = self.alpha * own * other / x, self.beta * own * other / y
        sign, zero = where(point[2] < 0, -1, 1), w.real(0)
        of_s, of_y = 1 / (x + y + own), 1 / (u + v + other)
        x, y, u, v = of_s * x, of_s * y, of_y * u, of_y * v
        turns = (self.beta * x, -self.alpha * y, zero), (-self.beta * u, self.alpha * v, zero)
        return Rays((x, y, sign * own * of_s), (u, v, -sign * other * of_y), *turns)

    def _positive_root(self, at: Any, product: Any) -> Any:
        """The positive x with x·(x − at) = product, without cancellation."""
        value = product.value if isinstance(product, Sloped) else product
        radius = (at * at + 4 * value).sqrt()
        x = where(at > 0, 0.5 * (at + radius), 2 * value / (radius - at))
        return Sloped(x, product.slope / radius) if isinstance(product, Sloped) else x
