"""What a route hands back, forward and backward."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._base.batch import spread
from .._solution import Solution, Violation
from .._torch.solver import Named


class Outcome(NamedTuple):
    solution: Solution  # with y as its dual
    violation: Violation | None
    saved: Named  # includes "held": y, moved by a hair so that it tells the rows without slack


class Sensitivities(NamedTuple):
    """d(loss) = −⟨u, dQ·x + dc + dKᵀy⟩ + ⟨v, d(bounds) − dK·x⟩ + ⟨cap_gradient, d(cap)⟩."""

    x: Tensor
    y: Tensor
    u: Tensor
    v: Tensor
    cap_gradient: Tensor
    residual: Tensor  # of the adjoint system
    singular: Tensor  # where that system is, so that there is no derivative
    contested: Tensor | None = None  # at a kink of a cone, where the two sides' derivatives differ

    @property
    def doubted(self) -> Tensor:
        return self.singular | self.contested  # type: ignore[operator, no-any-return]

    def only_where(self, solved: Tensor) -> Sensitivities:
        """Zeros for the other problems."""
        return tree_map_only(Tensor, lambda part: part.masked_fill(spread(~solved, part), 0), self)


def outer_sum(left: Tensor, right: Tensor, batch: torch.Size) -> Tensor:
    """Σ left·rightᵀ over the problems that share a matrix of batch shape `batch`.

    Both have shape (..., terms, size). No matrix per problem is formed.
    """
    if left.shape[:-2] == batch:
        return left.mT @ right
    shared = [dim for dim, size in enumerate(batch) if size == 1]
    moved = list(range(len(batch) - len(shared), len(batch)))
    left, right = (
        t.movedim(shared, moved).flatten(len(batch) - len(shared), -2) for t in (left, right)
    )
    return (left.mT @ right).reshape(*batch, left.shape[-1], right.shape[-1])
