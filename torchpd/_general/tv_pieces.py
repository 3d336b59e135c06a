"""Recognizes the pieces of a TV problem in a sum: fits to data, variations and bounds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base import arguments
from .._base.batch import Scalar
from .._base.host import any_true
from .._denoise import Geometry, Weight
from .._sums.pieces import Piece, Pieces
from ..operators import FiniteDifference, Operator, Scaling
from ..operators._algebra import Product
from ..terms import L1, Box, GroupL2, NonNegative, SquaredDistance

# By exact type, since a user's subclass may be another function.
_TV_TERMS = SquaredDistance, L1, GroupL2, Box, NonNegative


class Fit(NamedTuple):
    """Σ weight·loss(Kx, measured)."""

    place: int  # among the pieces
    loss: str  # "squares" or "l1"
    K: Operator
    measured: Scalar
    weight: Scalar
    gain: Scalar | None  # if K does no more than multiply by it


class Variation(NamedTuple):
    """Σ weight·|gain·Dx|. Tensors broadcast against the differences."""

    place: int
    D: FiniteDifference
    weight: Scalar
    gain: Any
    isotropic: bool
    coupled: bool


class Limits(NamedTuple):
    """lower ≤ x ≤ upper, which the piece states of gain·x."""

    place: int
    lower: float
    upper: float
    gain: float


def quotient(top: Tensor, bottom: Scalar) -> Tensor:
    """Divides, and gives zero where `bottom` is zero."""
    bottom = arguments.as_tensor(bottom, top.dtype, top.device)
    return top * ((bottom != 0) / bottom.where(bottom != 0, 1))


def constant_along(value: Scalar, dims: range) -> Scalar | None:
    """Returns it with size 1 along `dims`; None if its entries or their gradients differ there."""
    for dim in dims:
        if isinstance(value, Tensor) and value.ndim >= -dim and value.shape[dim] != 1:
            if value.requires_grad or any_true(value != (first := value.narrow(dim, 0, 1))):
                return None
            value = first
    return value


def _number(value: Scalar | None) -> float | None:
    """Returns the one constant that all its entries are, if there is one. None counts as zero."""
    if not isinstance(value, Tensor):
        return value or 0.0
    same = None if value.requires_grad else constant_along(value, range(-value.ndim, 0))
    return None if same is None else float(same)


def _gain(factors: Sequence[Operator]) -> Scalar | None:
    """Returns what these operators multiply by, if that is all they do."""
    gains = [A.factor for A in factors if isinstance(A, Scaling) and A.torchpd_is_built_in()]
    return math.prod(gains, start=1.0) if len(gains) == len(factors) else None


def _variation(place: int, piece: Piece, factors: Sequence[Any]) -> Variation | None:
    """Recognizes a norm of outer·D(inner·x), where `inner` is constant within a signal.

    The norm may take in the directions and the channels, and then the gain too must be the same
    for all channels.
    """
    term, kinds = piece.term, [type(A) for A in factors]
    if not isinstance(term, L1 | GroupL2) or FiniteDifference not in kinds:
        return None
    D = factors[at := kinds.index(FiniteDifference)]
    outer, inner = _gain(factors[:at]), _gain(factors[at + 1 :])
    if D.ndim > 3 or outer is None or inner is None or _number(piece.offset) != 0:
        return None
    direction, channel = -D.ndim - 1, -D.ndim - 2
    if (inner := constant_along(inner, range(-D.ndim, 0))) is None:
        return None
    if isinstance(inner, Tensor) and inner.ndim > D.ndim:
        inner = inner.unsqueeze(direction)
    dims = set(getattr(term, "dim", ()))
    gain = constant_along(outer * inner, range(channel, channel + (channel in dims)))
    if gain is None or not dims <= {direction, channel}:
        return None
    return Variation(place, D, term.weight, gain, direction in dims and D.ndim > 1, channel in dims)


def _limits(place: int, piece: Piece, gain: Scalar | None) -> Limits | None:
    """Recognizes bounds on gain·x + offset, where all four are constant numbers."""
    if not isinstance(term := piece.term, Box) or not (factor := _number(gain)):
        return None
    lower, upper, offset = map(_number, (term.lower, term.upper, piece.offset))
    if lower is None or upper is None or offset is None or not lower <= upper:
        return None
    lower, upper = sorted([(lower - offset) / factor, (upper - offset) / factor])
    return Limits(place, lower, upper, factor) if math.isfinite(offset + factor) else None


def _recognized(place: int, piece: Piece, shape: torch.Size) -> Variation | Fit | Limits | None:
    """Says what a piece is to a TV problem whose x has this shape."""
    K: Any = piece.operators[0]
    term, offset = piece.term, piece.offset
    factors = K.operators if type(K) is Product else [K]  # outermost first
    if variation := _variation(place, piece, factors):
        return variation if piece.zero.select(-variation.D.ndim - 1, 0).shape == shape else None
    gain = _gain(factors) if piece.zero.shape == shape else None
    if isinstance(term, SquaredDistance):
        measured = term.target if offset is None else term.target - offset
        return Fit(place, "squares", K, measured, term.weight, gain)
    if isinstance(term, L1):
        return Fit(place, "l1", K, 0.0 if offset is None else -offset, term.weight, gain)
    return _limits(place, piece, gain)


def sorted_pieces(stated: Pieces) -> list[list[Any]] | None:
    """Returns the fits, variations and limits; None if a piece is none, or one of two is absent."""
    pieces, shape = stated.pieces, stated.zeros[0].shape
    if len(stated.zeros) > 1 or any(type(piece.term) not in _TV_TERMS for piece in pieces):
        return None
    found = [_recognized(place, piece, shape) for place, piece in enumerate(pieces)]
    kinds = [[own for own in found if type(own) is kind] for kind in (Fit, Variation, Limits)]
    return kinds if all(found) and all(kinds[:2]) else None


def _ranked(value: Scalar, rank: int, like: Tensor) -> Tensor:
    """Returns it as a tensor with at least this many dimensions."""
    tensor = arguments.as_tensor(value, like.dtype, like.device)
    return tensor[(None,) * (rank - tensor.ndim)]


def _lifted(part: Variation, field: Tensor, ndim: int) -> Tensor:
    """Puts a field like the part's differences, times its axis weights, among those of `ndim` axes.

    The directions that the part lacks are zero.
    """
    own = part.D.ndim
    field = field * field.new_tensor(part.D.axis_weights).view(-1, *(1,) * own)
    return pad(field, (0, 0) * own + (ndim - own, 0)).movedim(-own - 1, -ndim - 1)


class TVSum(NamedTuple):
    """The variations as the one TV term of the TV layers.

    Several anisotropic ones add up to one with a weight per axis.
    """

    parts: list[Variation]
    geometry: Geometry
    strength: Tensor  # the weight, with as many dimensions as the differences

    @staticmethod
    def of(parts: list[Variation], zero: Tensor) -> TVSum | None:
        """Returns None if they do not add up. `zero` is like x."""
        first, ndim = parts[0], max(part.D.ndim for part in parts)
        geometry = Geometry(
            first.D.axis_weights, first.D.boundary == "periodic", first.isotropic, first.coupled
        )
        each = [_ranked(part.weight * abs(part.gain), zero.ndim + 1, zero) for part in parts]
        if len(parts) == 1:
            return TVSum(parts, geometry, each[0])
        if any(p.isotropic or p.coupled or p.D.boundary != first.D.boundary for p in parts):
            return None
        total: Any = sum(map(_lifted, parts, each, [ndim] * len(parts)))
        return TVSum(parts, geometry._replace(axis_weights=(1.0,) * ndim), total)

    def weight(self, divisor: Scalar) -> Weight:
        """Returns it as the TV layers take it, over a `divisor` that broadcasts against x."""
        dim, strength = -self.geometry.ndim - 1, self.strength
        strength = strength / _ranked(divisor, strength.ndim - 1, strength).unsqueeze(dim)
        return strength.squeeze(dim) if strength.shape[dim] == 1 else strength.unbind(dim)

    def joined(self, duals: Sequence[Tensor | None]) -> Any:
        """Returns the TV term's dual from those of all pieces; None if one of its own is absent."""
        if any(duals[part.place] is None for part in self.parts):
            return None
        if len(self.parts) == 1:
            return self.parts[0].gain * duals[self.parts[0].place]
        return sum(_lifted(p, p.gain * duals[p.place], self.geometry.ndim) for p in self.parts)

    def shares(self, dual: Tensor) -> dict[int, Tensor]:
        """Returns each variation's dual by its place. All take one fraction of their weight."""
        if len(self.parts) == 1:
            return {self.parts[0].place: quotient(dual, self.parts[0].gain)}
        fraction, ndim, found = quotient(dual, self.strength), self.geometry.ndim, {}
        for part in self.parts:
            own = fraction.narrow(-ndim - 1, ndim - part.D.ndim, part.D.ndim)
            sign = _ranked(part.gain, 0, dual).sign()
            found[part.place] = own.movedim(-ndim - 1, -part.D.ndim - 1) * (part.weight * sign)
        return found
