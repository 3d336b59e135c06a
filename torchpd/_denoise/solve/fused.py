"""The state of a TV iteration, and the `Method` that advances it in a fused kernel or in torch.

The arithmetic is in `iteration` for the stencil, and in `chains`. Kernels are twins of those.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple, Protocol, cast

import torch
from torch import Tensor

from ..._base.batch import norm, select
from ..._base.host import any_true
from ..._methods.loop import Stepping, Verdict, iterate
from ..._solution import Callback, Solution
from ..._torch.solver import Pair
from ..problem.projections import Ball
from .chains import chain_step, write_multipliers
from .iteration import TVProblem, stencil_step

# Wider rows keep the lanes busy alone. Lanes wait for their slowest problem, and under the stencil
# that one takes several times the usual iterations. By whether it is chains:
_NARROW_BYTES = {True: 64, False: 40}
_INTERLEAVED_PIXELS = 1024  # a vector of such problems fits the L2 cache
_LEAST_INTERLEAVED = 8
_RESIDENT_PIXELS = 64 * 64  # their iterates fit a multiprocessor's cache
_RUINOUS_ERROR = 100  # per pixel: far beyond that of any sensible point, for data of size 1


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
    """An iteration's state, which a kernel updates in place.

    `carried` is the stencil's flow before its projection, called t, or the chains' multipliers λ.
    """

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
    """The state of `part` of the problems before row 0. The stencil stores t only if it `mixes`."""

    def copy(tensor: Tensor) -> Tensor:
        # A converging solve never returns to its start, which is a temporary, so it may keep it.
        if problem.settings.converges and tensor is not problem.data:
            return tensor.contiguous()
        return tensor.detach()[part].clone(memory_format=torch.contiguous_format)

    x, given, geometry = copy(problem.x), problem.flow, problem.geometry
    flow = x.new_zeros(geometry.field_shape(x.shape)) if given is None else copy(given)
    if problem.steps.method != "chains":
        return Buffers(x, flow, flow.clone() if mixes else None)
    multipliers = x.new_zeros(flow[:, :, 1:].shape)
    if given is not None:
        assert isinstance(problem.projection, Ball)
        radius = problem.projection.radius.detach()
        flow.clamp_(-radius, radius)
        write_multipliers(flow[:, 0], geometry.axis_weights, multipliers[:, 0].unbind(1))
    return Buffers(x, flow, multipliers)


class TVMethod(Stepping[Buffers]):
    """Iterates with the kernels of `backend`, or without one in torch, which autograd can follow.

    Attributes:
        table: If set, its rows replace those of the problem's steps.
        summed: Whether a kernel also returns the `sums`, which spares computing them in torch.
        recovered: Whether a problem was sent back to its start.
    """

    table: Tensor | None = None
    summed, recovered = True, False

    def __init__(self, problem: TVProblem, backend: ModuleType | None = None) -> None:
        super().__init__(problem.settings)
        self.problem, self.learned_steps = problem, problem.steps.rule.learned_steps
        self.batch = problem.data.new_zeros(problem.data.shape[0])
        self.sweep: Sweep | None = backend and backend.make_sweep(problem)
        self._sums: tuple[Tensor, Tensor] | None = None
        self._rows: dict[int, Tensor] = {}
        self._step: Callable[..., Any] = stencil_step
        if problem.steps.method == "chains":
            self._step = chain_step
        elif problem.steps.method == "fft":
            gram = problem.geometry.difference().torchpd_gram(problem.data)
            self._step = functools.partial(stencil_step, gram=gram)

    def solve(self, callback: Callback | None = None) -> Solution:
        """Runs to the end: inside the kernel if that is possible, and otherwise by the loop."""
        if self.sweep and not self.problem.is_watched(callback):
            state = initial_buffers(self.problem, self.problem.steps.rule.relaxes)
            if outcome := self.sweep.finish(state):
                return Solution(state.x, state.flow, *outcome)
            del state  # the loop makes its own
        return iterate(self, self.batch, callback)

    def start(self) -> Buffers:
        """The state after row 0 of the table of steps, which only projects the start's flow.

        Chains need no such row, so in torch it is left out, and their kernel skips it.
        """
        state = initial_buffers(self.problem, self.problem.steps.rule.relaxes or not self.sweep)
        if not self.sweep:
            state = state._replace(x=self.problem.x)  # with its graph
            if self._step is chain_step:  # they have no row 0
                return state
        return self.advance(state, -1, 1, None)

    def advance(self, state: Buffers, done: int, count: int, live: Tensor | None) -> Buffers:
        first = done + 1
        if self.table is None:
            rows = self.problem.steps.table(first, count, self.batch)
        else:
            rows = self.table[first : first + count]
        if self.sweep:
            self._sums = self.sweep.advance(state, rows, first, live, self.summed)
            return state
        if not self.settings.unrolled:  # a checkpoint would ask for earlier rows again
            self._rows.clear()
        self._rows.update(enumerate(rows, first))
        return super().advance(state, done, count, live)

    def step(self, state: Buffers, total: int) -> Buffers:
        problem = self.problem
        return Buffers(*self._step(problem.projection, problem.data, state, self._rows[total]))

    def answer(self, state: Buffers) -> tuple[Tensor, Tensor]:
        return state.x, state.flow.detach()

    @torch.no_grad()
    def sums(self, state: Buffers) -> tuple[Tensor, Tensor]:
        """Per problem, the error of the state, and the size to compare it with."""
        return self._sums or self.problem.projection.sums(self.problem.data, state.x, state.flow)

    def assess(self, state: Buffers, done: int) -> tuple[Buffers, Verdict]:
        residual = self.problem.projection.residual(*self.sums(state))
        return state, Verdict(residual.to(self.batch.dtype))

    def recover(self, state: Buffers) -> Buffers:
        # t may have overflowed while its projection, and so the error, shows nothing of that.
        error = self.sums(state)[0] + 0 * norm(cast(Tensor, state.carried), 1)
        ruined = ~(error <= _RUINOUS_ERROR * self.problem.data.shape[1:].numel())
        if not any_true(ruined):
            return state
        fresh = self.start()
        self.recovered, self._sums = True, None
        return select(ruined, fresh, state)

    def next_check(self, done: int) -> int:
        return self.problem.steps.next_check(done)


def replayed(
    problem: TVProblem, table: Tensor, x: Tensor, data: Tensor, weight: Tensor
) -> Solution:
    """The problem's solution in torch, as a function of the other arguments, for autograd."""
    assert isinstance(problem.projection, Ball)
    ball, start = problem.projection._replace(weight=weight), Pair(x, problem.flow)
    settings = problem.settings._replace(max_iter=len(table) - 1)
    method = TVMethod(TVProblem(ball, data, start, problem.method, settings))
    method.table = table
    return method.solve()
