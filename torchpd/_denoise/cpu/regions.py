"""The exact backward pass of anisotropic TV: the Jacobian averages over each flat region."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._jit.compiling import helper, kernel
from ..._jit.threads import run_jobs
from ..linearization import saturation
from ..projections import Ball
from .formulas import estimate_error, jump_gradient, mark_flat_edges
from .grid import Layout, flat, layout_of, weight_arrays

_SHARED_PIXELS = 30_000
_Index = np.uint64  # spares every access the test for a negative index


class RegionWork(NamedTuple):
    layout: Layout
    data: Any
    x: Any
    dual: Any
    input_grad: Any
    weight_grad: Any
    scratch: Any
    weight: Any = None
    weight_map: Any = None


@helper
def _root(parent: Any, pixel: Any) -> Any:
    while parent[pixel] != pixel:
        parent[pixel] = parent[parent[pixel]]
        pixel = _Index(parent[pixel])
    return pixel


@helper
def _join(parent: Any, first: Any, second: Any) -> None:
    first, second = _root(parent, first), _root(parent, second)
    parent[max(first, second)] = min(first, second)  # so that a parent precedes its children


@helper
def _label(parent: Any, flat_edge: Any, shape: Any, periodic: bool, pending: Any) -> None:
    """Union-find over runs: edges along the last axis need no search at all."""
    slabs, rows, width = shape
    along = flat_edge[len(flat_edge) - 1]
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
                    same = (parent[pixel + _Index(1)] == parent[pixel]) & (
                        parent[min(other + _Index(1), _Index(len(parent) - 1))] == parent[other]
                    )
                    repeated = (edge[pixel] > 0) & same
                for index in range(count):
                    _join(parent, _Index(pending[index]), _Index(pending[index] + stride))
            if periodic:
                for pixel in range(block + last, block + last + stride):
                    if edge[_Index(pixel)] > 0:
                        _join(parent, _Index(pixel), _Index(pixel - last))


@helper
def _average(values: Any, means: Any, parent: Any, counts: Any, totals: Any) -> None:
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
    work: RegionWork,
    problems: Any,
    slot: int,
    values: Any,
    means: Any,
    memory: Any,
    margin: float,
    for_weight: bool,
) -> None:
    (flat_edges, links, totals), layout = memory, work.layout
    real = means.dtype.type
    for problem in range(problems[0], problems[1]):
        mean_error = estimate_error(work, problem, slot, 0, layout.slabs, ())[0] / len(totals)
        for with_ties in (1, 0):
            limits = real(margin), real(mean_error), real(with_ties)
            tied, small = mark_flat_edges(work, problem, slot, 0, layout.slabs, limits)
            if 2 * tied >= small:
                break
        _label(
            links[0],
            flat_edges,
            (layout.slabs, layout.rows, layout.width),
            layout.periodic,
            links[1],
        )
        _average(values[problem], means[problem], links[0], links[1], totals)
        if for_weight:
            total = jump_gradient(work, problem, slot, 0, layout.slabs, ())[0]
            if len(work.weight_grad) == len(values):
                work.weight_grad[problem] = total


def average_regions(
    ball: Ball, grad: Tensor, data: Tensor, x: Tensor, dual: Tensor, for_weight: bool
) -> tuple[Tensor, Tensor | None]:
    """The gradients of the input and, if wanted, of the weight (one per problem or per pixel)."""
    geometry, weight = ball
    count, pixels = len(grad), grad.shape[1:].numel()
    layout, weights = layout_of(geometry, grad), weight_arrays(ball, grad)
    grad, data, x, dual = (tensor.contiguous() for tensor in (grad, data, x, dual))
    result, weight_grad = torch.empty_like(grad), grad.new_zeros(count, 1, *weight.shape[2:])
    if "weight_map" in weights:
        weight_grad = torch.empty_like(grad)
    jobs = min(count, torch.get_num_threads()) if count * pixels >= _SHARED_PIXELS else 1
    scratch = grad.new_empty(jobs, geometry.ndim, pixels)
    work = RegionWork(layout, *map(flat, (data, x, dual, result, weight_grad, scratch)), **weights)
    margin = saturation(grad.dtype)
    values, means = (tensor.detach().view(count, pixels).numpy() for tensor in (grad, result))

    def job(slot: int) -> None:
        links = np.empty((2, pixels), np.uint32)
        memory = scratch.numpy()[slot], links, np.empty(pixels)
        problems = count * slot // jobs, count * (slot + 1) // jobs
        _differentiate(work, problems, slot, values, means, memory, margin, for_weight)

    run_jobs(job, jobs)
    return result, weight_grad if for_weight else None
