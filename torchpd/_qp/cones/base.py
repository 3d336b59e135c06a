"""What the route in torch asks of a kind of cone."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base import linalg
from ..._base.batch import eps_of, ratio, zeroed
from ..._base.krylov import LinearMap
from ..._methods.implicit import gradient_of, pulled_back

NEGLIGIBLE = 0.75  # beside the rest of a direction, a part below eps to this power counts as zero


class BlockSpectrum(NamedTuple):
    """A symmetric matrix per cone, which is never formed."""

    values: Tensor  # its eigenvalues, (..., cones, count)
    with_values: Callable[[Tensor], LinearMap]  # the matrix with others in their place


def _low_rank(values: Tensor, vectors: Tensor) -> BlockSpectrum:
    """The matrix with these rows as eigenvectors, and the last value for all other directions."""

    def with_values(values: Tensor) -> LinearMap:
        rest = values[..., -1:]
        weighted = vectors * (values[..., :-1] - rest).unsqueeze(-1)
        return lambda v: (weighted * (vectors * v.unsqueeze(-2)).sum(-1, True)).sum(-2) + rest * v

    return BlockSpectrum(values, with_values)


def _length(v: Tensor) -> Tensor:
    return torch.linalg.vector_norm(v, dim=-1, keepdim=True)


class Cone(abc.ABC):
    """All cones of one kind and size. Points have shape (..., cones, size)."""

    @abc.abstractmethod
    def project(self, v: Tensor) -> Tensor:
        """The nearest point of the cone. Autograd gives two derivatives; at a kink, of one side."""

    @abc.abstractmethod
    def barrier(self, y: Tensor) -> Tensor:
        """The barrier of the dual cone. The central path has s = −μ∇barrier(y)."""

    @abc.abstractmethod
    def center(self, like: Tensor) -> Tensor:
        """The point that is its own slack at μ = 1, and so lies inside the cone and its dual."""

    def sideways_share(self, slack: Tensor, y: Tensor) -> Tensor:
        """The share of a move of y − slack, at a right angle to both, that y follows.

        This default is for cones of size 3.
        """
        side = torch.linalg.cross(slack, y)
        side = ratio(side, _length(side))
        (kept,) = pulled_back(lambda v: [self.project(v[0])], [slack - y], [side], [True])
        return 1 - (kept * side).sum(-1, True)

    def linearized(self, v: Tensor) -> tuple[Tensor, BlockSpectrum]:
        """The projection y on the dual cone, and its Jacobian.

        By Moreau, v = y − slack. The projection follows a move along y, and none along the slack.
        """
        slack = self.project(-v)
        parts = torch.stack([v + slack, slack], -2)
        lengths = _length(parts)
        counts = lengths > eps_of(v) ** NEGLIGIBLE * lengths.sum(-2, True)
        has_y, has_slack = counts.unbind(-2)
        share = self.sideways_share(slack, parts[..., 0, :]).nan_to_num(0.0).clamp(0, 1)
        share = torch.where(has_slack, share * has_y, 1)
        values = torch.cat([has_y, ~has_slack, share], -1)
        return parts[..., 0, :], _low_rank(values, ratio(parts * counts, lengths))

    def barrier_gradient(self, y: Tensor) -> Tensor:
        return gradient_of(lambda given: self.barrier(given[0]), [y])[0]

    def barrier_hessian(self, y: Tensor) -> BlockSpectrum:
        """The barrier's Hessian, from one backward pass over a copy of the point per row."""
        size = y.shape[-1]
        basis = linalg.identity(y).view(size, *[1] * (y.ndim - 1), -1)
        copies = y.expand(size, *y.shape).contiguous()
        (rows,) = pulled_back(lambda v: [self.barrier_gradient(v[0])], [copies], [basis], [True])
        values, vectors = linalg.eigh(zeroed(rows.movedim(0, -2)))

        def with_values(values: Tensor) -> LinearMap:
            matrix = (vectors * values.unsqueeze(-2)) @ vectors.mT
            return lambda v: torch.einsum("...ij,...j->...i", matrix, v)

        return BlockSpectrum(values.relu(), with_values)
