"""A reconstruction as a sum of terms: the fit, the variation, and the bounds if there are any.

Complex numbers become pairs: channels in the image, and a last dimension in the measurements.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._base.batch import Scalar, tensor_of
from .._denoise import Geometry, as_channels, as_complex
from .._sums.pieces import Piece, Pieces
from ..operators import Function, Identity, Operator, Scaling
from ..operators._algebra import product
from ..terms import L1, Box, GroupL2, Poisson, SquaredDistance
from ..terms._multiples import multiplied
from .statement import Statement


class _Counts(Poisson):
    """Where nothing was counted, the loss is the rate itself, also below zero."""

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return torch.where((self.counts != 0) | (v > step), super().prox(v, step), v - step)


def _pairs(values: Tensor) -> Tensor:
    """Complex values as real ones, with the two parts along a last dimension."""
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values


class _OnChannels(Operator):
    """A complex K on real numbers: pairs are channels of the image, and a last dimension of Kx."""

    def __init__(self, stated: Statement) -> None:
        self.K, self.geometry = stated.K, stated.variant.geometry
        self.has_pairs = stated.zero.is_complex(), stated.response.is_complex()

    def apply(self, x: Tensor) -> Tensor:
        ndim, coupled = self.geometry.ndim, self.geometry.coupled
        return _pairs(self.K(as_complex(x, ndim, coupled) if self.has_pairs[0] else x))

    def adjoint(self, y: Tensor) -> Tensor:
        x = self.K.adjoint(torch.complex(*y.unbind(-1)) if self.has_pairs[1] else y)
        return as_channels(x, self.geometry.ndim, self.geometry.coupled) if x.is_complex() else x

    def torchpd_is_built_in(self) -> bool:
        return False  # a change of dtype must not reach complex tensors


def _fit(stated: Statement) -> Piece:
    """The data term as a piece. `stated.response` is a result of K, and so has its shape."""
    measured, response, loss = _pairs(stated.measured), _pairs(stated.response), stated.given.loss
    weight: Scalar = 1.0 if stated.data_weight is None else stated.data_weight
    is_complex = stated.response.is_complex()
    K = _OnChannels(stated) if is_complex or stated.zero.is_complex() else stated.K
    if loss == "poisson":
        # A count of weight zero may be anything, even negative.
        counts = _Counts(measured.where(tensor_of(weight) > 0, 0))
        return Piece(multiplied(counts, weight), (K,), None, torch.zeros_like(response))
    weight = weight.unsqueeze(-1) if is_complex and isinstance(weight, Tensor) else weight
    modulus = GroupL2 if is_complex else L1
    term = SquaredDistance(weight=weight) if loss == "squares" else modulus(weight)
    return Piece(term, (K,), -measured, torch.zeros_like(response))


def _variation(zero: Tensor, weight: Tensor, geometry: Geometry, stencil: bool) -> Piece:
    """The TV term as a piece."""
    D: Operator = geometry.difference()
    if stencil:
        D = Function(D.apply, D.adjoint, norm=2 * math.hypot(*geometry.axis_weights))
    if weight.ndim == zero.ndim:
        weight = geometry.as_field(weight)
    elif geometry.isotropic:  # one norm has one weight, so those per axis go into the differences
        most = weight.amax(-geometry.ndim - 1, True)
        D, weight = product(Scaling(weight / most.where(most > 0, 1)), D), most
    field = zero.new_zeros(()).expand(geometry.field_shape(zero.shape))
    return Piece(geometry.term(weight), (D,), None, field)


def as_sum(stated: Statement, stencil: bool = False) -> Pieces:
    """The reconstruction as a sum. `stencil` hides that a transform diagonalizes DᵀD."""
    zero, weight, variant = stated.zero, stated.weight, stated.variant
    axis_weights, periodic, isotropic, coupled = variant.geometry
    if zero.is_complex():
        weight = weight if coupled else weight.unsqueeze(zero.ndim - len(axis_weights))
        zero, coupled = as_channels(zero, len(axis_weights), coupled), True
    geometry = Geometry(axis_weights, periodic, isotropic, coupled)
    pieces = [_fit(stated), _variation(zero, weight, geometry, stencil)]
    if variant.is_bounded:
        lower = -math.inf if variant.lower is None else variant.lower
        upper = math.inf if variant.upper is None else variant.upper
        pieces.append(Piece(Box(lower, upper), (Identity(),), None, zero))
    return Pieces(stated.layer, (zero,), stated.batch_ndim, tuple(pieces))
