"""A sum of terms of a vector, with its operators written out as matrices."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._base.batch import spread
from .._sums.pieces import Piece, Pieces
from .._sums.splitting import link_of, lipschitz_of
from ..terms import Equal, Proximable, Quadratic
from ..terms._base import QuadraticForm
from ..terms._sets import Indicator
from .basis import Matrices
from .explicit import Program
from .programs import stacked

_MOST_VARIABLES = 2048


def applies(stated: Pieces) -> bool:
    """Whether x is a vector that matrices act on, and the operators can all be written out."""
    (zero,), operators = stated.zeros, [link_of(piece).operator for piece in stated.pieces]
    is_vector = zero.ndim == stated.batch_ndim + 1 and zero.shape[-1] <= _MOST_VARIABLES
    has_matrix = any(A.torchpd_input_shape() is not None for A in operators)
    has_matrix |= any(isinstance(piece.term, Quadratic) for piece in stated.pieces)
    return is_vector and has_matrix and all(A.torchpd_is_built_in() for A in operators)


def _kind(piece: Piece) -> str:
    if isinstance(piece.term, QuadraticForm):
        return "quadratic"
    if type(piece.term) is Equal:
        return "equal"
    return "prox" if isinstance(piece.term, Proximable) else "smooth"


class WrittenOut:
    """Quadratic terms go into Q and c, `Equal` into A and b, and the other proxes act on K's rows.

    Any other smooth term is linearized, with a bound of its curvature in Q.
    """

    def __init__(self, stated: Pieces) -> None:
        self.pieces: Any = stated.pieces
        self.count = stated.batch_ndim
        self.origin = stated.zeros[0].new_zeros(*[1] * self.count, stated.zeros[0].shape[-1])
        sorted_pieces: list[Any] = [
            [piece for piece in self.pieces if _kind(piece) == kind]
            for kind in ("quadratic", "equal", "prox", "smooth")
        ]
        self.quadratic, self.equal, self.split, self.smooth = sorted_pieces
        self.groups = [math.prod(piece.zero.shape[self.count :]) for piece in self.split]

    def program(self) -> Program:
        origin, split = self.origin, self.split
        b = self._rows([piece.term.b - piece.argument([origin]) for piece in self.equal])
        kinks = self._rows([-piece.argument([origin]) for piece in split])
        slopes = self._rows(
            [p.zero + getattr(p.term, "weight", not isinstance(p.term, Indicator)) for p in split]
        )
        c, remainder = self._gradient(self.quadratic, origin), self._remainder
        found = Program(self._matrices, self.groups, c, b, kinks, kinks, self._prox, slopes)
        return found._replace(remainder=remainder) if self.smooth else found

    def duals(self, x: Tensor, equalities: Tensor, rows: Tensor) -> list[Tensor]:
        """Minus a subgradient of each term, from the multipliers of the program."""
        left, duals = {"equal": equalities, "prox": rows}, []
        for piece in self.pieces:
            kind, shape = _kind(piece), piece.zero.shape[self.count :]
            if kind in left:
                own, left[kind] = left[kind].tensor_split([math.prod(shape)], -1)
                duals.append(-own.unflatten(-1, shape))
            else:
                duals.append(-piece.term.gradient(piece.argument([x])))
        return duals

    def _rows(self, parts: list[Tensor]) -> Tensor:
        return stacked([self.origin[..., :0], *[part.flatten(self.count) for part in parts]])

    def _gradient(self, pieces: list[Any], x: Tensor) -> Tensor:
        parts = [link_of(p).operator.adjoint(p.term.gradient(p.argument([x]))) for p in pieces]
        return sum(parts, self.origin)

    def _curvatures(self, pieces: list[Any], x: Tensor) -> Iterator[Tensor]:
        """The Hessian of each, or its bound, times x."""
        for piece in pieces:
            A = link_of(piece).operator
            if isinstance(piece.term, QuadraticForm):
                yield A.adjoint(piece.term.torchpd_hessian(A(x)))
            else:
                yield A.adjoint(spread(lipschitz_of(piece, self.count), piece.zero) * A(x))

    def _remainder(self, x: Tensor) -> Tensor:
        return self._gradient(self.smooth, x) - sum(self._curvatures(self.smooth, x))

    def _matrices(self) -> Matrices:
        origin, size = self.origin, self.origin.shape[-1]
        columns = torch.eye(size, device=origin.device).to(origin).view(size, *origin.shape)

        def rows(pieces: list[Any]) -> Tensor:
            images = [link_of(p).operator(columns).flatten(self.count + 1) for p in pieces]
            return stacked([columns[..., :0], *images]).movedim(0, -1)

        Q = sum(self._curvatures(self.quadratic + self.smooth, columns), 0 * columns).movedim(0, -1)
        eps = torch.finfo(origin.dtype).eps
        return Matrices(Q, rows(self.equal), rows(self.split), True, self._pooled, eps)

    def _pooled(self, rows: Tensor) -> Tensor:
        parts = zip(self.split, rows.split(self.groups, -1), strict=True)
        pooled = [r if p.term.separable else r.amax(-1, True).expand_as(r) for p, r in parts]
        return stacked([rows[..., :0], *pooled])

    def _prox(self, v: Tensor, steps: Tensor) -> Tensor:
        found = []
        for piece, own, step in zip(
            self.split, *[t.split(self.groups, -1) for t in (v, steps)], strict=True
        ):
            shape, term = piece.zero.shape[self.count :], piece.term
            offset = 0 if piece.offset is None else piece.offset
            step = step.unflatten(-1, shape) if term.separable else spread(step[..., 0], piece.zero)
            found.append(term.prox(own.unflatten(-1, shape) + offset, step) - offset)
        return self._rows(found)
