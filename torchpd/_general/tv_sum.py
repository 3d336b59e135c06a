"""The variations of a sum as the one TV term of the TV layers, and duals between the two."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base import arguments
from .._base.batch import Scalar
from .._denoise import Geometry, Weight
from .tv_pieces import Variation, quotient


def _ranked(value: Scalar, rank: int, like: Tensor) -> Tensor:
    tensor = arguments.as_tensor(value, like.dtype, like.device)
    return tensor.reshape((1,) * (rank - tensor.ndim) + tensor.shape)


def _strength(part: Variation) -> Scalar:
    return part.weight * abs(part.gain)  # type: ignore[operator]


def _lifted(part: Variation, field: Tensor, ndim: int) -> Tensor:
    """A field like its differences, times its axis weights, among those along `ndim` axes."""
    own = part.D.ndim
    field = field * field.new_tensor(part.D.axis_weights).view(-1, *(1,) * own)
    return pad(field, (0, 0) * own + (ndim - own, 0)).movedim(-own - 1, -ndim - 1)


class TVSum(NamedTuple):
    """Several anisotropic variations add up to one with a weight per axis."""

    parts: list[Variation]
    geometry: Geometry
    strength: Tensor  # with as many dimensions as the differences

    @staticmethod
    def of(parts: list[Variation], zero: Tensor) -> TVSum | None:
        first, rank = parts[0], zero.ndim + 1
        periodic = first.D.boundary == "periodic"
        if len(parts) == 1:
            geometry = Geometry(first.D.axis_weights, periodic, first.isotropic, first.coupled)
            return TVSum(parts, geometry, _ranked(_strength(first), rank, zero))
        if any(p.isotropic or p.coupled or p.D.boundary != first.D.boundary for p in parts):
            return None
        ndim = max(part.D.ndim for part in parts)
        each = [_lifted(p, _ranked(_strength(p), rank, zero), ndim) for p in parts]
        return TVSum(parts, Geometry((1.0,) * ndim, periodic, False, False), sum(each[1:], each[0]))

    def weight(self, unit: Scalar, zero: Tensor) -> Weight:
        """As the TV layers take it, over a `unit` that broadcasts against x."""
        dim = -self.geometry.ndim - 1
        strength = self.strength / _ranked(unit, zero.ndim, zero).unsqueeze(dim)
        return strength.squeeze(dim) if strength.shape[dim] == 1 else strength.unbind(dim)

    def joined(self, duals: Sequence[Tensor | None]) -> Tensor | None:
        """From those of all pieces."""
        fields = [p.gain * dual for p in self.parts if (dual := duals[p.place]) is not None]
        if len(fields) < len(self.parts):
            return None
        if len(fields) > 1:
            pairs = zip(self.parts, fields, strict=True)
            fields = [_lifted(part, field, self.geometry.ndim) for part, field in pairs]
        return sum(fields[1:], fields[0])

    def shares(self, dual: Tensor) -> dict[int, Tensor]:
        """By place. Each variation takes the same fraction of its weight."""
        if len(self.parts) == 1:
            return {self.parts[0].place: quotient(dual, self.parts[0].gain)}
        fraction, ndim, found = quotient(dual, self.strength), self.geometry.ndim, {}
        for part in self.parts:
            own = fraction.narrow(-ndim - 1, ndim - part.D.ndim, part.D.ndim)
            sign = torch.sign(arguments.as_tensor(part.gain, dual.dtype, dual.device))
            found[part.place] = own.movedim(-ndim - 1, -part.D.ndim - 1) * (part.weight * sign)
        return found
