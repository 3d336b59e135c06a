"""Indicator functions of convex sets, whose prox projects."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import Scalar
from .._base.krylov import LinearMap
from ._base import Proximable
from ._penalties import GroupL2, require_one_per_group, shrink_groups

_CROSSED = "lower of Box exceeds upper, so the box is empty; the order is Box(lower, upper)"


def clip(v: Tensor, lower: Scalar, upper: Scalar) -> Tensor:
    """Like clamp, but the gradient goes to exactly one argument at ties, and NaN bounds show."""
    if isinstance(lower, Tensor) and isinstance(upper, Tensor) and not torch.is_grad_enabled():
        return v.clamp(lower, upper)
    return torch.where(v > lower, torch.where(v < upper, v, upper), lower + 0 * v)


def _rounded(bound: Scalar, towards: float, dtype: torch.dtype) -> Scalar:
    """The bound in `dtype`, rounded towards this side if it falls between two numbers.

    A tensor fits already, since it took part in choosing the dtype.
    """
    if isinstance(bound, Tensor):
        return bound.detach().to(dtype)
    nearest = torch.tensor(bound, dtype=dtype, device="cpu")
    outside = float(nearest) < bound if towards > 0 else float(nearest) > bound
    return float(nearest.nextafter(nearest.new_tensor(towards)) if outside else nearest)


def within(x: Tensor, lower: Scalar, upper: Scalar, dtype: torch.dtype) -> Tensor:
    """x in `dtype` and exactly within the bounds, with the derivative of x itself."""
    x = x.to(dtype)
    lowest, highest = _rounded(lower, math.inf, dtype), _rounded(upper, -math.inf, dtype)
    with torch.no_grad():
        inside = x.clamp(min=lowest).clamp(max=highest)
        # Bounds that enclose no number of this dtype leave x the nearest one.
        inside = torch.where(inside < lowest, x, inside)
    return inside + (x - x.detach())


class Indicator(Proximable):
    """Zero on a convex set and infinite outside. Its prox projects, whatever the step."""

    def torchpd_addends(self, x: Tensor) -> Tensor:
        return 0 * x


class Box(Indicator):
    """lower ≤ x ≤ upper, for numbers or tensors that broadcast against x and may be infinite."""

    separable = True

    def __init__(self, lower: float | Tensor = -math.inf, upper: float | Tensor = math.inf) -> None:
        self.lower = arguments.number_or_tensor("lower", lower)
        self.upper = arguments.number_or_tensor("upper", upper)
        if (self.lower > self.upper) is True:
            raise ValueError(_CROSSED)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return clip(v, self.lower, self.upper)

    def torchpd_confined(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return within(x, self.lower, self.upper, dtype)

    def torchpd_faults(self) -> Iterator[arguments.Fault]:
        yield from super().torchpd_faults()
        crossed = self.lower > self.upper
        if isinstance(crossed, Tensor):
            yield crossed, _CROSSED


class NonNegative(Box):
    """x ≥ 0."""

    def __init__(self) -> None:
        super().__init__(0.0)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return v.relu()

    def torchpd_prox_jacobian(self, v: Tensor, step: Tensor, x: Tensor | None) -> LinearMap:
        return (v > 0).to(v.dtype).mul


class Equal(Indicator):
    """x = b, for a number or a tensor that broadcasts against x."""

    separable = True
    _shaped_like_x = "b"

    def __init__(self, b: float | Tensor) -> None:
        self.b = arguments.number_or_tensor("b", b, or_complex=True)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return self.b + 0 * v


class Sliced(Indicator):
    """A set that holds for each slice of x along `dim`."""

    dim: int | tuple[int, ...] = -1  # also of terms that were pickled without one

    def _slice(self, dim: int | Sequence[int], name: str, size: Scalar) -> None:
        """Check and keep `dim`. The set's `size`, called `name`, must be one value per slice."""
        groups = GroupL2(dim=dim)
        self.dim, self.ndim = dim if isinstance(dim, int) else groups.dim, groups.ndim
        require_one_per_group(name, size, groups.dim)


class Simplex(Sliced):
    """x ≥ 0 and Σx = total, along `dim` (negative)."""

    dim: int
    _non_negative = ("total",)

    def __init__(self, total: float | Tensor = 1.0, dim: int = -1) -> None:
        self.total = arguments.coefficient("total", total)
        if not isinstance(dim, int):
            raise TypeError(f"dim of Simplex must be one integer, got {dim!r}")
        self._slice(dim, "total", self.total)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        """Lowers all entries by the level at which their positive parts add up to `total`."""
        counts = torch.arange(1, v.shape[self.dim] + 1, dtype=v.dtype, device=v.device)
        excess = v.sort(self.dim, descending=True).values.cumsum(self.dim) - self.total
        levels = excess / counts.view(-1, *[1] * (-self.dim - 1))
        return (v - levels.max(self.dim, keepdim=True).values).relu()

    def torchpd_confined(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return within(x, 0.0, self.total, dtype)

    def torchpd_kink_side(self, v: Tensor, step: Tensor, margin: Tensor) -> Tensor:
        """Lowers the entries that are within the margin of turning zero or positive."""
        nearly_zero = self.prox(v, step) <= margin
        return -2 * margin * (nearly_zero & (self.prox(v + 2 * margin * nearly_zero, step) > 0))


class L2Ball(Sliced):
    """‖x − center‖₂ ≤ radius, along `dim` (negative; one or several)."""

    _non_negative = ("radius",)

    def __init__(
        self,
        radius: float | Tensor = 1.0,
        *,
        center: float | Tensor = 0.0,
        dim: int | Sequence[int] = -1,
    ) -> None:
        self.radius = arguments.coefficient("radius", radius)
        self.center = arguments.number_or_tensor("center", center, or_complex=True)
        self._slice(dim, "radius", self.radius)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return v - shrink_groups(v - self.center, self.radius, self.dim)  # type: ignore[arg-type]
