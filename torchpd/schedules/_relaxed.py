"""Over-relaxation of a rule's early iterations."""

from __future__ import annotations

from typing import Any

from .._base.batch import Scalar
from ._rule import Step, Wrapper

_STRETCH = 0.9  # the relaxation tends to 1 + this; 2 is the limit of stability
_RAMP = 2.0
_STEPS = 20_000


class OverRelaxed(Wrapper):
    """Stretches the primal and the dual move alike, which nearly halves TV's iteration count.

    The paper's theorems do not cover that, so the plain rule takes over after `_STEPS` iterations.
    """

    relaxes = True

    def step(self, total: Any, age: Scalar, penalty: Scalar, lipschitz: Scalar) -> Step:
        step = self.base.step(total, age, penalty, lipschitz)
        stretch = 1 + _STRETCH * age / (age + _RAMP) * (total <= _STEPS)
        return step._replace(gamma=stretch * step.gamma, relaxation=stretch)
