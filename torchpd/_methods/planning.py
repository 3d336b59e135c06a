"""Choosing the schedule and each block's solver for a general problem."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from .._base.part import converted
from ..schedules import Accelerated, Constant
from ..schedules._binding import bind
from ..schedules._rule import Facts, Rule
from .problem import Problem
from .settings import Settings
from .subproblems import Precision, Solvers, choose_solver, is_cheap_exactly


class Recipe(NamedTuple):
    """How a layer wants its problem iterated."""

    algorithm: str
    method: str  # "exact", "linearized" or "auto", which linearizes what has no cheap solver
    average: bool = False
    subtol: float | None = None
    over_relax: bool = False  # in the default schedule


def plan(problem: Problem, recipe: Recipe, settings: Settings) -> tuple[Rule, Solvers]:
    (algorithm, method), blocks, batch = recipe[:2], problem.blocks, problem.batch()
    schedule, factors = converted((settings.schedule, settings.factors), lambda t: t.to(batch))
    free = settings.converges and schedule is None
    precision = Precision(recipe.subtol, settings.tol > 0 or recipe.subtol is not None, free)
    auto = method == "auto"
    linearized = [
        not is_cheap_exactly(b, precision) if auto else method == "linearized" for b in blocks
    ]
    over_relax = recipe.over_relax and schedule is None
    if schedule is None:
        schedule = Accelerated() if algorithm == "LALM" and not linearized[0] else Constant()
    if isinstance(schedule, Accelerated):
        if algorithm == "LALM" and method == "linearized":
            algorithm = "LADMM"  # Remark 2.2
        # Theorem 2.6 cannot linearize x, nor Theorem 2.9 y; a given Q is a linearization.
        linearizes_z = algorithm == "LADMM" and (linearized[-1] or schedule.Q is not None)
        linearized = [False] * (len(blocks) - 1) + [linearizes_z]
    elif auto:  # a given weight is the paper's, next to the exact augmented term
        weights = (schedule.P,) if algorithm == "LALM" else (schedule.P, schedule.Q)[-len(blocks) :]
        linearized = [flag and w is None for flag, w in zip(linearized, weights, strict=True)]
    facts = Facts(algorithm, blocks, tuple(linearized))
    rule = bind(schedule, factors, facts, may_sync=precision.may_sync, over_relax=over_relax)
    solvers = []
    for index, (block, weight) in enumerate(zip(blocks, rule.weights, strict=True)):
        matrix = weight if isinstance(weight, Tensor) else None
        if matrix is not None and block.zero.shape[block.batch_ndim :] != matrix.shape[-1:]:
            raise ValueError(
                f"a proximal weight of shape {tuple(matrix.shape)} does not fit a variable of "
                f"shape {tuple(block.zero.shape[block.batch_ndim :])}"
            )
        solver = choose_solver(
            block,
            linearized=linearized[index],
            matrix=matrix,
            fixed_identity=rule.fixed_identity(index),
            definite=algorithm == "LALM" or (isinstance(weight, float) and weight > 0),
            precision=precision,
        )
        solvers.append(solver)
    return rule, solvers
