"""Kernels with one program per block of pixels: one launch per iteration, and two per check.

Problems whose status is not RUNNING are left alone.
"""

import triton
import triton.language as tl

from .checks import RUNNING, Verdicts, judged, record, settle
from .stencil import Given, Iterates, Kind, Layout, iterate, result_of

SIZES = ["channels", "size", "plane", "width"]


@triton.jit
def _block(
    channels: tl.tensor, size: tl.tensor, plane: tl.tensor, width: tl.tensor, KIND: Kind
) -> tuple:
    blocks = tl.cdiv(size, KIND.block)
    pixel = (tl.program_id(0) % blocks) * KIND.block + tl.arange(0, KIND.block)
    problem = (tl.program_id(0) // blocks).to(tl.int64)
    return Layout(problem, channels if KIND.coupled else 1, size, plane, width), pixel


@triton.jit(do_not_specialize=["index", *SIZES])
def iteration_kernel(
    given: Given,
    state: Iterates,
    spare: Iterates,
    status: tl.tensor,
    index: tl.tensor,
    channels: tl.tensor,
    size: tl.tensor,
    plane: tl.tensor,
    width: tl.tensor,
    KIND: Kind,
) -> None:
    at, pixel = _block(channels, size, plane, width, KIND)
    if tl.load(status + at.problem) == RUNNING:
        iterate(given, state, spare, at, pixel, index, 0, KIND)


@triton.jit(do_not_specialize=["index", *SIZES])
def settling_kernel(
    given: Given,
    state: Iterates,
    spare: Iterates,
    status: tl.tensor,
    sums: tl.tensor,
    index: tl.tensor,
    channels: tl.tensor,
    size: tl.tensor,
    plane: tl.tensor,
    width: tl.tensor,
    KIND: Kind,
) -> None:
    at, pixel = _block(channels, size, plane, width, KIND)
    if tl.load(status + at.problem) == RUNNING:
        error, scale, _ = settle(given, result_of(given, spare, at, index), state, at, pixel, KIND)
        tl.store(sums + 2 * tl.program_id(0), error)
        tl.store(sums + 2 * tl.program_id(0) + 1, scale)


@triton.jit(do_not_specialize=["blocks", "done"])
def judging_kernel(
    sums: tl.tensor,
    verdicts: Verdicts,
    tol: tl.tensor,
    blocks: tl.tensor,
    done: tl.tensor,
    KIND: Kind,
) -> None:
    """One program per problem. Atomic sums would make the stop depend on their order."""
    problem = tl.program_id(0).to(tl.int64)
    running = tl.load(verdicts.status + problem) == RUNNING
    tl.debug_barrier()  # every thread has read the status before one overwrites it
    if running:
        error, scale = tl.zeros([KIND.block], tl.float64), tl.zeros([KIND.block], tl.float64)
        for first in range(0, blocks, KIND.block):
            block = first + tl.arange(0, KIND.block)
            error += tl.load(sums + 2 * (problem * blocks + block), block < blocks, 0)
            scale += tl.load(sums + 2 * (problem * blocks + block) + 1, block < blocks, 0)
        status, residual = judged(tl.sum(error), tl.sum(scale), tl.load(tol), KIND)
        record(verdicts, problem, status, done, residual)
