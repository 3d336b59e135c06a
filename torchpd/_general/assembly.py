"""From terms and operators to a problem: shapes, dtype and device are inferred and checked."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import Scalar
from .._base.host import widest_float
from .._base.memory import require_arrays
from .._base.part import Part, converted
from .._methods.problem import Block, Problem
from .._torch.part_checks import adjoint_fault, blame
from ..operators import Operator
from ..terms import Differentiable, NonNegative, Proximable, Smooth
from ..terms._algebra import Expression
from ..terms._base import QuadraticForm, Term
from ..terms._logarithms import Logarithmic
from ..terms._merged import as_exact, as_smooth

_Merged = TypeVar("_Merged", bound=Term)
Exact = Term | None
Linearized = Term | Callable[[Tensor], Tensor] | None


class Hints(NamedTuple):
    """What a call says of the last variable, beside the problem's data."""

    ndim: int | None
    shape: torch.Size | None
    start: Tensor | None

    @classmethod
    def checked(cls, ndim: int | None, shape: Sequence[int] | int | None, start: object) -> Hints:
        if start is not None:
            start = arguments.real_tensor("warm_start.x", start, or_complex=True)
        if shape is None:
            return cls(ndim, None, start)
        sizes = (shape,) if isinstance(shape, int) else shape
        if not (isinstance(sizes, tuple | list) and sizes and all(type(n) is int for n in sizes)):
            raise TypeError(f"shape must be a tuple of integers such as (batch, n), got {shape!r}")
        if min(sizes) < 0:
            raise ValueError(f"shape must not hold negative sizes, got {shape!r}")
        return cls(ndim, torch.Size(sizes), start)

    def require_kept(self, found: torch.Size) -> None:
        """Only batch dimensions that `shape` leaves out may be added to it."""
        if self.shape and found[-len(self.shape) :] != self.shape:
            raise ValueError(
                f"shape is {tuple(self.shape)}, but the data gives x the shape {tuple(found)}; "
                "pass that, or to apply several filters or matrices to one x, add a term for each "
                "or join them in torchpd.operators.Stack"
            )


class BlockParts(NamedTuple):
    """One variable's parts, and the names of the arguments they came in."""

    names: tuple[str, str, str]
    operator: Operator
    term: Term | None = None
    smooth: Smooth | None = None

    def terms(self) -> list[tuple[str, Term]]:
        pairs = zip(self.names[1:], (self.term, self.smooth), strict=True)
        return [(name, term) for name, term in pairs if term is not None]

    def with_logarithms_exact(self) -> BlockParts:
        """Their gradient is not Lipschitz, so they take the place of the prox if it can be had."""
        (name, exact, linearized), operator, term, smooth = self
        other = None if type(term) is NonNegative else term  # which they imply
        if not (
            isinstance(smooth, Logarithmic) and (other is None or isinstance(other, QuadraticForm))
        ):
            return self
        return BlockParts((name, linearized, exact), operator, smooth, other)


def _fitted(name: str, value: Term, merged: _Merged | None, kind: str) -> _Merged:
    if merged is None:
        raise TypeError(
            f"{name} must be {kind}, got {value!r}; pass the whole objective to torchpd.Minimize, "
            "which splits it itself"
        )
    return merged


def exact_term(name: str, value: Exact) -> Term | None:
    if isinstance(value, Expression):
        return _fitted(name, value, as_exact(value), "one term with a prox, or quadratic")
    if value is None or isinstance(value, Proximable | QuadraticForm):
        return value
    raise TypeError(
        f"{name} must be a term with a prox or a quadratic, got {arguments.describe(value)}; "
        "pass smooth terms in the smooth place and wrap your own prox in torchpd.terms.Prox"
    )


def smooth_term(name: str, value: Linearized) -> Smooth | None:
    if isinstance(value, Expression):
        return _fitted(name, value, as_smooth(value), "smooth in all its terms")
    if value is None or isinstance(value, Smooth):
        return value
    if callable(value):
        return Differentiable(value)
    raise TypeError(
        f"{name} must be a smooth term or a differentiable callable, got "
        f"{arguments.describe(value)}; pass nonsmooth terms as g"
    )


