"""The one record in which a layer's options reach its solver."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from ..schedules._rule import Schedule


class Settings(NamedTuple):
    """Every default is filled in. A `Learned` schedule comes as its `factors`."""

    tol: float
    max_iter: int
    unrolled: bool = False
    checkpoint: bool = True
    backward_tol: float = 0.0
    backward_max_iter: int = 0
    on_failure: str = "ignore"
    fused: bool = False
    schedule: Schedule | None = None
    factors: Tensor | None = None

    @property
    def seeks_limit(self) -> bool:
        """Whether both passes aim at the solution: the steps are neither fixed nor unrolled."""
        return self.tol > 0 and not self.unrolled

    @property
    def converges(self) -> bool:
        """Whether the result is that limit, and not an iterate that training has shaped."""
        return self.seeks_limit and self.factors is None

    @property
    def may_reroute(self) -> bool:
        """Whether any method may find that limit, since no schedule asks for the paper's."""
        return self.converges and self.schedule is None

    def for_backward(self) -> Settings:
        """Of the solve inside an implicit backward pass."""
        limits = self.backward_tol, self.backward_max_iter
        return Settings(*limits, on_failure=self.on_failure, fused=self.fused)
