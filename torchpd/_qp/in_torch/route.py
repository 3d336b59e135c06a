"""The route in torch, from a stated problem to its solution and its sensitivities."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._base.batch import largest, positive_or
from ..._base.host import any_true
from ..._methods.loop import iterate
from ..._methods.settings import Settings
from ..._solution import Callback, Solution, Status
from ..._torch.library import as_if_eager
from ..._torch.solver import Pair
from ...terms._quadratic import INDEFINITE, NEGATIVE_SHARE, is_indefinite
from ..components import Groups
from ..judging import KKTPoint, Prepared, judged
from ..outcome import Incoming, Outcome, Sensitivities
from ..piecewise import Piecewise
from ..screening import screened, violation_of
from ..units import Units, equilibrate
from .central import smoothed
from .first_stage import Relaxed, fixed_stage
from .linear import factored
from .polish import rough_guess
from .sensitivity import System, sensitivities
from .sparse_factor import has_negative_pivot
from .staging import Staged


def _units(problem: Piecewise, is_scaled: bool, thorough: bool) -> Units:
    """Units that equilibrate the problem, or ones if it `is_scaled` already."""
    if is_scaled:
        return Units(*(problem.c.new_ones(1, n) for n in (problem.variables, problem.k_rows)))
    return equilibrate(problem, thorough)


def _indefinite(problem: Piecewise, data_eps: float, raises: bool) -> Tensor:
    """A mask of the problems whose Q is not convex. Raising for them reads the device."""
    if problem.is_sparse:
        size = positive_or(problem.Q.values.norm(dim=-1), 1.0)
        found = has_negative_pivot(problem, 2 * max(NEGATIVE_SHARE, data_eps) * size)
    else:
        found = is_indefinite(problem.Q, data_eps)
    if raises and any_true(found):
        raise ValueError(INDEFINITE)
    return found


@as_if_eager()
def solve(
    stated: Piecewise,
    is_scaled: bool,
    data_eps: float,
    batch: torch.Size,
    start: Pair,
    settings: Settings,
    callback: Callback | None,
) -> Outcome:
    """Screens and equilibrates the problem, iterates on it, and returns to the stated units."""
    may_sync, staged = settings.tol > 0, settings.seeks_limit
    unscaled, broken, contradictory = screened(stated, data_eps, may_sync)
    column, row = units = _units(unscaled, is_scaled, settings.may_reroute)
    problem = units.apply(unscaled)
    shift, definite, schur = factored(problem, staged)
    # A Cholesky factor has shown that Q is convex, and an SVM's always is.
    if not (is_scaled or problem.cap is not None or (staged and not any_true(~definite))):
        broken = broken | _indefinite(unscaled, data_eps, may_sync)
    prepared, zero = Prepared.of(problem, shift, definite, may_sync), shift.new_zeros(*batch, 1)
    x, y = (zero + (0 if own is None else own) / unit for own, unit in zip(start, units))  # noqa: B905
    first = (
        Relaxed(prepared, schur, x, y, settings).as_stage()
        if settings.may_reroute
        else fixed_stage(problem, x, y, settings)
    )
    method = (
        Staged(prepared, schur, first, settings, KKTPoint.unjudged(x, y), start.x is not None)
        if staged
        else first.method
    )

    def restored(found: Solution) -> Solution:
        """The method's answer as the stated problem's, with what screening found."""
        x, y, status, iterations, residual = found
        if isinstance(method, Staged):
            y, iterations = y * (y.abs() > problem.hair), iterations - method.waited
        else:
            x, y = first.convert(x, y)
        status = torch.where(contradictory, int(Status.INFEASIBLE), status)
        status = torch.where(broken, int(Status.NOT_FINITE), status)
        return Solution(x * column, y * row, status, iterations, residual)

    found = iterate(method, zero[..., 0], callback and (lambda step: callback(restored(step))))
    solution, violation = restored(found), None
    x, tied = solution.x.detach(), found.dual
    if not staged:  # an iterate does not show its active set, which the implicit gradient needs
        with torch.no_grad():
            guess, _ = rough_guess(problem, x / column, solution.dual.detach() / row)
            tied = judged(prepared, x / column, guess)[0].y
    if may_sync:  # x meets its bounds exactly, and keeps the derivative of the iterate
        solution = solution._replace(x=unscaled.within_bounds(x).detach() + (solution.x - x))
        if any_true(solution.status == int(Status.INFEASIBLE)):
            violation = violation_of(stated, solution.x, solution.dual, contradictory)
    return Outcome(solution, violation, {"held": tied * row, **units._asdict()})


@as_if_eager()
def differentiate(
    stated: Piecewise,
    is_scaled: bool,
    data_eps: float,
    incoming: Incoming,
    settings: Settings,
    smoothing: float,
) -> Sensitivities:
    """Solves the adjoint system in the units that `solve` saved, or else in new ones."""
    x, y, _, saved, (grad_x, grad_y), _ = incoming
    backward, may_sync = settings.for_backward(), settings.backward_tol > 0
    problem = screened(stated, data_eps, may_sync)[0]
    units = Units(saved["column"], saved["row"]) if saved else _units(problem, is_scaled, may_sync)
    (column, row), problem = units, units.apply(problem)
    x, y = (part.expand(*grad_x.shape[:-1], -1) for part in (x / column, y / row))
    incoming = incoming._replace(x=x, y=y, grads=(grad_x * column, (grad_y * row).expand_as(y)))
    shift, definite, schur = factored(problem, settings.seeks_limit)
    groups = Groups.of(problem, may_sync and not smoothing)  # the barrier has one penalty
    schur = schur if may_sync else None  # its solves read the device
    if smoothing or problem.cones:  # x and y may be mere noise, so the data gives their least sizes
        schur, (length, slope, *_) = None, groups.typical(problem, 0, 0)
        forces = largest(problem.curvature(x).abs() + problem.c.abs())
        unit = slope.maximum(forces[..., None]) / length.maximum(largest(x)[..., None])
    elif schur and not any_true(~definite):  # then nothing is regularized at first
        unit = groups.largest(problem.diagonal())
    else:
        unit, _ = groups.typical(problem).stiffness()
    system = System(problem, problem.active(y), groups, unit, shift, definite, schur)
    found = (
        smoothed(system, incoming, backward, smoothing)
        if smoothing
        else sensitivities(system, incoming, backward)
    )
    x, y, u, v, of_cap, *verdicts = found
    of_cap = of_cap * row if smoothing else of_cap / row
    return Sensitivities._make((x * column, y * row, u * column, v * row, of_cap, *verdicts))
