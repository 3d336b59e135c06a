"""The unrolled TV gradient as a fused reverse pass, with √k checkpoints per group of problems."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._jit.compiling import helper, kernel
from ..problem.projections import Ball
from ..solve.fused import Buffers, initial_buffers
from ..solve.iteration import TVProblem
from ..solve.steps import Row, Window
from .driver import NO_STOPS, Driver, with_state
from .formulas import dual_update, primal_update
from .reverse_formulas import reverse_dual, reverse_primal
from .shares import CHUNK_PIXELS, even_size, share_out
from .sweep import coefficients
from .work import Array, Work, copy, flat, work_of

_MIX = Row._fields.index("mix")
_LEAST_CHECKPOINT_GAP = 12  # iterations; a short run needs no checkpoint


@helper
def _at(work: Work, problem: int, memory: Array, state: int) -> Work:
    """The work with the problem's x, flow and t one after the other, from `memory[state]` on.

    Formulas add the problem's offset to each array, so that is subtracted here.
    """
    pixels = len(work.data) // len(work.running)
    field = pixels * len(work.layout.axis_weights)
    x, flow = state - problem * pixels, state + pixels - problem * field
    return Work(
        work.layout, work.data, memory[x:], memory[flow:], memory[flow + field :], *work[5:]
    )


@kernel
def _reverse(
    work: Work, starts: Array, memory: Array, table: Array, rows: Array, first: int, total: Array
) -> None:
    """Repeats the table from `first` on and undoes it, problem by problem to stay in the cache.

    `starts` has each problem's checkpoint, and `rows` how many rows it ran in all. `memory` gets
    the state before each row, after a margin for `_at`. The table's gradient is added to `total`.
    """
    region, size, margin = (0, work.layout.slabs), starts.shape[1], len(work.field_grad)  # type: ignore[arg-type]
    for problem in range(len(rows)):
        last = min(len(table), rows[problem]) - 1
        for row in range(first, last + 1):
            state = margin + (row - first) * size
            copy(starts[problem] if row == first else memory[state - size :], memory[state:], size)
            if row > first:
                own, values = _at(work, problem, memory, state), coefficients(table, row - 1)
                primal_update(own, problem, 0, region, values)
                dual_update(own, problem, 0, region, values)
        for row in range(last, first - 1, -1):
            own = _at(work, problem, memory, margin + (row - first) * size)
            values = coefficients(table, row)
            for column, grad in enumerate(reverse_primal(own, problem, 0, region, values)):
                total[row, column] += grad
            if row:  # the flow before row 0 is the start, not a projection
                total[row, _MIX] += reverse_dual(own, problem, 0, region, values)[0]


def _backpropagate(
    work: Work, start: Buffers, grads: dict[str, Any], table: Array, rows: Array, total: Array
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
        checkpoints[first] = np.hstack([flat(part, len(rows), -1) for part in start])  # type: ignore[arg-type]
        yield
    work = driver.work._replace(field_grad=np.zeros(start.flow.numel(), table.dtype), **grads)
    memory = np.empty(start.flow.numel() + length * checkpoints[0].shape[1], table.dtype)
    for first, starts in reversed(checkpoints.items()):
        _reverse(work, starts, memory, table[: first + length], rows, first, total)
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
