"""The route in torch, from a stated problem to its solution and its sensitivities."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._base import arguments
from ..._base.batch import positive_or
from ..._base.host import any_true
from ..._methods.loop import Method, iterate
from ..._methods.settings import Settings
from ..._solution import Callback, Solution, Status
from ..._torch.library import as_if_eager
from ..._torch.solver import Named, Pair
from ...terms._quadratic import INDEFINITE, NEGATIVE_SHARE, is_indefinite
from ..judging import Magnitudes
from ..outcome import Outcome, Sensitivities
from ..piecewise import Piecewise
from ..screening import screened, violation_of
from ..units import Units, equilibrate
from .central import smoothed
from .first_stage import FirstStage, fixed_stage, relaxed_stage
from .linear import Schur, factor_curvature
from .polish import Prepared, judged, rough_guess
from .sensitivity import System, sensitivities
from .sparse_factor import has_negative_pivot
from .staging import Staged


def is_staged(settings: Settings) -> bool:
    """Fixed and unrolled solves are Algorithm 2 alone."""
    return settings.tol > 0 and not settings.unrolled


def is_unscheduled(settings: Settings) -> bool:
    """Whether a solve is converged, and may take any steps at all."""
    return settings.converges and settings.schedule is None


def _units(problem: Piecewise, is_scaled: bool, thorough: bool) -> Units:
    if not is_scaled:
        return equilibrate(problem, thorough)
    matrices = tuple(map(max, problem.Q.shape[:-2], problem.C.shape[:-2]))
    return Units(*(problem.c.new_ones(*matrices, v.shape[-1]) for v in (problem.c, problem.lower)))


def _is_indefinite(problem: Piecewise, data_eps: float) -> Tensor:
    if not problem.is_sparse:
        return is_indefinite(problem.Q, data_eps)
    size = positive_or(torch.linalg.vector_norm(problem.Q.values, dim=-1), 1.0)
    return has_negative_pivot(problem, 2 * max(NEGATIVE_SHARE, data_eps) * size)


def _is_factored(problem: Piecewise, settings: Settings) -> bool:
    """Whether Q gets a Cholesky factor of its own."""
    return is_staged(settings) and not (problem.is_diagonal or problem.is_sparse)


def _prepared(problem: Piecewise, settings: Settings) -> Prepared:
    shift, schur = problem.c.new_zeros(*problem.C.shape[:-2], 1), None
    definite = (problem.diagonal() > 0).all(-1, keepdim=True) & (not problem.is_sparse)
    if _is_factored(problem, settings):
        root, shift, definite = factor_curvature(problem.Q)
        if Schur.suits(problem.c.shape[-1], problem.lower.shape[-1]):
            schur = Schur.build(problem, root)
    with torch.no_grad():
        sizes = Magnitudes.of(problem, may_sync=settings.tol > 0)
    return Prepared(problem, sizes, shift, definite, schur)


def _stages(
    prepared: Prepared, batch: torch.Size, start: Pair, settings: Settings
) -> tuple[FirstStage, Method]:
    """The first stage, and the method that has all of them."""
    problem = prepared.problem
    if not is_staged(settings):
        first = fixed_stage(problem, batch, start, settings)
        return first, first.method
    zero = prepared.shift.new_zeros(*batch, 1)
    x = zero + (torch.zeros_like(problem.c) if start.x is None else start.x)
    y = zero + (torch.zeros_like(problem.lower) if start.dual is None else start.dual)
    if is_unscheduled(settings):
        first = relaxed_stage(prepared, x, y, settings)
    else:
        first = fixed_stage(problem, batch, start, settings)
    return first, Staged(prepared, first, settings, None if start.x is None else (x, y))


@as_if_eager()
def solve(
    stated: Piecewise,
    is_scaled: bool,
    batch: torch.Size,
    data_eps: float,
    start: Pair,
    settings: Settings,
    callback: Callback | None,
) -> Outcome:
    tol, staged = settings.tol, is_staged(settings)
    unscaled, broken, contradictory = screened(stated, data_eps, may_sync=tol > 0)
    units = _units(unscaled, is_scaled, is_unscheduled(settings))
    problem, _, shift, definite, schur = prepared = _prepared(units.apply(unscaled), settings)
    # A factor of Q that needed no shift has shown that Q is convex.
    is_untested = not is_scaled and problem.cap is None
    if is_untested and (not _is_factored(problem, settings) or any_true(shift > 0)):
        indefinite = _is_indefinite(unscaled, data_eps)
        if tol:
            arguments.refuse_faults([(indefinite, INDEFINITE)])
        broken = broken | indefinite
    x = None if start.x is None else start.x / units.column
    y = None if start.dual is None else start.dual / units.row
    first, method = _stages(prepared, batch, Pair(x, y), settings)

    def converted(solution: Solution) -> Solution:
        if staged:
            x, _, waited = solution.x
            return solution._replace(x=x, iterations=solution.iterations - waited)
        return Solution(*first.convert(*solution[:2]), *solution[2:])

    def restored(solution: Solution) -> Solution:
        status = torch.where(contradictory, int(Status.INFEASIBLE), solution.status)
        status = torch.where(broken, int(Status.NOT_FINITE), status)
        return Solution(solution.x * units.column, solution.dual * units.row, status, *solution[3:])

    shown = callback and (lambda step: callback(restored(converted(step))))
    solution = iterate(method, shift.new_zeros(batch), shown)
    held, solution = solution.x[1] if staged else None, converted(solution)
    x, y = solution.x.detach(), solution.dual.detach()
    if held is None:
        with torch.no_grad():
            guess = rough_guess(problem, x, y)[0]
            guess = torch.where(problem.cones.mask, y, guess) if problem.cones else guess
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
    return Outcome(
        solution, violation, saved | (schur._asdict() if schur and not problem.cones else {})
    )


@as_if_eager()
def differentiate(
    stated: Piecewise,
    is_scaled: bool,
    data_eps: float,
    x: Tensor,
    saved: Named,
    grads: tuple[Tensor, Tensor],
    settings: Settings,
    of_matrix: bool,
    smoothing: float,
) -> Sensitivities:
    """`settings` are those of the backward solve. `saved` may lack all that another route does."""
    problem = screened(stated, data_eps, may_sync=settings.tol > 0)[0]
    if "row" in saved:
        units, curvature = Units(saved["column"], saved["row"]), saved["curvature"]
    else:
        units = _units(problem, is_scaled, settings.tol > 0)
        curvature = units.column.new_zeros(*units.column.shape[:-1], 2)
    (column, row), problem, (shift, definite) = units, units.apply(problem), curvature.split(1, -1)
    definite = definite > 0 if problem.cap is None else (problem.diagonal() > 0).all(-1, True)
    x, y = (part.expand(*grads[0].shape[:-1], -1) for part in (x / column, saved["held"] / row))
    rhs = grads[0] * column, (grads[1] * row).expand_as(y)
    if smoothing:
        curved = shift, definite, None
        found = smoothed(problem, curved, smoothing, x, y, rhs, settings, saved.get("solved"))
    else:
        has_schur = settings.tol and "complement" in saved and saved["complement"].numel()
        schur = Schur(*(saved[name] for name in Schur._fields)) if has_schur else None
        system = System.at(problem, x, y, (shift, definite, schur), settings.tol > 0)
        found = sensitivities(system, x, y, rhs, settings, of_matrix)
    of_cap = found.cap_gradient * row if smoothing else found.cap_gradient / row
    parts = found.x * column, found.y * row, found.u * column, found.v * row, of_cap
    return Sensitivities(*parts, *found[5:])
