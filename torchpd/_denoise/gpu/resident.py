"""Kernels with one program per small problem, which runs it to its end in one launch.

Threads hand values on through global memory. Only a barrier orders those accesses, and every
thread takes the same branches, since each depends on scalars alone.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ..problem.scaling import LARGEST_WEIGHT
from .checks import NOT_FINITE, RUNNING, Verdicts, judged, record, settle, total
from .stencil import Given, Iterates, Kind, Layout, iterate, read, result_of, write
from .tiled import SIZES

_LARGEST_WEIGHT = tl.constexpr(LARGEST_WEIGHT)


class Checks(NamedTuple):
    stops: tl.tensor  # the rows that a check follows, and then −1
    tol: tl.tensor


@triton.jit
def _stretch(
    given: Given,
    state: Iterates,
    spare: Iterates,
    at: Layout,
    start: tl.tensor,
    stop: tl.tensor,
    KIND: Kind,
) -> tuple:
    """The rows from `start` to `stop`. Returns the sums of `settle`."""
    lanes, zero = tl.arange(0, KIND.block), tl.zeros([], tl.float64)
    for index in range(start, stop + 1):
        for first in range(0, at.size, KIND.block):
            iterate(given, state, spare, at, first + lanes, index, start, KIND)
        tl.debug_barrier()
    error, size, error_at_zero = zero, zero, zero
    for first in range(0, at.size, KIND.block):
        sums = settle(given, result_of(given, spare, at, stop), state, at, first + lanes, KIND)
        error, size, error_at_zero = error + sums[0], size + sums[1], error_at_zero + sums[2]
    tl.debug_barrier()
    return error, size, error_at_zero


@triton.jit
def solve(
    given: Given,
    state: Iterates,
    spare: Iterates,
    checks: Checks,
    at: Layout,
    energy: tl.tensor,
    KIND: Kind,
) -> tuple:
    """The status, the iterations, the residual, and whether x = 0 passed in place of the iterate.

    That is tried where `energy`, the objective there, is positive. Under a huge weight the
    iterate's rounding alone would keep its gap open.
    """
    tol, zero = tl.load(checks.tol), tl.zeros([], tl.float64)
    check, done, stop = tl.zeros([], tl.int32), tl.full([], -1, tl.int32), tl.load(checks.stops)
    status, residual, flat = tl.full([], RUNNING, tl.int32), zero, tl.zeros([], tl.int1)
    while (status == RUNNING) & (stop >= 0):
        error, size, error_at_zero = _stretch(given, state, spare, at, done + 1, stop, KIND)
        status, residual = judged(error, size, tol, KIND)
        flat = (status == RUNNING) & (error_at_zero < tol * (energy - error_at_zero))
        if flat:
            status, residual = judged(error_at_zero, energy - error_at_zero, tol, KIND)
        check, done = check + 1, stop
        stop = tl.load(checks.stops + check)
    return status, done, residual, flat


@triton.jit(do_not_specialize=SIZES)
def solving_kernel(
    given: Given,
    state: Iterates,
    spare: Iterates,
    checks: Checks,
    verdicts: Verdicts,
    channels: tl.tensor,
    size: tl.tensor,
    plane: tl.tensor,
    width: tl.tensor,
    KIND: Kind,
) -> None:
    at = Layout(tl.program_id(0).to(tl.int64), channels if KIND.coupled else 1, size, plane, width)
    status, done, residual, _ = solve(given, state, spare, checks, at, 0.0, KIND)
    record(verdicts, at.problem, status, done, residual)


@triton.jit
def span_of(array: tl.tensor, plane: tl.tensor, at: Layout, KIND: Kind) -> tuple:
    """The least and the largest value, and the mean."""
    low = tl.load(array + plane * at.size)
    high, mean = low, tl.zeros([], tl.float64)
    for first in range(0, at.size, KIND.block):
        pixel = first + tl.arange(0, KIND.block)
        values = read(array, plane, at, pixel)
        low = tl.minimum(low, tl.min(tl.where(pixel < at.size, values, low)))
        high = tl.maximum(high, tl.max(tl.where(pixel < at.size, values, high)))
        mean += total(values / at.size, at, pixel)
    return low, high, mean.to(low.dtype)


@triton.jit
def start_cold(
    signal: tl.tensor,
    centered: tl.tensor,
    usable: tl.tensor,
    centers: tl.tensor,
    given: Given,
    state: Iterates,
    at: Layout,
    KIND: Kind,
) -> tuple:
    """The twin of `scale`: fills the centers, the given data and `state`.

    Returns the unit, and the objective at x = 0.
    """
    extent, energy = tl.zeros([], signal.dtype.element_ty), tl.zeros([], tl.float64)
    for channel in range(at.channels):
        own = at.problem * at.channels + channel
        low, high, mean = span_of(signal, own, at, KIND)
        center = tl.where(centered, tl.minimum(tl.maximum(mean, low), high), 0)
        extent = tl.maximum(extent, tl.maximum(high - center, center - low))
        usable &= 0 * mean + 0 * extent == 0
        tl.store(centers + own, center)
    exponent = tl.floor(tl.log2(tl.where(extent > 0, extent, 1)) + 0.4)
    widest = 125 if KIND.eps > 1e-10 else 1021  # the unit and its inverse stay normal numbers
    unit = tl.exp2(tl.minimum(tl.maximum(exponent, -widest), widest))
    tl.debug_barrier()
    for first in range(0, at.size, KIND.block):
        pixel = first + tl.arange(0, KIND.block)
        for channel in range(at.channels):
            own = at.problem * at.channels + channel
            data = (read(signal, own, at, pixel) - tl.load(centers + own)) * (1 / unit)
            data = tl.where(usable, data, float("nan"))
            energy += total(data * data / 2, at, pixel)
            write(given.data, own, at, pixel, data)
            write(state.x, own, at, pixel, data)
            for axis in tl.static_range(KIND.ndim):
                write(state.flow, own * KIND.ndim + axis, at, pixel, tl.zeros_like(data))
                write(state.carried, own * KIND.ndim + axis, at, pixel, tl.zeros_like(data))
    tl.debug_barrier()
    return unit, energy


@triton.jit
def set_up(
    signal: tl.tensor,
    weight: tl.tensor,
    centers: tl.tensor,
    given: Given,
    state: Iterates,
    at: Layout,
    KIND: Kind,
) -> tuple:
    """`start_cold`, and the given bound from this problem's `weight`."""
    if KIND.mapped:
        least, most, mean = span_of(weight, 0, at, KIND)
    else:
        least = tl.load(weight)
        most, mean = least, least
    usable = (0 * mean == 0) & (least >= 0)
    unit, energy = start_cold(signal, most != 0, usable, centers, given, state, at, KIND)
    if KIND.mapped:
        for first in range(0, at.size, KIND.block):
            pixel = first + tl.arange(0, KIND.block)
            limit = tl.minimum(read(weight, 0, at, pixel) / unit, _LARGEST_WEIGHT)
            write(given.bound, at.problem, at, pixel, limit)
    else:
        tl.store(given.bound + at.problem, tl.minimum(most / unit, _LARGEST_WEIGHT))
    tl.debug_barrier()
    return unit, energy


