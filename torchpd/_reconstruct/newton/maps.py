"""The linear maps of a problem, from (problems, pixels) to (problems, groups, members)."""

from __future__ import annotations

from typing import Protocol

import torch
from torch import Tensor

from ..._base.batch import fixed_noise
from ...operators import Operator
from ..inverse import Inverse, Rows

_PROBES = 8  # give a diagonal to within a half, which is enough for a preconditioner


class Map(Protocol):
    def apply(self, x: Tensor) -> Tensor: ...

    def adjoint(self, y: Tensor) -> Tensor: ...

    def diagonal(self, blocks: Tensor) -> Tensor:
        """About that of AᵀMA, for M of shape (problems, groups, members, members)."""


def times(blocks: Tensor, groups: Tensor) -> Tensor:
    return (blocks * groups[..., None, :]).sum(-1)


class Some(Operator):
    """K on some problems of its batch. A user's K takes only the whole."""

    def __init__(self, K: Rows, which: Tensor) -> None:
        self.K, self.which = K.widened(), which

    def _spread(self, rows: Tensor) -> Tensor:
        return rows.new_zeros(self.K.count, *rows.shape[1:]).index_copy_(0, self.which, rows)

    def apply(self, x: Tensor) -> Tensor:
        return self.K(self._spread(x))[self.which]

    def adjoint(self, y: Tensor) -> Tensor:
        return self.K.adjoint(self._spread(y))[self.which]

    def diagonal(self, blocks: Tensor) -> Tensor:
        roots = blocks.diagonal(0, -2, -1).relu().sqrt()
        signs = fixed_noise(roots.new_empty(_PROBES, *roots.shape[1:]), 0).sign()
        return torch.stack([self.adjoint(roots * sign).square() for sign in signs]).mean(0)


class Matrix(Operator):
    """K written out, through the side that has fewer unit vectors."""

    def __init__(self, K: Operator, x: Tensor, misfit: Tensor) -> None:
        by_rows, self.shape = misfit[0].numel() < x.shape[1], misfit.shape
        probe, results = (misfit if by_rows else x), []
        for unit in torch.eye(probe[0].numel(), dtype=x.dtype, device=x.device):
            unit = unit.view(probe.shape[1:]).expand_as(probe).contiguous()
            results.append(K.adjoint(unit) if by_rows else K(unit).flatten(1))
        self.entries = torch.stack(results, 1 if by_rows else -1)

    def apply(self, x: Tensor) -> Tensor:
        return (x[:, None] @ self.entries.mT).view(self.shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return (y.flatten(1)[:, None] @ self.entries)[:, 0]

    def _weighted(self, blocks: Tensor) -> Tensor:
        rows = self.entries.unflatten(1, self.shape[1:])
        return (blocks * rows if blocks.shape[-1] == 1 else blocks @ rows).flatten(1, 2)

    def diagonal(self, blocks: Tensor) -> Tensor:
        return (self.entries * self._weighted(blocks)).sum(1)

    def gram(self, blocks: Tensor) -> Tensor:
        return self.entries.mT @ self._weighted(blocks)


class Pixels:
    def apply(self, x: Tensor) -> Tensor:
        return x[..., None]

    def adjoint(self, y: Tensor) -> Tensor:
        return y[..., 0]

    def diagonal(self, blocks: Tensor) -> Tensor:
        return blocks.flatten(1)


class Edges:
    """The differences, in the groups that TV measures together."""

    def __init__(self, problem: Inverse, like: Tensor) -> None:
        geometry, skew = problem.projection.geometry, problem.projection.skew
        self.fields, (count, size) = problem.fields, like.shape
        pixels = torch.arange(size, device=like.device).view(-1, *problem.signals[1:])
        places = torch.arange(geometry.ndim * size, device=like.device).view(-1, *self.fields[1:])
        dims = geometry.group_dims
        members = torch.Size([self.fields[dim] for dim in dims]).numel()
        self.order = places.movedim(dims, tuple(range(-len(dims), 0))).reshape(-1, members)
        ahead = [pixels.roll(-1, dim) for dim in range(-geometry.ndim, 0)]
        ends = torch.stack(ahead, 2), torch.stack([pixels] * geometry.ndim, 2)
        self.heads, self.tails = (end.flatten()[self.order] for end in ends)
        factors = torch.stack([like.new_full(problem.signals, w) for w in geometry.axis_weights], 2)
        factors = geometry.without_dead_edges(factors)
        self.factors = self.grouped(factors if skew is None else factors * skew, count)

    def grouped(self, field: Tensor, count: int) -> Tensor:
        return field.expand(self.fields).reshape(count, -1)[:, self.order]

    def as_field(self, groups: Tensor) -> Tensor:
        rows = groups.new_empty(len(groups), self.order.numel())
        rows[:, self.order] = groups
        return rows.view(self.fields)

    def apply(self, x: Tensor) -> Tensor:
        return self.factors * (x[:, self.heads] - x[:, self.tails])

    def adjoint(self, y: Tensor) -> Tensor:
        flows = (self.factors * y).flatten(1)
        total = y.new_zeros(len(y), self.order.numel() // self.fields[2])
        total.index_add_(1, self.heads.flatten(), flows)
        return total.index_add_(1, self.tails.flatten(), flows, alpha=-1)

    def places(self) -> tuple[Tensor, Tensor]:
        """The rows and columns of `entries`, with repetitions."""
        ends = torch.cat([self.heads, self.tails], -1)
        rows, columns = torch.broadcast_tensors(ends[..., :, None], ends[..., None, :])
        return rows.flatten(), columns.flatten()

    def entries(self, blocks: Tensor) -> Tensor:
        """Of DᵀMD."""
        factors = torch.cat([self.factors, -self.factors], -1)
        return (outer(factors) * blocks.repeat(1, 1, 2, 2)).flatten(1)


def identity_blocks(like: Tensor) -> Tensor:
    """For groups like these."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def outer(groups: Tensor) -> Tensor:
    return groups[..., :, None] * groups[..., None, :]
