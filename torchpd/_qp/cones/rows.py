"""The cones of a problem at their places among its rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from .base import BlockSpectrum, Cone
from .exponential import Exponential
from .power import Power
from .product import Cones
from .second_order import SecondOrder
from .semidefinite import SemidefiniteRows

_Part = TypeVar("_Part")


class ConeRows:
    """Of `total` rows, the cones take those just before row `end`. It is false without cones.

    Attributes:
        mask: The rows that lie in a cone.
        kinds, places: For each kind and size of cone, its `Cone` and its rows as (cones, size).
    """

    def __init__(self, cones: Cones, end: int, total: int, like: Tensor) -> None:
        def on_device(values: Sequence[float], dtype: torch.dtype) -> Tensor:
            return torch.tensor(values, dtype=dtype, device="cpu").to(
                like.device, non_blocking=like.is_cuda
            )

        def made(kind: int, size: int) -> Cone:
            """The cones of one kind and size. Kinds are numbered in the order of `Cones`."""
            if kind == 1:
                return SemidefiniteRows(int((2 * size) ** 0.5), like)
            if kind == 3:
                return Power(on_device(cones.power, like.dtype))
            return Exponential() if kind else SecondOrder()

        kinds = [kind for kind, count in enumerate(cones.counts()) for _ in range(count)]
        starts, index = cones.starts(end), torch.arange(total, device=like.device)
        alike: dict[tuple[int, int], list[int]] = {}
        for kind, size, start in zip(kinds, cones.sizes(), starts, strict=False):
            alike.setdefault((kind, size), []).append(start)
        self.mask = (index >= starts[0]) & (index < end)
        self.kinds = [made(*key) for key in alike]
        self.places = [
            on_device(own, torch.int64).unsqueeze(-1) + index[:size]
            for (_, size), own in alike.items()
        ]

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
