"""From a TV layer's arguments to the op's, and back: checks, weights per axis, complex input."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import in_dtype
from .._base.structure import fitted
from .._methods.settings import Settings
from .._released import op_arguments
from .._solution import Callback, Solution
from .._torch.custom_op import SolverOp
from .._torch.layer import raw_point
from .._torch.options import Options, resolved
from .._torch.solver import COLD, Pair
from .derivative.accuracy import DEFAULTS, is_fine
from .image_layout import in_memory_format_of
from .pipeline import TVData
from .problem.geometry import Geometry
from .solver import FixedTVSolver, TVSolver

Weight = float | Tensor | tuple[float | Tensor, ...]
Op = Callable[[TVData, Pair, Settings, Callback | None, torch.dtype], Solution]

_op = SolverOp(TVSolver(), op_arguments("tv_denoise"))
_fixed_op = SolverOp(FixedTVSolver(), op_arguments(FixedTVSolver.name))


class Variant(NamedTuple):
    """A layer's own keywords, each already checked by itself."""

    geometry: Geometry
    method: str
    lower: float | None
    upper: float | None

    @property
    def is_bounded(self) -> bool:
        return self.lower is not None or self.upper is not None

    def checked(self) -> Variant:
        """Raises unless the keywords go together."""
        if self.lower is not None and self.upper is not None and self.lower > self.upper:
            raise ValueError(
                f"lower must not exceed upper, got lower={self.lower} and upper={self.upper}"
            )
        if self.method == "chains" and self.geometry.group_dims:
            raise ValueError(
                'method="chains" needs each difference measured by itself, so neither '
                'isotropic=True nor couple_channels=True nor a complex input; use method="auto"'
            )
        return self


def checked_bound(name: str, value: object) -> float | None:
    """The bound `lower` or `upper` as a float, or None if it holds everywhere."""
    if value is None:
        return None
    if not arguments.is_number(value):
        raise TypeError(f"{name} must be a number or None, got {arguments.describe(value)}")
    if value == (-math.inf if name == "lower" else math.inf):
        return None
    if not -math.inf < value < math.inf:
        raise ValueError(f"{name} must leave x some finite value, got {value}")
    return float(value)


def checked_signal(name: str, value: object, min_ndim: int) -> Tensor:
    """The value, if it is a real floating-point tensor with enough dimensions."""
    signal = arguments.real_tensor(name, value)
    if signal.ndim < min_ndim:
        raise ValueError(
            f"{name} must have at least {min_ndim} dimensions, got shape {tuple(signal.shape)}; "
            "set ndim to the number of axes to smooth, or add the missing ones with unsqueeze"
        )
    if not signal.is_floating_point():
        raise TypeError(
            f"{name} must be a floating-point tensor, got {signal.dtype}; "
            "convert it with .float(), and scale the weight if you divide by 255"
        )
    return signal


def check_axis_count(weight: Sequence[object], ndim: int) -> None:
    """Raises unless a tuple of weights has one per axis."""
    if len(weight) != ndim:
        raise ValueError(
            f"a tuple as weight must hold one weight per axis, which is {ndim}, got "
            f"{len(weight)}; change the tuple or ndim"
        )


def checked_map(
    name: str, value: object, shape: Sequence[int], like: Tensor, advice: str = ""
) -> Tensor:
    """A coefficient with as many dimensions as a signal of `shape`, in the dtype of `like`."""
    value = arguments.coefficient(name, value)
    if not isinstance(value, Tensor) or value.ndim == 0:
        return fitted(value, (1,) * len(shape), like.dtype, like.device)
    arguments.common_device({"the input": like, name: value})
    if value.ndim != len(shape) or any(w != 1 and w != s for w, s in zip(value.shape, shape)):  # noqa: B905
        raise ValueError(
            f"{name} must be a number or have as many dimensions as the input {tuple(shape)}, each "
            f"of size 1 or matching, got shape {tuple(value.shape)}; for one {name} per sample "
            f"use {name}.reshape(-1{', 1' * (len(shape) - 1)}){advice}"
        )
    return in_dtype(value, like.dtype)


def _one_weight(
    weight: float | Tensor, shape: Sequence[int], like: Tensor, geometry: Geometry
) -> Tensor:
    """A weight that is no tuple, checked and with the dimensions of a signal of `shape`."""
    weight = checked_map("weight", weight, shape, like, ", and for one per axis a tuple")
    if geometry.coupled and weight.shape[-geometry.ndim - 1] != 1:
        raise ValueError(
            "with couple_channels=True all channels share one norm, so weight must have size 1 "
            f"along the channels, got shape {tuple(weight.shape)}"
        )
    return weight


def checked_weight(
    weight: Weight, shape: Sequence[int], like: Tensor, geometry: Geometry
) -> Tensor:
    """The weight as one tensor: shaped like a signal of `shape`, or for a tuple like its field."""
    if not isinstance(weight, tuple):
        return _one_weight(weight, shape, like, geometry)
    check_axis_count(weight, geometry.ndim)
    parts = torch.broadcast_tensors(*[_one_weight(w, shape, like, geometry) for w in weight])
    return torch.stack(parts, -geometry.ndim - 1)


