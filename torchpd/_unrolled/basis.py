"""Coordinates in which the x-update of a problem with explicit matrices is a division.

That update minimizes ½xᵀQx + cᵀx + ½β‖Kx − target‖² subject to Ax = b, where the norm weighs each
row by its own penalty. With x = x₀(b) + Wu, the equalities hold for every u, and W is chosen so
that both quadratics are diagonal in u. One basis then serves every β. All of this is in float64.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base import linalg
from .._base.batch import join, matvec, on_grid, positive_or
from .._torch.layer import poison

_BALANCING_ROUNDS = 4
_ZERO_ULPS = 16  # of the data: a smaller singular value or eigenvalue counts as zero
_ROW_SHARE = 0.1  # of the rows beside Q, in how far a force moves x
_LEAST_REACH = 1e-2  # of a usual row's; the equalities may hold a row altogether
_ZERO_ROW = 1e-28  # of the usual squared length; its inverse must fit float32
_FAINT = 1e-6  # of the sum of the two quadratics, along one direction
_INDEFINITE = 1e-3  # of that sum too: more negative curvature is no rounding


class Matrices(NamedTuple):
    Q: Tensor
    A: Tensor
    K: Tensor
    is_bounded: Tensor | bool  # per row of K; the others take no part
    pooled: Callable[[Tensor], Tensor]  # gives rows that must share a penalty their largest value
    eps: float  # of the data


class Basis(NamedTuple):
    W: Tensor
    rows: Tensor  # KW
    of_b: Tensor  # the matrices that give x₀, Kx₀ and WᵀQx₀, one above the other
    Q: Tensor  # WᵀQW
    row_penalty: Tensor
    unused: Tensor  # 1 where W has a column of zeros
    units: Tensor  # of the variables
    leaders: Tensor  # per row, the row whose learned factor it takes; a cone shares one

    def without_unused(self) -> Basis:
        """This reads the device."""
        used, size = (self.unused == 0).reshape(-1, self.W.shape[-1]).any(0), self.W.shape[-1]
        used[-1] = True  # so that one is left
        of_b = self.of_b[..., pad(used, (self.of_b.shape[-2] - size, 0), value=True), :]
        W, rows, Q = self.W[..., used], self.rows[..., used], self.Q[..., used, :][..., used]
        return self._replace(W=W, rows=rows, of_b=of_b, Q=Q, unused=self.unused[..., used])

    def gram(self) -> Tensor:
        return _gram(self.rows, self.row_penalty) + torch.diag_embed(self.unused)


class Diagonal(NamedTuple):
    """What the steps need of a basis in which Q and the Gram matrix of the rows are diagonal."""

    W: Tensor
    rows: Tensor
    adjoint: Tensor  # of `rows`, with their penalties
    of_b: Tensor
    row_penalty: Tensor
    curvature: Tensor  # the two diagonals
    stiffness: Tensor
    penalty: Tensor  # the β that suits Q
    softness: Tensor  # per direction, (the multipliers that balance a cost / that cost)²
    no_length: Tensor  # the size of x where no bound gives one: 1, or ∞ if Q can set β
    units: Tensor
    # Zero, with the derivatives of the two matrices. Eigenvectors have none at repeated values.
    changes: Tensor | None


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def _values(tensor: Tensor) -> Tensor:
    """For what only guides the choice of a basis. NaN shows in the steps."""
    return tensor.detach().nan_to_num(0.0, 0.0, 0.0)


def _gram(rows: Tensor, weights: Tensor) -> Tensor:
    return (rows.mT * weights.unsqueeze(-2)) @ rows


def _mean(values: Tensor) -> Tensor:
    """Of those that are not zero."""
    return positive_or(values.sum(-1, True) / values.sign().sum(-1, True), 1.0)


def _squared_units(Q: Tensor, C: Tensor) -> Tensor:
    """Of the variables, so that Q's diagonal and the columns of C's unit rows are about even."""
    squares, diagonal = C.square(), _diagonal(Q)
    units = positive_or(1 / diagonal, 1.0)
    for _ in range(_BALANCING_ROUNDS):
        mass = matvec(squares.mT, positive_or(1 / matvec(squares, units), 0.0))
        units = positive_or(units / (mass + diagonal / _mean(diagonal * units)), 1.0).sqrt()
    return units


def reduced(matrices: Matrices) -> Basis:
    """Spans the directions that keep Ax and that Q or K sees, with a default penalty per row.

    Values taken from the data are rounded, so that they are locally constant and need no graph.
    """
    Q, A, K, is_bounded, pooled, eps = matrices
    given_Q, given_A, given_K = _values(Q), _values(A), _values(K)
    squares = on_grid(_squared_units(given_Q, join([given_A, given_K], -2)))
    units, zero = squares.sqrt().unsqueeze(-2), _ZERO_ULPS * eps
    row_units = on_grid(positive_or(matvec(given_A.square(), squares).rsqrt(), 1.0)).unsqueeze(-1)
    inverse = torch.linalg.pinv(row_units * A.nan_to_num(0.0, 0.0, 0.0) * units, rtol=zero)
    inverse = units.mT * inverse * row_units.mT
    free = torch.eye(Q.shape[-1], dtype=Q.dtype, device=Q.device) - inverse @ A
    W = _values(free) * units
    lengths = pooled(matvec(given_K.square(), squares))
    usual = _mean(lengths)  # also for a row of zeros, whose prox still needs a step
    weights = is_bounded / lengths.where(lengths > _ZERO_ROW * usual, usual)
    curvature = W.mT @ given_Q @ W / _mean(_diagonal(given_Q) * squares).unsqueeze(-1)
    values, vectors = linalg.eigh(curvature + _ROW_SHARE * _gram(given_K @ W, weights))
    values = values.abs()  # negative curvature must stay, to be found later
    is_used = values > _ROW_SHARE * zero * values.amax(-1, True).clamp(min=1)
    W = W @ (vectors * values.rsqrt().where(is_used, 0).unsqueeze(-2))
    # A row's penalty is the inverse of how far a unit force moves it (Giselsson and Boyd).
    reach = pooled((given_K @ W).square().sum(-1)) * weights
    weights = on_grid(weights / (reach / _mean(reach)).clamp(min=_LEAST_REACH))
    W, leaders = free @ W, pooled(torch.arange(K.shape[-2], device=K.device))
    of_b = join([inverse, K @ inverse, W.mT @ Q @ inverse], -2)
    return Basis(W, K @ W, of_b, W.mT @ Q @ W, weights, (~is_used).to(W), squares.sqrt(), leaders)


def diagonalized(basis: Basis, factors: Tensor, differentiable: bool) -> Diagonal:
    """Multiplies the rows' penalties by `factors`, and turns the basis to diagonalize both."""
    basis = basis._replace(row_penalty=basis.row_penalty * factors[basis.leaders])
    gram, Q = basis.gram(), basis.Q
    unit = _mean(_diagonal(_values(Q)).relu()) / _mean(_diagonal(_values(gram)))
    root, failed = linalg.cholesky(_values(Q) / unit.unsqueeze(-1) + _values(gram))
    identity = torch.eye(Q.shape[-1], dtype=Q.dtype, device=Q.device)
    whiten = _values(torch.linalg.solve_triangular(root, identity, upper=False))
    shares, vectors = linalg.eigh(whiten @ _values(gram) @ whiten.mT)
    failed = failed | (shares[..., -1] > 1 + _INDEFINITE)
    turn, shares = whiten.mT @ vectors, shares.clamp(0, 1)
    both = torch.stack(torch.broadcast_tensors(turn.mT @ Q @ turn, turn.mT @ gram @ turn))
    curvature = poison(failed, unit * (1 - shares))
    is_mixed = (shares > _FAINT) & (shares < 1 - _FAINT)
    # The geometric mean of the ratios of the two, where both count.
    logs = (curvature / shares).log().where(is_mixed, 0).sum(-1, True) / is_mixed.sum(-1, True)
    penalty = on_grid(logs.exp().nan_to_num(0.0))
    is_flat = shares >= 1 - _FAINT
    softness = shares * (penalty / (curvature + penalty * shares)).where(~is_flat, 1).square()
    rows, size = basis.rows @ turn, Q.shape[-1]
    of_b = join([basis.of_b[..., :-size, :], turn.mT @ basis.of_b[..., -size:, :]], -2)
    adjoint = rows.mT * basis.row_penalty.unsqueeze(-2)
    changes = both - both.detach() if differentiable else None
    found = basis.W @ turn, rows, adjoint, of_b, basis.row_penalty, curvature, shares
    return Diagonal(*found, penalty, softness, 1 / (penalty == 0), basis.units, changes)
