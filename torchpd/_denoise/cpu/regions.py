"""The implicit gradient of anisotropic TV by union-find: the twin of `derivative.regions`.

Edges whose flow is inside its bound join pixels into flat regions, over which the gradient is
averaged. The other edges are cuts, and their flows give each region its exact level. Neighbours
whose levels tie, or step against the flow between them, are really one region.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._jit.compiling import helper, kernel
from ..._solution import Solution
from ..derivative.linearization import saturation
from ..derivative.regions import MERGING_ROUNDS, SUM_ROUNDING, WIDEST_TIE, has_converged
from ..problem.projections import Ball
from .shares import in_one_pass
from .work import Array, TwoArrays, Unsigned, flat


class _Lattice(NamedTuple):
    """What the problems of a batch share."""

    spans: Array  # per axis, the pixels in it and all later ones; and then 1
    factors: Array  # the axis weights
    periodic: bool
    saturation: float  # the share of its weight from which a flow is on its bound
    eps: float


class _Plane(NamedTuple):
    """One problem. The weight has one row or one per axis, each of one entry or one per pixel."""

    data: Array
    dual: Array
    weight: Array
    lattice: _Lattice


class _Partition(NamedTuple):
    """One thread's memory. Only as much is touched as there are regions, and cuts between them."""

    labels: Array  # per pixel: its parent, and then its region
    leaders: Array  # per region: the first of those that it is merged with
    cuts: Array  # their two pixels, axis by axis
    ends: Array  # where each axis begins among the cuts, and where the last ends
    sums: Array  # per region: of the data and the flows over its border, the gradient, and 1
    levels: Array  # per region: its value of x
    means: Array  # per region: its mean gradient

    @classmethod
    def of(cls, pixels: int, ndim: int) -> _Partition:
        labels, leaders = np.empty((2, pixels), np.uint32)
        cuts, ends = np.empty((ndim * pixels + 1, 2), np.uint32), np.zeros(ndim + 1, Unsigned)
        return cls(labels, leaders, cuts, ends, np.empty((pixels, 3)), *np.empty((2, pixels)))


_DATA, _GRAD, _PIXELS = range(3)  # the columns of `sums`


@helper
def _root(parent: Array, pixel: Unsigned) -> Unsigned:
    """The root of the pixel's tree, whose path it halves on the way."""
    while parent[pixel] != pixel:
        parent[pixel] = parent[parent[pixel]]
        pixel = Unsigned(parent[pixel])
    return pixel


@helper
def _join(parent: Array, first: Unsigned, second: Unsigned) -> bool:
    """Unites their trees, and returns whether those were two."""
    first, second = _root(parent, first), _root(parent, second)
    parent[max(first, second)] = min(first, second)  # so that a parent precedes its children
    return first != second


@helper
def _label(plane: _Plane, parent: Array) -> None:
    """Joins the pixels across flat edges. Along the last axis these form runs, without a search."""
    (_, dual, weight, lattice), innermost = plane, len(plane.dual) - 1
    step = Unsigned(weight.shape[1] > 1)
    for axis in range(innermost, -1, -1):
        flow, bound = dual[axis], weight[axis % len(weight)]
        span, stride = lattice.spans[axis], lattice.spans[axis + 1]
        margin = dual.dtype.type(lattice.saturation * (lattice.factors[axis] > 0))
        for block in range(Unsigned(0), lattice.spans[0], span):
            first, last = block, block + span - stride  # from `last` on, edges wrap around
            if axis == innermost:
                run, first = block, last
                for pixel in range(block, block + span):
                    parent[pixel] = run
                    run = run if abs(flow[pixel]) < margin * bound[pixel * step] else pixel + stride
            for pixel in range(first, block + span if lattice.periodic else last):
                if abs(flow[pixel]) < margin * bound[pixel * step]:
                    _join(parent, pixel, pixel + stride if pixel < last else pixel + stride - span)


