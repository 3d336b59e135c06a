"""Polishing: solve the KKT equations on a guessed active set, verify, and correct the guess.

A guess is a y that is exactly zero, or at its cap, in the rows that look inactive. The equations
are regularized by σ in the variables and by δ in the rows, and refinement removes that.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.linalg import vecdot

from ..._base.batch import Scalar, join, largest, matvec, positive_or, ratio, select
from ..._base.host import any_true
from ..._methods.settings import Settings
from ..cones.rows import Jacobian
from ..judging import AT_REST, LEVERAGE, NEGLIGIBLE, KKTErrors, KKTPoint, Prepared, judged
from ..piecewise import Piecewise
from . import kernels
from .linear import KKTSolve, Schur, by_jacobian, by_normal_equations, regularization

_SCHUR_ROUNDS = 12  # guesses, where they share a factor of Q
ROUNDS = 3  # and where each costs as much as a Newton step, which is safer
POLISH_REFINEMENTS = 3
HOPELESS = 1e3  # a residual from which correcting the guess leads nowhere
DEFLATED = 1e3  # times the slopes; what is left of multipliers too large to pass the test
DAMPING = 100  # σ per negative curvature of Q, along which refinement would else run away
# Ulps of Q. Less curvature than the first counts as none; below the second, rounding blurs x.
SINGULAR, FAINT = 4, 256
_KRYLOV_TOL = 2e-5  # refinement does the rest
SOFTNESS = 0.42  # σ and δ are eps to this power, unless tol chooses them
SHARPENING = 1e-3  # of σ and δ, where the guess holds and refinement is what falls short

Vectors = tuple[Tensor, Tensor]  # one value per variable, and one per row


def rough_guess(problem: Piecewise, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """A guess from any point, and the gradient per length that it took as its penalty."""
    image = problem.rows(x)
    length = largest(torch.cat([x, image, image - image.clamp(problem.lower, problem.upper)], -1))
    forces = problem.adjoint(y) if problem.cap is None else y
    slope = largest(join([problem.curvature(x), forces, problem.c], -1))
    fallback = positive_or(largest(problem.diagonal()), positive_or(slope, 1.0))
    unit = positive_or(slope / length, fallback).unsqueeze(-1)
    guess = problem.multipliers(image, y, unit)
    return y.where(problem.cones.mask, guess) if problem.cones else guess, unit


def linearized(problem: Piecewise, x: Tensor, y: Tensor, unit: Tensor) -> Jacobian | None:
    """The Jacobian of the multiplier update. None without cones, where the active set says all."""
    if not problem.cones:
        return None
    penalty = unit[..., :1]
    blocks = problem.cones.linearized(y.addcmul(penalty, problem.rows(x) - problem.upper), y)[1]
    return Jacobian(problem.active(y).to(y.dtype), blocks, problem.cones, penalty)


def regularized_solver(
    problem: Piecewise, shift: Tensor, active: Tensor | Jacobian, units: Vectors, softness: Scalar
) -> KKTSolve:
    """Factorizes the equations with σ and δ of this relative size. `units` are slope per length."""
    sigma, penalty = softness * units[0] + DAMPING * shift, units[1] / softness
    if isinstance(active, Jacobian):
        return by_jacobian(problem, active, penalty[..., :1], sigma[..., :1], _KRYLOV_TOL)
    # A simple bound adds to the diagonal alone, so it can be far stiffer.
    penalty = torch.where(problem.bounding(), penalty / softness**0.5, penalty)
    return by_normal_equations(problem, penalty * active, sigma)


def _snapped(problem: Piecewise, x: Tensor, guess: Tensor) -> Tensor:
    """x exactly on its active bounds."""
    if not problem.has_identity_rows:
        return x
    bounds = problem.target(guess)[..., problem.c_rows :]
    return bounds.where(problem.active(guess)[..., problem.c_rows :], x)


def _correct_multipliers(
    schur: Schur, bounds: tuple[Tensor, Tensor, Tensor], guess: Tensor, slack: Tensor
) -> Tensor:
    """The multipliers, by an active-set method in which all wrong rows join and leave at once.

    `bounds` are the rows' values without multipliers, and their lower and upper bounds.
    """
    free, lower, upper = bounds
    equal, below, above = lower == upper, lower - slack[..., None], upper + slack[..., None]
    side = torch.where(equal, 1, guess.sign())
    for _ in range(_SCHUR_ROUNDS):
        active = side != 0
        inverse, target = schur.block_inverse(active), upper.where(side > 0, lower)
        y = inverse(free - target)
        image = free - matvec(schur.complement, y)
        joined = (image - image.clamp(below, above)).sign_()
        side, before = torch.where(active, side * ((y * side > 0) | equal), joined), side
        if side.equal(before):
            break
    return y.add_(inverse(image - target)) * (side != 0)  # undoes the factor's small ridge


def polish_by_multipliers(
    prepared: Prepared, schur: Schur, x: Tensor, guess: Tensor, settings: Settings
) -> KKTPoint:
    """Does the job of `polish` in the multipliers alone, with x formed and judged only once."""
    problem = prepared.problem
    image = problem.rows(x)
    white, reach = schur.whitened(-(problem.curvature(x) + problem.c))
    bounds = image + reach, problem.lower, problem.upper
    slack = min(0.01 * settings.tol, problem.eps**NEGLIGIBLE) * largest(image)
    if settings.fused and kernels.has_kernel(x):
        y = kernels.correct(schur.complement, problem.variables, bounds, guess, slack)
    else:
        y = _correct_multipliers(schur, bounds, guess, slack)
    return judged(prepared, _snapped(problem, x + schur.primal_move(white, y), y), y)[0]


def _on_active_set(
    prepared: Prepared, solve: KKTSolve, x: Tensor, guess: Tensor, unit: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The nearby solution (x, y) of the KKT equations, and the last step of x towards it.

    Multipliers of the wrong sign are set to zero.
    """
    problem, groups, cones = prepared.problem, prepared.groups, prepared.problem.cones
    active, target, y = problem.active(guess), problem.target(guess), guess

    def beyond_rounding(residual: Tensor, data: Tensor) -> Tensor:
        """Zero within the rounding of a huge cost or bound, which a step could only spread."""
        return residual * (residual.abs() > 2 * problem.eps * data.abs())

    # With GMRES, the next round's Jacobian costs less than a refinement.
    for _ in range(1 if cones and problem.is_sparse else POLISH_REFINEMENTS):
        curvature, image = problem.curvature(x), problem.rows(x)
        bottom = torch.where(active, target - image, 0)
        if cones:
            bottom = bottom.where(~cones.mask, (y - problem.multipliers(image, y, unit)) / unit)
        elif problem.cap is None:  # multipliers that mostly cancel shrink to suit the slopes
            slopes = groups.largest(prepared.absolute.c.maximum(curvature.abs()))
            leverage = groups.reduced(y.abs(), groups.of_row) / positive_or(slopes, math.inf)
            y = y * groups.by_row(torch.where(leverage > LEVERAGE, DEFLATED / leverage, 1))
        top = -(curvature + problem.c + problem.adjoint(y))
        dx, dy = solve(beyond_rounding(top, problem.c), beyond_rounding(bottom, target))
        x, y = x + dx, y + dy
    if cones:
        y = y.where(~cones.mask, problem.multipliers(problem.rows(x), y, unit))
    allowed = (y * guess.sign() > 0) | (problem.lower == problem.upper)
    return _snapped(problem, x, guess), problem.capped(y * allowed), dx


