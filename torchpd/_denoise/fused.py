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
from .._methods.loop import Verdict
from .._methods.settings import Settings
from .iteration import TVMethod, TVProblem
from .projections import Projection

_TABLE_CHUNK = 1024


class Buffers(NamedTuple):
    """Contiguous tensors that a kernel updates in place."""

    x: Tensor
    flow: Tensor
    unprojected: Tensor | None


# Runs the table's rows on the live problems. May return the projection's sums for the new state.
Sweep = Callable[[Buffers, Tensor, Tensor | None], tuple[Tensor, Tensor] | None]
SweepFactory = Callable[[Projection, Tensor], Sweep]


def table(setup: TVProblem, first: int, count: int) -> Tensor:
    """Rows (move, hold, push, mix, next β) of `count` iterations, starting with number `first`."""
    skipped = int(first == 0)
    step = setup.steps(first + skipped, count + 1 - skipped)
    ones = setup.data.new_ones(count + 1 - skipped)
    beta, gamma, stretch = ones * step.beta, ones * step.gamma, step.relaxation
    inverse = ones / (1 + step.metrics[-1].identity)
    move = inverse if stretch is None else stretch * inverse
    following = beta.roll(-1)
    columns = (
        move,
        following - beta + gamma,
        following * move + gamma * inverse,
        gamma / beta,
        following,
    )
    rows = torch.stack(columns, -1)[:-1]
    if not skipped:
        return rows
    zero = ones[0] * 0
    return torch.cat([torch.stack([zero, beta[0], zero, ones[0], beta[0]])[None], rows])


def initial_buffers(x: Tensor, flow: Tensor | None, shape: tuple[int, ...], mixes: bool) -> Buffers:
    contiguous = torch.contiguous_format
    flow = x.new_zeros(shape) if flow is None else flow.detach().clone(memory_format=contiguous)
    return Buffers(
        x.detach().clone(memory_format=contiguous), flow, flow.clone() if mixes else None
    )


class Fused(TVMethod[Buffers]):
    def __init__(self, setup: TVProblem, settings: Settings, make_sweep: SweepFactory) -> None:
        super().__init__(setup, settings)
        self.sweep = make_sweep(setup.projection, setup.data.detach().contiguous())
        self.recovered = False
        self._first, self._table = 0, setup.data.new_empty(0, 5)
        self._sums: tuple[Tensor, Tensor] | None = None

    def _rows(self, first: int, count: int) -> Tensor:
        if not 0 <= first - self._first <= len(self._table) - count:
            ahead = max(count, min(_TABLE_CHUNK, self.settings.max_iter + 1 - first))
            self._first, self._table = first, table(self.setup, first, ahead).detach()
        return self._table[first - self._first :][:count]

    def start(self) -> Buffers:
        setup = self.setup
        state = initial_buffers(setup.x, setup.flow, setup.field_shape, setup.rule.relaxes)
        return self.advance(state, -1, 1, None)

    def advance(self, state: Buffers, done: int, count: int, live: Tensor | None) -> Buffers:
        self._sums = self.sweep(state, self._rows(done + 1, count), live)
        return state

    def measure(self, state: Buffers) -> tuple[Tensor, Tensor]:
        return self._sums or self.setup.projection.sums(self.setup.data, state.x, state.flow)

    def assess(self, state: Buffers, done: int) -> tuple[Buffers, Verdict]:
        return state, Verdict(
            self.setup.projection.residual(*self.measure(state)).to(state.x.dtype)
        )

    def answer(self, state: Buffers) -> tuple[Tensor, Tensor]:
        return state.x, state.flow

    def recover(self, state: Buffers) -> Buffers:
        ruined = self.setup.is_ruined(self.measure(state)[0])
        if not ruined.any():
            return state
        fresh = self.start()
        self.recovered, self._sums = True, None
        return select(ruined, fresh, state)
