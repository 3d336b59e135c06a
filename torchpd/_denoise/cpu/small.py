"""Whole solves of small problems on arrays, where each torch call costs several iterations.

This is the twin of `scale` and of its inverse, for finite data and a cold start.
"""

from __future__ import annotations

import functools
import math

import numpy as np
import torch

from ..._jit.compiling import kernel
from ..._solution import Solution
from ..problem.geometry import Geometry
from ..problem.scaling import LARGEST_WEIGHT, Shapes
from ..solve.fused import interleaves
from ..solve.steps import Steps
from .driver import Driver
from .work import Array, Work, aligned_zeros, layout_of

_KEPT = 8  # kinds of problem, each with a few megabytes at most
_ORDINARY = 1e30  # sizes within this factor of 1 are safe from overflow and underflow


@kernel
def _scale(
    data: Array, weights: Array, center: Array, scale: Array, usual: tuple[float, float]
) -> bool:
    """In place; `center` comes as sums. Gives up at odd values, and outside the usual weights."""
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
        if not (0 <= least < usual[1] * unit and most >= usual[0] * unit):
            return False
        for channel, values in enumerate(data[problem]):
            for pixel in range(len(values)):
                values[pixel] = (values[pixel] - center[problem, channel]) / unit
        for pixel in range(len(weight)):
            weight[pixel] = min(weight[pixel] / unit, LARGEST_WEIGHT)
    return True


@kernel
def _restore(state: tuple[Array, Array], units: tuple[Array, Array], x: Array, dual: Array) -> None:
    (scaled, flow), (center, scale) = state, units
    pixels, edges = len(x) // center.size, len(dual) // len(scale)
    for problem, unit in enumerate(scale):
        for channel, middle in enumerate(center[problem]):
            first = (problem * center.shape[1] + channel) * pixels
            source, target = scaled[first : first + pixels], x[first : first + pixels]
            for pixel in range(pixels):
                target[pixel] = source[pixel] * unit + middle
        source, target = flow[problem * edges :], dual[problem * edges :]
        for edge in range(edges):
            target[edge] = source[edge] * -unit


class _Workspace:
    """The arrays of one solve, which takes less time than making them."""

    def __init__(self, shapes: Shapes, steps: Steps, dtype: np.dtype, threads: int) -> None:
        (count, channels, *shape), size = shapes.signals, math.prod(shapes.signals)
        ndim, chains, mapped = len(shape), steps.method == "chains", shapes.has_weight_map
        self.data, self.x = aligned_zeros(size, dtype), aligned_zeros(size, dtype)
        self.zeroed = aligned_zeros(size * (2 * ndim - chains), dtype)
        self.flow, carried = self.zeroed[: size * ndim], self.zeroed[size * ndim :]
        weight_shape = (*shapes.weight[:-ndim], *shape) if mapped else shapes.weight
        self.signal, self.weight = self.data.reshape(shapes.signal), np.empty(weight_shape, dtype)
        self.planes = self.data.reshape(count, channels, -1)
        self.weights = self.weight.reshape(count, -1)
        self.units = np.empty((count, channels), dtype), np.empty(count, dtype)
        with torch.inference_mode(False):
            self.terms, self.sums = torch.from_numpy(self.planes), torch.from_numpy(self.units[0])
        state = self.x, self.flow, carried if chains or steps.rule.relaxes else None
        bound = (None, self.weight.ravel()) if mapped else (self.weight.ravel(), None)
        work = Work(layout_of(shapes.geometry, shapes.signals), self.data, *state, *bound)
        self.driver = Driver(work, chains, threads, interleaves(shapes.signals, dtype.itemsize))
        self.outcome = [part.reshape(shapes.batch) for part in self.driver.verdicts[:3]]


@functools.lru_cache(_KEPT)
def _idle(geometry: Geometry, *structure: object) -> list[_Workspace]:
    return []


def solve_small(
    signal: torch.Tensor,
    weight: torch.Tensor | float,
    shapes: Shapes,
    steps: Steps,
    usual: tuple[float, float],
) -> Solution | None:
    """None if the values need the general route."""
    given, threads = signal.numpy(force=True), torch.get_num_threads()
    idle = _idle(shapes.geometry, shapes.signal, shapes.weight, steps, signal.dtype, threads)
    try:
        space = idle.pop()
    except IndexError:
        space = _Workspace(shapes, steps, given.dtype, threads)
    space.signal[...] = given
    space.weight[...] = weight if isinstance(weight, float) else weight.numpy(force=True)
    torch.sum(space.terms, -1, out=space.sums)  # torch's own, so that both routes round alike
    found = None
    if _scale(space.planes, space.weights, *space.units, usual):
        space.x[:], space.zeroed[:] = space.data, 0
        space.driver.finish(steps, signal.dtype)
        x, dual = np.empty(shapes.signal, given.dtype), np.empty(shapes.field, given.dtype)
        _restore((space.x, space.flow), space.units, x.ravel(), dual.ravel())
        found = Solution._make(map(torch.from_numpy, (x, dual, *map(np.array, space.outcome))))
    idle.append(space)
    return found
