"""The derivative where more entries lie on kinks than the constraints leave room for.

A change of the constraints then drags some of them across, which the solver's active set does not
foresee. With the kinks moved a little at random, the set is the one that such a change meets.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._base.batch import fixed_noise, positive_or
from ..._base.host import any_true
from ..._qp import SparseQPData
from ..._solution import Solution, report_doubt
from .forms import Site

_SHIFT = 1e-6  # of the size of a term's argument
_JUMP = 1e-2  # a multiplier that moves by this share of itself was not unique
_CONTESTED = (
    "have more entries on kinks than the constraints leave room for, so the gradient of the "
    "operators and of b holds only for changes that keep them all there: smooth the kinks, or "
    "detach that data"
)


def _shifts(data: SparseQPData, sites: Sequence[Site], x: Tensor) -> Tensor:
    shifts = x.new_zeros(*x.shape[:-1], data.h.shape[-1])
    for site in sites:
        sizes = site.u.magnitudes().at(x.abs(), site.like)
        shifts[..., site.kinks] = _SHIFT * positive_or(sizes.amax(-1, keepdim=True), 1.0)
    return shifts * fixed_noise(shifts, x.ndim - 1)


def with_crossings(
    data: SparseQPData,
    sites: Sequence[Site],
    found: Solution,
    solve: Callable[[SparseQPData], Solution],
    on_failure: str,
) -> Solution:
    """`sites` have kinks, and `solve` is precise and quiet."""
    with torch.no_grad():
        shifts = _shifts(data, sites, found.x)
        rows = slice(data.b.shape[-1], data.b.shape[-1] + data.h.shape[-1])
        first, before = solve(data._replace(h=data.h + shifts)), found.dual[..., rows]
        jumps = (first.dual[..., rows] - before).abs() > _JUMP * before.abs()
        crowded = (
            (jumps & (shifts != 0) & (before != 0)).any(-1) & found.converged & first.converged
        )
    if not any_true(crowded):
        return found
    second = solve(data._replace(h=data.h - shifts))

    def on_kinks(moved: Solution, sign: int) -> Tensor:
        arguments = [site.u.at(moved.x.detach(), site.like) for site in sites]
        own = [sign * shifts[..., site.kinks] for site in sites]
        return torch.cat(
            [(u - s).abs() <= _JUMP * s.abs() for u, s in zip(arguments, own, strict=True)], -1
        )

    contested = crowded & ((on_kinks(first, 1) != on_kinks(second, -1)).any(-1) | ~second.converged)

    def warn(gradient: Tensor | None) -> None:
        if gradient is not None:
            report_doubt(data.layer, contested & (gradient != 0).any(-1), _CONTESTED, on_failure)

    parts = []
    for exact, moved in zip(found[:2], second[:2], strict=True):
        parts.append(
            torch.where(crowded.unsqueeze(-1), exact.detach() + (moved - moved.detach()), exact)
        )
        parts[-1].register_hook(warn)
    return found._replace(x=parts[0], dual=parts[1])
