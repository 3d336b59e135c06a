"""1-D problems, each solved and checked in one go."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..._jit.compiling import helper, kernel
from ..._solution import Solution
from ..problem.geometry import Geometry
from ..problem.scaling import LARGEST_WEIGHT
from .checked_run import Verdicts, judge
from .pieces import LONGEST_PIECE
from .shares import in_one_pass
from .taut_string import LineMemory, solve_line
from .work import EPS, TINY, Array, Unsigned, flat

Edges = tuple[float, bool]  # the axis weight, and whether the line is a ring


@helper
def _load(signal: Array, weight: Array, edges: Edges, memory: LineMemory) -> float:
    """Puts a problem into the memory, in a unit that keeps squares from overflow and underflow.

    Returns that unit, or NaN if the problem is not finite or has a negative weight.
    """
    (factor, closed), size, magnitude, faults = edges, len(signal), 0.0, 0
    values, bounds, share = memory.values, memory.weights, 0.5 / size
    for index in range(size):
        magnitude += share * abs(signal[index])
    inverse = 2.0 ** -np.floor(np.log2(max(magnitude or 1.0, TINY)))
    for index in range(size):
        values[index] = signal[index] * inverse
    for index in range(len(weight)):
        faults += (not weight[index] >= 0) | (weight[index] == math.inf)
        bounds[index] = min(weight[index] * (factor * inverse), LARGEST_WEIGHT)
    bounds[len(weight) : size] = bounds[0]
    bounds[size - 1] *= closed
    return 1 / inverse if magnitude < math.inf and not faults else math.nan


@helper
def _gap(memory: LineMemory, size: int) -> tuple[float, float]:
    """The duality gap and the objective of the solved ring. The rounding of x is no error."""
    values, weights, x, flow = memory.values, memory.weights, memory.x, memory.flow
    gap = objective = 0.0
    values[size], x[size], flow[size] = values[0], x[0], flow[0]
    for edge in range(Unsigned(size)):
        after = edge + Unsigned(1)
        change, jump = x[after] - values[after], x[after] - x[edge]
        residual = max(abs(change - (flow[after] - flow[edge])) - EPS * abs(x[after]), 0.0)
        slack = weights[edge] - (flow[edge] if jump > 0 else -flow[edge])
        gap += 0.5 * residual * residual + slack * abs(jump)
        objective += 0.5 * change * change + weights[edge] * abs(jump)
    return gap, objective


@kernel
def _solve(
    given: tuple[Array, Array],
    found: tuple[Array, Array, Verdicts],
    span: tuple[int, int],
    edges: Edges,
    memory: LineMemory,
) -> None:
    """Solves and judges a range of problems. One that cannot be loaded gets NaN throughout."""
    (signals, weights), (xs, duals, verdicts), size = given, found, given[0].shape[1]
    for problem in range(*span):
        gap = objective = unit = _load(signals[problem], weights[problem], edges, memory)
        if unit > 0:
            solve_line(memory, size, True)
            gap, objective = _gap(memory, size)
        judge(verdicts, problem, gap, objective, 1)
        x, dual, scale = xs[problem], duals[problem], -unit / (edges[0] or 1.0)
        for index in range(size):
            x[index], dual[index] = memory.x[index] * unit, memory.flow[index] * scale


def solve_lines(geometry: Geometry, signal: Tensor, weight: Tensor, tol: float) -> Solution:
    """Solves stacked problems in the user's units. The check is made before x is rounded."""
    count, _, length = signal.shape
    x, dual = signal.new_empty(signal.shape), signal.new_empty(count, 1, 1, length)
    given = flat(signal, count, -1), flat(weight, count, -1)
    verdicts = Verdicts.of(count, given[0].dtype, tol)
    found = flat(x, count, -1), flat(dual, count, -1), verdicts
    edges = geometry.axis_weights[0], geometry.periodic and length > 1

    def call(first: int, end: int) -> None:
        memory = LineMemory.of(length, LONGEST_PIECE, np.dtype(float))
        _solve(given, found, (first, end), edges, memory)

    in_one_pass(call, signal)
    return Solution(x, dual, *map(torch.from_numpy, verdicts.outcome()))
