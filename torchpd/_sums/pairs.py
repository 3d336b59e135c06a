"""Complex numbers as pairs of real ones, which are all that the routes and the derivative see.

The pair is the first dimension after the batch, where the x-update takes it for two channels.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._base.part import Part, converted
from .._base.spectrum import Spectrum
from ..operators import Operator
from ..terms import L1, Equal, GroupL2, L2Ball, LeastSquares, SquaredDistance
from .pieces import Piece, Pieces

# By exact type, since a user's subclass may be another function. With the name of its data.
_TERMS: dict[type, str] = {
    SquaredDistance: "target",
    Equal: "b",
    LeastSquares: "b",
    L2Ball: "center",
    L1: "",
    GroupL2: "",
}


def holds_complex(part: Part) -> bool:
    return any(tensor.is_complex() for tensor in part.torchpd_tensors("").values())


def require_meaning(term: Part) -> None:
    """Refuse a term that is not defined on complex numbers."""
    if type(term) not in _TERMS:
        raise TypeError(
            f"{type(term).__name__} takes real numbers, but its argument or data is complex; only "
            "SquaredDistance, LeastSquares, L1, GroupL2, L2Ball and Equal take complex ones. "
            "Compose it with torchpd.operators.Function(torch.real), or for a real x let the "
            "adjoint of the measurements return the real part"
        )


def as_pairs(values: Tensor, dim: int) -> Tensor:
    """Complex values as real ones, with the two parts along a new dimension. Real ones stay."""
    return torch.stack([values.real, values.imag], dim) if values.is_complex() else values


def from_pairs(stated: Pieces, index: int, values: Tensor) -> Tensor:
    """The argument of the piece with this index, or x for −1, complex again if the user's was."""
    return torch.complex(*values.unbind(stated.batch_ndim)) if stated.paired[index] else values


def _for_both(value: Any, dim: int) -> Any:
    """A real coefficient, shaped to apply to both parts of each pair."""
    return value.unsqueeze(dim) if getattr(value, "ndim", 0) >= -dim else value


def _layout(zero: Tensor, batch_ndim: int) -> tuple[int, int]:
    """One problem's dimensions in real numbers, and that of the pair, or 0 for none.

    It counts from the end, since some callers add leading dimensions or leave out the batch.
    """
    ndim = zero.ndim - batch_ndim
    return (ndim + 1, -ndim - 1) if zero.is_complex() else (ndim, 0)


class OnPairs(Operator):
    """A complex operator, on pairs.

    `source` and `image` are like x and Ax. Either may be real, and then stays as it is.
    """

    def __init__(self, A: Operator, source: Tensor, image: Tensor, batch_ndim: int) -> None:
        self.A = A
        self.input_ndim, self.of_x = _layout(source, batch_ndim)
        self.output_ndim, self.of_y = _layout(image, batch_ndim)

    def apply(self, x: Tensor) -> Tensor:
        return _through(self.A.apply, x, self.of_x, self.of_y)

    def adjoint(self, y: Tensor) -> Tensor:
        return _through(self.A.adjoint, y, self.of_y, self.of_x)

    def torchpd_gram(self, x: Tensor) -> Spectrum | None:
        gram = self.A.torchpd_gram(x)
        # Complex coefficients tell opposite frequencies apart, which a real transform cannot.
        if gram is None or (gram.ndim and holds_complex(self.A)):
            return None
        return gram._replace(values=_for_both(gram.values, self.of_x)) if self.of_x else gram


def _through(function: Any, values: Tensor, before: int, after: int) -> Tensor:
    """Apply a function of complex numbers to pairs.

    `before` and `after` are the dimension of the pair in its argument and result, or 0 where that
    is real.
    """
    found = function(torch.complex(*values.unbind(before)) if before else values)
    return as_pairs(found + 0j, after) if after else found.real.contiguous()


def _on_pairs(piece: Any, x: Tensor, count: int) -> Piece:
    """The same piece in real numbers."""
    term, (A,), offset, zero = piece
    # Differences and numbers treat the pair as they do a batch, and the routes recognize them.
    is_plain = A.torchpd_is_built_in() and not A.torchpd_tensors("")
    needs_pairs = not is_plain if x.is_complex() else zero.is_complex()
    if needs_pairs:
        A = OnPairs(A, x, zero, count)
    if dim := _layout(zero, count)[1]:
        require_meaning(term)
        term = converted(term, lambda tensor: _for_both(tensor, dim))
        if name := _TERMS[type(term)]:
            setattr(term, name, as_pairs(zero + getattr(piece.term, name), dim))
        if not piece.term.separable or type(term) is L1:  # a norm takes in both numbers of a pair
            own = getattr(term, "dim", ())
            term = GroupL2(term.weight, dim=dim) if type(term) is L1 else term
            term.dim = dim, *((own,) if isinstance(own, int) else own)
        offset = None if offset is None else as_pairs(zero + offset, dim)
    return Piece(term, (A,), offset, as_pairs(zero, count))


def on_pairs(x: Tensor, count: int, pieces: list[Piece]) -> Pieces:
    """The problem in real numbers. The zeros, of which x is one, say what is complex."""
    paired = [each.is_complex() for each in (*[piece.zero for piece in pieces], x)]
    real = tuple([_on_pairs(piece, x, count) for piece in pieces])
    return Pieces("Minimize", (as_pairs(x, count),), count, real, paired=paired)
