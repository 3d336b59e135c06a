"""Whole solves of small problems, a cache's worth at a time, with no torch call among them.

This is the twin of `scale` and of its inverse, for ordinary values and usual weights.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..._base.structure import KEPT
from ..._jit.compiling import helper, kernel
from ..._jit.lanes import VECTOR_BYTES
from ..._jit.threads import run_in_turns
from ..._solution import Solution
from ..._torch.solver import Pair
from ..problem.scaling import LARGEST_WEIGHT, Shapes
from ..solve.fused import interleaves
from ..solve.steps import Steps
from .driver import Driver
from .work import Array, Work, aligned_zeros, layout_of

_KEPT = KEPT // 4  # kinds of problem, each with a few megabytes at most
_ORDINARY = 1e30  # sizes within this factor of 1 are safe from overflow and underflow
_ALL_AT_ONCE, _CHUNK = 1 << 16, 1 << 14  # pixels
_DECLINED = -1
_Index = np.uint64  # spares every access the test for a negative index

Arrays = tuple[Array, ...]


@helper
def _unit(values: Array, weight: Array, center: Array, usual: tuple[float, float]) -> float:
    """Turns a problem's sums into centers. Zero at odd values, and outside the usual weights."""
    least, most, total, extent = weight[0], weight[0], 0.0, 0.0
    for value in weight:
        least, most, total = min(least, value), max(most, value), total + value
    for channel in range(len(center)):
        low = high = values[channel, 0]
        for pixel in range(_Index(values.shape[1])):
            value = values[channel, pixel]
            low, high = value if value < low else low, value if value > high else high
        mean = center[channel] / values.dtype.type(values.shape[1])
        middle = center[channel] = min(max(mean, low), high) * (most > 0)
        extent = max(extent, high - middle, middle - low)
        if not abs(mean) + extent + total < _ORDINARY or 0 < extent < 1 / _ORDINARY:
            return 0.0
    unit = 2.0 ** np.floor(np.log2(extent or 1.0) + 0.4)  # `power_of_two`
    is_usual = least < usual[1] * unit and most >= usual[0] * unit
    return unit if least >= 0 and (is_usual or not extent) else 0.0


@helper
def _place(slot: int, size: int, lanes: int) -> int:
    """Of a problem's first entry; its others follow `lanes` apart."""
    return slot // lanes * size * lanes + slot % lanes


@helper
def _put(source: Array, shift: float, factor: float, target: Array, first: int, lanes: int) -> None:
    start, less, times = _Index(first), source.dtype.type(shift), source.dtype.type(factor)
    if lanes == 1:
        for index in range(_Index(len(source))):
            target[start + index] = (source[index] - less) * times
    else:
        for index in range(_Index(len(source))):
            target[start + index * _Index(lanes)] = (source[index] - less) * times


@helper
def _get(source: Array, first: int, lanes: int, factor: float, shift: float, target: Array) -> None:
    start, more, times = _Index(first), target.dtype.type(shift), target.dtype.type(factor)
    if lanes == 1:
        for index in range(_Index(len(target))):
            target[index] = source[start + index] * times + more
    else:
        for index in range(_Index(len(target))):
            target[index] = source[start + index * _Index(lanes)] * times + more


@kernel
def _load(
    given: Arrays, space: Arrays, span: tuple[int, int, int], usual: tuple[float, float]
) -> None:
    """`span` has the first problem, their number and the lanes. The rest is left without work."""
    (signals, weights, centers, starts, duals), (first, count, lanes) = given, span
    data, x, zeroed, bounds, units = space
    channels, pixels = signals.shape[1:]
    for index in range(_Index(len(zeroed))):
        zeroed[index] = 0
    for slot in range(len(units)):
        problem = first + min(slot, count - 1)
        weight, center = weights[problem % len(weights)], centers[problem]
        units[slot] = unit = _unit(signals[problem], weight, center, usual) if slot < count else 0.0
        origin, inverse = _place(slot, channels * pixels, lanes), 1 / unit if unit else 0.0
        for channel in range(channels):
            here = origin + channel * pixels * lanes
            _put(signals[problem, channel], center[channel], inverse, data, here, lanes)
            source = starts if len(starts) else signals
            _put(source[problem, channel], center[channel], inverse, x, here, lanes)
        if len(duals):
            edges = duals[problem, 0]
            _put(edges, 0.0, -inverse, zeroed, _place(slot, len(edges), lanes), lanes)
        for index in range(0 if unit else channels * pixels):  # zero times NaN is NaN
            data[origin + index * lanes] = x[origin + index * lanes] = 0
        for index in range(len(weight)):
            bound = min(weight[index] * inverse, LARGEST_WEIGHT) if unit else 0.0
            bounds[_place(slot, len(weight), lanes) + index * lanes] = bound


@kernel
def _store(space: Arrays, outcome: Arrays, span: tuple[int, int, int], found: Arrays) -> int:
    """Counts the problems that were declined."""
    (scaled, flow, units), (first, count, lanes), declined = space, span, 0
    centers, x, dual, status, iterations, residual = found
    channels, pixels = x.shape[1:]
    for slot in range(count):
        problem, unit, origin = first + slot, units[slot], _place(slot, channels * pixels, lanes)
        for channel in range(channels):
            here = origin + channel * pixels * lanes
            _get(scaled, here, lanes, unit, centers[problem, channel], x[problem, channel])
        _get(flow, _place(slot, dual.shape[1], lanes), lanes, -unit, 0.0, dual[problem])
        status[problem] = outcome[0][slot] if unit else _DECLINED
        iterations[problem] = outcome[1][slot]
        residual[problem] = outcome[2][slot] if unit else math.inf
        declined += not unit
    return declined