def _constraint_ndim(parts: Sequence[BlockParts], given: int | None) -> int:
    fixed = {block.operator.output_ndim for block in parts} - {None}
    if len(fixed) > 1:
        raise ValueError("B and C must give results with the same number of dimensions")
    of_terms = (term.ndim for block in parts for _, term in block.terms())
    return (fixed.pop() or 1) if fixed else given or max([1, *of_terms])


def _first_guess(parts: Sequence[BlockParts], like: Tensor) -> Tensor | None:
    """A tensor shaped like the constraints, if the parts' data says."""
    for block in parts:
        shape = block.operator.torchpd_input_shape()
        examples = [term.torchpd_example(like) for _, term in block.terms()]
        for example in (*examples, None if shape is None else like.new_zeros(shape)):
            if example is not None:
                with blame(block.names[0], example.shape):
                    return block.operator(example)
    return None


def _ndim_of_value(block: BlockParts, x: Tensor) -> int | None:
    """A function that sums over several dimensions of x makes them one problem."""
    if not isinstance(block.smooth, Differentiable):
        return None
    with blame(block.names[2], x.shape):
        try:
            value = block.smooth.value(x)
        except RuntimeError as error:
            advice = f"x is {x.dtype} on {x.device}, and a warm_start can give it another kind"
            raise RuntimeError(f"{error} ({advice})") from error
    return max(block.smooth.ndim, x.ndim - value.ndim) if isinstance(value, Tensor) else None


@torch.no_grad()
def _constraints(
    parts: Sequence[BlockParts], b: Tensor, hints: Hints, like: Tensor
) -> tuple[Tensor, int]:
    """Zeros shaped like the constraints, and how many of their dimensions form one problem."""
    rows, (ndim, shape, start), last = b if b.ndim else _first_guess(parts, like), hints, parts[-1]
    if rows is None and shape is None:
        if start is None:
            raise ValueError(
                "the variable's shape cannot be inferred; pass it as shape=, or pass a warm_start"
            )
        shape = start.shape
    if shape is not None:
        x = like.new_zeros(shape)
        with blame("shape", shape if rows is None else rows.shape):
            rows = last.operator(x) + (0 if rows is None else rows)
        ndim = ndim or _ndim_of_value(last, x)
    assert rows is not None
    return torch.zeros_like(rows), _constraint_ndim(parts, ndim)


def widened(term: Term, x: Tensor, ndim: int) -> Tensor:
    """x broadcast to the batch of a term's own data."""
    if isinstance(term, Proximable):
        result = term.prox(x, x.new_ones(()))
    else:
        assert isinstance(term, Smooth)
        result = term.gradient(x)
        if type(term).gradient is Smooth.gradient:  # autograd sums over batch dimensions x lacks
            value = term.value(x)
            if value.ndim and value.shape != x.shape[: x.ndim - ndim]:
                if value.shape == x.shape:
                    raise ValueError("it must return one value per problem; sum over the last axis")
                result = value.reshape(value.shape + (1,) * ndim)
    return x.new_zeros(arguments.batch_shape({"x": x.shape, "its data": result.shape}))


@torch.no_grad()
def _variables(
    parts: Sequence[BlockParts], rows: Tensor, ndim: int
) -> tuple[list[Tensor], torch.Size, int]:
    """Zeros for each variable, the constraints' shape, and the number of batch dimensions."""
    for _ in range(2):  # the second pass spreads one block's batch to the other
        zeros = []
        for block in parts:
            own_ndim = block.operator.input_ndim or ndim
            with blame(f"the adjoint of {block.names[0]} (against b)", rows.shape):
                x = rows.new_zeros(block.operator.adjoint(rows).shape)
            for name, term in block.terms():
                with blame(name, x.shape):
                    x = widened(term, x, own_ndim)
            with blame(block.names[0], x.shape):
                rows = torch.zeros_like(rows + block.operator(x))
            zeros.append(x)
    if rows.ndim < ndim:
        raise ValueError(f"b must have at least {ndim} dimensions, got shape {tuple(rows.shape)}")
    return zeros, rows.shape, rows.ndim - ndim