def as_channels(tensor: Tensor, ndim: int, coupled: bool) -> Tensor:
    """Real and imaginary parts as channels before the last `ndim` dimensions."""
    parts = torch.view_as_real(tensor.resolve_conj()).movedim(-1, -ndim - 1)
    return parts.flatten(-ndim - 2, -ndim - 1) if coupled else parts


def as_complex(channels: Tensor, ndim: int, coupled: bool) -> Tensor:
    """The inverse of `as_channels`."""
    if coupled:
        channels = channels.unflatten(-ndim - 1, (channels.shape[-ndim - 1] // 2, 2))
    return torch.complex(*channels.unbind(-ndim - 1))


def _with(solution: Solution, x: Tensor, dual: Tensor) -> Solution:
    """The solution with another x and dual. The compiler of torch 2.6 cannot trace `_replace`."""
    return Solution(x, dual, solution.status, solution.iterations, solution.residual)


def _solve_complex(
    input: Tensor,
    weight: Weight,
    variant: Variant,
    options: Options,
    warm_start: Solution | Pair | Tensor | None,
    callback: Callback | None,
    op: Op | None,
) -> Solution:
    """`solve_tv` on real and imaginary parts as coupled channels, whose norm is the modulus."""
    geometry, ndim, coupled = variant.geometry, variant.geometry.ndim, variant.geometry.coupled
    if variant.is_bounded:
        raise ValueError("lower and upper need a real input, since complex numbers have no order")
    real = checked_signal("input", input.detach().real, ndim + coupled)
    like = real.new_empty(0, dtype=arguments.working_dtype(real.dtype))
    checked = checked_weight(weight, input.shape, like, geometry)
    per_axis = isinstance(weight, tuple)
    checked = checked if coupled else checked.unsqueeze(-ndim - 1 - per_axis)
    weight = tuple(checked.unbind(-ndim - 1)) if per_axis else checked

    def present(found: Solution) -> Solution:
        x = in_memory_format_of(input, as_complex(found.x, ndim, coupled))
        return _with(found, x, as_complex(found.dual, ndim + 1, coupled))

    x, dual = raw_point(warm_start, input, geometry.field_shape(input.shape))
    x = None if x is None else as_channels(x, ndim, coupled)
    dual = None if dual is None else as_channels(dual, ndim + 1, coupled)
    joint = Geometry(geometry.axis_weights, geometry.periodic, geometry.isotropic, True)
    channels = as_channels(input, ndim, coupled)
    shown = None if callback is None else lambda step: callback(present(step))
    variant = Variant(joint, variant.method, None, None)
    return present(solve_tv(channels, weight, variant, options, Pair(x, dual), shown, op))


def _stated(input: Tensor, weight: Weight, variant: Variant, accurate: bool) -> TVData:
    """Checks the arguments, and returns them as the op takes them, in the dtype of the solve."""
    geometry, method, lower, upper = variant.checked()
    dtype = checked_signal("input", input, geometry.ndim + geometry.coupled).dtype
    signal, per_axis = in_dtype(input, arguments.working_dtype(dtype)), isinstance(weight, tuple)
    weight = checked_weight(weight, signal.shape, signal, geometry)
    first, second, third, *_ = *geometry.axis_weights, 0.0, 0.0
    axes = geometry.ndim, first, second, third
    flags = geometry.periodic, geometry.isotropic, geometry.coupled, method != "fft"
    output = str(dtype).removeprefix("torch.")
    return TVData(signal, weight, *axes, *flags, method, per_axis, lower, upper, output, accurate)


def solve_tv(
    input: Tensor,
    weight: Weight,
    variant: Variant,
    options: Options,
    warm_start: Solution | Pair | Tensor | None = None,
    callback: Callback | None = None,
    op: Op | None = None,
) -> Solution:
    """Checks the arguments and solves. `op` replaces the custom op, as for a sharded signal."""
    if isinstance(input, Tensor) and input.is_complex():
        return _solve_complex(input, weight, variant, options, warm_start, callback, op)
    data = _stated(input, weight, variant, options["tol"] != 0 and is_fine(options["backward_tol"]))
    signal, start = data.input, COLD
    if warm_start is not None:
        start = Pair(*raw_point(warm_start, signal, variant.geometry.field_shape(input.shape)))
    settings = resolved(options, DEFAULTS, signal.dtype, signal)
    if op is None:
        op = _fixed_op if FixedTVSolver.suits(data, settings) else _op
    solution = op(data, start, settings, callback, input.dtype)
    x = in_memory_format_of(input, solution.x)
    return solution if x is solution.x else _with(solution, x, solution.dual)


def denoised(
    layer: str, signal: Tensor, weight: Weight, variant: Variant, start: Pair, settings: Settings
) -> Solution:
    """Solves for another `layer`, which has checked the start and reports the status itself."""
    data = _stated(signal, weight, variant, is_fine(settings.backward_tol))
    return _op(data._replace(layer=layer), start, settings, None, signal.dtype)
