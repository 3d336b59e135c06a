"""Picking the cheapest solver that a block's structure allows."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._base.batch import Scalar, eps_of
from ..._base.spectrum import Spectrum, shared_basis
from ...operators import Sparse
from ...operators._diagonal import number_of
from ...terms import LeastSquares
from ..problem import Block
from ..thresholds import FLAT_POWER
from .base import Precision, Subproblem
from .direct import Diagonal, Pencil, Regression, SingularValues
from .iterative import ConjugateGradients, InnerLoop
from .newton import SemismoothNewton
from .sparse import SparseFactors

# Rough nanoseconds, and counts for a whole solve.
_PER_ITERATION, _PER_ENTRY_OF_A, _PER_NEWTON_PRODUCT = 5e5, 0.5, 0.03
_PER_SPARSE_PROBLEM, _PER_SVD_PRODUCT = 4e6, 0.5
_USUAL_NEWTON_STEPS, _LINEARIZED_STEPS = 100, 3000
_RELEASED_NEWTON_ROWS = 512  # trained networks depend on the iterates that this shapes
_MOST_NEWTON_ENTRIES = 2**27  # each problem weights its own copy of A
_NOTHING = Spectrum("any", 0.0)
_PROX_RIDGE = 1e-3  # its inverse is the step of a prox, which must stay moderate


def _spectra(block: Block, linearized: bool) -> tuple[Spectrum, Spectrum, Spectrum] | None:
    """The common basis, AᵀA and the term's Hessian, if the update is diagonal in that basis."""
    gram = _NOTHING if linearized else block.operator.torchpd_gram(block.zero)
    hessian = _hessian(block)
    basis = shared_basis(gram, hessian)
    if basis is None or gram is None or hessian is None:
        return None
    keeps_prox = basis.basis == "any" or (basis.basis == "pixel" and block.separable)
    return (basis, gram, hessian) if block.nonsmooth is None or keeps_prox else None


def _has_jacobian(block: Block) -> bool:
    try:
        block.prox_jacobian(block.zero, block.zero.new_ones(()))
    except (TypeError, RuntimeError):  # a user's prox that leaves autograd
        return False
    return True


def _suits_newton(block: Block, A: Tensor, precision: Precision) -> bool:
    """Whether A has so few rows that Newton steps on them beat linearizing the update."""
    rows = A.shape[-2]
    entries = rows * block.zero.numel()
    if precision.converges:
        newton = _USUAL_NEWTON_STEPS * entries * rows * _PER_NEWTON_PRODUCT
        pays = newton <= _LINEARIZED_STEPS * (_PER_ITERATION + entries * _PER_ENTRY_OF_A)
    else:
        pays = rows <= _RELEASED_NEWTON_ROWS
    fits = pays and rows > 0 and entries <= _MOST_NEWTON_ENTRIES
    return fits and (block.is_built_in or _has_jacobian(block))


def _hessian(block: Block) -> Spectrum | None:
    """Of the exact term, if a fast transform diagonalizes it."""
    return block.quadratic.torchpd_hessian_spectrum(block.zero) if block.quadratic else _NOTHING


def _sparse_factors(block: Block, ridge: float) -> SparseFactors | None:
    """They take one problem at a time, while an SVD serves the whole batch and every penalty."""
    zero = block.zero
    pays = zero.shape[:-1].numel() * _PER_SPARSE_PROBLEM <= zero.shape[-1] ** 3 * _PER_SVD_PRODUCT
    if not (pays and isinstance(block.operator, Sparse) and zero.is_cpu and not block.nonsmooth):
        return None
    hessian = _hessian(block)
    is_diagonal = hessian is not None and hessian.basis in ("any", "pixel")
    return SparseFactors(block, ridge, hessian.values) if is_diagonal else None  # type: ignore[union-attr]


def _regression(block: Block) -> Regression | None:
    term = block.quadratic
    if not (isinstance(term, LeastSquares) and block.is_vector and number_of(block.operator)):
        return None
    M = term.A.torchpd_matrix(block.zero)
    return None if M is None else Regression(block, M, term.A.torchpd_observed(term.b))


def _for_a_limit(block: Block, ridge: float, precision: Precision) -> Subproblem | None:
    """An exact solver that records no graph, and so serves only a converged solve."""
    return (_sparse_factors(block, ridge) or _regression(block)) if precision.converges else None


def is_cheap_exactly(block: Block, precision: Precision) -> bool:
    """Whether the update needs no first-order inner iteration even if it is not linearized."""
    if _spectra(block, linearized=False) or _for_a_limit(block, 0.0, precision):
        return True
    A = block.matrix()
    return A is not None and (block.nonsmooth is None or _suits_newton(block, A, precision))


def _factorized(
    block: Block, A: Tensor, matrix: Tensor | None, fixed_identity: Scalar | None, ridge: float
) -> Subproblem | None:
    """A factorization that serves every penalty, for a block without a nonsmooth term."""
    quadratic, hessian = block.quadratic, _hessian(block)
    if matrix is None and hessian is not None and hessian.basis == "any":
        return SingularValues(block, ridge, A, hessian.values)
    if fixed_identity is None:
        return None
    dense = quadratic.torchpd_hessian_matrix(block.zero) if quadratic else None
    if quadratic and dense is None:
        return None
    diagonal = (A.new_ones(()) * fixed_identity).unsqueeze(-1) * A.new_ones(A.shape[-1])
    parts = [p for p in (dense, matrix, torch.diag_embed(diagonal)) if p is not None]
    return Pencil(block, matrix, ridge, A, parts)


def _with_prox(
    block: Block, A: Tensor | None, matrix: Tensor | None, definite: bool, precision: Precision
) -> Subproblem:
    """The solver for a nonsmooth term whose prox alone does not give the update."""
    ridge = 0.0 if definite else _PROX_RIDGE
    if A is not None and matrix is None and _suits_newton(block, A, precision):
        return SemismoothNewton(block, ridge, A, precision)
    return InnerLoop(block, matrix, ridge, precision)


def choose_solver(
    block: Block,
    *,
    linearized: bool,
    matrix: Tensor | None,
    fixed_identity: Scalar | None,
    definite: bool,
    precision: Precision,
) -> Subproblem:
    """The cheapest solver of the block's update.

    Args:
        matrix: The proximal weight, if the schedule gives it as a matrix.
        fixed_identity: The multiple of I in the metric, if that is the same in every iteration.
        definite: Whether the metric or the term is strongly convex without a ridge.
    """
    ridge = 0.0 if definite else eps_of(block.zero) ** FLAT_POWER
    if matrix is None:
        if spectra := _spectra(block, linearized):
            basis, gram, hessian = spectra
            is_invertible = isinstance(gram.values, float) and gram.values > 0
            return Diagonal(block, 0.0 if is_invertible else ridge, basis, gram, hessian)
        if not linearized and (solver := _for_a_limit(block, ridge, precision)):
            return solver
    A = None if linearized else block.matrix()
    if block.nonsmooth is not None:
        return _with_prox(block, A, matrix, definite, precision)
    solver = None if A is None else _factorized(block, A, matrix, fixed_identity, ridge)
    return solver or ConjugateGradients(block, matrix, ridge, precision)
