"""The check after some iterations: the twins of a projection's `sums`, and of the loop's test."""

from typing import NamedTuple

import triton
import triton.language as tl

from ..._solution import Status
from ..problem import projections
from .places import Kind, Operands, Place, along, in_channel, read, total, write
from .stencil import Iterate, bound, confine, difference, flow, implied_x

SOLVED = tl.constexpr(Status.SOLVED.value)
RUNNING = tl.constexpr(Status.MAX_ITER.value)
NOT_FINITE = tl.constexpr(Status.NOT_FINITE.value)
_JUMP_ULPS = tl.constexpr(projections.JUMP_ULPS)


class Checks(NamedTuple):
    """When problems are checked, and the outcome of each."""

    stops: tl.tensor  # the iterations that a check follows, and then −1
    tol: tl.tensor
    status: tl.tensor
    iterations: tl.tensor
    residual: tl.tensor


@triton.jit
def _edge(arrays: Operands, source: Iterate, at: Place, axis: tl.tensor, KIND: Kind) -> tuple:
    """The flow along the axis, the difference of x, and for a tangent the normal."""
    p = flow(arrays, source, at, axis, False, KIND)
    normal = read(arrays.normal, along(at, axis)) if KIND.tangent else p
    return p, difference(arrays, source.x, at, axis, KIND), normal


@triton.jit
def _group_sums(
    arrays: Operands, source: Iterate, at: Place, noise: tl.tensor, group: tl.tensor, KIND: Kind
) -> tuple:
    """What the edges that share one norm add to the error and to the size of `settle`.

    Differences of x up to `noise` count as zero.
    """
    limit, zero = bound(arrays, at, group, KIND), tl.zeros_like(noise)
    inner, work, error = zero, zero, zero
    for channel in range(at.channels):
        for rank in tl.range(KIND.grouped, loop_unroll_factor=KIND.unrolled):
            p, slope, normal = _edge(arrays, source, in_channel(at, channel), rank + group, KIND)
            if KIND.tangent:
                inner += normal * (p + slope)
            else:
                inner += slope * slope
                work += p * slope
    if KIND.tangent:
        for channel in range(at.channels):
            for rank in tl.range(KIND.grouped, loop_unroll_factor=KIND.unrolled):
                here = in_channel(at, channel)
                p, slope, normal = _edge(arrays, source, here, rank + group, KIND)
                dual_residual = p - (p + slope - normal * inner) / (1 + limit)
                error += dual_residual * dual_residual
    else:
        slack = limit * (tl.sqrt(inner) - noise) - work
        error = tl.where(slack < 0, 0, slack)
    return error, work


@triton.jit
def settle(arrays: Operands, source: Iterate, at: Place, KIND: Kind) -> tuple:
    """Copies a block of an iterate to `arrays.x`, `flow` and `carried`, and measures it.

    Returns its error, the size that this is relative to, and the error that x = 0 would have. They
    are the duality gap and the Lagrangian, or a tangent's squared KKT residual and squared data.
    """
    zero = tl.zeros([KIND.block], arrays.data.dtype.element_ty)
    error, size, error_at_zero, magnitude = zero, zero, zero, zero
    for channel in range(at.channels):
        here = in_channel(at, channel)
        x, implied = read(source.x, here), implied_x(arrays, source, here, False, KIND)
        best = confine(arrays, here, implied, KIND)
        data = confine(arrays, here, read(arrays.data, here), KIND)
        if KIND.tangent:
            error += (best - x) * (best - x)
            size += data * data
        else:
            error += (best - x) * ((best - x) / 2 + (implied - best))
            size += (data - x) * (data - x) / 2
        error_at_zero += implied * implied / 2
        magnitude += tl.abs(x)
        write(arrays.x, here, x)
        for axis in tl.range(KIND.ndim, loop_unroll_factor=KIND.unrolled):
            edge, p = along(here, axis), flow(arrays, source, here, axis, False, KIND)
            write(arrays.carried, edge, read(source.carried, edge))
            write(arrays.flow, edge, p)
    noise = _JUMP_ULPS * KIND.eps * tl.load(arrays.axis_weights + KIND.ndim) * magnitude
    for group in tl.range(KIND.ndim // KIND.grouped, loop_unroll_factor=KIND.unrolled):
        of_group, work = _group_sums(arrays, source, at, noise, group, KIND)
        error += of_group
        size += work
    return total(error, at), total(size, at), total(error_at_zero, at)


@triton.jit
def judged(error: tl.tensor, size: tl.tensor, tol: tl.tensor, KIND: Kind) -> tuple:
    """The status and the residual, from a problem's totals of `settle`."""
    residual = tl.where(error == 0, 0, error / tl.where(size < 0, 0, size))
    if KIND.tangent:
        residual = tl.sqrt(residual)
    status = tl.where((residual <= tol) & (tol > 0), SOLVED, RUNNING)
    return tl.where(residual != residual, NOT_FINITE, status), residual


@triton.jit
def record(
    checks: Checks, problem: tl.tensor, status: tl.tensor, done: tl.tensor, residual: tl.tensor
) -> None:
    tl.store(checks.status + problem, status)
    tl.store(checks.iterations + problem, done)
    tl.store(checks.residual + problem, residual)
