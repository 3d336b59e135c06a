"""A reconstruction in real numbers, with one row per problem.

Images have shape (problems, pixels), flows (problems, differences) and measurements (problems,
measurements, parts). TV sees each problem as one or more stacked signals.
"""

from __future__ import annotations

import copy
import functools
import math
import warnings
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._base.batch import fixed_noise, flatten, norm
from .._base.host import any_true
from .._denoise import Ball, Bounds, Projection, Shapes, as_channels, as_complex
from .._methods.settings import Settings
from ..operators import Operator
from .losses import LOSSES, Curvature, Loss
from .statement import Statement

_HIDDEN = 100  # ulps of the response to noise, below which that to a constant is rounding
_DIAGONAL = 1e-4  # far above rounding


class Rows(Operator):
    """K on rows of any precision, and the conversions to and from the user's tensors."""

    def __init__(self, stated: Statement) -> None:
        self.K, self.zero, self.response = stated.K, stated.zero, stated.response
        self.batch = stated.zero.shape[: stated.batch_ndim]
        geometry, self.dtype = stated.variant.geometry, stated.zero.real.dtype
        self.own_geometry, self.count = geometry, self.batch.numel()
        self.geometry = geometry._replace(coupled=geometry.coupled or self.zero.is_complex())
        self.real_shape = self._in_reals(self.zero, geometry.ndim).shape
        self.pixels = self.real_shape[stated.batch_ndim :].numel()
        self.measurements = self.response.shape[stated.batch_ndim :].numel()

    def widened(self) -> Rows:
        """In float64, unless that could upset a user's code."""
        if not self.K.torchpd_is_built_in():
            return self
        wide = copy.copy(self)
        wide.K, wide.dtype = self.K.torchpd_converted(Tensor.double), torch.float64
        return wide

    @functools.cached_property
    @torch.no_grad()
    def mixes_pixels(self) -> bool:
        """Whether some measurement sees several, so that KᵀWK is not diagonal."""
        ones = self.of_image(torch.ones_like(self.zero))
        noise, response = fixed_noise(ones, 1), self(ones)
        weights = 2 + fixed_noise(response[..., :1], 1)
        found, diagonal = (self.adjoint(weights * image) for image in (self(noise), response))
        return any_true(norm(found - noise * diagonal, 1) > _DIAGONAL * norm(found, 1))

    def _in_reals(self, signal: Tensor, ndim: int) -> Tensor:
        coupled = self.own_geometry.coupled
        return as_channels(signal, ndim, coupled) if self.zero.is_complex() else signal

    def _users(self, signal: Tensor, ndim: int) -> Tensor:
        coupled = self.own_geometry.coupled
        return as_complex(signal, ndim, coupled) if self.zero.is_complex() else signal

    def of_image(self, image: Tensor) -> Tensor:
        return self._in_reals(image, self.geometry.ndim).reshape(self.count, self.pixels)

    def image(self, rows: Tensor) -> Tensor:
        return self._users(rows.reshape(self.real_shape), self.geometry.ndim)

    def of_field(self, field: Tensor) -> Tensor:
        ndim = self.geometry.ndim
        return self._in_reals(field, ndim + 1).reshape(self.count, ndim * self.pixels)

    def field(self, rows: Tensor) -> Tensor:
        field = rows.reshape(self.geometry.field_shape(self.real_shape))
        return self._users(field, self.geometry.ndim + 1)

    def of_measured(self, measured: Tensor) -> Tensor:
        rows = measured.expand_as(self.response).reshape(self.count, self.measurements)
        return torch.view_as_real(rows.resolve_conj()) if rows.is_complex() else rows.unsqueeze(-1)

    def apply(self, x: Tensor) -> Tensor:
        return self.of_measured(self.K(self.image(x.to(self.dtype)))).to(x.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        rows = y.to(self.dtype)
        if self.response.is_complex():
            rows = torch.view_as_complex(rows.contiguous())
        return self.of_image(self.K.adjoint(rows.reshape(self.response.shape))).to(y.dtype)


class Inverse(NamedTuple):
    """min Σ data_weight·loss(Kx − measured) + the projection's term − ⟨pull, x⟩."""

    K: Operator
    loss: Loss | Curvature
    data_weight: Tensor | None
    projection: Projection
    signals: tuple[int, ...]  # the shape of all images for TV
    pull: Tensor | None = None

    @property
    def fields(self) -> tuple[int, ...]:
        return self.projection.geometry.field_shape(self.signals)

    def per_signal(self, values: Tensor) -> Tensor:
        """From one value per problem."""
        return values[:, None].expand(-1, self.signals[0] // len(values)).flatten()

    def widened(self, dtype: torch.dtype, which: Tensor | slice = slice(None)) -> Inverse:
        """Some problems in another dtype, all but their K."""
        ball, loss = cast(Ball, self.projection), cast(Loss, self.loss)
        count = len(loss.measured)

        def part(tensor: Tensor) -> Tensor:
            return tensor.unflatten(0, (count, -1))[which].flatten(0, 1).to(dtype)

        data_weight, weight, skew, box = (
            None if tensor is None else part(tensor) for tensor in (self.data_weight, *ball[1:])
        )
        ball = Ball(ball.geometry, cast(Tensor, weight), skew, box)
        signals = len(ball.weight), *self.signals[1:]
        return Inverse(self.K, type(loss)(part(loss.measured)), data_weight, ball, signals)

    def weighted(self, values: Tensor) -> Tensor:
        return values if self.data_weight is None else self.data_weight * values

    def confine(self, x: Tensor) -> Tensor:
        return self.projection.confine(x.reshape(self.signals)).reshape(x.shape)


class Tensors(NamedTuple):
    """What a solution depends on, besides K."""

    measured: Tensor
    weight: Tensor  # as `Ball.of` takes it
    data_weight: Tensor | None


def stacked(stated: Statement, K: Rows) -> tuple[Tensors, tuple[int, ...]]:
    """The tensors in rows, and the shape of all images for TV."""
    weight, data_weight = stated.weight, stated.data_weight
    if K.geometry.coupled and not K.own_geometry.coupled:
        weight = weight.unsqueeze(-K.geometry.ndim - 1 - stated.per_axis)
    shapes = Shapes(K.geometry, K.real_shape, weight.shape, stated.per_axis)
    measured = K.of_measured(stated.measured)
    data_weight = None if data_weight is None else K.of_measured(data_weight)
    if stated.given.loss == "poisson":
        # Counts that no image can explain add an infinite constant.
        with torch.no_grad():
            probe = K(fixed_noise(K.of_image(stated.zero), 1))
            seen = ((probe != 0) | (K.of_measured(stated.response) != 0)).to(measured.dtype)
        data_weight = seen if data_weight is None else seen * data_weight
    return Tensors(measured, shapes.stacked_weight(weight), data_weight), shapes.signals


def inverse_of(stated: Statement, K: Rows, tensors: Tensors, signals: tuple[int, ...]) -> Inverse:
    (measured, weight, data_weight), variant, box = tensors, stated.variant, None
    if variant.is_bounded:
        bounds = Bounds.of(variant.lower, variant.upper, stated.given.measured.real.dtype)
        box = bounds.box(measured.new_empty(signals[:2]))
    ball = Ball.of(K.geometry, weight, box)
    return Inverse(K, LOSSES[stated.given.loss](measured), data_weight, ball, signals)


@torch.no_grad()
def warn_if_constants_are_hidden(stated: Statement, settings: Settings) -> None:
    """Neither TV nor such an operator sees a constant, and only bounds can then fix it."""
    if not settings.tol or settings.on_failure == "ignore" or not stated.zero.numel():
        return
    noise = fixed_noise(stated.zero.real, stated.batch_ndim).to(stated.zero.dtype)
    weights = 1.0 if stated.data_weight is None else stated.data_weight.sqrt()
    constant, varying = (
        norm(flatten(weights * response, stated.batch_ndim), stated.batch_ndim)
        for response in (stated.response, stated.K(noise))
    )
    hidden = (constant <= _HIDDEN * torch.finfo(varying.dtype).eps * varying) & (varying < math.inf)
    if any_true(hidden):
        warnings.warn(
            f"{stated.layer}: the operator hides constants, as TV does, so x is not unique: any "
            "constant may be added to it. Measure the mean too, such as the centre of k-space.",
            UserWarning,
            stacklevel=2,
        )
