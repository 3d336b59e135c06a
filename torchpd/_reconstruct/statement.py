"""A reconstruction's arguments, checked, in the user's shapes."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import fixed_noise, zeroed
from .._base.memory import require_arrays
from .._base.part import converted
from .._base.precision import full_precision
from .._denoise import (
    NEGATIVE_WEIGHT,
    Geometry,
    Variant,
    Weight,
    checked_signal,
    checked_weight,
    in_memory_format_of,
    warn_if_colours_come_last,
)
from .._solution import Solution
from .._sums.pairs import holds_complex
from .._torch.layer import raw_point
from .._torch.part_checks import blame
from .._torch.solver import Pair
from ..operators import Function, Operator
from ..operators._composite import as_operator

LAYER = "TVReconstruct"
Start = Pair | Solution | None
_MEASURED_ARRAYS = 6  # like the measurements, and twice as many like x


class Arguments(NamedTuple):
    measured: Tensor
    operator: object
    weight: Weight
    data_weight: float | Tensor | None
    loss: str


class Statement(NamedTuple):
    """A checked reconstruction. All tensors are in the working precision."""

    given: Arguments
    variant: Variant
    K: Operator
    measured: Tensor
    data_weight: Tensor | None
    weight: Tensor  # with the dimensions of the image, or if per axis of its differences
    zero: Tensor  # shaped like the image
    response: Tensor  # to an image of ones
    batch_ndim: int
    layer: str = LAYER  # for messages
    slope: Tensor | None = None  # of the loss at a warm start, if known

    @property
    def per_axis(self) -> bool:
        return isinstance(self.given.weight, tuple)

    def extras(self) -> list[str]:
        """The names of what it has beyond real least squares, for messages."""
        found = {
            f"loss={self.given.loss!r}": self.given.loss != "squares",
            "lower or upper": self.variant.is_bounded,
            "data_weight": self.data_weight is not None,
            "a weight per axis": self.per_axis,
            "a complex problem": self.zero.is_complex() or self.measured.is_complex(),
        }
        return [name for name, present in found.items() if present]

    def faults(self) -> list[arguments.Fault]:
        found = [(self.weight < 0, NEGATIVE_WEIGHT)]
        if self.data_weight is not None:
            found += [(self.data_weight < 0, "data_weight has negative entries; clamp them at 0")]
        return found

    def start(self, warm_start: Start) -> tuple[Tensor | None, Tensor | None]:
        """x and the dual, where given. NaN from a failed earlier solve becomes zero."""
        field = self.variant.geometry.field_shape(self.zero.shape)
        return converted(raw_point(warm_start, self.zero, field), zeroed)

    def zeros(self) -> Solution:
        """With the shapes of a solution."""
        batch = self.zero.real.new_zeros(self.zero.shape[: self.batch_ndim])
        dual = self.zero.new_zeros(self.variant.geometry.field_shape(self.zero.shape))
        return Solution(self.zero, dual, batch.long(), batch.long(), batch)

    def presented(self, solution: Solution) -> Solution:
        """The solution in the precision and the memory format of the measurement."""
        like = self.given.measured
        dtype = self.zero.dtype if self.zero.is_complex() else like.real.dtype
        x, dual = solution.x.to(dtype), solution.dual.detach().to(dtype)
        return solution._replace(x=in_memory_format_of(like, x), dual=dual)


def _operator(operator: object, measured: Tensor) -> Operator:
    if isinstance(operator, Tensor):
        raise TypeError(
            "operator must say what its tensor means; wrap it in torchpd.operators.Convolution, "
            "Mask or Dense"
        )
    K = as_operator("operator", operator)
    arguments.common_device({"measured": measured, **K.torchpd_tensors("operator")})
    return K.torchpd_converted(lambda t: t.to(measured.real))


def _problem_ndim(K: Operator, zero: Tensor, geometry: Geometry) -> int:
    """How many trailing dimensions of the image belong to one problem."""
    least = geometry.ndim + geometry.coupled
    if zero.ndim < least:
        raise ValueError(
            f"the signal needs at least {least} dimensions, got shape {tuple(zero.shape)}; "
            "set ndim to the number of axes to smooth"
        )
    if K.torchpd_is_opaque():  # it may mix channels
        least = max(least, zero.ndim - 1)
    return max(least, K.input_ndim or 0)


def _broadcasts_to(shape: torch.Size, full: torch.Size) -> bool:
    pairs = zip(reversed(shape), reversed(full), strict=False)
    return len(shape) <= len(full) and all(size in (1, whole) for size, whole in pairs)


def _data_weight(value: float | Tensor, response: Tensor) -> Tensor:
    value, real = arguments.coefficient("data_weight", value), response.real
    if isinstance(value, Tensor):
        arguments.common_device({"measured": response, "data_weight": value})
        if not _broadcasts_to(value.shape, response.shape):
            raise ValueError(
                f"data_weight must broadcast to the measurements' shape {tuple(response.shape)}, "
                f"got shape {tuple(value.shape)}"
            )
    return arguments.as_tensor(value, real.dtype, real.device)


def _with_implied_bounds(variant: Variant, loss: str, zero: Tensor, measured: Tensor) -> Variant:
    """The variant with x ≥ 0 under a Poisson loss. Refuses bounds on a complex image."""
    if loss == "poisson":
        if zero.is_complex() or measured.is_complex():
            raise ValueError('loss="poisson" needs real counts and a real image, got complex ones')
        if variant.upper is not None and variant.upper <= 0:
            raise ValueError(f'upper must be positive with loss="poisson", got {variant.upper}')
        return variant._replace(lower=max(variant.lower or 0.0, 0.0))
    if variant.is_bounded and zero.is_complex():
        raise ValueError(
            "lower and upper need a real image, but the operator's adjoint gives a complex one; "
            "let it return the real part"
        )
    return variant


def checked_statement(given: Arguments, variant: Variant) -> Statement:
    measured, geometry = given.measured, variant.geometry
    if arguments.is_complex(measured):
        checked_signal("measured", measured.real, 1)
        dtype = torch.promote_types(measured.dtype, torch.complex64)
    else:
        dtype = arguments.working_dtype(checked_signal("measured", measured, 1).dtype)
    require_arrays(_MEASURED_ARRAYS, [measured.shape], measured, LAYER)
    measured = measured.to(dtype)
    own = _operator(given.operator, measured)
    # What a built-in operator says of its spectrum holds for real numbers only.
    is_complex = measured.is_complex() or holds_complex(own)
    K = Function(own.apply, own.adjoint) if is_complex and own.torchpd_is_built_in() else own
    with full_precision(measured.device), torch.no_grad(), blame("operator", measured.shape):
        zero = torch.zeros_like(K.adjoint(measured))
        response = K(torch.ones_like(zero))
        fits = response.shape[-geometry.ndim :] == measured.shape[-geometry.ndim :]
        if not (fits and _broadcasts_to(measured.shape, response.shape)):
            raise ValueError(f"it gives measurements of shape {tuple(response.shape)}")
        if measured.is_complex() and not response.is_complex():
            raise ValueError("it gives real measurements, and measured is complex")
    measured, data_weight = own.torchpd_observed(measured).to(response.dtype), None
    if given.data_weight is not None:
        data_weight = _data_weight(given.data_weight, response)
        measured = torch.where((data_weight == 0) & ~measured.isfinite(), 0, measured)
    variant = _with_implied_bounds(variant, given.loss, zero, measured)
    if given.loss == "poisson":  # counts that no image can explain add an infinite constant
        with torch.no_grad():
            is_seen = ((K(fixed_noise(zero.real, 0)) != 0) | (response != 0)).to(measured.real)
        data_weight = is_seen if data_weight is None else is_seen * data_weight
    require_arrays(2 * _MEASURED_ARRAYS, [zero.shape], zero, LAYER)
    batch_ndim = zero.ndim - _problem_ndim(own, zero, geometry)
    warn_if_colours_come_last(LAYER, zero.shape, geometry.ndim)
    weight = checked_weight(given.weight, zero.shape, zero.real, geometry)
    return Statement(given, variant, K, measured, data_weight, weight, zero, response, batch_ndim)
