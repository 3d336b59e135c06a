"""What the two resident kernels of the backward pass share. Their problems have one channel."""

from typing import NamedTuple

import triton
import triton.language as tl

from .checks import NOT_FINITE
from .places import Kind, Place, read, shifted, total, write
from .resident import span_of


class Solved(NamedTuple):
    """A batch in the user's units, with its `Solution` and its gradients."""

    signal: tl.tensor
    weight: tl.tensor
    x: tl.tensor
    dual: tl.tensor
    status: tl.tensor
    iterations: tl.tensor
    residual: tl.tensor
    x_grad: tl.tensor  # given; the kernel writes the next two
    signal_grad: tl.tensor
    weight_grad: tl.tensor


@triton.jit
def weight_at(solved: Solved, at: Place, KIND: Kind) -> tl.tensor:
    """The user's weight, and zero for pixels that do not exist."""
    if KIND.weight_map:
        weight = read(solved.weight, at)
    else:
        weight = tl.where(at.pixel < at.size, tl.load(solved.weight + at.problem), 0)
    return weight


@triton.jit
def write_gradients(
    solved: Solved,
    at: Place,
    of_signal: tl.tensor,
    of_weight: tl.tensor,
    summed: tl.tensor,
    KIND: Kind,
) -> tl.tensor:
    """Writes one block's. Takes and returns the gradient of a single weight, as summed so far."""
    write(solved.signal_grad, at, of_signal)
    if KIND.weight_map:
        write(solved.weight_grad, at, of_weight)
    else:
        summed += total(of_weight, at)
        tl.store(solved.weight_grad + at.problem, summed)
    return summed


@triton.jit
def screened_out(solved: Solved, at: Place, KIND: Kind) -> tl.tensor:
    """Whether the solution or its gradient is not finite, in which case this writes the answer.

    That is zero if the loss does not depend on the problem, and NaN otherwise.
    """
    low, high, mean = span_of(solved.x_grad, at, KIND)
    failed = (tl.load(solved.status + at.problem) == NOT_FINITE) | (0 * mean != 0)
    if failed:
        fill = tl.where((low == 0) & (high == 0) & (mean == 0), 0.0, float("nan"))
        fills, summed = fill + tl.zeros([KIND.block], low.dtype), tl.zeros([], tl.float64)
        for first in range(0, at.size, KIND.block):
            summed = write_gradients(solved, shifted(at, first), fills, fills, summed, KIND)
    return failed
