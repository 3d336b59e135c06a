"""The steps of `linearized` for `TVDenoise`, run by that layer's CPU kernels in an eager call."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._base.arguments import working_dtype
from .._base.host import is_plain
from .._base.tangents import in_forward_mode
from .._denoise import (
    Shapes,
    checked_signal,
    checked_weight,
    in_memory_format_of,
    run_table,
    warn_if_colours_come_last,
)
from .linearized import Weights


def _table(weights: Weights, factor: Tensor, squared_norm: float) -> Tensor:
    """The kernels keep βv in place of v, and their first row only projects the start."""
    beta = weights.penalty * factor / squared_norm
    inverse = 1 / (1 + squared_norm * beta[:-1])
    move, push = weights.relaxation * inverse, beta[1:] * weights.push * inverse
    rows = torch.stack([move, beta[1:] * weights.hold, push, weights.relaxation], -1)
    first = torch.stack([0 * factor, beta[0], 0 * factor, 1 + 0 * factor])
    return torch.nn.functional.pad(torch.cat([first[None], rows]), (0, 4))


def denoised(layer: Any, given: dict[str, Any], weights: Weights, factor: Tensor) -> Tensor | None:
    """None for what is left to torch, which also reports wrong arguments."""
    input, weight, variant = (
        given["input"],
        given.get("weight", layer.weight),
        layer.torchpd_variant(),
    )
    geometry = variant.checked().geometry
    if variant.is_bounded or in_forward_mode() or not (input.is_floating_point() and input.numel()):
        return None
    signal = checked_signal("input", input, geometry.ndim + geometry.coupled)
    signal = signal.to(working_dtype(input.dtype))
    per_axis, weight = (
        isinstance(weight, tuple),
        checked_weight(weight, input.shape, signal, geometry),
    )
    if not (is_plain(signal, weight) and (weight >= 0).all()):
        return None
    warn_if_colours_come_last("TVDenoise", input.shape, geometry.ndim)
    shapes = Shapes(geometry, input.shape, weight.shape, per_axis)
    rows = _table(weights, factor, 4 * math.hypot(*geometry.axis_weights) ** 2).to(signal)
    x = run_table(geometry, shapes.stacked(signal), shapes.stacked_weight(weight), rows)
    return x if x is None else in_memory_format_of(input, x.view(input.shape).to(input.dtype))
