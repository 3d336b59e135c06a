"""Solving cone programs again, until each answer is right in the units that suit it."""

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
from ..in_torch.route import is_staged, is_unscheduled
from ..outcome import Outcome
from ..piecewise import put_all, take_all
from ..qp_statement import SparseQPData, SparseQPSolver
from ..routing import has_large_cone, is_eligible
from .product import decode
from .scaling import Scaling

_REFITS = 3
_ENOUGH = 1e-6  # a tighter `tol` holds in the units of the solve
_ROUNDING, _CLEARANCE = 1e-14, 1e4
_PATIENCE = 50  # interior-point steps; where more are needed, the units are most likely poor
# Doubts, in units of tol: a right answer, one whose units never rest, a first certificate, others.
_RIGHT, _RESTLESS, _CERTIFIED, _WRONG = 1, 2, 3, 5


class _Units(enum.Enum):
    """Those of an attempt."""

    GIVEN = enum.auto()
    ANSWER = enum.auto()  # of a first answer that only just missed; it must pass the test in them
    DATA = enum.auto()
    REFIT = enum.auto()  # of the last attempt's solution


class _Scaled(SparseQPSolver):
    is_scaled = True


PLAIN, SCALED = SparseQPSolver(), _Scaled()


class Attempt(NamedTuple):
    solution: Solution
    violation: Violation
    held: Tensor
    scales: Tensor


def taken(mask: Tensor, data: SparseQPData, *parts: Any) -> Any:
    tensors, *rest = take_all((data[:8], *parts), mask)
    return SparseQPData._make(tensors + data[8:]), *rest


def attempt(
    solver: SparseQPSolver,
    data: SparseQPData,
    scaling: Scaling | None,
    start: Pair,
    settings: Settings,
    callback: Callback | None = None,
) -> Outcome:
    """In these units, or the user's."""
    if scaling is None and not decode(data.cones).rotated:
        return solver.outcome(data, solver.sizes(data), start, settings, callback)
    if not settings.tol:
        solver.require_memory(data, solver.sizes(data))
    scaled, change = (scaling or Scaling.of(data, may_sync=settings.tol > 0)).stated()

    def restored(found: Solution) -> Solution:
        return found._replace(x=found.x * change.column, dual=change.dual(found.dual))

    x = None if start.x is None else start.x / change.column
    start = Pair(x, None if start.dual is None else change.scaled_dual(start.dual))
    shown = callback and (lambda step: callback(restored(step)))
    found, violation, saved = solver.outcome(scaled, solver.sizes(scaled), start, settings, shown)
    if violation and scaling:  # roughly in the user's units
        size = largest(join([data.b, data.h], -1).nan_to_num(0.0, 0.0, 0.0))
        violation = violation._replace(absolute=violation.relative * size)
    return Outcome(restored(found), violation, {"held": change.dual(saved["held"])})


def _is_too_coarse(data: SparseQPData, found: Solution) -> Tensor:
    """Whether the error that the residual allows would swamp an entry of b or h."""
    error = found.residual.clamp(min=_ROUNDING) * largest(found.x)
    bounds = join([data.b, data.h], -1).abs()
    return ((bounds > 0) & (bounds < _CLEARANCE * error.unsqueeze(-1))).any(-1)


def _judged(
    solver: SparseQPSolver,
    data: SparseQPData,
    units: _Units,
    scales: Tensor | None,
    start: Pair,
    settings: Settings,
    callback: Callback | None = None,
) -> tuple[Attempt, Tensor]:
    """An attempt with its doubt: about the residual that it has in its own units."""
    scaling = Scaling.of(data, scales)
    scaling = scaling.from_data() if units is _Units.DATA else scaling
    own, applied = (solver, None) if units is _Units.GIVEN else (SCALED, scaling)
    found, violation, saved = attempt(own, data, applied, start, settings, callback)
    status, zero = found.status, torch.zeros_like(found.residual)
    violation = Violation(*[part.reshape_as(zero) for part in violation or (zero, zero)])
    scaling, misfit = scaling.from_solution(found.x, saved["held"])
    doubt = (found.residual.detach() / max(settings.tol, _ENOUGH)).clamp(min=2**-10) * misfit / 8
    is_suspect = scaling.is_unbalanced(found.x, saved["held"])
    if units is _Units.GIVEN:
        is_suspect |= _is_too_coarse(data, found)
    doubt = doubt + 2 * _WRONG * is_suspect
    if any_true(failed := ~(found.converged & (doubt <= _RIGHT))):
        wrong = doubt.nan_to_num(torch.inf).clamp(min=_WRONG)
        wrong = wrong.masked_fill(found.converged & (units is _Units.REFIT), _RESTLESS)
        certified = (status == int(Status.INFEASIBLE)) | (status == int(Status.UNBOUNDED))
        doubt = doubt.where(~failed, wrong.masked_fill(certified, _CERTIFIED))
    return Attempt(found, violation, saved["held"], scaling.scales), doubt


