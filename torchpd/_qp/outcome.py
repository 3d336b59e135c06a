"""What a route hands back from a solve, and what it gets and gives in the backward pass."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._solution import Solution, Violation
from .._torch.solver import Named


class Outcome(NamedTuple):
    """The result of a solve.

    Attributes:
        solution: With the multipliers y as its dual.
        violation: How far the infeasible problems are from being feasible.
        saved: For the backward pass. "held" is y with its ties: moved by a hair, so that every row
            without slack counts as active.
    """

    solution: Solution
    violation: Violation | None
    saved: Named


class Incoming(NamedTuple):
    """What a backward pass starts from."""

    x: Tensor
    y: Tensor  # with its ties
    status: Tensor
    saved: Named
    grads: tuple[Tensor, Tensor]  # of the loss, by x and by y
    of_matrix: bool = False  # whether the gradient of an SVM's features is wanted


class Sensitivities(NamedTuple):
    """d(loss) = −⟨u, dQ·x + dc + dKᵀy⟩ + ⟨v, d(bounds) − dK·x⟩ + ⟨cap_gradient, d(cap)⟩."""

    x: Tensor
    y: Tensor
    u: Tensor
    v: Tensor
    cap_gradient: Tensor  # with smoothing there are no caps, and it is the upper bounds' part of v
    residual: Tensor  # of the adjoint system
    singular: Tensor  # where that system is, so that there is no derivative
    contested: Tensor | None = None  # at a kink of a cone, where the two sides' derivatives differ

    @property
    def doubted(self) -> Tensor:
        return self.singular | self.contested  # type: ignore[operator, no-any-return]


def outer_sum(left: Tensor, right: Tensor, batch: torch.Size) -> Tensor:
    """Σ left·rightᵀ over the problems that share a matrix of batch shape `batch`.

    Both have shape (..., terms, size). No matrix per problem is formed.
    """
    shared = [dim for dim, size in enumerate(batch) if size == 1]
    first = len(batch) - len(shared)  # they move there, to count as further terms
    left, right = (
        t.movedim(shared, list(range(first, len(batch)))).flatten(first, -2) for t in (left, right)
    )
    return (left.mT @ right).reshape(*batch, left.shape[-1], right.shape[-1])
