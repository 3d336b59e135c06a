"""The anisotropic backward pass in one launch: the twins of `polished` and `average_regions`.

Edges whose flow is inside its bound join pixels into flat regions, over which the gradient is
averaged. Neighbours whose levels tie, or step against the flow between them, are really one region.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ..derivative import regions as in_torch
from .backward import Solved, screened_out, weight_at, write_gradients
from .checks import SOLVED, Checks
from .places import Kind, Operands, Place, along, locate, neighbours, place_of, read, shifted, write
from .resident import set_up, solve, write_flow
from .stencil import factor

_MERGING_ROUNDS = tl.constexpr(in_torch.MERGING_ROUNDS)
_SUM_ROUNDING = tl.constexpr(in_torch.SUM_ROUNDING)
_WIDEST_TIE = tl.constexpr(in_torch.WIDEST_TIE)
_JUMPS_PER_ROUND = tl.constexpr(in_torch.JUMPS_PER_ROUND)
_CONVERGED = tl.constexpr(in_torch.CONVERGED)


class Regions(NamedTuple):
    """The last three are sums over each region, in float64, and lie at the pixel of its label."""

    labels: tl.tensor  # per pixel, the first pixel of its region
    flat: tl.tensor  # per edge
    pixels: tl.tensor
    levels: tl.tensor
    grads: tl.tensor


class _Edge(NamedTuple):
    factor: tl.tensor  # of its difference; zero where there is no edge
    weighted: tl.tensor
    flat: tl.tensor
    flow: tl.tensor  # exactly on its bound and times the factor, or zero if the edge is flat


@triton.jit
def _polish(solved: Solved, arrays: Operands, checks: Checks, at: Place, KIND: Kind) -> None:
    """Iterates on to the finer `checks.tol`, at which faint jumps show in the flow.

    Leaves the better of the two flows in `arrays.flow`, in the user's units.
    """
    residual = tl.load(solved.residual + at.problem)
    improved, unit = tl.zeros([], tl.int1), tl.zeros_like(residual)
    if (tl.load(solved.status + at.problem) == SOLVED) & (residual > tl.load(checks.tol)):
        weight = solved.weight + at.problem * (at.size if KIND.weight_map else 1)
        unit, energy = set_up(solved.signal, weight, arrays, at, KIND)
        for first in range(0, at.size, KIND.block):
            here = shifted(at, first)
            x = read(solved.x, here) - tl.load(arrays.centers + at.problem)
            write(arrays.x, here, x * (1 / unit))
            for axis in tl.static_range(KIND.ndim):
                edge = along(here, axis)
                write_flow(arrays, edge, read(solved.dual, edge) * (-1 / unit))
        tl.debug_barrier()
        _, finer, _ = solve(arrays, checks, at, energy, KIND)
        improved = finer < residual
    for first in range(0, at.size, KIND.block):
        for axis in tl.static_range(KIND.ndim):
            edge = along(shifted(at, first), axis)
            flow = tl.where(improved, unit * read(arrays.flow, edge), -read(solved.dual, edge))
            write(arrays.flow, edge, flow)
    tl.debug_barrier()


@triton.jit
def _sign(value: tl.tensor) -> tl.tensor:
    return (value > 0).to(value.dtype) - (value < 0).to(value.dtype)


@triton.jit
def _edge(solved: Solved, arrays: Operands, at: Place, axis: tl.tensor, KIND: Kind) -> _Edge:
    """The edges that leave these pixels along the axis."""
    scale = tl.where(neighbours(at, axis, KIND).linked, factor(arrays, at, axis, KIND), 0)
    weight, flow = weight_at(solved, at, KIND), read(arrays.flow, along(at, axis))
    weighted = (scale > 0) & (weight > 0)
    flat = weighted & (tl.abs(flow) < weight * KIND.saturation)
    on_bound = tl.where(flat, 0, scale.to(tl.float64) * _sign(flow) * weight)
    return _Edge(scale, weighted, flat, on_bound)


@triton.jit
def _link(regions: Regions, at: Place, KIND: Kind) -> tl.tensor:
    """Gives the lower label to both ends of each flat edge. Returns whether any differed.

    A label only falls, and stays in its region, so a thread may see the old or the new one.
    """
    labels, differ = regions.labels + at.problem * at.size, tl.zeros([], tl.int32)
    for first in range(0, at.size, KIND.block):
        here = shifted(at, first)
        own = read(regions.labels, here)
        for axis in tl.static_range(KIND.ndim):
            other = read(regions.labels, neighbours(here, axis, KIND).ahead)
            low, high = tl.minimum(own, other), tl.maximum(own, other)
            joins = (read(regions.flat, along(here, axis)) != 0) & (low < high)
            tl.atomic_min(labels + high, low, joins, sem="relaxed")
            differ += tl.sum(joins.to(tl.int32))
    tl.debug_barrier()
    if differ > 0:
        for first in range(0, at.size, KIND.block):
            here = shifted(at, first)
            label = read(regions.labels, here)
            for _ in tl.static_range(_JUMPS_PER_ROUND):
                label = tl.load(labels + label)
            write(regions.labels, here, label)
    tl.debug_barrier()
    return differ > 0


@triton.jit
def _label(regions: Regions, at: Place, KIND: Kind) -> None:
    """Links until all pixels of a region have one label."""
    linking = tl.full([], 1, tl.int1)
    while linking:
        linking = _link(regions, at, KIND)


@triton.jit
def _leader(regions: Regions, at: Place) -> Place:
    """The first pixels of these pixels' regions."""
    return shifted(at, read(regions.labels, at) - at.pixel)


