"""The TV prox inside another method: a few stencil iterations from the flow of the last call."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._base.batch import select
from ..._methods.settings import Settings
from ..._torch.solver import COLD
from ..backends import sweep_backend
from ..problem.projections import Projection
from .fused import Buffers
from .iteration import TVProblem, stencil_step
from .steps import TABLE_CHUNK

MOST_PROX_STEPS = TABLE_CHUNK - 1

# Stages of a prox: the iteration at which each ends, and a mask of the problems that take part in
# it, or None for all. Each mask lies within the one before.
Legs = Sequence[tuple[int, Tensor | None]]


class Prox:
    """The prox of one TV term, for signals like `like`. `fused` allows a kernel."""

    def __init__(self, projection: Projection, like: Tensor, fused: bool) -> None:
        settings = Settings(0, MOST_PROX_STEPS, fused=fused)
        self.problem = problem = TVProblem(
            projection, torch.empty_like(like), COLD, "prox", settings
        )
        backend = sweep_backend(problem, watched=True)
        self.sweep = backend and backend.make_sweep(problem)
        self.table = problem.steps.table(0, TABLE_CHUNK, like)
        self.carried = like.new_zeros(problem.geometry.field_shape(like.shape))

    def __call__(self, data: Tensor, x: Tensor, flow: Tensor, legs: Legs) -> tuple[Tensor, Tensor]:
        """Returns x and the flow, which a kernel overwrites. Masked-out problems keep theirs."""
        state, first = (x.clone(), flow, self.carried), 0
        if self.sweep:
            self.problem.data.copy_(data)
        for last, running in legs:
            rows, before = self.table[first : last + 1], state
            if self.sweep:
                self.sweep.advance(Buffers(*state), rows, first, running, summed=False)
            else:
                for row in rows:
                    state = stencil_step(self.problem.projection, data, state, row)
                state = state if running is None else select(running, state, before)
            first = last + 1
        return state[:2]
