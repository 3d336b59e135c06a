"""The dense route from a stated problem to its solution and its sensitivities."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._base import arguments
from ..._base.host import any_true
from ..._methods.loop import Method, iterate
from ..._methods.settings import Settings
from ..._solution import Callback, Solution, Status
from ..._torch.solver import Named, Pair
from ...terms._quadratic import INDEFINITE, is_indefinite
from ..judging import Magnitudes
from ..outcome import Outcome, Sensitivities
from ..piecewise import Piecewise
from ..screening import screened, violation_of
from ..units import Units, equilibrate
from .first_stage import first_stage
from .linear import Schur, factor_curvature
from .polish import Prepared, judged, rough_guess
from .sensitivity import sensitivities
from .staging import Staged


def is_staged(settings: Settings) -> bool:
    """Fixed and unrolled solves are Algorithm 2 alone."""
    return settings.tol > 0 and not settings.unrolled


def solve(
    stated: Piecewise,
    batch: torch.Size,
    data_eps: float,
    start: Pair,
    settings: Settings,
    callback: Callback | None,
) -> Outcome:
    tol, staged = settings.tol, is_staged(settings)
    problem, broken, contradictory = screened(stated, data_eps, may_sync=tol > 0)
    scheduled = settings.schedule is not None or settings.factors is not None
    units, unscaled_Q = equilibrate(problem, thorough=staged and not scheduled), problem.Q
    problem, schur = units.apply(problem), None
    shift = torch.zeros_like(units.column[..., :1])
    definite = (problem.diagonal() > 0).all(-1, keepdim=True)
    if staged and not problem.is_diagonal:
        root, shift, definite = factor_curvature(problem.Q)
        suits = Schur.suits(problem.c.shape[-1], problem.lower.shape[-1])
        schur = Schur.build(problem, root) if suits else None
    if problem.cap is None and (not staged or problem.is_diagonal or any_true(shift > 0)):
        indefinite = is_indefinite(unscaled_Q, data_eps)
        if tol:
            arguments.refuse_faults([(indefinite, INDEFINITE)])
        broken = broken | indefinite
    x = None if start.x is None else start.x / units.column
    y = None if start.dual is None else start.dual / units.row
    first = first_stage(problem, batch, Pair(x, y), settings, shift if staged else None)
    with torch.no_grad():
        sizes = Magnitudes.of(problem, may_sync=tol > 0)
    prepared = Prepared(problem, sizes, shift, definite, schur)
    method: Method = first.method
    if staged:
        zeros = (shift.new_zeros(*batch, part.shape[-1]) for part in (problem.c, problem.lower))
        warm = None if x is None else (next(zeros) + x, next(zeros) + (0 if y is None else y))
        method = Staged(prepared, first, settings, warm)

    def converted(solution: Solution) -> Solution:
        x, y = (solution.x[0], solution.dual) if staged else first.convert(*solution[:2])
        return solution._replace(x=x, dual=y)

    def restored(solution: Solution) -> Solution:
        status = torch.where(contradictory, int(Status.INFEASIBLE), solution.status)
        status = torch.where(broken, int(Status.NOT_FINITE), status)
        return Solution(solution.x * units.column, solution.dual * units.row, status, *solution[3:])

    shown = callback and (lambda step: callback(restored(converted(step))))
    solution = iterate(method, shift.new_zeros(batch), shown)
    held, solution = solution.x[1] if staged else None, converted(solution)
    x, y = solution.x.detach(), solution.dual.detach()
    if held is None:
        rough = not isinstance(method, Staged) or settings.max_iter <= method.handover
        with torch.no_grad():
            guess = rough_guess(problem, x, y)[0] if rough else y
            held = judged(prepared, x, guess, tol > 0)[0].held
    if tol and not staged:
        solution = solution._replace(x=problem.within_bounds(x).detach() + (solution.x - x))
    solution, violation = restored(solution), None
    if tol and any_true(solution.status == int(Status.INFEASIBLE)):
        violation = violation_of(stated, solution.x, solution.dual, contradictory)
    # The SVM's Q varies over the batch, unlike the matrices, so it is looked at again later on.
    definite = definite if problem.cap is None else torch.zeros_like(shift)
    curvature = torch.cat([shift, definite.to(shift.dtype)], -1)
    saved = {"held": held * units.row, "curvature": curvature, **units._asdict()}
    return Outcome(solution, violation, saved | (schur._asdict() if schur else {}))


def differentiate(
    stated: Piecewise,
    data_eps: float,
    x: Tensor,
    saved: Named,
    grads: tuple[Tensor, Tensor],
    settings: Settings,
    of_matrix: bool,
) -> Sensitivities:
    """`settings` are those of the backward solve."""
    problem = screened(stated, data_eps, may_sync=settings.tol > 0)[0]
    has_schur = settings.tol and "complement" in saved and saved["complement"].numel()
    schur = Schur(*(saved[name] for name in Schur._fields)) if has_schur else None
    shift, definite = saved["curvature"].split(1, -1)
    definite = definite > 0 if problem.cap is None else (problem.diagonal() > 0).all(-1, True)
    curvature, units = (shift, definite, schur), Units(saved["column"], saved["row"])
    return sensitivities(problem, units, curvature, x, saved["held"], grads, settings, of_matrix)


def blank_factors(problem: Piecewise) -> Named:
    """What `differentiate` needs of a solve that took another route."""
    units = equilibrate(problem, thorough=True)
    return {"curvature": units.column.new_zeros(*units.column.shape[:-1], 2), **units._asdict()}
