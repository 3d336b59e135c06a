"""Telling users that a learned schedule has no gradient under the implicit backward."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor

from .library import define

_NO_SCHEDULE_GRADIENT = (
    'a Learned schedule has no gradient under backward="implicit", because the solution does not '
    'depend on it; train it with backward="unrolled" or torchpd.fit_schedule, or freeze it with '
    "schedule.requires_grad_(False)"
)


def _complain(grad: Tensor, fatal: bool) -> Tensor:
    """Raise or warn, and return a zero gradient."""
    if fatal:
        raise RuntimeError(_NO_SCHEDULE_GRADIENT)
    warnings.warn(_NO_SCHEDULE_GRADIENT, UserWarning, stacklevel=2)
    return grad.new_zeros(())


# An op, so that a compiled backward pass complains when it runs and not when it is traced.
_complain_op: Any = define(
    "missing_schedule_gradient(Tensor grad, bool fatal) -> Tensor",
    _complain,
    lambda grad, fatal: grad.new_empty(()),
    lambda info, in_dims, grad, fatal: (_complain_op(grad, fatal), None),
)


class _Zero(torch.autograd.Function):
    """A zero that depends on the factors' total, and complains when their gradient is asked for."""

    generate_vmap_rule = True

    @staticmethod
    def forward(total: Tensor, fatal: bool) -> Tensor:
        return torch.zeros_like(total)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, bool], output: Tensor) -> None:
        _, ctx.fatal = inputs
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, None]:
        return None if grad is None else _complain_op(grad.detach(), ctx.fatal), None


def explain_missing_gradient(x: Tensor, factors: Tensor | None) -> Tensor:
    """x, tied to the schedule so that asking for the schedule's gradient says why there is none.

    That is an error if nothing else could be trained through x, and otherwise a warning.
    """
    if factors is None or not factors.requires_grad:
        return x
    return x + _Zero.apply(factors.sum(), not x.requires_grad)
