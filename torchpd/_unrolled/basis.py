"""Coordinates in which the x-update of a problem with explicit matrices is a division.

That update minimizes ½xᵀQx + cᵀx + ½β‖Kx − target‖² subject to Ax = b, where the norm weighs each
row by its own penalty. With x = x₀(b) + Wu, the equalities hold for every u, and W is chosen so
that both quadratics are diagonal in u. One basis then serves every β. All of this is in float64.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import linalg
from .._base.batch import eps_of, join, matvec, on_grid, positive_or, zeroed
from .._base.host import widest_float
from .._base.rounding import RUN_ULPS, SUM_ULPS
from .._torch.layer import poison

_BALANCING_ROUNDS = 4
_ROW_SHARE = 0.1  # of the rows beside Q, in how far a force moves x
_LEAST_REACH = 1e-2  # of a usual row's; the equalities may hold a row altogether
_NEGLIGIBLE_SHARE = 1e-6  # of the sum of the two quadratics, along one direction
_INDEFINITE_SHARE = 1e-3  # of that sum too: more negative curvature is no rounding


class Matrices(NamedTuple):
    Q: Tensor
    A: Tensor
    K: Tensor
    eps: float  # of the data
    # Gives rows that must share a penalty, as those of a cone do, their largest value.
    pooled: Callable[[Tensor], Tensor] = lambda rows: rows
    is_bounded: Tensor | bool = True  # per row of K; the others take no part


class Basis(NamedTuple):
    """All that does not depend on what is learned."""

    Q: Tensor
    K: Tensor
    inverse: Tensor  # of A, which gives x₀
    W: Tensor
    unused: Tensor  # 1 where W has a column of zeros
    units: Tensor  # of the variables
    row_penalty: Tensor  # the default
    places: Tensor  # per row, that of its learned factor
    dtype: torch.dtype  # of the steps


class DiagonalBasis(NamedTuple):
    """What the steps need of a basis in which Q and the Gram matrix of the rows are diagonal."""

    W: Tensor
    rows: Tensor  # KW
    adjoint: Tensor  # of `rows`, with their penalties
    of_b: Tensor  # the matrices that give x₀, Kx₀ and WᵀQx₀, one above the other
    row_penalty: Tensor
    curvature: Tensor  # the diagonal of Q
    stiffness: Tensor  # that of the Gram matrix
    penalty: Tensor  # the β that suits Q
    softness: Tensor  # per direction, (the multipliers that balance a cost / that cost)²
    no_length: Tensor  # the size of x where no bound gives one: 1, or ∞ if Q can set β
    units: Tensor
    # Zero, with the derivatives of the two matrices. Eigenvectors have none at repeated values.
    changes: Tensor | None


def converted_basis(parts: Any, dtype: torch.dtype) -> DiagonalBasis:
    """Returns the one with these fields, in this dtype."""
    return DiagonalBasis._make([p if p is None else p.to(dtype).contiguous() for p in parts])


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, -2, -1)


def _values(tensor: Tensor) -> Tensor:
    """Returns it finite and without a graph, to guide the choice of a basis.

    NaN in the data still shows in the steps.
    """
    return zeroed(tensor.detach())


def _gram(rows: Tensor, weights: Tensor) -> Tensor:
    return (rows.mT * weights.unsqueeze(-2)) @ rows


def _mean(values: Tensor) -> Tensor:
    """Returns that of the entries that are not zero, or 1 if all are."""
    return positive_or(values.sum(-1, True) / values.sign().sum(-1, True), 1.0)


def _squared_units(Q: Tensor, C: Tensor) -> Tensor:
    """Finds units of x in which Q's diagonal and the columns of C's unit rows are about even."""
    squares, diagonal = C.square(), _diagonal(Q)
    units = positive_or(1 / diagonal, 1.0)
    for _ in range(_BALANCING_ROUNDS):
        mass = matvec(squares.mT, positive_or(1 / matvec(squares, units), 0.0))
        units = positive_or(units / (mass + diagonal / _mean(diagonal * units)), 1.0).sqrt()
    return units


def reduced(matrices: Matrices, places: Tensor, may_sync: bool) -> Basis:
    """Spans the directions that keep Ax and that Q or K sees, with a default penalty per row.

    Values taken from the data are rounded, so that they are locally constant and need no graph.
    `places` says which learned factor each row takes; the rows of a cone must share one. If it
    `may_sync`, that is read the device, W gets no needless columns.
    """
    wide, pooled, zero = widest_float(places.device), matrices.pooled, SUM_ULPS * matrices.eps
    Q, A, K = matrices.Q.to(wide), matrices.A.to(wide), matrices.K.to(wide)
    given_Q, given_A, given_K = _values(Q), _values(A), _values(K)
    squares = on_grid(_squared_units(given_Q, join([given_A, given_K], -2)))
    units = squares.sqrt().unsqueeze(-2)
    row_units = on_grid(positive_or(matvec(given_A.square(), squares).rsqrt(), 1.0)).unsqueeze(-1)
    inverse = torch.linalg.pinv(row_units * zeroed(A) * units, rtol=zero)
    inverse = units.mT * inverse * row_units.mT
    free = linalg.identity(Q) - inverse @ A
    W = _values(free) * units
    lengths = pooled(matvec(given_K.square(), squares))
    usual = _mean(lengths)  # also for a row of zeros, whose prox still needs a step
    is_row = lengths > (SUM_ULPS * eps_of(Q)) ** 2 * usual
    weights = matrices.is_bounded / lengths.where(is_row, usual)
    curvature = W.mT @ given_Q @ W / _mean(_diagonal(given_Q) * squares).unsqueeze(-1)
    values, vectors = linalg.eigh(curvature + _ROW_SHARE * _gram(given_K @ W, weights))
    values = values.abs()  # negative curvature must stay, to be found later
    # In float64 the rounding of the eigenvalues themselves outweighs that of the data.
    least = max(_ROW_SHARE * zero, RUN_ULPS * eps_of(values))
    is_used = values > least * values.amax(-1, True).clamp(min=1)
    W = W @ (vectors * values.rsqrt().where(is_used, 0).unsqueeze(-2))
    if may_sync:
        kept = is_used.reshape(-1, W.shape[-1]).any(0)
        kept[-1] = True  # so that one is left
        W, is_used = W[..., kept], is_used[..., kept]
    # A row's penalty is the inverse of how far a unit force moves it (Giselsson and Boyd).
    reach = pooled((given_K @ W).square().sum(-1)) * weights
    weights = on_grid(weights / (reach / _mean(reach)).clamp(min=_LEAST_REACH))
    rest = (~is_used).to(W), units.squeeze(-2), weights, pooled(places), matrices.Q.dtype
    return Basis(Q, K, inverse, free @ W, *rest)


def diagonalized(basis: Basis, factors: Tensor) -> DiagonalBasis:
    """Multiplies the rows' penalties by `factors`, and turns the basis to diagonalize both."""
    W, inverse = basis.W, basis.inverse
    row_penalty = basis.row_penalty * factors.to(W)[basis.places]
    Q, gram = W.mT @ basis.Q @ W, _gram(basis.K @ W, row_penalty) + basis.unused.diag_embed()
    given_Q, given_gram = _values(Q), _values(gram)
    unit = _mean(_diagonal(given_Q).relu()) / _mean(_diagonal(given_gram))
    # Where their sum is the identity, the eigenvectors of one are those of the other.
    root, failed = linalg.cholesky(given_Q / unit.unsqueeze(-1) + given_gram)
    whiten = _values(torch.linalg.solve_triangular(root, linalg.identity(Q), upper=False))
    shares, vectors = linalg.eigh(whiten @ given_gram @ whiten.mT)
    failed = failed | (shares[..., -1] > 1 + _INDEFINITE_SHARE)
    turn, shares, changes = whiten.mT @ vectors, shares.clamp(0, 1), None
    if torch.is_grad_enabled():
        both = torch.stack(torch.broadcast_tensors(turn.mT @ Q @ turn, turn.mT @ gram @ turn))
        changes = both - both.detach()
    curvature, is_curved = poison(failed, unit * (1 - shares)), shares < 1 - _NEGLIGIBLE_SHARE
    # β is the geometric mean of the ratios of the two, where both count.
    is_mixed = (shares > _NEGLIGIBLE_SHARE) & is_curved
    logs = (curvature / shares).log().where(is_mixed, 0).sum(-1, True) / is_mixed.sum(-1, True)
    penalty = on_grid(logs.exp().nan_to_num(0.0))
    softness = shares * (penalty / (curvature + penalty * shares)).where(is_curved, 1).square()
    W = W @ turn
    rows, of_b = basis.K @ W, join([inverse, basis.K @ inverse, W.mT @ basis.Q @ inverse], -2)
    matrices = W, rows, rows.mT * row_penalty.unsqueeze(-2), of_b
    rest = row_penalty, curvature, shares, penalty, softness, 1 / (penalty == 0), basis.units
    return converted_basis([*matrices, *rest, changes], basis.dtype)
