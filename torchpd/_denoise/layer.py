"""`TVDenoise`: its arguments and their checks."""

from __future__ import annotations

from collections.abc import Sequence, Sized
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._base import arguments
from .._released import op_arguments
from .._solution import Callback, Solution
from .._torch.custom_op import SolverOp
from .._torch.layer import Layer, checked_start, initial_point
from .._torch.options import Check, Defaults, Options, one_of, optional, resolved
from .._torch.solver import Pair
from ..operators._stencil import checked_axis_weights
from .geometry import Geometry
from .image_layout import in_memory_format_of
from .iteration import COLD
from .solver import TVData, TVSolver

if TYPE_CHECKING:
    from typing_extensions import Unpack

_DEFAULTS = Defaults(tol=(1e-5, 1e-7), backward_tol=(3e-3, 1e-5), max_iter=100_000)
_LARGEST_FILL = torch.finfo(torch.float32).max  # `torch.full` refuses to overflow
_op = SolverOp(TVSolver(), op_arguments("tv_denoise"))


def _axis_weights(name: str, value: object) -> tuple[float, ...]:
    """Their count is compared with `ndim` on use, so that the two may be set in either order."""
    if not isinstance(value, Sized):
        raise ValueError(f"{name} must hold one number per axis, got {value!r}")
    return checked_axis_weights(value, len(value))  # type: ignore[arg-type]


_CHECKS: dict[str, Check] = {
    "ndim": lambda name, value: arguments.choice(name, arguments.count(name, value), (1, 2, 3)),
    "isotropic": arguments.flag,
    "boundary": one_of("periodic", "neumann"),
    "couple_channels": arguments.flag,
    "method": one_of("auto", "fft", "linearized"),
}


def checked_geometry(
    ndim: int,
    isotropic: bool,
    boundary: str,
    coupled: bool,
    axis_weights: Sequence[float] | None,
    method: str,
) -> Geometry:
    """For the functions, which take the layers' keywords with each call."""
    for name, value in zip(_CHECKS, (ndim, isotropic, boundary, coupled, method)):  # noqa: B905
        _CHECKS[name](name, value)
    weights = checked_axis_weights(axis_weights, ndim)
    return Geometry(weights, boundary == "periodic", isotropic and ndim > 1, coupled)


def checked_signal(name: str, value: object, min_ndim: int) -> Tensor:
    signal = arguments.real_tensor(name, value, min_ndim)
    if not signal.is_floating_point():
        raise TypeError(
            f"{name} must be a floating-point tensor, got {signal.dtype}; "
            "convert it with .float(), and scale the weight if you divide by 255"
        )
    return signal


def checked_weight(
    weight: float | Tensor, shape: Sequence[int], like: Tensor, geometry: Geometry
) -> Tensor:
    """The weight with as many dimensions as a signal of `shape`, in the dtype of `like`."""
    weight = arguments.coefficient("weight", weight)
    if not (isinstance(weight, Tensor) or torch.compiler.is_compiling()) and weight < _LARGEST_FILL:
        return torch.full((1,) * len(shape), weight, dtype=like.dtype, device=like.device)
    if not isinstance(weight, Tensor) or weight.ndim == 0:
        return arguments.as_tensor(weight, like.dtype, like.device).reshape((1,) * len(shape))
    arguments.common_device({"the input": like, "weight": weight})
    if weight.ndim != len(shape) or any(w != 1 and w != s for w, s in zip(weight.shape, shape)):  # noqa: B905
        raise ValueError(
            f"weight must be a number or have as many dimensions as the input {tuple(shape)}, each "
            f"of size 1 or matching, got shape {tuple(weight.shape)}; for one weight per sample "
            f"use weight.reshape(-1{', 1' * (len(shape) - 1)})"
        )
    if geometry.coupled and weight.shape[-geometry.ndim - 1] != 1:
        raise ValueError(
            "with couple_channels=True all channels share one norm, so weight must have size 1 "
            f"along the channels, got shape {tuple(weight.shape)}"
        )
    return weight.to(like.dtype)


