"""Terms given as plain functions. Tensors that they close over receive gradients."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from .._base import arguments
from .._base.batch import Scalar
from ._base import Proximable, Smooth


class Differentiable(Smooth):
    """A smooth convex `function(x)` that returns one value per problem.

    Autograd supplies the gradient, and backtracking its Lipschitz constant unless that is given.
    """

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        *,
        lipschitz: float | None = None,
        modulus: float = 0.0,
        ndim: int = 1,
    ) -> None:
        self.function = arguments.function("function", function)
        self.lipschitz = None if lipschitz is None else arguments.number("lipschitz", lipschitz)
        self.modulus = arguments.number("modulus", modulus)
        self.ndim = arguments.count("ndim", ndim)

    def value(self, x: Tensor) -> Tensor:
        return self.function(x)


class Prox(Proximable):
    """A convex term known through `function(v, step)`, its proximal map.

    `value(x)` gives one value per problem, and only `Solution.objective` needs it.
    """

    def __init__(
        self,
        function: Callable[[Tensor, Scalar], Tensor],
        *,
        value: Callable[[Tensor], Tensor] | None = None,
        separable: bool = False,
        modulus: float = 0.0,
        ndim: int = 1,
    ) -> None:
        self.function = arguments.function("function", function)
        self.value = None if value is None else arguments.function("value", value)
        self.separable = arguments.flag("separable", separable)
        self.modulus = arguments.number("modulus", modulus)
        self.ndim = arguments.count("ndim", ndim)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return self.function(v, step)
