"""The cones of a problem at their places among its rows, and how their multipliers move."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..._base.krylov import LinearMap
from .base import BlockSpectrum, Cone
from .exponential import Exponential
from .power import Power
from .product import Cones
from .second_order import SecondOrder
from .semidefinite import SemidefiniteCone

_Part = TypeVar("_Part")


class ConeRows:
    """Of `total` rows, the cones take those just before row `end`. It is false without cones.

    Attributes:
        mask: The rows that lie in a cone.
        kinds, places: For each kind and size of cone, its `Cone` and its rows as (cones, size).
    """

    def __init__(self, cones: Cones, end: int, total: int, like: Tensor) -> None:
        # Nothing is copied from the host, which a CUDA graph could not hold.
        powers = [like.new_full((len([*run]),), alpha) for alpha, run in groupby(cones.power)]
        # For each kind in the order of `Cones`, what makes its cones of a given size.
        makers = (
            lambda _: SecondOrder(),
            lambda size: SemidefiniteCone(int((2 * size) ** 0.5), like),
            lambda _: Exponential(),
            lambda _: Power(torch.cat(powers)),
        )
        kinds = [kind for kind, count in enumerate(cones.counts()) for _ in range(count)]
        start, index = cones.starts(end)[0], torch.arange(total, device=like.device)
        self.mask = (index >= start) & (index < end)
        alike: dict[tuple[int, int], list[Tensor]] = {}
        for (kind, size), run in groupby(zip(kinds, cones.sizes(), strict=True)):
            first, start = start, start + size * len([*run])
            alike.setdefault((kind, size), []).append(index[first:start].view(-1, size))
        self.kinds = [makers[kind](size) for kind, size in alike]
        self.places = list(map(torch.cat, alike.values()))

    def __bool__(self) -> bool:
        return bool(self.kinds)

    def split(self, vector: Tensor) -> list[Tensor]:
        """The points of each kind of cone, from a vector with one entry per row."""
        return [vector[..., places] for places in self.places]

    def each(self, function: Callable[[Cone, Tensor], _Part], vector: Tensor) -> list[_Part]:
        """`function` of each kind of cone and its points."""
        return list(map(function, self.kinds, self.split(vector)))

    def put(self, parts: Sequence[Tensor], others: Tensor) -> Tensor:
        """`others`, with the points of the cones in their rows."""
        for places, part in zip(self.places, parts, strict=True):
            others = others.index_copy(-1, places.flatten(), part.flatten(-2))
        return others

    def mapped(self, function: Callable[[Cone, Tensor], Tensor], vector: Tensor) -> Tensor:
        """The vector with `function` applied to the cones' points. The other rows stay."""
        return self.put(self.each(function, vector), vector)

    def projected(self, vector: Tensor) -> Tensor:
        return self.mapped(lambda kind, v: kind.project(v), vector)

    def dual_projected(self, vector: Tensor) -> Tensor:
        """The projection on the dual cones, by Moreau's decomposition."""
        return self.mapped(lambda kind, v: v + kind.project(-v), vector)

    def pooled(self, sizes: Tensor) -> Tensor:
        """Each row of a cone gets the cone's largest."""
        return self.mapped(lambda _, v: v.amax(-1, keepdim=True).expand_as(v), sizes)

    def center(self, like: Tensor) -> Tensor:
        """A point inside both the cones and their duals, and zero in the other rows."""
        return self.mapped(lambda kind, v: kind.center(v), torch.zeros_like(like))

    def linearized(
        self, vector: Tensor, others: Tensor
    ) -> tuple[Tensor, tuple[BlockSpectrum, ...]]:
        """`dual_projected` among the `others`, and the blocks of its Jacobian."""
        found = self.each(lambda kind, v: kind.linearized(v), vector)
        return self.put([y for y, _ in found], others), tuple(block for _, block in found)


class Jacobian(NamedTuple):
    """The Jacobian D of the multiplier update y ← P(y + ρ(Kx − bound)).

    Its eigenvalues lie in [0, 1]. A fixed point that moves by dx and dy keeps
    D·K·dx = (1 − D)·dy/ρ.
    """

    diagonal: Tensor  # outside the cones
    blocks: tuple[BlockSpectrum, ...]
    cones: Any  # `ConeRows`, or None
    penalty: Tensor  # ρ, of shape (..., 1)

    def eigenvalues(self) -> list[Tensor]:
        """Those in the cones, as one vector per kind of cone."""
        return [block.values.flatten(-2) for block in self.blocks]

    def times(self, vector: Tensor) -> Tensor:
        return self.function(lambda share: share)(vector)

    def function(self, of_eigenvalues: Callable[[Tensor], Tensor]) -> LinearMap:
        """The product with that function of D."""
        diagonal, cones = of_eigenvalues(self.diagonal), self.cones
        if not cones:
            return diagonal.mul
        maps = [
            block.with_values(of_eigenvalues(flat).view_as(block.values))
            for block, flat in zip(self.blocks, self.eigenvalues(), strict=True)
        ]
        return lambda v: cones.put(
            [own(part) for own, part in zip(maps, cones.split(v), strict=True)], diagonal * v
        )