@helper
def _number(data: Array, grad: Array, partition: _Partition) -> Unsigned:
    """Turns parents into the numbers of regions, sums over those, and counts them."""
    labels, sums, count = partition.labels, partition.sums, Unsigned(0)
    for pixel in range(Unsigned(len(labels))):
        parent = labels[pixel]
        labels[pixel] = count  # which a root then reads back, without a branch
        labels[pixel] = labels[parent]
        count += Unsigned(parent == pixel)
    for region in range(count):
        sums[region], partition.leaders[region] = 0.0, region
    for pixel in range(Unsigned(len(labels))):
        own = sums[labels[pixel]]
        own[_DATA] += data[pixel]
        own[_GRAD] += grad[pixel]
        own[_PIXELS] += 1
    return count


@helper
def _flow(plane: _Plane, axis: int, pixel: Unsigned) -> float:
    """A cut's flow, put exactly on its bound: rounding inside that would part regions that tie."""
    weight = plane.weight
    bound = weight[min(axis, len(weight) - 1), pixel * Unsigned(weight.shape[1] > 1)]
    return -plane.lattice.factors[axis] * math.copysign(bound, plane.dual[axis, pixel])


@helper
def _cut(plane: _Plane, partition: _Partition) -> None:
    """Lists the edges between regions, and adds their flows to the sums."""
    labels, cuts, ends, sums = partition.labels, partition.cuts, partition.ends, partition.sums
    lattice, count = plane.lattice, Unsigned(0)
    for axis, factor in enumerate(lattice.factors):
        span, stride = lattice.spans[axis], lattice.spans[axis + 1]
        for block in range(Unsigned(0), Unsigned(len(labels) * (factor > 0)), span):
            last = block + span - stride  # from here on, edges wrap around
            for pixel in range(block, block + span if lattice.periodic else last):
                other = pixel + stride if pixel < last else pixel + stride - span
                cuts[count, 0], cuts[count, 1] = pixel, other  # kept only if counted
                count += Unsigned(labels[pixel] != labels[other])
        for cut in range(ends[axis], count):
            flow = _flow(plane, axis, cuts[cut, 0])
            sums[labels[cuts[cut, 0]], _DATA] += flow
            sums[labels[cuts[cut, 1]], _DATA] -= flow
        ends[axis + 1] = count


@helper
def _jump(plane: _Plane, flow: float, cut: int, partition: _Partition) -> tuple[float, float]:
    """The step in level across a cut, and how much of it may be rounding."""
    labels, cuts, levels = partition.labels, partition.cuts, partition.levels
    pixel, other = cuts[cut, 0], cuts[cut, 1]
    here, there = levels[labels[pixel]], levels[labels[other]]
    magnitude = abs(here) + abs(there) + abs(plane.data[pixel]) + abs(plane.data[other])
    tie = min(plane.lattice.eps * magnitude, WIDEST_TIE * abs(flow))
    return there - here, tie + SUM_ROUNDING * (magnitude + abs(flow))


@helper
def _level(count: Unsigned, partition: _Partition) -> None:
    """Moves each region's sums to its leader, and gives it that one's level."""
    leaders, sums = partition.leaders, partition.sums
    for region in range(count):
        leader = leaders[region] = leaders[leaders[region]]
        if leader != region:
            for column in range(sums.shape[1]):
                sums[leader, column] += sums[region, column]
                sums[region, column] = 0.0
    for region in range(count):
        partition.levels[region] = sums[leaders[region], _DATA] / sums[leaders[region], _PIXELS]


@helper
def _merge(plane: _Plane, partition: _Partition) -> bool:
    """Joins regions whose levels do not step along the flow between them. Says if any were two."""
    labels, cuts, ends, merged = partition.labels, partition.cuts, partition.ends, False
    for axis in range(len(plane.dual)):
        for cut in range(ends[axis], ends[axis + 1]):
            flow = _flow(plane, axis, cuts[cut, 0])
            jump, noise = _jump(plane, flow, cut, partition)
            if math.copysign(1.0, flow) * jump <= noise and flow != 0:
                first, second = labels[cuts[cut, 0]], labels[cuts[cut, 1]]
                merged |= _join(partition.leaders, Unsigned(first), Unsigned(second))
    return merged


