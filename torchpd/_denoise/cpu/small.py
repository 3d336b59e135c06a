"""Whole solves of small problems, a cache's worth at a time, with no torch call among them.

The kernels here are the twins of `scale` and of its inverse, for ordinary values and usual weights.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base import progress
from ..._base.structure import KEPT
from ..._jit.compiling import helper, kernel
from ..._solution import Solution
from ..._torch.solver import Pair
from ..problem.scaling import LARGEST_WEIGHT, Shapes
from ..solve.chains import write_multipliers
from ..solve.fused import interleaves
from ..solve.steps import Steps
from .driver import Driver
from .shares import CHUNK_PIXELS, even_size, share_out
from .work import Array, TVWork, Unsigned, aligned_zeros, flat, layout_of

_KEPT_PLANS = KEPT // 4  # each has a few megabytes per thread at most
_ORDINARY_SIZE = 1e30  # sizes within this factor of 1 are safe from overflow and underflow

Range = tuple[float, float]


class _UserArrays(NamedTuple):
    """A batch in the user's units. Signals and fields are (problems, channels, entries)."""

    signal: Array
    weight: Array  # one row per problem, or one for all
    start_x: Array
    start_dual: Array  # empty for a cold start
    center: Array  # per problem and channel; at first the signal's sum
    unit: Array  # per problem; zero if it is declined
    x: Array
    dual: Array


class _ScaledArrays(NamedTuple):
    """A chunk in the solver's units, as (units, channels, entries, lanes)."""

    data: Array
    x: Array
    flow: Array
    carried: Array
    weight: Array


@helper
def _unit(values: Array, weight: Array, center: Array, usual: Range) -> float:
    """Turns a problem's sums into centers, and returns its unit.

    That is zero for extreme values, and for a weight that is negative or not `usual` in that unit.
    """
    least, most, total, extent = weight[0], weight[0], 0.0, 0.0
    for value in weight:  # only the total shows a NaN
        least, most, total = min(least, value), max(most, value), total + value
    for channel in range(len(center)):
        low = high = values[channel, 0]
        for pixel in range(Unsigned(values.shape[1])):
            value = values[channel, pixel]
            low, high = value if value < low else low, value if value > high else high
        mean = center[channel] / values.dtype.type(values.shape[1])
        middle = center[channel] = min(max(mean, low), high) * (most > 0)
        extent = max(extent, high - middle, middle - low)
        if not abs(mean) + extent + total < _ORDINARY_SIZE or 0 < extent < 1 / _ORDINARY_SIZE:
            return 0.0
    unit = 2.0 ** np.floor(np.log2(extent or 1.0) + 0.4)  # `power_of_two`
    is_usual = least < usual[1] * unit and most >= usual[0] * unit
    return unit if least >= 0 and (is_usual or not extent) else 0.0


@helper
def _put(source: Array, center: float, factor: float, target: Array, lane: int) -> None:
    """Writes (source − center)·factor to a lane of the target."""
    for index in range(Unsigned(len(source))):
        target[index, lane] = (source[index] - center) * factor


@helper
def _get(source: Array, lane: int, factor: float, center: float, target: Array) -> None:
    """Writes a lane of source·factor + center to the target."""
    for index in range(Unsigned(len(target))):
        target[index] = source[index, lane] * factor + center


@kernel
def _load(user: _UserArrays, scaled: _ScaledArrays, first: int, end: int, usual: Range) -> None:
    """Scales a range of problems into arrays of zeros. One that is declined stays zero."""
    real = user.x.dtype.type
    for problem in range(first, end):
        signal, center = user.signal[problem], user.center[problem]
        weight = user.weight[problem % len(user.weight)]
        unit = user.unit[problem] = _unit(signal, weight, center, usual)
        if not unit:
            continue
        (slot, lane), inverse = divmod(problem - first, scaled.x.shape[-1]), real(1 / unit)
        for channel, middle in enumerate(center):
            own, into = (problem, channel), (slot, channel)
            _put(signal[channel], middle, inverse, scaled.data[into], lane)
            _put(user.start_x[own], middle, inverse, scaled.x[into], lane)
            if len(user.start_dual):
                _put(user.start_dual[own], real(0), -inverse, scaled.flow[into], lane)
        for index, value in enumerate(weight):
            scaled.weight[slot, 0, index, lane] = min(value / unit, LARGEST_WEIGHT)


@kernel
def _store(user: _UserArrays, scaled: _ScaledArrays, first: int, end: int) -> None:
    """Writes x and the dual of a range of problems, in the user's units."""
    for problem in range(first, end):
        (slot, lane), unit = divmod(problem - first, scaled.x.shape[-1]), user.unit[problem]
        for channel, center in enumerate(user.center[problem]):
            own, source = (problem, channel), (slot, channel)
            _get(scaled.x[source], lane, unit, center, user.x[own])
            _get(scaled.flow[source], lane, -unit, user.x.dtype.type(0), user.dual[own])


