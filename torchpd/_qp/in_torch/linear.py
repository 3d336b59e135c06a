"""Ways to solve the regularized KKT system on a set of active rows:

(Q + σI)dx + Kᵀdy = top,    K dx − dy/β = bottom in active rows,    dy = 0 in the others.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base import linalg
from ..._base.batch import Scalar, matvec, positive_or, ratio
from ..._base.host import any_true
from ..._base.krylov import LinearMap, gmres
from ..cones.jacobian import Jacobian
from ..piecewise import Piecewise
from .sparse_factor import by_sparse_factor

KKTSolve = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
_FLOOR_ULPS = 16
_KRYLOV_VECTORS = 200
_BALANCE = 3.0  # times the natural penalty took the fewest steps of GMRES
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


def _weighted_gram(matrix: Tensor, weights: Tensor) -> Tensor:
    """Σᵢ weightsᵢ·rowᵢᵀrowᵢ."""
    return (matrix * weights.unsqueeze(-1)).mT @ matrix


def _by_multipliers(problem: Piecewise, penalty: Tensor, sigma: Tensor) -> KKTSolve:
    """With x eliminated. No huge penalty multiplies a difference that cancels."""
    C, count = problem.C, problem.C.shape[-2]
    of_rows, of_x = penalty[..., :count], penalty[..., count:]
    # Like the raised diagonal in `cholesky`, the floor keeps rounding from taking over.
    floor = _FLOOR_ULPS * torch.finfo(C.dtype).eps * of_rows.amax(-1, keepdim=True)
    own, scale = torch.maximum(problem.diagonal() + sigma, floor), of_rows.sqrt()
    inverse = (own + of_x).reciprocal_()
    inner = _weighted_gram(C.mT, inverse).mul_(scale.unsqueeze(-1)).mul_(scale.unsqueeze(-2))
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


def _normal_inverse(problem: Piecewise, gram: Tensor, diagonal: Tensor) -> LinearMap:
    """Of Q + gram + diag(diagonal). Overwrites `gram`."""
    if problem.is_diagonal:
        diagonal = diagonal + problem.diagonal()
    else:
        gram += problem.Q
    gram.diagonal(dim1=-2, dim2=-1).add_(diagonal)
    return functools.partial(linalg.solve_factored, cholesky(gram))


def by_normal_equations(problem: Piecewise, penalty: Tensor, sigma: Tensor) -> KKTSolve:
    """Suits any problem, and costs one factorization each. The penalty is zero in inactive rows."""
    C, count = problem.C, problem.C.shape[-2]
    if problem.is_sparse:
        return by_sparse_factor(problem, penalty, sigma)
    if problem.is_diagonal and problem.has_identity_rows and 0 < count < C.shape[-1]:
        return _by_multipliers(problem, penalty, sigma)
    extra = sigma + penalty[..., count:] if problem.has_identity_rows else sigma
    inverse = _normal_inverse(problem, _weighted_gram(C, penalty[..., :count]), extra)

    def solve(top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
        dx = inverse(top + problem.pull(penalty * bottom))
        return dx, penalty * (problem.rows(dx) - bottom)

    return solve


def by_jacobian(
    problem: Piecewise, jacobian: Jacobian, stiffness: Tensor, sigma: Tensor, accuracy: Scalar
) -> KKTSolve:
    """The rows' equations are D·K·dx − compliance(D)·dy = bottom. Only GMRES needs `accuracy`."""

    def compliance(share: Tensor) -> Tensor:
        return (1 - share) / jacobian.penalty + share / stiffness

    if problem.is_sparse:
        return _by_gmres(
            problem, jacobian, compliance, _BALANCE * (sigma * stiffness).sqrt(), sigma, accuracy
        )
    weighted = jacobian.function(lambda share: share / compliance(share))
    force_of = jacobian.function(lambda share: 1 / compliance(share))
    count, rows = problem.C.shape[-2], problem.lower.shape[-1]
    columns = weighted(pad(problem.C.movedim(-1, 0), (0, rows - count)))[..., :count]
    if problem.has_identity_rows:
        sigma = sigma + (jacobian.diagonal / compliance(jacobian.diagonal))[..., count:]
    inverse = _normal_inverse(problem, columns.movedim(0, -2) @ problem.C, sigma)

    def solve(top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
        force = force_of(bottom)
        dx = inverse(top + problem.pull(force))
        return dx, weighted(problem.rows(dx)) - force

    return solve


def _by_gmres(
    problem: Piecewise,
    jacobian: Jacobian,
    compliance: LinearMap,
    penalty: Tensor,
    sigma: Tensor,
    accuracy: Scalar,
) -> KKTSolve:
    """The factor gives the cones' rows a plain penalty, as a step of Algorithm 2 does.

    GMRES finds the targets t of those rows at which dy = penalty·(K·dx − t) meets their equations.
    """
    assert jacobian.cones is not None
    mask, plain = jacobian.cones.mask, jacobian.diagonal
    inner = by_sparse_factor(problem, torch.where(mask, penalty, plain / compliance(plain)), sigma)
    mixed = jacobian.function(lambda share: share / (share + penalty * compliance(share)))
    scaled = jacobian.function(lambda share: 1 / (share + penalty * compliance(share)))

    def miss(top: Tensor, target: Tensor) -> Tensor:
        excess = inner(top, target)[1] / penalty
        return (mixed(target.add(excess, alpha=2)) - excess) * mask

    def solve(top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
        known, zero = ratio(bottom, plain).where(~mask & (plain > 0), 0), torch.zeros_like(top)
        rhs = scaled(bottom) * mask - miss(top, known)
        return inner(top, known + gmres(lambda t: miss(zero, t), rhs, accuracy, _KRYLOV_VECTORS))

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

    def penalized(self, top: Tensor, penalty: Tensor) -> tuple[LinearMap, LinearMap]:
        """Kx − target and x, as functions of the target to which this penalty pulls the rows."""
        white, free = self.whitened(top)
        whiten = inverse_root(cholesky(self.complement + torch.diag_embed(1 / penalty)))
        gain = whiten.mT @ whiten / penalty.unsqueeze(-1)

        def excess(target: Tensor) -> Tensor:
            return matvec(gain, free - target)

        return excess, lambda target: self.primal_move(white, penalty * excess(target))

    def on(self, active: Tensor) -> KKTSolve:
        inverse = self.block_inverse(active, strict=True)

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
