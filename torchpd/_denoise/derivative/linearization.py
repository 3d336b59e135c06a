"""Implicit differentiation of TV denoising.

The Jacobian is symmetric, and applying it is again a denoising problem: the same iteration runs on
the incoming gradient, with the projection replaced by its derivative at the solution.

On quantized data a flow may be on its bound where x has no jump. Wherever x is differentiable, such
a tie stays flat. So a jump counts only if it exceeds the error of x, which is estimated from the
residual input − Dᵀp − x.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._base.batch import eps_of, flatten, spread
from ..problem.projections import Ball, Tangent

SOFTEST = 1e25  # stands for a weight of zero
ERROR_PER_RESIDUAL = 4  # half of this missed a few ties among thousands in small integer images
# The share of the weight beyond which the error of x hides real jumps, and the flow alone decides.
COARSEST_ERROR = 0.03
COARSEST_CURVED_ERROR = 1e-4  # Euclidean norms leave many small real jumps
# Ties stand apart from real jumps. If more jumps lie within this multiple of the error than below
# it, as after a loose solve, the small ones are mostly real as well.
TIE_CLEARANCE = 16


def saturation(dtype: torch.dtype) -> float:
    """The share of the weight above which a flow is on its bound; a projection rounds."""
    return 1 - 16 * torch.finfo(dtype).eps


def _jump_error(ball: Ball, data: Tensor, x: Tensor, dual: Tensor) -> Tensor:
    """Per group, how large a difference of x may be where the solution has none."""
    geometry, D = ball.geometry, ball.geometry.difference()
    implied = ball.confine(ball.difference().adjoint(dual).add_(data))
    error = implied.sub_(x).abs_().mul_(ERROR_PER_RESIDUAL)
    error.add_(x.abs(), alpha=eps_of(x))
    error.add_(spread(flatten(error, 1).mean(-1), error))  # a residual may be small by chance
    at_both_ends = D(error)
    for part, weight in zip(at_both_ends.unbind(2), geometry.axis_weights, strict=True):
        part.add_(error, alpha=2 * weight)
    return geometry.group_norm(ball.dual_of(at_both_ends))


def _ties(jump: Tensor, error: Tensor, resolved: Tensor) -> Tensor:
    """Of the `resolved` groups, whose error is small enough to tell, those with no real jump."""
    tied, small = resolved & (jump <= error), resolved & (jump <= TIE_CLEARANCE * error)
    stand_apart = 2 * flatten(tied, 1).sum(-1) >= flatten(small, 1).sum(-1)
    return tied & spread(stand_apart, tied)


def linearize(ball: Ball, data: Tensor, x: Tensor, dual: Tensor) -> Tangent:
    """The derivative of the ball's projection at a solution, whose `dual` is minus the flow.

    Ties, and groups whose flow is strictly inside its bound, stay flat under a perturbation.
    A problem that is not finite comes out flat. Fresh memory is slow, so much is done in place.
    """
    geometry = ball.geometry
    weight, slope = ball.radius, ball.difference()(x)
    unweighted = (weight == 0).to(x.dtype)
    inverse = (1 - unweighted) / weight.clamp(min=torch.finfo(x.dtype).tiny)
    # At weight zero the flow has no direction, and the derivative is the one from the right.
    normal = (dual * -inverse).addcmul_(slope, unweighted)
    length = geometry.group_norm(normal)
    saturated = length >= saturation(x.dtype) * (1 - unweighted)
    normal.mul_(saturated.div(length)).nan_to_num_(0.0, 0.0, 0.0)
    jump = geometry.group_sum(slope.mul_(normal))
    error = _jump_error(ball, data, x, dual)
    coarsest = COARSEST_CURVED_ERROR if geometry.group_dims else COARSEST_ERROR
    untied = ~_ties(jump, error, saturated & (error < coarsest * weight))
    normal.mul_(untied)
    softness = jump.mul_(untied).mul_(inverse).nan_to_num_(0.0)
    softness.clamp_(0, SOFTEST).add_(SOFTEST * unweighted)
    if ball.box is None:
        return Tangent(geometry, normal, softness, ball.skew)
    lower, upper = ball.bounds(x)
    return Tangent(geometry, normal, softness, ball.skew, ((lower < x) & (x < upper)).to(x.dtype))


def weight_gradient(
    ball: Ball, tangent: Tangent, x: Tensor, of_input: Tensor, flow: Tensor
) -> Tensor:
    """The weight's gradient per pixel, and per axis if the weight is, from that of the input.

    Only a skew needs `flow`, which is that of the tangent problem.
    """
    D = ball.geometry.difference()
    products = D(of_input).mul_(tangent.normal)
    if ball.skew is not None:  # the weights also turn the normal
        products += torch.where(ball.radius > 0, flow * D(x) / ball.radius, 0)
    per_axis = ball.skew is not None or ball.weight.shape[1] > 1
    return (products.sum(1) if per_axis else products.sum((1, 2)).unsqueeze(1)).neg_()
