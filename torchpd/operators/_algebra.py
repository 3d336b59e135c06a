"""Products, sums and transposes of operators. Tensors are never folded, so they stay fresh."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import Scalar, tensor_of, total
from .._base.part import brief
from .._base.spectrum import Spectrum, combined
from ._base import Operator, added_ndim
from ._composite import as_operator, matrices_of
from ._diagonal import Identity, Mask, Scaling
from ._matrix import Dense, Sparse
from ._stencil import FiniteDifference

_DIAGONAL = (Scaling, Identity, Mask)  # as exact types: a user's subclass may do anything


def _is_uniform(operator: Operator) -> bool:
    """Whether it multiplies all entries by one value, and so commutes with every map."""
    return type(operator) is Scaling and not getattr(operator.factor, "ndim", 0)


def factor_formula(operator: Operator) -> str:
    """The operator's formula, in brackets where it could not stand beside an @ without them."""
    text = operator.torchpd_formula()
    return f"({text})" if isinstance(operator, Sum) or text.startswith("-") else text


class Product(Operator):
    """operators[0](operators[1](... x))."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        self.operators = tuple(operators)
        # The dimensions of x that some factor needs, and those that the factors so far have added.
        needed, added = 0, 0
        for part in reversed(self.operators):
            if part.input_ndim is not None:
                needed = max(needed, part.input_ndim - added, 1)
            added += added_ndim(part)
        self.input_ndim = needed or None
        self.output_ndim = needed + added if needed else None

    def apply(self, x: Tensor) -> Tensor:
        for part in reversed(self.operators):
            x = part.apply(x)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        for part in self.operators:
            y = part.adjoint(y)
        return y

    def torchpd_squared_norm(self, x: Tensor, batch_ndim: int) -> Scalar:
        if sum(not _is_uniform(part) for part in self.operators) > 1:
            return super().torchpd_squared_norm(x, batch_ndim)  # a product of norms can be loose
        return math.prod(part.torchpd_squared_norm(x, batch_ndim) for part in self.operators)

    def torchpd_transfer(self, x: Tensor) -> Spectrum | None:
        return combined(math.prod, _transfers(self.operators, x))

    def torchpd_gram(self, x: Tensor) -> Spectrum | None:
        if gram := super().torchpd_gram(x):
            return gram
        # (AB)ᵀAB = Bᵀ(AᵀA)B, so the outermost map need not be diagonal itself.
        ordered = sorted(self.operators, key=_is_uniform)
        inner = combined(math.prod, _transfers(ordered[1:], x))
        return inner and combined(math.prod, [ordered[0].torchpd_gram(x), inner.squared()])

    def torchpd_matrix(self, x: Tensor) -> Tensor | None:
        """Diagonal factors collect in `scale`, and never become matrices beside a dense one."""
        if (self.input_ndim or 1) > 1:
            return None
        matrix, scale = None, x.new_ones(())
        for part in reversed(self.operators):
            if type(part) not in _DIAGONAL:
                if (own := part.torchpd_matrix(x)) is None:
                    return None
                own = own * torch.atleast_1d(scale).unsqueeze(-2)
                matrix, scale = own if matrix is None else own @ matrix, x.new_ones(())
            else:
                scale = part.apply(scale)
            x = part.apply(x)
        if matrix is None:
            return Scaling(scale).torchpd_matrix(x)
        return torch.atleast_1d(scale).unsqueeze(-1) * matrix

    def torchpd_observed(self, data: Tensor) -> Tensor:
        """Asks the outermost factors, up to the first that is not diagonal."""
        for part in self.operators:
            data = part.torchpd_observed(data)
            if type(part) not in _DIAGONAL:
                break
        return data

    def torchpd_input_shape(self) -> tuple[int, ...] | None:
        """Asks the innermost factor that is not diagonal, if it covers all of a problem's x."""
        inner = [part for part in self.operators if type(part) not in _DIAGONAL]
        shape = inner[-1].torchpd_input_shape() if inner else None
        return shape if shape is not None and len(shape) == self.input_ndim else None

    def torchpd_formula(self) -> str:
        first, *rest = self.operators
        tail = " @ ".join(factor_formula(part) for part in rest)
        if type(first) is not Scaling:
            return f"{factor_formula(first)} @ {tail}"
        factor = brief(first.factor)
        return f"-{tail}" if factor == "-1" else f"{factor} * {tail}"


