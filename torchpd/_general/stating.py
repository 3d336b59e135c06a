"""From the objective of `Minimize` to pieces, with every shape checked, and the way back."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._base import arguments
from .._base.memory import refuse_if_unallocated, require_arrays
from .._base.part import converted
from .._base.precision import full_precision
from .._sums.pairs import as_pairs, from_pairs, holds_complex, on_pairs, require_meaning
from .._sums.pieces import Piece, Start
from .._torch.layer import checked_start
from .._torch.part_checks import adjoint_fault, blame
from ..operators import Function, Identity, Operator
from ..operators._algebra import Product
from ..terms import Huber, LeastSquares, Logistic, Proximable, Smooth, SquaredDistance
from ..terms._algebra import Summand, opened
from ..terms._base import Term
from ..terms._losses import HuberLoss
from ..terms._multiples import Multiple, multiplied
from .shapes import Hints, Shape, broadcast_zeros, with_batch_of

IDENTITY = Identity()
Summands = dict[str, Summand]  # by the name that messages give each


def _unwrapped(term: Term) -> tuple[Term, Operator | None, Any]:
    """Returns a built-in term as a plain loss, with the operator and offset that were inside it."""
    if isinstance(term, Multiple) and (inner := _unwrapped(term.term))[1] is not None:
        return multiplied(inner[0], term.factor), *inner[1:]
    if type(term) is LeastSquares or type(term) is Huber:
        plain = HuberLoss(term.delta) if type(term) is Huber else SquaredDistance()
        return plain, term.A, -term.A.torchpd_observed(term.b)
    if type(term) is Logistic:
        return Logistic(IDENTITY, term.features.torchpd_observed(term.labels)), term.features, None
    return term, None, None


def piece_of(summand: Summand, zero: Tensor) -> Piece:
    """Moves any operator out of the summand's term. `zero` is like the summand's argument."""
    (term, inner, shift), (_, operator, given) = _unwrapped(summand.term), summand
    offset = None if given is None else arguments.as_tensor(given, zero.dtype, zero.device)
    if inner is not None:
        operator = inner if operator is None else inner @ operator
        offset = shift if offset is None else inner(zero + offset) + (0 if shift is None else shift)
        with torch.no_grad():
            zero = torch.zeros_like(inner(zero))
    if arguments.is_complex(offset) or holds_complex(term):
        zero = zero + 0j
    return Piece(term, (operator or IDENTITY,), offset, zero)


def _example(summand: Summand, like: Tensor) -> Tensor | None:
    """Returns a tensor shaped like x, if the summand's data says."""
    term, A, offset = summand
    found, A = term.torchpd_example(like), A or IDENTITY
    if found is None and isinstance(offset, Tensor) and offset.ndim >= term.ndim:
        found = offset
    if found is not None and found.ndim >= (A.output_ndim or 0):
        return A.adjoint(found)
    return None if (shape := A.torchpd_input_shape()) is None else like.new_zeros(shape)


def _first_shape(summands: Summands, hints: Hints) -> tuple[Sequence[int], str]:
    """Returns a shape of x, perhaps without its batch, and the name of what gave it."""
    if hints.shape:
        return hints.shape, "shape="
    failure: Exception | None = None
    for name, summand in summands.items():
        try:
            if (example := _example(summand, hints.like)) is not None:
                return example.shape, name
        except (RuntimeError, ValueError, IndexError) as error:  # the next one may do
            refuse_if_unallocated(error)
            failure = failure or error
    return hints.shape_of_start(failure), "warm_start"


