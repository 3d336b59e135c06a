"""`TVDenoise`: its arguments and their checks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from torch import Tensor

from .._base import arguments
from .._released import op_arguments
from .._solution import Callback, Solution
from .._torch.custom_op import SolverOp
from .._torch.layer import Layer, checked_start, initial_point
from .._torch.options import Defaults, Options, resolved
from .._torch.solver import Pair
from ..operators._stencil import checked_axis_weights
from .geometry import Geometry
from .image_layout import in_memory_format_of
from .solver import TVData, TVSolver

if TYPE_CHECKING:
    from typing_extensions import Unpack

_DEFAULTS = Defaults(tol=(1e-5, 1e-7), backward_tol=(3e-3, 1e-5), max_iter=100_000)
_op = SolverOp(TVSolver(), op_arguments("tv_denoise"))


def checked_geometry(
    ndim: int, isotropic: bool, boundary: str, couple_channels: bool, axis_weights: Any, method: str
) -> Geometry:
    arguments.choice("ndim", arguments.count("ndim", ndim), (1, 2, 3))
    arguments.choice("method", method, ("auto", "fft", "linearized"))
    return Geometry(
        checked_axis_weights(axis_weights, ndim),
        arguments.choice("boundary", boundary, ("periodic", "neumann")) == "periodic",
        arguments.flag("isotropic", isotropic) and ndim > 1,
        arguments.flag("couple_channels", couple_channels),
    )


def checked_signal(name: str, value: Any, min_ndim: int) -> Tensor:
    signal = arguments.real_tensor(name, value, min_ndim)
    if not signal.is_floating_point():
        raise TypeError(
            f"{name} must be a floating-point tensor, got {signal.dtype}; "
            "convert it with .float(), and scale the weight if you divide by 255"
        )
    return signal


def checked_weight(weight: Any, shape: Sequence[int], like: Tensor, geometry: Geometry) -> Tensor:
    """The weight with as many dimensions as a signal of `shape`, in the dtype of `like`."""
    weight = arguments.coefficient("weight", weight)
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
    warm_start: Any = None,
    callback: Callback | None = None,
) -> Solution:
    ndim = geometry.ndim
    dtype = checked_signal("input", input, ndim + geometry.coupled).dtype
    signal = input.to(arguments.working_dtype(dtype))
    weight = checked_weight(weight, signal.shape, signal, geometry)
    x, dual = initial_point(warm_start)
    field_shape = (*signal.shape[:-ndim], ndim, *signal.shape[-ndim:])
    start = Pair(
        checked_start("warm_start.x", x, signal.shape, signal),
        checked_start("warm_start.dual", dual, field_shape, signal),
    )
    first, second, third = (*geometry.axis_weights, 0.0, 0.0)[:3]
    flags = geometry.periodic, geometry.isotropic, geometry.coupled, method != "fft"
    data = TVData(signal, weight, ndim, first, second, third, *flags)
    solution = _op(data, start, resolved(options, _DEFAULTS, signal.dtype, signal), callback, dtype)
    return solution._replace(x=in_memory_format_of(input, solution.x))


class TVLayer(Layer):
    """The arguments that the two TV layers share."""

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
        geometry = checked_geometry(
            ndim, isotropic, boundary, couple_channels, axis_weights, method
        )
        self.ndim, self.isotropic, self.boundary = ndim, isotropic, boundary
        self.couple_channels, self.learn_weight, self.method = couple_channels, learn_weight, method
        self.axis_weights = None if axis_weights is None else geometry.axis_weights
        self._hold("weight", weight, learn_weight)

    def _geometry(self) -> Geometry:
        shape = self.ndim, self.isotropic, self.boundary, self.couple_channels, self.axis_weights
        return checked_geometry(*shape, self.method)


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
        return solve_tv(
            input, weight, self._geometry(), self.method, self._options(), warm_start, callback
        )
