"""Solving cone programs again, until each answer is right in the units that suit it."""

from __future__ import annotations

from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._base.batch import join, largest, select
from ..._base.host import any_true
from ..._methods.settings import Settings
from ..._solution import Callback, Solution, Status, Violation
from ..._torch.solver import Pair
from ..dense.route import is_staged
from ..outcome import Outcome
from ..piecewise import put_all, take_all
from ..qp_statement import SparseQPData, SparseQPSolver
from ..routing import is_eligible
from .product import decode
from .scaling import Scaling

_REFITS = 3
_ENOUGH = 1e-6  # a tighter `tol` holds in the units of the solve
_PATIENCE = 50  # interior-point steps; where more are needed, the units are most likely poor
# Doubts, in units of tol: a right answer, one whose units never rest, a first certificate, others.
_RIGHT, _RESTLESS, _CERTIFIED, _WRONG = 1, 2, 3, 5
COLD = Pair(None, None)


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


def _judged(
    outcome: Outcome, scaling: Scaling, tol: float, is_refit: bool
) -> tuple[Attempt, Tensor]:
    """With its doubt: about the residual that it has in its own units."""
    found, violation, saved = outcome
    status, zero = found.status, torch.zeros_like(found.residual)
    violation = Violation(*[part.reshape_as(zero) for part in violation or (zero, zero)])
    scaling, misfit = scaling.from_solution(found.x, saved["held"], 1)
    doubt = (found.residual.detach() / tol).clamp(min=2**-10) * misfit / 8
    if any_true(failed := ~(found.converged & (doubt <= _RIGHT))):
        wrong = doubt.nan_to_num(torch.inf).clamp(min=_WRONG)
        wrong = wrong.masked_fill(found.converged & is_refit, _RESTLESS)
        certified = (status == int(Status.INFEASIBLE)) | (status == int(Status.UNBOUNDED))
        doubt = doubt.where(~failed, wrong.masked_fill(certified, _CERTIFIED))
    return Attempt(found, violation, saved["held"], scaling.scales), doubt


def best_attempt(
    solver: SparseQPSolver,
    data: SparseQPData,
    start: Pair,
    settings: Settings,
    callback: Callback | None = None,
) -> Attempt:
    """In the given units; then in the data's, with refits; then in the given ones, with refits.

    A refit starts from the `last` attempt, and follows only one that was solved or made progress.
    """
    tol, most = max(settings.tol, _ENOUGH), settings.max_iter
    patience = _PATIENCE if is_eligible(settings) and data.c.is_cpu and not callback else most
    brief = settings._replace(max_iter=min(most, patience))
    first = attempt(solver, data, None, start, brief, callback)
    best, doubt = _judged(first, Scaling.of(data), tol, False)
    if not any_true(is_hopeful := doubt > _RIGHT):
        return best
    last, spent = best, best.solution.iterations
    for is_last, refits in product(range(1 + (patience < most)), range(_REFITS + 1)):
        left = (doubt > _RIGHT) & (spent < most) & (best.solution.status < int(Status.NOT_FINITE))
        if refits:
            left &= is_hopeful
        elif is_last:
            is_hopeful = left = left & (doubt > _RESTLESS)
        if not any_true(left):
            continue
        own, before, kept, least, used = taken(left, data, last, best, doubt, spent)
        scaling, start = Scaling.of(own), COLD
        if refits:
            x, y = [part.detach() for part in before.solution[:2]]
            scaling = scaling._replace(scales=before.scales).from_solution(x, before.held)[0]
            start = Pair(x, y) if is_staged(settings) else COLD
        elif not is_last:
            scaling = scaling.from_data()
        limited = settings._replace(
            max_iter=min(most - int(used.min()), most if is_last else patience)
        )
        outcome = attempt(
            solver if is_last and not refits else SCALED, own, scaling, start, limited
        )
        again, new = _judged(outcome, scaling, tol, refits > 0)
        # A problem with less of its budget left than its neighbours must not gain from theirs.
        new = new.where((used := used + again.solution.iterations) <= most, torch.inf)
        # The data's units are the same whatever the user's, so a certificate in them is final.
        is_final = (new == _CERTIFIED) & ((least == _CERTIFIED) | (not (refits or is_last)))
        better = select(new < least, again, kept), new.minimum(least) * ~is_final
        hope = (new < least) | again.solution.converged | (not refits)
        changed = again, better, used.clamp(max=most), hope
        state = put_all((last, (best, doubt), spent, is_hopeful), left, changed)
        last, (best, doubt), spent, is_hopeful = state
    x, y, status, _, residual = best.solution
    failed = (doubt > _RESTLESS) & (status != int(Status.NOT_FINITE))
    residual = torch.where(failed & best.solution.converged, tol * doubt, residual)
    status = status.masked_fill(failed, int(Status.MAX_ITER))
    return best._replace(solution=Solution(x, y, status, spent, residual))
