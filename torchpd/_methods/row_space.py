"""The part of a multiplier that the variables feel, and the part that they cannot."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.batch import flatten, norm, ratio, spread
from .._base.krylov import minres
from .problem import Problem

_MOST_STEPS = 200  # per pass; an unfinished projection only costs a certificate or a warm start
_PASSES = 3  # each gains half of the digits, and the answer may be 1e-9 of the input
_ROUNDING = 100  # ulps of Aᵀy that still count as zero


def unfelt_part(problem: Problem, dual: Tensor, masks: Sequence[Tensor | bool]) -> Tensor:
    """The projection onto the multipliers y for which each Aᵢᵀy is zero within its mask."""

    def normal(vector: Tensor) -> Tensor:
        y, pairs = vector.reshape(dual.shape), zip(problem.blocks, masks, strict=True)
        parts = [block.operator(mask * block.operator.adjoint(y)) for block, mask in pairs]
        return sum(parts[1:], parts[0]).reshape(vector.shape)

    rest, tol = flatten(dual, problem.batch_ndim), torch.finfo(dual.dtype).eps ** 0.5
    for _ in range(_PASSES):
        rest = rest - minres(normal, normal(rest), tol, _MOST_STEPS)[0]
    return rest.reshape(dual.shape)


@torch.no_grad()
def contradiction(problem: Problem, violation: Tensor) -> Tensor:
    """A unit combination of rows that cancels to 0 = const, or zero if none was found."""
    batch_ndim = problem.batch_ndim
    rest = unfelt_part(problem, violation, [True] * len(problem.blocks))
    unit = ratio(rest, spread(norm(rest, batch_ndim), rest))
    for block in problem.blocks:
        felt = norm(block.operator.adjoint(unit), batch_ndim)
        unit = unit * spread(felt <= _ROUNDING * torch.finfo(unit.dtype).eps * block.gain, unit)
    return unit
