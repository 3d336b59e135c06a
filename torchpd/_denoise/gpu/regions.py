"""The anisotropic backward pass in one launch: the twins of `polished` and `average_regions`."""

from typing import NamedTuple

import triton
import triton.language as tl

from ..derivative import regions as in_torch
from .backward import Gradients, Point, hand_out, screened_out, weight_at
from .checks import SOLVED
from .resident import Checks, set_up, solve
from .stencil import Given, Iterates, Kind, Layout, factor, locate, neighbours, read, write
from .tiled import SIZES

_MERGING_ROUNDS = tl.constexpr(in_torch.MERGING_ROUNDS)
_SUM_ROUNDING = tl.constexpr(in_torch.SUM_ROUNDING)
_WIDEST_TIE = tl.constexpr(in_torch.WIDEST_TIE)
_JUMPS_PER_ROUND = tl.constexpr(in_torch.JUMPS_PER_ROUND)
_CONVERGED = tl.constexpr(in_torch.CONVERGED)
_PIXELS, _LEVEL, _GRADIENT = tl.constexpr(0), tl.constexpr(1), tl.constexpr(2)


class Regions(NamedTuple):
    labels: tl.tensor  # per pixel, the first pixel of its region
    flat: tl.tensor  # per edge
    sums: tl.tensor  # three planes in float64, indexed by label


@triton.jit
def _polish(
    point: Point,
    centers: tl.tensor,
    given: Given,
    state: Iterates,
    spare: Iterates,
    checks: Checks,
    at: Layout,
    KIND: Kind,
) -> None:
    """Leaves the better flow in `state`, in the user's units."""
    lanes, residual = tl.arange(0, KIND.block), tl.load(point.residual + at.problem)
    improved, unit = tl.zeros([], tl.int1), tl.zeros_like(residual)
    if (tl.load(point.status + at.problem) == SOLVED) & (residual > tl.load(checks.tol)):
        weight = point.weight + at.problem * (at.size if KIND.mapped else 1)
        unit, energy = set_up(point.signal, weight, centers, given, state, at, KIND)
        for first in range(0, at.size, KIND.block):
            x = read(point.x, at.problem, at, first + lanes) - tl.load(centers + at.problem)
            write(state.x, at.problem, at, first + lanes, x * (1 / unit))
            for axis in tl.static_range(KIND.ndim):
                edge = at.problem * KIND.ndim + axis
                start = read(point.dual, edge, at, first + lanes) * (-1 / unit)
                write(state.flow, edge, at, first + lanes, start)
                write(state.carried, edge, at, first + lanes, start)
        tl.debug_barrier()
        improved = solve(given, state, spare, checks, at, energy, KIND)[2] < residual
    for first in range(0, at.size, KIND.block):
        for axis in tl.static_range(KIND.ndim):
            edge = at.problem * KIND.ndim + axis
            if improved:
                flow = unit * read(state.flow, edge, at, first + lanes)
            else:
                flow = -read(point.dual, edge, at, first + lanes)
            write(state.flow, edge, at, first + lanes, flow)
    tl.debug_barrier()


@triton.jit
def _sign(value: tl.tensor) -> tl.tensor:
    return (value > 0).to(value.dtype) - (value < 0).to(value.dtype)


@triton.jit
def _edge(
    point: Point,
    given: Given,
    flows: tl.tensor,
    at: Layout,
    pixel: tl.tensor,
    axis: tl.tensor,
    KIND: Kind,
) -> tuple:
    """Its factor, whether it has a weight, whether it is flat, and otherwise its flow."""
    scale = tl.where(neighbours(at, pixel, axis, KIND)[2], factor(given, at, pixel, axis, KIND), 0)
    weight = weight_at(point, at, pixel, KIND.mapped)
    flow = read(flows, at.problem * KIND.ndim + axis, at, pixel)
    weighted = (scale > 0) & (weight > 0)
    flat = weighted & (tl.abs(flow) < weight * KIND.saturation)
    return scale, weighted, flat, tl.where(flat, 0, scale.to(tl.float64) * _sign(flow) * weight)


@triton.jit
def _link(regions: Regions, at: Layout, KIND: Kind) -> tl.tensor:
    """One round of labelling. Returns whether any flat edge lay between two labels.

    A label only falls, and stays in its region, so a thread may see the old or the new one.
    """
    labels, differ = regions.labels + at.problem * at.size, tl.zeros([], tl.int32)
    for first in range(0, at.size, KIND.block):
        pixel = first + tl.arange(0, KIND.block)
        here = read(labels, 0, at, pixel)
        for axis in tl.static_range(KIND.ndim):
            there = read(labels, 0, at, neighbours(at, pixel, axis, KIND)[1])
            flat = read(regions.flat, at.problem * KIND.ndim + axis, at, pixel) != 0
            low, high = tl.minimum(here, there), tl.maximum(here, there)
            tl.atomic_min(labels + high, low, flat & (low < high), sem="relaxed")
            differ += tl.sum((flat & (low < high)).to(tl.int32))
    tl.debug_barrier()
    if differ > 0:
        for first in range(0, at.size, KIND.block):
            pixel = first + tl.arange(0, KIND.block)
            label = read(labels, 0, at, pixel)
            for _ in tl.static_range(_JUMPS_PER_ROUND):
                label = tl.load(labels + label)
            write(labels, 0, at, pixel, label)
    tl.debug_barrier()
    return differ > 0


@triton.jit
def _label(regions: Regions, at: Layout, KIND: Kind) -> None:
    linking = tl.full([], 1, tl.int1)
    while linking:
        linking = _link(regions, at, KIND)


