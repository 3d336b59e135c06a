"""Finding the shape, dtype and device of the variables, for `Minimize`, `LALM` and `LADMM` alike.

Each part is applied to zeros, and a variable grows by the batch dimensions that come back.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._base import arguments
from .._base.memory import require_arrays
from ..terms import Proximable, Smooth
from ..terms._base import Term

Shape = Sequence[int] | int | None


class Hints:
    """What a call says of its last variable, beside the shapes of the problem's `tensors`.

    Attributes:
        like: A zero with the dtype and device of the solve.
        dtype: That of the result.
    """

    def __init__(
        self, tensors: dict[str, Tensor], ndim: int | None, shape: Any, start: Tensor | None
    ) -> None:
        if start is not None:
            arguments.real_tensor("warm_start.x", start, or_complex=True)
        sizes = (shape,) if isinstance(shape, int) else shape
        if sizes is not None:
            if not (
                isinstance(sizes, tuple | list) and sizes and all(type(n) is int for n in sizes)
            ):
                raise TypeError(
                    f"shape must be a tuple of integers such as (batch, n), got {shape!r}"
                )
            if min(sizes) < 0:
                raise ValueError(f"shape must not hold negative sizes, got {shape!r}")
        self.ndim, self.shape, self.start = ndim, tuple(sizes or ()), start
        tensors = tensors or {"warm_start": torch.zeros(()) if start is None else start}
        self.dtype, device = arguments.result_dtype(tensors), arguments.common_device(tensors)
        self.like = torch.zeros((), dtype=arguments.working_dtype(self.dtype), device=device)
        shapes = [t.shape for t in tensors.values() if t.layout == torch.strided]
        require_arrays(3, [*shapes, self.shape], self.like, "a solve on these dense tensors")

    def shape_of_start(self, cause: Exception | None = None) -> torch.Size:
        """Returns the last resort for x's shape. `cause` is why the data did not give it."""
        if self.start is None:
            raise ValueError(
                "the variable's shape cannot be inferred; pass it as shape=, or pass a warm_start"
            ) from cause
        return self.start.shape

    def require_kept(self, found: torch.Size) -> None:
        """Raises unless x's shape is the given one, after any further batch dimensions."""
        if self.shape and found[-len(self.shape) :] != self.shape:
            raise ValueError(
                f"shape is {self.shape}, but the data gives x the shape {tuple(found)}; "
                "pass that, or to apply several filters or matrices to one x, add a term for each "
                "or join them in torchpd.operators.Stack"
            )


def broadcast_zeros(x: Tensor, data: Tensor) -> Tensor:
    """Returns zeros like x, with the batch dimensions of `data` too."""
    return x.new_zeros(arguments.batch_shape({"x": x.shape, "its data": data.shape}))


def with_batch_of(term: Term, x: Tensor, ndim: int) -> Tensor:
    """Returns zeros like x, with the batch of the term's data. One problem has `ndim` of x."""
    if isinstance(term, Proximable):
        return broadcast_zeros(x, term.prox(x, x.new_ones(())))
    assert isinstance(term, Smooth)
    result = term.gradient(x)
    if type(term).gradient is Smooth.gradient:  # autograd sums over batch dimensions that x lacks
        value = term.value(x)
        if value.ndim and value.shape != x.shape[: x.ndim - ndim]:
            if value.shape == x.shape:
                raise ValueError("it must return one value per problem; sum over the last axis")
            result = value.reshape(value.shape + (1,) * ndim)
    return broadcast_zeros(x, result)
