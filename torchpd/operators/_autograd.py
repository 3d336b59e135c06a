"""The adjoint of a linear function, from autograd."""

from __future__ import annotations

import contextlib

import torch
from torch import Tensor

from .._base.batch import fixed_noise
from .._base.closures import active_swaps, swapped, with_captured
from .._base.host import any_true, own_graph, transformed
from .._base.krylov import LinearMap

_LINEARITY_TOL = 1e-2  # above the rounding of TF32 products


def pulled_back(forward: LinearMap, zero: Tensor, y: Tensor) -> Tensor:
    """Aᵀy, for `zero` shaped like x. Gradients reach y and what `forward` closes over."""
    if transformed():
        image, pull = torch.func.vjp(forward, zero)[:2]
        return pull(_like(image, y))[0]  # type: ignore[no-any-return]
    keep_graph = torch.is_grad_enabled() and (y.requires_grad or forward(zero).requires_grad)
    frozen: list[Tensor] = []
    if torch.is_inference_mode_enabled():  # autograd refuses to save tensors that were made in it
        frozen = with_captured(lambda: forward(zero), Tensor.is_inference)[1]
    with own_graph():
        point = zero.clone().requires_grad_()
        copies = [tensor.clone() for tensor in frozen]
        with swapped(active_swaps(), frozen, copies) if frozen else contextlib.nullcontext():
            image = forward(point)
        slope = None
        if image.requires_grad:
            (slope,) = torch.autograd.grad(
                image, point, _like(image, y), create_graph=keep_graph, allow_unused=True
            )
    if slope is None:
        raise TypeError(
            "autograd cannot differentiate forward, so it cannot supply the adjoint; write it in "
            "torch, without detach(), item() or NumPy, or pass Function(forward, adjoint)"
        )
    return slope


def _like(image: Tensor, y: Tensor) -> Tensor:
    return (y if image.is_complex() else y.real).to(image.dtype).expand(image.shape)


@torch.no_grad()
def require_linear(forward: LinearMap, zero: Tensor) -> None:
    u = fixed_noise(zero.real, 0).to(zero.dtype)
    v = u.flatten().roll(1).reshape(u.shape)
    first, second, mixed = forward(u.clone()), 3 * forward(v.clone()), forward(u - 3 * v)
    error = (mixed - first + second).abs().sum()
    if any_true(error > _LINEARITY_TOL * (first.abs() + second.abs()).sum()):
        raise ValueError(
            "forward is not linear: forward(u - 3 * v) differs from forward(u) - 3 * forward(v); "
            "move a constant into the data or into term.shifted(...), and leave out activations, "
            "clamps and noise"
        )