def _transfers(operators: Sequence[Operator], x: Tensor) -> list[Spectrum | None]:
    """The spectra of a product's factors, innermost first. The Laplacian DᵀD counts as one."""
    found: list[Spectrum | None] = []
    rest = list(operators)
    while rest:
        part = rest.pop()
        outer = rest[-1].operator if rest and isinstance(rest[-1], Transposed) else None
        if type(part) is type(outer) is FiniteDifference and vars(part) == vars(outer):
            rest.pop()
            found.append(part.torchpd_gram(x))
        else:
            found.append(part.torchpd_transfer(x))
        if found[-1] is None:  # the maps outside it may see another shape than x's
            break
    return found


class Sum(Operator):
    """operators[0](x) + operators[1](x) + ..."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        self.operators = tuple(operators)
        known = [part for part in self.operators if not part.torchpd_is_opaque()]
        shapes = {part.torchpd_input_shape() for part in self.operators} - {None}
        added = {added_ndim(part) for part in known}
        if len(added) > 1 or len({shape[-1] for shape in shapes if shape}) > 1:
            raise ValueError(
                f"the operators of {self!r} must take one shape and give one shape; to keep their "
                "results apart use torchpd.operators.Stack"
            )
        self.input_ndim = max(part.input_ndim or 0 for part in self.operators) or None
        self.output_ndim = max(part.output_ndim or 0 for part in self.operators) or None

    def apply(self, x: Tensor) -> Tensor:
        return total([part.apply(x) for part in self.operators])

    def adjoint(self, y: Tensor) -> Tensor:
        return total([part.adjoint(y) for part in self.operators])

    def torchpd_transfer(self, x: Tensor) -> Spectrum | None:
        return combined(sum, [part.torchpd_transfer(x) for part in self.operators])

    def torchpd_matrix(self, x: Tensor) -> Tensor | None:
        matrices = matrices_of(self.operators, x)
        return total(matrices) if matrices else None

    def torchpd_observed(self, data: Tensor) -> Tensor:
        """Zeroes what is not finite where all addends exclude it."""
        excluded = ~data.isfinite()
        for part in self.operators:
            excluded = excluded & part.torchpd_observed(data).isfinite()
        return torch.where(excluded, 0, data)

    def torchpd_input_shape(self) -> tuple[int, ...] | None:
        shapes = (part.torchpd_input_shape() for part in self.operators)
        return next((shape for shape in shapes if shape and len(shape) == self.input_ndim), None)

    def torchpd_formula(self) -> str:
        return " + ".join(part.torchpd_formula() for part in self.operators).replace("+ -", "- ")


class Transposed(Operator):
    """The adjoint of an operator that is no product, sum or transpose."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.input_ndim, self.output_ndim = operator.output_ndim, operator.input_ndim

    def apply(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.apply(y)

    def torchpd_squared_norm(self, x: Tensor, batch_ndim: int) -> Scalar:
        return self.operator.torchpd_squared_norm(self.apply(x), batch_ndim)

    def torchpd_transfer(self, x: Tensor) -> Spectrum | None:
        transfer = self.operator.torchpd_transfer(x)
        return transfer and transfer._replace(values=tensor_of(transfer.values).conj())

    def torchpd_matrix(self, x: Tensor) -> Tensor | None:
        matrix = self.operator.torchpd_matrix(self.apply(x))
        return None if matrix is None else matrix.mT

    def torchpd_input_shape(self) -> tuple[int, ...] | None:
        inner = self.operator
        return (inner.matrix.shape[-2],) if isinstance(inner, (Dense, Sparse)) else None

    def torchpd_formula(self) -> str:
        return f"{self.operator.torchpd_formula()}.T"


def _members(kind: Any, operator: Any) -> tuple[Any, ...]:
    """The operators in a product or sum of this kind, or else the operator alone."""
    return operator.operators if isinstance(operator, kind) else (operator,)


def product(*operators: Operator) -> Operator:
    """The product as one flat operator, with all numbers merged into one factor in front."""
    number, kept = 1.0, []
    for operator in operators:
        for part in _members(Product, operator):
            if type(part) in _DIAGONAL and isinstance(part.factor, float):
                number = number * part.factor
            else:
                kept.append(part)
    if number != 1:
        kept.insert(0, Scaling(number))
    return Product(kept) if len(kept) > 1 else kept[0] if kept else Identity()


def _composition(outer: object, inner: object) -> Operator:
    """outer @ inner, where either may be anything that stands for an operator."""
    if isinstance(inner, Tensor) and inner.layout == torch.strided:
        raise TypeError(
            "operator @ tensor could mean two things; write operator(x) to apply it, or "
            "operator @ torchpd.operators.Dense(matrix) to compose it with a matrix"
        )
    return product(
        as_operator("the left side of @", outer), as_operator("the right side of @", inner)
    )


def _sum(first: object, second: object, sign: float = 1.0) -> Operator:
    """first + sign · second, as one flat operator."""
    left, right = (as_operator("each side of a sum of operators", side) for side in (first, second))
    parts = *_members(Sum, left), *_members(Sum, product(Scaling(sign), right))
    # Python's sum() starts from the number 0.
    kept = [p for p in parts if not (type(p) is Scaling and (p.factor == 0) is True)] or parts[:1]
    return Sum(kept) if len(kept) > 1 else kept[0]


def _multiple(operator: Operator, factor: object) -> Operator:
    """factor · operator, for a finite number or a tensor."""
    if isinstance(factor, Operator):
        raise TypeError("* scales an operator by a number or a tensor; compose operators with @")
    factor = arguments.number_or_tensor("the factor of an operator", factor, or_complex=True)
    if isinstance(factor, float) and abs(factor) == math.inf:
        raise ValueError(f"the factor of an operator must be finite, got {factor}")
    return product(Scaling(factor), operator)


def _quotient(operator: Operator, divisor: object) -> Operator:
    """operator / divisor, for a number."""
    divisor = arguments.number_or_tensor("the divisor of an operator", divisor)
    if isinstance(divisor, Tensor):  # its reciprocal would go stale in a stored operator
        raise TypeError("an operator is divided by numbers only; write (1 / tensor) * operator")
    if divisor == 0:
        raise ValueError("the divisor of an operator must not be zero")
    return operator * (1 / divisor)


def _transposed(operator: Operator) -> Operator:
    """The adjoint as an operator. It moves inside products and sums; a real diagonal is its own."""
    if isinstance(operator, Product):
        return product(*[_transposed(part) for part in reversed(operator.operators)])
    if isinstance(operator, Sum):
        return Sum([_transposed(part) for part in operator.operators])
    if isinstance(operator, Transposed):
        return operator.operator
    is_symmetric = type(operator) in _DIAGONAL and not arguments.is_complex(
        vars(operator)["factor"]
    )
    return operator if is_symmetric else Transposed(operator)


class _Transpose:
    """`Operator.T`. Unlike a property, it lets a subclass have its own attribute by that name."""

    def __get__(self, operator: Operator, owner: type | None = None) -> Operator:
        return self if operator is None else _transposed(operator)


Operator.T = _Transpose()  # type: ignore[assignment]
Operator.__matmul__ = _composition
Operator.__rmatmul__ = lambda inner, outer: _composition(outer, inner)
Operator.__add__ = _sum
Operator.__radd__ = lambda second, first: _sum(first, second)
Operator.__sub__ = lambda first, second: _sum(first, second, -1.0)
Operator.__mul__ = Operator.__rmul__ = _multiple
Operator.__truediv__ = _quotient
