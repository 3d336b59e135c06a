"""The TV prox inside another method: a few stencil iterations from the flow of the last call."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._methods.settings import Settings
from ..._torch.solver import COLD
from ..backends import sweep_backend
from ..problem.projections import Projection
from .fused import Buffers, TVMethod
from .iteration import TVProblem
from .steps import TABLE_CHUNK

MOST_PROX_STEPS = TABLE_CHUNK - 1

# Stages of a prox: the iteration at which each ends, and a mask of the problems that take part in
# it, or None for all. Each mask lies within the one before.
Legs = Sequence[tuple[int, Tensor | None]]


class TVProx:
    """The prox of one TV term, for signals like `like`. `fused` allows a kernel."""

    def __init__(self, projection: Projection, like: Tensor, fused: bool) -> None:
        settings = Settings(0, MOST_PROX_STEPS, fused=fused)
        problem = TVProblem(projection, torch.empty_like(like), COLD, "prox", settings)
        self.method = TVMethod(problem, sweep_backend(problem, watched=True))
        self.method.table, self.method.summed = problem.steps.table(0, TABLE_CHUNK, like), False
        self.carried = like.new_zeros(problem.geometry.field_shape(like.shape))

    def __call__(self, data: Tensor, x: Tensor, flow: Tensor, legs: Legs) -> tuple[Tensor, Tensor]:
        """Returns x and the flow, which a kernel overwrites. Masked-out problems keep theirs."""
        problem, state, done = self.method.problem, Buffers(x.clone(), flow, self.carried), -1
        # A kernel reads the memory that it was set up with.
        problem.data = problem.data.copy_(data) if self.method.sweep else data
        for last, running in legs:
            state, done = self.method.advance(state, done, last - done, running), last
        return state.x, state.flow
