"""Choosing the schedule and each block's solver for a general problem."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from .._base.part import converted
from ..schedules import Accelerated, Constant
from ..schedules._binding import bind
from ..schedules._rule import Facts, Rule, Schedule
from .problem import Block, Problem
from .settings import Settings
from .subproblems.base import Precision, Solvers, Subproblem
from .subproblems.choice import choose_solver, is_cheap_exactly


class Recipe(NamedTuple):
    """How a layer wants its problem iterated."""

    algorithm: str
    method: str  # "exact", "linearized" or "auto", which linearizes what has no cheap solver
    average: bool = False
    subtol: float | None = None
    over_relax: bool = False  # in the default schedule


def _facts(problem: Problem, recipe: Recipe, schedule: Schedule, linearized: list[bool]) -> Facts:
    """The algorithm and the linearized blocks, changed to what the schedule's theorem covers."""
    algorithm, blocks = recipe.algorithm, problem.blocks
    if isinstance(schedule, Accelerated):
        if recipe.method == "linearized":
            algorithm = "LADMM"  # for LALM, this is Remark 2.2
        # Theorem 2.6 cannot linearize x, nor Theorem 2.9 y; a given Q is a linearization.
        linearizes_z = algorithm == "LADMM" and (linearized[-1] or schedule.Q is not None)
        linearized = [False] * (len(blocks) - 1) + [linearizes_z]
    elif recipe.method == "auto":  # a given weight is the paper's, next to the exact augmented term
        weights = (schedule.P,) if algorithm == "LALM" else (schedule.P, schedule.Q)[-len(blocks) :]
        linearized = [flag and w is None for flag, w in zip(linearized, weights, strict=True)]
    return Facts(algorithm, blocks, tuple(linearized))


def _solver(rule: Rule, index: int, block: Block, precision: Precision) -> Subproblem:
    weight, shape = rule.weights[index], block.zero.shape[block.batch_ndim :]
    matrix = weight if isinstance(weight, Tensor) else None
    if matrix is not None and shape != matrix.shape[-1:]:
        raise ValueError(
            f"a proximal weight of shape {tuple(matrix.shape)} does not fit a variable of "
            f"shape {tuple(shape)}"
        )
    return choose_solver(
        block,
        linearized=rule.facts.linearized[index],
        matrix=matrix,
        fixed_identity=rule.fixed_identity(index),
        definite=rule.facts.algorithm == "LALM" or (isinstance(weight, float) and weight > 0),
        precision=precision,
    )


def plan(problem: Problem, recipe: Recipe, settings: Settings) -> tuple[Rule, Solvers]:
    """The rule that gives each iteration's parameters, and a solver for each block."""
    blocks, batch = problem.blocks, problem.batch()
    schedule, factors = converted((settings.schedule, settings.factors), lambda t: t.to(batch))
    may_sync = settings.tol > 0 or recipe.subtol is not None
    precision = Precision(recipe.subtol, may_sync, settings.may_reroute)
    linearized = [recipe.method == "linearized"] * len(blocks)
    if recipe.method == "auto":
        linearized = [not is_cheap_exactly(block, precision) for block in blocks]
    over_relax = recipe.over_relax and schedule is None
    if schedule is None:
        schedule = Accelerated() if recipe.algorithm == "LALM" and not linearized[0] else Constant()
    facts = _facts(problem, recipe, schedule, linearized)
    rule = bind(schedule, factors, facts, may_sync=may_sync, over_relax=over_relax)
    return rule, [_solver(rule, index, block, precision) for index, block in enumerate(blocks)]
