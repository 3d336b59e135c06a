"""What the two resident kernels of the backward pass share. Their problems have one channel."""

from typing import NamedTuple

import triton
import triton.language as tl

from .checks import NOT_FINITE, total
from .resident import span_of
from .stencil import Kind, Layout, read, write


class Point(NamedTuple):
    """A problem and its `Solution`, in the user's units."""

    signal: tl.tensor
    weight: tl.tensor
    x: tl.tensor
    dual: tl.tensor
    status: tl.tensor
    iterations: tl.tensor
    residual: tl.tensor


class Gradients(NamedTuple):
    of_x: tl.tensor
    of_input: tl.tensor
    of_weight: tl.tensor


@triton.jit
def weight_at(point: Point, at: Layout, pixel: tl.tensor, MAPPED: tl.constexpr) -> tl.tensor:
    if MAPPED:
        weight = read(point.weight, at.problem, at, pixel)
    else:
        weight = tl.where(pixel < at.size, tl.load(point.weight + at.problem), 0)
    return weight


@triton.jit
def hand_out(
    gradients: Gradients,
    at: Layout,
    pixel: tl.tensor,
    of_input: tl.tensor,
    of_weight: tl.tensor,
    summed: tl.tensor,
    MAPPED: tl.constexpr,
) -> tl.tensor:
    """One block. `summed` is the gradient of a single weight so far, which this returns anew."""
    write(gradients.of_input, at.problem, at, pixel, of_input)
    if MAPPED:
        write(gradients.of_weight, at.problem, at, pixel, of_weight)
    else:
        summed += total(of_weight, at, pixel)
        tl.store(gradients.of_weight + at.problem, summed)
    return summed


@triton.jit
def screened_out(
    point: Point, gradients: Gradients, at: Layout, KIND: Kind, MAPPED: tl.constexpr
) -> tl.tensor:
    """Whether it has answered: NaN where the loss saw one, else nothing from a failed problem."""
    low, high, mean = span_of(gradients.of_x, at.problem, at, KIND)
    failed = (tl.load(point.status + at.problem) == NOT_FINITE) | (0 * mean != 0)
    if failed:
        fill = tl.where((low == 0) & (high == 0) & (mean == 0), 0.0, float("nan"))
        fills, summed = fill + tl.zeros([KIND.block], low.dtype), tl.zeros([], tl.float64)
        for first in range(0, at.size, KIND.block):
            pixel = first + tl.arange(0, KIND.block)
            summed = hand_out(gradients, at, pixel, fills, fills, summed, MAPPED)
    return failed
