"""Checks of the terms and operators that a user passes."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .._base.arguments import Fault
from .._base.batch import dot, fixed_noise, norm
from .._base.memory import refuse_if_unallocated
from ..operators import Operator

_ADJOINT_TOL = 2e-3  # above the rounding of long float32 sums, below the effect of a real mistake


@contextlib.contextmanager
def blame(name: str, shape: Sequence[int]) -> Iterator[None]:
    """Turns an error from a part that met an x of this shape into one that names the argument."""
    try:
        yield
    except (RuntimeError, ValueError, IndexError) as error:
        refuse_if_unallocated(error)
        raise ValueError(
            f"{name} does not fit the other arguments, which give it the shape {tuple(shape)}: "
            f"{error}"
        ) from error


@torch.no_grad()
def adjoint_fault(name: str, operator: Operator, x: Tensor, batch_ndim: int) -> Fault:
    """The problems in which ⟨Ax, y⟩ ≠ ⟨x, Aᵀy⟩ for random probes, as when A mixes problems."""
    x = fixed_noise(x, 0)
    image = operator(x)
    y = image + fixed_noise(image, 0) * image.abs().mean().nan_to_num(1.0)
    mismatch = dot(image, y, batch_ndim) - dot(x, operator.adjoint(y), batch_ndim)
    return (
        mismatch.abs() > _ADJOINT_TOL * norm(image, batch_ndim) * norm(y, batch_ndim),
        f"the adjoint of {name} does not match its forward map on each problem of the batch; "
        "correct it, or if the map mixes leading dimensions such as channels, count them in "
        "torchpd.operators.Function(forward, adjoint, input_ndim=...)",
    )