class _Chunks:
    """How a batch of some shape is divided, and the arrays and drivers that no thread has now.

    Making those takes longer than a small solve, so they are kept.
    """

    def __init__(self, shapes: Shapes, steps: Steps, dtype: np.dtype, threads: int) -> None:
        self.shapes, self.steps, self.dtype = shapes, steps, dtype
        layout, self.chains = layout_of(shapes.geometry, shapes.signals), steps.method == "chains"
        if interleaves(shapes.signals, dtype.itemsize, self.chains):
            layout = layout.in_lanes(dtype)
        self.layout, self.units = layout, math.ceil(shapes.signals[0] / layout.lanes)
        self.tasks = 1  # a single chunk leaves the threads to its driver
        if math.prod(shapes.signals) > CHUNK_PIXELS:
            self.units = even_size(self.units, CHUNK_PIXELS // layout.pixels, threads)
            self.tasks, threads = threads, 1
        self.threads, self.size = threads, self.units * layout.lanes
        self.idle: list[tuple[_ScaledArrays, Driver]] = []

    def _workspace(self) -> tuple[_ScaledArrays, Driver]:
        """Makes the arrays for one chunk, and their driver."""
        (_, channels, *shape), mapped = self.shapes.signals, self.shapes.has_weight_map
        pixels, ndim = math.prod(shape), len(shape)

        def zeros(channels: int, entries: int) -> Array:
            array = aligned_zeros(self.size * channels * entries, self.dtype)
            return array.reshape(self.units, channels, entries, self.layout.lanes)

        planes = (zeros(channels, count * pixels) for count in (1, 1, ndim, ndim - self.chains))
        scaled = _ScaledArrays._make((*planes, zeros(1, pixels if mapped else 1)))
        data, x, flow, carried, weight = map(np.ravel, scaled)
        state = x, flow, carried if self.chains or self.steps.rule.relaxes else None
        work = TVWork(self.layout, data, *state, *((None, weight) if mapped else (weight, None)))
        return scaled, Driver(work, self.chains, self.steps.settings.tol, self.threads)

    def solving(
        self, user: _UserArrays, chunk: slice, usual: Range, outcome: list[Array]
    ) -> Iterator[None]:
        """Solves one chunk, into `user` and the status, iterations and residual of the batch."""
        try:
            scaled, driver = self.idle.pop()
        except IndexError:
            scaled, driver = self._workspace()
        for array in scaled:
            array.fill(0)
        _load(user, scaled, chunk.start, chunk.stop, usual)
        if len(user.start_dual):  # resumed chains get the multipliers that their flow implies
            shape = self.units, -1, *self.shapes.signals[2:], self.layout.lanes
            flows, found = scaled.flow.reshape(shape), scaled.carried.reshape(shape)
            write_multipliers(flows, self.layout.axis_weights, found.swapaxes(0, 1))
        count = chunk.stop - chunk.start
        yield from driver.finishing(self.steps, slice(math.ceil(count / self.layout.lanes)))
        _store(user, scaled, chunk.start, chunk.stop)
        for whole, part in zip(outcome, driver.verdicts.outcome(), strict=True):
            whole.ravel()[chunk] = part[:count]
        self.idle.append((scaled, driver))


_chunks_for = functools.lru_cache(_KEPT_PLANS)(_Chunks)


def _weight_rows(weight: Tensor, shapes: Shapes) -> Array:
    """The weight with one row per problem, or one for all."""
    if shapes.has_weight_map:
        count, _, *shape = shapes.signals
        return flat(shapes.stacked_weight(weight).expand(-1, 1, *shape), count, -1)
    return flat(shapes.stacked_weight(weight) if weight.numel() > 1 else weight, -1, 1)


def solve_small(
    signal: Tensor, weight: Tensor, shapes: Shapes, steps: Steps, usual: Range, start: Pair
) -> tuple[Solution, Tensor | None]:
    """Returns the solution, and a mask of the problems, if any, that need the general route.

    Those have extreme values, or a weight outside the `usual` range for data of size 1. A start is
    for chains only, and has both parts.
    """
    planes, count = (*shapes.signals[:2], -1), shapes.signals[0]
    signals = flat(
        signal if signal.shape == shapes.signal else signal.expand(shapes.signal), *planes
    )
    sums, dtype = torch.from_numpy(signals).sum(-1).numpy(), signals.dtype  # rounded as in `scale`
    starts = signals, signals[:0]
    if start.x is not None and start.dual is not None:
        starts = flat(start.x, *planes), flat(start.dual, *planes)
    x, dual = np.empty(shapes.signal, dtype), np.empty(shapes.field, dtype)
    found = np.empty(count, dtype), x.reshape(planes), dual.reshape(planes)
    user = _UserArrays(signals, _weight_rows(weight, shapes), *starts, sums, *found)
    outcome = [np.empty(shapes.batch, kind) for kind in (np.int64, np.int64, dtype)]
    chunks, bar = _chunks_for(shapes, steps, dtype, torch.get_num_threads()), progress.current()

    def run(chunk: slice, _: int) -> Iterator[None]:
        if bar:
            bar.reach(chunk.start / count)
        return chunks.solving(user, chunk, usual, outcome)

    share_out(run, count, chunks.size, chunks.tasks)
    declined = None if np.count_nonzero(user.unit) == count else torch.from_numpy(user.unit == 0)
    return Solution._make(map(torch.from_numpy, (x, dual, *outcome))), declined
