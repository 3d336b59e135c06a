"""Implicit differentiation of TV denoising.

The Jacobian is symmetric, and applying it is again a denoising problem: the same iteration runs on
the incoming gradient, with the projection replaced by its derivative at the solution.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._methods.tv.geometry import Geometry
from .._methods.tv.projections import Tangent

_SOFTEST = 1e25  # stands for a weight of zero


def saturation(dtype: torch.dtype) -> float:
    """The share of the weight above which a flow is on its bound; a projection rounds."""
    return 1 - 16 * torch.finfo(dtype).eps


def linearize(geometry: Geometry, x: Tensor, dual: Tensor, weight: Tensor) -> Tangent:
    """Groups whose flow is strictly inside its bound are flat, and stay so under a perturbation.

    A problem that is not finite comes out flat. Fresh memory is slow, so much is done in place.
    """
    weight, slope = geometry.as_field(weight), geometry.difference()(x)
    free = (weight == 0).to(x.dtype)
    inverse = (1 - free) / weight.clamp(min=torch.finfo(x.dtype).tiny)
    # At weight zero the flow has no direction, and the derivative is the one from the right.
    normal = (dual * -inverse).addcmul_(slope, free)
    length = geometry.group_norm(normal)
    normal.mul_((length >= saturation(x.dtype) * (1 - free)).div(length)).nan_to_num_(0.0, 0.0, 0.0)
    softness = geometry.group_sum(slope.mul_(normal)).mul_(inverse).nan_to_num_(0.0)
    return Tangent(geometry, normal, softness.clamp_(0, _SOFTEST).add_(_SOFTEST * free))


def weight_gradient(tangent: Tangent, input_gradient: Tensor) -> Tensor:
    """Per pixel."""
    products = tangent.geometry.difference()(input_gradient).mul_(tangent.normal)
    return products.sum((1, 2)).neg_().unsqueeze(1)
