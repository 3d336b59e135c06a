"""Algorithm 1 or 2 on whole blocks: from a problem to its solution, with the gradient."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import largest, ratio, select
from .._base.memory import require_arrays
from .._methods.converging import Converging
from .._methods.domain import interior_point
from .._methods.equilibration import equilibrated
from .._methods.general import General
from .._methods.guards import has_solution
from .._methods.loop import iterate
from .._methods.planning import Recipe, plan
from .._methods.problem import Point, Problem
from .._methods.released.penalty import Released
from .._methods.scales import Scales
from .._methods.settings import Settings
from .._methods.strict import Strict
from .._solution import Callback, Solution, Status, Violation, report
from .._torch.layer import poison
from .derivative.of_blocks import attach_gradient, confirmation

_ARRAYS_PER_VARIABLE = 12  # at least; the simplest problem was measured at 19

BlockStart = tuple[Sequence[Tensor | None], Tensor | None]  # each variable, and the dual


def settled(status: Tensor, parts: Sequence[Tensor]) -> list[Tensor]:
    """Cut problems without a solution out of the graph, and fill those not finite with NaN."""
    broken = status == int(Status.NOT_FINITE)
    kept = has_solution(status) | broken
    return [poison(broken, select(kept, part, part.detach())) for part in parts]


@torch.no_grad()
def _violation(problem: Problem, solution: Solution) -> Violation:
    """The largest violation of a constraint, absolute and relative, for a failure's message."""
    images = problem.point(solution.x).images
    violation = problem.violation(images)
    absolute, *sizes = (largest(v, problem.batch_ndim) for v in (violation, *images))
    return Violation(absolute, ratio(absolute, functools.reduce(torch.maximum, sizes)))


def _origin(problem: Problem, start: BlockStart, settings: Settings, is_free: bool) -> Point:
    """The given start or zero, moved into the smooth term's domain."""
    (starts, dual), last = start, problem.blocks[-1]
    variables = [b.zero if x is None else x for b, x in zip(problem.blocks, starts, strict=True)]
    if last.may_leave_domain:
        center = interior_point(problem, last.zero, settings.tol > 0)
        usable = last.in_domain(variables[-1])
        variables[-1] = select(usable, variables[-1], center)
        # The scales set the iterates, which must not change where the start was usable.
        last.center = select(usable & (not is_free), last.zero, center)
    return problem.point(tuple(variables), dual)


def _method(
    layer: str,
    problem: Problem,
    recipe: Recipe,
    start: BlockStart,
    settings: Settings,
    strict: bool,
) -> tuple[General, Scales]:
    """The method for this mode, and the scales by which its answer is judged."""
    is_free = strict and settings.may_reroute
    rule, solvers = plan(problem, recipe, settings)
    origin = _origin(problem, start, settings, is_free)
    kind = Converging if is_free else Strict if strict else Released
    method = kind(problem, rule, solvers, origin, settings, average=recipe.average)
    if not isinstance(method, Strict):
        return method, method.scales
    if is_free:
        method.confirm = confirmation(layer, problem, method.units, settings)
    return method, method.units


def _screened(
    problem: Problem, faults: Iterable[arguments.Fault], dual: Tensor | None, tol: float
) -> Tensor | None:
    """Refuse bad data. With `tol=0` that would need the host, so the first dual becomes NaN."""
    if tol:
        arguments.refuse_faults(faults)
        return dual
    for mask, _ in faults:
        dual = poison(mask.any(), problem.point(tuple(b.zero for b in problem.blocks), dual).dual)
    return dual


def solve_eagerly(
    layer: str,
    problem: Problem,
    recipe: Recipe,
    faults: Iterable[arguments.Fault],
    start: BlockStart,
    settings: Settings,
    shown: Callable[[Solution], Solution],
    callback: Callback | None,
    *,
    strict: bool,
) -> Solution:
    """Iterate, report failures, and attach the gradient.

    Args:
        shown: Turns a solution of the blocks into what the layer returns.
        strict: Whether a solve with a `tol` also judges each entry on its own.
    """
    (starts, dual), batch, stated = start, problem.batch(), problem
    require_arrays(_ARRAYS_PER_VARIABLE, [b.zero.shape for b in problem.blocks], batch, layer)
    dual, strict = _screened(problem, faults, dual, settings.tol), strict and settings.tol > 0
    problem, rows = equilibrated(problem) if strict and settings.may_reroute else (problem, None)
    if rows is not None and dual is not None:
        dual = dual / rows

    def present(solution: Solution) -> Solution:
        return shown(solution if rows is None else solution._replace(dual=rows * solution.dual))

    with torch.set_grad_enabled(torch.is_grad_enabled() and settings.unrolled):
        method, scales = _method(layer, problem, recipe, (starts, dual), settings, strict)
        found = iterate(method, batch, callback and (lambda step: callback(present(step))))
    outcome = found.status, found.residual, settings.tol, settings.on_failure
    report(layer, *outcome, violation=_violation(stated, found) if strict else None)
    if torch.is_grad_enabled() and not settings.unrolled:
        found = attach_gradient(layer, problem, scales, found, settings)
    *x, dual = settled(found.status, (*found.x, found.dual))
    return present(found._replace(x=tuple(x), dual=dual))
