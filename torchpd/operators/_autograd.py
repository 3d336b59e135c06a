"""Adjoints and gradients of the user's functions, from autograd."""

from __future__ import annotations

import torch
from torch import Tensor

from .._base.batch import fixed_noise
from .._base.closures import active_swaps, swapped, with_captured
from .._base.host import any_true, own_graph, transformed
from .._base.krylov import LinearMap

_LINEARITY_TOL = 1e-2  # above the rounding of TF32 products
_NO_ADJOINT = (
    "autograd cannot differentiate forward, so it cannot supply the adjoint; write it in "
    "torch, without detach(), item() or NumPy, or pass Function(forward, adjoint)"
)


def vjp(function: LinearMap, x: Tensor, y: Tensor, complaint: str) -> Tensor:
    """The function's transposed Jacobian at x, times a y that broadcasts to its result.

    Gradients reach x, y and what the function closes over. If autograd cannot follow the function,
    this raises a `TypeError` with the `complaint`.
    """
    if transformed():
        image, pull_back = torch.func.vjp(function, x)[:2]
        return pull_back(_like(image, y))[0]  # type: ignore[no-any-return]
    keep_graph = torch.is_grad_enabled() and (
        x.requires_grad or y.requires_grad or function(x).requires_grad
    )
    with own_graph():
        point = x if keep_graph and x.requires_grad else x.detach().clone().requires_grad_()
        image = function(point)
        if getattr(image, "requires_grad", False):
            (slope,) = torch.autograd.grad(
                image, point, _like(image, y), create_graph=keep_graph, allow_unused=True
            )
            if slope is not None:
                return slope
    raise TypeError(complaint)


def adjoint_of(forward: LinearMap, zero: Tensor, y: Tensor) -> Tensor:
    """Aᵀy for the linear map `forward`, where `zero` is shaped like x."""
    if not torch.is_inference_mode_enabled():
        return vjp(forward, zero, y, _NO_ADJOINT)
    # Autograd refuses to save tensors that were made in inference mode, so `forward` gets clones.
    frozen = with_captured(lambda: forward(zero), Tensor.is_inference)[1]

    def on_clones(x: Tensor) -> Tensor:
        with swapped(active_swaps(), frozen, [tensor.clone() for tensor in frozen]):
            return forward(x)

    return vjp(on_clones, zero, y, _NO_ADJOINT)


def _like(image: Tensor, y: Tensor) -> Tensor:
    """y in the dtype and shape of the image; only its real part if that is real."""
    return (y if image.is_complex() else y.real).to(image.dtype).expand(image.shape)


@torch.no_grad()
def require_linear(forward: LinearMap, zero: Tensor) -> None:
    """Raise unless `forward` is linear on two fixed random inputs shaped like `zero`."""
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
