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

from .._base.batch import Scalar, clamped, eps_of, join, spread
from .._base.trees import tree_map, tree_map_only
from ..terms._sets import clip
from .cones.product import decode
from .cones.rows import ConeRows
from .sparse_matrix import SparseMatrix, entrywise, row_sums, times

_Tuple = TypeVar("_Tuple", bound=tuple[Any, ...])


class Piecewise(NamedTuple):
    """A batch of such problems. Shared tensors have size 1 in the batch's dimensions."""

    Q: Any  # (..., n, n), or (..., 1, n) for a diagonal; both are tensors or both `SparseMatrix`
    C: Any
    c: Tensor
    lower: Tensor
    upper: Tensor
    cap: Tensor | None  # None if all are infinite
    cones: ConeRows | None = None

    @property
    def variables(self) -> int:
        return self.c.shape[-1]

    @property
    def c_rows(self) -> int:
        """How many rows C has. Those of the identity come after them."""
        return self.C.shape[-2]

    @property
    def k_rows(self) -> int:
        return self.lower.shape[-1]

    @property
    def eps(self) -> float:
        return eps_of(self.c)

    @property
    def hair(self) -> float:
        """A multiplier that makes its row active, and is too small to change anything else."""
        return torch.finfo(self.c.dtype).tiny ** 0.5

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.C, SparseMatrix)

    @property
    def is_diagonal(self) -> bool:
        return self.Q.shape[-2] == 1 and not self.is_sparse

    @property
    def has_identity_rows(self) -> bool:
        return self.k_rows > self.c_rows

    def with_cones(self, code: str, end: int) -> Piecewise:
        """The problem with the cones of this code, if any, in the rows just before row `end`."""
        if not code:
            return self
        cones = ConeRows(decode(code), end, self.k_rows, self.c)
        return self._replace(lower=self.upper.where(cones.mask, self.lower), cones=cones)

    def diagonal(self) -> Tensor:
        """The diagonal of Q."""
        return self.Q[..., 0, :] if self.is_diagonal else self.Q.diagonal(dim1=-2, dim2=-1)

    def curvature(self, x: Tensor) -> Tensor:
        """Qx."""
        return self.diagonal() * x if self.is_diagonal else times(self.Q, x)

    def rows(self, x: Tensor) -> Tensor:
        """Kx, which is called the image of x."""
        image = times(self.C, x)
        return join([image, x], -1) if self.has_identity_rows else image

    def adjoint(self, y: Tensor) -> Tensor:
        """Kᵀy."""
        of_C = times(self.C.mT, y[..., : self.c_rows])
        return of_C + y[..., self.c_rows :] if self.has_identity_rows else of_C

    def bounding(self) -> Tensor:
        """A mask of the rows that are simple bounds: outside the cones, on one variable or none."""
        single = row_sums(entrywise(self.C, lambda v: v.sign().abs())) <= 1
        return self.outside_cones(pad(single, (0, self.k_rows - self.c_rows), value=True))

    def outside_cones(self, mask: Tensor) -> Tensor:
        """A mask of rows, without those that lie in a cone."""
        return mask & ~self.cones.mask if self.cones else mask

    def absolute(self) -> Piecewise:
        """The problem with |Q|, |C| and |c|, whose products add up the sizes of terms."""
        Q, C = (entrywise(matrix, torch.abs) for matrix in (self.Q, self.C))
        return self._replace(Q=Q, C=C, c=self.c.abs())

    def within_bounds(self, x: Tensor) -> Tensor:
        """x clamped to the bounds of the identity rows, if those are constraints."""
        if self.has_identity_rows and self.cap is None:
            return x.clamp(self.lower[..., self.c_rows :], self.upper[..., self.c_rows :])
        return x

    def capped(self, y: Tensor) -> Tensor:
        """y clamped to its caps."""
        return y if self.cap is None else clamped(y, -self.cap, self.cap)

    def multipliers(self, image: Tensor, y: Tensor, penalty: Tensor) -> Tensor:
        """The multiplier update of the augmented Lagrangian, with the slack minimized out."""
        above, below = y + penalty * (image - self.upper), y + penalty * (image - self.lower)
        moved = self.capped(above.clamp(min=0) + below.clamp(max=0))
        return self.cones.dual_projected(moved) if self.cones else moved

    def completed(self, x: Tensor, y: Tensor) -> Tensor:
        """The multipliers of C's rows, followed by those that they imply for a term cap·|x|.

        It serves the SVM, whose duals are those of the samples alone. That has no c, and a diagonal
        Q, which exerts no force where x is zero.
        """
        assert self.cap is not None
        y = y[..., : self.c_rows]
        of_x = torch.where(x == 0, -times(self.C.mT, y), x.sign() * self.cap[..., self.c_rows :])
        return join([y, of_x], -1)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        """The prox of the rows' costs. `v` may end before the identity rows."""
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
        """The active set of these multipliers: a mask of the rows that they keep at a bound."""
        binding = (y != 0) | (self.lower == self.upper)
        return binding if self.cap is None else binding & (y.abs() < self.cap)

    def target(self, y: Tensor) -> Tensor:
        """The bound that each multiplier points to; meaningful in active rows."""
        return torch.where(y > 0, self.upper, self.lower)

    def activated(self, image: Tensor, y: Tensor, margin: Tensor) -> Tensor:
        """y moved by a hair, to make active the rows that are within `margin` of a bound, or past.

        A negative margin activates only those that are at least that far past it.
        """
        above, below = image - self.upper, self.lower - image
        is_near = self.outside_cones((y == 0) & (above.maximum(below) >= -margin))
        moved = torch.where(is_near, (above - below).sign() * self.hair, y)
        if self.cap is None:
            return moved
        returns = (y != 0) & (y.abs() >= self.cap) & (torch.where(y > 0, above, below) <= margin)
        return self.capped(torch.where(returns, y * (1 - 4 * self.eps), moved))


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


def zero_unless(mask: Tensor, parts: _Tuple) -> _Tuple:
    """Tensors in nested tuples, with zeros for the problems outside the mask."""
    return tree_map_only(Tensor, lambda part: part.masked_fill(spread(~mask, part), 0), parts)
