"""Polishing: solve the KKT equations on a guessed active set, verify, and correct the guess."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..._base.batch import largest, matvec, positive_or, select
from ..._base.host import any_true
from .linear import KKTSolve, Schur, by_normal_equations
from .optimality import Products, kkt_residual
from .problem import Piecewise, put_all, take, take_all

_SMALL_BATCH = 4096  # entries; below this, dropping solved problems costs more than it saves


def stiffness(problem: Piecewise, point: Products) -> Tensor:
    """Gradient per length, the natural unit of a penalty. Shape (..., 1)."""
    length, slope = point.sizes(problem)
    outside = point.image - point.image.clamp(problem.lower, problem.upper)
    fallback = positive_or(largest(problem.diagonal()), positive_or(slope, 1.0))
    return positive_or(slope / torch.maximum(length, largest(outside)), fallback).unsqueeze(-1)


def least_sigma(problem: Piecewise, unit: Tensor, shift: Tensor) -> Tensor:
    """The proximal weight that keeps the normal equations positive definite."""
    eps = torch.finfo(unit.dtype).eps
    return eps**0.45 * unit + 1000 * eps * largest(problem.diagonal()).unsqueeze(-1) + 2 * shift


def regularized_solver(
    problem: Piecewise, active: Tensor, unit: Tensor, shift: Tensor, *, may_sync: bool = True
) -> KKTSolve:
    """By normal equations with the largest penalty that still lets refinement converge."""
    penalty = torch.finfo(unit.dtype).eps ** -0.38 * unit * active
    return by_normal_equations(
        problem, penalty, least_sigma(problem, unit, shift), may_sync=may_sync
    )


def snapped(problem: Piecewise, x: Tensor, y: Tensor, reference: Tensor) -> Tensor:
    """x exactly on its active bounds, and exactly zero if it is rounding next to `reference`."""
    x = x * (largest(x) > torch.finfo(x.dtype).eps ** 0.7 * reference).unsqueeze(-1)
    if not problem.has_identity_rows:
        return x
    count = problem.C.shape[-2]
    return torch.where(problem.active(y)[..., count:], problem.target(y)[..., count:], x)


def polish_in_kernel(
    problem: Piecewise, schur: Schur, kernels: Any, point: Products, tol: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The same job as `polish`, with the guess corrected problem by problem."""
    guess = problem.multipliers(point.image, point.y, stiffness(problem, point))
    white = matvec(schur.whiten, -(point.curvature + problem.c))
    bounds = point.image + matvec(schur.whitened_rows, white), problem.lower, problem.upper
    slack = min(0.01 * tol, 1e-11) * largest(point.image)
    y = kernels.correct_multipliers(schur.complement, point.x.shape[-1], bounds, guess, slack)
    x = point.x + matvec(schur.whiten.mT, white - matvec(schur.whitened_rows.mT, y))
    x = problem.within_bounds(snapped(problem, x, y, largest(point.x)))
    return x, y, kkt_residual(problem, Products.at(problem, x, y)).nan_to_num(math.inf)


def polish(
    problem: Piecewise,
    schur: Schur | None,
    shift: Tensor,
    x: Tensor,
    y: Tensor,
    tol: float,
    rounds: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Points and their residuals. They are worth keeping only where the residual is small."""
    point = Products.at(problem, x, y)
    unit, reference = stiffness(problem, point), largest(x)
    best = x, y, torch.full_like(reference, math.inf)
    live, factored, solve = torch.ones_like(reference, dtype=torch.bool), y != 0, None
    for remaining in range(rounds - 1, -1, -1):
        guess = problem.multipliers(point.image, point.y, unit)
        active = problem.active(guess)
        if solve is None or any_true((active != factored).any(-1) & live):
            factored, needed = active, active & live.unsqueeze(-1)
            solve = schur.on(needed) if schur else regularized_solver(problem, needed, unit, shift)
        y = torch.where(active, point.y, guess)
        top = -(point.curvature + problem.c + problem.pull(y))
        dx, dy = solve(top, torch.where(active, problem.target(guess) - point.image, 0))
        point = Products.at(problem, snapped(problem, point.x + dx, guess, reference), y + dy)
        residual = kkt_residual(problem, point).nan_to_num(math.inf)
        best = select(live, (point.x, point.y, residual), best)
        live = live & (residual > tol)
        left = int(live.sum())
        if not left or not remaining:
            break
        if 2 * left <= live.numel() and point.x.numel() > _SMALL_BATCH:
            return polish_some(problem, schur, shift, best, point[:2], live, tol, remaining)
    return best


def polish_some(
    problem: Piecewise,
    schur: Schur | None,
    shift: Tensor,
    results: tuple[Tensor, Tensor, Tensor],
    start: tuple[Tensor, ...],
    mask: Tensor,
    tol: float,
    rounds: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """`results`, with the masked problems polished further from `start`."""
    few = take_all(problem, mask), schur and take_all(schur, mask), take(shift, mask)
    return put_all(results, mask, polish(*few, start[0][mask], start[1][mask], tol, rounds))
