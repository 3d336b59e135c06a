"""From the arguments of `LALM` or `LADMM` to a problem in blocks, with every shape checked."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import arguments
from .._base.part import converted
from .._base.precision import full_precision
from .._methods.problem import Block, Problem
from .._torch.part_checks import adjoint_fault, blame
from ..operators import Operator
from ..operators._composite import as_operator
from ..terms import Differentiable, NonNegative, Proximable, Smooth
from ..terms._algebra import Expression
from ..terms._base import QuadraticForm, Term
from ..terms._logarithms import Logarithmic
from ..terms._merged import as_exact, as_smooth
from .shapes import Hints, Shape, with_batch_of


class _BlockParts(NamedTuple):
    """One variable's parts, and the names of the arguments that they came in."""

    operator: Operator
    term: Term | None
    smooth: Smooth | None
    operator_name: str
    term_name: str
    smooth_name: str

    def terms(self) -> dict[str, Term]:
        """Returns those that were given, by name."""
        named = {self.term_name: self.term, self.smooth_name: self.smooth}
        return {name: term for name, term in named.items() if term is not None}


def _exact_term(name: str, value: object) -> Term | None:
    """Returns the argument as one term that a subproblem can keep exactly."""
    term = as_exact(value) if isinstance(value, Expression) else value
    if value is None or isinstance(term, Proximable | QuadraticForm):
        return term  # type: ignore[return-value]
    raise TypeError(
        f"{name} must be a term with a prox or a quadratic, got {arguments.describe(value)}; pass "
        "smooth terms in the smooth place, wrap your own prox in torchpd.terms.Prox, or pass the "
        "whole objective to torchpd.Minimize, which splits it itself"
    )


def _smooth_term(name: str, value: object) -> Smooth | None:
    """Returns the argument as one term that an update can linearize."""
    term = as_smooth(value) if isinstance(value, Expression) else value
    if value is None or isinstance(term, Smooth):
        return term  # type: ignore[return-value]
    if callable(value):
        return Differentiable(value)
    raise TypeError(
        f"{name} must be a smooth term, a sum of those or a differentiable callable, got "
        f"{arguments.describe(value)}; pass a nonsmooth term as g, or pass the whole objective to "
        "torchpd.Minimize, which splits it itself"
    )


def _block_parts(
    names: Sequence[str], operator: object, term: Any, smooth: Any = None
) -> _BlockParts:
    """Checks one variable's arguments. `names` has the letter of each."""
    operator_name, term_name, smooth_name = names
    operator = as_operator(operator_name, operator)
    term, smooth = _exact_term(term_name, term), _smooth_term(smooth_name, smooth)
    other = None if type(term) is NonNegative else term  # a logarithm implies it
    if isinstance(smooth, Logarithmic) and (other is None or isinstance(other, QuadraticForm)):
        # Its gradient is not Lipschitz, so it takes the place of the prox where that can be had.
        return _BlockParts(operator, smooth, other, operator_name, smooth_name, term_name)
    return _BlockParts(operator, term, smooth, *names)


def _of_lalm(f: object, g: object, A: object, b: object) -> list[_BlockParts]:
    if A is None and b is not None:
        raise ValueError(
            "b was given without A; pass both, or neither and the shape of x as shape="
        )
    return [_block_parts("Agf", 0.0 if A is None else A, g, f)]


def _of_ladmm(f: Any, g: Any, h: Any, B: Any, C: Any, b: Any) -> list[_BlockParts]:
    if B is None and f is not None:
        raise ValueError("f was given without B; pass both or neither")
    z = _block_parts("Cgh", C, g, h)
    # y has no smooth term, so its third name is not used.
    return [z] if B is None else [_block_parts("Bf_", B, f), z]


def _constraint_ndim(parts: Sequence[_BlockParts], given: int | None) -> int:
    """Returns how many dimensions of b form one problem: by the operators, call or terms."""
    fixed = {block.operator.output_ndim for block in parts} - {None}
    if len(fixed) > 1:
        raise ValueError("B and C must give results with the same number of dimensions")
    of_terms = [term.ndim for block in parts for term in block.terms().values()]
    return (fixed.pop() or 1) if fixed else given or max([1, *of_terms])


def _example_rows(parts: Sequence[_BlockParts], like: Tensor) -> Tensor | None:
    """Returns a tensor shaped like the constraints, if the parts' data says."""
    for block in parts:
        shape = block.operator.torchpd_input_shape()
        examples = [term.torchpd_example(like) for term in block.terms().values()]
        for example in (*examples, None if shape is None else like.new_zeros(shape)):
            if example is not None:
                with blame(block.operator_name, example.shape):
                    return block.operator(example)
    return None


