"""Starts for the weights at which iterating from the data is slow.

Until `best_start` returns, a dual is a flow of the plain differences, without a skew.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import cast

import torch
from torch import Tensor

from ..._base.batch import flatten, spread
from ..._base.host import any_true
from ..._base.memory import trim_heap
from ..._methods.settings import Settings
from ..._torch.solver import COLD, Pair
from ..problem.geometry import Geometry
from ..problem.projections import Ball
from ..problem.scaling import LIGHT_WEIGHT, flat_weight
from .iteration import TVProblem
from .running import run

_COARSENING_WEIGHT = 0.3  # below it flat regions are small, and the stencil crosses them soon
_LEAST_COARSENED = 1 << 13  # pixels; a smaller problem is solved before the grids are set up
_LEAST_HALVED = 64  # pixels along an axis
_TRIMMED_BYTES = 1 << 23  # the coarse grids of such data leave more than its size on the heap
_SLAB, _MOST_SLABS = 1 << 16, 64  # entries of the thinnest slab, and how many there are at most
_COARSE_ITERATIONS = 100  # per grid; more did not shorten the solves of photos


def _slabs(data: Tensor, ndim: int) -> list[slice]:
    """Along the signal's first axis, so that the temporaries of each are small beside the data."""
    size, count = data.shape[2], 1 if ndim == 1 else min(data.numel() // _SLAB + 1, _MOST_SLABS)
    step = -(-size // count)
    return [slice(first, first + step) for first in range(0, size, step)]


def _index(mask: Tensor) -> Tensor | slice:
    """A slice copies nothing."""
    return mask if any_true(~mask) else slice(None)


def _spreading(
    geometry: Geometry, data: Tensor, which: Tensor | slice
) -> Iterator[tuple[slice, Tensor]]:
    """Slab by slab, a flow of cumulative sums that turns the marked data into its mean."""

    def along(dim: int, values: Tensor) -> Tensor:
        weight = geometry.axis_weights[dim]
        flow = (_mean(geometry, values, [dim]) - values).cumsum_(dim).div_(weight or 1)
        flow.select(dim, -1).zero_()
        return flow

    first, *inner = range(-geometry.ndim, 0)
    across = along(first, _mean(geometry, data, inner)[which])
    for slab in _slabs(data, geometry.ndim):
        values = data[:, :, slab][which]
        flow = values.new_empty(geometry.field_shape(values.shape))
        flow[:, :, 0] = across[:, :, slab]
        for dim in reversed(inner):
            flow.select(2, dim).copy_(along(dim, values))
            values = _mean(geometry, values, [dim])
        yield slab, flow


def _mean(geometry: Geometry, data: Tensor, dims: Iterable[int]) -> Tensor:
    """Along those of `dims` that have differences."""
    for dim in sorted(dims, reverse=True):
        data = data.mean(dim, keepdim=True) if geometry.axis_weights[dim] else data
    return data


def mean_start(geometry: Geometry, data: Tensor, marked: Tensor, start: Pair = COLD) -> Pair:
    """`start`, in which the marked problems are overwritten."""
    x, which = data.clone() if start.x is None else start.x, _index(marked)
    flow = data.new_zeros(geometry.field_shape(data.shape)) if start.dual is None else start.dual
    x[which] = _mean(geometry, data, range(-geometry.ndim, 0))[which]
    for slab, part in _spreading(geometry, data, which):
        flow[:, :, :, slab][which] = part
    return Pair(x, flow)


def _solved_by_the_mean(ball: Ball, data: Tensor, least: float) -> Tensor:
    """Per problem. It is tried for weights of at least `least`."""
    geometry, weight = ball.geometry, ball.radius if ball.skew is None else ball.radius * ball.skew
    flat = flatten(weight, 1).amin(-1) >= least
    if not any_true(flat):
        return flat
    tried = _index(flat.clone())
    for slab, dual in _spreading(geometry, data, tried):
        some = ball.slab(slab).part(tried)
        room = some.radius - geometry.group_norm(some.flow_of(dual))
        flat[tried] &= flatten(room, 1).amin(-1) > 0
        if not any_true(flat):
            break
    return flat


def _light_start(ball: Ball, data: Tensor) -> Pair:
    """One dual step, which is exact under a weight far below the differences.

    Chains would meet `tol` there long before they have x − data to a few digits.
    """
    geometry, most = ball.geometry, max(ball.geometry.axis_weights)
    if not (most and any_true(light := most * flatten(ball.weight, 1).amax(-1) < LIGHT_WEIGHT)):
        return COLD
    # Axis by axis, since the operator's temporaries would double the memory of a volume's solve.
    x, flow = data.clone(), data.new_empty(geometry.field_shape(data.shape))
    axes = list(enumerate(geometry.axis_weights, -geometry.ndim))
    for dim, weight in axes:
        step = spread(light.to(data), data) * (weight / (4 * geometry.ndim * most**2))
        torch.sub(data.roll(-1, dim), data, out=flow.select(2, dim)).mul_(step)
    geometry.clear_dead_edges(flow).clamp_(-ball.radius, ball.radius)
    for dim, weight in axes:
        x.add_(part := flow.select(2, dim), alpha=weight).sub_(part.roll(1, dim), alpha=weight)
    return Pair(x, flow)


def _halved_dims(geometry: Geometry, shape: Sequence[int]) -> list[int]:
    dims = range(-geometry.ndim, 0)
    return [dim for dim in dims if shape[dim] >= _LEAST_HALVED and geometry.axis_weights[dim]]


def coarsening_weight(geometry: Geometry, shape: Sequence[int]) -> float:
    """From which weight, for data of size 1, a coarse start pays."""
    large = math.prod(shape[-geometry.ndim :]) >= _LEAST_COARSENED and _halved_dims(geometry, shape)
    return _COARSENING_WEIGHT / max(geometry.axis_weights) if large else math.inf


def _halved(tensor: Tensor, dims: list[int]) -> Tensor:
    for dim in dims:
        size = tensor.shape[dim]
        even = torch.arange(0, size, 2, device=tensor.device)
        odd = tensor.index_select(dim, (even + 1).clamp(max=size - 1))
        tensor = odd.add_(tensor.index_select(dim, even)).div_(2)
    return tensor


def _double(tensor: Tensor, dims: list[int], out: Tensor, flows_along: int = 0) -> Tensor:
    """A flow is interpolated along its own direction, and all else is repeated."""
    between = tensor.roll(1, flows_along).add_(tensor).div_(2) if flows_along in dims else tensor
    for parities in itertools.product((0, 1), repeat=len(dims)):
        firsts = dict(zip(dims, parities, strict=True))
        spans = [slice(firsts.get(dim), None, 1 + (dim in dims)) for dim in range(dims[0], 0)]
        part = out[(..., *spans)]
        part.copy_((tensor if firsts.get(flows_along) else between)[tuple(map(slice, part.shape))])
    return out


def _release(data: Tensor) -> None:
    if data.is_cpu and data.nbytes >= _TRIMMED_BYTES:
        trim_heap()


def _from_coarser(ball: Ball, data: Tensor, settings: Settings) -> Pair:
    """x and the flow. Halving an axis doubles its spacing, and leaves the flow its units."""
    geometry, dims = ball.geometry, _halved_dims(ball.geometry, data.shape)
    if not dims:
        return COLD
    factors = [
        w / (1 + (dim in dims)) for dim, w in enumerate(geometry.axis_weights, -geometry.ndim)
    ]
    skew = None if ball.skew is None else _halved(ball.skew, dims)
    coarse_geometry, coarse = geometry._replace(axis_weights=tuple(factors)), _halved(data, dims)
    smaller = Ball(coarse_geometry, _halved(ball.weight, dims), skew, ball.box)
    x, dual, *_ = run(
        TVProblem(smaller, coarse, _from_coarser(smaller, coarse, settings), "auto", settings)
    )
    del coarse
    _release(data)
    flow = data.new_empty(geometry.field_shape(data.shape))
    for dim in range(-geometry.ndim, 0):
        part = _double(dual.select(2, dim), dims, flow.select(2, dim), dim)
        if not geometry.periodic:
            part.select(dim, -1).zero_()
    del dual
    _release(data)
    return Pair(_double(x, dims, data.new_empty(data.shape)), flow)


def _coarse_start(ball: Ball, data: Tensor, settings: Settings, flat: Tensor | None) -> Pair:
    """From ever coarser grids, for the problems whose weight is large enough."""
    least = coarsening_weight(ball.geometry, data.shape)
    if least == math.inf:
        return COLD
    heavy = flatten(ball.weight, 1).mean(-1) >= least
    if not any_true(heavy := heavy if flat is None else heavy & ~flat):
        return COLD
    fixed = Settings(0, min(_COARSE_ITERATIONS, settings.max_iter), fused=settings.fused)
    x, flow = cast(tuple[Tensor, Tensor], _from_coarser(ball, data, fixed))
    torch.where(spread(heavy, x), x, data, out=x)
    return Pair(x, ball.dual_of(flow.mul_(spread(heavy, flow))))


def best_start(ball: Ball, data: Tensor, given: Pair, method: str, settings: Settings) -> Pair:
    """It may overwrite `given`."""
    start, cold, flat = given, given.x is None and given.dual is None, None
    if settings.tol and not settings.unrolled:
        flat = _solved_by_the_mean(ball, data, flat_weight(method))
    if cold and method == "auto":
        start = _coarse_start(ball, data, settings, flat)
    elif cold and method == "chains" and settings.converges:
        start = _light_start(ball, data)
    if flat is not None and any_true(flat):
        start = mean_start(ball.geometry, data, flat, start)
    return Pair(start.x, None if start.dual is None else ball.flow_of(start.dual))
