"""A sum of terms of a vector, with its operators written out as matrices."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from .._base.batch import eps_of, join, spread
from .._base.linalg import identity
from .._sums.pieces import Piece, Pieces
from .._sums.splitting import lipschitz_of, smooth_gradient
from ..terms import Equal, Proximable, Quadratic
from ..terms._base import QuadraticForm
from ..terms._sets import Indicator
from .basis import Matrices
from .explicit import ExplicitProblem

_MOST_WRITTEN_OUT = 2048  # entries of x


def written_out(stated: Pieces) -> ExplicitProblem | None:
    """Returns None unless x is a vector that matrices act on, and all operators are built in."""
    (zero,), has_matrix = stated.zeros, False
    for term, (A,), *_ in stated.pieces:
        if not (A and A.torchpd_is_built_in()):
            return None
        has_matrix |= isinstance(term, Quadratic) or A.torchpd_input_shape() is not None
    is_vector = zero.ndim == stated.batch_ndim + 1 and zero.shape[-1] <= _MOST_WRITTEN_OUT
    return _WrittenOut(stated).problem() if is_vector and has_matrix else None


def _kind(piece: Piece) -> str:
    if isinstance(piece.term, QuadraticForm):
        return "quadratic"
    if type(piece.term) is Equal:
        return "equal"
    return "prox" if isinstance(piece.term, Proximable) else "smooth"


class _WrittenOut:
    """Quadratic terms go into Q and c, `Equal` into A and b, and the other proxes act on K's rows.

    Any other smooth term is linearized, with a bound of its curvature in Q.
    """

    def __init__(self, stated: Any) -> None:
        self.pieces, self.count, (zero,) = stated.pieces, stated.batch_ndim, stated.zeros
        self.origin = zero.new_zeros(*[1] * self.count, zero.shape[-1])
        self.quadratic, self.equal, self.split, self.smooth = [
            [piece for piece in self.pieces if _kind(piece) == kind]
            for kind in ("quadratic", "equal", "prox", "smooth")
        ]
        self.groups = [math.prod(piece.zero.shape[self.count :]) for piece in self.split]

    def problem(self) -> ExplicitProblem:
        """Returns it. Kinks are guessed at an argument of zero, and slopes from the weights."""
        origin, split = self.origin, self.split
        b = self._rows([piece.term.b - piece.argument([origin]) for piece in self.equal])
        kinks = self._rows([-piece.argument([origin]) for piece in split])
        slopes = self._rows(
            [p.zero + getattr(p.term, "weight", not isinstance(p.term, Indicator)) for p in split]
        )
        vectors = smooth_gradient(self.quadratic)(origin), b, kinks, kinks
        remainder = self._remainder if self.smooth else None
        return ExplicitProblem(
            self._matrices, self.groups, *vectors, self._duals, self._prox, slopes, None, remainder
        )

    def _duals(self, x: Tensor, equalities: Tensor, rows: Tensor) -> list[Tensor]:
        """Returns minus a subgradient of each term, from the multipliers of A and of K."""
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
        """Returns one vector per problem, of any number of parts."""
        return join([self.origin[..., :0], *[part.flatten(self.count) for part in parts]], -1)

    def _curvatures(self, pieces: list[Any], x: Tensor) -> Iterator[Tensor]:
        """Yields the Hessian of each, or its bound, times x."""
        for piece in pieces:
            (A,) = piece.operators
            if isinstance(piece.term, QuadraticForm):
                yield A.adjoint(piece.term.torchpd_hessian(A(x)))
            else:
                yield A.adjoint(spread(lipschitz_of(piece, self.count), piece.zero) * A(x))

    def _remainder(self, x: Tensor) -> Tensor:
        return smooth_gradient(self.smooth)(x) - sum(self._curvatures(self.smooth, x))

    def _matrices(self) -> Matrices:
        """Applies the operators to all unit vectors at once, along a new first dimension."""
        columns = identity(self.origin).view(-1, *self.origin.shape)

        def rows(pieces: list[Any]) -> Tensor:
            images = [p.operators[0](columns).flatten(self.count + 1) for p in pieces]
            return join([columns[..., :0], *images], -1).movedim(0, -1)

        Q = sum(self._curvatures(self.quadratic + self.smooth, columns), 0 * columns).movedim(0, -1)
        return Matrices(Q, rows(self.equal), rows(self.split), eps_of(Q), self._pooled)

    def _pooled(self, rows: Tensor) -> Tensor:
        """Gives the rows of each term that is not separable their largest value."""
        parts = zip(self.split, rows.split(self.groups, -1), strict=True)
        pooled = [r if p.term.separable else r.amax(-1, True).expand_as(r) for p, r in parts]
        return join([rows[..., :0], *pooled], -1)

    def _prox(self, v: Tensor, steps: Tensor) -> Tensor:
        """Applies each term's prox to its rows of Kx, which leave out its offset."""
        found, parts = [], [v.split(self.groups, -1), steps.split(self.groups, -1)]
        for (term, _, offset, zero), own, step in zip(self.split, *parts, strict=True):
            shape, offset = zero.shape[self.count :], 0 if offset is None else offset
            step = step.unflatten(-1, shape) if term.separable else spread(step[..., 0], zero)
            found.append(term.prox(own.unflatten(-1, shape) + offset, step) - offset)
        return self._rows(found)
