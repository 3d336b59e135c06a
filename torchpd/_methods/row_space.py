"""Finding constraint rows that contradict each other."""

from __future__ import annotations

import torch
from torch import Tensor

from .._base.batch import eps_of, flatten, norm, ratio, spread, total
from .._base.krylov import minres
from .._base.rounding import PRODUCT_ULPS
from .problem import Problem

_MINRES_STEPS = 200  # per pass; an unfinished projection only costs a certificate
_PASSES = 3  # each gains half of the digits, and the answer may be 1e-9 of the input


@torch.no_grad()
def contradiction(problem: Problem, violation: Tensor) -> Tensor:
    """A unit combination of rows that cancels to 0 = const, or zero if none was found.

    It is the projection of the violation onto the y for which every Aᵢᵀy is zero.
    """

    def gram(vector: Tensor) -> Tensor:
        y = vector.reshape_as(violation)
        return total([b.operator(b.operator.adjoint(y)) for b in problem.blocks]).reshape_as(vector)

    count, eps = problem.batch_ndim, eps_of(violation)
    rest = flatten(violation, count)
    for _ in range(_PASSES):
        rest = rest - minres(gram, gram(rest), eps**0.5, _MINRES_STEPS)[0]
    unit = ratio(rest, spread(norm(rest, count), rest)).reshape_as(violation)
    for block in problem.blocks:
        cancels = norm(block.operator.adjoint(unit), count) <= PRODUCT_ULPS * eps * block.gain
        unit = unit * spread(cancels, unit)
    return unit
