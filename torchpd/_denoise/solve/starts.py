"""Starts for the weights at which iterating from the data is slow.

Until `best_start` returns, a dual is a flow of the plain differences, without a skew.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from ..._base.batch import flatten
from ..._base.host import any_true, has_storage
from ..._base.memory import trim_heap
from ..._methods.settings import Settings
from ..._torch.solver import Pair
from ..problem.geometry import Geometry
from ..problem.projections import Ball
from ..problem.scaling import LIGHT_WEIGHT, flat_weight
from ..size import require_room
from .iteration import COLD, TVProblem
from .running import run

_COARSENING_WEIGHT = 0.3  # below it flat regions are small, and the stencil crosses them soon
_LEAST_COARSENED = 1 << 13  # pixels; a smaller problem is solved before the grids are set up
_LEAST_HALVED = 64  # pixels along an axis
_TRIMMED_BYTES = 1 << 23  # the coarse grids of such data leave more than its size on the heap
_COARSE_ITERATIONS = 100  # per grid; more did not shorten the solves of photos


def _require_room_for(data: Tensor, which: Tensor, geometry: Geometry) -> None:
    """A start in closed form takes at least two more fields for each marked problem."""
    if has_storage(which):
        require_room(data, 3 + geometry.ndim + 2 * geometry.ndim * int(which.sum()) // len(data))


def _replaced(data: Tensor, start: Pair, which: Tensor, x: Tensor, flow: Tensor) -> Pair:
    """The start, with x and the flow of the problems that `which` marks."""
    all_x = (data if start.x is None else start.x).clone()
    flows = flow.new_zeros(len(data), *flow.shape[1:]) if start.dual is None else start.dual.clone()
    all_x[which], flows[which] = x, flow
    return Pair(all_x, flows)


def _spreading(geometry: Geometry, data: Tensor) -> tuple[Tensor, Tensor]:
    """The mean, and a flow of cumulative sums that turns the data into it."""
    flow = data.new_empty(geometry.field_shape(data.shape))
    for dim in range(-1, -geometry.ndim - 1, -1):
        weight = geometry.axis_weights[dim]
        mean = data.mean(dim, keepdim=True) if weight else data
        flow.select(2, dim).copy_((mean - data).cumsum_(dim).div_(weight or 1)).select(
            dim, -1
        ).zero_()
        data = mean
    return data, flow


def mean_start(geometry: Geometry, data: Tensor, which: Tensor) -> Pair:
    return _replaced(data, COLD, which, *_spreading(geometry, data[which]))


def _flat_start(ball: Ball, data: Tensor, start: Pair, least: float) -> Pair:
    """The mean where it solves the problem, tried for weights of at least `least`."""
    geometry, weight = ball.geometry, ball.radius if ball.skew is None else ball.radius * ball.skew
    flat = flatten(weight, 1).amin(-1) >= least
    if not any_true(flat):
        return start
    _require_room_for(data, flat, geometry)
    (mean, dual), some = _spreading(geometry, data[flat]), ball.part(flat)
    fits = flatten(some.radius - geometry.group_norm(some.flow_of(dual)), 1).amin(-1) > 0
    flat[flat.clone()] = fits
    return _replaced(data, start, flat, mean[fits], dual[fits]) if any_true(fits) else start


def _light_start(ball: Ball, data: Tensor) -> Pair:
    """One dual step, which is exact under a weight far below the differences.

    Chains would meet `tol` there long before they have x − data to a few digits.
    """
    most = max(ball.geometry.axis_weights)
    if not (most and any_true(light := most * flatten(ball.weight, 1).amax(-1) < LIGHT_WEIGHT)):
        return COLD
    _require_room_for(data, light, ball.geometry)
    D, some = ball.difference(), data[light]
    flow = ball.part(light).project(D(some) / (4 * ball.geometry.ndim * most**2), 1.0)
    return _replaced(data, COLD, light, some - D.adjoint(flow), flow)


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


def _coarse_start(ball: Ball, data: Tensor, settings: Settings) -> Pair:
    """From ever coarser grids, for the problems whose weight is large enough."""
    least = coarsening_weight(ball.geometry, data.shape)
    if least == math.inf or not any_true(heavy := flatten(ball.weight, 1).mean(-1) >= least):
        return COLD
    fixed = Settings(0, min(_COARSE_ITERATIONS, settings.max_iter), fused=settings.fused)
    if not any_true(~heavy):
        x, flow = cast(tuple[Tensor, Tensor], _from_coarser(ball, data, fixed))
        return Pair(x, ball.dual_of(flow))
    some = ball.part(heavy)
    x, flow = cast(tuple[Tensor, Tensor], _from_coarser(some, data[heavy], fixed))
    return _replaced(data, COLD, heavy, x, some.dual_of(flow))


def best_start(ball: Ball, data: Tensor, given: Pair, method: str, settings: Settings) -> Pair:
    start, cold = given, given.x is None and given.dual is None
    if cold and method == "auto":
        start = _coarse_start(ball, data, settings)
    elif cold and method == "chains" and settings.converges:
        start = _light_start(ball, data)
    if settings.tol and not settings.unrolled:
        start = _flat_start(ball, data, start, flat_weight(method))
    return Pair(start.x, None if start.dual is None else ball.flow_of(start.dual))
