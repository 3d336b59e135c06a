"""The optimality conditions of TV denoising, with the flat edges fixed, and its objective."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._base.batch import flatten
from ..terms._penalties import lengths
from .derivative.linearization import linearize
from .problem.projections import Ball

# The `backward_tol` of second derivatives. The curvature of a Euclidean norm changes like
# 1 / jump², which magnifies the solves' errors.
FINE_TOL = 1e-6
_LEAST_SOFTNESS = 1e-5  # a jump over its weight; a smaller one counts as this large


def variation(ball: Ball, x: Tensor) -> Tensor:
    """Σ weight·|Dx| per signal."""
    return flatten(ball.geometry.term(ball.radius).torchpd_addends(ball.difference()(x)), 1).sum(-1)


def force_near(
    ball: Ball, signal: Tensor, at: Tensor, dual: Tensor
) -> Callable[[Tensor, Tensor], Tensor]:
    """The gradient of TV near the solution `at`, as a function of x and the weight.

    Flat edges stay flat there. Their flows are left out, since the Jacobian removes them anyway.
    """
    geometry, D = ball.geometry, ball.geometry.difference()
    if not geometry.group_dims:
        signs = torch.where(ball.radius > 0, -dual / ball.radius, D(at).sign())
        return lambda x, weight: D.adjoint(Ball(geometry, weight).radius * signs)
    tangent = linearize(ball, signal, at, ball.flow_of(dual))
    has_jump = geometry.group_norm(tangent.normal) > 0
    # A small jump has its direction from the flow, since that of Dx is mostly error.
    jumps = tangent.normal * tangent.softness.clamp(min=_LEAST_SOFTNESS) * ball.radius
    skew = torch.ones_like(ball.radius) if ball.skew is None else ball.skew
    jumps = torch.where((skew > 0) & (ball.radius > 0), jumps / skew, D(at))

    def force(x: Tensor, weight: Tensor) -> Tensor:
        own = Ball.of(geometry, weight, None)
        field = (jumps + D(x - at)) * (1 if own.skew is None else own.skew) * has_jump
        sizes = lengths(field, geometry.group_dims)
        return own.difference().adjoint(own.radius * (field / sizes.where(sizes > 0, 1)))

    return force
