"""Over-relaxation of a rule's early iterations."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from torch import Tensor

from .._base.batch import Scalar
from ._rule import Count, ModifiedRule, Rule, Step

_RELAXED_STEPS = 20_000
SETTLING_FROM = 200  # a solve that ends sooner would lose more to plain steps than it can gain
_SETTLING_STEPS = 3  # two sufficed down to tol=1e-7 in float32


class Stretch(NamedTuple):
    """How far over-relaxation goes, and how soon after a restart."""

    extra: float = 0.9  # the relaxation tends to 1 + this; 2 is the limit of stability
    ramp: float = 2.0  # iterations after which half of it applies; the first moves are long already


USUAL_STRETCH = Stretch()


class OverRelaxed(ModifiedRule):
    """Stretches the primal and the dual move alike, which nearly halves TV's iteration count.

    The paper's theorems do not cover that, so the plain rule takes over after `_RELAXED_STEPS`.
    """

    relaxes = True

    def __init__(self, base: Rule, stretch: Stretch = USUAL_STRETCH) -> None:
        super().__init__(base)
        self.stretch = stretch

    def _is_stretched(self, total: Count) -> bool | Tensor:
        """Whether iteration number `total` is over-relaxed."""
        return total <= _RELAXED_STEPS

    def step(self, total: Count, age: Scalar, penalty: Scalar, lipschitz: Scalar) -> Step:
        step = self.base.step(total, age, penalty, lipschitz)
        extra, ramp = self.stretch
        stretch = 1 + extra * age / (age + ramp) * self._is_stretched(total)
        return step._replace(gamma=stretch * step.gamma, relaxation=stretch)


def next_square(total: Any) -> Any:
    """The least square that is not below `total`."""
    if isinstance(total, Tensor):
        return total.float().sqrt().ceil().square()
    return (math.isqrt(total - 1) + 1) ** 2


class Settling(OverRelaxed):
    """Over-relaxed, but for a few plain steps that end at each square number.

    Stretched steps barely damp a zigzag, so rounding errors pile up in one. Under a large weight
    its variation alone keeps the duality gap above `tol`. Plain steps remove it at once.
    """

    def _is_stretched(self, total: Count) -> bool | Tensor:
        between = (total <= SETTLING_FROM) | (next_square(total) - total >= _SETTLING_STEPS)
        return between & super()._is_stretched(total)
