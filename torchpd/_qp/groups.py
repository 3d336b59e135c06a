"""The independent parts of a problem. Each has units of its own, which no matrix can tell."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base.batch import join, positive_or
from .._base.host import any_true
from .problem import Piecewise

NOISE = 1e-13  # beside larger ones, such entries of equilibrated data are zeros that were rounded


def _labels(problem: Piecewise) -> Tensor:
    """Per variable, the first one that a chain of rows and entries of Q connects it with."""
    C, size = problem.C, problem.C.shape[-1]
    Q = C[..., :0, :] if problem.is_diagonal else problem.Q
    label = torch.arange(size, device=C.device)
    if not any_true(~(Q[..., :1, :].all(-1).any(-1) | C[..., :1, :].all(-1).any(-1))):
        return (0 * label).expand(*C.shape[:-2], size)
    links = pad(join([C != 0, Q != 0], -2), (0, 0, 0, 1))
    while True:
        of_row = torch.where(links, label.unsqueeze(-2), size).amin(-1, keepdim=True)
        merged = torch.minimum(label, torch.where(links, of_row, size).amin(-2))
        if not any_true(merged != label):
            return merged
        label = merged.gather(-1, merged)


def _at(values: Tensor, index: Tensor) -> Tensor:
    return values.take_along_dim(index, -1)


def _magnitude(values: Tensor, label: Tensor, share: Tensor, labels: int) -> Tensor:
    """Per label, of the positive and finite entries; infinity if there is none.

    A `share` of 0 gives the least of them, 1 the largest, and ½ their geometric mean.
    """
    logs = values.log2().expand(*share.shape[:-1], -1)
    none = logs.new_full((*logs.shape[:-1], labels + 1), math.inf)

    def reduced(how: str, least: float) -> Tensor:
        counted = torch.where(logs.isfinite() & (values > least), label, labels)
        return none.scatter_reduce(-1, counted, logs, how, include_self=False)[..., :-1]

    high = reduced("amax", 0)
    mean = torch.minimum(reduced("mean", NOISE), high)
    return torch.where(share == 0, reduced("amin", 0), torch.where(share == 1, high, mean)).exp2()


class Typical(NamedTuple):
    """Sizes of x and of a gradient, per variable and per row."""

    length: Tensor
    slope: Tensor
    row_length: Tensor
    row_slope: Tensor

    def stiffness(self) -> tuple[Tensor, Tensor]:
        return self.slope / self.length, self.row_slope / self.row_length


class Groups(NamedTuple):
    of_variable: Tensor
    of_row: Tensor

    @classmethod
    def of(cls, problem: Piecewise, may_sync: bool) -> Groups:
        """Without reading the device, everything counts as connected."""
        C = problem.C
        label = _labels(problem) if may_sync else torch.zeros_like(C.sum(-2), dtype=torch.int64)
        of_row = _at(label, C.abs().argmax(-1)) if label.shape[-1] else label
        return cls(label, join([of_row, label], -1) if problem.has_identity_rows else of_row)

    def largest(self, values: Tensor) -> Tensor:
        """Per variable, the largest value in its group."""
        values, label = torch.broadcast_tensors(values, self.of_variable)
        return values.scatter_reduce(-1, label, values, "amax").gather(-1, label)

    def largest_of_rows(self, values: Tensor) -> Tensor:
        """Per variable, the largest of these magnitudes among its group's rows."""
        values, label = torch.broadcast_tensors(values, self.of_row)
        zeros = values.new_zeros(*values.shape[:-1], self.of_variable.shape[-1])
        return _at(zeros.scatter_reduce(-1, label, values, "amax"), self.of_variable)

    def by_row(self, per_variable: Tensor) -> Tensor:
        return _at(per_variable, self.of_row)

    def typical(self, problem: Piecewise, bounds_share: Tensor, costs_share: Tensor) -> Typical:
        """The shares, one per problem, say which `_magnitude` of the data counts."""
        count, sides = problem.c.shape[-1], torch.cat([self.of_row] * 2, -1)
        bounds = torch.cat([problem.upper, -problem.lower], -1)
        # Bounds that x = 0 violates say more than those that it meets.
        forced, bound = (_magnitude(b, sides, bounds_share, count) for b in (-bounds, bounds.abs()))
        if problem.cap is None:
            cost = _magnitude(problem.c.abs(), self.of_variable, costs_share, count)
        else:
            cost = _magnitude(problem.cap, self.of_row, costs_share, count)
        curvature = _magnitude(problem.diagonal(), self.of_variable, costs_share, count)
        free, flat = (
            positive_or(cost / curvature, math.inf),
            (problem.diagonal() <= 0).any(-1, True),
        )
        unforced = torch.where(flat, positive_or(bound, free), torch.minimum(bound, free))
        forced = torch.where((forced < NOISE) & (bound > NOISE), math.inf, forced)
        length = positive_or(forced, positive_or(unforced, 1.0))
        slopes = cost, length * curvature
        steepest = torch.maximum(*(positive_or(slope, 0.0) for slope in slopes))
        slope = torch.where(costs_share == 0, torch.minimum(*slopes), steepest)
        return Typical(*(_at(v, i) for i in self for v in (length, positive_or(slope, 1.0))))
