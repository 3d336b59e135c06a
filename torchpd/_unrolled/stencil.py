"""The steps of `linearized` for `TVDenoise`, run by that layer's CPU kernels in an eager call."""

from __future__ import annotations

import functools
import math
from typing import Any

import torch
from torch import Tensor

from .._base.arguments import working_dtype
from .._base.host import is_plain
from .._base.structure import KEPT
from .._base.tangents import in_forward_mode
from .._denoise import (
    Shapes,
    checked_signal,
    checked_weight,
    in_memory_format_of,
    run_table,
    warn_if_colours_come_last,
)
from .linearized import RELAXATION, Weights
from .steps import Steps, limited


def _table(learned: Tensor, of_term: Tensor, squared_norm: float) -> Tensor:
    """The kernels keep βv in place of v, and their first row only projects the start."""
    numbers = torch.arange(learned.shape[1]).to(learned)
    weights, factor = Weights.of(Steps.of(learned, numbers, RELAXATION)), limited(of_term).exp()
    beta = weights.penalty * factor / squared_norm
    inverse = 1 / (1 + squared_norm * beta[:-1])
    move, push = weights.relaxation * inverse, beta[1:] * weights.push * inverse
    rows = torch.stack([move, beta[1:] * weights.hold, push, weights.relaxation], -1)
    first = torch.stack([0 * factor, beta[0], 0 * factor, 1 + 0 * factor])
    return torch.nn.functional.pad(torch.cat([first[None], rows]), (0, 4))


@functools.lru_cache(KEPT)
def _kept_table(squared_norm: float, of_term: float, *learned: tuple[float, ...]) -> Tensor:
    """Making it takes longer than the steps on a small image."""
    with torch.inference_mode(False):
        values = [torch.tensor(v, dtype=torch.float64, device="cpu") for v in (learned, of_term)]
        return _table(values[0], values[1], squared_norm)


def denoised(layer: Any, given: dict[str, Any], learned: Tensor, of_term: Tensor) -> Tensor | None:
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
    squared_norm = 4 * math.hypot(*geometry.axis_weights) ** 2
    if not squared_norm:
        return None
    if learned.requires_grad or (of_term.requires_grad and torch.is_grad_enabled()):
        rows = _table(learned.double(), of_term.double(), squared_norm).to(signal)
    else:
        rows = _kept_table(squared_norm, of_term.item(), *map(tuple, learned.tolist())).to(signal)
    x = run_table(geometry, shapes.stacked(signal), shapes.stacked_weight(weight), rows)
    return x if x is None else in_memory_format_of(input, x.view(input.shape).to(input.dtype))
