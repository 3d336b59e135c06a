"""Solving cone programs again, until each answer is right in the units that suit it.

An answer's *doubt* is about the residual that it would have in those units, over the tolerance.
"""

from __future__ import annotations

import enum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._base.batch import join, largest, select
from ..._base.host import any_true
from ..._methods.settings import Settings
from ..._solution import Callback, Solution, Status, Violation
from ..._torch.solver import COLD, Pair
from ..in_torch.linear import FLOAT32_TOL
from ..judging import SOLVE_ULPS
from ..outcome import Outcome
from ..piecewise import put_all, take_all
from ..qp_statement import SparseQPData, SparseQPSolver
from ..routing import has_large_cone, is_eligible, kernel_route
from .product import decode
from .scaling import RESOLUTION, SIMILAR, Rescaling

_REFITS = 3
_SHORT_ATTEMPT = 50  # interior-point steps; where more are needed, the units are most likely poor
# The doubt of a right answer, of one whose units never rest, of a first certificate, and of others.
_RIGHT, _RESTLESS, _CERTIFIED, _WRONG = 1, 2, 3, 5


class _Source(enum.Enum):
    """Where the units of an attempt come from."""

    USER = enum.auto()
    ANSWER = enum.auto()  # a first one that only just missed; it must pass the test in them
    DATA = enum.auto()
    REFIT = enum.auto()  # the last attempt's solution


class _SolverInUnits(SparseQPSolver):
    is_scaled = True


PLAIN, SCALED = SparseQPSolver(), _SolverInUnits()


class Attempt(NamedTuple):
    solution: Solution
    violation: Violation
    y: Tensor  # with its ties
    scales: Tensor  # that suit the solution
    doubt: Tensor


def taken(mask: Tensor, data: SparseQPData, *parts: Any) -> Any:
    """The masked problems of the data, and of each of the other parts."""
    tensors, *rest = take_all((PLAIN.tensors(data), *parts), mask)
    return PLAIN.with_tensors(data, tensors), *rest


def attempt(
    solver: SparseQPSolver,
    data: SparseQPData,
    scaling: Rescaling | None,
    start: Pair,
    settings: Settings,
    callback: Callback | None,
) -> Outcome:
    """Solves in these units, or the user's. The start and the outcome are in the user's."""
    if scaling is None and not decode(data.cones).rotated:
        return solver.outcome(data, start, settings, callback)
    if not settings.tol:  # the matrices become dense before the route would check that they fit
        solver.require_memory(data)
    scaled, change = (scaling or Rescaling.of(data, None, settings.tol > 0)).stated()

    def restored(found: Solution) -> Solution:
        return found._replace(x=found.x * change.column, dual=change.dual(found.dual))

    x, y = start
    start = Pair(x if x is None else x / change.column, y if y is None else change.scaled_dual(y))
    shown = callback and (lambda step: callback(restored(step)))
    found, violation, saved = solver.outcome(scaled, start, settings, shown)
    if violation and scaling:  # roughly in the user's units
        violation = violation._replace(absolute=violation.relative * largest(_constants(data)))
    return Outcome(restored(found), violation, {"held": change.dual(saved["held"])})


def _constants(data: SparseQPData) -> Tensor:
    """The sizes of the finite entries of b and h."""
    return join([data.b, data.h], -1).abs().nan_to_num(0.0, 0.0)


def _judged(
    solver: SparseQPSolver,
    scaling: Rescaling,
    source: _Source,
    start: Pair,
    settings: Settings,
    callback: Callback | None = None,
) -> Attempt:
    """Makes an attempt in the units from this source, and finds its doubt."""
    data, scaling = scaling.data, scaling.from_data() if source is _Source.DATA else scaling
    own, applied = (solver, None) if source is _Source.USER else (SCALED, scaling)
    found, violation, saved = attempt(own, data, applied, start, settings, callback)
    (x, _, status, _, residual), y, zero = found, saved["held"], torch.zeros_like(found.residual)
    violation = Violation(*[part.reshape_as(zero) for part in violation or (zero, zero)])
    scaling, misfit = scaling.from_solution(x, y)
    # A tighter tol than that of float32 only has to hold in the units of the solve.
    doubt = (residual.detach() / max(settings.tol, FLOAT32_TOL)).clamp(min=2**-10) * misfit / 8
    is_suspect = scaling.is_unbalanced(x, y)
    if source is _Source.USER:  # the error that the residual allows may swamp an entry of b or h
        error = residual.clamp(min=SOLVE_ULPS * torch.finfo(torch.float64).eps) * largest(x)
        sizes = RESOLUTION * _constants(data)
        is_suspect |= ((sizes > 0) & (sizes < error.unsqueeze(-1))).any(-1)
    doubt = doubt + 2 * _WRONG * is_suspect
    if any_true(failed := ~(found.converged & (doubt <= _RIGHT))):
        wrong = doubt.nan_to_num(torch.inf).clamp(min=_WRONG)
        wrong = wrong.masked_fill(found.converged & (source is _Source.REFIT), _RESTLESS)
        certified = (status == int(Status.INFEASIBLE)) | (status == int(Status.UNBOUNDED))
        doubt = wrong.masked_fill(certified, _CERTIFIED).where(failed, doubt)
    return Attempt(found, violation, y, scaling.scales, doubt)


