"""The unrolled TV gradient as a fused reverse pass, with √k checkpoints per group of problems."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..._jit.compiling import helper, kernel
from ..._jit.threads import run_in_turns
from ..problem.projections import Ball
from ..solve.fused import initial_buffers
from ..solve.iteration import TVProblem
from ..solve.steps import Row, Window
from .driver import NO_STOPS, Driver
from .formulas import dual_update, primal_update
from .reverse_formulas import reverse_dual, reverse_primal
from .sweep import coefficients
from .work import Array, Work, flat, work_of

_MIX = Row._fields.index("mix")
_GROUP_PIXELS = 1 << 16  # small problems go together, to spread the cost of the Python loop
_LEAST_SEGMENT = 12  # iterations; a short run needs no checkpoint


@helper
def _at(work: Work, problem: int, memory: Array, state: int) -> Work:
    """With the problem's x, flow and carried field one after the other, from `memory[state]` on.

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
    """Repeats the table from `first` on and undoes it, problem by problem to stay in the cache."""
    region, size, margin = (0, work.layout.slabs), starts.shape[1], len(work.field_grad)  # type: ignore[arg-type]
    for problem in range(len(rows)):
        last = min(len(table), rows[problem]) - 1
        for row in range(first, last + 1):
            state = margin + (row - first) * size
            source, target = (
                starts[problem] if row == first else memory[state - size :],
                memory[state:],
            )
            for entry in range(size):
                target[entry] = source[entry]
            if row > first:
                own, values = _at(work, problem, memory, state), coefficients(table, row - 1)
                primal_update(own, problem, 0, region, values)
                dual_update(own, problem, 0, region, values)
        for row in range(last, first - 1, -1):
            own, values = (
                _at(work, problem, memory, margin + (row - first) * size),
                coefficients(table, row),
            )
            for column, grad in enumerate(reverse_primal(own, problem, 0, region, values)):
                total[row, column] += grad
            if row:  # the flow before row 0 is the start, not a projection
                total[row, _MIX] += reverse_dual(own, problem, 0, region, values)[0]


def _pull_back(
    forward: Work, work: Work, start: list[Array], table: Array, rows: Array, total: Array
) -> Iterator[None]:
    """Turns the incoming `work.x_grad` into that of the start, and adds the table's to `total`."""
    length, driver = max(math.isqrt(len(table)) + 1, _LEAST_SEGMENT), Driver(forward, False, 1)
    checkpoints, (x, flow, carried) = [], start
    for first in range(0, len(table), length):
        if first:  # a problem that has stopped is never read again, so it may run on
            window = Window(table[first - length : first], first - length, NO_STOPS)
            driver.advance((x, flow, carried), np.flatnonzero(rows > first), window)
        checkpoints.append((first, np.hstack([part.reshape(len(rows), -1) for part in start])))
        yield
    work = work._replace(scratch=driver.scratch, running=driver.work.running)
    memory = np.empty(len(flow) + length * checkpoints[0][1].shape[1], table.dtype)
    for first, starts in reversed(checkpoints):
        _reverse(work, starts, memory, table[: first + length], rows, first, total)
        yield


def unrolled_gradient(
    problem: TVProblem, table: Tensor, iterations: Tensor, grad: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The gradients of the table, the start x, the data and the weight."""
    ball, data = problem.projection, problem.data
    assert isinstance(ball, Ball)
    weight = ball.weight
    x_grad, data_grad = data.new_empty(data.shape).copy_(grad), data.new_zeros(data.shape)
    weight_grad, rows = data.new_zeros(weight.shape[:2] + data.shape[2:]), table.numpy(force=True)
    per_thread = -(-len(data) // torch.get_num_threads())
    size = max(1, min(per_thread, _GROUP_PIXELS // data.shape[1:].numel()))
    groups = [slice(first, first + size) for first in range(0, len(data), size)]
    table_grads = np.zeros((len(groups), *rows.shape))

    def job(mine: slice, total: Array) -> Iterator[None]:
        forward = work_of(ball.part(mine), data[mine])
        x, flow, _ = initial_buffers(problem, False, mine)
        work = forward._replace(x_grad=flat(x_grad[mine]), data_grad=flat(data_grad[mine]))
        field_grad = np.zeros(flow.numel(), rows.dtype)
        work = work._replace(field_grad=field_grad, weight_grad=flat(weight_grad[mine]))
        start = [flat(x), flat(flow), flat(flow).copy()]
        return _pull_back(forward, work, start, rows, iterations[mine].numpy() + 1, total)

    run_in_turns(map(job, groups, table_grads))
    table_grad = torch.from_numpy(table_grads.sum(0)).to(table.dtype)
    return table_grad, x_grad, data_grad, weight_grad.sum_to_size(weight.shape)
