"""Polishing: solve the KKT equations on a guessed active set, verify, and correct the guess."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot
from torch.nn.functional import pad

from ..._base.batch import Scalar, largest, matvec, positive_or, ratio, select
from ..._base.host import any_true
from ..cones.jacobian import Jacobian
from ..judging import (
    AT_REST,
    LEVERAGE,
    Errors,
    Magnitudes,
    Products,
    has_weak_rows,
    kkt_residual,
    with_ties,
)
from ..piecewise import Piecewise
from .kernels import kernel_for
from .linear import KKTSolve, Schur, by_jacobian, by_normal_equations, regularization

_SCHUR_ROUNDS = 12
REFINEMENTS = 3
# Without a factor to reuse, each costs as much as a Newton step, which is safer.
ROUNDS = 3
HOPELESS = 1e3  # a residual from which correcting the guess leads nowhere
DEFLATED = 1e3  # times the slopes; what is left of multipliers too large to pass the test
DAMPING = 100  # σ per negative curvature of Q, along which refinement would else run away
# Ulps of Q. Less curvature than the first counts as none; below the second, rounding blurs x.
SINGULAR, FAINT = 4, 256
_CONES_GOAL = 1e-11  # whatever tol is, to tell kinks from near misses and to spare other units
_KRYLOV_TOL = 2e-5  # refinement does the rest
SOFTNESS = 0.42  # σ and δ are eps to this power, with cones and in the backward pass
SHARPENING = 1e-3  # of σ and δ, where the guess holds and refinement is what falls short


class Polished(NamedTuple):
    """Worth keeping only where the residual is small."""

    x: Tensor
    y: Tensor
    residual: Tensor
    held: Tensor  # y with its ties
    corner: Tensor  # whether x may be a corner of many solutions, which its gradient would miss


class Prepared(NamedTuple):
    """An equilibrated problem with what is worked out from its data alone."""

    problem: Piecewise
    sizes: Magnitudes
    shift: Tensor  # the negative curvature of Q
    definite: Tensor  # whether Q is clearly so
    schur: Schur | None


def judged(
    prepared: Prepared, x: Tensor, y: Tensor, may_sync: bool = True
) -> tuple[Polished, Errors]:
    problem = prepared.problem
    point = Products.at(problem, problem.within_bounds(x), y)
    errors = Errors.of(problem, prepared.sizes, point, prepared.shift)
    residual = kkt_residual(point, errors)
    held = with_ties(problem, point, errors)
    corner = torch.zeros_like(residual, dtype=torch.bool)
    if not may_sync or any_true(~prepared.definite):
        corner = ~prepared.definite[..., 0] & has_weak_rows(problem, prepared.sizes, held, errors)
    return Polished(point.x, y, residual, held, corner), errors


def stiffness(problem: Piecewise, point: Products) -> Tensor:
    """Gradient per length, the natural unit of a penalty. Shape (..., 1)."""
    length = largest(torch.cat([point.x, point.image], -1))
    outside = point.image - point.image.clamp(problem.lower, problem.upper)
    pull = point.pull if problem.cap is None else point.y
    slope = torch.maximum(largest(torch.cat([point.curvature, pull], -1)), largest(problem.c))
    fallback = positive_or(largest(problem.diagonal()), positive_or(slope, 1.0))
    return positive_or(slope / torch.maximum(length, largest(outside)), fallback).unsqueeze(-1)


def cone_stiffness(problem: Piecewise, x: Tensor) -> Tensor:
    """The same where x, y and the slacks may all be noise: the data gives their least sizes."""
    bounds = pad(torch.cat([problem.lower, problem.upper], -1).abs(), (0, 1))
    cost, bend = largest(problem.c), largest(problem.diagonal())
    least = positive_or(bounds, math.inf).amin(-1).minimum(positive_or(cost / bend, math.inf))
    length = largest(x).maximum(positive_or(least, 1.0))
    slope = positive_or(cost, positive_or(bend * length, 1.0))
    return (largest(problem.curvature(x)).maximum(slope) / length).unsqueeze(-1)


def rough_guess(problem: Piecewise, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Multipliers that are zero in rows that look inactive, and the `stiffness` that decided."""
    point = Products.at(problem, x, y)
    unit = cone_stiffness(problem, x) if problem.cones else stiffness(problem, point)
    return problem.multipliers(point.image, y, unit), unit


def linearized(problem: Piecewise, x: Tensor, y: Tensor, penalty: Tensor) -> Jacobian | None:
    """None without cones, where the active rows say all."""
    if not problem.cones:
        return None
    shifted = y.addcmul(penalty, problem.rows(x) - problem.upper)
    blocks = problem.cones.linearized(shifted, y)[1]
    return Jacobian(problem.active(y).to(y.dtype), blocks, problem.cones, penalty)


