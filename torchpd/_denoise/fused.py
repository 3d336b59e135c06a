"""The linearized TV iteration in the form that kernels run, driven by the one loop.

With y and λ eliminated, the state is x, the flow p, and t = βDx − λ, of which p is the projection.
One iteration is two sweeps, set by one row of a table:

    e = data − Dᵀp − x;   u = hold·x + push·e;   x ← x + move·e
    t ← t + mix·(p − t) + Du;   p ← project(t)

Without relaxation, mix is 1 and t is not stored. Row 0 only projects the start.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.batch import select
from .iteration import TVMethod, TVProblem
from .projections import Projection
from .steps import TABLE_CHUNK


class Buffers(NamedTuple):
    """Contiguous tensors that a kernel updates in place."""

    x: Tensor
    flow: Tensor
    unprojected: Tensor | None


# Runs the table's rows on the live problems. May return the projection's sums for the new state.
Sweep = Callable[[Buffers, Tensor, Tensor | None], tuple[Tensor, Tensor] | None]


def initial_buffers(problem: TVProblem, mixes: bool, part: slice = slice(None)) -> Buffers:
    def copy(tensor: Tensor) -> Tensor:
        return tensor.detach()[part].clone(memory_format=torch.contiguous_format)

    x, given = copy(problem.x), problem.flow
    flow = x.new_zeros(problem.geometry.field_shape(x.shape)) if given is None else copy(given)
    return Buffers(x, flow, flow.clone() if mixes else None)


class Fused(TVMethod[Buffers]):
    def __init__(self, problem: TVProblem, make: Callable[[Projection, Tensor], Sweep]) -> None:
        super().__init__(problem)
        self.sweep, self.recovered = make(problem.projection, problem.data), False
        self._first, self._table = 0, self.batch.new_empty(0, 5)
        self._sums: tuple[Tensor, Tensor] | None = None

    def _rows(self, first: int, count: int) -> Tensor:
        if not 0 <= first - self._first <= self._table.shape[0] - count:
            ahead = max(count, min(TABLE_CHUNK, self.settings.max_iter + 1 - first))
            self._first, self._table = first, self.problem.steps.table(first, ahead, self.batch)
        return self._table[first - self._first : first - self._first + count]

    def start(self) -> Buffers:
        state = initial_buffers(self.problem, self.problem.steps.rule.relaxes)
        return self.advance(state, -1, 1, None)

    def advance(self, state: Buffers, done: int, count: int, live: Tensor | None) -> Buffers:
        self._sums = self.sweep(state, self._rows(done + 1, count), live)
        return state

    def sums(self, state: Buffers) -> tuple[Tensor, Tensor]:
        return self._sums or self.problem.projection.sums(self.problem.data, state.x, state.flow)

    def answer(self, state: Buffers) -> tuple[Tensor, Tensor]:
        return state.x, state.flow

    def recover(self, state: Buffers) -> Buffers:
        ruined = self.is_ruined(state)
        if not ruined.any():
            return state
        fresh = self.start()
        self.recovered, self._sums = True, None
        return select(ruined, fresh, state)
