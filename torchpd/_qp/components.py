"""The independent parts of a problem. Each has units of its own, which no matrix can tell."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base.batch import join, positive_or, zeroed
from .._base.host import any_true
from .piecewise import Piecewise

# No one start suits data of mixed scales. Each attempt takes the least (0), the mean (½) or the
# largest (1) of the bounds and of the costs as typical, and multiplies the kernel's regularization.
ATTEMPTS = ((0.5, 0.5, 1.0), (0.0, 0.0, 1.0), (1.0, 1.0, 1.0), (0.0, 1.0, 0.01), (1.0, 0.0, 100.0))
# A cost or bound this many times the typical one is on a scale of its own. Where released unrolled
# solves stop depends on this number.
OUTLIER = 1e3
NOISE = 1e-13  # beside larger ones, such entries of equilibrated data are zeros that were rounded


def _sparse_labels(problem: Piecewise) -> Sequence[Tensor]:
    """A number per group, for each variable and each row of C, from the pattern of the entries."""
    from scipy.sparse import coo_matrix, csgraph

    Q, C, size = problem.Q.indices, problem.C.indices, problem.variables
    ends = torch.cat([Q.row, size + C.row]).numpy(), torch.cat([Q.column, C.column]).numpy()
    graph = coo_matrix((ends[0] + 1, ends), (size + C.height,) * 2)
    found = torch.from_numpy(csgraph.connected_components(graph, directed=False)[1]).long()
    # A row of zeros is a group of its own, and may join any other instead.
    return (found % size).expand(*problem.C.shape[:-2], -1).tensor_split([size], -1)


def _dense_labels(problem: Piecewise) -> Sequence[Tensor] | None:
    """The same per problem, by each group's first variable. None if each problem is one group."""
    C, size = problem.C, problem.variables
    Q = C[..., :0, :] if problem.is_diagonal else problem.Q
    label = torch.arange(size, device=C.device)
    if not any_true(~(Q[..., :1, :].all(-1).any(-1) | C[..., :1, :].all(-1).any(-1))):
        return None  # a full first row connects all
    links = pad(join([C != 0, Q != 0], -2), (0, 0, 0, 1))
    while True:
        of_row = torch.where(links, label.unsqueeze(-2), size).amin(-1, keepdim=True)
        merged = label.minimum(torch.where(links, of_row, size).amin(-2))
        if not any_true(merged != label):
            return (merged, of_row[..., : problem.c_rows, 0] % size) if any_true(merged) else None
        label = merged.gather(-1, merged)


class Typical(NamedTuple):
    """Sizes of x and of a gradient, per variable and per row."""

    length: Tensor
    slope: Tensor
    row_length: Tensor
    row_slope: Tensor

    def stiffness(self) -> tuple[Tensor, Tensor]:
        """Gradient per length, the natural unit of a penalty: per variable, and per row."""
        return self.slope / self.length, self.row_slope / self.row_length


class Groups(NamedTuple):
    """The part of the problem that each variable and each row belongs to.

    A value per group is repeated for each of its variables. If all is one group, `of_variable`
    and such values have one entry.
    """

    of_variable: Tensor
    of_row: Tensor

    @classmethod
    def of(cls, problem: Piecewise, may_sync: bool) -> Groups:
        """With cones, or without reading the device, everything counts as connected."""
        labels = _sparse_labels if problem.is_sparse else _dense_labels
        if (may_sync or problem.is_sparse) and not problem.cones and (found := labels(problem)):
            label, of_row = found
            return cls(label, join([of_row, label], -1) if problem.has_identity_rows else of_row)
        label = problem.c.new_zeros(*problem.C.shape[:-2], 1, dtype=torch.int64)
        return cls(label, label.expand(*label.shape[:-1], problem.k_rows))

    def reduced(self, values: Tensor, label: Tensor, how: str = "amax") -> Tensor:
        """The "amax" or "sum" per group of magnitudes, whose groups `label` gives."""
        if self.of_variable.shape[-1] == 1:
            is_sum = how == "sum" or not values.shape[-1]
            return values.sum(-1, True) if is_sum else values.amax(-1, True)
        values, label = torch.broadcast_tensors(values, label)
        zeros = values.new_zeros(*values.shape[:-1], self.of_variable.shape[-1])
        return zeros.scatter_reduce(-1, label, values, how).take_along_dim(self.of_variable, -1)

    def largest(self, magnitudes: Tensor) -> Tensor:
        """The largest per group, of one magnitude per variable."""
        return self.reduced(magnitudes, self.of_variable)

    def by_row(self, per_group: Tensor) -> Tensor:
        """For each row, the value of its group."""
        if self.of_variable.shape[-1] == 1:
            return per_group[..., :1].expand(*per_group.shape[:-1], self.of_row.shape[-1])
        return per_group.take_along_dim(self.of_row, -1)

    def _magnitude(self, values: Tensor, label: Tensor, share: float) -> Tensor:
        """The size of each group's positive and finite entries; infinity if there is none.

        A `share` of 0 gives the least of them, 1 the largest, and ½ their geometric mean.
        """
        values = zeroed(values).relu()
        if share == 0:
            return 1 / self.reduced(values.reciprocal().nan_to_num_(0, 0), label)
        high, counted = self.reduced(values, label), (values > NOISE).to(values.dtype)
        logs = self.reduced(values.clamp(min=NOISE).log2_().mul_(counted), label, "sum")
        mean = (logs / self.reduced(counted, label, "sum")).exp2().fmin(high)
        return positive_or(high if share == 1 else mean, math.inf)

    def typical(self, problem: Piecewise, of_bounds: float = 0.5, of_costs: float = 0.5) -> Typical:
        """Guesses how large x and the gradient are in each group, from the bounds and the costs.

        The two shares say which `_magnitude` of those counts.
        """
        sides, diagonal = self.of_row.tile(2), problem.diagonal()
        bounds = torch.cat([problem.upper, -problem.lower], -1)
        # Bounds that x = 0 violates force a size on x, and say more than those that it meets.
        forced, bound = (self._magnitude(b, sides, of_bounds) for b in (-bounds, bounds.abs()))
        forced = torch.where((forced < NOISE) & (bound > NOISE), math.inf, forced)
        if problem.cap is None:
            cost = self._magnitude(problem.c.abs(), self.of_variable, of_costs)
        else:
            cost = self._magnitude(problem.cap, self.of_row, of_costs)
        curvature = self._magnitude(diagonal, self.of_variable, of_costs)
        free = positive_or(cost / curvature, math.inf)  # where x would go without bounds
        is_flat = (diagonal <= 0).any(-1, True)
        unforced = torch.where(is_flat, positive_or(bound, free), bound.minimum(free))
        length = positive_or(forced, positive_or(unforced, 1.0))
        slopes = torch.stack(torch.broadcast_tensors(cost, length * curvature))
        slope = positive_or(positive_or(slopes, 0.0).amax(0) if of_costs else slopes.amin(0), 1.0)
        length, slope = (t.expand(*t.shape[:-1], problem.variables) for t in (length, slope))
        return Typical(length, slope, self.by_row(length), self.by_row(slope))
