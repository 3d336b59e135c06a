"""1-D problems, each solved and checked in one go."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..._jit.compiling import kernel
from ..._solution import Solution
from ..problem.geometry import Geometry
from ..problem.scaling import LARGEST_WEIGHT
from .checked_run import status_of
from .pieces import buffers_for
from .shares import in_shares, shares
from .taut_string import LEAD, Memory, memory_for, solve_line
from .work import Array, flat

_SAFE_EXPONENT = 100  # of two; the squares of such sizes are far from overflow and underflow
_TINY = np.finfo(np.float64).tiny

Arrays = tuple[Array, ...]
Edges = tuple[float, bool]  # the axis weight, and whether the last edge is one


@kernel
def _solve(
    given: Arrays, found: Arrays, problems: Array, edges: Edges, memory: Memory, buffers: Array
) -> None:
    (signals, weights), (xs, duals, residuals), (factor, closed) = given, found, edges
    reals, size = memory[0], signals.shape[1]
    values, bounds = reals[0][LEAD:], reals[1][LEAD:]
    for problem in problems:
        signal, weight, x, dual = signals[problem], weights[problem], xs[problem], duals[problem]
        share, magnitude, faults = 0.5 / size, 0.0, 0
        for index in range(size):
            values[index] = signal[index]
            magnitude += share * abs(values[index])
        for index in range(len(weight)):
            faults += (not weight[index] >= 0) | (weight[index] == math.inf)
        if faults or not magnitude < math.inf:
            for index in range(size):
                x[index] = dual[index] = residuals[problem] = math.nan
            continue
        exponent, unit = np.floor(np.log2(max(magnitude, _TINY))), 1.0
        if abs(exponent) > _SAFE_EXPONENT:
            unit = 2.0**exponent
            for index in range(size):
                values[index] /= unit
        scale, most = factor / unit, LARGEST_WEIGHT * max(magnitude / unit, _TINY)
        if len(weight) == size:
            for index in range(size):
                bounds[index] = min(weight[index] * scale, most)
        else:
            bound = min(weight[0] * scale, most)
            for index in range(size):
                bounds[index] = bound
        bounds[size - 1] *= closed
        gap, objective = solve_line(memory, size, buffers)
        residuals[problem], scale = gap / max(objective, _TINY), -unit / (factor or 1.0)
        for index in range(size):
            x[index], dual[index] = reals[0, index] * unit, reals[1, index] * scale


def solve_lines(geometry: Geometry, signal: Tensor, weight: Tensor, tol: float) -> Solution:
    """Stacked, in the user's units. The check is made in float64, before x is rounded."""
    (count, _, length), parts = signal.shape, shares(signal)
    x, dual = signal.new_empty(signal.shape), signal.new_empty(count, 1, 1, length)
    given = flat(signal, count, -1), flat(weight, count, -1)
    edges = geometry.axis_weights[0], geometry.periodic and length > 1
    residual = np.empty(count, given[0].dtype)
    found, (reals, indices) = (
        (flat(x, count, -1), flat(dual, count, -1), residual),
        memory_for(length, len(parts)),
    )

    def call(problems: Array, slot: int) -> None:
        _solve(given, found, problems, edges, (reals[slot], indices[slot]), buffers_for(length))

    in_shares(call, parts, length)
    status = status_of(residual, tol)
    return Solution(x, dual, *map(torch.from_numpy, (status, np.ones_like(status), residual)))