@triton.jit
def _add(sums: tl.tensor, regions: Regions, at: Place, values: tl.tensor) -> None:
    """Adds each pixel's value to its region's sum."""
    target = locate(sums, _leader(regions, at))
    tl.atomic_add(target, values.to(tl.float64), at.pixel < at.size, sem="relaxed")


@triton.jit
def _sum(solved: Solved, arrays: Operands, regions: Regions, at: Place, KIND: Kind) -> None:
    """Fills the regions' sums. The signal plus the flows over its border is a region's level."""
    zero = tl.zeros([KIND.block], tl.float64)
    for first in range(0, at.size, KIND.block):
        here = shifted(at, first)
        write(regions.pixels, here, zero)
        write(regions.levels, here, zero)
        write(regions.grads, here, zero)
    tl.debug_barrier()
    for first in range(0, at.size, KIND.block):
        here = shifted(at, first)
        level = read(solved.signal, here).to(tl.float64)
        for axis in tl.static_range(KIND.ndim):
            entering = _edge(solved, arrays, neighbours(here, axis, KIND).behind, axis, KIND).flow
            level += _edge(solved, arrays, here, axis, KIND).flow - entering
        _add(regions.pixels, regions, here, zero + 1)
        _add(regions.levels, regions, here, level)
        _add(regions.grads, regions, here, read(solved.x_grad, here))
    tl.debug_barrier()


@triton.jit
def _region_of(solved: Solved, regions: Regions, at: Place) -> tuple:
    """Its label, level and mean gradient, and the magnitude that rounding is relative to."""
    leader = _leader(regions, at)
    pixels = read(regions.pixels, leader)
    level, mean = read(regions.levels, leader) / pixels, read(regions.grads, leader) / pixels
    return leader.pixel, level, mean, tl.abs(level) + tl.abs(read(solved.signal, at))


@triton.jit
def _average(
    solved: Solved, arrays: Operands, regions: Regions, at: Place, KIND: Kind
) -> tl.tensor:
    """Writes the gradients, and counts and flattens the edges whose regions are really one."""
    merges, summed = tl.zeros([], tl.int32), tl.zeros([], tl.float64)
    for first in range(0, at.size, KIND.block):
        here = shifted(at, first)
        label, level, mean, magnitude = _region_of(solved, regions, here)
        of_weight = tl.zeros_like(mean)
        for axis in tl.static_range(KIND.ndim):
            edge, ahead = (
                _edge(solved, arrays, here, axis, KIND),
                neighbours(here, axis, KIND).ahead,
            )
            next_label, next_level, next_mean, next_magnitude = _region_of(solved, regions, ahead)
            jump, both, limit = next_level - level, magnitude + next_magnitude, tl.abs(edge.flow)
            noise = tl.minimum(both * KIND.eps, limit * _WIDEST_TIE)
            noise += (both + limit) * _SUM_ROUNDING
            merged = edge.weighted & (next_label != label) & (_sign(edge.flow) * jump <= noise)
            tl.store(locate(regions.flat, along(here, axis)), 1, merged)
            merges += tl.sum(merged.to(tl.int32))
            # At weight zero the derivative is that from the right, where the flow follows the jump.
            direction = tl.where(edge.weighted, edge.flow, tl.where(tl.abs(jump) > noise, jump, 0))
            of_weight += edge.factor * _sign(direction) * (mean - next_mean)
        summed = write_gradients(solved, here, mean, of_weight, summed, KIND)
    tl.debug_barrier()
    return merges


@triton.jit
def regions_kernel(
    arrays: Operands, checks: Checks, solved: Solved, regions: Regions, KIND: Kind
) -> None:
    """Writes a problem's gradients. Only a converged one has levels to merge its regions by."""
    at = place_of(arrays, tl.program_id(0), KIND)
    if ~screened_out(solved, at, KIND):
        _polish(solved, arrays, checks, at, KIND)
        for first in range(0, at.size, KIND.block):
            here = shifted(at, first)
            write(regions.labels, here, here.pixel)
            for axis in tl.static_range(KIND.ndim):
                flat = _edge(solved, arrays, here, axis, KIND).flat
                write(regions.flat, along(here, axis), flat.to(tl.int32))
        tl.debug_barrier()
        converged = tl.load(solved.status + at.problem) == SOLVED
        converged |= tl.load(solved.residual + at.problem) <= _CONVERGED
        rounds = tl.where(converged, _MERGING_ROUNDS + 1, 1)
        while rounds > 0:
            _label(regions, at, KIND)
            _sum(solved, arrays, regions, at, KIND)
            rounds = tl.where(_average(solved, arrays, regions, at, KIND) > 0, rounds - 1, 0)