@triton.jit
def _add(
    regions: Regions, part: tl.constexpr, at: Layout, pixel: tl.tensor, values: tl.tensor
) -> None:
    label = read(regions.labels, at.problem, at, pixel)
    sums = locate(regions.sums, 3 * at.problem + part, at, label)
    tl.atomic_add(sums, values.to(tl.float64), pixel < at.size, sem="relaxed")


@triton.jit
def _sum(
    point: Point,
    gradients: Gradients,
    given: Given,
    flows: tl.tensor,
    regions: Regions,
    at: Layout,
    KIND: Kind,
) -> None:
    zero = tl.zeros([KIND.block], tl.float64)
    for first in range(0, at.size, KIND.block):
        for part in tl.static_range(3):
            write(regions.sums, 3 * at.problem + part, at, first + tl.arange(0, KIND.block), zero)
    tl.debug_barrier()
    for first in range(0, at.size, KIND.block):
        pixel = first + tl.arange(0, KIND.block)
        pulled = read(point.signal, at.problem, at, pixel).to(tl.float64)
        for axis in tl.static_range(KIND.ndim):
            behind = neighbours(at, pixel, axis, KIND)[0]
            leaving = _edge(point, given, flows, at, pixel, axis, KIND)[3]
            pulled += leaving - _edge(point, given, flows, at, behind, axis, KIND)[3]
        _add(regions, _PIXELS, at, pixel, zero + 1)
        _add(regions, _LEVEL, at, pixel, pulled)
        _add(regions, _GRADIENT, at, pixel, read(gradients.of_x, at.problem, at, pixel))
    tl.debug_barrier()


@triton.jit
def _region_of(point: Point, regions: Regions, at: Layout, pixel: tl.tensor) -> tuple:
    """Its label, level and mean gradient, and the magnitude that rounding is relative to."""
    label = read(regions.labels, at.problem, at, pixel)
    pixels = read(regions.sums, 3 * at.problem + _PIXELS, at, label)
    level = read(regions.sums, 3 * at.problem + _LEVEL, at, label) / pixels
    mean = read(regions.sums, 3 * at.problem + _GRADIENT, at, label) / pixels
    return label, level, mean, tl.abs(level) + tl.abs(read(point.signal, at.problem, at, pixel))


@triton.jit
def _average(
    point: Point,
    gradients: Gradients,
    given: Given,
    flows: tl.tensor,
    regions: Regions,
    at: Layout,
    KIND: Kind,
) -> tl.tensor:
    """Hands out the gradients, and counts and flattens the edges whose regions are really one."""
    merges, summed = tl.zeros([], tl.int32), tl.zeros([], tl.float64)
    for first in range(0, at.size, KIND.block):
        pixel = first + tl.arange(0, KIND.block)
        label, level, mean, magnitude = _region_of(point, regions, at, pixel)
        of_weight = tl.zeros_like(mean)
        for axis in tl.static_range(KIND.ndim):
            scale, weighted, _, flow = _edge(point, given, flows, at, pixel, axis, KIND)
            ahead = _region_of(point, regions, at, neighbours(at, pixel, axis, KIND)[1])
            jump, both = ahead[1] - level, magnitude + ahead[3]
            noise = tl.minimum(both * KIND.eps, tl.abs(flow) * _WIDEST_TIE)
            noise += (both + tl.abs(flow)) * _SUM_ROUNDING
            merged = weighted & (ahead[0] != label) & (_sign(flow) * jump <= noise)
            tl.store(locate(regions.flat, at.problem * KIND.ndim + axis, at, pixel), 1, merged)
            merges += tl.sum(merged.to(tl.int32))
            direction = tl.where(weighted, flow, tl.where(tl.abs(jump) > noise, jump, 0))
            of_weight += scale * _sign(direction) * (mean - ahead[2])
        summed = hand_out(gradients, at, pixel, mean, of_weight, summed, KIND.mapped)
    tl.debug_barrier()
    return merges


@triton.jit(do_not_specialize=SIZES[1:])
def regions_kernel(
    point: Point,
    gradients: Gradients,
    centers: tl.tensor,
    given: Given,
    state: Iterates,
    spare: Iterates,
    checks: Checks,
    regions: Regions,
    size: tl.tensor,
    plane: tl.tensor,
    width: tl.tensor,
    KIND: Kind,
) -> None:
    at = Layout(tl.program_id(0).to(tl.int64), 1, size, plane, width)
    if ~screened_out(point, gradients, at, KIND, KIND.mapped):
        _polish(point, centers, given, state, spare, checks, at, KIND)
        for first in range(0, size, KIND.block):
            pixel = first + tl.arange(0, KIND.block)
            write(regions.labels, at.problem, at, pixel, pixel)
            for axis in tl.static_range(KIND.ndim):
                flat = _edge(point, given, state.flow, at, pixel, axis, KIND)[2]
                write(regions.flat, at.problem * KIND.ndim + axis, at, pixel, flat.to(tl.int32))
        tl.debug_barrier()
        status, residual = tl.load(point.status + at.problem), tl.load(point.residual + at.problem)
        rounds = tl.where((status == SOLVED) | (residual <= _CONVERGED), _MERGING_ROUNDS + 1, 1)
        while rounds > 0:
            _label(regions, at, KIND)
            _sum(point, gradients, given, state.flow, regions, at, KIND)
            merges = _average(point, gradients, given, state.flow, regions, at, KIND)
            rounds = tl.where(merges > 0, rounds - 1, 0)
