"""The independent parts of a problem. Each has units of its own, which no matrix can tell."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base.batch import join, positive_or
from .._base.host import any_true
from .piecewise import Piecewise

# No one start suits data of mixed scales. Each attempt takes the least (0), the mean (½) or the
# largest (1) of the bounds and of the costs as typical, and multiplies the kernel's regularization.
ATTEMPTS = ((0.5, 0.5, 1.0), (0.0, 0.0, 1.0), (1.0, 1.0, 1.0), (0.0, 1.0, 0.01), (1.0, 0.0, 100.0))
OUTLIER = 1e3  # a cost this many times the typical one starts out in its bound's multiplier
NOISE = 1e-13  # beside larger ones, such entries of equilibrated data are zeros that were rounded


def _one_group(problem: Piecewise) -> Tensor:
    return problem.c.new_zeros(*problem.C.shape[:-2], 1, dtype=torch.int64)


def _sparse_labels(problem: Piecewise) -> tuple[Tensor, Tensor]:
    """Of the variables and of the rows, by the pattern."""
    from scipy.sparse import coo_matrix, csgraph

    Q, C, size = problem.Q.indices, problem.C.indices, problem.c.shape[-1]
    ends = torch.cat([Q.row, size + C.row]).numpy(), torch.cat([Q.column, C.column]).numpy()
    graph = coo_matrix((ends[0] + 1, ends), (size + C.height,) * 2)
    found = torch.from_numpy(csgraph.connected_components(graph, directed=False)[1]).long()
    found = _one_group(problem) + found % size  # a row of zeros may join any group
    label, of_row = found[..., :size], found[..., size:]
    return label, join([of_row, label], -1) if problem.has_identity_rows else of_row


def _labels(problem: Piecewise) -> Tensor:
    """Per variable, the first one that a chain of rows and entries of Q connects it with."""
    C, size = problem.C, problem.C.shape[-1]
    Q = C[..., :0, :] if problem.is_diagonal else problem.Q
    label = torch.arange(size, device=C.device)
    if not any_true(~(Q[..., :1, :].all(-1).any(-1) | C[..., :1, :].all(-1).any(-1))):
        return _one_group(problem)
    links = pad(join([C != 0, Q != 0], -2), (0, 0, 0, 1))
    while True:
        of_row = torch.where(links, label.unsqueeze(-2), size).amin(-1, keepdim=True)
        merged = torch.minimum(label, torch.where(links, of_row, size).amin(-2))
        if not any_true(merged != label):
            return merged if any_true(merged) else _one_group(problem)
        label = merged.gather(-1, merged)


class Typical(NamedTuple):
    """Sizes of x and of a gradient, per variable and per row."""

    length: Tensor
    slope: Tensor
    row_length: Tensor
    row_slope: Tensor

    def stiffness(self) -> tuple[Tensor, Tensor]:
        return self.slope / self.length, self.row_slope / self.row_length


class Groups(NamedTuple):
    """Values per group are held per variable, or once where there is only one group."""

    of_variable: Tensor
    of_row: Tensor

    @classmethod
    def of(cls, problem: Piecewise, may_sync: bool) -> Groups:
        """With cones, or without reading the device, everything counts as connected."""
        if problem.is_sparse and not problem.cones:
            return cls(*_sparse_labels(problem))
        label = _labels(problem) if may_sync and not problem.cones else _one_group(problem)
        if label.shape[-1] == 1:
            return cls(label, label.expand(*label.shape[:-1], problem.lower.shape[-1]))
        of_row = label.take_along_dim(problem.C.abs().argmax(-1), -1)
        return cls(label, join([of_row, label], -1) if problem.has_identity_rows else of_row)

    def _reduced(self, values: Tensor, label: Tensor, how: str) -> Tensor:
        """The "sum" or "amax" of magnitudes in each group."""
        if self.of_variable.shape[-1] == 1:
            return (
                values.sum(-1, True)
                if how == "sum" or not values.shape[-1]
                else values.amax(-1, True)
            )
        values, label = torch.broadcast_tensors(values, label)
        zeros = values.new_zeros(*values.shape[:-1], self.of_variable.shape[-1])
        return zeros.scatter_reduce(-1, label, values, how).take_along_dim(self.of_variable, -1)

    def largest(self, magnitudes: Tensor) -> Tensor:
        return self._reduced(magnitudes, self.of_variable, "amax")

    def largest_of_rows(self, magnitudes: Tensor) -> Tensor:
        return self._reduced(magnitudes, self.of_row, "amax")

    def by_row(self, per_group: Tensor) -> Tensor:
        if self.of_variable.shape[-1] == 1:
            return per_group[..., :1].expand(*per_group.shape[:-1], self.of_row.shape[-1])
        return per_group.take_along_dim(self.of_row, -1)

    def _magnitude(self, values: Tensor, label: Tensor, share: float) -> Tensor:
        """Of each group's positive and finite entries; infinity if there is none.

        A `share` of 0 gives the least of them, 1 the largest, and ½ their geometric mean.
        """
        values = values.nan_to_num(0, 0, 0).relu()
        if share == 0:
            return 1 / self._reduced(values.reciprocal().nan_to_num_(0, 0), label, "amax")
        high, counted = self._reduced(values, label, "amax"), (values > NOISE).to(values.dtype)
        logs = self._reduced(values.clamp(min=NOISE).log2_().mul_(counted), label, "sum")
        mean = torch.fmin((logs / self._reduced(counted, label, "sum")).exp2(), high)
        return positive_or(high if share == 1 else mean, math.inf)

    def typical(self, problem: Piecewise, of_bounds: float = 0.5, of_costs: float = 0.5) -> Typical:
        """The two shares say which `_magnitude` counts."""
        sides, bounds = (
            torch.cat([self.of_row] * 2, -1),
            torch.cat([problem.upper, -problem.lower], -1),
        )
        # Bounds that x = 0 violates say more than those that it meets.
        forced, bound = (self._magnitude(b, sides, of_bounds) for b in (-bounds, bounds.abs()))
        if problem.cap is None:
            cost = self._magnitude(problem.c.abs(), self.of_variable, of_costs)
        else:
            cost = self._magnitude(problem.cap, self.of_row, of_costs)
        curvature = self._magnitude(problem.diagonal(), self.of_variable, of_costs)
        free, flat = (
            positive_or(cost / curvature, math.inf),
            (problem.diagonal() <= 0).any(-1, True),
        )
        unforced = torch.where(flat, positive_or(bound, free), torch.minimum(bound, free))
        forced = torch.where((forced < NOISE) & (bound > NOISE), math.inf, forced)
        length = positive_or(forced, positive_or(unforced, 1.0))
        slopes = cost, length * curvature
        if of_costs:
            slope = torch.maximum(*(positive_or(slope, 0.0) for slope in slopes))
        else:
            slope = torch.minimum(*slopes)
        slope = positive_or(slope, 1.0)
        length, slope = (t.expand(*t.shape[:-1], problem.c.shape[-1]) for t in (length, slope))
        return Typical(length, slope, self.by_row(length), self.by_row(slope))
