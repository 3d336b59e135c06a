"""`TVDenoise`: its arguments and their checks."""

from __future__ import annotations

import functools
from collections.abc import Sequence, Sized
from typing import Any

from torch import Tensor
from typing_extensions import Unpack

from .._base import arguments
from .._solution import Callback, Solution
from .._torch.entry import entry
from .._torch.layer import Layer
from .._torch.options import Check, Options, one_of, optional
from ..operators._stencil import checked_axis_weights
from .problem.geometry import Geometry
from .statement import Variant, Weight, check_axis_count, checked_bound, solve_tv

_PER_AXIS = ("weight_0", "weight_1", "weight_2")


def _axis_weights(name: str, value: object) -> tuple[float, ...]:
    """Checks them but for their count, so that they and `ndim` may be set in either order."""
    if not isinstance(value, Sized):
        raise ValueError(f"{name} must hold one number per axis, got {value!r}")
    return checked_axis_weights(value, len(value))  # type: ignore[arg-type]


_CHECKS: dict[str, Check] = {
    "ndim": lambda name, value: arguments.choice(name, arguments.count(name, value), (1, 2, 3)),
    "isotropic": arguments.flag,
    "boundary": one_of("periodic", "neumann"),
    "couple_channels": arguments.flag,
    "lower": checked_bound,
    "upper": checked_bound,
}
DENOISING_METHODS = one_of("auto", "chains", "fft", "linearized")


def checked_variant(
    ndim: int,
    isotropic: bool,
    boundary: str,
    coupled: bool,
    axis_weights: Sequence[float] | None,
    method: str,
    lower: float | None,
    upper: float | None,
) -> Variant:
    """Checks the keywords of a functional call, but for `method`, and returns them as one."""
    for name, value in zip(_CHECKS, (ndim, isotropic, boundary, coupled)):  # noqa: B905
        _CHECKS[name](name, value)
    weights = checked_axis_weights(axis_weights, ndim)
    geometry = Geometry(weights, boundary == "periodic", isotropic and ndim > 1, coupled)
    return Variant(geometry, method, checked_bound("lower", lower), checked_bound("upper", upper))


class TVLayer(Layer):
    """The arguments that the two TV layers share."""

    _checks = _CHECKS | {"axis_weights": optional(_axis_weights)}
    _coefficients: tuple[str, ...] = ("weight",)
    lower: float | None = None  # also of layers that were pickled without bounds
    upper: float | None = None

    def __init__(
        self,
        weight: Weight,
        *,
        ndim: int = 2,
        isotropic: bool = False,
        boundary: str = "periodic",
        couple_channels: bool = False,
        axis_weights: Sequence[float] | None = None,
        lower: float | None = None,
        upper: float | None = None,
        learn_weight: bool = False,
        method: str = "auto",
        **options: Unpack[Options],
    ) -> None:
        super().__init__(options)
        self.ndim, self.isotropic, self.boundary = ndim, isotropic, boundary
        self.couple_channels, self.learn_weight, self.method = couple_channels, learn_weight, method
        weights = checked_axis_weights(axis_weights, ndim)
        self.axis_weights = None if axis_weights is None else weights
        self.lower, self.upper = lower, upper
        self.torchpd_variant().checked()
        if isinstance(weight, tuple):
            check_axis_count(weight, ndim)
            self._coefficients = _PER_AXIS[:ndim]
        parts = weight if isinstance(weight, tuple) else (weight,)
        for name, part in zip(self._coefficients, parts, strict=True):
            self._hold(name, part, learn_weight, "learn_weight")

    def __getattr__(self, name: str) -> Any:
        # Weights per axis are held one by one, so that each can be a buffer or a parameter.
        if name == "weight" and name not in self._coefficients:
            return tuple([getattr(self, part) for part in self._coefficients])
        return super().__getattr__(name)

    def torchpd_variant(self) -> Variant:
        """The keywords as they are now."""
        weights = checked_axis_weights(self.axis_weights, self.ndim)
        isotropic = self.isotropic and self.ndim > 1
        geometry = Geometry(weights, self.boundary == "periodic", isotropic, self.couple_channels)
        return Variant(geometry, self.method, self.lower, self.upper)


class TVDenoise(TVLayer):
    """Minimizes ½‖x − input‖² + Σ weight·|Dx| over the last `ndim` dimensions.

    For a complex input, |·| is the modulus.

    Args:
        weight: A number, or a tensor with as many dimensions as the input, each of size 1 or
            matching; or a tuple of those, one per axis. A pixel's weight applies to the forward
            differences that start at it.
        ndim: 1, 2 or 3.
        isotropic: Measure a pixel's differences by their Euclidean norm, not one by one.
        boundary: "periodic" or "neumann".
        couple_channels: Take that norm over the dimension before the last `ndim` as well.
        axis_weights: One factor per axis for its differences, such as 1 / voxel spacing.
        lower: A number below which x may not fall.
        upper: A number above which x may not rise.
        learn_weight: Make the weight trainable; it stays positive.
        method: "chains" (exact 1-D solves; anisotropic only), "linearized" (a stencil), "fft" (an
            exact x-update) or "auto".
        **options: The options of every layer. `tol` bounds the relative duality gap.
    """

    _checks = {**TVLayer._checks, "method": DENOISING_METHODS}

    def _own_ndim(self, argument: str) -> int:
        return self.ndim + self.couple_channels

    def _signal_ndim(self) -> int:
        return self.ndim

    def torchpd_solve_slices(self, team: Any, size: int, whole: Any, local: Any) -> Solution:
        """Solve a sharded signal from this rank's `local` arguments, in step with the team."""
        from .sharded.op import solve_slices  # torch.distributed.tensor is slow to import

        weights = whole["weight"] if isinstance(whole["weight"], tuple) else [whole["weight"]]
        shapes = [weight.shape[-self.ndim :] for weight in weights if isinstance(weight, Tensor)]
        is_mapped = any(shape[:1] == (size,) for shape in shapes)  # along the sharded axis
        op = functools.partial(solve_slices, team, size, is_mapped)
        return solve_tv(variant=self.torchpd_variant(), options=self._options(), op=op, **local)

    def forward(self, input: Tensor, weight: Weight | None = None) -> Tensor:
        """The denoised signal. `weight` replaces the layer's own for this call."""
        return self.solve(input, weight).x

    @entry
    def solve(
        self,
        input: Tensor,
        weight: Weight | None = None,
        *,
        warm_start: Solution | Tensor | None = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> Solution:
        """The denoised signal with its status, and duals of shape (..., ndim, *shape)."""
        weight = self.weight if weight is None else weight
        return solve_tv(
            input, weight, self.torchpd_variant(), self._options(), warm_start, callback
        )
