"""The linear maps of a small problem, from (problems, pixels) to (problems, groups, members)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor

from ..._base.host import widest_float
from ..._base.linalg import cholesky
from ...operators import Operator
from ..inverse import Inverse

_MOST_PIXELS = 2500  # for which a solve takes about ten seconds
_MOST_ENTRIES = 1 << 24  # of K or a Newton matrix, over the problems that are solved together
_RIDGES = (1e-15, 1e-13, 1e-10)  # shares of the diagonal, tried in turn against rounding


class Map(Protocol):
    def apply(self, x: Tensor) -> Tensor: ...

    def adjoint(self, y: Tensor) -> Tensor: ...

    def add_gram(self, total: Tensor, blocks: Tensor) -> None:
        """Adds AᵀMA, for M of shape (problems, groups, members, members)."""


class Matrix(Operator):
    def __init__(self, entries: Tensor) -> None:
        """`entries` has shape (problems, measurements, parts, pixels)."""
        self.entries, self.flat = entries, entries.flatten(1, 2)

    def apply(self, x: Tensor) -> Tensor:
        return (x[:, None] @ self.flat.mT).view(self.entries.shape[:3])

    def adjoint(self, y: Tensor) -> Tensor:
        return (y.flatten(1)[:, None] @ self.flat)[:, 0]

    def add_gram(self, total: Tensor, blocks: Tensor) -> None:
        weighted = blocks * self.entries if blocks.shape[-1] == 1 else blocks @ self.entries
        total.baddbmm_(self.flat.mT, weighted.flatten(1, 2))


class Pixels:
    def apply(self, x: Tensor) -> Tensor:
        return x[..., None]

    def adjoint(self, y: Tensor) -> Tensor:
        return y[..., 0]

    def add_gram(self, total: Tensor, blocks: Tensor) -> None:
        total.diagonal(0, 1, 2).add_(blocks.flatten(1))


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

    def add_gram(self, total: Tensor, blocks: Tensor) -> None:
        values = (self.factors[..., :, None] * blocks * self.factors[..., None, :]).flatten(1)
        for rows in (self.heads, self.tails):
            for columns in (self.heads, self.tails):
                places = (rows[..., :, None] * total.shape[-1] + columns[..., None, :]).flatten()
                total.flatten(1).index_add_(1, places, values, alpha=1 if rows is columns else -1)


def identity_blocks(like: Tensor) -> Tensor:
    """For groups like these."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def outer(groups: Tensor) -> Tensor:
    return groups[..., :, None] * groups[..., None, :]


def factorized(matrix: Tensor) -> Tensor:
    """The Cholesky factor, or NaN. `matrix` is overwritten."""
    diagonal = matrix.diagonal(0, 1, 2)
    failed = torch.ones_like(diagonal[:, :1], dtype=torch.bool)
    for ridge in _RIDGES:
        diagonal.add_(ridge * failed * (diagonal + (diagonal == 0)))
        factor, broke = cholesky(matrix)
        if not (failed := broke[:, None]).any():
            return factor
    return factor.masked_fill_(failed[..., None], torch.nan)


def _entries(x: Tensor, misfit: Tensor) -> int:
    return x.shape[1] * max(x.shape[1], misfit.shape[1:].numel())


def fits(x: Tensor, misfit: Tensor) -> bool:
    small = x.shape[1] <= _MOST_PIXELS and _entries(x, misfit) <= _MOST_ENTRIES
    return small and widest_float(x.device) == torch.float64


def _probed(K: Operator, x: Tensor, misfit: Tensor, which: Tensor) -> Matrix:
    """Through the side that has fewer unit vectors."""
    by_rows = misfit[0].numel() < x.shape[1]
    probe, results = (misfit if by_rows else x), []
    for unit in torch.eye(probe[0].numel(), dtype=x.dtype, device=x.device):
        unit = unit.view(probe.shape[1:]).expand_as(probe).contiguous()
        results.append((K.adjoint(unit) if by_rows else K(unit))[which])
    entries = torch.stack(results, 1 if by_rows else -1)
    return Matrix(entries.reshape(len(which), *misfit.shape[1:], x.shape[1]).double())


def chunks(
    problem: Inverse, x: Tensor, misfit: Tensor, mask: Tensor
) -> Iterator[tuple[Tensor, Inverse]]:
    """The masked problems, a few at a time, with their indices."""
    indices = mask.nonzero()[:, 0]
    for which in indices.split(_MOST_ENTRIES // _entries(x, misfit)) if len(indices) else ():
        part = problem.widened(torch.float64, which)
        yield which, part._replace(K=_probed(problem.K, x, misfit, which))
