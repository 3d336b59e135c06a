"""Running a general problem forward and attaching its gradient."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._backward.guards import has_solution, report_backward
from .._backward.kkt import attach_gradient
from .._base import arguments
from .._base.batch import select
from .._methods.general import GeneralEngine
from .._methods.loop import iterate
from .._methods.planning import plan
from .._methods.problem import Problem
from .._methods.subproblems import Precision
from .._solution import Callback, Solution, Status, report
from .base import poison
from .frozen_schedule import explain_missing_gradient
from .options import Options, Settings

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Job(NamedTuple):
    """What a layer adds to a problem."""

    layer: str
    algorithm: str
    method: str
    present: Callable[[Solution], Solution]  # from the blocks to what the layer returns
    average: bool = False
    subtol: float | None = None
    over_relax: bool = False  # in the default schedule


def eagerly(function: _Function) -> _Function:
    """Keep torch.compile out of code that calls user objects, without importing the compiler."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    return wrapper  # type: ignore


def settle(solution: Solution) -> Solution:
    """Cut problems without a solution out of the graph, and fill those not finite with NaN."""
    values = (*solution.x, solution.dual)
    broken = solution.status == int(Status.NOT_FINITE)
    kept = select(has_solution(solution.status) | broken, values, tuple(v.detach() for v in values))
    *variables, dual = (poison(broken, value) for value in kept)
    return solution._replace(x=tuple(variables), dual=dual)


def solve_general(
    job: Job,
    problem: Problem,
    faults: Iterable[tuple[Tensor, str]],
    options: Options,
    settings: Settings,
    starts: Sequence[Tensor | None],
    dual: Tensor | None,
    callback: Callback | None,
) -> Solution:
    batch = problem.batch()
    if settings.tol:
        arguments.refuse_faults(faults)
    else:  # raising would need the host, so bad data gives NaN
        for mask, _ in faults:
            dual = poison(
                mask.any(), problem.point(tuple(b.zero for b in problem.blocks), dual).dual
            )
    schedule, factors = options.fixed_schedule(), options.learned_factors(batch)
    with torch.set_grad_enabled(torch.is_grad_enabled() and settings.unrolled):
        schedule = schedule and schedule._converted(lambda tensor: tensor.to(batch))
        precision = Precision(job.subtol, settings.tol > 0 or job.subtol is not None)
        chosen = plan(
            job.algorithm, problem, schedule, factors, job.method, precision, job.over_relax
        )
        pairs = zip(problem.blocks, starts, strict=True)
        origin = problem.point(tuple(block.zero if x is None else x for block, x in pairs), dual)
        engine = GeneralEngine(problem, *chosen, origin, settings.budget, average=job.average)
        solution = iterate(engine, batch, callback and (lambda step: callback(job.present(step))))
    report(job.layer, solution.status, solution.residual, settings.tol, settings.on_failure)
    if torch.is_grad_enabled() and not settings.unrolled:
        limits = settings.backward_tol, settings.backward_max_iter
        solution = attach_gradient(
            problem,
            engine.scales,
            solution,
            *limits,
            lambda residual: report_backward(job.layer, residual, limits[0], settings.on_failure),
        )
        solution = solution._replace(
            x=tuple(explain_missing_gradient(x, factors) for x in solution.x)
        )
    return job.present(settle(solution))
