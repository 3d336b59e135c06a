"""The exact backward pass of anisotropic TV: the Jacobian averages over each flat region."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..._jit.compiling import helper, kernel
from ..._jit.threads import run_jobs
from ..linearization import saturation
from ..projections import Ball
from .formulas import estimate_error, jump_gradient, mark_flat_edges
from .grid import Array, Layout, Work, flat, work_of

_SHARED_PIXELS = 30_000  # below them a second thread does not pay
_Index = np.uint64  # spares every access the test for a negative index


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
def _label(parent: Array, flat_edge: Array, layout: Layout, pending: Array) -> None:
    """Union-find over runs: edges along the last axis need no search at all."""
    slabs, rows, width = layout.slabs, layout.rows, layout.width
    along, end = flat_edge[len(flat_edge) - 1], _Index(len(parent) - 1)
    for start in range(0, len(parent), width):
        run = _Index(start)
        for pixel in range(_Index(start), _Index(start + width)):
            parent[pixel] = run
            run = run if along[pixel] > 0 else pixel + _Index(1)
    for axis in range(len(flat_edge)):
        innermost = axis == len(flat_edge) - 1
        size, stride = (width, 1) if innermost else (rows, width) if axis else (slabs, rows * width)
        edge, last = flat_edge[axis], (size - 1) * stride
        for block in range(0, len(parent), size * stride):
            if not innermost:
                # Collect first, without branches: most edges join runs already joined to the left.
                count, repeated = _Index(0), False
                for pixel in range(_Index(block), _Index(block + last)):
                    other = pixel + _Index(stride)
                    pending[count] = pixel
                    count += _Index((edge[pixel] > 0) & ~repeated)
                    after, beside = pixel + _Index(1), min(other + _Index(1), end)
                    same = (parent[after] == parent[pixel]) & (parent[beside] == parent[other])
                    repeated = (edge[pixel] > 0) & same
                for index in range(count):
                    _join(parent, _Index(pending[index]), _Index(pending[index] + stride))
            if layout.periodic:
                for pixel in range(block + last, block + last + stride):
                    if edge[_Index(pixel)] > 0:
                        _join(parent, _Index(pixel), _Index(pixel - last))


@helper
def _average(values: Array, means: Array, parent: Array, counts: Array, totals: Array) -> None:
    for pixel in range(_Index(len(parent))):
        root = parent[parent[pixel]]
        parent[pixel] = root
        totals[pixel], counts[pixel] = 0.0, 0
        totals[root] += values[pixel]
        counts[root] += 1
    for pixel in range(_Index(len(parent))):
        means[pixel] = totals[parent[pixel]] / counts[parent[pixel]]


@kernel
def _differentiate(
    work: Work, problems: Array, slot: int, memory: tuple[Array, ...], margin: float, weighs: bool
) -> None:
    (values, means, weight_grad, flat_edges, parent, pending, totals), layout = memory, work.layout
    real = means.dtype.type
    for problem in problems:
        mean_error = estimate_error(work, problem, slot, 0, layout.slabs, ())[0] / len(totals)
        for with_ties in (1, 0):
            limits = real(margin), real(mean_error), real(with_ties)
            tied, small = mark_flat_edges(work, problem, slot, 0, layout.slabs, limits)
            if 2 * tied >= small:
                break
        _label(parent, flat_edges, layout, pending)
        _average(values[problem], means[problem], parent, pending, totals)
        if weighs:
            total = jump_gradient(work, problem, slot, 0, layout.slabs, ())[0]
            if len(weight_grad) == len(values):
                weight_grad[problem] = total


def average_regions(
    ball: Ball, grad: Tensor, data: Tensor, x: Tensor, dual: Tensor, for_weight: bool
) -> tuple[Tensor, Tensor | None]:
    """The gradients of the input and, if wanted, of the weight (one per problem or per pixel)."""
    count, pixels, ndim = len(grad), grad.shape[1:].numel(), ball.geometry.ndim
    result = grad.new_empty(grad.shape)
    weight_grad = grad.new_empty(grad.shape if ball.has_weight_map else ball.weight.shape)
    jobs = min(count, torch.get_num_threads()) if count * pixels >= _SHARED_PIXELS else 1
    values, means, of_weight = flat(grad), flat(result), flat(weight_grad)
    work = work_of(ball, data, jobs * ndim)
    work = work._replace(x=flat(x), dual=flat(dual), data_grad=means, weight_grad=of_weight)
    shared = values.reshape(count, pixels), means.reshape(count, pixels), of_weight

    def job(slot: int) -> None:
        flat_edges = work.scratch.reshape(jobs, ndim, pixels)[slot]
        memory = *shared, flat_edges, *np.empty((2, pixels), np.uint32), np.empty(pixels)
        problems = np.arange(count * slot // jobs, count * (slot + 1) // jobs)
        _differentiate(work, problems, slot, memory, saturation(grad.dtype), for_weight)

    run_jobs(job, jobs)
    return result, weight_grad if for_weight else None
