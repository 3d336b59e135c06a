"""The optimality conditions of TV denoising, with the flat edges held, and its objective."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._base.batch import flatten
from ..terms._penalties import lengths
from .derivative.linearization import linearize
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


def held_edges(ball: Ball, signal: Tensor, x: Tensor, dual: Tensor) -> Tangent:
    if ball.geometry.group_dims:
        return linearize(ball, signal, x, ball.flow_of(dual))
    # The solve averages over flat regions, which takes out the flows inside them.
    normal = torch.where(ball.radius > 0, -dual / ball.radius, ball.difference()(x).sign())
    return Tangent(ball.geometry, normal, torch.zeros_like(normal))