class _Search(NamedTuple):
    """The attempts so far, per problem."""

    last: Attempt
    best: Attempt
    spent: Tensor  # iterations
    is_hopeful: Tensor  # whether the next attempt is worth making; one in the data's units is


def _again(
    solver: SparseQPSolver,
    data: SparseQPData,
    search: _Search,
    source: _Source,
    settings: Settings,
    iterations: int,
) -> _Search:
    """The search after one more attempt, of at most so many iterations."""
    (last, best, spent, _), most = search, settings.max_iter
    is_refit, start = source in (_Source.ANSWER, _Source.REFIT), COLD
    if is_refit and settings.seeks_limit:
        start = Pair(last.solution.x.detach(), last.solution.dual.detach())
    limited = settings._replace(max_iter=min(most - int(spent.min()), iterations))
    last = _judged(
        solver, Rescaling.of(data, last.scales if is_refit else None), source, start, limited
    )
    # A problem with less of its budget left than its neighbours must not gain from theirs.
    doubt = last.doubt.where((spent := spent + last.solution.iterations) <= most, torch.inf)
    # A certificate is final the second time, or in the data's units, which no user's can change.
    is_final = (doubt == _CERTIFIED) & ((doubt == best.doubt) | (source is _Source.DATA))
    best = select(is_better := doubt < best.doubt, last, best)
    best = best._replace(doubt=best.doubt * ~is_final)
    is_hopeful = is_better | last.solution.converged | (not is_refit)
    return _Search(last, best, spent.clamp(max=most), is_hopeful)


def _plan(is_large: bool, in_kernel: bool, most: int) -> list[tuple[_Source, int]]:
    """The source of each attempt's units, and its iterations."""
    refits = [_Source.REFIT] * _REFITS
    # With a large cone an attempt is too dear to waste on units that may not suit, and Algorithm 2
    # takes the first half of its iterations.
    first, *others = (_Source.DATA, *refits) if is_large else (_Source.USER, _Source.DATA, *refits)
    brief = _SHORT_ATTEMPT * (1 + is_large) if is_large or in_kernel else most
    plan = [(first, brief), (_Source.ANSWER, _SHORT_ATTEMPT), *((own, brief) for own in others)]
    return plan + [(own, most) for own in (_Source.USER, *refits) if brief < most]


def best_attempt(
    solver: SparseQPSolver,
    data: SparseQPData,
    start: Pair,
    settings: Settings,
    callback: Callback | None = None,
) -> Attempt:
    """Makes each attempt of the `_plan` on the problems that are still in doubt.

    Those that stay in doubt get the status `MAX_ITER`. The callback sees the first attempt.
    """
    most, is_large = settings.max_iter, has_large_cone(data.cones) and settings.may_reroute
    in_kernel = is_eligible(settings) and not (is_large or callback)
    if in_kernel and not data.c.is_cpu:
        in_kernel = kernel_route(solver, data, solver.sizes(data), settings) is not None
        settings = settings._replace(fused=in_kernel)  # a few problems stay where their batch is
    (source, iterations), *later = _plan(is_large, in_kernel, most)
    brief, given = settings._replace(max_iter=min(most, iterations)), Rescaling.of(data)
    best = _judged(solver, given, source, start, brief, callback)
    if not any_true(best.doubt > _RIGHT):
        return best
    converged, doubt = best.solution.converged, best.doubt
    is_final = (doubt == _CERTIFIED) & (source is _Source.DATA)
    if settings.unrolled:
        # Trained networks depend on where these iterates stop. That stands unless the data itself
        # shows that the user's units are poor, in which case the answer may be far off.
        is_final = converged & (given.spread(given.from_data().scales.log2()) <= SIMILAR)
    best = best._replace(doubt=doubt.masked_fill(is_final, _RIGHT))
    search = _Search(best, best, best.solution.iterations, converged & (doubt <= _WRONG))
    for source, iterations in later:
        _, best, spent, is_hopeful = search
        if source is _Source.USER:  # a long attempt is only for those without an answer
            search = search._replace(is_hopeful=(is_hopeful := best.doubt > _RESTLESS))
        left = (best.doubt > _RIGHT) & (spent < most) & (is_hopeful | (source is _Source.DATA))
        if any_true(left := left & (best.solution.status < int(Status.NOT_FINITE))):
            few, own = taken(left, data, search)
            search = put_all(search, left, _again(solver, few, own, source, settings, iterations))
    best, (x, y, status, _, residual) = search.best, search.best.solution
    failed = (best.doubt > _RESTLESS) & (status != int(Status.NOT_FINITE))
    doubted = max(settings.tol, FLOAT32_TOL) * best.doubt
    residual = doubted.where(failed & best.solution.converged, residual)
    status = status.masked_fill(failed, int(Status.MAX_ITER))
    return best._replace(solution=Solution(x, y, status, search.spent, residual))
