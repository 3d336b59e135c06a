"""min ½xᵀQx + cᵀx + Σᵢ capᵢ·distance((Kx)ᵢ, [lowerᵢ, upperᵢ]), where K is C or C above I.

An infinite cap makes a row a constraint. In this package the multipliers are y = −λ, so that
Qx + c + Kᵀy = 0 at a solution and y is positive at upper bounds.
"""

from __future__ import annotations

from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base.batch import matvec, rebuilt

_Tuple = TypeVar("_Tuple", bound=tuple[Any, ...])


class Piecewise(NamedTuple):
    """All tensors have the same number of batch dimensions; shared ones have size 1 there."""

    Q: Tensor  # (..., n, n), or (..., 1, n) for a diagonal
    C: Tensor
    c: Tensor
    lower: Tensor
    upper: Tensor
    cap: Tensor | None  # None if all are infinite

    @property
    def is_diagonal(self) -> bool:
        return self.Q.shape[-2] == 1

    @property
    def has_identity_rows(self) -> bool:
        return self.lower.shape[-1] > self.C.shape[-2]

    def diagonal(self) -> Tensor:
        return self.Q[..., 0, :] if self.is_diagonal else self.Q.diagonal(dim1=-2, dim2=-1)

    def curvature(self, x: Tensor) -> Tensor:
        return self.diagonal() * x if self.is_diagonal else matvec(self.Q, x)

    def rows(self, x: Tensor) -> Tensor:
        image = matvec(self.C, x)
        return (
            torch.cat([image, x.expand(*image.shape[:-1], -1)], -1)
            if self.has_identity_rows
            else image
        )

    def pull(self, y: Tensor) -> Tensor:
        """Kᵀy."""
        count = self.C.shape[-2]
        pulled = matvec(self.C.mT, y[..., :count])
        return pulled + y[..., count:] if self.has_identity_rows else pulled

    def bounding(self) -> Tensor:
        """The rows that hold at most one variable."""
        single = self.C.count_nonzero(-1) <= 1
        return pad(single, (0, self.lower.shape[-1] - single.shape[-1]), value=True)

    def within_bounds(self, x: Tensor) -> Tensor:
        count = self.C.shape[-2]
        hard = self.has_identity_rows and self.cap is None
        return x.clamp(self.lower[..., count:], self.upper[..., count:]) if hard else x

    def capped(self, y: Tensor) -> Tensor:
        return y if self.cap is None else y.clamp(-self.cap, self.cap)

    def multipliers(self, image: Tensor, y: Tensor, penalty: Tensor) -> Tensor:
        """The multiplier update of the augmented Lagrangian, with the slack minimized out."""
        above, below = y + penalty * (image - self.upper), y + penalty * (image - self.lower)
        return self.capped(above.clamp(min=0) + below.clamp(max=0))

    def active(self, y: Tensor) -> Tensor:
        """The rows that these multipliers hold at a bound."""
        binding = (y != 0) | (self.lower == self.upper)
        return binding if self.cap is None else binding & (y.abs() < self.cap)

    def target(self, y: Tensor) -> Tensor:
        """That bound; meaningful in active rows."""
        return torch.where(y > 0, self.upper, self.lower)


def _taken(parts: _Tuple, batch: torch.Size, places: tuple[Tensor, ...]) -> _Tuple:
    def take(tensor: Tensor) -> Tensor:
        own = tensor.shape[len(batch) :]
        if tensor.shape[: len(batch)].numel() == 1:
            return tensor.reshape(1, *own)
        return tensor.expand(batch + own)[places]

    taken = [take(p) if isinstance(p, Tensor) else p and _taken(p, batch, places) for p in parts]
    return rebuilt(parts, taken)


def take_all(parts: _Tuple, mask: Tensor) -> _Tuple:
    """The masked problems of tensors in nested tuples, along one batch dimension.

    What all problems share stays shared. A mask as index would read the device for each tensor.
    """
    return _taken(parts, mask.shape, mask.nonzero(as_tuple=True))


def _put(parts: _Tuple, places: tuple[Tensor, ...], taken: _Tuple) -> _Tuple:
    put = [
        old.index_put(places, new) if isinstance(old, Tensor) else _put(old, places, new)
        for old, new in zip(parts, taken, strict=True)
    ]
    return rebuilt(parts, put)


def put_all(parts: _Tuple, mask: Tensor, taken: _Tuple) -> _Tuple:
    """The inverse of `take_all`, for tensors that have the whole batch."""
    return _put(parts, mask.nonzero(as_tuple=True), taken)


def zeros_for_all(taken: _Tuple, mask: Tensor) -> _Tuple:
    zeros = [
        p.new_zeros(mask.shape + p.shape[1:]) if isinstance(p, Tensor) else zeros_for_all(p, mask)
        for p in taken
    ]
    return rebuilt(taken, zeros)
