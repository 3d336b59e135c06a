"""How the multipliers follow the rows' values, in a problem with cones or a barrier."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from ..._base.krylov import LinearMap
from .base import BlockSpectrum


class Jacobian(NamedTuple):
    """D, of the multiplier update y ← P(y + ρ(Kx − bound)). Its eigenvalues lie in [0, 1].

    A fixed point that moves by dx and dy keeps D·K·dx = (1 − D)·dy/ρ.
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
