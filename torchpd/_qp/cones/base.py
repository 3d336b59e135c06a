"""What the route in torch asks of a kind of cone."""

from __future__ import annotations

import abc
from collections.abc import Callable

import torch
from torch import Tensor

from ..._methods.implicit import gradient_of, pulled_back


def _symmetric_jacobian(function: Callable[[Tensor], Tensor], point: Tensor) -> Tensor:
    """Of each cone, in one backward pass over a copy of the point per row."""
    size = point.shape[-1]
    basis = torch.eye(size, dtype=point.dtype, device=point.device)
    copies = point.expand(size, *point.shape).contiguous()
    incoming = basis.reshape(size, *[1] * (point.ndim - 1), size)
    with torch.no_grad():
        (rows,) = pulled_back(lambda given: [function(given[0])], [copies], [incoming], [True])
    return rows.movedim(0, -2)


class Cone(abc.ABC):
    """All cones of one kind and size. Points have shape (..., cones, size)."""

    @abc.abstractmethod
    def project(self, v: Tensor) -> Tensor:
        """On the cone. Autograd gives its first two derivatives, and at a kink those of a side."""

    @abc.abstractmethod
    def barrier(self, y: Tensor) -> Tensor:
        """Of the dual cone. The central path has s = −μ∇barrier(y)."""

    @abc.abstractmethod
    def center(self, like: Tensor) -> Tensor:
        """The point that is its own slack at μ = 1, and so lies inside the cone and its dual."""

    def jacobian(self, v: Tensor) -> Tensor:
        return _symmetric_jacobian(self.project, v)

    def barrier_gradient(self, y: Tensor) -> Tensor:
        return gradient_of(lambda given: self.barrier(given[0]), [y])[0]

    def barrier_hessian(self, y: Tensor) -> Tensor:
        return _symmetric_jacobian(self.barrier_gradient, y)
