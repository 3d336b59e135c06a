"""Two ways to solve the regularized KKT system on a set of active rows:

(Q + σI)dx + Kᵀdy = top,    K dx − dy/β = bottom in active rows,    dy = 0 in the others.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base import linalg
from ..._base.batch import matvec, positive_or
from ..._base.host import any_true
from ..piecewise import Piecewise

KKTSolve = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
_FLOOR_ULPS = 16
DEPENDENT = 1e-11  # a pivot this small, relative to its diagonal entry, marks a dependent row
_SOFTEST = 1e-6  # enough for data that float32 has rounded


def regularization(dtype: torch.dtype, tol: float, hard: bool) -> float:
    """The relative size of σ and of the inverse penalty.

    Their product must exceed rounding. `hard` rows that disagree by a tolerated amount make
    the multipliers drift by that amount times the penalty, so a looser `tol` raises it.
    """
    return max(torch.finfo(dtype).eps ** 0.5, min(tol, _SOFTEST) * hard)


def cholesky(matrix: Tensor) -> Tensor:
    """Of a matrix that may be overwritten. Its diagonal is raised by its own rounding error."""
    matrix.diagonal(dim1=-2, dim2=-1).mul_(1 + 64 * torch.finfo(matrix.dtype).eps)
    return linalg.cholesky(matrix.mT)[0]  # LAPACK's layout, which spares a transposing copy


def inverse_root(root: Tensor) -> Tensor:
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    return torch.linalg.solve_triangular(root, identity, upper=False)


def _weighted_gram(matrix: Tensor, weights: Tensor, may_sync: bool) -> Tensor:
    """Σᵢ weightsᵢ·rowᵢᵀrowᵢ, skipping rows whose weight is zero in every problem."""
    if may_sync and matrix.shape[-2:].numel() > 4096:
        used = weights.flatten(0, -2).any(0)
        matrix, weights = matrix[..., used, :], weights[..., used]
    return (matrix * weights.unsqueeze(-1)).mT @ matrix


def is_solved_by_multipliers(problem: Piecewise) -> bool:
    count, size = problem.C.shape[-2:]
    return problem.is_diagonal and problem.has_identity_rows and 0 < count < size


def _by_multipliers(problem: Piecewise, penalty: Tensor, sigma: Tensor) -> KKTSolve:
    """With x eliminated. No huge penalty multiplies a difference that cancels."""
    C, count = problem.C, problem.C.shape[-2]
    of_rows, of_x = penalty[..., :count], penalty[..., count:]
    # Like the raised diagonal in `cholesky`, the floor keeps rounding from taking over.
    floor = _FLOOR_ULPS * torch.finfo(C.dtype).eps * of_rows.amax(-1, keepdim=True)
    own, scale = torch.maximum(problem.diagonal() + sigma, floor), of_rows.sqrt()
    inverse = (own + of_x).reciprocal_()
    inner = _weighted_gram(C.mT, inverse, False).mul_(scale.unsqueeze(-1)).mul_(scale.unsqueeze(-2))
    inner.diagonal(dim1=-2, dim2=-1).add_(1)
    root, held = cholesky(inner), of_x * inverse

    def solve(top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
        pinned = held * bottom[..., count:]
        excess = matvec(C, torch.addcmul(pinned, inverse, top)) - bottom[..., :count]
        dy = scale * linalg.solve_factored(root, scale * excess)
        left = top - matvec(C.mT, dy)
        on_x = torch.addcmul(held * left, own, pinned, value=-1)
        return torch.addcmul(pinned, inverse, left), torch.cat([dy, on_x], -1)

    return solve


def by_normal_equations(
    problem: Piecewise, penalty: Tensor, sigma: Tensor, *, may_sync: bool = True
) -> KKTSolve:
    """Suits any problem, and costs one factorization each. The penalty is zero in inactive rows."""
    C, count = problem.C, problem.C.shape[-2]
    if is_solved_by_multipliers(problem):
        return _by_multipliers(problem, penalty, sigma)
    extra = sigma + penalty[..., count:] if problem.has_identity_rows else sigma
    matrix = _weighted_gram(C, penalty[..., :count], may_sync)
    if problem.is_diagonal:
        extra = extra + problem.diagonal()
    else:
        matrix += problem.Q
    matrix.diagonal(dim1=-2, dim2=-1).add_(extra)
    root = cholesky(matrix)

    def solve(top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
        dx = linalg.solve_factored(root, top + problem.pull(penalty * bottom))
        return dx, penalty * (problem.rows(dx) - bottom)

    return solve


class Schur(NamedTuple):
    """Q is factorized once, and each problem only the part of K Q⁻¹ Kᵀ in its active rows."""

    whiten: Tensor  # L⁻¹, where LLᵀ = Q + σI
    whitened_rows: Tensor  # K L⁻ᵀ
    complement: Tensor

    @staticmethod
    def suits(size: int, rows: int) -> bool:
        return 0 < rows <= 4 * size + 16

    @classmethod
    def build(cls, problem: Piecewise, root: Tensor) -> Schur:
        whiten = inverse_root(root)
        rows = problem.C @ whiten.mT
        if problem.has_identity_rows:
            rows = torch.cat([rows, whiten.mT.expand(*rows.shape[:-2], -1, -1)], -2)
        return cls(whiten, rows, rows @ rows.mT)

    def block_inverse(self, active: Tensor, strict: bool = False) -> Callable[[Tensor], Tensor]:
        """If `strict`, it is zero where the active rows are dependent."""
        total, count = active.shape[-1], int(active.sum(-1).max())
        chosen, order = (
            part[..., :count] for part in active.sort(dim=-1, descending=True, stable=True)
        )
        block = self.complement.expand(*active.shape, total)
        block = block.gather(-2, order.unsqueeze(-1).expand(*order.shape, total))
        block = block.gather(-1, order.unsqueeze(-2).expand(*order.shape, count))
        # A huge diagonal switches off the rows that pad a smaller active set.
        diagonal, eps = block.diagonal(dim1=-2, dim2=-1), torch.finfo(block.dtype).eps
        raised = positive_or(diagonal, 1.0) * (1 + 500 * eps)
        diagonal.copy_(torch.where(chosen, raised, raised / eps**2))
        root = cholesky(block)
        if strict:
            pivots = root.diagonal(dim1=-2, dim2=-1).square()
            chosen = chosen & (pivots > DEPENDENT * raised).all(-1, keepdim=True)

        def inverse(rhs: Tensor) -> Tensor:
            solved = linalg.solve_factored(root, rhs.gather(-1, order).where(chosen, 0)) * chosen
            return torch.zeros_like(rhs).scatter_(-1, order, solved)

        return inverse

    def whitened(self, top: Tensor) -> tuple[Tensor, Tensor]:
        """L⁻¹·top, and how the rows would move without multipliers."""
        white = matvec(self.whiten, top)
        return white, matvec(self.whitened_rows, white)

    def primal_move(self, white: Tensor, dy: Tensor) -> Tensor:
        return matvec(self.whiten.mT, white - matvec(self.whitened_rows.mT, dy))

    def on(self, active: Tensor, strict: bool = False) -> KKTSolve:
        inverse = self.block_inverse(active, strict)

        def solve(top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
            white, reach = self.whitened(top)
            dy = inverse(reach - bottom)
            return self.primal_move(white, dy), dy

        return solve


def factor_curvature(Q: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The Cholesky factor of Q + σI, the negative curvature that σ covers, and whether σ is zero.

    That curvature is zero unless Q is indefinite beyond the working precision.
    """
    eps = torch.finfo(Q.dtype).eps
    size = positive_or(Q.diagonal(dim1=-2, dim2=-1).abs().amax(-1, keepdim=True), 1.0)
    root, broke = linalg.cholesky(Q.mT)
    pivots = root.diagonal(dim1=-2, dim2=-1).amin(-1, keepdim=True).square()
    failed = broke.unsqueeze(-1) | (pivots < eps**0.5 * size)
    shift, level = torch.zeros_like(size), 1000 * eps
    if not any_true(failed):
        return root, shift, ~failed

    def shifted(amount: Tensor) -> tuple[Tensor, Tensor]:
        return linalg.cholesky(Q + torch.diag_embed(amount.expand(Q.shape[:-1])))

    while level < 1e3 and any_true(negative := shifted(shift + 1000 * eps * size)[1].unsqueeze(-1)):
        level *= 10
        shift = torch.where(negative, level * size, shift)
    return shifted(2 * shift + failed * eps**0.45 * size)[0], shift, ~failed
