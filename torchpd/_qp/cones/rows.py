"""The cones of a problem at their places among its rows."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from .base import BlockSpectrum, Cone
from .exponential import Exponential
from .power import Power
from .product import Cones
from .second_order import SecondOrder
from .semidefinite import Semidefinite

_Part = TypeVar("_Part")


class ConeRows:
    """Of `total` rows, the cones take those just before row `end`. It is false without cones."""

    def __init__(self, cones: Cones, end: int, total: int, like: Tensor) -> None:
        def on_device(values: Sequence[float], dtype: torch.dtype) -> Tensor:
            return torch.tensor(values, dtype=dtype, device="cpu").to(
                like.device, non_blocking=like.is_cuda
            )

        kinds: dict[tuple[str, int], Cone] = {
            ("second", n): SecondOrder() for n in cones.second_order
        }
        kinds |= {("matrix", n): Semidefinite(n, like) for n in set(cones.semidefinite)}
        kinds |= {
            ("exp", 3): Exponential(),
            ("power", 3): Power(on_device(cones.power, like.dtype)),
        }
        keys = [("second", n) for n in cones.second_order]
        keys += [("matrix", n) for n in cones.semidefinite]
        keys += [("exp", 3)] * cones.exponential + [("power", 3)] * len(cones.power)
        sizes = cones.sizes()
        first = end - sum(sizes)
        starts: dict[tuple[tuple[str, int], int], list[int]] = {}
        for key, size, start in zip(
            keys, sizes, itertools.accumulate([first, *sizes]), strict=False
        ):
            starts.setdefault((key, size), []).append(start)
        index = torch.arange(total, device=like.device)
        self.mask = (index >= first) & (index < end)
        self.kinds = [kinds[key] for key, _ in starts]
        self.places = [
            on_device(own, torch.int64).unsqueeze(-1) + index[:size]
            for (_, size), own in starts.items()
        ]

    def __bool__(self) -> bool:
        return bool(self.kinds)

    def split(self, vector: Tensor) -> list[Tensor]:
        return [vector[..., places] for places in self.places]

    def each(self, function: Callable[[Cone, Tensor], _Part], vector: Tensor) -> list[_Part]:
        return list(map(function, self.kinds, self.split(vector)))

    def put(self, parts: Sequence[Tensor], others: Tensor) -> Tensor:
        """`others`, with the points of the cones in their rows."""
        for places, part in zip(self.places, parts, strict=True):
            others = others.index_copy(-1, places.flatten(), part.flatten(-2))
        return others

    def mapped(self, function: Callable[[Cone, Tensor], Tensor], vector: Tensor) -> Tensor:
        """The other rows stay."""
        return self.put(self.each(function, vector), vector)

    def projected(self, vector: Tensor) -> Tensor:
        return self.mapped(lambda kind, v: kind.project(v), vector)

    def dual_projected(self, vector: Tensor) -> Tensor:
        """By Moreau's decomposition."""
        return self.mapped(lambda kind, v: v + kind.project(-v), vector)

    def pooled(self, sizes: Tensor) -> Tensor:
        """Each row of a cone gets the cone's largest."""
        return self.mapped(lambda _, v: v.amax(-1, keepdim=True).expand_as(v), sizes)

    def center(self, like: Tensor) -> Tensor:
        """Zero in the other rows."""
        return self.mapped(lambda kind, v: kind.center(v), torch.zeros_like(like))

    def linearized(
        self, vector: Tensor, others: Tensor
    ) -> tuple[Tensor, tuple[BlockSpectrum, ...]]:
        """`dual_projected` among the `others`, and the blocks of its Jacobian."""
        found = self.each(lambda kind, v: kind.linearized(v), vector)
        return self.put([y for y, _ in found], others), tuple(block for _, block in found)
