"""From a TV layer's arguments to the op's, and back: checks, weights per axis, complex input."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from .._base import arguments
from .._base.host import is_plain
from .._base.tangents import in_forward_mode
from .._released import op_arguments
from .._solution import OBJECTIVE, Callback, Solution, report
from .._torch.custom_op import SolverOp
from .._torch.layer import checked_start, initial_point
from .._torch.objective import Deferred, Values
from .._torch.options import OPTIONS, Defaults, Options, resolved
from .._torch.solver import Pair
from .backends import SmallRoute, has_cpu_kernels
from .conditions import DifferentiableFixedTV, DifferentiableTV, objective
from .derivative import accuracy
from .image_layout import in_memory_format_of, warn_if_colours_come_last
from .pipeline import FixedTVSolver, TVData
from .problem.geometry import Geometry
from .solve.iteration import COLD

Weight = float | Tensor | tuple[float | Tensor, ...]

_DEFAULTS = Defaults(tol=(1e-5, 1e-7), backward_tol=(3e-3, 1e-5), max_iter=100_000)
_LARGEST_FILL = torch.finfo(torch.float32).max  # `torch.full` refuses to overflow
_op = SolverOp(DifferentiableTV(), op_arguments("tv_denoise"))
_fixed_op = SolverOp(DifferentiableFixedTV(), op_arguments(FixedTVSolver.name))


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
        if self.lower is not None and self.upper is not None and self.lower > self.upper:
            raise ValueError(
                f"lower must not exceed upper, got lower={self.lower} and upper={self.upper}"
            )
        if self.method == "chains" and (self.geometry.isotropic or self.geometry.coupled):
            raise ValueError(
                'method="chains" needs each difference measured by itself, so neither '
                'isotropic=True nor couple_channels=True nor a complex input; use method="auto"'
            )
        return self


def checked_bound(name: str, value: object) -> float | None:
    """None for a bound that holds everywhere."""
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
    if len(weight) != ndim:
        raise ValueError(
            f"a tuple as weight must hold one weight per axis, which is {ndim}, got "
            f"{len(weight)}; change the tuple or ndim"
        )


def _one_weight(
    weight: float | Tensor, shape: Sequence[int], like: Tensor, geometry: Geometry
) -> Tensor:
    """With as many dimensions as a signal of `shape`, in the dtype of `like`."""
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
            f"use weight.reshape(-1{', 1' * (len(shape) - 1)}), and for one per axis a tuple"
        )
    if geometry.coupled and weight.shape[-geometry.ndim - 1] != 1:
        raise ValueError(
            "with couple_channels=True all channels share one norm, so weight must have size 1 "
            f"along the channels, got shape {tuple(weight.shape)}"
        )
    return weight.to(like.dtype)


def checked_weight(
    weight: Weight, shape: Sequence[int], like: Tensor, geometry: Geometry
) -> Tensor:
    """With the dimensions of a signal of `shape`, or for a tuple those of its differences."""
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
    if coupled:
        channels = channels.unflatten(-ndim - 1, (channels.shape[-ndim - 1] // 2, 2))
    return torch.complex(*channels.unbind(-ndim - 1))


def _with(solution: Solution, x: Tensor, dual: Tensor) -> Solution:
    """The compiler of torch 2.6 cannot trace `_replace`."""
    return Solution(x, dual, solution.status, solution.iterations, solution.residual)


def _solve_complex(
    input: Tensor,
    weight: Weight,
    variant: Variant,
    options: Options,
    warm_start: Solution | Pair | Tensor | None,
    callback: Callback | None,
) -> Solution:
    """The modulus is the norm over two coupled channels."""
    geometry, ndim, coupled = variant.geometry, variant.geometry.ndim, variant.geometry.coupled
    if variant.is_bounded:
        raise ValueError("lower and upper need a real input, since complex numbers have no order")
    real = checked_signal("input", input.detach().real, ndim + coupled)
    like = real.new_empty(0, dtype=arguments.working_dtype(real.dtype))
    checked = checked_weight(weight, input.shape, like, geometry)
    parts = checked.unbind(-ndim - 1) if isinstance(weight, tuple) else (checked,)
    parts = tuple([part if coupled else part.unsqueeze(-ndim - 1) for part in parts])

    def start(name: str, value: object, shape: Sequence[int], dims: int) -> Tensor | None:
        if not isinstance(value, Tensor):
            return checked_start(name, value, tuple(shape), real)
        checked_start(name, value.real, tuple(shape), real)
        return as_channels(value.to(input.dtype), dims, coupled)

    def present(found: Solution) -> Solution:
        x = in_memory_format_of(input, as_complex(found.x, ndim, coupled))
        return _with(found, x, as_complex(found.dual, ndim + 1, coupled))

    x, dual = initial_point(warm_start)
    x = start("warm_start.x", x, input.shape, ndim)
    dual = start("warm_start.dual", dual, geometry.field_shape(input.shape), ndim + 1)
    return present(
        solve_tv(
            as_channels(input, ndim, coupled),
            parts if isinstance(weight, tuple) else parts[0],
            Variant(
                Geometry(geometry.axis_weights, geometry.periodic, geometry.isotropic, True),
                variant.method,
                None,
                None,
            ),
            options,
            Pair(x, dual),
            None if callback is None else lambda step: callback(present(step)),
        )
    )


def _stated(input: Tensor, weight: Weight, variant: Variant, options: Options) -> TVData:
    geometry, method, lower, upper = variant.checked()
    dtype = checked_signal("input", input, geometry.ndim + geometry.coupled).dtype
    working = arguments.working_dtype(dtype)
    signal = input if dtype == working else input.to(working)
    weights = checked_weight(weight, signal.shape, signal, geometry)
    first, second, third = (*geometry.axis_weights, 0.0, 0.0)[:3]
    flags = geometry.periodic, geometry.isotropic, geometry.coupled, method != "fft"
    output, per_axis = str(dtype).removeprefix("torch."), isinstance(weight, tuple)
    accurate = accuracy.is_asked_for(options)
    later = (*flags, method, per_axis, lower, upper, output, accurate)
    return TVData(signal, weights, geometry.ndim, first, second, third, *later)


@functools.lru_cache(64)
def _short_way(
    shape: torch.Size, dtype: torch.dtype, variant: Variant, *values: object
) -> SmallRoute | None:
    """`values` are those of the options."""
    options = cast(Options, dict(zip(OPTIONS, values, strict=True)))
    data = _stated(torch.empty((), dtype=dtype, device="cpu").expand(shape), 1.0, variant, options)
    settings = resolved(options, _DEFAULTS, dtype, data.input)
    fits = data.input.dtype == dtype and not (settings.unrolled or variant.is_bounded)
    return data.route(data.input, settings).small if fits else None


def _values(input: Tensor, weight: float, variant: Variant, options: Options, x: Tensor) -> Values:
    return Values(objective(_stated(input, weight, variant, options), x), None)


def _solved_directly(
    input: Tensor, weight: float, variant: Variant, options: Options
) -> Solution | None:
    """Past the op, which costs more than a small solve. It declines whatever needs a gradient."""
    plain = type(input) is Tensor and has_cpu_kernels(input) and input.layout == torch.strided
    if not (plain and is_plain(input) and 0 <= weight < _LARGEST_FILL) or in_forward_mode():
        return None
    if options["schedule"] is not None or (input.requires_grad and torch.is_grad_enabled()):
        return None
    route = _short_way(input.shape, input.dtype, variant, *options.values())
    found = route and route.solve(input, weight)
    if route and found:
        values = functools.partial(_values, input, weight, variant, options, found.x)
        setattr(found.status, OBJECTIVE, Deferred(values, [input, found.x]))
        warn_if_colours_come_last("TVDenoise", route.shapes.signal, variant.geometry.ndim)
        if np.count_nonzero(found.status.numpy()):
            settings = route.steps.settings
            report("TVDenoise", found.status, found.residual, settings.tol, settings.on_failure)
    return found


def solve_tv(
    input: Tensor,
    weight: Weight,
    variant: Variant,
    options: Options,
    warm_start: Solution | Pair | Tensor | None = None,
    callback: Callback | None = None,
) -> Solution:
    if isinstance(input, Tensor) and input.is_complex():
        return _solve_complex(input, weight, variant, options, warm_start, callback)
    cold, solution = warm_start is None and callback is None, None
    if cold and not torch.compiler.is_compiling() and type(weight) is float:
        solution = _solved_directly(input, weight, variant, options)
    if solution is None:
        data, start = _stated(input, weight, variant, options), COLD
        if warm_start is not None:
            (x, dual), field = initial_point(warm_start), variant.geometry.field_shape(input.shape)
            x = checked_start("warm_start.x", x, input.shape, data.input)
            start = Pair(x, checked_start("warm_start.dual", dual, field, data.input))
        settings = resolved(options, _DEFAULTS, data.input.dtype, data.input)
        op = _fixed_op if FixedTVSolver.suits(data, settings) else _op
        solution = op(data, start, settings, callback, input.dtype)
    x = in_memory_format_of(input, solution.x)
    return solution if x is solution.x else _with(solution, x, solution.dual)
