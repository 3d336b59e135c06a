"""Picking the cheapest solver that a block's structure allows."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._base.batch import Scalar
from ..._base.spectrum import Spectrum, shared_basis
from ...operators import Scaling, Sparse
from ...terms import LeastSquares
from ..problem import Block
from .base import Precision, Subproblem
from .direct import Diagonal, Pencil, Regression, SingularValues
from .iterative import ConjugateGradients, InnerLoop
from .newton import SemismoothNewton
from .sparse import SparseFactors

# Rough nanoseconds, and counts for a whole solve.
_PER_ITERATION, _PER_ENTRY, _PER_PRODUCT = 5e5, 0.5, 0.03
_PER_SPARSE_PROBLEM, _PER_SVD_PRODUCT = 4e6, 0.5
_NEWTON_STEPS, _LINEARIZED_STEPS = 100, 3000
_RELEASED_NEWTON_ROWS = 512  # trained networks depend on the iterates that this shapes
_MOST_NEWTON_ENTRIES = 2**27  # each problem weights its own copy of A
_NOTHING = Spectrum("any", 0.0)
_DEFAULT_PRECISION = Precision()
_TINY_RIDGE = 0.6  # eps to this power makes a linear system definite, and barely slows the method
_PROX_RIDGE = 1e-3  # its inverse is the step of a prox, which must stay moderate


def _spectra(block: Block, linearized: bool) -> tuple[Spectrum, Spectrum, Spectrum] | None:
    """The common basis, AᵀA and the term's Hessian, if the update is diagonal in that basis."""
    gram = _NOTHING if linearized else block.operator.torchpd_gram(block.zero)
    hessian = block.quadratic.torchpd_hessian_spectrum(block.zero) if block.quadratic else _NOTHING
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
    rows = A.shape[-2]
    entries = rows * block.zero.numel()
    if precision.converges:
        newton = _NEWTON_STEPS * entries * rows * _PER_PRODUCT
        pays = newton <= _LINEARIZED_STEPS * (_PER_ITERATION + entries * _PER_ENTRY)
    else:
        pays = rows <= _RELEASED_NEWTON_ROWS
    fits = pays and rows > 0 and entries <= _MOST_NEWTON_ENTRIES
    return fits and (block.is_built_in or _has_jacobian(block))


def _suits_sparse_factors(block: Block) -> bool:
    """They take one problem at a time, while an SVD serves the whole batch and every penalty."""
    size = block.zero.shape[-1]
    each = block.zero.shape[:-1].numel() * _PER_SPARSE_PROBLEM
    return isinstance(block.operator, Sparse) and each <= size**3 * _PER_SVD_PRODUCT


def _sparse_hessian(block: Block, precision: Precision) -> Scalar | None:
    """The term's diagonal Hessian, if the update suits a sparse factorization."""
    applies = precision.converges and block.zero.is_cpu and block.nonsmooth is None
    if not (applies and _suits_sparse_factors(block)):
        return None
    hessian = block.quadratic.torchpd_hessian_spectrum(block.zero) if block.quadratic else _NOTHING
    return hessian.values if hessian and hessian.basis in ("any", "pixel") else None


def _regression(block: Block, precision: Precision) -> Regression | None:
    term, operator = block.quadratic, block.operator
    if not (precision.converges and isinstance(term, LeastSquares) and block.is_vector):
        return None
    if not (isinstance(operator, Scaling) and isinstance(operator.factor, float)):
        return None
    M = term.A.torchpd_matrix(block.zero) if operator.factor else None
    return None if M is None else Regression(block, M, term.A.torchpd_observed(term.b))


def is_cheap_exactly(block: Block, precision: Precision) -> bool:
    """Whether the update needs no first-order inner iteration even if it is not linearized."""
    if _spectra(block, linearized=False) or _sparse_hessian(block, precision) is not None:
        return True
    if _regression(block, precision):
        return True
    A = block.matrix()
    return A is not None and (block.nonsmooth is None or _suits_newton(block, A, precision))


def choose_solver(
    block: Block,
    *,
    linearized: bool,
    matrix: Tensor | None = None,
    fixed_identity: Scalar | None = None,
    definite: bool = False,
    precision: Precision = _DEFAULT_PRECISION,
) -> Subproblem:
    """`definite` says that the metric or the term is strongly convex without any help."""
    tiny_ridge = 0.0 if definite else torch.finfo(block.zero.dtype).eps ** _TINY_RIDGE
    spectra = _spectra(block, linearized) if matrix is None else None
    if spectra:
        scale = spectra[1].values
        invertible = isinstance(scale, float) and scale > 0
        return Diagonal(block, 0.0 if invertible else tiny_ridge, *spectra)
    if matrix is None and not linearized:
        if (diagonal := _sparse_hessian(block, precision)) is not None:
            return SparseFactors(block, tiny_ridge, diagonal)
        if regression := _regression(block, precision):
            return regression
    A = None if linearized else block.matrix()
    if block.nonsmooth is not None:
        ridge = 0.0 if definite else _PROX_RIDGE
        if A is not None and matrix is None and _suits_newton(block, A, precision):
            return SemismoothNewton(block, ridge, A, precision)
        return InnerLoop(block, matrix, ridge, precision)
    quadratic = block.quadratic
    hessian = quadratic.torchpd_hessian_spectrum(block.zero) if quadratic else _NOTHING
    if A is not None and matrix is None and hessian is not None and hessian.basis == "any":
        return SingularValues(block, tiny_ridge, A, hessian.values)
    if A is not None and fixed_identity is not None:
        dense = quadratic.torchpd_hessian_matrix(block.zero) if quadratic else None
        if dense is not None or quadratic is None:
            diagonal = (A.new_ones(()) * fixed_identity).unsqueeze(-1) * A.new_ones(A.shape[-1])
            parts = [p for p in (dense, matrix, torch.diag_embed(diagonal)) if p is not None]
            return Pencil(block, matrix, tiny_ridge, A, parts)
    return ConjugateGradients(block, matrix, tiny_ridge, precision)
