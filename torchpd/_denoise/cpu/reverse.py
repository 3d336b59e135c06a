"""The unrolled TV gradient as a fused reverse pass, with √k checkpoints per group of problems."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..._jit.compiling import kernel
from ..._jit.threads import run_in_turns
from ..problem.projections import Ball
from ..solve.fused import initial_buffers
from ..solve.iteration import TVProblem
from ..solve.steps import Row, Window
from .driver import NO_STOPS, Driver
from .reverse_formulas import reverse_dual, reverse_primal
from .sweep import coefficients
from .work import Array, Work, flat, whole, work_of

_MIX = Row._fields.index("mix")
_GROUP_PIXELS = 1 << 16  # small problems go together, to spread the cost of the Python loop


@kernel
def _reverse(work: Work, problems: Array, table: Array, row: int, table_grad: Array) -> None:
    values, region = coefficients(table, row), whole(work.layout)
    for problem in problems:
        for column, grad in enumerate(reverse_primal(work, problem, 0, region, values)):
            table_grad[row, column] += grad
        if row:  # the flow before row 0 is the start, not a projection
            table_grad[row, _MIX] += reverse_dual(work, problem, 0, region, values)[0]


def _pull_back(
    forward: Work, work: Work, start: list[Array], table: Array, iterations: Array, total: Array
) -> Iterator[None]:
    """Turns the incoming `work.x_grad` into that of the start, and adds the table's to `total`."""
    rows = int(iterations.max()) + 1
    length = math.isqrt(rows) + 1
    sizes, driver = np.cumsum([len(part) for part in start]), Driver(forward, False, 1)
    checkpoints, segment = np.empty((2, length, sizes[-1]), table.dtype)

    def parts(memory: Array) -> tuple[Array, Array, Array]:
        return memory[: sizes[0]], memory[sizes[0] : sizes[1]], memory[sizes[1] :]

    def at(memory: Array) -> Work:
        x, flow, carried = parts(memory)
        return work._replace(x=x, flow=flow, carried=carried, scratch=driver.scratch)

    def advance(source: Array, target: Array, first: int, count: int) -> None:
        target[:] = source
        # A problem that has stopped is never read again, so it may run on.
        running = np.flatnonzero(iterations > first)
        driver.advance(
            parts(target), running, Window(table[first : first + count], first, NO_STOPS)
        )

    np.concatenate(start, out=checkpoints[0])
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
            _reverse(at(memory), np.flatnonzero(iterations >= row), table, row, total)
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
        start = [flat(x), flat(flow), flat(flow)]
        return _pull_back(forward, work, start, rows, iterations[mine].numpy(), total)

    run_in_turns(map(job, groups, table_grads))
    table_grad = torch.from_numpy(table_grads.sum(0)).to(table.dtype)
    return table_grad, x_grad, data_grad, weight_grad.sum_to_size(weight.shape)