class _Workspace:
    """The arrays for some problems, which are solved in less time than it takes to make them."""

    def __init__(self, shapes: Shapes, count: int, steps: Steps, like: Array, threads: int) -> None:
        signals, dtype, chains = (count, *shapes.signals[1:]), like.dtype, steps.method == "chains"
        woven = interleaves(signals, dtype.itemsize, chains)
        self.lanes = VECTOR_BYTES // dtype.itemsize if woven else 1
        slots, self.shape = -(-count // self.lanes) * self.lanes, signals[2:]
        size, ndim, mapped = slots * math.prod(signals[1:]), len(self.shape), shapes.has_weight_map
        data, x = aligned_zeros(size, dtype), aligned_zeros(size, dtype)
        zeroed, units = aligned_zeros(size * (2 * ndim - chains), dtype), np.empty(slots, dtype)
        bounds = aligned_zeros(slots * (math.prod(self.shape) if mapped else 1), dtype)
        self.flow, self.carried = zeroed[: size * ndim], zeroed[size * ndim :]
        state = x, self.flow, self.carried if chains or steps.rule.relaxes else None
        weights = (None, bounds) if mapped else (bounds, None)
        work = Work(layout_of(shapes.geometry, signals), data, *state, *weights)
        self.driver = Driver(work, chains, threads, woven, is_woven=True)
        self.loaded, self.solved = (data, x, zeroed, bounds, units), (x, self.flow, units)
        self.outcome = tuple(self.driver.verdicts[:3])

    def follow_flow(self, factors: tuple[float, ...]) -> None:
        """The twin of `multipliers_of`."""
        flows = self.flow.reshape(-1, len(factors), *self.shape, self.lanes)
        found = self.carried.reshape(len(flows), -1, *flows.shape[2:])
        for axis, factor in enumerate(factors[1:], 1):
            flow, target = (
                np.moveaxis(part, axis + 1, 0) for part in (flows[:, axis], found[:, axis - 1])
            )
            np.subtract(flow[:-1], flow[1:], out=target[1:])
            np.subtract(flow[-1], flow[0], out=target[0])
            target *= factor


@functools.lru_cache(_KEPT)
def _idle(*structure: object) -> list[_Workspace]:
    return []


def _rows(tensor: Tensor, *shape: int) -> Array:
    return tensor.contiguous().numpy(force=True).reshape(shape)


def solve_small(
    signal: Tensor,
    weight: Tensor,
    shapes: Shapes,
    steps: Steps,
    usual: tuple[float, float],
    start: Pair,
) -> tuple[Solution, Tensor | None]:
    """Also marks the problems, if any, whose values need the general route.

    A start is for chains only, and has both parts.
    """
    (count, channels, *shape), threads = shapes.signals, torch.get_num_threads()
    pixels, ndim = math.prod(shape), len(shape)
    signal = signal if signal.shape == shapes.signal else signal.expand(shapes.signal)
    planes = signal.contiguous().view(count, channels, pixels)
    signals, centers = planes.numpy(force=True), planes.sum(-1).numpy(force=True)  # as in `scale`
    if shapes.has_weight_map:
        weights = _rows(shapes.stacked_weight(weight).expand(count, 1, *shape), count, pixels)
    else:
        weights = _rows(weight if weight.numel() == 1 else shapes.stacked_weight(weight), -1, 1)
    starts = duals = signals[:0]
    if start.x is not None and start.dual is not None:
        starts, duals = _rows(start.x, *signals.shape), _rows(start.dual, count, 1, -1)
    x, dual = (
        np.empty(signals.shape, signals.dtype),
        np.empty((count, ndim * channels * pixels), signals.dtype),
    )
    outcome = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count, signals.dtype)
    given, found, declined = (
        (signals, weights, centers, starts, duals),
        (centers, x, dual, *outcome),
        [],
    )
    size, own_threads = count, threads
    if signals.size > _ALL_AT_ONCE:
        lanes, own_threads = VECTOR_BYTES // signals.itemsize, 1
        size = max(1, _CHUNK // (channels * pixels))
        size = (
            max(lanes, size - size % lanes)
            if interleaves(shapes.signals, signals.itemsize, steps.method == "chains")
            else size
        )
    kind = shapes.geometry, size, shapes.signals[1:], shapes.has_weight_map, steps, signal.dtype
    idle, firsts = _idle(*kind, own_threads), iter(range(0, count, size))

    def task() -> Iterator[None]:
        try:
            space = idle.pop()
        except IndexError:
            space = _Workspace(shapes, size, steps, signals, own_threads)
        for first in firsts:  # taking one is one step under the GIL
            span = first, min(size, count - first), space.lanes
            _load(given, space.loaded, span, usual)
            if len(duals):
                space.follow_flow(shapes.geometry.axis_weights)
            yield from space.driver.finishing(steps, signal.dtype)
            declined.append(_store(space.solved, space.outcome, span, found))
        idle.append(space)

    run_in_turns([task() for _ in range(threads if size < count else 1)])
    parts = x.reshape(shapes.signal), dual.reshape(shapes.field)
    parts += tuple([part.reshape(shapes.batch) for part in outcome])
    solution = Solution._make(map(torch.from_numpy, parts))
    return solution, torch.from_numpy(outcome[0] == _DECLINED) if any(declined) else None