def _named(parts: Sequence[BlockParts]) -> list[tuple[str, Part]]:
    return [pair for block in parts for pair in ((block.names[0], block.operator), *block.terms())]


def _tensors(parts: Sequence[BlockParts], b: Scalar | None) -> dict[str, Tensor]:
    tensors = {"b": b} if isinstance(b, Tensor) else {}
    for name, part in _named(parts):
        tensors.update(part.torchpd_tensors(name))
    return tensors


def _or_start(tensors: dict[str, Tensor], hints: Hints) -> dict[str, Tensor]:
    return tensors or {"warm_start": torch.zeros(()) if hints.start is None else hints.start}


def device_of(parts: Sequence[BlockParts], b: Scalar | None, hints: Hints) -> torch.device:
    return arguments.common_device(_or_start(_tensors(parts, b), hints))


def working_zero(
    tensors: dict[str, Tensor], hints: Hints, wide: bool
) -> tuple[Tensor, torch.dtype]:
    """A number in the dtype of the solve, and the dtype of the result."""
    tensors = _or_start(tensors, hints)
    dtype, device = arguments.result_dtype(tensors), arguments.common_device(tensors)
    working = torch.float64 if wide else arguments.working_dtype(dtype)
    like = torch.zeros((), dtype=working, device=device)
    shapes = [t.shape for t in tensors.values() if t.layout == torch.strided]
    require_arrays(3, [*shapes, hints.shape or ()], like, "a solve on these dense tensors")
    return like, dtype


def may_widen(device: torch.device, parts: Sequence[Part]) -> bool:
    """Growing penalties amplify rounding, and on a CPU float64 costs little.

    Users' code, which may close over float32 tensors, cannot be given float64.
    """
    is_cheap = device.type == "cpu" and widest_float(device) == torch.float64
    return is_cheap and all(part.torchpd_is_built_in() for part in parts)


def assemble(
    parts: Sequence[BlockParts], b: Scalar | None, hints: Hints, widen: bool = True
) -> tuple[Problem, torch.dtype, Iterator[arguments.Fault]]:
    """The problem in its working dtype, the dtype of the result, and lazy checks of the data."""
    b = 0.0 if b is None else arguments.number_or_tensor("b", b)
    tensors = _tensors(parts, b)
    for name, tensor in tensors.items():
        if tensor.is_complex():
            raise TypeError(f"{name} must be real; torchpd.Minimize takes complex data")
    wide = widen and may_widen(device_of(parts, b, hints), [part for _, part in _named(parts)])
    like, dtype = working_zero(tensors, hints, wide)
    parts = [BlockParts._make(converted(tuple(p), lambda t: t.to(like))) for p in parts]
    b = arguments.as_tensor(b, like.dtype, like.device)
    zeros, shape, batch_ndim = _variables(parts, *_constraints(parts, b, hints, like))
    hints.require_kept(zeros[-1].shape)
    if b.ndim and b.shape[batch_ndim - len(shape) :] != shape[batch_ndim:]:
        raise ValueError(f"b must end in shape {tuple(shape[batch_ndim:])}, got {tuple(b.shape)}")
    if len(parts) == 1:
        b = parts[0].operator.torchpd_observed(b.expand(shape))
    blocks = tuple(
        Block(block.operator, zero, batch_ndim, term=block.term, smooth=block.smooth)
        for block, zero in zip(parts, zeros, strict=True)
    )

    def faults() -> Iterator[arguments.Fault]:
        for block, zero in zip(parts, zeros, strict=True):
            operators = [(block.names[0], block.operator)]
            for name, term in block.terms():
                yield from term.torchpd_faults()
                inner = [m for _, m in term.torchpd_members() if isinstance(m, Operator)]
                operators += [(f"the operator of {name}", member) for member in inner]
            for name, operator in operators:
                if not operator.torchpd_is_built_in():
                    yield adjoint_fault(name, operator, zero, batch_ndim)

    return Problem(blocks, b.expand(shape)), dtype, faults()
