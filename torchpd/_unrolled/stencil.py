"""The steps of `linearized` for `TVDenoise`, run by that layer's kernels in an eager call."""

from __future__ import annotations

import functools
import math
from typing import Any

import torch
from torch import Tensor

from .._base.arguments import working_dtype
from .._base.host import is_plain, is_watched, widest_float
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
from .._torch.layer import poison
from .linearized import StepWeights
from .steps import limited


def _table(learned: Tensor, of_term: Tensor, squared_norm: float) -> Tensor:
    """Returns a row of the kernels' coefficients per step, after one that projects the start.

    They keep βv in place of v. A row has the factors of the move of x, of Dx and of the move in v,
    and the relaxation; the kernels' other four columns are zero.
    """
    weights, factor = StepWeights.of(learned), limited(of_term).exp()
    beta, alpha = weights.penalty * factor / squared_norm, weights.relaxation
    inverse = 1 / (1 + squared_norm * beta[:-1])
    columns = alpha * inverse, beta[1:] * weights.of_x, beta[1:] * weights.of_d * inverse, alpha
    first = torch.stack([0 * factor, beta[0], 0 * factor, 1 + 0 * factor])
    return torch.nn.functional.pad(torch.cat([first[None], torch.stack(columns, -1)]), (0, 4))


@functools.lru_cache(KEPT)
@torch.inference_mode(False)
def _kept_table(squared_norm: float, of_term: float, *learned: tuple[float, ...]) -> Tensor:
    """Remembers `_table`, which takes longer than the steps on a small image."""
    values = [torch.tensor(v, dtype=torch.float64, device="cpu") for v in (learned, of_term)]
    return _table(values[0], values[1], squared_norm)


def denoised(layer: Any, given: dict[str, Any], learned: Tensor, factors: Tensor) -> Tensor | None:
    """Returns x, or None for what is left to torch, which also reports wrong arguments."""
    input, weight = given["input"], given.get("weight", layer.weight)
    if layer.backend == "torch" or not isinstance(input, Tensor) or is_watched():
        return None
    variant = layer.torchpd_variant().checked()
    geometry, per_axis = variant.geometry, isinstance(weight, tuple)
    squared_norm = 4 * math.hypot(*geometry.axis_weights) ** 2
    is_suited = input.is_floating_point() and input.numel() and squared_norm
    if variant.is_bounded or in_forward_mode() or not is_suited:
        return None
    signal = checked_signal("input", input, geometry.ndim + geometry.coupled)
    signal = signal.to(working_dtype(input.dtype))
    weight = checked_weight(weight, input.shape, signal, geometry)
    if not is_plain(signal, weight) or (weight.is_cpu and not (weight >= 0).all()):
        return None
    warn_if_colours_come_last("TVDenoise", input.shape, geometry.ndim)
    shapes, of_term = Shapes(geometry, input.shape, weight.shape, per_axis), factors[0]
    is_learning = learned.requires_grad or (of_term.requires_grad and torch.is_grad_enabled())
    if is_learning or not learned.is_cpu:  # looking a table up would wait for a device
        wide = widest_float(learned.device)
        rows = _table(learned.to(wide), of_term.to(wide), squared_norm)
    else:
        rows = _kept_table(squared_norm, of_term.item(), *map(tuple, learned.tolist()))
    signal, weight = shapes.stacked(signal), shapes.stacked_weight(weight)
    if (x := run_table(geometry, signal, weight, rows.to(signal))) is None:
        return None
    if not weight.is_cpu:  # and so would the test of the weight
        x = poison(~(weight >= 0).flatten(1).all(-1), x)
    return in_memory_format_of(input, x.view(input.shape).to(input.dtype))