def regularized_solver(
    problem: Piecewise,
    shift: Tensor,
    active: Tensor | Jacobian,
    units: tuple[Tensor, Tensor],
    softness: Scalar,
) -> KKTSolve:
    """By normal equations. A bound adds to their diagonal alone, so it can be far stiffer."""
    sigma = softness * units[0] + DAMPING * shift
    if isinstance(active, Jacobian):
        return by_jacobian(
            problem, active, units[1][..., :1] / softness, sigma[..., :1], _KRYLOV_TOL
        )
    penalty = units[1] * active / softness
    penalty = torch.where(problem.bounding(), penalty / softness**0.5, penalty)
    return by_normal_equations(problem, penalty, sigma)


def _snapped(problem: Piecewise, x: Tensor, guess: Tensor) -> Tensor:
    """x exactly on its active bounds."""
    if not problem.has_identity_rows:
        return x
    count = problem.C.shape[-2]
    return torch.where(problem.active(guess)[..., count:], problem.target(guess)[..., count:], x)


def _correct_multipliers(
    schur: Schur, bounds: tuple[Tensor, Tensor, Tensor], guess: Tensor, slack: Tensor
) -> Tensor:
    """Rows join and leave all at once. `bounds` start with the rows' values without multipliers."""
    free, lower, upper = bounds
    equal, below, above = lower == upper, lower - slack[..., None], upper + slack[..., None]
    side = torch.where(equal, 1, guess.sign())
    for _ in range(_SCHUR_ROUNDS):
        active = side != 0
        inverse, target = schur.block_inverse(active), torch.where(side > 0, upper, lower)
        y = inverse(free - target)
        image = free - matvec(schur.complement, y)
        joined = (image - image.clamp(below, above)).sign_()
        side, before = torch.where(active, side * ((y * side > 0) | equal), joined), side
        if torch.equal(side, before):
            break
    return y.add_(inverse(image - target)) * (side != 0)  # undoes the raised diagonal


def polish_by_multipliers(
    prepared: Prepared, x: Tensor, guess: Tensor, tol: float, fused: bool
) -> Polished:
    """The same job as `polish`, with x formed and judged only once."""
    problem, schur = prepared.problem, prepared.schur
    assert schur is not None
    image = problem.rows(x)
    white, reach = schur.whitened(-(problem.curvature(x) + problem.c))
    bounds = image + reach, problem.lower, problem.upper
    slack = min(0.01 * tol, 1e-11) * largest(image)
    if fused and (kernel := kernel_for(x)):
        y = kernel(schur.complement, x.shape[-1], bounds, guess, slack)
    else:
        y = _correct_multipliers(schur, bounds, guess, slack)
    return judged(prepared, _snapped(problem, x + schur.primal_move(white, y), y), y)[0]


def _beyond_rounding(residual: Tensor, data: Tensor) -> Tensor:
    """No step can remove the rounding of a huge cost or bound, but it can spread it."""
    return residual * (residual.abs() > 2 * torch.finfo(data.dtype).eps * data.abs())


def _deflated(prepared: Prepared, y: Tensor, curvature: Tensor) -> Tensor:
    """Multipliers that mostly cancel each other keep their signs, but shrink to suit the slopes."""
    sizes = prepared.sizes
    net = sizes.groups.largest(torch.maximum(sizes.absolute.c, curvature.abs()))
    leverage = sizes.groups.largest_of_rows(y.abs()) / positive_or(net, math.inf)
    return y * sizes.groups.by_row(torch.where(leverage > LEVERAGE, DEFLATED / leverage, 1))


def _on_active_set(
    prepared: Prepared, solve: KKTSolve, x: Tensor, guess: Tensor, unit: Tensor, steps: int
) -> tuple[Tensor, ...]:
    """The nearby solution of the KKT equations, with multipliers of the wrong sign set to zero.

    Also returns the last step of x.
    """
    problem, cones = prepared.problem, prepared.problem.cones
    active, target, y = problem.active(guess), problem.target(guess), guess
    for _ in range(steps):
        curvature = problem.curvature(x)
        y = _deflated(prepared, y, curvature) if problem.cap is None and not cones else y
        top = -(curvature + problem.c + problem.pull(y))
        image = problem.rows(x)
        bottom = torch.where(active, target - image, 0)
        if cones:
            bottom = bottom.where(~cones.mask, (y - problem.multipliers(image, y, unit)) / unit)
        dx, dy = solve(_beyond_rounding(top, problem.c), _beyond_rounding(bottom, target))
        x, y = x + dx, y + dy
    if cones:
        y = y.where(~cones.mask, problem.multipliers(problem.rows(x), y, unit))
    allowed = (y * guess.sign() > 0) | (problem.lower == problem.upper)
    return _snapped(problem, x, guess), problem.capped(y * allowed), dx


