"""Sums, multiples, compositions and shifts of terms, kept as they were typed.

Tensors are folded only in `torchpd_summands`, so a stored objective follows its parameters.
"""

from __future__ import annotations

import abc
import copy
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import Scalar
from .._base.part import brief
from ..operators import Identity, Operator, Scaling
from ..operators._algebra import factor_formula, product
from ._base import Algebra, Term, factor_fault
from ._base import Summand as Summand
from ._multiples import multiplied
from ._quadratic import LeastSquares, SquaredDistance
from ._sets import Equal


def _chained(outer: Operator | None, inner: Operator | None) -> Operator | None:
    chain = product(*[part for part in (outer, inner) if part is not None])
    return None if type(chain) is Identity else chain


def _image(operator: Operator, shift: Scalar) -> Scalar:
    """operator(shift), for a shift that stands for a tensor shaped like x."""
    if type(operator) is Scaling:
        return operator.factor * shift
    tensors = operator.torchpd_tensors("operator")
    shape = operator.torchpd_input_shape()
    if isinstance(shift, Tensor):
        tensors["shift"] = shift
    if shape is None and getattr(shift, "ndim", 0) < (operator.input_ndim or 1):
        raise ValueError(
            f"a shift that {operator.torchpd_formula()} acts on must have the shape of x, got "
            f"{arguments.describe(shift)}; expand it, or shift the term before composing it"
        )
    floats = {name: tensor for name, tensor in tensors.items() if tensor.is_floating_point()}
    dtype = arguments.result_dtype(floats) if floats else torch.get_default_dtype()
    x = arguments.as_tensor(shift, dtype, arguments.common_device(tensors))
    x = x if shape is None else x + x.new_zeros(shape)
    return operator.torchpd_converted(lambda tensor: tensor.to(x))(x)


def _observed(summand: Summand) -> Summand:
    """With its data made finite where the operator excludes entries, as in `LeastSquares`."""
    term, operator, offset = summand
    if operator is None:
        return summand
    name = "target" if type(term) is SquaredDistance else "b" if type(term) is Equal else None
    if name and isinstance(data := getattr(term, name), Tensor) and data.ndim:
        term = copy.copy(term)
        setattr(term, name, operator.torchpd_observed(data))
    if isinstance(offset, Tensor) and offset.ndim:
        offset = operator.torchpd_observed(offset)
    return Summand(term, operator, offset)


def opened(summand: Summand) -> Summand:
    """With the operator of a `LeastSquares` moved out of the term."""
    term, operator, offset = summand
    if type(term) is not LeastSquares:
        return summand
    moved = None if offset is None else _image(term.A, offset)
    distance = SquaredDistance(term.A.torchpd_observed(term.b))
    return Summand(distance, _chained(term.A, operator), moved)


class Expression(Term, abc.ABC):
    """A layer takes it apart with `torchpd_summands`."""

    @abc.abstractmethod
    def torchpd_summands(self) -> list[Summand]: ...

    def torchpd_faults(self) -> Iterator[arguments.Fault]:
        for _, member in self.torchpd_members():
            if isinstance(member, Term):
                yield from member.torchpd_faults()

    def __repr__(self) -> str:
        return self.torchpd_formula()


def _enclosed(term: Term, *loose: type[Term]) -> str:
    return f"({term.torchpd_formula()})" if isinstance(term, loose) else term.torchpd_formula()


class Added(Expression):
    terms: tuple[Term, ...]

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = tuple([t for s in terms for t in (s.terms if isinstance(s, Added) else (s,))])

    def torchpd_summands(self) -> list[Summand]:
        return [summand for term in self.terms for summand in term.torchpd_summands()]

    def torchpd_formula(self) -> str:
        return " + ".join(term.torchpd_formula() for term in self.terms)


class Scaled(Expression):
    """factor · term, or term / factor."""

    def __init__(self, term: Term, factor: object, *, divides: bool = False) -> None:
        if isinstance(factor, (Term, Operator)):
            raise TypeError(
                f"a term is scaled by a number or a tensor, got {arguments.describe(factor)}; "
                "add terms with +, and write term @ operator for term(operator(x))"
            )
        if divides and arguments.is_number(factor):
            factor, divides = 1 / arguments.number("a term's divisor", factor, positive=True), False
        self.term, self.divides = term, divides
        self.factor = arguments.coefficient("a term's factor", factor)

    def torchpd_summands(self) -> list[Summand]:
        factor = 1 / self.factor if self.divides else self.factor
        summands = map(opened, self.term.torchpd_summands())
        return [summand._replace(term=multiplied(summand.term, factor)) for summand in summands]

    def torchpd_faults(self) -> Iterator[arguments.Fault]:
        if isinstance(self.factor, Tensor):
            yield factor_fault(self.factor, self.term)
        yield from super().torchpd_faults()

    def torchpd_formula(self) -> str:
        term, factor = _enclosed(self.term, Added), brief(self.factor)
        return f"{term} / {factor}" if self.divides else f"{factor} * {term}"


class Composed(Expression):
    def __init__(self, term: Term, operator: Operator) -> None:
        self.term, self.operator = term, operator

    def torchpd_summands(self) -> list[Summand]:
        return [
            _observed(summand._replace(operator=_chained(summand.operator, self.operator)))
            for summand in self.term.torchpd_summands()
        ]

    def torchpd_formula(self) -> str:
        operator = factor_formula(self.operator)
        scaled = " * " in operator and not operator.startswith("(")
        return f"{_enclosed(self.term, Added)} @ {f'({operator})' if scaled else operator}"


class Shifted(Expression):
    def __init__(self, term: Term, by: Scalar) -> None:
        self.term, self.by = term, arguments.number_or_tensor("by", by)

    def torchpd_summands(self) -> list[Summand]:
        summands = []
        for term, operator, offset in self.term.torchpd_summands():
            moved = self.by if operator is None else _image(operator, self.by)
            summands.append(Summand(term, operator, (0.0 if offset is None else offset) - moved))
        return summands

    def torchpd_formula(self) -> str:
        return f"{_enclosed(self.term, Added, Scaled, Composed)}.shifted({brief(self.by)})"


Term.torchpd_algebra = Algebra(Added, Scaled, Composed, Shifted)
