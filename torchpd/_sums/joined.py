"""Several variables as one vector."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from torch import Tensor

from .._base.batch import Scalar, join, packed, total
from ..operators import Operator
from .pieces import Piece, Pieces


class Joined(Operator):
    """Acts on several variables, which lie flattened one after the other."""

    def __init__(
        self,
        operators: Sequence[Operator | None],
        zeros: Sequence[Tensor],
        image: Tensor,
        batch_ndim: int,
        squared_norm: Tensor | None = None,
    ) -> None:
        self.operators, self.shapes = tuple(operators), [zero.shape[batch_ndim:] for zero in zeros]
        self.output_ndim, self.squared_norm = image.ndim - batch_ndim, squared_norm

    def apart(self, x: Tensor) -> list[Tensor]:
        """The variables in a joined vector, each in its own shape."""
        parts = x.split([math.prod(shape) for shape in self.shapes], -1)
        return [part.unflatten(-1, shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def apply(self, x: Tensor) -> Tensor:
        images = [A(part) for A, part in zip(self.operators, self.apart(x), strict=True) if A]
        return total(images)

    def adjoint(self, y: Tensor) -> Tensor:
        pairs = zip(self.operators, self.shapes, strict=True)
        parts = [
            A.adjoint(y).flatten(-len(s)) if A else y.new_zeros(math.prod(s)) for A, s in pairs
        ]
        return join(parts, -1)

    def torchpd_squared_norm(self, x: Tensor, batch_ndim: int) -> Scalar:
        known = self.squared_norm
        return super().torchpd_squared_norm(x, batch_ndim) if known is None else known

    def torchpd_input_shape(self) -> tuple[int, ...]:
        return (sum([math.prod(shape) for shape in self.shapes]),)


def joined(stated: Pieces) -> tuple[Pieces, Callable[[Tensor], list[Tensor]]]:
    """The same sum with one variable, and the function that splits that into the given ones."""
    zeros, count, pieces = stated.zeros, stated.batch_ndim, stated.pieces
    if len(zeros) == 1:
        return stated, lambda x: [x]
    operators = [Joined(piece.operators, zeros, piece.zero, count) for piece in pieces]
    pieces = tuple(
        [Piece(p.term, (A,), p.offset, p.zero) for p, A in zip(pieces, operators, strict=True)]
    )
    zero = packed(zeros, count)
    return Pieces(stated.layer, (zero,), count, pieces), operators[0].apart
