"""Nonsmooth penalties whose prox shrinks. Their weights broadcast against x."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import Scalar, entry_bound, positive_or
from .._base.krylov import LinearMap
from .._base.tangents import in_forward_mode
from ._base import Proximable


def _is_differentiated() -> bool:
    """Whether a derivative may be taken. If not, a shorter formula with unsound kinks will do."""
    return torch.is_grad_enabled() or in_forward_mode()


def shrink(v: Tensor, threshold: Scalar) -> Tensor:
    """Soft thresholding: each entry moves towards zero by the threshold, and stops there."""
    # The strict comparison makes this the identity, also to autograd, at threshold zero.
    return torch.where(v.abs() < threshold, 0, v - threshold * v.sign())


def shrink_groups(v: Tensor, threshold: Scalar, dims: tuple[int, ...]) -> Tensor:
    """Shortens each group along `dims` by the threshold, down to zero at most."""
    squared = (v.abs() if v.is_complex() else v).square().sum(dims, keepdim=True)
    inside = squared < threshold * threshold
    length = torch.where(inside | (squared == 0), 1, squared).sqrt()  # finite gradients at zero
    return v * torch.where(inside, 0, 1 - threshold * (squared > 0) / length)


def lengths(v: Tensor, dims: tuple[int, ...]) -> Tensor:
    """The Euclidean norms of the groups along `dims`, with a derivative of zero at zero."""
    squared = v.square().sum(dims, keepdim=True)
    return torch.where(squared == 0, 1, squared).sqrt() * (squared != 0)


def require_one_per_group(name: str, value: Scalar, dims: tuple[int, ...]) -> None:
    """Raise if a tensor varies along `dims`, within which its term needs one value."""
    if isinstance(value, Tensor) and any(-d <= value.ndim and value.shape[d] != 1 for d in dims):
        raise ValueError(
            f"{name} must have size 1 along dimensions {dims}, which it applies to as a whole, "
            f"got shape {tuple(value.shape)}; add them with unsqueeze"
        )


class Weighted(Proximable):
    """A term with a prox that is proportional to its non-negative `weight`."""

    _non_negative = ("weight",)

    def __init__(self, weight: float | Tensor = 1.0) -> None:
        self.weight = arguments.coefficient("weight", weight)


class L1(Weighted):
    """Σ weight·|x|."""

    separable = True

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return shrink(v, step * self.weight)

    def torchpd_remainder(self, step: Tensor) -> Callable[[Tensor], Tensor]:
        if type(self) is not L1 or _is_differentiated():
            return super().torchpd_remainder(step)
        lowest, highest = -step * self.weight, step * self.weight
        return lambda v: v.clamp(lowest, highest)

    def torchpd_addends(self, x: Tensor) -> Tensor:
        return self.weight * x.abs()


class GroupL2(Weighted):
    """Σ weight·‖group‖₂, where a group is a slice of x along `dim` (negative; one or several)."""

    def __init__(self, weight: float | Tensor = 1.0, *, dim: int | Sequence[int] = -1) -> None:
        super().__init__(weight)
        self.dim = (dim,) if isinstance(dim, int) else tuple(dim)
        if not self.dim or max(self.dim) >= 0:
            raise ValueError(f"dim must count from the end, like -1 or (-2, -1), got {dim}")
        require_one_per_group("weight", self.weight, self.dim)
        self.ndim = -min(self.dim)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return shrink_groups(v, step * self.weight, self.dim)

    def torchpd_remainder(self, step: Tensor) -> Callable[[Tensor], Tensor]:
        if type(self) is not GroupL2 or _is_differentiated():
            return super().torchpd_remainder(step)
        radius, tiny = step * self.weight, torch.finfo(step.dtype).tiny

        def projected(v: Tensor) -> Tensor:
            squared = v.square().sum(self.dim, True).add_(tiny)
            return v * (radius * squared.rsqrt_()).clamp(max=1)

        return projected

    def torchpd_prox_jacobian(self, v: Tensor, step: Tensor, x: Tensor | None) -> LinearMap:
        """Zero on groups that vanish. On the others it is 1 along the group, and less across it."""
        length, radius = lengths(v, self.dim), step * self.weight
        is_free, shrunk = length >= radius, positive_or(radius / length, 0.0)
        across, normal = (
            is_free * (1 - shrunk),
            v * (is_free * positive_or(shrunk.sqrt() / length, 0.0)),
        )
        return lambda move: (across * move).addcmul(normal, (normal * move).sum(self.dim, True))

    def torchpd_addends(self, x: Tensor) -> Tensor:
        return self.weight * lengths(x, self.dim)

    def torchpd_kink_side(self, v: Tensor, step: Tensor, margin: Tensor) -> Tensor:
        """Shortens the groups whose length is within the margin of the threshold."""
        length = torch.linalg.vector_norm(v, dim=self.dim, keepdim=True)
        margin = margin.amax(self.dim, keepdim=True)
        tied = ((length - step * self.weight).abs() <= margin) & (length > 2 * margin)
        return torch.where(tied, -2 * margin / length, 0) * v


class ElasticNet(Proximable):
    """Σ l1·|x| + ½ Σ l2·x²."""

    separable = True
    _non_negative = ("l1", "l2")

    def __init__(self, l1: float | Tensor, l2: float | Tensor) -> None:
        self.l1 = arguments.coefficient("l1", l1)
        self.l2 = arguments.coefficient("l2", l2)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return shrink(v, step * self.l1) / (1 + step * self.l2)

    def torchpd_addends(self, x: Tensor) -> Tensor:
        return self.l1 * x.abs() + self.l2 / 2 * x.square()

    def torchpd_modulus(self, x: Tensor, batch_ndim: int) -> Scalar:
        return entry_bound(self.l2, x, batch_ndim, upper=False)


class Hinge(Weighted):
    """Σ weight·max(x, 0)."""

    separable = True

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        half = step * self.weight / 2  # max(x, 0) = (|x| + x) / 2
        return shrink(v - half, half)

    def torchpd_addends(self, x: Tensor) -> Tensor:
        return self.weight * x.relu()
