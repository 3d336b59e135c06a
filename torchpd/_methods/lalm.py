"""Algorithm 1, the accelerated linearized augmented Lagrangian method.

An iteration takes ∇f at x̂, and then makes updates (8) and (10). Those are `ladmm.update` on a
single block. The caller keeps the mean (9).

Equation numbers are those of Xu's paper, which docs/algorithms.md cites.
"""

from __future__ import annotations

from torch import Tensor

from .._base.batch import spread
from ..schedules._rule import Step


def linearization_point(x: Tensor, mean: Tensor, step: Step) -> Tensor:
    """x̂ of (7)."""
    return x if step.alpha is None else mean + spread(step.alpha, x) * (x - mean)
