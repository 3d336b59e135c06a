"""Ways to solve the regularized KKT system on a set of active rows:

(Q + σI)dx + Kᵀdy = top,    K dx − dy/β = bottom in active rows,    dy = 0 in the others.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base import linalg
from ..._base.batch import Scalar, eps_of, join, matvec, positive_or, ratio
from ..._base.host import any_true
from ..._base.krylov import LinearMap, gmres
from ..._base.rounding import SUM_ULPS
from ..cones.rows import Jacobian
from ..judging import SOLVE_ULPS
from ..piecewise import Piecewise
from .sparse_factor import by_sparse_factor

KKTSolve = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
_KRYLOV_VECTORS = 200
_BALANCE = 3.0  # times the natural penalty took the fewest steps of GMRES
DEPENDENT = 1e-11  # a pivot this small, relative to its diagonal entry, marks a dependent row
FLOAT32_TOL = 1e-6  # the relative accuracy that data rounded by float32 can ask for


def regularization(dtype: torch.dtype, tol: float, hard: bool) -> float:
    """The relative size of σ and of the inverse penalty.

    Their product must exceed rounding. `hard` rows that disagree by a tolerated amount make
    the multipliers drift by that amount times the penalty, so a looser `tol` raises it.
    """
    return max(torch.finfo(dtype).eps ** 0.5, min(tol, FLOAT32_TOL) * hard)


def cholesky(matrix: Tensor) -> Tensor:
    """The factor of a matrix, which is overwritten: its diagonal is raised by its rounding."""
    matrix.diagonal(dim1=-2, dim2=-1).mul_(1 + SOLVE_ULPS * eps_of(matrix))
    return linalg.cholesky(matrix.mT)[0]  # LAPACK's layout, which spares a transposing copy


def _inverted(root: Tensor) -> Tensor:
    """The inverse of a lower triangular matrix."""
    return torch.linalg.solve_triangular(root, linalg.identity(root), upper=False)


def _by_multipliers(problem: Piecewise, penalty: Tensor, sigma: Tensor) -> KKTSolve:
    """The solve for a diagonal Q and more variables than C has rows, with x eliminated.

    It is arranged so that no huge penalty multiplies a difference that cancels.
    """
    C, count = problem.C, [problem.c_rows]
    of_rows, of_x = penalty.tensor_split(count, -1)
    # Like the raised diagonal in `cholesky`, the floor keeps rounding from taking over.
    floor = SUM_ULPS * problem.eps * of_rows.amax(-1, keepdim=True)
    own, scale = floor.maximum(problem.diagonal() + sigma), of_rows.sqrt()
    inverse = (own + of_x).reciprocal_()
    inner = ((C * inverse.unsqueeze(-2)) @ C.mT).mul_(scale.unsqueeze(-1)).mul_(scale.unsqueeze(-2))
    inner.diagonal(dim1=-2, dim2=-1).add_(1)
    root, share = cholesky(inner), of_x * inverse  # of a variable's stiffness, that of its own row

    def solve(top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
        for_rows, for_x = bottom.tensor_split(count, -1)
        pinned = share * for_x
        excess = matvec(C, pinned.addcmul(inverse, top)) - for_rows
        dy = scale * linalg.solve_factored(root, scale * excess)
        left = top - matvec(C.mT, dy)
        on_x = (share * left).addcmul(own, pinned, value=-1)
        return pinned.addcmul(inverse, left), torch.cat([dy, on_x], -1)

    return solve


def _by_variables(
    problem: Piecewise,
    gram: Tensor,
    sigma: Tensor,
    weights: Tensor,
    weighted: LinearMap,
    force_of: LinearMap,
) -> KKTSolve:
    """The solve with dy = W·K·dx − F·bottom eliminated. W is `weighted`, and F `force_of`.

    `gram` is CᵀWC, and is overwritten. `weights` give W's diagonal in the identity rows.
    """
    if problem.has_identity_rows:
        sigma = sigma + weights[..., problem.c_rows :]
    if problem.is_diagonal:
        sigma = sigma + problem.diagonal()
    else:
        gram += problem.Q
    gram.diagonal(dim1=-2, dim2=-1).add_(sigma)
    root = cholesky(gram)

    def solve(top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
        force = force_of(bottom)
        dx = linalg.solve_factored(root, top + problem.adjoint(force))
        return dx, weighted(problem.rows(dx)) - force

    return solve


def by_normal_equations(problem: Piecewise, penalty: Tensor, sigma: Tensor) -> KKTSolve:
    """The solve by one factorization per problem. The penalty β is zero in inactive rows."""
    C, count = problem.C, problem.c_rows
    if problem.is_sparse:
        return by_sparse_factor(problem, penalty, sigma)
    if problem.is_diagonal and problem.has_identity_rows and 0 < count < problem.variables:
        return _by_multipliers(problem, penalty, sigma)
    gram = (C * penalty[..., :count, None]).mT @ C
    return _by_variables(problem, gram, sigma, penalty, penalty.mul, penalty.mul)


def by_jacobian(
    problem: Piecewise, jacobian: Jacobian, stiffness: Tensor, sigma: Tensor, accuracy: Scalar
) -> KKTSolve:
    """The solve where the rows' equations are D·K·dx − compliance(D)·dy = bottom.

    D is the Jacobian, and `stiffness` the β of rows in which D is 1. Only GMRES needs `accuracy`.
    """

    def compliance(share: Tensor) -> Tensor:
        return (1 - share) / jacobian.penalty + share / stiffness

    weights = jacobian.diagonal / compliance(jacobian.diagonal)  # outside the cones
    if problem.is_sparse:
        penalty = _BALANCE * (sigma * stiffness).sqrt()
        factor = by_sparse_factor(problem, penalty.where(jacobian.cones.mask, weights), sigma)
        return _by_gmres(factor, jacobian, compliance, penalty, accuracy)
    weighted = jacobian.function(lambda share: share / compliance(share))
    force_of = jacobian.function(lambda share: 1 / compliance(share))
    columns = pad(problem.C.movedim(-1, 0), (0, problem.k_rows - problem.c_rows))
    gram = weighted(columns)[..., : problem.c_rows].movedim(0, -2) @ problem.C
    return _by_variables(problem, gram, sigma, weights, weighted, force_of)


def _by_gmres(
    inner: KKTSolve, jacobian: Jacobian, compliance: LinearMap, penalty: Tensor, accuracy: Scalar
) -> KKTSolve:
    """That solve by GMRES, around an `inner` one that gives the cones' rows a plain penalty.

    GMRES finds the targets t of those rows at which dy = penalty·(K·dx − t) meets their equations.
    """
    mask, plain = jacobian.cones.mask, jacobian.diagonal
    mixed = jacobian.function(lambda share: share / (share + penalty * compliance(share)))
    scaled = jacobian.function(lambda share: 1 / (share + penalty * compliance(share)))

    def miss(top: Tensor, target: Tensor) -> Tensor:
        """The left side of the cones' equations, scaled as by `scaled`."""
        excess = inner(top, target)[1] / penalty
        return (mixed(target.add(excess, alpha=2)) - excess) * mask

    def solve(top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
        known, zero = ratio(bottom, plain).where(~mask & (plain > 0), 0), torch.zeros_like(top)
        rhs = scaled(bottom) * mask - miss(top, known)
        return inner(top, known + gmres(lambda t: miss(zero, t), rhs, accuracy, _KRYLOV_VECTORS))

    return solve


class Schur(NamedTuple):
    """The Schur complement K Q⁻¹ Kᵀ. Each problem factorizes only the block of its active rows."""

    whiten: Tensor  # L⁻¹, where LLᵀ = Q + σI
    whitened_rows: Tensor  # K L⁻ᵀ
    complement: Tensor

    @staticmethod
    def suits(size: int, rows: int) -> bool:
        """Whether the complement is small enough for that many variables and rows."""
        return 0 < rows <= 4 * size + 16

    def block_inverse(self, active: Tensor, strict: bool = False) -> LinearMap:
        """The inverse of the active rows' block. If `strict`, zero where those are dependent."""
        total, count = active.shape[-1], int(active.sum(-1).max())
        chosen, order = (
            part[..., :count] for part in active.sort(dim=-1, descending=True, stable=True)
        )
        block = self.complement.expand(*active.shape, total)
        block = block.gather(-2, order.unsqueeze(-1).expand(*order.shape, total))
        block = block.gather(-1, order.unsqueeze(-2).expand(*order.shape, count))
        # A huge diagonal switches off the rows that pad a smaller active set.
        diagonal, eps = block.diagonal(dim1=-2, dim2=-1), eps_of(block)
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
        """dx, from the `whitened` top and the move of the multipliers."""
        return matvec(self.whiten.mT, white - matvec(self.whitened_rows.mT, dy))

    def penalized(self, top: Tensor, penalty: Tensor) -> tuple[LinearMap, LinearMap]:
        """Kx − target and x, as functions of the target to which this penalty draws the rows."""
        white, free = self.whitened(top)
        whiten = _inverted(cholesky(self.complement + torch.diag_embed(1 / penalty)))
        gain = whiten.mT @ whiten / penalty.unsqueeze(-1)

        def excess(target: Tensor) -> Tensor:
            return matvec(gain, free - target)

        return excess, lambda target: self.primal_move(white, penalty * excess(target))

    def on(self, active: Tensor) -> KKTSolve:
        """The solve with an infinite β. Where active rows are dependent, it leaves dy zero."""
        inverse = self.block_inverse(active, strict=True)

        def solve(top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
            white, reach = self.whitened(top)
            dy = inverse(reach - bottom)
            return self.primal_move(white, dy), dy

        return solve


def factored(problem: Piecewise, may_factor: bool) -> tuple[Tensor, Tensor, Schur | None]:
    """Q's negative curvature, whether it is clearly definite, and the complement if one suits.

    Only a dense Q is factorized, and only if allowed. Else its diagonal alone is looked at.
    """
    Q, eps, diagonal = problem.Q, problem.eps, problem.diagonal()
    shift = problem.c.new_zeros(*problem.C.shape[:-2], 1)
    if not may_factor or problem.is_diagonal or problem.is_sparse:
        return shift, (diagonal > 0).all(-1, keepdim=True) & (not problem.is_sparse), None

    def shifted(amount: Tensor) -> tuple[Tensor, Tensor]:
        """The Cholesky factor of Q + amount·I, and where there is none."""
        return linalg.cholesky(Q + amount.expand(Q.shape[:-1]).diag_embed())

    size, (root, broke) = positive_or(diagonal.abs().amax(-1, True), 1.0), linalg.cholesky(Q.mT)
    pivots = root.diagonal(dim1=-2, dim2=-1).amin(-1, keepdim=True).square()
    if any_true(failed := broke.unsqueeze(-1) | (pivots < eps**0.5 * size)):
        level = rounding = 1000 * eps  # less negative curvature than this counts as none
        while level < 1e3 and any_true(negative := shifted(shift + rounding * size)[1]):
            level *= 10
            shift = torch.where(negative.unsqueeze(-1), level * size, shift)
        root = shifted(2 * shift + failed * eps**0.45 * size)[0]
    if not Schur.suits(problem.variables, problem.k_rows):
        return shift, ~failed, None
    whiten = _inverted(root)
    rows = problem.C @ whiten.mT
    rows = join([rows, whiten.mT], -2) if problem.has_identity_rows else rows
    return shift, ~failed, Schur(whiten, rows, rows @ rows.mT)
