"""Noticing forward-mode differentiation, which `no_grad` does not turn off."""

from __future__ import annotations

from torch import Tensor
from torch.autograd import forward_ad


def in_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def has_tangent(*values: object) -> bool:
    """Whether any is a dual tensor, whose tangent a kernel or a `detach` would silently drop."""
    return in_forward_mode() and any(
        isinstance(value, Tensor) and forward_ad.unpack_dual(value).tangent is not None
        for value in values
    )
