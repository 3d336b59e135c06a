"""A reconstruction in real numbers, with one row per problem.

Images have shape (problems, pixels), flows (problems, differences) and measurements (problems,
measurements, parts). TV sees each problem as one or more stacked signals.
"""

from __future__ import annotations

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.batch import eps_of, fixed_noise, norm
from .._base.host import any_true
from .._base.part import converted
from .._base.rounding import PRODUCT_ULPS
from .._denoise import Ball, Bounds, Shapes, as_channels, as_complex
from .._methods.settings import Settings
from ..operators import Operator
from .losses import LOSSES, Loss
from .statement import Statement


class Rows(Operator):
    """K on rows of any precision, and the conversions to and from the user's tensors."""

    def __init__(self, stated: Statement) -> None:
        self.K, self.zero, self.response = stated.K, stated.zero, stated.response
        self.batch = stated.zero.shape[: stated.batch_ndim]
        geometry, self.dtype = stated.variant.geometry, stated.zero.real.dtype
        self.coupled, self.count = geometry.coupled, self.batch.numel()
        self.geometry = geometry._replace(coupled=geometry.coupled or self.zero.is_complex())
        self.real_shape = self._in_reals(self.zero, geometry.ndim).shape
        self.pixels = self.real_shape[stated.batch_ndim :].numel()
        self.measurements = self.response.shape[stated.batch_ndim :].numel()

    def _in_reals(self, signal: Tensor, ndim: int) -> Tensor:
        return as_channels(signal, ndim, self.coupled) if self.zero.is_complex() else signal

    def _users(self, signal: Tensor, ndim: int) -> Tensor:
        return as_complex(signal, ndim, self.coupled) if self.zero.is_complex() else signal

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
    """min Σ data_weight·loss(Kx − measured) + the variation, whose flows lie in `ball`."""

    K: Rows
    loss: Loss
    data_weight: Tensor | None
    ball: Ball
    signals: tuple[int, ...]  # the shape of all images for TV
    load: Tensor | None = None  # minus a linear cost; only fixed backward steps have one

    @property
    def fields(self) -> tuple[int, ...]:
        return self.ball.geometry.field_shape(self.signals)

    def per_signal(self, values: Tensor) -> Tensor:
        """One value per problem, repeated for each of its signals."""
        return values[:, None].expand(-1, self.signals[0] // len(values)).flatten()

    def widened(self, dtype: torch.dtype) -> Inverse:
        """The same problem in this dtype. K still computes in its own."""
        tensors = self.loss.measured, self.data_weight, *self.ball[1:]
        measured, data_weight, *of_ball = converted(tensors, lambda tensor: tensor.to(dtype))
        ball = Ball(self.ball.geometry, *of_ball)  # type: ignore[arg-type]
        return Inverse(self.K, type(self.loss)(measured), data_weight, ball, self.signals)  # type: ignore

    def weighted(self, values: Tensor) -> Tensor:
        return values if self.data_weight is None else self.data_weight * values

    def confine(self, x: Tensor) -> Tensor:
        return self.ball.confine(x.reshape(self.signals)).reshape(x.shape)


class Tensors(NamedTuple):
    """What a solution depends on, besides K."""

    measured: Tensor
    weight: Tensor  # as `Ball.of` takes it
    data_weight: Tensor | None


def stacked(stated: Statement, K: Rows) -> tuple[Tensors, tuple[int, ...]]:
    """The tensors in rows, and the shape of all images for TV."""
    weight, data_weight = stated.weight, stated.data_weight
    if K.geometry.coupled and not K.coupled:
        weight = weight.unsqueeze(-K.geometry.ndim - 1 - stated.per_axis)
    shapes = Shapes(K.geometry, K.real_shape, weight.shape, stated.per_axis)
    measured = K.of_measured(stated.measured)
    data_weight = None if data_weight is None else K.of_measured(data_weight)
    return Tensors(measured, shapes.stacked_weight(weight), data_weight), shapes.signals


def inverse_of(stated: Statement, K: Rows, tensors: Tensors, signals: tuple[int, ...]) -> Inverse:
    """The problem on rows, from its tensors as `stacked` gives them."""
    (measured, weight, data_weight), variant, box = tensors, stated.variant, None
    if variant.is_bounded:
        bounds = Bounds.of(variant.lower, variant.upper, stated.given.measured.real.dtype)
        box = bounds.box(measured.new_empty(signals[:2]))
    ball = Ball.of(K.geometry, weight, box)
    return Inverse(K, LOSSES[stated.given.loss](measured), data_weight, ball, signals)


@torch.no_grad()
def warn_if_constants_are_hidden(stated: Statement, settings: Settings) -> None:
    """Warn if K maps constants to zero. TV does too, so x is then not unique."""
    if not settings.tol or settings.on_failure == "ignore" or not stated.zero.numel():
        return
    noise = fixed_noise(stated.zero.real, stated.batch_ndim).to(stated.zero.dtype)
    weights = 1.0 if stated.data_weight is None else stated.data_weight.sqrt()
    constant, varying = (
        norm(weights * response, stated.batch_ndim)
        for response in (stated.response, stated.K(noise))
    )
    hidden = (constant <= PRODUCT_ULPS * eps_of(varying) * varying) & (varying < math.inf)
    if any_true(hidden):
        warnings.warn(
            f"{stated.layer}: the operator hides constants, as TV does, so x is not unique: any "
            "constant may be added to it. Measure the mean too, such as the centre of k-space.",
            UserWarning,
            stacklevel=2,
        )
