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
from .work import EPS, TINY, Array, TwoArrays, flat

Edges = tuple[float, bool]  # the axis weight, and whether the line is a ring


@helper
def _bound(weight: float, scale: float) -> float:
    """The scaled weight, capped where it is as good as infinite."""
    return min(weight * scale, LARGEST_WEIGHT)


@helper
def _load(signal: Array, weight: Array, edges: Edges, memory: LineMemory) -> float:
    """Puts a problem into the memory, times a factor that keeps squares from over- and underflow.

    Returns that factor, or NaN if the problem is not finite or has a negative weight.
    """
    (factor, closed), size, magnitude, faults = edges, len(signal), 0.0, 0
    values, bounds, share = memory.values, memory.weights, 0.5 / size
    for index in range(size):
        magnitude += share * abs(signal[index])
    inverse = 2.0 ** -np.floor(np.log2(max(magnitude or 1.0, TINY)))
    shared = _bound(weight[0], factor * inverse)
    for index in range(size):
        values[index], bounds[index] = signal[index] * inverse, shared
    for index in range(len(weight)):
        faults += (not weight[index] >= 0) | (weight[index] == math.inf)
        bounds[index] = _bound(weight[index], factor * inverse)
    bounds[size - 1] *= closed
    return inverse if magnitude < math.inf and not faults else math.nan


@helper
def _store(
    memory: LineMemory, given: TwoArrays, edges: Edges, inverse: float, found: TwoArrays
) -> tuple[float, float]:
    """Writes x and the dual in the user's units, and returns the duality gap and the objective.

    `inverse` is the factor of `_load`. The rounding of x does not count towards the gap.
    """
    (signal, weight), (factor, closed), (xs, duals) = given, edges, found
    x, flow, size, unit = memory.x, memory.flow, len(signal), 1 / inverse
    gap, objective, entering, shared = 0.0, 0.0, flow[size - 1], weight[0]
    x[size], dual_unit = x[0 if closed else size - 1], -unit / (factor or 1.0)
    for index in range(size):
        level, leaving = x[index], flow[index]
        change, jump = level - signal[index] * inverse, x[index + 1] - level
        residual = max(abs(change - (leaving - entering)) - EPS * abs(level), 0.0)
        bound = _bound(weight[index] if len(weight) > 1 else shared, factor * inverse)
        gap += 0.5 * residual * residual + (bound - (leaving if jump > 0 else -leaving)) * abs(jump)
        objective += 0.5 * change * change + bound * abs(jump)
        xs[index], duals[index], entering = level * unit, leaving * dual_unit, leaving
    return gap, objective


@kernel
def _solve(
    given: TwoArrays,
    found: tuple[Array, Array, Verdicts],
    span: tuple[int, int],
    edges: Edges,
    memory: LineMemory,
) -> None:
    """Solves and judges a range of problems. One that cannot be loaded gets NaN throughout."""
    (signals, weights), (xs, duals, verdicts) = given, found
    for problem in range(*span):
        signal, weight = own = signals[problem], weights[problem]
        inverse = _load(signal, weight, edges, memory)
        if inverse > 0:
            solve_line(memory, len(signal), True)
        gap, objective = _store(memory, own, edges, inverse, (xs[problem], duals[problem]))
        judge(verdicts, problem, gap, objective, 1)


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
