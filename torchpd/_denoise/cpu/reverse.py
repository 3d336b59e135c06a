"""The unrolled TV gradient as a fused reverse pass, with √k checkpoints per group of problems."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._jit.compiling import kernel
from ..problem.projections import Ball
from ..solve.fused import Buffers, initial_buffers
from ..solve.iteration import TVProblem
from ..solve.steps import Row, Window
from .driver import NO_STOPS, Driver, with_state
from .formulas import dual_update, primal_update
from .reverse_formulas import reverse_dual, reverse_primal
from .shares import CHUNK_PIXELS, even_size, share_out
from .work import Array, TVWork, copy, flat, work_of

_MIX = Row._fields.index("mix")
_LEAST_CHECKPOINT_GAP = 12  # iterations; a short run needs no checkpoint


@kernel
def _reverse(
    work: TVWork, start: tuple[Array, ...], table: Array, rows: Array, first: int, total: Array
) -> None:
    """Repeats the table from `first` on and undoes it, problem by problem to stay in the cache.

    `start` has the checkpoint of x, the flow and t, and `rows` how many rows each problem ran in
    all. The work's slots get the state before each row. The table's gradient is added to `total`.
    """
    region, sums = (0, work.layout.slabs), work.sums
    states: Any = work.x, work.flow, work.carried
    for problem in range(len(rows)):
        count = min(len(table), rows[problem]) - first
        for slot in range(count):
            for part, state in enumerate(states):
                copy(state[slot - 1] if slot else start[part][problem], state[slot], state.shape[1])
            if slot:
                primal_update(work, problem, slot, region, table[first + slot - 1])
                dual_update(work, problem, slot, region, table[first + slot - 1])
        for slot in range(count - 1, -1, -1):
            row = first + slot
            reverse_primal(work, problem, slot, region, table[row])
            for column, grad in enumerate(sums[problem]):
                total[row, column] += grad
            if row:  # the flow before row 0 is the start, not a projection
                reverse_dual(work, problem, slot, region, table[row])
                total[row, _MIX] += sums.flat[problem]  # that pass writes one total per problem


def _backpropagate(
    work: TVWork, start: Buffers, grads: dict[str, Any], table: Array, rows: Array, total: Array
) -> Iterator[None]:
    """Runs the table for its checkpoints, and undoes it from the last one back.

    `grads` are the work's arrays for gradients, in which that of x turns into that of the start.
    The table's gradient is added to `total`.
    """
    length = max(math.isqrt(len(table)) + 1, _LEAST_CHECKPOINT_GAP)
    driver, checkpoints = Driver(with_state(work, start), False, threads=1), {}
    for first in range(0, len(table), length):
        if first:  # a problem that has stopped is never read again, so it may run on
            window = Window(table[first - length : first], first - length, NO_STOPS)
            driver.advance(window, rows > first)
        checkpoints[first] = tuple(flat(part, len(rows), -1).copy() for part in start)  # type: ignore[arg-type]
        yield
    x, flow, carried = (np.empty((length, part.shape[1]), table.dtype) for part in checkpoints[0])
    work = work._replace(x=x, flow=flow, carried=carried, scratch=np.empty_like(work.data), **grads)
    field_grad = np.zeros(start.flow.numel(), table.dtype)
    work = work._replace(field_grad=field_grad, sums=np.zeros((len(rows), table.shape[1])))
    for first, state in reversed(checkpoints.items()):
        _reverse(work, state, table[: first + length], rows, first, total)
        yield


def unrolled_gradient(
    problem: TVProblem, table: Tensor, iterations: Tensor, grad: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The gradients of the table, the start x, the data and the weight."""
    ball, data, threads = problem.projection, problem.data, torch.get_num_threads()
    assert isinstance(ball, Ball)
    x_grad, data_grad = data.new_empty(data.shape).copy_(grad), data.new_zeros(data.shape)
    weight_grad = data.new_zeros(ball.weight.shape[:2] + data.shape[2:])
    grads = {"x_grad": x_grad, "data_grad": data_grad, "weight_grad": weight_grad}
    size = even_size(len(data), CHUNK_PIXELS // data.shape[1:].numel(), threads)
    # One per chunk, so that their sum does not depend on which thread took which.
    totals = np.zeros((math.ceil(len(data) / size), *table.shape))

    def run(chunk: slice, _: int) -> Iterator[None]:
        work, start = work_of(ball.part(chunk), data[chunk]), initial_buffers(problem, True, chunk)
        own = {name: flat(whole[chunk]) for name, whole in grads.items()}
        rows, total = flat(iterations[chunk]) + 1, totals[chunk.start // size]
        return _backpropagate(work, start, own, table.numpy(force=True), rows, total)

    share_out(run, len(data), size, threads)
    table_grad = torch.from_numpy(totals.sum(0)).to(table.dtype)
    return table_grad, x_grad, data_grad, weight_grad.sum_to_size(ball.weight.shape)
