"""The route in torch for cones and for the central path: to a solution and to its sensitivities."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._base import arguments
from ..._base.batch import fixed_noise, largest, power_of_two, select
from ..._base.host import any_true
from ..._methods.loop import Method, iterate
from ..._methods.settings import Settings
from ..._solution import Callback, Solution, Status
from ..._torch.library import as_if_eager
from ..._torch.solver import Pair
from ...terms._quadratic import INDEFINITE, is_indefinite
from ..dense.first_stage import first_stage
from ..dense.route import is_staged
from ..dense.sensitivity import BOUNDED_REFINEMENTS, KEPT, REFINEMENTS
from ..outcome import Outcome, Sensitivities
from ..piecewise import Piecewise
from ..screening import screened, violation_of
from ..units import Units, equilibrate
from .central import Barrier, central_point
from .finishing import Finishing
from .linear import Refined, System
from .product import Cones
from .program import Program
from .rows import ConeRows

_TIE, _KINK = 0.7, 0.45  # powers of eps: a slack that is zero, and a point that is on a kink
_SIDES_AGREE = 1e-3


def _prepared(
    stated: Piecewise,
    cones: Cones,
    is_scaled: bool,
    data_eps: float,
    settings: Settings,
    thorough: bool,
) -> tuple[Program, Units, Tensor, Tensor]:
    """Screened and equilibrated, with masks of the non-finite and the contradictory problems."""
    rows = ConeRows(cones, stated.C.shape[-2], stated.lower.shape[-1], stated.c)
    # A row of zeros in a cone is a constant entry of its point, and has to stay.
    unusable = (rows.mask & ~stated.upper.isfinite()).any(-1, keepdim=True)
    apart = stated._replace(
        c=torch.where(unusable, math.nan, stated.c),
        upper=stated.upper.masked_fill(rows.mask, math.inf),
    )
    problem, broken, contradictory = screened(apart, data_eps, may_sync=settings.tol > 0)
    offsets = torch.where((broken | contradictory).unsqueeze(-1), 0, stated.upper)
    upper = torch.where(rows.mask, offsets, problem.upper)
    problem = problem._replace(lower=problem.lower.expand_as(upper), upper=upper)
    if is_scaled:
        ones = Units(torch.ones_like(problem.c), torch.ones_like(upper))
        return Program(problem, rows), ones, broken, contradictory
    units = equilibrate(problem, thorough)
    # Only a scaling that is uniform within a cone keeps that cone.
    K = Program(problem, rows).matrix().detach()
    norms = rows.pooled(torch.linalg.vector_norm(K * units.column.unsqueeze(-2), dim=-1))
    units = units._replace(row=torch.where(rows.mask, power_of_two(1 / norms), units.row))
    return Program(units.apply(problem), rows), units, broken, contradictory


@torch.no_grad()
def _held(program: Program, x: Tensor, y: Tensor, converged: bool) -> Tensor:
    """y, which outside the cones is not zero exactly in the rows without slack."""
    problem, limits = program.problem, torch.finfo(x.dtype)
    image = problem.rows(x)
    guess = problem.multipliers(image, y, program.penalty(x))
    guess = y * (guess != 0) if converged else guess  # Newton steps leave noise in slack rows
    above, below = image - problem.upper, problem.lower - image
    tied = torch.maximum(above, below) >= -(limits.eps**_TIE) * program.row_sizes(x)
    hair = torch.where(above > below, 1, -1).to(x.dtype) * limits.tiny**0.5
    return torch.where(program.cones.mask, y, torch.where(tied & (guess == 0), hair, guess))


@as_if_eager()
def solve(
    stated: Piecewise,
    cones: Cones,
    is_scaled: bool,
    batch: torch.Size,
    data_eps: float,
    start: Pair,
    settings: Settings,
    callback: Callback | None,
) -> Outcome:
    tol, staged = settings.tol, is_staged(settings)
    thorough = staged and settings.schedule is None and settings.factors is None
    program, units, broken, contradictory = _prepared(
        stated, cones, is_scaled, data_eps, settings, thorough
    )
    problem, zero = program.problem, stated.c.new_zeros(batch)
    indefinite = (
        is_indefinite(stated.Q.nan_to_num(0.0, 0.0, 0.0), 1.0 if is_scaled else data_eps) & ~broken
    )
    if tol:
        arguments.refuse_faults([(indefinite, INDEFINITE)])
    x = None if start.x is None else start.x / units.column
    y = None if start.dual is None else start.dual / units.row
    shift = torch.zeros_like(units.column[..., :1]) if staged else None
    first = first_stage(problem, batch, Pair(x, y), settings, shift, program.cones)
    method: Method = first.method
    if staged:
        method = Finishing(program.with_leverage(data_eps), first, settings)

    def converted(solution: Solution) -> Solution:
        x, y = solution[:2] if staged else first.convert(*solution[:2])
        return solution._replace(x=x, dual=y)

    def restored(solution: Solution) -> Solution:
        status = torch.where(contradictory, int(Status.INFEASIBLE), solution.status)
        status = torch.where(broken | indefinite, int(Status.NOT_FINITE), status)
        return Solution(solution.x * units.column, solution.dual * units.row, status, *solution[3:])

    shown = callback and (lambda step: callback(restored(converted(step))))
    solution = converted(iterate(method, zero, shown))
    x = solution.x.detach()
    held = _held(program, x, solution.dual.detach(), staged)
    if tol:
        solution = solution._replace(x=problem.within_bounds(x).detach() + (solution.x - x))
    solution, violation = restored(solution), None
    if staged and any_true(solution.status == int(Status.INFEASIBLE)):
        either = stated._replace(lower=torch.where(program.cones.mask, stated.upper, stated.lower))
        violation = violation_of(either, solution.x, solution.dual, contradictory)
    return Outcome(solution, violation, {"held": held * units.row})


def _adjoint(
    system: System, rhs: tuple[Tensor, Tensor], settings: Settings
) -> tuple[Refined, Tensor]:
    """Also returns where the system is singular."""
    tol = settings.tol
    steps = min(settings.max_iter, REFINEMENTS if tol else BOUNDED_REFINEMENTS)
    found = system.solve(*rhs, tol, steps)
    unsolved = ~(found.residual <= (tol or torch.finfo(found.u.dtype).eps ** 0.5))
    singular = torch.zeros_like(unsolved)
    if not tol or any_true(unsolved):
        bounded = system.without_drift(*rhs, steps)
        singular = unsolved & (bounded.residual > KEPT)
        found = select(singular, bounded._replace(residual=found.residual), found)
    if tol:
        # The incoming gradient can be blind to a direction that the loss is not, as at a symmetry.
        probe = fixed_noise(rhs[0], unsolved.ndim) * (rhs[0] != 0), torch.zeros_like(rhs[1])
        missed = ~(system.solve(*probe, tol, steps).residual <= tol)
        if any_true(missed):
            singular = singular | missed & (system.without_drift(*probe, steps).residual > KEPT)
    return found, singular


def _differ(first: Refined, second: Refined, rhs: tuple[Tensor, Tensor], penalty: Tensor) -> Tensor:
    one, other = (torch.cat([penalty * found.u, found.v], -1) for found in (first, second))
    floor = _SIDES_AGREE * torch.maximum(largest(rhs[0]), largest(penalty * rhs[1]))
    return largest(one - other) > _SIDES_AGREE * (largest(one) + floor)


@as_if_eager()
def differentiate(
    stated: Piecewise,
    cones: Cones,
    is_scaled: bool,
    data_eps: float,
    x: Tensor,
    held: Tensor,
    grads: tuple[Tensor, Tensor],
    settings: Settings,
    smoothing: float,
    solved: Tensor | None,
) -> Sensitivities:
    """`settings` are those of the backward solve. Only `solved` problems have a central path."""
    program, (column, row), *_ = _prepared(
        stated, cones, is_scaled, data_eps, settings, settings.tol > 0
    )
    problem, rows = program.problem, program.cones
    x, y = (part.expand(*grads[0].shape[:-1], -1) for part in (x / column, held / row))
    rhs = grads[0] * column, (grads[1] * row).expand_as(y)
    penalty, of_upper, contested = program.penalty(x), torch.zeros_like(y), None
    if smoothing:
        barrier = Barrier(problem.lower, problem.upper, rows, smoothing)
        live = torch.ones_like(y.sum(-1), dtype=torch.bool) if solved is None else solved
        x, y, error = central_point(program, barrier, x, y, settings.tol, live)
        found, singular = _adjoint(barrier.system(program, y, penalty)[0], rhs, settings)
        found = found._replace(residual=torch.maximum(found.residual, error))
        of_upper = barrier.upper_share(y) * found.v * row
    else:
        shifted, active = program.shifted(problem.rows(x), y, penalty), problem.active(y)
        system = System.of_projection(program, penalty, active, shifted)
        found, singular = _adjoint(system, rhs, settings)
        if settings.tol:
            sizes = rows.pooled(y.abs()) + penalty * program.row_sizes(x)
            nudge = torch.finfo(x.dtype).eps ** _KINK * sizes * rows.center(y)
            sides = [
                System.of_projection(program, penalty, active, shifted + s) for s in (nudge, -nudge)
            ]
            contested = largest(sides[0].shares - sides[1].shares) > _SIDES_AGREE
            if any_true(contested):
                one, other = (side.solve(*rhs, settings.tol, REFINEMENTS) for side in sides)
                contested = contested & _differ(one, other, rhs, penalty)
    u, v = found.u * column, found.v * row
    return Sensitivities(x * column, y * row, u, v, of_upper, found.residual, singular, contested)
