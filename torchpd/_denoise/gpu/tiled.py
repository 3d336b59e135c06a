"""Kernels with one program per block of pixels: one launch per iteration, and two per check.

Problems whose status is not RUNNING are left alone.
"""

import triton
import triton.language as tl

from .checks import RUNNING, Checks, judged, record, settle
from .places import Kind, Operands, Place, place_of, shifted
from .stencil import iterate, result_of


@triton.jit
def own_block(arrays: Operands, KIND: Kind) -> Place:
    """The block of this program. Programs go through all blocks of one problem after another."""
    program, blocks = tl.program_id(0), tl.cdiv(tl.load(arrays.sizes), KIND.block)
    first = place_of(arrays, program // blocks, KIND)
    return shifted(first, program % blocks * KIND.block)


@triton.jit(do_not_specialize=["index"])
def iteration_kernel(arrays: Operands, status: tl.tensor, index: tl.tensor, KIND: Kind) -> None:
    """Runs iteration `index` of a stretch on this program's block; the stretch starts at 0.

    Its coefficients are that row of the table of steps in `arrays`.
    """
    at = own_block(arrays, KIND)
    if tl.load(status + at.problem) == RUNNING:
        iterate(arrays, at, index, 0, KIND)


@triton.jit(do_not_specialize=["index"])
def settling_kernel(
    arrays: Operands, status: tl.tensor, sums: tl.tensor, index: tl.tensor, KIND: Kind
) -> None:
    """Hands out the result of row `index`, and writes each block's error and size to `sums`."""
    at = own_block(arrays, KIND)
    if tl.load(status + at.problem) == RUNNING:
        error, scale, _ = settle(arrays, result_of(arrays, at, index), at, KIND)
        tl.store(sums + 2 * tl.program_id(0), error)
        tl.store(sums + 2 * tl.program_id(0) + 1, scale)


@triton.jit(do_not_specialize=["blocks", "done"])
def judging_kernel(
    sums: tl.tensor, checks: Checks, blocks: tl.tensor, done: tl.tensor, KIND: Kind
) -> None:
    """Totals one problem's `sums` and tests it. Atomic sums would vary with their order."""
    problem = tl.program_id(0).to(tl.int64)
    running = tl.load(checks.status + problem) == RUNNING
    tl.debug_barrier()  # every thread has read the status before one overwrites it
    if running:
        error, scale = tl.zeros([KIND.block], tl.float64), tl.zeros([KIND.block], tl.float64)
        for first in range(0, blocks, KIND.block):
            block = first + tl.arange(0, KIND.block)
            pair = sums + 2 * (problem * blocks + block)
            error += tl.load(pair, block < blocks, 0)
            scale += tl.load(pair + 1, block < blocks, 0)
        status, residual = judged(tl.sum(error), tl.sum(scale), tl.load(checks.tol), KIND)
        record(checks, problem, status, done, residual)
