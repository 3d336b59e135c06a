"""From a sum of terms to pieces: shapes, dtype and device are inferred and checked."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._base import arguments
from .._base.memory import refuse_if_unallocated, require_arrays
from .._base.part import converted
from .._sums.pairs import holds_complex, on_pairs, require_meaning
from .._sums.pieces import Piece, Pieces
from .._torch.part_checks import adjoint_fault
from ..operators import Function, Identity, Operator
from ..operators._algebra import Product
from ..terms import Huber, LeastSquares, Logistic, Smooth, SquaredDistance
from ..terms._algebra import Summand, opened
from ..terms._base import Term
from ..terms._losses import HuberLoss
from ..terms._multiples import Multiple, multiplied
from .assembly import Hints, widened, working_zero

IDENTITY = Identity()


def _unwrapped(term: Term) -> tuple[Term, Operator | None, Tensor | None]:
    """A built-in term's own operator and offset, apart from it."""
    if isinstance(term, Multiple) and (inner := _unwrapped(term.term))[1] is not None:
        return multiplied(inner[0], term.factor), *inner[1:]
    if type(term) is LeastSquares or type(term) is Huber:
        plain = HuberLoss(term.delta) if type(term) is Huber else SquaredDistance()
        return plain, term.A, -term.A.torchpd_observed(term.b)
    if type(term) is Logistic:
        return Logistic(IDENTITY, term.features.torchpd_observed(term.labels)), term.features, None
    return term, None, None


def piece_of(summand: Summand, zero: Tensor) -> Piece:
    """`zero` is shaped like the summand's argument."""
    (term, inner, shift), (_, operator, given) = _unwrapped(summand.term), summand
    offset = None if given is None else arguments.as_tensor(given, zero.dtype, zero.device)
    if inner is not None:
        operator = inner if operator is None else inner @ operator
        offset = None if offset is None else inner(zero + offset)
        offset = shift if offset is None else offset if shift is None else offset + shift
        with torch.no_grad():
            zero = torch.zeros_like(inner(zero))
    if arguments.is_complex(offset) or holds_complex(term):
        zero = zero + 0j
    return Piece(term, (operator or IDENTITY,), offset, zero)


def argument_of(summand: Summand, x: Tensor) -> Tensor:
    image = x if summand.operator is None else summand.operator(x)
    return image if summand.offset is None else image + summand.offset


def named(summands: Sequence[Summand], index: int) -> str:
    term, operator, _ = summands[index]
    text = type(term).__name__ + ("" if operator is None else f" @ {type(operator).__name__}")
    return f"term {index + 1} ({text})"


def _example(summand: Summand, like: Tensor) -> Tensor | None:
    """Shaped like x, if the summand's data says."""
    term, A, offset = summand
    found = term.torchpd_example(like)
    if found is None and isinstance(offset, Tensor) and offset.ndim >= term.ndim:
        found = offset
    if A is None:
        return found
    if found is not None and found.ndim >= (A.output_ndim or 0):
        return A.adjoint(found)
    return None if (shape := A.torchpd_input_shape()) is None else like.new_zeros(shape)


