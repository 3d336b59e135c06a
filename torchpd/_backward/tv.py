"""Implicit differentiation of TV denoising.

The Jacobian is symmetric, and applying it is again a denoising problem: the same iteration runs on
the incoming gradient, with the projection replaced by its derivative at the solution.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._base.batch import ratio
from .._methods.tv.geometry import Geometry
from .._methods.tv.projections import Tangent

_SOFTEST = 1e25  # stands for a weight of zero


def saturation(dtype: torch.dtype) -> float:
    """The share of the weight above which a flow is on its bound; a projection rounds."""
    return 1 - 16 * torch.finfo(dtype).eps


def linearize(geometry: Geometry, x: Tensor, flow: Tensor, weight: Tensor) -> Tangent:
    """Groups whose flow is strictly inside its bound are flat, and stay so under a perturbation."""
    weight, slope = geometry.as_field(weight), geometry.difference()(x)
    free = weight == 0
    # At weight zero the flow has no direction, and the derivative is the one from the right.
    direction = torch.where(free, slope, ratio(flow, weight))
    length = geometry.group_norm(direction)
    normal = direction * ratio((free | (length >= saturation(x.dtype))).to(x.dtype), length)
    softness = ratio(geometry.group_sum(normal * slope).relu(), weight).clamp(max=_SOFTEST)
    return Tangent(geometry, normal, torch.where(free, _SOFTEST, softness))


def weight_gradient(tangent: Tangent, input_gradient: Tensor) -> Tensor:
    """Per pixel."""
    products = tangent.normal * tangent.geometry.difference()(input_gradient)
    return -products.sum((1, 2)).unsqueeze(1)
