"""Algorithm 1 or 2 on whole blocks: from a problem to its solution, with the gradient."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import flatten, largest, ratio, select
from .._base.memory import require_arrays
from .._methods.converging import Converging
from .._methods.domain import interior_point
from .._methods.equilibration import equilibrated
from .._methods.general import General
from .._methods.guards import has_solution
from .._methods.loop import iterate
from .._methods.planning import Recipe, plan
from .._methods.problem import Point, Problem
from .._methods.settings import Settings
from .._methods.strict import Strict
from .._solution import Callback, Solution, Status, Violation, report
from .._torch.frozen_schedule import explain_missing_gradient
from .._torch.layer import poison
from .derivative.of_blocks import attach_gradient, confirmation

_LEAST_ARRAYS = 12  # per variable; the simplest problem was measured at 19


def settled(status: Tensor, parts: Sequence[Tensor]) -> list[Tensor]:
    """Cut problems without a solution out of the graph, and fill those not finite with NaN."""
    broken = status == int(Status.NOT_FINITE)
    kept = has_solution(status) | broken
    return [poison(broken, select(kept, part, part.detach())) for part in parts]


@torch.no_grad()
def _violation(problem: Problem, solution: Solution) -> Violation:
    images = problem.point(solution.x).images
    violation = problem.violation(images)
    absolute, *sizes = (largest(flatten(v, problem.batch_ndim)) for v in (violation, *images))
    return Violation(absolute, ratio(absolute, functools.reduce(torch.maximum, sizes)))


def _origin(
    problem: Problem, starts: Sequence[Tensor | None], dual: Tensor | None, free: bool, sync: bool
) -> Point:
    """The given start or zero, moved into the smooth term's domain."""
    pairs, last = zip(problem.blocks, starts, strict=True), problem.blocks[-1]
    variables = [block.zero if x is None else x for block, x in pairs]
    if last.may_leave_domain:
        center = interior_point(problem, last.zero, sync)
        usable = last.in_domain(variables[-1])
        variables[-1] = select(usable, variables[-1], center)
        # The scales set the iterates, which must not change where the start was usable.
        last.center = select(usable & (not free), last.zero, center)
    return problem.point(tuple(variables), dual)


def solve_eagerly(
    layer: str,
    problem: Problem,
    recipe: Recipe,
    faults: Iterable[arguments.Fault],
    start: tuple[Sequence[Tensor | None], Tensor | None],
    settings: Settings,
    shown: Callable[[Solution], Solution],
    callback: Callback | None,
    *,
    strict: bool,
) -> Solution:
    """`shown` turns the blocks into what the layer returns.

    `strict` judges entries of any size one by one.
    """
    starts, dual = start
    batch, zeros = problem.batch(), tuple(block.zero for block in problem.blocks)
    require_arrays(_LEAST_ARRAYS, [zero.shape for zero in zeros], batch, layer)
    if settings.tol:
        arguments.refuse_faults(faults)
    else:  # raising would need the host, so bad data gives NaN
        for mask, _ in faults:
            dual = poison(mask.any(), problem.point(zeros, dual).dual)
    strict = strict and settings.tol > 0
    # Only a converged answer may be reached by another route than the stated iteration.
    scheduled = settings.schedule is not None or settings.factors is not None
    free = strict and not (settings.unrolled or scheduled)
    stated, (problem, rows) = problem, equilibrated(problem) if free else (problem, None)
    if rows is not None and dual is not None:
        dual = dual / rows

    def present(solution: Solution) -> Solution:
        return shown(solution if rows is None else solution._replace(dual=rows * solution.dual))

    with torch.set_grad_enabled(torch.is_grad_enabled() and settings.unrolled):
        chosen = plan(problem, recipe, settings)
        origin = _origin(problem, starts, dual, free, settings.tol > 0)
        kind = Converging if free else Strict if strict else General
        method = kind(problem, *chosen, origin, settings, average=recipe.average)
        if isinstance(method, Strict) and settings.converges:
            method.confirm = confirmation(layer, problem, method.units, settings)
        solution = iterate(method, batch, callback and (lambda step: callback(present(step))))
    outcome = solution.status, solution.residual, settings.tol, settings.on_failure
    report(layer, *outcome, violation=_violation(stated, solution) if strict else None)
    if torch.is_grad_enabled() and not settings.unrolled:
        scales = method.units if isinstance(method, Strict) else method.scales
        solution = attach_gradient(layer, problem, scales, solution, settings)
        tied = (explain_missing_gradient(x, settings.factors) for x in solution.x)
        solution = solution._replace(x=tuple(tied))
    *x, dual = settled(solution.status, (*solution.x, solution.dual))
    return present(solution._replace(x=tuple(x), dual=dual))
