"""Finding the shape, dtype and device of the variables, for `Minimize`, `LALM` and `LADMM` alike.

Each part is applied to zeros, and a variable grows by the batch dimensions that come back.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._base import arguments
from .._base.memory import require_arrays
from ..terms import Proximable, Smooth
from ..terms._base import Term

Shape = Sequence[int] | int | None


class Hints(NamedTuple):
    """What a call says of its last variable, beside the problem's data."""

    ndim: int | None
    shape: torch.Size | None
    start: Tensor | None

    @classmethod
    def checked(cls, ndim: int | None, shape: Shape, start: object) -> Hints:
        """Refuses a shape or a start of the wrong type."""
        if start is not None:
            start = arguments.real_tensor("warm_start.x", start, or_complex=True)
        if shape is None:
            return cls(ndim, None, start)
        sizes = (shape,) if isinstance(shape, int) else shape
        if not (isinstance(sizes, tuple | list) and sizes and all(type(n) is int for n in sizes)):
            raise TypeError(f"shape must be a tuple of integers such as (batch, n), got {shape!r}")
        if min(sizes) < 0:
            raise ValueError(f"shape must not hold negative sizes, got {shape!r}")
        return cls(ndim, torch.Size(sizes), start)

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
                f"shape is {tuple(self.shape)}, but the data gives x the shape {tuple(found)}; "
                "pass that, or to apply several filters or matrices to one x, add a term for each "
                "or join them in torchpd.operators.Stack"
            )

    def working_zero(self, tensors: dict[str, Tensor]) -> tuple[Tensor, torch.dtype]:
        """Returns a zero with the dtype and device of a solve on them, and the result's dtype."""
        tensors = tensors or {"warm_start": torch.zeros(()) if self.start is None else self.start}
        dtype, device = arguments.result_dtype(tensors), arguments.common_device(tensors)
        like = torch.zeros((), dtype=arguments.working_dtype(dtype), device=device)
        shapes = [t.shape for t in tensors.values() if t.layout == torch.strided]
        require_arrays(3, [*shapes, self.shape or ()], like, "a solve on these dense tensors")
        return like, dtype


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
