"""The TV prox inside another method: a few stencil iterations from the flow of the last call."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._base.batch import select
from ..._methods.settings import Settings
from ..._torch.solver import COLD, Pair
from ..backends import sweep_backend
from ..problem.projections import Projection
from .fused import Buffers
from .iteration import InTorch, TVProblem
from .steps import TABLE_CHUNK

MOST_PROX_STEPS = TABLE_CHUNK - 1

# Up to which iteration the masked problems run, None being all. Each mask lies within the last.
Legs = Sequence[tuple[int, Tensor | None]]


class Prox:
    def __init__(self, projection: Projection, like: Tensor, fused: bool) -> None:
        self.projection = projection
        self.settings = Settings(0, MOST_PROX_STEPS, fused=fused)
        problem = TVProblem(projection, torch.empty_like(like), COLD, "prox", self.settings)
        backend = sweep_backend(problem, watched=True)
        self.sweep = None if backend is None else backend.make_sweep(problem)
        if self.sweep is not None:
            self.data, self.table = problem.data, problem.steps.table(0, TABLE_CHUNK, like)
            self.carried = like.new_zeros(problem.geometry.field_shape(like.shape))

    def __call__(self, data: Tensor, x: Tensor, flow: Tensor, legs: Legs) -> tuple[Tensor, Tensor]:
        """x and the flow, which a kernel overwrites. Problems that do not run keep theirs."""
        if self.sweep is None:
            return self._in_torch(data, x, flow, legs)
        self.data.copy_(data)
        state, first = Buffers(x.clone(), flow, self.carried), 0
        for last, running in legs:
            self.sweep.advance(state, self.table[first : last + 1], first, running, summed=False)
            first = last + 1
        return state.x, flow

    def _in_torch(self, data: Tensor, x: Tensor, flow: Tensor, legs: Legs) -> tuple[Tensor, Tensor]:
        start = Pair(data - self.projection.difference().adjoint(flow), flow)
        method = InTorch(TVProblem(self.projection, data, start, "prox", self.settings))
        state, done, found = method.start(), 0, (x, flow)
        for last, running in legs:
            state, done = method.advance(state, done, last - done, None), last
            reached = method.point(state)
            found = reached if running is None else select(running, reached, found)
        return found
