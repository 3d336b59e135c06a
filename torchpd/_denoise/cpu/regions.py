"""The implicit gradient of anisotropic TV by union-find: the twin of `derivative.regions`."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base.structure import KEPT
from ..._jit.compiling import helper, kernel
from ..._solution import Solution
from ..derivative.linearization import saturation
from ..derivative.regions import MERGING_ROUNDS, SUM_ROUNDING, WIDEST_TIE, has_converged
from ..problem.geometry import Geometry
from ..problem.projections import Ball
from .shares import in_shares, shares
from .work import Array, flat

_Index = np.uint64  # spares every access the test for a negative index
_ZERO, _ONE = _Index(0), _Index(1)
_SUM, _GRAD, _COUNT, _LEVEL = range(4)


class _Grid(NamedTuple):
    sizes: Array
    strides: Array
    factors: Array  # the axis weights
    periodic: bool
    margin: float  # the share of its weight from which a flow is on its bound
    eps: float


@functools.lru_cache(KEPT)
def _grid(geometry: Geometry, shape: torch.Size, dtype: torch.dtype) -> _Grid:
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    sizes, steps = np.array([shape, strides], np.uint64)
    limits = saturation(dtype), torch.finfo(dtype).eps
    return _Grid(sizes, steps, np.array(geometry.axis_weights), geometry.periodic, *limits)


class _Memory(NamedTuple):
    """Of one thread. Only as much is touched as there are regions, and cuts between them."""

    labels: Array  # per pixel: its parent, and then its region
    cuts: Array  # their two pixels, axis by axis
    ends: Array  # of each axis among the cuts
    leaders: Array  # per region
    regions: Array

    @classmethod
    def of(cls, pixels: int, ndim: int) -> _Memory:
        labels, leaders = np.empty(pixels, np.uint32), np.empty(pixels, np.uint32)
        cuts = np.empty((ndim * pixels + 1, 2), np.uint32)
        return cls(labels, cuts, np.zeros(ndim + 1, np.uint64), leaders, np.empty((pixels, 4)))


@helper
def _root(parent: Array, pixel: _Index) -> _Index:
    while parent[pixel] != pixel:
        parent[pixel] = parent[parent[pixel]]
        pixel = _Index(parent[pixel])
    return pixel


@helper
def _join(parent: Array, first: _Index, second: _Index) -> None:
    first, second = _root(parent, first), _root(parent, second)
    parent[max(first, second)] = min(first, second)  # so that a parent precedes its children


@helper
def _label(grid: _Grid, dual: Array, weight: Array, memory: _Memory) -> None:
    """Union-find over runs: edges along the last axis need no search at all."""
    parent, innermost = memory.labels, len(dual) - 1
    end, step = _Index(len(parent) - 1), _Index(weight.shape[1] > 1)
    for axis in range(innermost, -1, -1):
        flow, bound = dual[axis], weight[min(axis, len(weight) - 1)]
        stride, span = grid.strides[axis], grid.sizes[axis] * grid.strides[axis]
        margin, last = dual.dtype.type(grid.margin * (grid.factors[axis] > 0)), span - stride
        for block in range(_ZERO, end + _ONE, span):
            if axis == innermost:
                run = _Index(block)
                for pixel in range(block, block + span):
                    parent[pixel] = run
                    run = run if abs(flow[pixel]) < margin * bound[pixel * step] else _ONE + pixel
            else:
                for pixel in range(block, block + last):
                    if abs(flow[pixel]) < margin * bound[pixel * step]:
                        _join(parent, pixel, pixel + stride)
            for pixel in range(block + last, block + span if grid.periodic else _ZERO):
                if abs(flow[pixel]) < margin * bound[pixel * step]:
                    _join(parent, pixel, pixel - last)


@helper
def _number(data: Array, grad: Array, memory: _Memory) -> int:
    """Turns parents into regions, sums over them, and counts them."""
    labels, regions, count = memory.labels, memory.regions, _ZERO
    for pixel in range(_Index(len(labels))):
        parent = labels[pixel]
        labels[pixel] = count
        labels[pixel] = labels[parent]
        count += _Index(parent == pixel)
    for region in range(count):
        regions[region, _SUM] = regions[region, _GRAD] = regions[region, _COUNT] = 0.0
        memory.leaders[region] = region
    for pixel in range(_Index(len(labels))):
        region = labels[pixel]
        regions[region, _SUM] += data[pixel]
        regions[region, _GRAD] += grad[pixel]
        regions[region, _COUNT] += 1
    return int(count)


@helper
def _flow(grid: _Grid, dual: Array, weight: Array, axis: int, pixel: _Index) -> float:
    """Exactly on its bound: one that rounding left just inside would part regions that tie."""
    bound = weight[min(axis, len(weight) - 1), pixel * _Index(weight.shape[1] > 1)]
    return -grid.factors[axis] * math.copysign(bound, dual[axis, pixel])


@helper
def _cut(grid: _Grid, dual: Array, weight: Array, memory: _Memory) -> None:
    """Lists the edges between regions, and adds their flows to the sums."""
    labels, cuts, ends, _, regions = memory
    count = _ZERO
    for axis in range(len(dual)):
        stride, span = grid.strides[axis], grid.sizes[axis] * grid.strides[axis]
        for block in range(_ZERO, _Index(len(labels) * (grid.factors[axis] > 0)), span):
            for first, last, to in (
                (block, block + span - stride, block + stride),
                (block + span - stride, block + span, block),
            ):
                for pixel in range(first, last if grid.periodic or to != block else first):
                    other = pixel - first + to
                    cuts[count, 0], cuts[count, 1] = pixel, other
                    count += _Index(labels[pixel] != labels[other])
        for cut in range(ends[axis], count):
            flow = _flow(grid, dual, weight, axis, cuts[cut, 0])
            regions[labels[cuts[cut, 0]], _SUM] += flow
            regions[labels[cuts[cut, 1]], _SUM] -= flow
        ends[axis + 1] = count


@helper
def _jump(grid: _Grid, data: Array, flow: float, cut: int, memory: _Memory) -> tuple[float, float]:
    """The step in level across a cut, and how much of it may be rounding."""
    pixel, other = memory.cuts[cut, 0], memory.cuts[cut, 1]
    here = memory.regions[memory.labels[pixel], _LEVEL]
    there = memory.regions[memory.labels[other], _LEVEL]
    magnitude = abs(here) + abs(there) + abs(data[pixel]) + abs(data[other])
    tie = min(grid.eps * magnitude, WIDEST_TIE * abs(flow))
    return there - here, tie + SUM_ROUNDING * (magnitude + abs(flow))


@helper
def _merge(
    grid: _Grid, data: Array, dual: Array, weight: Array, count: int, rounds: int, memory: _Memory
) -> None:
    """Leaves each region with its level, and with a leader that holds the sums."""
    labels, cuts, ends, leaders, regions = memory
    for remaining in range(rounds, -1, -1):
        for region in range(count):
            leader = leaders[region] = leaders[leaders[region]]
            if leader != region:
                for part in range(_LEVEL):
                    regions[leader, part] += regions[region, part]
                    regions[region, part] = 0.0
        for region in range(count):
            leader = leaders[region]
            regions[region, _LEVEL] = regions[leader, _SUM] / regions[leader, _COUNT]
        merges = 0
        for axis in range(len(dual) if remaining else 0):
            for cut in range(ends[axis], ends[axis + 1]):
                flow = _flow(grid, dual, weight, axis, cuts[cut, 0])
                jump, noise = _jump(grid, data, flow, cut, memory)
                if math.copysign(1.0, flow) * jump <= noise and flow != 0:
                    first, second = _Index(labels[cuts[cut, 0]]), _Index(labels[cuts[cut, 1]])
                    merges += _root(leaders, first) != _root(leaders, second)
                    _join(leaders, first, second)
        if not merges:
            break


@kernel
def _differentiate(
    given: tuple[Array, ...],
    found: tuple[Array, Array],
    problems: Array,
    grid: _Grid,
    memory: _Memory,
) -> None:
    (signals, grads, duals, weights, boxes, converged), (of_inputs, of_weights) = given, found
    labels, cuts, ends, leaders, regions = memory
    for problem in problems:
        data, dual, of_input = signals[problem], duals[problem], of_inputs[problem]
        _label(grid, dual, weights[problem], memory)
        count = _number(data, grads[problem], memory)
        _cut(grid, dual, weights[problem], memory)
        _merge(
            grid, data, dual, weights[problem], count, MERGING_ROUNDS * converged[problem], memory
        )
        lower, upper = (
            (boxes[problem, 0], boxes[problem, 1]) if len(boxes) else (-math.inf, math.inf)
        )
        for region in range(count):
            leader, level = leaders[region], regions[region, _LEVEL]
            free = not (level <= lower) | (level >= upper)
            regions[region, _SUM] = free * regions[leader, _GRAD] / regions[leader, _COUNT]
        for pixel in range(_Index(len(labels))):
            of_input[pixel] = regions[labels[pixel], _SUM]
        for axis in range(len(dual) if len(of_weights) else 0):
            of_weight = of_weights[problem, min(axis, weights.shape[1] - 1)]
            factor = grid.factors[axis]
            total = 0.0
            for cut in range(ends[axis], ends[axis + 1]):
                pixel, other = cuts[cut, 0], cuts[cut, 1]
                direction = -dual[axis, pixel]
                if direction == 0:  # the weight is zero, and the derivative that from the right
                    jump, noise = _jump(grid, data, 0.0, cut, memory)
                    direction = jump * (abs(jump) > noise)
                change = regions[labels[pixel], _SUM] - regions[labels[other], _SUM]
                term = math.copysign(factor, direction) * (direction != 0) * change
                total += term
                if len(of_weight) > 1:
                    of_weight[pixel] += term
            if len(of_weight) == 1:
                of_weight[0] += total


def average_regions(
    ball: Ball, grad: Tensor, data: Tensor, solution: Solution, for_weight: bool
) -> tuple[Tensor, Tensor | None]:
    """The gradients of the input and, if wanted, of the weight, per pixel if that is a map."""
    count, shape, parts = grad.shape[0], grad.shape[2:], shares(grad)
    weight = ball.weight.expand(-1, -1, *shape) if ball.has_weight_map else ball.weight
    grads, pixels = flat(grad, count, -1), shape.numel()
    weights = flat(weight, count, weight.shape[1], -1)
    given = (
        flat(data, count, -1),
        grads,
        flat(solution.dual, count, -1, pixels),
        weights,
        (grads[:0] if ball.box is None else flat(ball.box)).reshape(-1, 2),
        has_converged(flat(solution.status), flat(solution.residual)),
    )
    of_input = np.empty(grad.shape, grads.dtype)
    of_weight = np.zeros((count * for_weight, *weight.shape[1:]), grads.dtype)
    found = of_input.reshape(count, -1), of_weight.reshape(-1, *weights.shape[1:])
    grid = _grid(ball.geometry, shape, grad.dtype)
    memories = [_Memory.of(pixels, len(shape)) for _ in parts]
    in_shares(
        lambda some, slot: _differentiate(given, found, some, grid, memories[slot]), parts, pixels
    )
    return torch.from_numpy(of_input), torch.from_numpy(of_weight) if for_weight else None
