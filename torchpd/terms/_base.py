"""What the methods need to know of a convex function."""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import Scalar, in_dtype
from .._base.krylov import LinearMap
from .._base.part import Part
from .._base.spectrum import Spectrum
from .._solution import NoObjective
from ..operators import Operator
from ..operators._autograd import vjp
from ..operators._composite import OperatorLike, as_operator

_Arithmetic = Callable[["Term", Any], "Term"]
_NOT_DIFFERENTIABLE = (
    "a smooth term must return a tensor that autograd can differentiate by x; "
    "write it in torch, without detach(), item() or NumPy"
)


class Summand(NamedTuple):
    """term(operator(x) + offset), where the term is no sum, composition or shift."""

    term: Term
    operator: Operator | None
    offset: Tensor | float | None

    @property
    def ndim(self) -> int:
        """The fewest trailing dimensions of x that one problem has."""
        term, A, _ = self
        if A is None or A.input_ndim is None:
            return term.ndim
        return A.input_ndim + max(term.ndim - (A.output_ndim or 0), 0)


class Term(Part):
    """A convex function of a batched variable.

    `f + g`, `factor * f`, `f @ operator` and `f.shifted(by)`, which is f(x − by), are terms too.

    Attributes:
        ndim: The fewest trailing dimensions of x that one problem has.
        modulus: A lower bound of the strong convexity modulus.
    """

    ndim: int = 1
    modulus: float = 0.0
    _non_negative: tuple[str, ...] = ()  # attributes that must not hold negative entries
    _shaped_like_x = ""  # the attribute, if any, whose tensor shows the shape of x
    torchpd_factors: tuple[Tensor, ...] = ()  # those folded in, whose signs are still unchecked

    # Expressions derive from this class, so their module `_algebra` defines these.
    __add__: ClassVar[_Arithmetic]
    __radd__: ClassVar[_Arithmetic]
    __mul__: ClassVar[_Arithmetic]
    __rmul__: ClassVar[_Arithmetic]
    __truediv__: ClassVar[_Arithmetic]
    __matmul__: ClassVar[_Arithmetic]
    shifted: ClassVar[Callable[..., Term]]

    def torchpd_summands(self) -> list[Summand]:
        """It as a sum of term(operator(x) + offset), in the order typed, with factors folded in."""
        return [Summand(self, None, None)]

    def torchpd_modulus(self, x: Tensor, batch_ndim: int) -> Scalar:
        """`modulus` per problem. Here and below, x has all batch dimensions of the problem."""
        return self.modulus

    def torchpd_addends(self, x: Tensor) -> Tensor:
        """Addends of the term's value at an x of its domain, after the batch dimensions."""
        if (value := getattr(self, "value", None)) is None:
            raise NoObjective(
                f"the objective needs the value of {type(self).__name__}; pass value= to "
                "terms.Prox, or give your subclass a method value(x)"
            )
        return value(x)  # type: ignore[no-any-return]

    def torchpd_example(self, like: Tensor) -> Tensor | None:
        """A tensor with the shape of x, if the term fixes it."""
        data = vars(self).get(self._shaped_like_x)
        return data if getattr(data, "ndim", 0) else None

    def torchpd_faults(self) -> Iterator[arguments.Fault]:
        """Masks of data that make the term meaningless, each with its explanation."""
        named = [(f"the factor of {self!r}", factor) for factor in self.torchpd_factors]
        named += [(f"{n} of {type(self).__name__}", getattr(self, n)) for n in self._non_negative]
        for name, value in named:
            if isinstance(value, Tensor):
                yield value < 0, f"{name} has negative entries; pass it through softplus or exp"
        for _, member in self.torchpd_members():
            if isinstance(member, Term):
                yield from member.torchpd_faults()


class Smooth(Term, abc.ABC):
    """A term with a Lipschitz gradient. A subclass defines `value`.

    Attributes:
        lipschitz: The gradient's Lipschitz constant, or None to find it by backtracking.
    """

    lipschitz: float | None = None

    @abc.abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """One value per problem."""

    def gradient(self, x: Tensor) -> Tensor:
        """The gradient at x; by default from autograd."""
        return vjp(self.value, x, torch.ones((), device=x.device), _NOT_DIFFERENTIABLE)

    def torchpd_lipschitz(self, x: Tensor, batch_ndim: int) -> Scalar | None:
        """`lipschitz` per problem."""
        return self.lipschitz

    def torchpd_has_restricted_domain(self) -> bool:
        """Whether the term may be NaN or infinite somewhere."""
        return not self.torchpd_is_built_in()


class Proximable(Term, abc.ABC):
    """A term with a cheap proximal map. A subclass defines `prox` with differentiable torch code.

    Attributes:
        separable: Whether each entry of the prox depends on that entry alone.
    """

    separable: bool = False

    @abc.abstractmethod
    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        """argmin over x of term(x) + ‖x − v‖² / (2·step); `step` broadcasts against v."""

    def torchpd_remainder(self, step: Tensor) -> Callable[[Tensor], Tensor]:
        """The map v ↦ v − prox(v, step), which is `step` times a subgradient."""
        return lambda v: v - in_dtype(self.prox(v, step), v.dtype)

    def torchpd_prox_jacobian(self, v: Tensor, step: Tensor, x: Tensor | None) -> LinearMap | None:
        """A constant map that broadcasts over leading dimensions, or None to use autograd.

        x is the prox of v, if that is at hand.
        """
        return None

    def torchpd_confined(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """x in `dtype`, exactly within the term's bounds, and with its derivative unchanged."""
        return x.to(dtype)

    def torchpd_kink_side(self, v: Tensor, step: Tensor, margin: Tensor) -> Tensor:
        """The move of v that takes it onto the flat side of kinks of the prox within `margin`."""
        if not self.separable:
            return torch.zeros_like(v)
        # Each slope is taken beyond the margin, so that it belongs to one side alone.
        below, above = (
            (self.prox(v + 2 * side, step) - self.prox(v + side, step)).abs()
            for side in (-margin, margin)
        )
        return margin * (((below == 0) & (above > 0)) * -1 + ((above == 0) & (below > 0)))


class QuadraticForm(Smooth):
    """A quadratic, which a subproblem can keep exactly by solving a linear system."""

    @abc.abstractmethod
    def torchpd_hessian(self, v: Tensor) -> Tensor:
        """The Hessian applied to v."""

    def torchpd_hessian_spectrum(self, x: Tensor) -> Spectrum | None:
        """The Hessian, if a fast transform diagonalizes it."""
        return None

    def torchpd_hessian_matrix(self, x: Tensor) -> Tensor | None:
        """The Hessian as a dense matrix, if that is affordable."""
        return None


class Misfit(Smooth):
    """A loss of Ax − b whose slope is 1-Lipschitz."""

    def __init__(self, A: OperatorLike, b: Tensor) -> None:
        self.A = as_operator("A", A)
        self.b = arguments.real_tensor("b", b, 1, or_complex=True)
        self.ndim = self.A.input_ndim or 1

    def _residual(self, x: Tensor) -> Tensor:
        """Ax − b, which is zero where A excludes an entry of b that is not finite."""
        return self.A.apply(x) - self.A.torchpd_observed(self.b)

    def torchpd_lipschitz(self, x: Tensor, batch_ndim: int) -> Scalar:
        return self.A.torchpd_squared_norm(x, batch_ndim)

    def torchpd_example(self, like: Tensor) -> Tensor:
        return self.A.adjoint(self.b)
