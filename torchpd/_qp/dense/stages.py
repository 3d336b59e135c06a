"""Setting up the stages for a screened problem, and running them in its own units."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._methods.loop import Budget, iterate
from ..._solution import Callback, Solution
from ...schedules._rule import Schedule
from ..optimality import Magnitudes
from ..problem import Piecewise
from ..units import Units, equilibrate
from .linear import Schur, factor_curvature
from .polish import Prepared, judged, rough_guess
from .splitting import first_stage
from .staging import PiecewiseEngine


class Factorization(NamedTuple):
    """What the forward pass works out from the matrices, and the backward pass reuses."""

    units: Units
    shift: Tensor  # the negative curvature of Q in those units; zero unless all stages run
    definite: Tensor
    schur: Schur | None


def is_staged(budget: Budget) -> bool:
    """Fixed and unrolled solves are Algorithm 2 alone."""
    return budget.tol > 0 and not budget.unrolled


class Stages:
    def __init__(
        self, problem: Piecewise, budget: Budget, use_schur: bool, scheduled: bool
    ) -> None:
        units = equilibrate(problem, thorough=is_staged(budget) and not scheduled)
        self.problem, self.budget = units.apply(problem), budget
        shift, schur = torch.zeros_like(units.column[..., :1]), None
        definite = (self.problem.diagonal() > 0).all(-1, keepdim=True)
        if is_staged(budget) and not problem.is_diagonal:
            root, shift, definite = factor_curvature(self.problem.Q)
            schur = Schur.build(self.problem, root) if use_schur else None
        self.factorization = Factorization(units, shift, definite, schur)

    def run(
        self,
        batch: torch.Size,
        start: tuple[Tensor | None, Tensor | None],
        schedule: Schedule | None,
        factors: Tensor | None,
        kernels: Any,
        callback: Callback | None,
    ) -> tuple[Solution, Tensor]:
        """The solution, with y as its dual, and multipliers that tell the active rows.

        The dual of an infeasible problem is its certificate, if the stages found one.
        """
        units, shift, definite, schur = self.factorization
        problem, budget = self.problem, self.budget
        x = None if start[0] is None else start[0] / units.column
        y = None if start[1] is None else start[1] / units.row
        staged = is_staged(budget)
        first = first_stage(
            problem, batch, (x, y), schedule, factors, budget, shift if staged else None
        )
        with torch.no_grad():
            sizes = Magnitudes.of(problem, batch, may_sync=budget.tol > 0)
            prepared = Prepared(problem, sizes, shift, definite, schur)
        engine: Any = first.engine
        if staged:
            engine = PiecewiseEngine(prepared, first, budget, x is not None, kernels)

        def converted(solution: Solution) -> Solution:
            x, y = solution[:2] if staged else first.convert(solution.x, solution.dual)
            return solution._replace(x=x, dual=y)

        def unscaled(solution: Solution) -> Solution:
            return solution._replace(x=solution.x * units.column, dual=solution.dual * units.row)

        shown = callback and (lambda step: callback(unscaled(converted(step))))
        solution = converted(iterate(engine, shift.new_zeros(batch), shown))
        with torch.no_grad():
            x, y = solution[:2]
            if not staged or budget.max_iter <= engine.handover:
                y = rough_guess(problem, x, y)
            held = judged(prepared, x, y)[0].held
        if budget.tol and not staged:
            inside = problem.within_bounds(x.detach())
            solution = solution._replace(x=inside + (x - x.detach()))
        return unscaled(solution), held * units.row
