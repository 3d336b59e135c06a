"""Algorithm 1: one iteration of the accelerated linearized augmented Lagrangian method.

Equation numbers are those of Xu's paper, which docs/algorithms.md cites.
"""

from __future__ import annotations

from torch import Tensor

from .._base.batch import spread
from ..schedules._rule import Step
from .problem import Point, Problem
from .subproblems.base import Solvers


def linearization_point(x: Tensor, mean: Tensor, step: Step) -> Tensor:
    """x̂ of (7)."""
    return x if step.alpha is None else mean + spread(step.alpha, x) * (x - mean)


def update(
    problem: Problem, solvers: Solvers, point: Point, gradient: Tensor | None, step: Step
) -> Point:
    """Updates (8) and (10), given ∇f(x̂). The caller keeps the mean (9)."""
    (x,), dual, A = point.variables, point.dual, problem.blocks[0].operator
    slope = A.adjoint(spread(step.beta, dual) * problem.violation(point.images) - dual)
    moved = solvers[0](x, slope if gradient is None else slope + gradient, step.metrics[0])
    images = (A(moved),)
    return Point((moved,), images, dual - spread(step.gamma, dual) * problem.violation(images))