def _fitted(summand: Summand, x: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    """x and the argument, with the batch dimensions of the summand's own data."""
    plain = x if summand.operator is None else summand.operator(x)
    argument = plain if summand.offset is None else plain + summand.offset
    term = summand.term
    if argument.is_complex() or holds_complex(term):
        require_meaning(term)
    probe = argument if isinstance(term, Smooth) else argument.real
    argument = argument.new_zeros(widened(term, probe, argument.ndim - x.ndim + ndim).shape)
    if summand.operator is None:
        return argument, argument
    if argument.shape == plain.shape and summand.operator.torchpd_tensors("") == {}:
        return x, argument
    return x.new_zeros(
        arguments.batch_shape({"x": x.shape, "its data": summand.operator.adjoint(argument).shape})
    ), argument


def _first_shape(summands: Sequence[Summand], hints: Hints, like: Tensor) -> tuple[Tensor, str]:
    """A first x, and who said so."""
    if hints.shape is not None:
        return like.new_zeros(hints.shape), "shape="
    failure: Exception | None = None
    for index, summand in enumerate(summands):
        try:
            if (example := _example(summand, like)) is not None:
                return like.new_zeros(example.shape), named(summands, index)
        except (RuntimeError, ValueError, IndexError) as error:  # the next one may do
            refuse_if_unallocated(error)
            failure = failure or error
    if hints.start is None:
        raise ValueError(
            "the shape of x cannot be inferred; pass it as shape=, or pass a warm_start"
        ) from failure
    return like.new_zeros(hints.start.shape), "warm_start"


def _keeps_real(summand: Summand, x: Tensor) -> bool:
    """Whether its operator gives complex numbers, and its adjoint real ones."""
    A = opened(summand).operator or IDENTITY
    for trial in (x + 0j, x):  # some, like rfft, refuse the first
        with contextlib.suppress(Exception):  # what is wrong with both shows later
            return (image := A(trial)).is_complex() and not A.adjoint(image).is_complex()
    return False


def _with_coils(summand: Summand, shape: Sequence[int], dim: int) -> Summand:
    """Complex gains that come first may give several views of one x along `dim`."""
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
def _zeros(
    summands: Sequence[Summand], hints: Hints, like: Tensor, is_complex: bool
) -> tuple[tuple[Tensor, ...], int]:
    """Like x and each argument, and the number of batch dimensions."""
    (x, source), ndim = _first_shape(summands, hints, like), max(s.ndim for s in summands)
    ndim = max(ndim, hints.ndim or 0)
    if is_complex and not any(_keeps_real(summand, x) for summand in summands):
        x = x + 0j
    while True:
        before, zeros = x.shape, []
        for index, summand in enumerate(summands):
            try:
                if x.ndim < summand.ndim:
                    raise ValueError(f"it needs {summand.ndim} dimensions")
                wider, argument = _fitted(summand, x, min(ndim, x.ndim))
            except (RuntimeError, ValueError, IndexError) as error:
                refuse_if_unallocated(error)
                raise ValueError(
                    f"{named(summands, index)} does not fit {source}, which gives x the shape "
                    f"{tuple(x.shape)}: {error}"
                ) from error
            if wider.shape != x.shape:
                x, source = x.new_zeros(wider.shape), named(summands, index)
            zeros.append(argument)
        if x.shape == before:
            if x.ndim < ndim:
                raise ValueError(
                    f"ndim={ndim} needs an x of so many dimensions, got {tuple(before)}"
                )
            hints.require_kept(x.shape)
            return (x, *zeros), x.ndim - ndim


def state(objective: Term, hints: Hints) -> tuple[Pieces, list[Summand], torch.dtype]:
    """In the real working dtype; also the summands, and the precision of the result."""
    like, dtype = working_zero(objective.torchpd_tensors("objective"), hints, wide=False)
    summands = converted(objective, lambda tensor: tensor.to(like)).torchpd_summands()
    if is_complex := holds_complex(objective):
        dim = -1 - max([2, *[summand.ndim for summand in summands]])
        summands = [_with_coils(summand, hints.shape or (), dim) for summand in summands]
    found, batch_ndim = _zeros(summands, hints, like, is_complex)
    # As the leanest route was measured.
    require_arrays(2.5, [zero.shape for zero in found], like, "Minimize")
    x, *zeros = converted(found, lambda zero: zero.to(like))
    return on_pairs(x, batch_ndim, list(map(piece_of, summands, zeros))), summands, dtype


def faults(stated: Pieces, summands: Sequence[Summand]) -> Iterator[arguments.Fault]:
    for index, piece in enumerate(stated.pieces):
        yield from summands[index].term.torchpd_faults()
        (operator,) = piece.operators
        if operator is not None and not operator.torchpd_is_built_in():
            name = f"the operator of {named(summands, index)}"
            yield adjoint_fault(name, operator, stated.zeros[0], stated.batch_ndim)
