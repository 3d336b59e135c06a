"""Setting up the stages for a screened problem, and running them in its own units."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._solution import Callback, Solution
from ...schedules._rule import Schedule
from ..loop import Budget, iterate
from .engine import PiecewiseEngine
from .linear import Schur, factor_curvature
from .optimality import Products
from .polish import stiffness
from .problem import Piecewise, Units, equilibrate
from .splitting import first_stage


class Factorization(NamedTuple):
    """What the forward pass works out from the matrices, and the backward pass reuses."""

    units: Units
    shift: Tensor  # the negative curvature of Q in those units; zero unless all stages run
    schur: Schur | None


def is_staged(budget: Budget) -> bool:
    """Fixed and unrolled solves are Algorithm 2 alone."""
    return budget.tol > 0 and not budget.unrolled


class Stages:
    def __init__(self, problem: Piecewise, budget: Budget, use_schur: bool) -> None:
        units = equilibrate(problem)
        self.problem, self.budget = units.apply(problem), budget
        shift, schur = torch.zeros_like(units.column[..., :1]), None
        if is_staged(budget) and not problem.is_diagonal:
            root, shift = factor_curvature(self.problem.Q)
            schur = Schur.build(self.problem, root) if use_schur else None
        self.factorization = Factorization(units, shift, schur)

    def run(
        self,
        batch: torch.Size,
        start: tuple[Tensor | None, Tensor | None],
        schedule: Schedule | None,
        factors: Tensor | None,
        kernels: Any,
        callback: Callback | None,
    ) -> tuple[Solution, Tensor]:
        """The solution, with y as its dual, and multipliers that are zero in inactive rows."""
        (units, shift, schur), problem, budget = self.factorization, self.problem, self.budget
        x = None if start[0] is None else start[0] / units.column
        y = None if start[1] is None else start[1] / units.row
        staged = is_staged(budget)
        first = first_stage(
            problem, batch, (x, y), schedule, factors, budget, shift if staged else None
        )
        engine: Any = first.engine
        if staged:
            engine = PiecewiseEngine(problem, first, schur, shift, budget, x is not None, kernels)

        def unscaled(solution: Solution) -> Solution:
            x, y = solution[:2] if staged else first.convert(solution.x, solution.dual)
            return solution._replace(x=x * units.column, dual=y * units.row)

        shown = callback and (lambda step: callback(unscaled(step)))
        solution = unscaled(iterate(engine, shift.new_zeros(batch), shown))
        if staged and budget.max_iter > engine.handover:
            return solution, solution.dual
        with torch.no_grad():  # Algorithm 2's multipliers only tend to zero
            point = Products.at(problem, solution.x / units.column, solution.dual / units.row)
            sharp = problem.multipliers(point.image, point.y, stiffness(problem, point))
        return solution, sharp * units.row
