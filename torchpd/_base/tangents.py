"""Derivatives that would get lost in silence: forward mode under `no_grad`, and second ones."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def in_forward_mode() -> bool:
    """Whether a `forward_ad.dual_level` is open, as it also is under `torch.func.jvp`."""
    return forward_ad._current_level >= 0


def has_tangent(*values: object) -> bool:
    """Whether any is a dual tensor, whose tangent a kernel or a `detach` would silently drop."""
    return in_forward_mode() and any(
        isinstance(value, Tensor) and forward_ad.unpack_dual(value).tangent is not None
        for value in values
    )


class Final(torch.autograd.Function):
    """Passes a gradient on, and raises if anything it depends on is differentiated again."""

    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, why: str, *dependencies: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.why = inputs[1]

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> None:
        raise NotImplementedError(ctx.why)


def barrier(name: str, *inputs: Tensor) -> Tensor | float:
    """A zero to add to a gradient, which raises if that is differentiated by these inputs."""
    why = f"{name} has no second derivative in torchpd; differentiate it only once"
    return Final.apply(inputs[0].new_zeros(()), why, *inputs) if torch.is_grad_enabled() else 0.0
