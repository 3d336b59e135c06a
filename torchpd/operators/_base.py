"""What the methods need to know of a linear map."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor

from .._base.batch import Scalar, entry_bound, on_grid
from .._base.krylov import largest_eigenvalue
from .._base.part import Part
from .._base.spectrum import Spectrum

_Arithmetic = Callable[["Operator", object], "Operator"]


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
    # Expressions derive from this class, so their module `_algebra` defines these.
    T: Operator
    __matmul__: ClassVar[_Arithmetic]
    __rmatmul__: ClassVar[_Arithmetic]
    __add__: ClassVar[_Arithmetic]
    __radd__: ClassVar[_Arithmetic]
    __sub__: ClassVar[_Arithmetic]
    __mul__: ClassVar[_Arithmetic]
    __rmul__: ClassVar[_Arithmetic]
    __truediv__: ClassVar[_Arithmetic]

    @abc.abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """Ax."""

    @abc.abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Aᵀy, which is the conjugate transpose for complex numbers."""

    def __call__(self, x: Tensor) -> Tensor:
        return self.apply(x)

    def __rsub__(self, other: object) -> Operator:
        return (-self).__radd__(other)

    def __neg__(self) -> Operator:
        return self * -1.0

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


def added_ndim(operator: Operator) -> int:
    """How many more dimensions Ax has than x; negative if it has fewer."""
    return (operator.output_ndim or 0) - (operator.input_ndim or 0)
