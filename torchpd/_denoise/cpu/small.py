"""Whole solves of small problems on arrays, where each torch call costs several iterations.

This is the twin of `scale`, `Fused` and the loop for finite data and a cold start.
"""

from __future__ import annotations

import math

import numpy as np
import torch

from ..._jit.compiling import kernel
from ..._methods.settings import Settings
from ..._solution import Solution, Status
from ..scaling import FLAT_WEIGHT, LARGEST_WEIGHT, Shapes
from ..steps import TABLE_CHUNK, Steps
from .grid import Array, Work, layout_of
from .sweep import Sweeper

_ORDINARY = 1e30  # sizes within this factor of 1 are safe from overflow and underflow
_TINY = np.finfo(np.float64).tiny

Arrays = tuple[Array, ...]


@kernel
def _scale(data: Array, weights: Array, center: Array, scale: Array, flat_weight: float) -> bool:
    """In place; `center` comes as sums. Gives up at odd values, and where the mean may solve."""
    for problem, weight in enumerate(weights):
        least, most, extent = weight[0], weight[0], 0.0
        for value in weight:
            least, most = min(least, value), max(most, value)
        for channel, values in enumerate(data[problem]):
            low, high = values[0], values[0]
            for value in values:
                low, high = min(low, value), max(high, value)
            mean = center[problem, channel] / data.dtype.type(len(values))
            middle = center[problem, channel] = min(max(mean, low), high) * (most > 0)
            extent = max(extent, high - middle, middle - low)
            if not abs(mean) + extent + weight.sum() < _ORDINARY or 0 < extent < 1 / _ORDINARY:
                return False
        scale[problem] = unit = 2.0 ** np.floor(np.log2(extent or 1.0) + 0.4)  # `power_of_two`
        if not 0 <= least < flat_weight * unit:
            return False
        for channel, values in enumerate(data[problem]):
            for pixel in range(len(values)):
                values[pixel] = (values[pixel] - center[problem, channel]) / unit
        for pixel in range(len(weight)):
            weight[pixel] = min(weight[pixel] / unit, LARGEST_WEIGHT)
    return True


@kernel
def _judge(found: Arrays, sums: Array, live: Array, done: int, tol: float, last: bool) -> int:
    """Restores the units of the problems that end. Moves the others to the front, and counts."""
    (x, flow, status, iterations, residual, center, scale), kept = found, 0
    for problem in live:
        iterations[problem], unit = done, scale[problem]
        residual[problem] = sums[problem, 0] / np.maximum(sums[problem, 1], _TINY)
        if np.isnan(residual[problem]):
            status[problem] = Status.NOT_FINITE.value
        elif tol and residual[problem] <= x.dtype.type(tol):
            status[problem] = Status.SOLVED.value
        elif last:
            status[problem] = Status.MAX_ITER.value
        else:
            live[kept], kept = problem, kept + 1
            continue
        for channel, values in enumerate(x[problem]):
            for pixel in range(len(values)):
                values[pixel] = values[pixel] * unit + center[problem, channel]
        for edge in range(flow.shape[1]):
            flow[problem, edge] *= -unit
    return kept


def solve_small(
    signal: torch.Tensor, weight: torch.Tensor, shapes: Shapes, steps: Steps, settings: Settings
) -> Solution | None:
    """None if the values need the general route."""
    given, tol, (count, channels, *shape) = signal.numpy(force=True), settings.tol, shapes.signals
    dtype, mapped = given.dtype, shapes.has_weight_map
    data, scale = np.empty((count, channels, math.prod(shape)), dtype), np.empty(count, dtype)
    weight_shape = (*shapes.weight[: -len(shape)], *shape) if mapped else shapes.weight
    weights = np.empty(weight_shape, dtype)
    data.reshape(shapes.signal)[...], weights[...] = given, weight.numpy(force=True)
    weights = weights.reshape(count, -1)
    center = torch.from_numpy(data).sum(-1).numpy()  # torch's own, so that both routes round alike
    if not _scale(data, weights, center, scale, FLAT_WEIGHT if tol else math.inf):
        return None
    x, flow = data.copy(), np.zeros((count, data.size // count * len(shape)), dtype)
    state = x.ravel(), flow.ravel(), np.zeros(flow.size, dtype) if steps.rule.relaxes else None
    layout = layout_of(shapes.geometry, shapes.signals)
    bound = (None, weights.ravel()) if mapped else (weights.ravel(), None)
    work = Work(layout, data.ravel(), np.empty(data.size, dtype), *state, *bound)
    sweeper = Sweeper(work, torch.get_num_threads())
    outcome = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count, dtype)
    found, live, done = (x, flow, *outcome, center, scale), sweeper.everything, -1
    while len(live):
        stop = steps.next_check(done) if tol else done + TABLE_CHUNK
        first, done = done + 1, min(stop, settings.max_iter)
        base, last = first - first % TABLE_CHUNK, done == settings.max_iter
        chunks = (done - base) // TABLE_CHUNK + 1  # whole ones, which all calls share
        table = steps.table(base, chunks * TABLE_CHUNK, signal).numpy()
        sweeper.run(work, table[first - base : done + 1 - base], live, sweeper.sums)
        if tol or last:
            live = live[: _judge(found, sweeper.sums, live, done, float(tol), last)]
    per_problem = [part.reshape(shapes.batch) for part in outcome]
    parts = x.reshape(shapes.signal), flow.reshape(shapes.field), *per_problem
    return Solution._make(map(torch.from_numpy, parts))