def _summed_ndim(block: _BlockParts, x: Tensor) -> int | None:
    """Returns how many dimensions of x the user's function sums over: they form one problem."""
    if not isinstance(block.smooth, Differentiable):
        return None
    with blame(block.smooth_name, x.shape):
        try:
            value = block.smooth.value(x)
        except RuntimeError as error:
            advice = f"x is {x.dtype} on {x.device}, and a warm_start can give it another kind"
            raise RuntimeError(f"{error} ({advice})") from error
    return max(block.smooth.ndim, x.ndim - value.ndim) if isinstance(value, Tensor) else None


def _first_rows(parts: Sequence[_BlockParts], b: Tensor, hints: Hints) -> tuple[Tensor, int]:
    """Returns zeros like the constraints, perhaps without their batch, and one problem's ndim."""
    rows: Any = b if b.ndim else _example_rows(parts, b)
    ndim, last = hints.ndim, parts[-1]
    if hints.shape or rows is None:
        x = b.new_zeros(hints.shape or hints.shape_of_start())
        with blame("shape", (x if rows is None else rows).shape):
            rows = last.operator(x) + (0 if rows is None else rows)
        ndim = ndim or _summed_ndim(last, x)
    return torch.zeros_like(rows), _constraint_ndim(parts, ndim)


def _problem(parts: Sequence[_BlockParts], b: Tensor, hints: Hints) -> Problem:
    """Finds the shapes of the variables and of b, each with the whole batch."""
    with torch.no_grad():
        rows, ndim = _first_rows(parts, b, hints)
        for _ in range(2):  # the second pass spreads one block's batch to the other
            blocks = []
            for own in parts:
                with blame(f"the adjoint of {own.operator_name} (against b)", rows.shape):
                    x = rows.new_zeros(own.operator.adjoint(rows).shape)
                for name, term in own.terms().items():
                    with blame(name, x.shape):
                        x = with_batch_of(term, x, own.operator.input_ndim or ndim)
                with blame(own.operator_name, x.shape):
                    rows = torch.zeros_like(rows + own.operator(x))
                count = rows.ndim - ndim
                blocks.append(Block(own.operator, x, count, term=own.term, smooth=own.smooth))
    if count < 0:
        raise ValueError(f"b must have at least {ndim} dimensions, got shape {tuple(rows.shape)}")
    hints.require_kept(x.shape)
    if b.ndim and b.shape[-ndim:] != rows.shape[count:]:
        raise ValueError(f"b must end in shape {tuple(rows.shape[count:])}, got {tuple(b.shape)}")
    b = b.expand_as(rows)
    return Problem(tuple(blocks), own.operator.torchpd_observed(b) if len(parts) == 1 else b)


class StatedBlocks:
    """A call of `LALM` or `LADMM`, with the terms, operators and b that were `given`, in order.

    Attributes:
        problem: In the working dtype.
        dtype: That of the result.
        tensors: All of the user's, by name.
        has_b: False if b is known to be zero.
    """

    def __init__(
        self, algorithm: str, ndim: int | None, shape: Shape, given: Any, start: Any = None
    ) -> None:
        self.algorithm, b = algorithm, given[-1]
        parts = (_of_lalm if algorithm == "LALM" else _of_ladmm)(*given)
        b = 0.0 if b is None else arguments.number_or_tensor("b", b)
        self.tensors = {"b": b} if isinstance(b, Tensor) else {}
        self.has_b = bool(self.tensors or b)
        for block in parts:
            for name, part in {block.operator_name: block.operator, **block.terms()}.items():
                self.tensors.update(part.torchpd_tensors(name))
        for name, tensor in self.tensors.items():
            if tensor.is_complex():
                raise TypeError(f"{name} must be real; torchpd.Minimize takes complex data")
        hints = Hints(self.tensors, ndim, shape, start)
        like, self.dtype = hints.like, hints.dtype
        with full_precision(like.device):
            self._parts = [
                _BlockParts._make(converted(tuple(p), lambda t: t.to(like))) for p in parts
            ]
            b = arguments.as_tensor(b, like.dtype, like.device)
            self.problem: Any = _problem(self._parts, b, hints)

    def faults(self) -> Iterator[arguments.Fault]:
        """Checks the terms' data, and the adjoints of the user's own operators."""
        for parts, block in zip(self._parts, self.problem.blocks, strict=True):
            operators: list[Any] = [(parts.operator_name, parts.operator)]
            for name, term in parts.terms().items():
                yield from term.torchpd_faults()
                operators += [(f"the operator of {name}", m) for _, m in term.torchpd_members()]
            for name, operator in operators:
                if isinstance(operator, Operator) and not operator.torchpd_is_built_in():
                    yield adjoint_fault(name, operator, block.zero, block.batch_ndim)

    def shown_x(self, variables: Sequence[Tensor]) -> Any:
        """Returns `LALM`'s x, or `LADMM`'s pair (y, z), in which y is empty if there is no B."""
        *y, z = [variable.to(self.dtype) for variable in variables]
        if self.algorithm == "LALM":
            return z
        return y[0] if y else z.new_zeros(*z.shape[: self.problem.batch_ndim], 0), z
