"""Starts for the weights at which iterating from the data is slow.

They are careful with temporaries, since they set the peak memory of a volume's solve. A start's
dual is a flow of the plain differences, without a skew.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._base.batch import flatten, spread
from ..._base.host import any_true
from ..._base.memory import trim_heap
from ..._methods.settings import Settings
from ..._torch.solver import COLD, Pair
from ..backends import is_lean
from ..problem.geometry import Geometry
from ..problem.projections import Ball
from ..problem.scaling import LIGHT_WEIGHT, coarsening_weight, flat_weight
from .iteration import TVProblem
from .running import WHOLE

_LEAST_HALVED = 64  # pixels along an axis
_COARSE_ITERATIONS = 100  # per grid; more did not shorten the solves of photos


def _flows_to_mean(geometry: Geometry, data: Tensor) -> tuple[Tensor, list[Tensor]]:
    """The mean along the axes that have differences, and per axis a flow that turns data into it.

    Each flow is constant along the later axes, so only the last one has the data's size.
    """
    flows: list[Tensor] = []
    for dim in reversed(range(-geometry.ndim, 0)):
        weight = geometry.axis_weights[dim]
        mean = data.mean(dim, keepdim=True) if weight else data
        flow = (mean - data).cumsum_(dim).div_(weight or 1)
        flow.select(dim, -1).zero_()
        data, flows = mean, [flow, *flows]
    return data, flows


def mean_start(geometry: Geometry, data: Tensor, marked: Tensor, start: Pair = COLD) -> Pair:
    """`start`, but at the mean for the marked problems. Its flow is overwritten."""
    (mean, parts), marked = _flows_to_mean(geometry, data), spread(marked, data)
    flow = data.new_zeros(geometry.field_shape(data.shape)) if start.dual is None else start.dual
    for along_axis in flow.unbind(2):
        torch.where(marked, parts.pop(0), along_axis, out=along_axis)
    return Pair(torch.where(marked, mean, data if start.x is None else start.x), flow)


def _solved_by_the_mean(ball: Ball, data: Tensor, least: float) -> Tensor:
    """Marks the problems with weights of at least `least` whose ball holds the flow to the mean."""
    geometry = ball.geometry
    radius = (ball.radius if ball.skew is None else ball.radius * ball.skew).amin(2)
    if not any_true(heavy := flatten(radius, 1).amin(-1) >= least):
        return heavy
    *earlier, squares = map(Tensor.square_, _flows_to_mean(geometry, data)[1])
    for part in earlier:
        (torch.add if geometry.isotropic else torch.maximum)(squares, part, out=squares)
    squares = squares.sum(1, keepdim=True) if geometry.coupled else squares
    return heavy & flatten(squares < radius.square_(), 1).all(-1)


def _light_start(ball: Ball, data: Tensor) -> Pair:
    """One dual step from the data, which is exact under a weight far below the differences.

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


def _even_and_odd(tensor: Tensor, dim: int) -> list[Tensor]:
    """Views of every other entry along `dim`, from the first and from the second on."""
    return [tensor.swapaxes(0, dim)[first::2].swapaxes(0, dim) for first in (0, 1)]


def _halved(tensor: Tensor, dims: list[int]) -> Tensor:
    """The means of pairs of entries along `dims`. A last entry without a partner stays."""
    for dim in dims:
        even, odd = _even_and_odd(tensor, dim)
        tensor = even.clone(memory_format=torch.contiguous_format)
        tensor.narrow(dim, 0, odd.shape[dim]).lerp_(odd, 0.5)
    return tensor


def _doubled(coarse: Tensor, dims: list[int], out: Tensor) -> Tensor:
    """Fills `out` by repeating each entry along `dims`."""
    if not dims:
        return out.copy_(coarse)
    dim, *others = dims
    even, odd = _even_and_odd(out, dim)
    odd.copy_(_doubled(coarse, others, even).narrow(dim, 0, odd.shape[dim]))
    return out


def _from_coarser(ball: Ball, data: Tensor, settings: Settings, frugal: bool = False) -> Pair:
    """x and the flow of the problem on a grid of half the size, which itself starts that way.

    `frugal` gives back the coarse grids' memory, which the finest could not reuse.
    """
    geometry = ball.geometry
    axes = list(enumerate(geometry.axis_weights, -geometry.ndim))
    dims = [dim for dim, weight in axes if weight and data.shape[dim] >= _LEAST_HALVED]
    if not dims:
        return COLD
    # Halving an axis doubles its spacing, and leaves the flow its units.
    factors = tuple(weight / 2 if dim in dims else weight for dim, weight in axes)
    skew, coarse = None if ball.skew is None else _halved(ball.skew, dims), _halved(data, dims)
    smaller = Ball(
        geometry._replace(axis_weights=factors), _halved(ball.weight, dims), skew, ball.box
    )
    start = _from_coarser(smaller, coarse, settings)
    x, flow, *_ = WHOLE.run(TVProblem(smaller, coarse, start, "auto", settings))
    del coarse, start
    if frugal:
        trim_heap()
    flow = _doubled(flow, dims, data.new_empty(geometry.field_shape(data.shape)))
    for dim in dims:  # along its own direction a flow is interpolated
        flow.select(2, dim).lerp_(flow.select(2, dim).roll(1, dim), 0.5)
    return Pair(_doubled(x, dims, data.new_empty(data.shape)), geometry.clear_dead_edges(flow))


def _coarse_start(ball: Ball, data: Tensor, settings: Settings, wanted: Tensor) -> Pair:
    """From ever coarser grids, for those of the `wanted` problems that have a heavy weight."""
    least = coarsening_weight(ball.geometry, data.shape)
    if least == math.inf or not any_true(
        heavy := wanted & (flatten(ball.weight, 1).mean(-1) >= least)
    ):
        return COLD
    fixed = Settings(0, min(_COARSE_ITERATIONS, settings.max_iter), fused=settings.fused)
    x, flow = _from_coarser(ball, data, fixed, is_lean(ball.geometry, data, "auto", settings))
    if x is None or flow is None:
        return COLD
    torch.where(spread(heavy, x), x, data, out=x)
    return Pair(x, ball.dual_of(flow.mul_(spread(heavy, flow))))


def best_start(ball: Ball, data: Tensor, start: Pair, method: str, settings: Settings) -> Pair:
    """The mean where that is the solution, else the user's `start`, else one that suits the weight.

    It may overwrite `start`.
    """
    if not settings.seeks_limit:
        return start
    flat = _solved_by_the_mean(ball, data, flat_weight(method))
    if start.x is None and start.dual is None and settings.converges:
        if method == "chains":
            start = _light_start(ball, data)
        elif method == "auto":
            start = _coarse_start(ball, data, settings, ~flat)
    return mean_start(ball.geometry, data, flat, start) if any_true(flat) else start
