"""min ½xᵀQx + cᵀx + Σᵢ capᵢ·distance((Kx)ᵢ, [lowerᵢ, upperᵢ]), where K is C or C above I.

An infinite cap makes a row a constraint. In this package the multipliers are y = −λ, so that
Qx + c + Kᵀy = 0 at a solution and y is positive at upper bounds. The rows of a cone have equal
bounds, like equalities; there upper − Kx lies in the cone, and y in its dual.
"""

from __future__ import annotations

from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._pytree import tree_map, tree_map_only

from .._base.batch import Scalar
from ..terms._sets import clip
from .cones.rows import ConeRows
from .sparse_matrix import SparseMatrix, entrywise, row_sums, times

_Tuple = TypeVar("_Tuple", bound=tuple[Any, ...])


class Piecewise(NamedTuple):
    """All tensors have the same number of batch dimensions; shared ones have size 1 there."""

    Q: Any  # (..., n, n), or (..., 1, n) for a diagonal; both are tensors or both `SparseMatrix`
    C: Any
    c: Tensor
    lower: Tensor
    upper: Tensor
    cap: Tensor | None  # None if all are infinite
    cones: ConeRows | None = None

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.C, SparseMatrix)

    @property
    def is_diagonal(self) -> bool:
        return self.Q.shape[-2] == 1 and not self.is_sparse

    @property
    def has_identity_rows(self) -> bool:
        return self.lower.shape[-1] > self.C.shape[-2]

    def diagonal(self) -> Tensor:
        return self.Q[..., 0, :] if self.is_diagonal else self.Q.diagonal(dim1=-2, dim2=-1)

    def curvature(self, x: Tensor) -> Tensor:
        return self.diagonal() * x if self.is_diagonal else times(self.Q, x)

    def rows(self, x: Tensor) -> Tensor:
        image = times(self.C, x)
        return (
            torch.cat([image, x.expand(*image.shape[:-1], -1)], -1)
            if self.has_identity_rows
            else image
        )

    def pull(self, y: Tensor) -> Tensor:
        """Kᵀy."""
        count = self.C.shape[-2]
        pulled = times(self.C.mT, y[..., :count])
        return pulled + y[..., count:] if self.has_identity_rows else pulled

    def bounding(self) -> Tensor:
        """The rows that hold at most one variable."""
        single = row_sums(entrywise(self.C, Tensor.bool)) <= 1
        single = pad(single, (0, self.lower.shape[-1] - single.shape[-1]), value=True)
        return single & ~self.cones.mask if self.cones else single

    def absolute(self) -> Piecewise:
        Q, C = (entrywise(matrix, torch.abs) for matrix in (self.Q, self.C))
        return self._replace(Q=Q, C=C, c=self.c.abs())

    def within_bounds(self, x: Tensor) -> Tensor:
        count = self.C.shape[-2]
        hard = self.has_identity_rows and self.cap is None
        return x.clamp(self.lower[..., count:], self.upper[..., count:]) if hard else x

    def capped(self, y: Tensor) -> Tensor:
        return y if self.cap is None else y.clamp(-self.cap, self.cap)

    def multipliers(self, image: Tensor, y: Tensor, penalty: Tensor) -> Tensor:
        """The multiplier update of the augmented Lagrangian, with the slack minimized out."""
        above, below = y + penalty * (image - self.upper), y + penalty * (image - self.lower)
        moved = self.capped(above.clamp(min=0) + below.clamp(max=0))
        return self.cones.dual_projected(moved) if self.cones else moved

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        """Of the rows' costs. `v` may end before the identity rows."""
        lower, upper = self.lower[..., : v.shape[-1]], self.upper[..., : v.shape[-1]]
        inside = clip(v, lower, upper)
        if cones := self.cones:
            apex = upper.where(cones.mask, 0)
            return torch.where(cones.mask, apex - cones.projected(apex - v), inside)
        if self.cap is None:
            return inside
        reach = step * self.cap[..., : v.shape[-1]]
        return v - clip(v - inside, -reach, reach)

    def active(self, y: Tensor) -> Tensor:
        """The rows that these multipliers hold at a bound."""
        binding = (y != 0) | (self.lower == self.upper)
        return binding if self.cap is None else binding & (y.abs() < self.cap)

    def target(self, y: Tensor) -> Tensor:
        """That bound; meaningful in active rows."""
        return torch.where(y > 0, self.upper, self.lower)


def take_all(parts: _Tuple, mask: Tensor) -> _Tuple:
    """The masked problems of tensors in nested tuples, along one batch dimension.

    What all problems share stays shared. A mask as index would read the device for each tensor.
    """
    batch, places = mask.shape, mask.nonzero(as_tuple=True)

    def take(tensor: Tensor) -> Tensor:
        own = tensor.shape[len(batch) :]
        if tensor.shape[: len(batch)].numel() == 1:
            return tensor.reshape(1, *own)
        return tensor.expand(batch + own)[places]

    return tree_map_only(Tensor, take, parts)


def put_all(parts: _Tuple, mask: Tensor, taken: _Tuple) -> _Tuple:
    """The inverse of `take_all`, for tensors that have the whole batch."""
    places = mask.nonzero(as_tuple=True)
    return tree_map(lambda old, new: old.index_put(places, new), parts, taken)
