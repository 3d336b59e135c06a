"""Triton kernels for 2-D TV. See `_denoise.fused` for the iteration.

Each iteration is two launches, which lets both update in place without a race. Step sizes are read
from a table on the device, so a fixed number of iterations can be captured in a CUDA graph.
"""

# Triton reads the annotations of kernels at run time, so they are not postponed here.
import contextlib

import torch
import triton
import triton.language as tl
from torch import Tensor

from .fused import Buffers, Sweep
from .iteration import TVProblem
from .projections import Ball

BLOCK = 1024  # pixels per program: eight for each thread of Triton's four warps


@triton.jit
def _locate(live: tl.tensor, height: tl.tensor, width: tl.tensor, BLOCK: tl.constexpr) -> tuple:
    """This program's problem and pixels."""
    blocks = tl.cdiv(height * width, BLOCK)
    problem = (tl.program_id(0) // blocks).to(tl.int64)
    pixel = (tl.program_id(0) % blocks) * BLOCK + tl.arange(0, BLOCK)
    inside = (pixel < height * width) & (tl.load(live + problem) != 0)
    return problem, pixel, inside


@triton.jit
def primal_kernel(
    data: tl.tensor,
    x: tl.tensor,
    flow: tl.tensor,
    scratch: tl.tensor,
    live: tl.tensor,
    row: tl.tensor,
    axis_weights: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    problem, pixel, inside = _locate(live, height, width, BLOCK)
    size = height * width
    signal, down = problem * size + pixel, flow + 2 * problem * size + pixel
    right = down + size
    # Wrapping around also suits Neumann boundaries, whose last edges hold zero.
    above = tl.where(pixel < width, size - width, -width)
    left = tl.where(pixel % width == 0, width - 1, -1)
    vertical = tl.load(down + above, inside, 0) - tl.load(down, inside, 0)
    horizontal = tl.load(right + left, inside, 0) - tl.load(right, inside, 0)
    pull = tl.load(axis_weights) * vertical + tl.load(axis_weights + 1) * horizontal
    value = tl.load(x + signal, inside, 0)
    residual = tl.load(data + signal, inside, 0) - pull - value
    tl.store(scratch + signal, tl.load(row + 1) * value + tl.load(row + 2) * residual, inside)
    tl.store(x + signal, value + tl.load(row) * residual, inside)


@triton.jit
def dual_kernel(
    flow: tl.tensor,
    unprojected: tl.tensor,
    scratch: tl.tensor,
    bound: tl.tensor,
    normal: tl.tensor,
    live: tl.tensor,
    row: tl.tensor,
    axis_weights: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    PERIODIC: tl.constexpr,
    ISOTROPIC: tl.constexpr,
    WEIGHT_MAP: tl.constexpr,
    TANGENT: tl.constexpr,
    MIXES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`bound` is the weight, or the softness if TANGENT."""
    problem, pixel, inside = _locate(live, height, width, BLOCK)
    size = height * width
    signal, down = problem * size + pixel, 2 * problem * size + pixel
    right = down + size
    below = tl.where(pixel >= size - width, (width - size) * PERIODIC, width)
    beside = tl.where(pixel % width == width - 1, (1 - width) * PERIODIC, 1)
    first, second = tl.load(flow + down, inside, 0), tl.load(flow + right, inside, 0)
    if MIXES:
        kept = 1 - tl.load(row + 3)
        first += kept * (tl.load(unprojected + down, inside, 0) - first)
        second += kept * (tl.load(unprojected + right, inside, 0) - second)
    here = tl.load(scratch + signal, inside, 0)
    first += tl.load(axis_weights) * (tl.load(scratch + signal + below, inside, 0) - here)
    second += tl.load(axis_weights + 1) * (tl.load(scratch + signal + beside, inside, 0) - here)
    if MIXES:
        tl.store(unprojected + down, first, inside)
        tl.store(unprojected + right, second, inside)
    if TANGENT:
        beta = tl.load(row + 4)
        first_normal = tl.load(normal + down, inside, 0)
        second_normal = tl.load(normal + right, inside, 0)
        if ISOTROPIC:
            along = first_normal * first + second_normal * second
            damping = 1 + beta * tl.load(bound + signal, inside, 0)
            first = (first - first_normal * along) / damping
            second = (second - second_normal * along) / damping
        else:
            first_damping = 1 + beta * tl.load(bound + down, inside, 0)
            second_damping = 1 + beta * tl.load(bound + right, inside, 0)
            first *= (1 - first_normal * first_normal) / first_damping
            second *= (1 - second_normal * second_normal) / second_damping
    else:
        weight = tl.load(bound + (signal if WEIGHT_MAP else problem + 0 * pixel), inside, 0)
        if ISOTROPIC:
            length = tl.sqrt(first * first + second * second)
            factor = tl.where(length < weight, 1, weight / tl.where(length > 0, length, 1))
            first, second = factor * first, factor * second
        else:
            first = tl.minimum(tl.maximum(first, -weight), weight)
            second = tl.minimum(tl.maximum(second, -weight), weight)
    tl.store(flow + down, first, inside)
    tl.store(flow + right, second, inside)


class _Launcher:
    def __init__(self, problem: TVProblem) -> None:
        projection, geometry, data = problem.projection, problem.geometry, problem.data
        self.data, (count, _, *self.shape) = data.detach().contiguous(), data.shape
        self.scratch = torch.empty_like(self.data)
        self.everything = data.new_ones(count, dtype=torch.int8)
        self.axis_weights = torch.stack([data.new_full((), w) for w in geometry.axis_weights])
        weight_map, tangent = projection.has_weight_map, not isinstance(projection, Ball)
        if isinstance(projection, Ball):
            weight = projection.weight
            self.bound = self.normal = (
                weight.expand_as(data) if weight_map else weight
            ).contiguous()
        else:
            self.bound = projection.softness.contiguous()
            self.normal = projection.normal.contiguous()
        self.flags = int(geometry.periodic), geometry.isotropic, weight_map, tangent
        self.grid = (count * triton.cdiv(data.shape[2:].numel(), BLOCK),)

    def advance(
        self, state: Buffers, table: Tensor, first: int, live: Tensor | None, summed: bool = True
    ) -> None:
        (x, flow, unprojected), data, scratch = state, self.data, self.scratch
        running = self.everything if live is None else live.to(torch.int8)
        variant = *self.flags, unprojected is not None
        fields = (
            flow,
            flow if unprojected is None else unprojected,
            scratch,
            self.bound,
            self.normal,
        )
        with torch.cuda.device(data.device) if data.is_cuda else contextlib.nullcontext():
            for row in table.detach().contiguous():
                shared = running, row, self.axis_weights, *self.shape
                primal_kernel[self.grid](data, x, flow, scratch, *shared, BLOCK=BLOCK)
                dual_kernel[self.grid](*fields, *shared, *variant, BLOCK=BLOCK)

    def finish(self, state: Buffers) -> None:
        return None


def make_sweep(problem: TVProblem) -> Sweep:
    return _Launcher(problem)
