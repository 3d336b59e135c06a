"""Sums, multiples, compositions and shifts of terms, kept as they were typed.

Tensors are folded only in `torchpd_summands`, so a stored objective follows its parameters.
"""

from __future__ import annotations

import abc
import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import Scalar
from .._base.part import brief
from ..operators import Identity, Operator, Scaling
from ..operators._algebra import factor_formula, product
from ..operators._composite import as_operator
from ._base import Summand, Term
from ._multiples import multiplied
from ._quadratic import LeastSquares, SquaredDistance
from ._sets import Equal

_DEEPEST = 32  # levels of an expression that is kept as a tree


def _chained(outer: Operator | None, inner: Operator | None) -> Operator | None:
    """outer @ inner, where None stands for the identity in the arguments and in the result."""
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
    floats = {name: tensor for name, tensor in tensors.items() if tensor.real.is_floating_point()}
    dtype = arguments.result_dtype(floats) if floats else torch.get_default_dtype()
    x = arguments.as_tensor(shift, dtype, arguments.common_device(tensors))
    x = x if shape is None else x + x.new_zeros(shape)
    return operator.torchpd_converted(lambda tensor: tensor.to(x.real))(x)


def _observed(summand: Summand) -> Summand:
    """The summand with its data made finite where its operator excludes entries."""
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
    """The summand, with a `LeastSquares` rewritten as a `SquaredDistance` after an operator."""
    term, operator, offset = summand
    if type(term) is not LeastSquares:
        return summand
    moved = None if offset is None else _image(term.A, offset)
    distance = SquaredDistance(term.A.torchpd_observed(term.b))
    return Summand(distance, _chained(term.A, operator), moved)


class Expression(Term):
    """A term that is made of others. A layer takes it apart with `torchpd_summands`."""


def _enclosed(term: Term, *loose: type[Term]) -> str:
    """The term's formula, in brackets if it is of a kind that binds too loosely."""
    return f"({term.torchpd_formula()})" if isinstance(term, loose) else term.torchpd_formula()


class Added(Expression):
    """A flat sum of terms."""

    terms: tuple[Term, ...]

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = tuple([t for s in terms for t in (s.terms if isinstance(s, Added) else (s,))])

    def torchpd_summands(self) -> list[Summand]:
        return [summand for term in self.terms for summand in term.torchpd_summands()]

    def torchpd_formula(self) -> str:
        return " + ".join(term.torchpd_formula() for term in self.terms)


class Modified(Expression, abc.ABC):
    """An expression that does one thing to each summand of its term."""

    term: Term

    @abc.abstractmethod
    def changed(self, summand: Summand) -> Summand:
        """What becomes of one summand."""

    def torchpd_summands(self) -> list[Summand]:
        return list(map(self.changed, self.term.torchpd_summands()))


class Scaled(Modified):
    """factor · term, or term / factor."""

    def __init__(self, term: Term, factor: object, *, divides: bool = False) -> None:
        if isinstance(factor, (Term, Operator)):
            raise TypeError(
                f"a term is scaled by a number or a tensor, got {arguments.describe(factor)}; "
                "add terms with +, and write term @ operator for term(operator(x))"
            )
        if divides and arguments.is_number(factor):
            factor, divides = 1 / arguments.number("a term's divisor", factor, positive=True), False
        self.term, self.divides = _shallow(term), divides
        self.factor = arguments.coefficient("a term's factor", factor)

    def changed(self, summand: Summand) -> Summand:
        factor, summand = 1 / self.factor if self.divides else self.factor, opened(summand)
        return summand._replace(term=multiplied(summand.term, factor))

    def torchpd_formula(self) -> str:
        term, factor = _enclosed(self.term, Added), brief(self.factor)
        return f"{term} / {factor}" if self.divides else f"{factor} * {term}"


class Composed(Modified):
    """term(operator(x))."""

    def __init__(self, term: Term, operator: Operator) -> None:
        self.term, self.operator = _shallow(term), operator

    def changed(self, summand: Summand) -> Summand:
        return _observed(summand._replace(operator=_chained(summand.operator, self.operator)))

    def torchpd_formula(self) -> str:
        operator = factor_formula(self.operator)
        scaled = " * " in operator and not operator.startswith("(")
        return f"{_enclosed(self.term, Added)} @ {f'({operator})' if scaled else operator}"


class Shifted(Modified):
    """term(x − by)."""

    def __init__(self, term: Term, by: Scalar) -> None:
        self.term, self.by = _shallow(term), arguments.number_or_tensor("by", by, or_complex=True)

    def changed(self, summand: Summand) -> Summand:
        term, operator, offset = summand
        moved = self.by if operator is None else _image(operator, self.by)
        return Summand(term, operator, (0.0 if offset is None else offset) - moved)

    def torchpd_formula(self) -> str:
        return f"{_enclosed(self.term, Added, Scaled, Composed)}.shifted({brief(self.by)})"


class Nested(Expression):
    """A deep expression as a flat tuple of steps, since its tree would overflow Python's stack.

    None opens a bracket. A `Modified`, whose own term is the empty sum, closes it and acts on all
    summands in it. Any other step is a term to add.
    """

    def __init__(self, term: Term) -> None:
        self.steps = tuple(_steps(term))

    def torchpd_summands(self) -> list[Summand]:
        brackets: list[list[Summand]] = [[]]
        for step in self.steps:
            if step is None:
                brackets.append([])
            elif isinstance(step, Modified):
                inner = brackets.pop()
                brackets[-1] += map(step.changed, inner)
            else:
                brackets[-1] += step.torchpd_summands()
        return brackets[0]

    def torchpd_formula(self) -> str:
        return f"(a sum in {self.steps.count(None)} brackets)"


def _steps(term: Term) -> Sequence[Term | None]:
    """The expression as the steps of a `Nested`."""
    if isinstance(term, Added):
        return [step for member in term.terms for step in _steps(member)]
    if isinstance(term, Modified):
        closing = copy.copy(term)
        closing.term = Added(())
        return None, *_steps(term.term), closing
    return term.steps if isinstance(term, Nested) else (term,)


def _depth(term: Term) -> int:
    """How many levels of `Modified` lie above its deepest term. A `Nested` counts as too deep."""
    if isinstance(term, Added):
        return max([_depth(member) for member in term.terms])
    if isinstance(term, Modified):
        return 1 + _depth(term.term)
    return _DEEPEST if isinstance(term, Nested) else 0


def _shallow(term: Term) -> Term:
    """The term itself, or as a `Nested` if it is too deep."""
    return Nested(term) if _depth(term) >= _DEEPEST else term


def _sum(term: Term, other: object) -> Term:
    """term + other, where the only number allowed is the 0 at which Python's sum() starts."""
    if isinstance(other, Term):
        return Added((term, other))
    if arguments.is_number(other) and other == 0:
        return term
    raise TypeError(
        f"only a term can be added to a term, got {arguments.describe(other)}; leave constants "
        "out, and wrap a function in torchpd.terms.Differentiable or Prox"
    )


Term.__add__ = Term.__radd__ = _sum
Term.__mul__ = Term.__rmul__ = lambda term, factor: Scaled(term, factor)
Term.__truediv__ = lambda term, divisor: Scaled(term, divisor, divides=True)
Term.__matmul__ = lambda term, A: Composed(
    term, as_operator("the right side of term @ operator", A)
)
Term.shifted = lambda term, by: Shifted(term, by)
