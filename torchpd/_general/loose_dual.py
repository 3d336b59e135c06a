"""A dual that has no derivative: a backward pass through it warns, and its tangent is NaN."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._base.batch import flatten
from .._methods.settings import Settings
from .._solution import report_doubt
from .._sums.pieces import Pieces

_LEFT_OUT = (
    "have a loss that uses the dual of a TV or l1 term or of a bound, which need not be unique, "
    "and the gradient leaves it out: use x or the objective instead, or detach the dual"
)


def loose_dual(dual: Tensor, x: Tensor, stated: Pieces, settings: Settings) -> Tensor:
    if not x.requires_grad:
        return dual

    def complain(grad: Tensor | None) -> None:
        if grad is not None:
            asked = flatten(grad != 0, stated.batch_ndim).any(-1).flatten()
            report_doubt(stated.layer, asked, _LEFT_OUT, settings.on_failure)

    dual = _Tied.apply(dual.detach(), x)
    dual.register_hook(complain)
    return dual


class _Tied(torch.autograd.Function):
    """A constant that requires a gradient because x does."""

    @staticmethod
    def forward(ctx: Any, constant: Tensor, x: Tensor) -> Tensor:
        ctx.shape = x.shape
        return constant.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor | None]:
        # Forward mode differentiates this pass by `grad`, and cannot know if the result is used.
        return None, _Unknown.apply(grad, ctx.shape) if grad.requires_grad else None


class _Unknown(torch.autograd.Function):
    """Zeros, whose derivative is NaN."""

    @staticmethod
    def forward(ctx: Any, given: Tensor, shape: torch.Size) -> Tensor:
        ctx.shape = given.shape
        return given.new_zeros(shape)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return grad.new_full(ctx.shape, torch.nan), None