def _idle(prepared: Prepared, x: Tensor, y: Tensor, errors: KKTErrors) -> Tensor:
    """The multipliers that should be zero but are not, as the cost has no slope in their group."""
    problem, groups = prepared.problem, prepared.groups
    sloped = (problem.curvature(x) + problem.c).abs() > errors.gradient_noise
    return (groups.by_row(groups.largest(sloped.to(y.dtype))) == 0) & (y != 0)


def _drift(
    prepared: Prepared, x: Tensor, dx: Tensor, errors: KKTErrors, unit: Tensor, same: Tensor
) -> Tensor:
    """How far x may yet move, relative to its size: the gradient over the least curvature.

    Refinement is an inverse iteration, so its last step `dx` shows that curvature where the active
    set stayed the `same`. If there is none, x has no place to rest, and the KKT test alone decides.
    """
    problem, eps = prepared.problem, prepared.problem.eps
    curvature = vecdot(dx, problem.curvature(dx) - (eps * unit + 2 * prepared.shift) * dx)
    ulps = curvature / (eps * vecdot(dx.abs(), prepared.absolute.curvature(dx.abs())))
    blur = (1 / ulps).where((ulps > SINGULAR) & (ulps < FAINT), 0)
    left = (errors.gradient - AT_REST * errors.gradient_noise).relu()
    left = largest(left * (problem.diagonal() > 0))
    curvature = positive_or(curvature / vecdot(dx, dx), math.inf)
    size = largest(x.abs() + prepared.least.length)  # x may be zero
    return ratio(left, size * curvature.where(same, 0)).fmax(blur).clamp(max=1)


