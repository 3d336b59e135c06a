"""The unrolled TV gradient as a fused reverse pass, with √k checkpoints per group of problems."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._jit.compiling import kernel
from ..._jit.threads import run_in_turns
from ..fused import Buffers, initial_buffers
from ..iteration import TVProblem
from ..projections import Ball
from .formulas import reverse_dual, reverse_primal
from .grid import Layout, flat
from .sweep import Sweeper, coefficients

_GROUP_PIXELS = 1 << 16  # small problems go together, to spread the cost of the Python loop


class ReverseWork(NamedTuple):
    layout: Layout
    data: Any
    scratch: Any
    weight: Any
    weight_map: Any
    x_grad: Any
    field_grad: Any
    data_grad: Any
    weight_grad: Any
    x: Any = None
    flow: Any = None
    unprojected: Any = None


@kernel
def _reverse(work: ReverseWork, problems: Any, table: Any, row: int, table_grad: Any) -> None:
    values, slabs = coefficients(table, row), work.layout.slabs
    for problem in problems:
        move, hold, push = reverse_primal(work, problem, 0, 0, slabs, values)
        table_grad[row, 0] += move
        table_grad[row, 1] += hold
        table_grad[row, 2] += push
        if row:  # the flow before row 0 is the start, not a projection
            table_grad[row, 3] += reverse_dual(work, problem, 0, 0, slabs, values)[0]


def _pull_back(
    sweeper: Sweeper,
    state: Buffers,
    table: np.ndarray,
    iterations: np.ndarray,
    grads: list[Tensor],
    table_grad: np.ndarray,
) -> Iterator[None]:
    """Turns the incoming gradient in grads[0] into those of the start, the data and the weight."""
    forward, no_sums = sweeper.work, np.empty((0, 2))
    x_grad, data_grad, weight_grad = map(flat, grads)
    field_grad = np.zeros(state.flow.numel(), table.dtype)
    work = ReverseWork(*forward[:5], x_grad, field_grad, data_grad, weight_grad)
    rows = int(iterations.max()) + 1
    length = math.isqrt(rows) + 1
    stored = np.empty((2 * length, sum(part.numel() for part in state)), table.dtype)  # type: ignore
    cuts = np.cumsum([state.x.numel(), state.flow.numel()])
    checkpoints, segment = stored[:length], stored[length:]

    def advance(source: np.ndarray, target: np.ndarray, first: int, count: int) -> None:
        target[:] = source
        x, flow, unprojected = np.split(target, cuts)
        # A problem that has stopped is never read again, so it may run on.
        running = np.flatnonzero(iterations > first)
        work = forward._replace(x=x, flow=flow, unprojected=unprojected)
        sweeper.run(work, table[first : first + count], running, no_sums)

    np.concatenate([flat(part) for part in state], out=checkpoints[0])  # type: ignore
    starts = range(0, rows, length)
    for index, first in enumerate(starts[:-1]):
        advance(checkpoints[index], checkpoints[index + 1], first, length)
        yield
    for index, first in reversed(list(enumerate(starts))):
        states = [checkpoints[index], *segment[: min(length, rows - first) - 1]]
        for offset in range(len(states) - 1):
            advance(states[offset], states[offset + 1], first + offset, 1)
            yield
        for row, memory in reversed(list(enumerate(states, first))):
            x, flow, unprojected = np.split(memory, cuts)
            at_row = work._replace(x=x, flow=flow, unprojected=unprojected)
            _reverse(at_row, np.flatnonzero(iterations >= row), table, row, table_grad)
            yield


def unrolled_gradient(
    setup: TVProblem, table: Tensor, iterations: Tensor, grad: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The gradients of the start x, the data, the per-pixel weight and the table."""
    assert isinstance(setup.projection, Ball)
    data, weight = setup.data.detach().contiguous(), setup.projection.weight.detach()
    x_grad = grad.clone(memory_format=torch.contiguous_format)
    grads = [x_grad, torch.zeros_like(data), data.new_zeros(len(data), 1, *data.shape[2:])]
    per_thread = -(-len(data) // torch.get_num_threads())
    size = max(1, min(per_thread, _GROUP_PIXELS // data.shape[1:].numel()))
    groups = []
    for first in range(0, len(data), size):
        mine = slice(first, first + size)
        sweeper = Sweeper(Ball(setup.geometry, weight[mine]), data[mine], threads=1)
        flow = None if setup.flow is None else setup.flow[mine]
        shape = (len(data[mine]), *setup.field_shape[1:])
        state = initial_buffers(setup.x[mine], flow, shape, mixes=True)
        groups.append((sweeper, state, iterations[mine].numpy(), [part[mine] for part in grads]))
    rows = table.detach().contiguous().numpy()
    table_grads = np.zeros((len(groups), *rows.shape))

    def job(index: int) -> Iterator[None]:
        sweeper, state, counts, parts = groups[index]
        return _pull_back(sweeper, state, rows, counts, parts, table_grads[index])

    run_in_turns(map(job, range(len(groups))))
    return grads[0], grads[1], grads[2], torch.from_numpy(table_grads.sum(0)).to(table.dtype)
