"""The TV iterations in the form that kernels run, driven by the one loop.

For chains see `chains`. In the linearized one, with y and λ eliminated, the state is x, the flow p,
and t = βDx − λ, of which p is the projection. An iteration is two sweeps, set by a table's row:

    e = data − Dᵀp − x;   u = hold·x + push·e;   x ← x + move·e
    t ← t + mix·(p − t) + Du;   p ← project(t)

Without relaxation, mix is 1 and t is not stored. Row 0 only projects the start. Under bounds
the first line becomes

    s = confine(x + inverse·e) − x;   m = confine(x + stretch·s) − x
    u = hold·x + next_beta·m + gamma·s;   x ← x + m
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..._base.batch import select
from ..._solution import Callback, Solution
from ..problem.projections import Ball
from .chains import multipliers_of
from .iteration import TVMethod, TVProblem

# Wider rows keep the lanes busy alone. Lanes wait for their slowest problem, and under the stencil
# that one takes several times the usual iterations. By whether it is chains:
_NARROW_BYTES = {True: 64, False: 40}
_INTERLEAVED_PIXELS = 1024  # a vector of such problems fits the L2 cache
_LEAST_INTERLEAVED = 8
_RESIDENT_PIXELS = 64 * 64  # their iterates fit a multiprocessor's cache


def interleaves(shape: Sequence[int], itemsize: int, chains: bool) -> bool:
    """Whether the CPU kernels give each of these problems a lane, when they run them to the end."""
    narrow = (
        shape[-1] * itemsize < _NARROW_BYTES[chains] and math.prod(shape[1:]) <= _INTERLEAVED_PIXELS
    )
    return narrow and shape[0] >= _LEAST_INTERLEAVED


def stays_resident(shape: Sequence[int]) -> bool:
    """Whether one GPU program runs each of these problems to its end."""
    return math.prod(shape[2:]) <= _RESIDENT_PIXELS


class Buffers(NamedTuple):
    """Contiguous tensors that a kernel updates in place. `carried` is t, or the chains' λ."""

    x: Tensor
    flow: Tensor
    carried: Tensor | None


class Sweep(Protocol):
    """A backend's kernels, set up for one batch."""

    def advance(
        self, state: Buffers, table: Tensor, first: int, live: Tensor | None, summed: bool = True
    ) -> tuple[Tensor, Tensor] | None:
        """Run the iterations from `first` on, on the live problems. May return the sums."""

    def finish(self, state: Buffers) -> tuple[Tensor, Tensor, Tensor] | None:
        """Run from row 0 to each problem's end, if the kernel can do that without the loop.

        Returns the status, the iterations and the residual.
        """


def initial_buffers(problem: TVProblem, mixes: bool, part: slice = slice(None)) -> Buffers:
    def copy(tensor: Tensor) -> Tensor:
        """A start in the solver's units is a temporary, unless it is needed again."""
        if problem.settings.converges and tensor is not problem.data:
            return tensor.contiguous()
        return tensor.detach()[part].clone(memory_format=torch.contiguous_format)

    x, given, geometry = copy(problem.x), problem.flow, problem.geometry
    flow = x.new_zeros(geometry.field_shape(x.shape)) if given is None else copy(given)
    if problem.steps.method != "chains":
        return Buffers(x, flow, flow.clone() if mixes else None)
    if given is None:
        return Buffers(x, flow, x.new_zeros(len(x), 1, geometry.ndim - 1, *x.shape[2:]))
    assert isinstance(ball := problem.projection, Ball)
    return Buffers(x, flow.clamp_(-ball.radius, ball.radius), multipliers_of(geometry, flow))


class Fused(TVMethod[Buffers]):
    def __init__(
        self, problem: TVProblem, make: Callable[[TVProblem], Sweep], summed: bool = True
    ) -> None:
        super().__init__(problem)
        self.sweep, self.recovered, self.summed = make(problem), False, summed
        self._sums: tuple[Tensor, Tensor] | None = None

    def solve(self, callback: Callback | None = None) -> Solution:
        state = initial_buffers(self.problem, self.problem.steps.rule.relaxes)
        outcome = None if self.problem.is_watched(callback) else self.sweep.finish(state)
        if outcome is not None:
            return Solution(state.x, state.flow, *outcome)
        del state  # the loop makes its own
        return super().solve(callback)

    def start(self) -> Buffers:
        state = initial_buffers(self.problem, self.problem.steps.rule.relaxes)
        return self.advance(state, -1, 1, None)

    def advance(self, state: Buffers, done: int, count: int, live: Tensor | None) -> Buffers:
        rows = self.problem.steps.table(done + 1, count, self.batch)
        self._sums = self.sweep.advance(state, rows, done + 1, live, self.summed)
        return state

    def sums(self, state: Buffers) -> tuple[Tensor, Tensor]:
        return self._sums or super().sums(state)

    def answer(self, state: Buffers) -> tuple[Tensor, Tensor]:
        return state.x, state.flow

    def recover(self, state: Buffers) -> Buffers:
        ruined = self.is_ruined(state)
        if not ruined.any():
            return state
        fresh = self.start()
        self.recovered, self._sums = True, None
        return select(ruined, fresh, state)
