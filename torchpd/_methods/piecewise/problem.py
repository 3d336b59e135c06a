"""min ½xᵀQx + cᵀx + Σᵢ capᵢ·distance((Kx)ᵢ, [lowerᵢ, upperᵢ]), where K is C or C above I.

An infinite cap makes a row a constraint. In this package the multipliers are y = −λ, so that
Qx + c + Kᵀy = 0 at a solution and y is positive at upper bounds.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..._base.batch import matvec, positive_or, power_of_two, rebuilt

_EQUILIBRATION_ROUNDS = 3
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


def take(tensor: Tensor, mask: Tensor) -> Tensor:
    """The masked problems along one batch dimension. What all problems share stays shared."""
    own = tensor.shape[mask.ndim :]
    if tensor.shape[: mask.ndim].numel() == 1:
        return tensor.reshape(1, *own)
    return tensor.expand(*mask.shape, *own)[mask]


def take_all(parts: _Tuple, mask: Tensor) -> _Tuple:
    return rebuilt(parts, [None if part is None else take(part, mask) for part in parts])


def put_all(parts: _Tuple, mask: Tensor, taken: _Tuple) -> _Tuple:
    """The inverse of `take_all`, for tensors that have the whole batch."""
    pairs = zip(parts, taken, strict=True)
    return rebuilt(parts, [old.index_put((mask,), new) for old, new in pairs])


class Units(NamedTuple):
    """Powers of two that equilibrate a problem: x = column·x' and y = row·y'."""

    column: Tensor
    row: Tensor

    def apply(self, problem: Piecewise) -> Piecewise:
        column, row = self.column.unsqueeze(-2), self.row
        Q = (problem.Q * column).mul_(column if problem.is_diagonal else column.mT)
        C = (problem.C * column).mul_(row[..., : problem.C.shape[-2], None])
        cap = None if problem.cap is None else problem.cap / row
        return Piecewise(
            Q, C, problem.c * self.column, problem.lower * row, problem.upper * row, cap
        )


@torch.no_grad()
def equilibrate(problem: Piecewise) -> Units:
    """Even out the Euclidean norms of rows and columns. The vectors play no part."""
    squares = problem.C.square()
    # A diagonal is cheap to keep per problem, and must not make a shared C differ.
    diagonal = squares.new_zeros(()) if problem.is_diagonal else problem.diagonal()
    if diagonal.ndim:  # entries at rounding level must not be blown up
        low, high = diagonal.amin(-1, keepdim=True), diagonal.amax(-1, keepdim=True)
        diagonal = diagonal.clamp(min=torch.maximum(1e-6 * high, -1e7 * low).clamp(max=high))
    column = squares.new_ones(*squares.shape[:-2], squares.shape[-1])  # squared, as is `row`
    for _ in range(_EQUILIBRATION_ROUNDS):
        row = positive_or(1 / matvec(squares, column), 1.0)
        curvature = diagonal * column
        mass = matvec(squares.mT, row) * column + curvature / positive_or(
            curvature.mean(-1, keepdim=True), math.inf
        )
        column = column * positive_or(mass.mean(-1, keepdim=True) / mass, 1.0)
    column = power_of_two(column.sqrt())
    row = power_of_two(matvec(squares, column.square()).rsqrt())
    return Units(column, torch.cat([row, 1 / column], -1) if problem.has_identity_rows else row)
