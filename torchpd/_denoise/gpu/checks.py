"""The end of a stretch: the twins of a projection's `sums`, and of the loop's test."""

from typing import NamedTuple

import triton
import triton.language as tl

from ..._solution import Status
from ..problem.projections import ROUNDING
from .stencil import (
    Given,
    Iterates,
    Kind,
    Layout,
    Source,
    bound,
    confine,
    difference,
    flow,
    pulled,
    read,
    write,
)

SOLVED = tl.constexpr(Status.SOLVED.value)
RUNNING = tl.constexpr(Status.MAX_ITER.value)
NOT_FINITE = tl.constexpr(Status.NOT_FINITE.value)
_ROUNDING = tl.constexpr(ROUNDING)


class Verdicts(NamedTuple):
    status: tl.tensor
    iterations: tl.tensor
    residual: tl.tensor


@triton.jit
def total(values: tl.tensor, at: Layout, pixel: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(pixel < at.size, values, 0).to(tl.float64))


@triton.jit
def _edge(
    given: Given,
    source: Source,
    at: Layout,
    pixel: tl.tensor,
    channel: tl.tensor,
    axis: tl.tensor,
    KIND: Kind,
) -> tuple:
    """The flow, and the difference of x."""
    plane = source.slot * at.channels + channel
    slope = difference(given, source.state.x, plane, at, pixel, axis, KIND)
    return flow(given, source, at, pixel, channel, axis, False, KIND), slope


@triton.jit
def _group_sums(
    given: Given,
    source: Source,
    at: Layout,
    pixel: tl.tensor,
    noise: tl.tensor,
    group: tl.tensor,
    KIND: Kind,
) -> tuple:
    """The error and the size that one norm adds."""
    limit, normals = bound(given, at, pixel, group, KIND), at.problem * at.channels * KIND.ndim
    along, work, error = tl.zeros_like(noise), tl.zeros_like(noise), tl.zeros_like(noise)
    for channel in range(at.channels):
        for rank in tl.range(KIND.grouped, loop_unroll_factor=KIND.unrolled):
            axis = rank + group
            p, slope = _edge(given, source, at, pixel, channel, axis, KIND)
            if KIND.tangent:
                normal = read(given.normal, normals + channel * KIND.ndim + axis, at, pixel)
                along += normal * (p + slope)
            else:
                along += slope * slope
                work += p * slope
    if KIND.tangent:
        for channel in range(at.channels):
            for rank in tl.range(KIND.grouped, loop_unroll_factor=KIND.unrolled):
                axis = rank + group
                p, slope = _edge(given, source, at, pixel, channel, axis, KIND)
                normal = read(given.normal, normals + channel * KIND.ndim + axis, at, pixel)
                left = p - (p + slope - normal * along) / (1 + limit)
                error += left * left
    else:
        slack = limit * (tl.sqrt(along) - noise) - work
        error = tl.where(slack < 0, 0, slack)
    return error, work


@triton.jit
def settle(
    given: Given, source: Source, state: Iterates, at: Layout, pixel: tl.tensor, KIND: Kind
) -> tuple:
    """Copies an iterate to `state`. Returns its error and size, and the error of x = 0."""
    zero = tl.zeros(pixel.shape, given.data.dtype.element_ty)
    error, size, error_at_zero, magnitude = zero, zero, zero, zero
    for channel in range(at.channels):
        plane, origin = at.problem * at.channels + channel, source.slot * at.channels + channel
        x, data = read(source.state.x, origin, at, pixel), read(given.data, plane, at, pixel)
        wanted = pulled(given, source, at, pixel, channel, False, KIND)
        best = confine(given, at, pixel, channel, wanted, KIND)
        data = confine(given, at, pixel, channel, data, KIND)
        if KIND.tangent:
            error += (best - x) * (best - x)
            size += data * data
        else:
            error += (best - x) * ((best - x) / 2 + (wanted - best))
            size += (data - x) * (data - x) / 2
        error_at_zero += wanted * wanted / 2
        magnitude += tl.abs(x)
        write(state.x, plane, at, pixel, x)
        for axis in tl.range(KIND.ndim, loop_unroll_factor=KIND.unrolled):
            t = read(source.state.carried, origin * KIND.ndim + axis, at, pixel)
            p = flow(given, source, at, pixel, channel, axis, False, KIND)
            write(state.carried, plane * KIND.ndim + axis, at, pixel, t)
            write(state.flow, plane * KIND.ndim + axis, at, pixel, p)
    widest = tl.load(given.axis_weights)
    for axis in tl.range(KIND.ndim, loop_unroll_factor=KIND.unrolled):
        widest = tl.maximum(widest, tl.load(given.axis_weights + axis))
    noise = _ROUNDING * KIND.eps * widest * magnitude
    for group in tl.range(KIND.ndim // KIND.grouped, loop_unroll_factor=KIND.unrolled):
        of_group, work = _group_sums(given, source, at, pixel, noise, group, KIND)
        error += of_group
        size += work
    return total(error, at, pixel), total(size, at, pixel), total(error_at_zero, at, pixel)


@triton.jit
def judged(error: tl.tensor, size: tl.tensor, tol: tl.tensor, KIND: Kind) -> tuple:
    """The status and the residual."""
    residual = tl.where(error == 0, 0, error / tl.where(size < 0, 0, size))
    if KIND.tangent:
        residual = tl.sqrt(residual)
    status = tl.where((residual <= tol) & (tol > 0), SOLVED, RUNNING)
    return tl.where(residual != residual, NOT_FINITE, status), residual


@triton.jit
def record(
    verdicts: Verdicts, problem: tl.tensor, status: tl.tensor, done: tl.tensor, residual: tl.tensor
) -> None:
    tl.store(verdicts.status + problem, status)
    tl.store(verdicts.iterations + problem, done)
    tl.store(verdicts.residual + problem, residual)