def polish(prepared: Prepared, x: Tensor, guess: Tensor, units: Vectors, tol: float) -> KKTPoint:
    """The best point of a few rounds, each of which solves on a guess and then corrects it.

    `units` are the gradient per length of each variable and each row.
    """
    problem, best, unit = prepared.problem, KKTPoint.unjudged(x, guess), units[1][..., :1]
    # With cones the rounds are Newton steps. They go beyond tol, to tell kinks from near misses.
    goal, rounds = (
        (min(tol, problem.eps**NEGLIGIBLE), 2 * ROUNDS) if problem.cones else (tol, ROUNDS)
    )
    is_delicate = bool(problem.cones) | problem.is_sparse  # no raised diagonal guards their factors
    least = max(
        regularization(x.dtype, tol, problem.cap is None), is_delicate * problem.eps**SOFTNESS
    )
    softness, live = torch.full_like(x[..., :1], least), best.residual > 0
    for _ in range(rounds):
        active = problem.active(guess) & live.unsqueeze(-1)
        rows = linearized(problem, x, guess, unit) or active
        solve = regularized_solver(problem, prepared.shift, rows, units, softness)
        x, y, dx = _on_active_set(prepared, solve, x, guess, unit)
        found, errors = judged(prepared, x, y)
        # Newton's method on the cones has left its basin once the residual rises.
        hopeful = found.residual < (
            best.residual.clamp(max=HOPELESS) if problem.cones else HOPELESS
        )
        guess = problem.activated(problem.rows(x), y, -errors.row_noise)
        same = (problem.active(guess) == active).all(-1)
        if problem.cap is None:
            # Refinement approaches zero multipliers, but never reaches them.
            failed = (live & (found.residual > tol)).unsqueeze(-1)
            if any_true(idle := failed & _idle(prepared, found.x, y, errors)):
                found = judged(prepared, x, y * ~idle)[0]
            drift = _drift(prepared, x, dx, errors, units[0], same)
            found, drifts = found._replace(residual=found.residual.fmax(drift)), drift > tol
            # An x that drifts needs a smaller σ, which rounding allows only with a larger δ.
            units = select(same & drifts, (SHARPENING * units[0], SHARPENING * units[1]), units)
            same &= ~drifts
        best = select(live & (found.residual <= best.residual), found, best)
        if not any_true(live := live & (found.residual > goal) & hopeful):
            break
        softness = select(same & (not is_delicate), SHARPENING * softness, softness)
    return best