@triton.jit(
    do_not_specialize=["stride", *SIZES], do_not_specialize_on_alignment=["signal", "weight"]
)
def whole_kernel(
    signal: tl.tensor,
    weight: tl.tensor,
    stride: tl.tensor,
    centers: tl.tensor,
    given: Given,
    state: Iterates,
    spare: Iterates,
    checks: Checks,
    verdicts: Verdicts,
    channels: tl.tensor,
    size: tl.tensor,
    plane: tl.tensor,
    width: tl.tensor,
    KIND: Kind,
) -> None:
    """From the user's units to x and the dual, in `state`. It fills the given data and bound."""
    at = Layout(tl.program_id(0).to(tl.int64), channels if KIND.coupled else 1, size, plane, width)
    unit, energy = set_up(signal, weight + at.problem * stride, centers, given, state, at, KIND)
    status, done, residual, flat = solve(given, state, spare, checks, at, energy, KIND)
    record(verdicts, at.problem, status, done, residual)
    unit = tl.where(status == NOT_FINITE, float("nan"), unit)
    for first in range(0, size, KIND.block):
        pixel = first + tl.arange(0, KIND.block)
        for channel in range(at.channels):
            own = at.problem * at.channels + channel
            x = tl.where(flat, 0, read(state.x, own, at, pixel))
            write(state.x, own, at, pixel, tl.load(centers + own) + unit * x)
            for axis in tl.static_range(KIND.ndim):
                edge = own * KIND.ndim + axis
                write(state.flow, edge, at, pixel, -unit * read(state.flow, edge, at, pixel))
