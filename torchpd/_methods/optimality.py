"""The relative KKT residual of a general problem, and certificates that it has no solution."""

from __future__ import annotations

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.batch import dot, norm, positive_or, ratio, spread, total
from .problem import Point, Problem
from .scales import Scales, capped

_NEAR_ULPS = 1e6  # with the default tolerances, this asks for about ten ulps in float32
_LEAST_NEAR = 1e-3  # a smaller floor would only prolong solves in float64
_LEAST_VIOLATION = 3  # over `_reach`: a smaller one is too close to rounding to certify
_RAY_DRIFT = 10  # how many times its rounding a ray may violate the constraints
_RAY_PROFIT = 100  # how many times its fall must exceed what that violation could buy


class Measures(NamedTuple):
    """Relative residuals, and per block the sizes of x and of its gradient that they refer to."""

    primal: Tensor
    dual: Tensor
    lengths: tuple[Tensor, ...]
    slopes: tuple[Tensor, ...]

    @property
    def residual(self) -> Tensor:
        return torch.maximum(self.primal, self.dual)


def _largest(*values: Tensor) -> Tensor:
    return functools.reduce(torch.maximum, values)


def floors(dtype: torch.dtype) -> tuple[float, float]:
    """Two lower limits of the scale of a residual, which would vanish at some solutions.

    The first is a share of the quantities that are summed in it, and the second a share of the
    scale that the other residual, primal or dual, suggests.
    """
    eps = torch.finfo(dtype).eps
    return max(_NEAR_ULPS * eps, _LEAST_NEAR), eps ** (1 / 3)


@torch.no_grad()
def measure(problem: Problem, point: Point, scales: Scales) -> Measures:
    """How far Σ Aᵢxᵢ = b and xᵢ = prox(xᵢ − t(∇ᵢ − Aᵢᵀλ)) are from holding.

    Each residual is divided by the largest of the quantities that it balances. Those may all vanish
    at the solution, so they are floored at what rounding leaves of their ingredients.
    """
    blocks, batch_ndim, (near, far) = problem.blocks, problem.batch_ndim, floors(point.dual.dtype)
    multiplier = norm(point.dual, batch_ndim)
    extents = [(b, norm(x, batch_ndim)) for b, x in zip(blocks, point.variables, strict=True)]
    borrowed = positive_or(far * scales.given, far * multiplier / scales.penalty)
    size = _largest(borrowed, *(near * b.gain * n for b, n in extents))
    size = _largest(size, *(norm(part, batch_ndim) for part in (*point.images, problem.b)))
    of_curvature = (scales.curvature(block) * length / block.gain for block, length in extents)
    expected = far * scales.penalty * torch.maximum(size, scales.given)
    least_multiplier = _largest(near * _largest(multiplier, *of_curvature), expected)
    errors, lengths, slopes = [], [], []
    for (block, length), x in zip(extents, point.variables, strict=True):
        gradient, reaction = block.gradient(x), block.operator.adjoint(point.dual)
        gain, stiffness = block.gain, scales.penalty * block.gain**2
        steepness = norm(capped(gradient, scales.steepest), batch_ndim)
        slope = _largest(steepness, norm(reaction, batch_ndim), gain * least_multiplier)
        length = _largest(length, near * size / gain)
        length = _largest(length, far * slope / (scales.curvature(block) + stiffness))
        step = spread(positive_or(length / slope, 1 / stiffness), x)
        moved = block.prox(x - step * (gradient - reaction), step)
        errors.append(ratio(norm(x - moved, batch_ndim), length))
        lengths.append(length)
        slopes.append(slope)
    size = _largest(size, *(near * b.gain * n for b, n in zip(blocks, lengths, strict=True)))
    primal = ratio(norm(problem.violation(point.images), batch_ndim), size)
    return Measures(primal, _largest(*errors), tuple(lengths), tuple(slopes))


def _reach(dtype: torch.dtype) -> float:
    """How many times the iterate's own size a certificate must look ahead."""
    return torch.finfo(dtype).eps ** -0.5


@torch.no_grad()
def is_infeasible(problem: Problem, point: Point, measures: Measures) -> Tensor:
    """Whether the violation r separates b from the image of the terms' domains.

    Let p project x − tAᵀr onto the domain. Every feasible x' satisfies
    ⟨r, Ap − b⟩ ≤ ‖x − p‖·‖x' − p‖ / t, which bounds its distance from below.
    """
    batch_ndim, violation = problem.batch_ndim, problem.violation(point.images)
    reach = _reach(violation.dtype)
    images, slack = [], problem.batch()
    for block, x, length in zip(problem.blocks, point.variables, measures.lengths, strict=True):
        step = positive_or(length / (block.gain * norm(violation, batch_ndim)), 1.0)
        pushed = x - spread(step, x) * block.operator.adjoint(violation)
        projected = block.project(pushed)
        images.append(block.operator(projected))
        slack = slack + reach * length * norm(x - projected, batch_ndim) / step
    separation = dot(violation, problem.violation(images), batch_ndim)
    return (separation > slack) & (measures.primal > _LEAST_VIOLATION / reach)


@torch.no_grad()
def is_unbounded(problem: Problem, point: Point, earlier: Point, measures: Measures) -> Tensor:
    """Whether the objective still falls far along the last move, which keeps the constraints."""
    batch_ndim, reach = problem.batch_ndim, _reach(point.dual.dtype)
    moves = [new - old for new, old in zip(point.variables, earlier.variables, strict=True)]
    stretch = reach * _largest(*measures.lengths) / _largest(*(norm(d, batch_ndim) for d in moves))
    stretch = positive_or(stretch, 0.0)
    fall = steepest = gain = problem.batch()
    stays, images = torch.ones_like(fall, dtype=torch.bool), []
    parts = zip(problem.blocks, point.variables, measures.lengths, measures.slopes, strict=True)
    for (block, x, length, slope), move in zip(parts, moves, strict=True):
        target = x + spread(stretch, x) * move
        inside = block.project(target)
        step = spread(positive_or(length / slope, 1.0) * reach**0.5, x)
        far = block.prox(inside, step)
        subgradient = block.gradient(far) + (inside - far) / step
        distance = norm(inside - x, batch_ndim)
        fall = fall - dot(subgradient, inside - x, batch_ndim)
        steepest = steepest + norm(subgradient, batch_ndim) * distance
        gain = gain + block.gain * distance
        stays = stays & block.in_domain(far)
        stays = stays & (norm(target - inside, batch_ndim) <= reach**0.5 * length)
        images.append(block.operator(inside - x))
    drift = norm(total(images), batch_ndim)
    bought = _RAY_PROFIT * drift * norm(point.dual, batch_ndim)
    feasible = (drift <= _RAY_DRIFT * gain / reach) & (measures.primal <= _RAY_DRIFT / reach)
    return stays & feasible & (fall > _largest(steepest * reach**-0.5, bought))
