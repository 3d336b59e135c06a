"""The one form in which routes see a problem, however it was stated: a sum of pieces."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.batch import total
from .._base.host import widest_float
from .._base.part import converted
from .._methods.settings import Settings
from .._solution import Solution
from ..operators import Function, Operator, Scaling
from ..terms._base import Term


class Piece(NamedTuple):
    """term(Σ operators[i](x[i]) + offset), where None leaves a variable or the offset out.

    The term is no sum, multiple or composition. Of a built-in one that came with an operator
    inside, as `LeastSquares` does, that has moved into `operators`.
    """

    term: Term
    operators: tuple[Operator | None, ...]
    offset: Tensor | None
    zero: Tensor  # shaped like the term's argument, all batch dimensions included

    def is_on_variable(self, index: int = 0) -> bool:
        """Whether its argument is that variable itself, with no operator or offset."""
        own, others = self.operators[index], self.operators[:index] + self.operators[index + 1 :]
        plain = isinstance(own, Scaling) and isinstance(own.factor, float) and own.factor == 1
        return plain and self.offset is None and not any(others)

    def argument(self, variables: Sequence[Tensor]) -> Tensor:
        images = [A(x) for A, x in zip(self.operators, variables, strict=True) if A is not None]
        return total(images) if self.offset is None else total(images) + self.offset


class Pieces(NamedTuple):
    """A sum of pieces. It has one variable, or two if `LADMM` has a B that is not a number."""

    layer: str  # for messages
    zeros: tuple[Tensor, ...]  # shaped like the variables, all batch dimensions included
    batch_ndim: int
    pieces: tuple[Piece, ...]
    has_backward_tol: bool = False  # of the user's own, which a route must not loosen
    paired: Sequence[bool] = ()  # whether each argument, and last x, stands for a complex one

    def parts(self) -> list[Term | Operator]:
        return [part for piece in self.pieces for part in (piece.term, *piece.operators) if part]

    def is_built_in(self) -> bool:
        """Whether none of the user's code runs inside."""
        return all(part.torchpd_is_built_in() for part in self.parts())

    def tensors(self) -> list[Tensor]:
        """The tensors of the terms and operators."""
        return [tensor for part in self.parts() for tensor in part.torchpd_tensors("").values()]

    def learned(self) -> list[Tensor]:
        """The tensors and offsets that require grad. What a function closes over is not seen."""
        offsets = [piece.offset for piece in self.pieces if piece.offset is not None]
        return [tensor for tensor in (*self.tensors(), *offsets) if tensor.requires_grad]

    def to(self, dtype: torch.dtype) -> Pieces:
        if self.zeros[0].dtype == dtype:
            return self
        zeros, *pieces = converted((self.zeros, *map(tuple, self.pieces)), lambda t: t.to(dtype))
        return self._replace(zeros=zeros, pieces=tuple(map(Piece._make, pieces)))  # type: ignore

    def widened(self) -> Pieces:
        """The same sum in the device's widest dtype.

        The user's own operators still get the narrow one, and a term of theirs prevents the change.
        """
        narrow = self.zeros[0].dtype
        wide = self.to(widest_float(self.zeros[0].device))
        if wide is self or not all(piece.term.torchpd_is_built_in() for piece in self.pieces):
            return self

        def in_narrow(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
            return lambda x: function(x.to(narrow)).to(x.dtype)

        def kept(A: Operator | None, widened: Operator | None) -> Operator | None:
            if A is None or A.torchpd_is_built_in():
                return widened
            return Function(in_narrow(A.apply), in_narrow(A.adjoint), input_ndim=A.input_ndim)

        pairs = zip(self.pieces, wide.pieces, strict=True)
        pieces = [
            w._replace(operators=tuple(map(kept, p.operators, w.operators))) for p, w in pairs
        ]
        return wide._replace(pieces=tuple(pieces))


class Start(NamedTuple):
    """A warm start. Either part may be absent, and so may any of the duals."""

    variables: Sequence[Tensor] | None = None
    duals: Sequence[Tensor | None] | None = None


class Route(NamedTuple):
    """A way to a converged answer.

    Attributes:
        summary: A sentence for users, on what it does and why it applies.
        solve: Reports its failures, and attaches the implicit derivative if grad mode is on. Its
            x is a tuple of the variables, and its dual one of minus a subgradient of each piece's
            term, so that the operators' adjoints take them to a sum of zero.
        cost: Estimated nanoseconds, of a route that competes with others.
    """

    summary: str
    solve: Callable[[Start, Settings], Solution]
    cost: float = 0.0
