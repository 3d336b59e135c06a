"""The form that both algorithms solve: min Σᵢ smoothᵢ(xᵢ) + termᵢ(xᵢ) subject to Σᵢ Aᵢxᵢ = b."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._base.batch import Scalar, flatten, positive_or, probes, total
from .._base.host import own_graph
from .._base.krylov import LinearMap
from ..operators import Operator
from ..terms._base import Proximable, QuadraticForm, Smooth, Term

_Constant = TypeVar("_Constant", bound=Scalar | None)


class Block:
    """One variable. Updates linearize `smooth` and keep `term` exact.

    `zero` has the variable's shape, all batch dimensions included. Constants are computed on first
    use and broadcast against the batch. `center` is where `smooth` is probed: zero, unless that
    lies outside its domain.
    """

    def __init__(
        self,
        operator: Operator,
        zero: Tensor,
        batch_ndim: int,
        *,
        term: Term | None = None,
        smooth: Smooth | None = None,
    ) -> None:
        self.operator, self.zero, self.batch_ndim = operator, zero, batch_ndim
        self.term, self.smooth, self.center = term, smooth, zero
        self.quadratic = term if isinstance(term, QuadraticForm) else None
        self.nonsmooth = term if isinstance(term, Proximable) and not self.quadratic else None
        self.differentiable = [part for part in (smooth, self.quadratic) if part is not None]
        self.separable = self.nonsmooth is None or self.nonsmooth.separable
        self.may_leave_domain = smooth is not None and smooth.torchpd_has_restricted_domain()

    def _constant(self, of: Callable[[Tensor, int], _Constant]) -> _Constant:
        """What a part's hook says of this variable, shaped to broadcast against the batch."""
        with torch.no_grad():
            value = of(self.zero, self.batch_ndim)
        if isinstance(value, Tensor) and value.ndim:
            return value[(None,) * (self.batch_ndim - value.ndim)]  # type: ignore[return-value]
        return value

    @cached_property
    def squared_norm(self) -> Scalar:
        """An upper bound of ‖A‖², never zero."""
        value = self._constant(self.operator.torchpd_squared_norm)
        return positive_or(value, 1.0) if isinstance(value, Tensor) else value or 1.0

    @cached_property
    def gain(self) -> Scalar:
        return self.squared_norm**0.5

    @cached_property
    def lipschitz(self) -> Scalar | None:
        """Of the smooth term's gradient; None if backtracking must find it."""
        return 0.0 if self.smooth is None else self._constant(self.smooth.torchpd_lipschitz)

    @cached_property
    def quadratic_lipschitz(self) -> Scalar:
        value = 0.0 if self.quadratic is None else self._constant(self.quadratic.torchpd_lipschitz)
        assert value is not None
        return value

    @cached_property
    def smooth_modulus(self) -> Scalar:
        return 0.0 if self.smooth is None else self._constant(self.smooth.torchpd_modulus)

    @cached_property
    def modulus(self) -> Scalar:
        own = 0.0 if self.term is None else self._constant(self.term.torchpd_modulus)
        return self.smooth_modulus + own

    @cached_property
    def probes(self) -> list[Tensor]:
        return probes(self.zero, self.batch_ndim)

    @property
    def is_vector(self) -> bool:
        return self.zero.ndim == self.batch_ndim + 1

    def matrix(self) -> Tensor | None:
        """The operator as a dense matrix, if the variable is a vector and that is affordable."""
        return self.operator.torchpd_matrix(self.zero) if self.is_vector else None

    def gradient(self, x: Tensor) -> Tensor:
        """The gradient of all differentiable terms of this block."""
        parts = [term.gradient(x) for term in self.differentiable]
        return total(parts) if parts else torch.zeros_like(x)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        """The prox of the nonsmooth term, which `gradient` leaves out."""
        return v if self.nonsmooth is None else self.nonsmooth.prox(v, step)

    def project(self, v: Tensor) -> Tensor:
        """The projection onto the domain of the nonsmooth term."""
        return self.prox(v, v.new_zeros(()))

    def confined(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """x in `dtype`, exactly within the nonsmooth term's bounds."""
        return x.to(dtype) if self.nonsmooth is None else self.nonsmooth.torchpd_confined(x, dtype)

    @torch.no_grad()
    def in_domain(self, x: Tensor, gradient: Tensor | None = None) -> Tensor:
        """Per problem, whether the smooth term and its gradient are finite at x."""
        if self.smooth is None or not self.may_leave_domain:
            return x.new_ones(x.shape[: self.batch_ndim], dtype=torch.bool)
        gradient = self.smooth.gradient(x) if gradient is None else gradient
        finite = flatten(gradient, self.batch_ndim).isfinite().all(-1)
        value = self.smooth.value(x)  # a logarithm's gradient is finite on the wrong side too
        if value.shape[: self.batch_ndim] != finite.shape:  # summed over the batch
            return finite & value.isfinite().all() if finite.numel() == 1 else finite
        return finite & flatten(value, self.batch_ndim).isfinite().all(-1)

    @cached_property
    def is_built_in(self) -> bool:
        return self.term is None or self.term.torchpd_is_built_in()

    def prox_jacobian(self, v: Tensor, step: Tensor) -> LinearMap:
        return prox_jacobian(self.nonsmooth, v, step)

    def hessian(self, x: Tensor) -> LinearMap:
        """The product with the Hessian of the differentiable terms at x."""
        maps = [
            t.torchpd_hessian if isinstance(t, QuadraticForm) else symmetric_jacobian(t.gradient, x)
            for t in self.differentiable
        ]
        return lambda v: sum((apply(v) for apply in maps), torch.zeros_like(v))


@torch.no_grad()
def known_jacobian(term: Any, v: Tensor, step: Tensor, x: Tensor | None) -> LinearMap | None:
    """The Jacobian of a term's prox at v, if it needs no autograd. x is that prox, if known."""
    # A user's subclass may have another prox.
    return term.torchpd_prox_jacobian(v, step, x) if term.torchpd_is_built_in() else None


def prox_jacobian(term: Proximable | None, v: Tensor, step: Tensor) -> LinearMap:
    """The product with the Jacobian of the term's prox at v. Without a term it is the identity."""
    if term is None:
        return lambda direction: direction
    if known := known_jacobian(term, v, step, None):
        return known
    name = f"the prox of {type(term).__name__}"
    jacobian = symmetric_jacobian(lambda point: term.prox(point, step), v, name)
    return jacobian(torch.ones_like(v)).mul if term.separable else jacobian


def symmetric_jacobian(function: LinearMap, at: Tensor, required: str = "") -> LinearMap:
    """The product with a function's symmetric Jacobian at a point, by autograd.

    A function that autograd finds constant has Jacobian zero, or raises if it has a `required`
    name.
    """
    with own_graph():
        point = at.detach().clone().requires_grad_()
        value = function(point)
    if not value.requires_grad:
        if required:
            raise TypeError(f"{required} must be written in differentiable torch operations")
        return torch.zeros_like
    return lambda direction: torch.autograd.grad(
        value, point, direction, retain_graph=True, materialize_grads=True
    )[0]


class Point(NamedTuple):
    """An iterate: the variables, their images Aᵢxᵢ, and the multipliers."""

    variables: tuple[Tensor, ...]
    images: tuple[Tensor, ...]
    dual: Tensor


class Problem(NamedTuple):
    blocks: tuple[Block, ...]
    b: Tensor  # with all batch dimensions

    @property
    def batch_ndim(self) -> int:
        return self.blocks[0].batch_ndim

    def batch(self) -> Tensor:
        """Zeros of the batch's shape."""
        zero = self.blocks[0].zero
        return zero.new_zeros(zero.shape[: self.batch_ndim])

    def violation(self, images: Sequence[Tensor]) -> Tensor:
        """Σ Aᵢxᵢ − b, from the images Aᵢxᵢ."""
        return total(images) - self.b

    def point(self, variables: tuple[Tensor, ...], dual: Tensor | None = None) -> Point:
        images = tuple(block.operator(x) for block, x in zip(self.blocks, variables, strict=True))
        return Point(variables, images, torch.zeros_like(images[-1]) if dual is None else dual)
