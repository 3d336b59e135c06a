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

from ..._base import progress
from ..._base.structure import KEPT
from ..._jit.compiling import helper, kernel
from ..._jit.lanes import VECTOR_BYTES
from ..._jit.threads import run_in_turns
from ..._solution import Solution
from ..._torch.solver import Pair
from ..problem.scaling import LARGEST_WEIGHT, Shapes
from ..solve.chains import write_multiplier
from ..solve.fused import interleaves
from ..solve.steps import Steps
from .driver import Driver
from .work import Array, Work, aligned_zeros, flat, layout_of

_KEPT = KEPT // 4  # kinds of problem, each with a few megabytes at most
_ORDINARY = 1e30  # sizes within this factor of 1 are safe from overflow and underflow
_ALL_AT_ONCE, _CHUNK = 1 << 16, 1 << 15  # pixels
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
            _put(
                edges, edges.dtype.type(0), -inverse, zeroed, _place(slot, len(edges), lanes), lanes
            )
        for index in range(0 if unit else channels * pixels):  # zero times NaN is NaN
            data[origin + index * lanes] = x[origin + index * lanes] = 0
        for index in range(len(weight)):
            bound = min(weight[index] * inverse, LARGEST_WEIGHT) if unit else 0.0
            bounds[_place(slot, len(weight), lanes) + index * lanes] = bound


@kernel
def _store(space: Arrays, outcome: Arrays, span: tuple[int, int, int], found: Arrays) -> None:
    (scaled, flow, units), (first, count, lanes) = space, span
    centers, x, dual, status, iterations, residual, declined = found
    channels, pixels = x.shape[1:]
    for slot in range(count):
        problem, unit, origin = first + slot, units[slot], _place(slot, channels * pixels, lanes)
        for channel in range(channels):
            here = origin + channel * pixels * lanes
            _get(scaled, here, lanes, unit, centers[problem, channel], x[problem, channel])
        _get(
            flow,
            _place(slot, dual.shape[1], lanes),
            lanes,
            -unit,
            units.dtype.type(0),
            dual[problem],
        )
        status[problem] = outcome[0][slot]
        iterations[problem] = outcome[1][slot]
        residual[problem] = outcome[2][slot] if unit else math.inf
        declined[problem] = not unit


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
        flows = self.flow.reshape(-1, len(factors), *self.shape, self.lanes)
        found = self.carried.reshape(len(flows), -1, *flows.shape[2:])
        for axis, factor in enumerate(factors[1:], 1):
            write_multiplier(flows[:, axis], axis + 1, factor, found[:, axis - 1])


class _Plan:
    """What follows from a batch's shape: its chunks, and the workspaces that no thread has now."""

    def __init__(self, shapes: Shapes, steps: Steps, dtype: torch.dtype, threads: int) -> None:
        (count, channels, *shape), self.shapes, self.steps = shapes.signals, shapes, steps
        self.planes = count, channels, math.prod(shape)
        self.size, self.tasks, self.threads = count, 1, threads
        if math.prod(self.planes) > _ALL_AT_ONCE:
            woven = interleaves(shapes.signals, dtype.itemsize, steps.method == "chains")
            lanes = VECTOR_BYTES // dtype.itemsize if woven else 1
            self.size = lanes * max(1, _CHUNK // (lanes * math.prod(self.planes[1:])))
            self.tasks, self.threads = threads, 1
        self.mapped = shapes.has_weight_map
        self.idle: list[_Workspace] = []

    def weights(self, weight: Tensor) -> Array:
        """One row per problem, or one for all."""
        if self.mapped:
            weight = self.shapes.stacked_weight(weight).expand(-1, 1, *self.shapes.signals[2:])
        elif weight.numel() > 1:
            weight = self.shapes.stacked_weight(weight)
        return flat(weight, -1, self.planes[2] if self.mapped else 1)

    def task(
        self, firsts: Iterator[int], given: Arrays, usual: tuple[float, float], found: Arrays
    ) -> Iterator[None]:
        try:
            space = self.idle.pop()
        except IndexError:
            space = _Workspace(self.shapes, self.size, self.steps, given[0], self.threads)
        for first in firsts:  # taking one is one step under the GIL
            span = first, min(self.size, self.planes[0] - first), space.lanes
            _load(given, space.loaded, span, usual)
            if len(given[-1]):
                space.follow_flow(self.shapes.geometry.axis_weights)
            yield from space.driver.finishing(
                self.steps, np.arange(space.driver.units), self.steps.settings.tol
            )
            _store(space.solved, space.outcome, span, found)
            yield
        self.idle.append(space)


_plan = functools.lru_cache(_KEPT)(_Plan)


def _announced(bar: progress.Bar, count: int, first: int) -> int:
    bar.reach(first / count)
    return first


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
    plan = _plan(shapes, steps, signal.dtype, torch.get_num_threads())
    signal = signal if signal.shape == shapes.signal else signal.expand(shapes.signal)
    signals, count = flat(signal, *plan.planes), plan.planes[0]
    centers, dtype = torch.from_numpy(signals).sum(-1).numpy(), signals.dtype  # as in `scale`
    starts = duals = signals[:0]
    if start.x is not None and start.dual is not None:
        starts, duals = flat(start.x, *plan.planes), flat(start.dual, count, 1, -1)
    x, dual = np.empty(shapes.signal, dtype), np.empty(shapes.field, dtype)
    status, iterations = np.empty(shapes.batch, np.int64), np.empty(shapes.batch, np.int64)
    residual, declined = np.empty(shapes.batch, dtype), np.zeros(count, np.bool_)
    given = signals, plan.weights(weight), centers, starts, duals
    results = x.reshape(plan.planes), dual.reshape(count, -1), status.ravel(), iterations.ravel()
    found, firsts = (
        (centers, *results, residual.ravel(), declined),
        iter(range(0, count, plan.size)),
    )
    if bar := progress.current():
        firsts = map(functools.partial(_announced, bar, count), firsts)
    run_in_turns([plan.task(firsts, given, usual, found) for _ in range(plan.tasks)])
    solution = Solution._make(map(torch.from_numpy, (x, dual, status, iterations, residual)))
    return solution, torch.from_numpy(declined) if np.count_nonzero(declined) else None
