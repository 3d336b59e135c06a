"""Implicit differentiation of a piecewise problem: one KKT solve on the solution's active set."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.batch import largest, ratio, select
from .._base.host import any_true
from .._methods.loop import Budget
from .._methods.piecewise.linear import KKTSolve, Schur
from .._methods.piecewise.optimality import Products
from .._methods.piecewise.polish import regularized_solver, stiffness
from .._methods.piecewise.problem import Piecewise, put_all, take, take_all
from .._methods.piecewise.stages import Factorization

_SCHUR_REFINEMENTS = 4
_REFINEMENTS = 60
_REFINEMENTS_WITHOUT_SYNC = 6


class Adjoint(NamedTuple):
    """Qu + Kᵀv = ∂loss/∂x and Ku = ∂loss/∂y in active rows, up to the relative `residual`."""

    u: Tensor
    v: Tensor
    residual: Tensor


class Sensitivities(NamedTuple):
    """d(loss) = −⟨u, dQ·x + dc + dKᵀy⟩ + ⟨v, d(bounds) − dK·x⟩ + ⟨cap_gradient, d(cap)⟩."""

    x: Tensor
    y: Tensor
    u: Tensor
    v: Tensor
    cap_gradient: Tensor


def _refine(
    problem: Piecewise,
    solve: KKTSolve,
    active: Tensor,
    unit: Tensor,
    rhs: tuple[Tensor, Tensor],
    tol: float,
    steps: int,
) -> tuple[Adjoint, tuple[Tensor, Tensor]]:
    """Iterative refinement removes the regularization. Also returns what is left of `rhs`."""
    size = largest(torch.cat([rhs[0], unit * rhs[1]], -1))
    u, v = torch.zeros_like(rhs[0]), torch.zeros_like(rhs[1])
    left, residual = rhs, torch.ones_like(size)
    for _ in range(steps):
        du, dv = solve(*left)
        u, v = u + du, v + dv
        left = rhs[0] - problem.curvature(u) - problem.pull(v), (rhs[1] - problem.rows(u)) * active
        residual = ratio(largest(torch.cat([left[0], unit * left[1]], -1)), size)
        if tol and not any_true(residual > 0.01 * tol):
            break
    return Adjoint(u, v, residual), left


def _solve_adjoint(
    problem: Piecewise,
    schur: Schur | None,
    shift: Tensor,
    point: Products,
    grads: tuple[Tensor, Tensor],
    tol: float,
    max_iter: int,
    kernels: Any = None,
) -> Adjoint:
    active, unit = problem.active(point.y), stiffness(problem, point)
    rhs = grads[0], grads[1] * active
    if schur is None:
        solve = regularized_solver(problem, active, unit, shift, may_sync=tol > 0)
    else:
        solve = schur.on(active, kernels)
    steps = _SCHUR_REFINEMENTS if schur else _REFINEMENTS if tol else _REFINEMENTS_WITHOUT_SYNC
    found, left = _refine(problem, solve, active, unit, rhs, tol, min(steps, max_iter))
    failed = ~(found.residual <= max(tol, torch.finfo(unit.dtype).eps ** 0.5 * (tol == 0)))
    if tol and not any_true(failed):
        return found
    if schur is not None:
        few = (
            take_all(problem, failed),
            None,
            take(shift, failed),
            Products(*(part[failed] for part in point)),
        )
        again = _solve_adjoint(*few, (grads[0][failed], grads[1][failed]), tol, max_iter)
        return put_all(found, failed, again)
    # Where the solution is not unique, what is left has no derivative and would be amplified.
    consistent = rhs[0] - left[0], rhs[1] - left[1]
    bounded = _refine(problem, solve, active, unit, consistent, tol, _REFINEMENTS_WITHOUT_SYNC)[0]
    u, v = (part.nan_to_num(0.0, 0.0, 0.0) for part in bounded[:2])  # a factor may break down
    return select(failed, Adjoint(u, v, found.residual), found)


def sensitivities(
    problem: Piecewise,
    factorization: Factorization,
    solution: tuple[Tensor, Tensor],
    grads: tuple[Tensor, Tensor],
    budget: Budget,
    kernels: Any,
) -> tuple[Sensitivities, Tensor]:
    """In the problem's own units, with the relative residual of the adjoint system."""
    (column, row), shift, schur = factorization
    problem, (x, y) = factorization.units.apply(problem), solution
    point, scaled = Products.at(problem, x / column, y / row), (grads[0] * column, grads[1] * row)
    u, v, residual = _solve_adjoint(problem, schur, shift, point, scaled, *budget[:2], kernels)
    cap_gradient = torch.zeros_like(y)
    if problem.cap is not None:  # at a cap of zero, the derivative from the right
        side = torch.where(y != 0, y, point.image - problem.target(y)).sign()
        cap_gradient = side * (point.y.abs() >= problem.cap) * (scaled[1] - problem.rows(u)) / row
    return Sensitivities(x, y, u * column, v * row, cap_gradient), residual


def outer_sum(left: Tensor, right: Tensor, batch: torch.Size) -> Tensor:
    """Σ left·rightᵀ over the problems that share a matrix of batch shape `batch`.

    Both have shape (..., terms, size). No matrix per problem is formed.
    """
    shared = [dim for dim, size in enumerate(batch) if size == 1]
    moved = list(range(len(batch) - len(shared), len(batch)))
    left, right = (
        t.movedim(shared, moved).flatten(len(batch) - len(shared), -2) for t in (left, right)
    )
    return (left.mT @ right).reshape(*batch, left.shape[-1], right.shape[-1])