def _fitted(summand: Summand, x: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    """Returns zeros like x and like the argument, with the batch of the summand's own data."""
    if x.ndim < summand.ndim:
        raise ValueError(f"it needs {summand.ndim} dimensions")
    term, A, offset = summand
    image = (A or IDENTITY)(x)
    argument = image if offset is None else image + offset
    if argument.is_complex() or holds_complex(term):
        require_meaning(term)
    probe = argument if isinstance(term, Smooth) else argument.real
    own_ndim = argument.ndim - max(x.ndim - ndim, 0)
    argument = argument.new_zeros(with_batch_of(term, probe, own_ndim).shape)
    if A is None:
        return argument, argument
    if argument.shape == image.shape and not A.torchpd_tensors(""):
        return x, argument
    return broadcast_zeros(x, A.adjoint(argument)), argument


def _keeps_real(summand: Summand, x: Tensor) -> bool:
    """Says whether its operator gives complex numbers, and its adjoint real ones."""
    A = opened(summand).operator or IDENTITY
    for trial in (x + 0j, x):  # some, like rfft, refuse the first
        with contextlib.suppress(Exception):  # what is wrong with both shows later
            return (image := A(trial)).is_complex() and not A.adjoint(image).is_complex()
    return False


def _with_coils(summand: Summand, shape: Sequence[int], dim: int) -> Summand:
    """Lets complex gains that act first give several views of one x along `dim`, as in MRI.

    That is if `shape` has size 1 there. The adjoint must then sum over the views.
    """
    coils = opened(summand)
    A: Any = coils.operator
    maps = isinstance(A, Product) and getattr(A.operators[-1], "factor", None)
    if not (arguments.is_complex(maps) and maps.ndim >= -dim and maps.shape[dim] > 1):
        return summand
    if len(shape) < -dim:
        raise ValueError(
            f"complex factors of shape {tuple(maps.shape)} may be coil maps or a batch; pass "
            f"shape={(1, *maps.shape[dim + 1 :])} for one x that all coils see, or "
            f"shape={tuple(maps.shape[dim:])} for an x for each"
        )
    total = Function(lambda x: x, lambda y: y.sum(dim, True), input_ndim=-dim)
    return coils._replace(operator=A @ total) if shape[dim] == 1 else summand


@torch.no_grad()
def _zeros(summands: Summands, hints: Hints, is_complex: bool) -> tuple[tuple[Tensor, ...], int]:
    """Returns zeros like x and like each argument, and the number of batch dimensions."""
    shape, source = _first_shape(summands, hints)
    ndim = max([hints.ndim or 0, *[summand.ndim for summand in summands.values()]])
    x, has_grown = hints.like.new_zeros(shape), True
    if is_complex and not any(_keeps_real(summand, x) for summand in summands.values()):
        x = x + 0j
    while has_grown:  # one term's batch must reach the arguments of all the others
        zeros, has_grown = [], False
        for name, summand in summands.items():
            with blame(f"{name} on the x of {source}", x.shape):
                wider, argument = _fitted(summand, x, ndim)
            if wider.shape != x.shape:
                x, source, has_grown = x.new_zeros(wider.shape), name, True
            zeros.append(argument)
    if x.ndim < ndim:
        raise ValueError(f"ndim={ndim} needs an x of so many dimensions, got {tuple(x.shape)}")
    hints.require_kept(x.shape)
    return (x, *zeros), x.ndim - ndim


def _name(number: int, summand: Summand) -> str:
    operator = "" if summand.operator is None else f" @ {type(summand.operator).__name__}"
    return f"term {number} ({type(summand.term).__name__}{operator})"


class StatedSum:
    """A call of `Minimize`. Its `start`, if any, has x first.

    Attributes:
        summands: The terms as the user typed them, in the working dtype.
        pieces: One for each, in real numbers.
        dtype: The precision of the result.
        tensors: All of the user's, by name.
    """

    def __init__(
        self,
        objective: Term,
        ndim: int | None,
        shape: Shape,
        layer: str = "Minimize",
        start: Any = None,
    ) -> None:
        if not isinstance(objective, Term):
            raise TypeError(
                f"objective must be a sum of torchpd.terms, got {arguments.describe(objective)}; "
                "wrap a smooth function in terms.Differentiable, and a prox in terms.Prox"
            )
        self._objective, self.tensors = objective, objective.torchpd_tensors("objective")
        hints = Hints(self.tensors, ndim, shape, start and start[0])
        like, self.dtype, is_complex = hints.like, hints.dtype, holds_complex(objective)
        with full_precision(like.device):
            summands = converted(objective, lambda tensor: tensor.to(like)).torchpd_summands()
            if is_complex:
                dim = -1 - max([2, *[summand.ndim for summand in summands]])
                summands = [_with_coils(summand, hints.shape, dim) for summand in summands]
            self.summands = {_name(i, summand): summand for i, summand in enumerate(summands, 1)}
            found, batch_ndim = _zeros(self.summands, hints, is_complex)
            # As the leanest route was measured.
            require_arrays(2.5, [zero.shape for zero in found], like, "Minimize")
            x, *zeros = converted(found, lambda zero: zero.to(like))
            pieces = list(map(piece_of, summands, zeros))
            self.pieces = on_pairs(x, batch_ndim, pieces)._replace(layer=layer)

    def faults(self) -> Iterator[arguments.Fault]:
        """Checks the terms' data, and the adjoints of the user's own operators."""
        yield from self._objective.torchpd_faults()
        (zero,), count = self.pieces.zeros, self.pieces.batch_ndim
        for (name, summand), piece in zip(self.summands.items(), self.pieces.pieces, strict=True):
            yield from summand.term.torchpd_faults()
            if (A := piece.operators[0]) and not A.torchpd_is_built_in():
                yield adjoint_fault(f"the operator of {name}", A, zero, count)

    def start(self, x: Tensor, *given: Tensor) -> Start:
        """Checks a warm start, and puts it in the pieces' form. Smooth terms need no dual."""
        stated = self.pieces
        if given and len(given) != len(stated.pieces):
            raise ValueError(
                f"warm_start.dual must have one entry per term, which is {len(stated.pieces)}, got "
                f"{len(given)}; pass warm_start.x alone"
            )

        def checked(name: str, value: Tensor, zero: Tensor) -> Tensor:
            return as_pairs(checked_start(name, value, zero.shape, zero), stated.batch_ndim)  # type: ignore

        duals: list[Tensor | None] = [None] * len(stated.pieces)
        for index, (piece, dual) in enumerate(zip(stated.pieces, given, strict=False)):
            zero = from_pairs(stated, index, piece.zero)
            if isinstance(piece.term, Proximable) and zero.shape == dual.shape:
                duals[index] = checked("warm_start.dual", dual, zero)
        return Start([checked("warm_start.x", x, from_pairs(stated, -1, stated.zeros[0]))], duals)

    def shown_x(self, x: Tensor) -> Tensor:
        """Returns the pieces' x in the result's dtype, and complex if the user's is."""
        return from_pairs(self.pieces, -1, x.to(self.dtype))

    def shown_duals(self, x: Tensor, duals: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """Returns the summands' duals. They are not the pieces' where an operator left a term."""
        found, x = [], from_pairs(self.pieces, -1, x)
        for index, (term, A, offset) in enumerate(self.summands.values()):
            if self.pieces.pieces[index].term is not term and isinstance(term, Smooth):
                dual = -term.gradient((A or IDENTITY)(x) + (0 if offset is None else offset))
            else:
                dual = from_pairs(self.pieces, index, duals[index])
            found.append(arguments.as_tensor(dual, self.dtype, x.device))
        return tuple(found)