def _corrected(problem: Piecewise, x: Tensor, y: Tensor, noise: Tensor) -> Tensor:
    """The next guess: inactive rows that are on the wrong side of a bound join."""
    limits, image = torch.finfo(x.dtype), problem.rows(x)
    outside = image - image.clamp(problem.lower, problem.upper)
    joined = torch.where((y == 0) & (outside.abs() > noise), outside.sign() * limits.tiny**0.5, y)
    if problem.cap is None:
        return joined
    returned = (y.abs() >= problem.cap) & ((problem.target(y) - image) * y.sign() > noise)
    return problem.capped(torch.where(returned, y * (1 - 4 * limits.eps), joined))


def _without_idle_multipliers(
    prepared: Prepared, found: Polished, errors: Errors, failed: Tensor
) -> Polished:
    """Where the cost has no slope they are zero, which refinement approaches but never reaches."""
    problem, groups = prepared.problem, prepared.sizes.groups
    sloped = (problem.curvature(found.x) + problem.c).abs() > errors.gradient_noise
    needed = groups.by_row(groups.largest(sloped.to(found.y.dtype))) > 0
    idle = failed.unsqueeze(-1) & ~needed & (found.y != 0)
    return judged(prepared, found.x, found.y * ~idle)[0] if any_true(idle) else found


def _drift(
    prepared: Prepared, x: Tensor, dx: Tensor, errors: Errors, unit: Tensor, same: Tensor
) -> Tensor:
    """How far x may yet move, relative to its size: the gradient over the least curvature.

    Refinement is an inverse iteration, so its last step `dx` shows that curvature where the active
    set stayed the `same`. If there is none, x has no place to rest, and the KKT test alone decides.
    """
    (problem, sizes, shift, *_), eps = prepared, torch.finfo(x.dtype).eps
    bend = vecdot(dx, problem.curvature(dx) - (eps * unit + 2 * shift) * dx)
    ulps = bend / (eps * vecdot(dx.abs(), sizes.absolute.curvature(dx.abs())))
    blur = (1 / ulps).where((ulps > SINGULAR) & (ulps < FAINT), 0)
    left = (errors.gradient - AT_REST * errors.gradient_noise).relu()
    left = largest(left * (problem.diagonal() > 0))
    bend = positive_or(bend / vecdot(dx, dx), math.inf)
    size = largest(x.abs() + sizes.least.length)  # x may be zero
    return ratio(left, size * bend.where(same, 0)).fmax(blur).clamp(max=1)


def polish(
    prepared: Prepared,
    x: Tensor,
    guess: Tensor,
    units: tuple[Tensor, Tensor],
    tol: float,
) -> Polished:
    """`units` are the gradient per length of each variable and each row."""
    problem, best, unit = prepared.problem, None, units[1][..., :1]
    goal = min(tol, _CONES_GOAL) if problem.cones else tol
    live = torch.ones_like(x[..., 0], dtype=torch.bool)
    softness = torch.full_like(x[..., :1], regularization(x.dtype, tol, problem.cap is None))
    is_delicate = problem.cones or problem.is_sparse  # no raised diagonal guards their factors
    if is_delicate:
        softness = softness.clamp(min=torch.finfo(x.dtype).eps ** SOFTNESS)
    rounds, refinements = ROUNDS * (2 if problem.cones else 1), REFINEMENTS
    if problem.cones and problem.is_sparse:  # there a new Jacobian costs less than a solve
        refinements = 1
    for remaining in range(rounds - 1, -1, -1):
        active = problem.active(guess) & live.unsqueeze(-1)
        rows = linearized(problem, x, guess, unit) or active
        solve = regularized_solver(problem, prepared.shift, rows, units, softness)
        x, y, dx = _on_active_set(prepared, solve, x, guess, unit, refinements)
        found, errors = judged(prepared, x, y)
        hopeful = found.residual < HOPELESS
        if problem.cap is None and any_true(failed := live & (found.residual > tol)):
            found = _without_idle_multipliers(prepared, found, errors, failed)
        if problem.cones and best is not None:  # Newton's method has left its basin
            hopeful &= found.residual < best.residual
        guess = _corrected(problem, x, y, errors.row_noise)
        same = (problem.active(guess) == active).all(-1)
        if problem.cap is None:
            drift = _drift(prepared, x, dx, errors, units[0], same)
            found, drifts = found._replace(residual=found.residual.fmax(drift)), drift > tol
            # An x that drifts needs a smaller σ, which rounding allows only with a larger δ.
            units = select(same & drifts, (SHARPENING * units[0], SHARPENING * units[1]), units)
            same &= ~drifts
        best = (
            found if best is None else select(live & ~(found.residual > best.residual), found, best)
        )
        live = live & (found.residual > goal) & hopeful
        if not remaining or not any_true(live):
            break
        softness = select(same & (not is_delicate), SHARPENING * softness, softness)
    assert best is not None
    return best
