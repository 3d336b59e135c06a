"""The dual of a distance plus a weighted |Mx|, such as a trend filter: a QP with bounds alone.

With x = target − Mᵀλ / weight, the subgradient λ minimizes ½ Σ (Mᵀλ)² / weight − λᵀu(target). That
has half the variables and no rows, and takes fewer steps if M is ill-conditioned.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._base.batch import Scalar, tensor_of
from ..._base.host import any_true
from ...terms import L1, Hinge, SquaredDistance
from .entries import Shape, flat
from .matrices import Matrix, is_whole, plus
from .program import Affine, Program


def _is_positive(value: Scalar) -> bool:
    return not any_true(tensor_of((value <= 0) | (value == math.inf)))


def _is_echelon(M: Matrix) -> bool:
    """Whether each row starts right of the last one, so that λ is unique."""
    if not isinstance(M.values, Tensor) or (np.diff(M.rows * M.width + M.columns) <= 0).any():
        return False
    starts = np.flatnonzero(np.diff(M.rows, prepend=-1))
    steps_down = is_whole(M.rows[starts], M.height) and (np.diff(M.columns[starts]) > 0).all()
    return bool(steps_down and M.values.numpy(force=True)[..., starts].all())


class Dual(NamedTuple):
    program: Program
    adjoint: Matrix  # Mᵀ / weight
    target: Scalar

    def primal(self, slopes: Tensor) -> Tensor:
        """x, from the dual's solution."""
        return tensor_of(self.target - self.adjoint.applied(slopes, self.program.like))


def dualized(
    fit: SquaredDistance, shape: Shape, term: L1 | Hinge, own: Shape, u: Affine, like: Tensor
) -> Dual | None:
    """The dual of fit(x) + term(u), if it is the simpler problem. x has `shape`, and u `own`."""
    (M,) = u.parts
    if M.picks or not (_is_positive(fit.weight) and _is_positive(term.weight) and _is_echelon(M)):
        return None
    adjoint = M.transposed().scaled(flat(1 / fit.weight, shape))
    if M.pairs_with(adjoint) > 8 * len(M.rows):  # MMᵀ would fill in
        return None
    program, target, weights = Program(like), flat(fit.target, shape), flat(term.weight, own)
    slopes = program.variable(u.size)
    program.curvature.append(M.after(adjoint, like))
    program.add_cost(-plus(M.applied(target, like), u.offset), slopes)
    program.require_within(slopes, -weights if type(term) is L1 else 0.0, weights)
    return Dual(program, adjoint, target)