@helper
def _add_weight_gradient(plane: _Plane, partition: _Partition, of_weight: Array) -> None:
    """Adds each cut's share: raising its weight moves the two regions towards each other."""
    labels, _, cuts, ends, _, _, means = partition
    for axis, factor in enumerate(plane.lattice.factors):
        own, total = of_weight[axis % len(of_weight)], 0.0
        for cut in range(ends[axis], ends[axis + 1]):
            pixel, other = cuts[cut, 0], cuts[cut, 1]
            direction = -plane.dual[axis, pixel]
            if direction == 0:  # the weight is zero, and the derivative that from the right
                jump, noise = _jump(plane, 0.0, cut, partition)
                direction = jump * (abs(jump) > noise)
            change = means[labels[pixel]] - means[labels[other]]
            term = math.copysign(factor, direction) * (direction != 0) * change
            total += term
            if len(own) > 1:
                own[pixel] += term
        if len(own) == 1:
            own[0] += total


@kernel
def _differentiate(
    given: tuple[Array, ...],
    found: TwoArrays,
    span: tuple[int, int],
    lattice: _Lattice,
    partition: _Partition,
) -> None:
    """Writes the gradients of a range of problems. Those of the weights may be empty."""
    (signals, grads, duals, weights, boxes, converged), (of_inputs, of_weights) = given, found
    labels, leaders, _, _, sums, levels, means = partition
    for problem in range(*span):
        plane = _Plane(signals[problem], duals[problem], weights[problem], lattice)
        _label(plane, labels)
        count = _number(plane.data, grads[problem], partition)
        _cut(plane, partition)
        _level(count, partition)
        for _round in range(MERGING_ROUNDS * converged[problem]):
            if not _merge(plane, partition):
                break
            _level(count, partition)
        lower, upper = (boxes[problem, 0], boxes[problem, 1]) if len(boxes) else (-np.inf, np.inf)
        for region in range(count):  # x does not move where a bound holds it
            free, own = not (levels[region] <= lower) | (levels[region] >= upper), leaders[region]
            means[region] = free * sums[own, _GRAD] / sums[own, _PIXELS]
        for pixel in range(Unsigned(len(labels))):
            of_inputs[problem, pixel] = means[labels[pixel]]
        if len(of_weights):
            _add_weight_gradient(plane, partition, of_weights[problem])


def average_regions(
    ball: Ball, grad: Tensor, data: Tensor, solution: Solution, for_weight: bool
) -> tuple[Tensor, Tensor | None]:
    """The gradients of the input and, if wanted, of the weight, per pixel if that is a map."""
    count, shape = grad.shape[0], grad.shape[2:]
    weight = ball.weight.expand(-1, -1, *shape) if ball.has_weight_map else ball.weight
    grads, pixels = flat(grad, count, -1), shape.numel()
    weights = flat(weight, count, weight.shape[1], -1)
    given = (
        flat(data, count, -1),
        grads,
        flat(solution.dual, count, -1, pixels),
        weights,
        grads[:0] if ball.box is None else flat(ball.box, -1, 2),
        has_converged(flat(solution.status), flat(solution.residual)),
    )
    of_input = np.empty(grad.shape, grads.dtype)
    of_weight = np.zeros((count * for_weight, *weight.shape[1:]), grads.dtype)
    found = of_input.reshape(count, -1), of_weight.reshape(-1, *weights.shape[1:])
    spans = np.array([shape[axis:].numel() for axis in range(len(shape) + 1)], Unsigned)
    limits = saturation(grad.dtype), torch.finfo(grad.dtype).eps
    lattice = _Lattice(spans, np.array(ball.geometry.axis_weights), ball.geometry.periodic, *limits)
    in_one_pass(
        lambda *span: _differentiate(
            given, found, span, lattice, _Partition.of(pixels, len(shape))
        ),
        grad,
    )
    return torch.from_numpy(of_input), torch.from_numpy(of_weight) if for_weight else None
