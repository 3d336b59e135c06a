"""The optimality conditions of TV denoising, with the flat edges held, and its objective."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._base.batch import flatten
from .._methods.implicit import Conditions, Tensors, highest_order, root
from .._methods.settings import Settings
from .._solution import Solution
from .._torch.solver import Named, Pair
from ..terms._penalties import lengths
from .derivative.gradient import tangent_at
from .pipeline import FixedTVSolver, TVData, TVSolver, refined
from .problem.projections import Ball, Tangent

# The curvature of a Euclidean norm changes like 1 / jump², which magnifies the solves' errors.
FINE_TOL = 1e-6
_LEAST_SOFTNESS = 1e-5


def variation(ball: Ball, x: Tensor) -> Tensor:
    """Σ weight·|Dx| per signal."""
    return flatten(ball.term().torchpd_addends(ball.difference()(x)), 1).sum(-1)


def force_near(ball: Ball, tangent: Tangent, at: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    """The gradient of TV as a function of x and the weight, up to what flat edges bear."""
    geometry, normal, D = ball.geometry, tangent.normal, ball.geometry.difference()
    moving = geometry.group_norm(normal) > 0
    # A small jump has its direction from the flow, since that of Dx is mostly error.
    jumps = normal * tangent.softness.clamp(min=_LEAST_SOFTNESS) * ball.radius
    skew = torch.ones_like(ball.radius) if ball.skew is None else ball.skew
    jumps = torch.where((skew > 0) & (ball.radius > 0), jumps / skew, D(at))

    def force(x: Tensor, weight: Tensor) -> Tensor:
        own, direction = Ball.of(geometry, weight, None), normal
        if geometry.group_dims:
            field = (jumps + D(x - at)) * (1 if own.skew is None else own.skew) * moving
            sizes = lengths(field, geometry.group_dims)
            direction = field / torch.where(sizes > 0, sizes, 1)
        return own.difference().adjoint(own.radius * direction)

    return force


def objective(data: TVData, x: Tensor) -> Tensor:
    shapes = data.shapes(x)
    x, signal = shapes.stacked(x.to(data.input.dtype)), shapes.stacked(data.input)
    ball = Ball.of(shapes.geometry, shapes.stacked_weight(data.weight), None)
    return (flatten(x - signal, 1).square().sum(-1) / 2 + variation(ball, x)).view(shapes.batch)


def _tangent(ball: Ball, signal: Tensor, x: Tensor, dual: Tensor) -> Tangent:
    if ball.geometry.group_dims:
        return tangent_at(ball, signal, x, ball.flow_of(dual), fused=False)
    # The solve averages over flat regions, which takes out the flows inside them.
    normal = torch.where(ball.radius > 0, -dual / ball.radius, ball.difference()(x).sign())
    return Tangent(ball.geometry, normal, torch.zeros_like(normal))


class DifferentiableTV(TVSolver):
    def attached(self, data: TVData, found: Solution, saved: Named, settings: Settings) -> Tensors:
        shapes, dtype = data.shapes(found.x), found.x.dtype
        signal = data.input.expand_as(found.x)
        fixed = data._replace(input=signal.detach(), weight=data.weight.detach())
        curved = bool(shapes.geometry.group_dims)
        if curved and settings.tol and settings.backward_tol and highest_order.get() > 1:
            settings = settings._replace(backward_tol=min(settings.backward_tol, FINE_TOL))
            fixed = fixed._replace(accurate=True)
        with torch.no_grad():
            if fixed.accurate:
                fixed, found = refined(fixed, shapes, found, settings)
            at, dual = (shapes.stacked(part.nan_to_num(0.0, 0.0, 0.0)) for part in found[:2])
            bounds, weight = fixed.bounds(), shapes.stacked_weight(fixed.weight)
            ball = Ball.of(shapes.geometry, weight, None if bounds is None else bounds.box(at))
            force = force_near(ball, _tangent(ball, shapes.stacked(fixed.input), at, dual), at)

        def residual(z: Tensors, given: Tensors) -> Tensors:
            pull = force(shapes.stacked(z[0]), shapes.stacked_weight(given[1]))
            return [z[0] - given[0] + pull.view(z[0].shape)]

        def solve(rhs: Tensors, transposed: bool) -> Tensors:
            grads = Pair(rhs[0].contiguous(), None)
            return [self.gradient(fixed, found, saved, grads, ["input"], settings)["input"]]

        given = [part.to(at.dtype) for part in (signal, data.weight)]
        (x,) = root([at.view(found.x.shape)], given, lambda: Conditions(residual, solve))
        return x.to(dtype), found.dual.to(dtype)

    def objective(self, data: TVData, x: Tensor) -> Tensor:
        return objective(data, x)


class DifferentiableFixedTV(DifferentiableTV, FixedTVSolver):
    pass