def solve_tv(
    input: Tensor,
    weight: float | Tensor,
    geometry: Geometry,
    method: str,
    options: Options,
    warm_start: Solution | Tensor | None = None,
    callback: Callback | None = None,
) -> Solution:
    ndim = geometry.ndim
    dtype = checked_signal("input", input, ndim + geometry.coupled).dtype
    working = arguments.working_dtype(dtype)
    signal = input if dtype == working else input.to(working)
    weight = checked_weight(weight, signal.shape, signal, geometry)
    start = COLD
    if warm_start is not None:
        (x, dual), field = initial_point(warm_start), geometry.field_shape(signal.shape)
        x = checked_start("warm_start.x", x, signal.shape, signal)
        start = Pair(x, checked_start("warm_start.dual", dual, field, signal))
    first, second, third = (*geometry.axis_weights, 0.0, 0.0)[:3]
    flags = geometry.periodic, geometry.isotropic, geometry.coupled, method != "fft"
    data = TVData(signal, weight, ndim, first, second, third, *flags)
    solution = _op(data, start, resolved(options, _DEFAULTS, signal.dtype, signal), callback, dtype)
    return solution._replace(x=in_memory_format_of(input, solution.x))


class TVLayer(Layer):
    """The arguments that the two TV layers share."""

    _checks = _CHECKS | {"axis_weights": optional(_axis_weights)}
    _coefficients = ("weight",)

    def __init__(
        self,
        weight: float | Tensor,
        *,
        ndim: int = 2,
        isotropic: bool = False,
        boundary: str = "periodic",
        couple_channels: bool = False,
        axis_weights: Sequence[float] | None = None,
        learn_weight: bool = False,
        method: str = "auto",
        **options: Unpack[Options],
    ) -> None:
        super().__init__(options)
        self.ndim, self.isotropic, self.boundary = ndim, isotropic, boundary
        self.couple_channels, self.learn_weight, self.method = couple_channels, learn_weight, method
        weights = checked_axis_weights(axis_weights, ndim)
        self.axis_weights = None if axis_weights is None else weights
        self._hold("weight", weight, learn_weight)

    def _geometry(self) -> Geometry:
        weights = self.axis_weights
        if weights is None or len(weights) != self.ndim:
            weights = checked_axis_weights(weights, self.ndim)
        isotropic = self.isotropic and self.ndim > 1
        return Geometry(weights, self.boundary == "periodic", isotropic, self.couple_channels)


class TVDenoise(TVLayer):
    """Minimizes ½‖x − input‖² + Σ weight·|Dx| over the last `ndim` dimensions.

    Args:
        weight: A number, or a tensor with as many dimensions as the input, each of size 1 or
            matching. A pixel's weight applies to the forward differences that start at it.
        ndim: 1, 2 or 3.
        isotropic: Measure a pixel's differences by their Euclidean norm, not one by one.
        boundary: "periodic" or "neumann".
        couple_channels: Take that norm over the dimension before the last `ndim` as well.
        axis_weights: One factor per axis for its differences, such as 1 / voxel spacing.
        learn_weight: Make the weight trainable; it stays positive.
        method: "linearized" (a stencil; what "auto" means) or "fft" (an exact x-update).
        **options: The options of every layer. `tol` bounds the relative duality gap.
    """

    def forward(self, input: Tensor, weight: float | Tensor | None = None) -> Tensor:
        """The denoised signal. `weight` replaces the layer's own for this call."""
        return self.solve(input, weight).x

    def solve(
        self,
        input: Tensor,
        weight: float | Tensor | None = None,
        *,
        warm_start: Solution | Tensor | None = None,
        callback: Callback | None = None,
    ) -> Solution:
        """The denoised signal with its status, and duals of shape (..., ndim, *shape)."""
        weight = self.weight if weight is None else weight
        geometry, options = self._geometry(), self._options()
        return solve_tv(input, weight, geometry, self.method, options, warm_start, callback)