class _Search(NamedTuple):
    """Per problem."""

    last: Attempt
    best: Attempt
    doubt: Tensor  # of the best
    spent: Tensor  # iterations
    is_hopeful: Tensor  # whether the next attempt is worth making; one in the data's units is


def _again(
    solver: SparseQPSolver,
    data: SparseQPData,
    search: _Search,
    units: _Units,
    settings: Settings,
    patience: int,
) -> _Search:
    last, best, least, spent, _ = search
    is_refit, most = units in (_Units.ANSWER, _Units.REFIT), settings.max_iter
    scales, start = last.scales if is_refit else None, COLD
    if is_refit and is_staged(settings):
        start = Pair(last.solution.x.detach(), last.solution.dual.detach())
    limited = settings._replace(max_iter=min(most - int(spent.min()), patience))
    last, doubt = _judged(solver, data, units, scales, start, limited)
    # A problem with less of its budget left than its neighbours must not gain from theirs.
    doubt = doubt.where((spent := spent + last.solution.iterations) <= most, torch.inf)
    # The data's units are the same whatever the user's, so a certificate in them is final.
    is_final = (doubt == _CERTIFIED) & ((least == _CERTIFIED) | (units is _Units.DATA))
    is_hopeful = (doubt < least) | last.solution.converged | (not is_refit)
    best, least = select(doubt < least, last, best), doubt.minimum(least) * ~is_final
    return _Search(last, best, least, spent.clamp(max=most), is_hopeful)


def _plan(is_large: bool, in_kernel: bool, most: int) -> list[tuple[_Units, int]]:
    """The units of each attempt, and its iterations."""
    if is_large:  # an attempt is too dear to waste on units that may not suit
        first, patience = _Units.DATA, 2 * _PATIENCE  # Algorithm 2 takes the first half
    else:
        first, patience = _Units.GIVEN, _PATIENCE if in_kernel else most
    refits = [_Units.REFIT] * _REFITS
    others = refits if is_large else [_Units.DATA, *refits]
    plan = [(first, patience), (_Units.ANSWER, _PATIENCE), *((own, patience) for own in others)]
    return plan + [(own, most) for own in (_Units.GIVEN, *refits) if patience < most]


def best_attempt(
    solver: SparseQPSolver,
    data: SparseQPData,
    start: Pair,
    settings: Settings,
    callback: Callback | None = None,
) -> Attempt:
    """Each attempt of the `_plan` gets the problems that are still in doubt."""
    most, is_large = settings.max_iter, has_large_cone(data.cones) and is_unscheduled(settings)
    in_kernel = is_eligible(settings) and not (is_large or callback)
    if in_kernel and not data.c.is_cpu:
        in_kernel = solver.kernel_route(data, solver.sizes(data), settings, False) is not None
    (units, patience), *later = _plan(is_large, in_kernel, most)
    brief = settings._replace(max_iter=min(most, patience))
    best, doubt = _judged(solver, data, units, None, start, brief, callback)
    if units is _Units.DATA:  # a certificate in those is final
        doubt = doubt * (doubt != _CERTIFIED)
    if not any_true(doubt > _RIGHT):
        return best
    if not (data.c.is_cpu or is_large or in_kernel):
        settings = settings._replace(fused=False)  # a few problems stay where their batch is
    is_near = best.solution.converged & (doubt <= _WRONG)  # the least doubt of a miss
    search = _Search(best, best, doubt, best.solution.iterations, is_near)
    for units, patience in later:
        _, best, doubt, spent, is_hopeful = search
        left = (doubt > _RIGHT) & (spent < most) & (best.solution.status < int(Status.NOT_FINITE))
        if units is _Units.GIVEN:
            search = search._replace(is_hopeful=(is_hopeful := doubt > _RESTLESS))
        if any_true(left := left & (is_hopeful | (units is _Units.DATA))):
            few, own = taken(left, data, search)
            search = put_all(search, left, _again(solver, few, own, units, settings, patience))
    _, best, doubt, spent, _ = search
    x, y, status, _, residual = best.solution
    failed = (doubt > _RESTLESS) & (status != int(Status.NOT_FINITE))
    residual = residual.where(
        ~(failed & best.solution.converged), max(settings.tol, _ENOUGH) * doubt
    )
    status = status.masked_fill(failed, int(Status.MAX_ITER))
    return best._replace(solution=Solution(x, y, status, spent, residual))
