"""Forward-mode derivatives of a `program`'s formulas. Nested, they give higher ones."""

from __future__ import annotations

from typing import Any


class Sloped:
    """A dual number: a value with its derivative along one direction."""

    def __init__(self, value: Any, slope: Any) -> None:
        self.value, self.slope = value, slope

    def __add__(self, other: Any) -> Sloped:
        if isinstance(other, Sloped):
            return Sloped(self.value + other.value, self.slope + other.slope)
        return Sloped(self.value + other, self.slope)

    def __mul__(self, other: Any) -> Sloped:
        if isinstance(other, Sloped):
            slope = self.slope * other.value + self.value * other.slope
            return Sloped(self.value * other.value, slope)
        return Sloped(self.value * other, self.slope * other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Sloped:
        return Sloped(-self.value, -self.slope)

    def __sub__(self, other: Any) -> Sloped:
        return self + -other

    def __rsub__(self, other: Any) -> Sloped:
        return -self + other

    def __rtruediv__(self, other: Any) -> Sloped:
        inverse = 1 / self.value
        return Sloped(inverse, -self.slope * inverse * inverse) * other

    def __truediv__(self, other: Any) -> Sloped:
        return self * (1 / other)

    def log(self) -> Sloped:
        return Sloped(self.value.log(), self.slope / self.value)

    def exp(self) -> Sloped:
        value = self.value.exp()
        return Sloped(value, value * self.slope)
