"""The linearized optimality conditions Qu + Kᵀv = top and Ku − Hv = bottom, for block-diagonal H.

H may be zero or infinite, so it is kept as (1 − D)/(penalty·D), in the eigenvectors of D.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base import linalg
from ..._base.batch import largest, matvec, ratio, select
from ..._base.host import any_true
from ..dense.linear import cholesky
from ..dense.sensitivity import MARGIN, SOFTNESS
from .program import Program

Pair = tuple[Tensor, Tensor]  # one value per variable, and one per row
# Powers of eps that regularize the variables and the rows. Their product must exceed rounding, so
# the later pairs trade one for the other: for slight curvature, and for nearly dependent rows.
_SOFTNESSES = (SOFTNESS, SOFTNESS), (0.65, 0.25), (0.25, 0.6)


class Refined(NamedTuple):
    u: Tensor
    v: Tensor
    residual: Tensor


class System:
    def __init__(
        self, program: Program, penalty: Tensor, shares: Tensor, bases: list[Tensor]
    ) -> None:
        """`shares` are the eigenvalues of D, and the columns of `bases` its eigenvectors."""
        self.program, self.penalty, self.shares, self.bases = program, penalty, shares, bases
        self.inverses, K = [basis.mT for basis in bases], program.matrix()
        self.K = program.cones.times(self.inverses, K.expand(*shares.shape, K.shape[-1]))
        self.factors: dict[int, Callable[[Tensor, Tensor], Pair]] = {}

    @classmethod
    def of_projection(
        cls, program: Program, penalty: Tensor, active: Tensor, shifted: Tensor
    ) -> System:
        """D is the Jacobian of the projection on the dual cones, and 1 in other active rows."""
        cones = program.cones
        blocks = cones.each(lambda kind, v: kind.jacobian(-v), shifted)
        spectra = [linalg.eigh(block.nan_to_num(0.0, 0.0, 0.0)) for block in blocks]
        shares = cones.put([1 - values for values, _ in spectra], active.to(shifted.dtype))
        return cls(program, penalty, shares.clamp(0, 1), [basis for _, basis in spectra])

    @classmethod
    def of_barrier(
        cls, program: Program, penalty: Tensor, diagonal: Tensor, blocks: list[Tensor]
    ) -> System:
        """H is `blocks` in the cones, and `diagonal` in the other rows."""
        spectra = [linalg.eigh(block.nan_to_num(0.0, 0.0, 0.0)) for block in blocks]
        H = program.cones.put([values.relu() for values, _ in spectra], diagonal)
        return cls(program, penalty, 1 / (1 + penalty * H), [basis for _, basis in spectra])

    def _turned(self, bases: list[Tensor], vector: Tensor) -> Tensor:
        return self.program.cones.times(bases, vector.unsqueeze(-1)).squeeze(-1)

    def normal(self, weights: Tensor, ridge: Tensor) -> Tensor:
        """The Cholesky factor of Q + ridge·I + Kᵀ·diag(weights)·K."""
        matrix = ((self.K * weights.unsqueeze(-1)).mT @ self.K).add_(self.program.problem.Q)
        matrix.diagonal(dim1=-2, dim2=-1).add_(ridge)
        return cholesky(matrix)

    def _regularized(self, attempt: int) -> Callable[[Tensor, Tensor], Pair]:
        ridge, give = (torch.finfo(self.K.dtype).eps ** power for power in _SOFTNESSES[attempt])
        divisor = 1 - self.shares + give * self.shares
        weights = self.penalty * self.shares / divisor
        root = self.normal(weights, ridge * self.penalty)

        def solve(top: Tensor, bottom: Tensor) -> Pair:
            u = linalg.solve_factored(root, top + matvec(self.K.mT, bottom / divisor))
            return u, weights * matvec(self.K, u) - bottom / divisor

        return solve

    def _left(self, rhs: Pair, u: Tensor, v: Tensor) -> Pair:
        top = rhs[0] - self.program.problem.curvature(u) - matvec(self.K.mT, v)
        return top, rhs[1] + (1 - self.shares) * v - self.penalty * self.shares * matvec(self.K, u)

    def _refined(self, rhs: Pair, tol: float, steps: int, attempt: int) -> Refined:
        if attempt not in self.factors:
            self.factors[attempt] = self._regularized(attempt)
        size, left = largest(torch.cat(rhs, -1)), rhs
        found = Refined(torch.zeros_like(rhs[0]), torch.zeros_like(rhs[1]), size.sign())
        for _ in range(steps):
            du, dv = self.factors[attempt](*left)
            u, v = found.u + du, found.v + dv
            left = self._left(rhs, u, v)
            residual = ratio(largest(torch.cat(left, -1)), size)
            found = select(found.residual > MARGIN * tol, Refined(u, v, residual), found)
            if tol and not any_true(found.residual > MARGIN * tol):
                break
        return found

    def _scaled(self, top: Tensor, bottom: Tensor) -> Pair:
        return top, self.penalty * self.shares * self._turned(self.inverses, bottom)

    def solve(
        self, top: Tensor, bottom: Tensor, tol: float, steps: int, *, persist: bool = True
    ) -> Refined:
        """Iterative refinement removes the regularization. With `tol` zero nothing is read."""
        rhs = self._scaled(top, bottom)
        found = self._refined(rhs, tol, steps, 0)
        for attempt in range(1, len(_SOFTNESSES)):
            if not (tol and persist and any_true(~(found.residual <= tol))):
                break
            other = self._refined(rhs, tol, steps, attempt)
            found = select(~(found.residual <= tol) & (other.residual <= tol), other, found)
        return found._replace(v=self._turned(self.bases, found.v))

    def without_drift(self, top: Tensor, bottom: Tensor, steps: int) -> Refined:
        """For equations without a solution: that of the part which has one.

        The residual is the share of the other part that refinement leaves as it is.
        """
        rhs = self._scaled(top, bottom)
        left = self._left(rhs, *self._refined(rhs, 0, steps, 0)[:2])
        u, v, _ = self._refined((rhs[0] - left[0], rhs[1] - left[1]), 0, steps, 0)
        return Refined(u, self._turned(self.bases, v), self._refined(left, 0, 1, 0).residual)
