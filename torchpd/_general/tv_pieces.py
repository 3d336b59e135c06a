"""Sorts the pieces of a sum into those of a TV problem: fits to data, variations and bounds."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.batch import Scalar
from .._base.host import any_true
from .._sums.pieces import Piece, Pieces
from ..operators import FiniteDifference, Operator, Scaling
from ..operators._algebra import Product
from ..terms import L1, Box, GroupL2, NonNegative, Poisson, SquaredDistance
from ..terms._multiples import LogarithmicMultiple, Multiple

# By exact type, since a user's subclass may be another function.
_TERMS = SquaredDistance, L1, GroupL2, Poisson, LogarithmicMultiple, Box, NonNegative


class Fit(NamedTuple):
    """Σ weight·loss(Kx, measured)."""

    place: int  # among the pieces
    loss: str
    K: Operator
    measured: Scalar
    weight: Scalar
    gain: Scalar | None  # if K does no more than multiply by it


class Variation(NamedTuple):
    """Σ weight·|gain·Dx|. Tensors broadcast against the differences."""

    place: int
    D: FiniteDifference
    weight: Scalar
    gain: Scalar
    isotropic: bool
    coupled: bool


class Limits(NamedTuple):
    """lower ≤ x ≤ upper, stated of gain·x."""

    place: int
    lower: float
    upper: float
    gain: float


class Sorted(NamedTuple):
    fits: list[Fit]
    variations: list[Variation]
    limits: list[Limits]


def constant_along(value: Scalar, dims: range) -> Scalar | None:
    """With size 1 along those dimensions, unless its entries or their gradients differ there."""
    for dim in dims:
        if isinstance(value, Tensor) and value.ndim >= -dim and value.shape[dim] != 1:
            if value.requires_grad or any_true(value != (first := value.narrow(dim, 0, 1))):
                return None
            value = first
    return value


def _number(value: Scalar | None) -> float | None:
    if not isinstance(value, Tensor):
        return value or 0.0
    same = None if value.requires_grad else constant_along(value, range(-value.ndim, 0))
    return None if same is None else float(same)


def _factors(A: Operator) -> list[Operator]:
    """Outermost first."""
    return [f for part in A.operators for f in _factors(part)] if type(A) is Product else [A]


def _gain(factors: list[Operator]) -> Scalar | None:
    gains = [A.factor for A in factors if isinstance(A, Scaling) and A.torchpd_is_built_in()]
    return math.prod(gains, start=1.0) if len(gains) == len(factors) else None


def _variation(place: int, piece: Piece, factors: list[Operator]) -> Variation | None:
    term, kinds = piece.term, [type(A) for A in factors]
    if not isinstance(term, L1 | GroupL2) or FiniteDifference not in kinds:
        return None
    D = factors[at := kinds.index(FiniteDifference)]
    assert isinstance(D, FiniteDifference)
    outer, inner = _gain(factors[:at]), _gain(factors[at + 1 :])
    if D.ndim > 3 or outer is None or inner is None or _number(piece.offset) != 0:
        return None
    direction, channel = -D.ndim - 1, -D.ndim - 2
    if (inner := constant_along(inner, range(-D.ndim, 0))) is None:
        return None
    if isinstance(inner, Tensor) and inner.ndim > D.ndim:
        inner = inner.unsqueeze(direction)
    dims = set(term.dim) if isinstance(term, GroupL2) else set()
    gain = constant_along(outer * inner, range(channel, channel + (channel in dims)))
    if gain is None or not dims <= {direction, channel}:
        return None
    return Variation(place, D, term.weight, gain, direction in dims and D.ndim > 1, channel in dims)


def _limits(place: int, piece: Piece, gain: Scalar | None) -> Limits | None:
    if not isinstance(term := piece.term, Box) or not (factor := _number(gain)):
        return None
    lower, upper, offset = map(_number, (term.lower, term.upper, piece.offset))
    if lower is None or upper is None or offset is None or not lower <= upper:
        return None
    ends = sorted([(lower - offset) / factor, (upper - offset) / factor])
    return Limits(place, ends[0], ends[1], factor) if math.isfinite(offset + factor) else None


def _fit(place: int, piece: Piece, K: Operator, gain: Scalar | None) -> Fit | None:
    term, offset = piece.term, piece.offset
    if isinstance(term, SquaredDistance):
        measured = term.target if offset is None else term.target - offset
        return Fit(place, "squares", K, measured, term.weight, gain)
    if isinstance(term, L1):
        return Fit(place, "l1", K, 0.0 if offset is None else -offset, term.weight, gain)
    term, weight = (term.term, term.factor) if isinstance(term, Multiple) else (term, 1.0)
    if type(term) is Poisson and _number(offset) == 0:
        return Fit(place, "poisson", K, term.counts, weight, gain)
    return None


def sorted_pieces(stated: Pieces) -> Sorted | None:
    """None if a piece is none of the three."""
    if len(stated.zeros) != 1 or not (zero := stated.zeros[0]).numel():
        return None
    if any(type(piece.term) not in _TERMS for piece in stated.pieces):
        return None
    found = Sorted([], [], [])
    for place, piece in enumerate(stated.pieces):
        if (A := piece.operators[0]) is None:
            return None
        factors = _factors(A)
        gain = _gain(factors) if piece.zero.shape == zero.shape else None
        if variation := _variation(place, piece, factors):
            if piece.zero.select(-variation.D.ndim - 1, 0).shape != zero.shape:
                return None
            found.variations.append(variation)
        elif limits := _limits(place, piece, gain):
            found.limits.append(limits)
        elif fit := _fit(place, piece, A, gain):
            found.fits.append(fit)
        else:
            return None
    return found if found.fits and found.variations else None


def quotient(top: Tensor, bottom: Scalar) -> Tensor:
    """Zero where `bottom` is."""
    if isinstance(bottom, Tensor):
        return top * ((bottom != 0) / torch.where(bottom != 0, bottom, 1))
    return top * (bottom and 1 / bottom)
