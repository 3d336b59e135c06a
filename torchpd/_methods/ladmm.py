"""Algorithm 2: one iteration of the accelerated linearized alternating direction method.

Equation numbers are those of Xu's paper, which docs/algorithms.md cites.
"""

from __future__ import annotations

from torch import Tensor

from .._base.batch import spread
from ..schedules._rule import Step
from .problem import Point, Problem
from .subproblems.base import Solvers


def update(
    problem: Problem,
    solvers: Solvers,
    point: Point,
    gradient: Tensor | None,
    step: Step,
    overshoot: Tensor | None,
) -> Point:
    """Updates (15a) to (15c), given ∇h(z). Without a y-block this is Remark 2.2's ALM.

    With an `overshoot`, z and λ see 1 + that times the violation that y leaves.
    """
    variables, images, dual = list(point.variables), list(point.images), point.dual
    seen = list(images)
    for index, block in enumerate(problem.blocks):
        slope = block.operator.adjoint(spread(step.beta, dual) * problem.violation(seen) - dual)
        if block.smooth is not None and gradient is not None:
            slope = slope + gradient
        variables[index] = solvers[index](variables[index], slope, step.metrics[index])
        images[index] = seen[index] = block.operator(variables[index])
        if overshoot is not None and block is not problem.blocks[-1]:
            seen[index] = seen[index].addcmul(spread(overshoot, dual), problem.violation(seen))
    dual = dual - spread(step.gamma, dual) * problem.violation(seen)
    return Point(tuple(variables), tuple(images), dual)


def relax(old: Point, new: Point, step: Step) -> Point:
    """Stretch the last block's move, as learned steps do."""
    if step.relaxation is None:
        return new

    def stretched(before: tuple[Tensor, ...], after: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        move = spread(step.relaxation, after[-1]) * (after[-1] - before[-1])
        return *after[:-1], before[-1] + move

    variables = stretched(old.variables, new.variables)
    return Point(variables, stretched(old.images, new.images), new.dual)
