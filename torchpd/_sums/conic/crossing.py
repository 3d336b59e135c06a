"""The derivative where more entries lie on kinks than the constraints leave room for.

A change of the constraints then drags some of them across, which the solver's active set does not
foresee. With the kinks moved a little at random, the set is the one that such a change meets.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._base.batch import fixed_noise, positive_or
from ..._base.host import any_true
from ..._methods.guards import COMPETING
from ..._qp import SparseQPData
from ..._solution import Solution, report_doubt
from .forms import Site

_KINK_SHIFT = 1e-6  # of the size of a term's argument
_JUMP = 1e-2  # a multiplier that moves by this share of itself was not unique
_SAME_GRADIENT, _NO_GRADIENT = 1e-3, 1e-9  # shares of a gradient, and of the incoming one


def _shifts(data: SparseQPData, sites: Sequence[Site], x: Tensor, share: Tensor) -> Tensor:
    """Small fixed pseudo-random moves of the rows that make kinks, and zero for the other rows."""
    shifts = x.new_zeros(*x.shape[:-1], data.h.shape[-1])
    for site in sites:
        sizes = site.u.magnitudes(x.abs(), site.like)
        shifts[..., site.kinks] = _KINK_SHIFT * positive_or(sizes.amax(-1, keepdim=True), 1.0)
    return shifts * fixed_noise(shifts, x.ndim - 1) * share.clamp(min=_KINK_SHIFT).unsqueeze(-1)


def with_crossings(
    data: SparseQPData,
    sites: Sequence[Site],
    learned: Sequence[Tensor],
    found: Solution,
    solve: Callable[[SparseQPData], Solution],
    on_failure: str,
    share: Tensor,
) -> Solution:
    """The same solution, whose gradient goes through a problem with moved kinks where they are
    crowded.

    `sites` are the terms with kinks, and `solve` is precise and does not warn. `share` is the
    variation of x over its size.
    """
    shifts = _shifts(data, sites, found.x.detach(), share).detach()
    rows = slice(data.b.shape[-1], data.b.shape[-1] + data.h.shape[-1])
    first, before = solve(data._replace(h=data.h + shifts)), found.dual[..., rows]
    jumps = (first.dual[..., rows] - before).abs() > _JUMP * before.abs()
    crowded = (jumps & (shifts != 0) & (before != 0)).any(-1) & found.converged & first.converged
    if not any_true(crowded):
        return found
    second = solve(data._replace(h=data.h - shifts))

    def choose(index: int, gradients: Tensor | None) -> Tensor | None:
        """Sends the gradient through the moved kinks, if it is the same whichever way they move.

        Otherwise it may be far off either way, so the exact problem gets it, with a warning.
        """
        if gradients is None:
            return None
        own = gradients[0].detach() * crowded.unsqueeze(-1)
        one, other = (
            torch.autograd.grad(moved[index], learned, own, retain_graph=True, allow_unused=True)
            for moved in (first, second)
        )
        differ = any(
            (a - b).to_sparse().norm()
            > _SAME_GRADIENT * a.to_sparse().norm() + _NO_GRADIENT * own.norm()
            for a, b in zip(one, other, strict=True)
            if a is not None
        )
        contested = (own != 0).any(-1) & (differ | ~second.converged)
        report_doubt(data.layer, contested, COMPETING, on_failure)
        moves = crowded & ~contested
        return gradients.where(torch.stack([~moves, moves]).unsqueeze(-1), 0)

    parts = []
    for index, (exact, moved) in enumerate(zip(found[:2], second[:2], strict=True)):
        both = torch.stack([exact, moved.where(crowded.unsqueeze(-1), exact)])
        both.register_hook(functools.partial(choose, index))
        parts.append(exact.detach() + (both - both.detach()).sum(0))
    return found._replace(x=parts[0], dual=parts[1])
