"""What the methods need to know of a linear map."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from .._base.batch import Scalar, entry_bound, on_grid
from .._base.krylov import largest_eigenvalue
from .._base.part import Part
from .._base.spectrum import Spectrum


class Algebra(NamedTuple):
    """What builds expressions. They derive from `Operator`, so their module fills this in."""

    composition: Callable[[object, object], Operator]
    total: Callable[[object, object, float], Operator]
    multiple: Callable[[object, Operator], Operator]
    quotient: Callable[[Operator, object], Operator]
    transposed: Callable[[Operator], Operator]


class _Transpose:
    """Unlike a property, it lets a subclass keep an attribute of its own under the name."""

    def __get__(self, operator: Operator, owner: type | None = None) -> Operator:
        return self if operator is None else operator.torchpd_algebra.transposed(operator)


class Operator(Part, abc.ABC):
    """A linear map A. A subclass defines `apply` and `adjoint` on batched tensors.

    `A @ B`, `A + B`, `A - B`, `factor * A` and `A.T` are operators too.

    Attributes:
        input_ndim: Trailing dimensions of x that belong to one problem; None if A acts entry by
            entry and so suits any number.
        output_ndim: The same for Ax.
    """

    input_ndim: int | None = 1
    output_ndim: int | None = 1
    T = _Transpose()
    torchpd_algebra: ClassVar[Algebra]

    @abc.abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """Ax."""

    @abc.abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Aᵀy, which is the conjugate transpose for complex numbers."""

    def __call__(self, x: Tensor) -> Tensor:
        return self.apply(x)

    def __matmul__(self, other: object) -> Operator:
        return self.torchpd_algebra.composition(self, other)

    def __rmatmul__(self, other: object) -> Operator:
        return self.torchpd_algebra.composition(other, self)

    def __add__(self, other: object) -> Operator:
        return self.torchpd_algebra.total(self, other, 1.0)

    def __radd__(self, other: object) -> Operator:
        return self.torchpd_algebra.total(other, self, 1.0)

    def __sub__(self, other: object) -> Operator:
        return self.torchpd_algebra.total(self, other, -1.0)

    def __rsub__(self, other: object) -> Operator:
        return (-self).__radd__(other)

    def __mul__(self, factor: float | Tensor) -> Operator:
        return self.torchpd_algebra.multiple(factor, self)

    def __rmul__(self, factor: float | Tensor) -> Operator:
        return self * factor

    def __neg__(self) -> Operator:
        return self * -1.0

    def __truediv__(self, divisor: float | Tensor) -> Operator:
        return self.torchpd_algebra.quotient(self, divisor)

    def norm(self, x: Tensor) -> Tensor:
        """A close upper bound of ‖A‖₂ on inputs shaped like `x`, broadcasting over the batch."""
        x = self.adjoint(self.apply(x))
        count = x.ndim - (self.input_ndim or 1)
        if x.is_complex():  # the hooks know only real numbers
            return largest_eigenvalue(self.T @ self, x, count).sqrt()
        squared = self.torchpd_squared_norm(x, count)
        return torch.as_tensor(squared, dtype=x.dtype, device=x.device).sqrt()

    def torchpd_squared_norm(self, x: Tensor, batch_ndim: int) -> Scalar:
        """An upper bound of ‖A‖². `x` has all batch dimensions of the problem."""
        gram = self.torchpd_gram(x)
        if gram is None:
            return on_grid(largest_eigenvalue(lambda v: self.adjoint(self.apply(v)), x, batch_ndim))
        return entry_bound(gram.values, x, batch_ndim, upper=True)

    def torchpd_gram(self, x: Tensor) -> Spectrum | None:
        """AᵀA, if a fast transform diagonalizes it."""
        transfer = self.torchpd_transfer(x)
        return transfer and transfer.squared()

    def torchpd_transfer(self, x: Tensor) -> Spectrum | None:
        """A itself, if a fast transform diagonalizes it. The values may be complex."""
        return None

    def torchpd_is_opaque(self) -> bool:
        """Whether it holds a function that does not say which dimensions it mixes."""
        members = (member for _, member in self.torchpd_members())
        return any(isinstance(m, Operator) and m.torchpd_is_opaque() for m in members)

    def torchpd_matrix(self, x: Tensor) -> Tensor | None:
        """A as a dense matrix, if x holds vectors and that is affordable."""
        return None

    def torchpd_observed(self, data: Tensor) -> Tensor:
        """Data to compare with Ax, made finite in the entries that A excludes."""
        return data

    def torchpd_input_shape(self) -> tuple[int, ...] | None:
        """The shape of one problem's x, if the operator fixes it."""
        return None
