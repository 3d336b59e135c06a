"""The problems of the layers that are sums of terms, as pieces of one variable."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._base.arguments import Fault
from .._base.batch import join
from .._sums.pieces import Piece, Pieces
from .._sums.splitting import lipschitz_of
from ..operators import Operator
from ..terms import Proximable, Quadratic
from ..terms._base import QuadraticForm, Term


def faults(term: Term) -> list[Fault]:
    """A Q that is not convex shows in its basis, and a test of it would factorize in each call."""
    return [] if isinstance(term, Quadratic) else list(term.torchpd_faults())


def require_curvatures(stated: Pieces) -> None:
    for piece in stated.pieces:
        is_linearized = not isinstance(piece.term, Proximable | QuadraticForm)
        if is_linearized and lipschitz_of(piece, stated.batch_ndim) is None:
            raise ValueError(
                f"fixed steps need a bound on the curvature of {type(piece.term).__name__}: state "
                "it with terms.Differentiable(..., lipschitz=), or use the layer itself"
            )


class Joined(Operator):
    """Acts on several variables, which lie flattened one after the other."""

    def __init__(self, piece: Piece, zeros: Sequence[Tensor], count: int) -> None:
        self.operators, self.shapes = piece.operators, [zero.shape[count:] for zero in zeros]
        self.output_ndim = piece.zero.ndim - count

    def apart(self, x: Tensor) -> list[Tensor]:
        parts = x.split([math.prod(shape) for shape in self.shapes], -1)
        return [part.unflatten(-1, shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def apply(self, x: Tensor) -> Tensor:
        images = [A(part) for A, part in zip(self.operators, self.apart(x), strict=True) if A]
        return sum(images[1:], images[0])

    def adjoint(self, y: Tensor) -> Tensor:
        pairs = zip(self.operators, self.shapes, strict=True)
        parts = [
            A.adjoint(y).flatten(-len(s)) if A else y.new_zeros(math.prod(s)) for A, s in pairs
        ]
        return join(parts, -1)

    def torchpd_input_shape(self) -> tuple[int, ...]:
        return (sum([math.prod(shape) for shape in self.shapes]),)


def joined(stated: Pieces) -> tuple[Pieces, Callable[[Tensor], list[Tensor]]]:
    """With one variable, and the way from it to the given ones."""
    zeros, count, pieces = stated.zeros, stated.batch_ndim, stated.pieces
    if len(zeros) == 1:
        return stated, lambda x: [x]
    operators = [Joined(piece, zeros, count) for piece in pieces]
    pieces = tuple(
        [Piece(p.term, (A,), p.offset, p.zero) for p, A in zip(pieces, operators, strict=True)]
    )
    zero = torch.cat([part.flatten(count) for part in zeros], -1)
    return Pieces(stated.layer, (zero,), count, pieces), operators[0].apart
