"""Kernels with one program per small problem, which runs it to its end in one launch.

Threads hand values on through global memory. Only a barrier orders those accesses, and every
thread takes the same branches, since each depends on scalars alone. `at` is always the problem's
first block.
"""

import triton
import triton.language as tl

from ..problem.scaling import LARGEST_WEIGHT
from .checks import NOT_FINITE, RUNNING, Checks, judged, record, settle
from .places import (
    Kind,
    Operands,
    Place,
    along,
    in_channel,
    in_layer,
    place_of,
    read,
    shifted,
    total,
    write,
)
from .stencil import iterate, result_of

_LARGEST_WEIGHT = tl.constexpr(LARGEST_WEIGHT)


@triton.jit
def _run_rows(arrays: Operands, at: Place, start: tl.tensor, stop: tl.tensor, KIND: Kind) -> tuple:
    """Runs the table's rows from `start` to `stop`, and returns the totals of `settle`."""
    for index in range(start, stop + 1):
        for first in range(0, at.size, KIND.block):
            iterate(arrays, shifted(at, first), index, start, KIND)
        tl.debug_barrier()
    zero, result = tl.zeros([], tl.float64), result_of(arrays, at, stop)
    error, size, error_at_zero = zero, zero, zero
    for first in range(0, at.size, KIND.block):
        own_error, own_size, own_at_zero = settle(arrays, result, shifted(at, first), KIND)
        error += own_error
        size += own_size
        error_at_zero += own_at_zero
    tl.debug_barrier()
    return error, size, error_at_zero


@triton.jit
def solve(arrays: Operands, checks: Checks, at: Place, energy: tl.tensor, KIND: Kind) -> tuple:
    """Iterates to the problem's end, and records its outcome in `checks`.

    Returns the status, the residual, and whether x = 0 passed in place of the iterate. That is
    tried where `energy`, the objective there, is positive: under a huge weight the iterate's
    rounding alone would keep its gap open.
    """
    tol, residual = tl.load(checks.tol), tl.zeros([], tl.float64)
    check, done, stop = tl.zeros([], tl.int32), tl.full([], -1, tl.int32), tl.load(checks.stops)
    status, flat = tl.full([], RUNNING, tl.int32), tl.zeros([], tl.int1)
    while (status == RUNNING) & (stop >= 0):
        error, size, error_at_zero = _run_rows(arrays, at, done + 1, stop, KIND)
        status, residual = judged(error, size, tol, KIND)
        flat = (status == RUNNING) & (error_at_zero < tol * (energy - error_at_zero))
        if flat:
            status, residual = judged(error_at_zero, energy - error_at_zero, tol, KIND)
        check, done = check + 1, stop
        stop = tl.load(checks.stops + check)
    record(checks, at.problem, status, done, residual)
    return status, residual, flat


@triton.jit
def solving_kernel(arrays: Operands, checks: Checks, KIND: Kind) -> None:
    """Solves problems that are in the solver's units, from the start in `arrays`."""
    solve(arrays, checks, place_of(arrays, tl.program_id(0), KIND), 0.0, KIND)


@triton.jit
def span_of(array: tl.tensor, at: Place, KIND: Kind) -> tuple:
    """The least value of a layer, its largest, and its mean."""
    low = tl.load(array + at.layer * at.size)
    high, mean = low, tl.zeros([], tl.float64)
    for first in range(0, at.size, KIND.block):
        here = shifted(at, first)
        values, exists = read(array, here), here.pixel < at.size
        low = tl.minimum(low, tl.min(tl.where(exists, values, low)))
        high = tl.maximum(high, tl.max(tl.where(exists, values, high)))
        mean += total(values / at.size, here)
    return low, high, mean.to(low.dtype)


@triton.jit
def write_flow(arrays: Operands, edge: Place, start: tl.tensor) -> None:
    """Sets the flow of a start, and with it t."""
    write(arrays.flow, edge, start)
    write(arrays.carried, edge, start)


@triton.jit
def start_cold(
    signal: tl.tensor,
    centered: tl.tensor,
    usable: tl.tensor,
    arrays: Operands,
    at: Place,
    KIND: Kind,
) -> tuple:
    """Scales the signal to size 1, and makes it the data and the start: the twin of `scale`.

    Returns the unit, and the objective at x = 0. A problem that is not `usable` becomes NaN.
    """
    extent, energy = tl.zeros([], signal.dtype.element_ty), tl.zeros([], tl.float64)
    for channel in range(at.channels):
        own = in_channel(at, channel)
        low, high, mean = span_of(signal, own, KIND)
        center = tl.where(centered, tl.minimum(tl.maximum(mean, low), high), 0)
        extent = tl.maximum(extent, tl.maximum(high - center, center - low))
        usable &= 0 * mean + 0 * extent == 0  # both are finite
        tl.store(arrays.centers + own.layer, center)
    exponent = tl.floor(tl.log2(tl.where(extent > 0, extent, 1)) + 0.4)
    widest = 125 if KIND.eps > 1e-10 else 1021  # the unit and its inverse stay normal numbers
    unit = tl.exp2(tl.minimum(tl.maximum(exponent, -widest), widest))
    tl.debug_barrier()
    for first in range(0, at.size, KIND.block):
        for channel in range(at.channels):
            here = in_channel(shifted(at, first), channel)
            data = (read(signal, here) - tl.load(arrays.centers + here.layer)) * (1 / unit)
            data = tl.where(usable, data, float("nan"))
            energy += total(data * data / 2, here)
            write(arrays.data, here, data)
            write(arrays.x, here, data)
            for axis in tl.static_range(KIND.ndim):
                write_flow(arrays, along(here, axis), tl.zeros_like(data))
    tl.debug_barrier()
    return unit, energy


@triton.jit
def set_up(signal: tl.tensor, weight: tl.tensor, arrays: Operands, at: Place, KIND: Kind) -> tuple:
    """Does `start_cold`, and also scales the weight, which points at this problem's own."""
    if KIND.weight_map:
        least, most, mean = span_of(weight, in_layer(at, 0), KIND)
    else:
        least = tl.load(weight)
        most, mean = least, least
    unit, energy = start_cold(signal, most != 0, (0 * mean == 0) & (least >= 0), arrays, at, KIND)
    if KIND.weight_map:
        for first in range(0, at.size, KIND.block):
            here = shifted(at, first)
            limit = tl.minimum(read(weight, in_layer(here, 0)) / unit, _LARGEST_WEIGHT)
            write(arrays.bound, in_layer(here, at.problem), limit)
    else:
        tl.store(arrays.bound + at.problem, tl.minimum(most / unit, _LARGEST_WEIGHT))
    tl.debug_barrier()
    return unit, energy


@triton.jit(do_not_specialize=["stride"], do_not_specialize_on_alignment=["signal", "weight"])
def whole_kernel(
    arrays: Operands,
    checks: Checks,
    signal: tl.tensor,
    weight: tl.tensor,
    stride: tl.tensor,
    KIND: Kind,
) -> None:
    """Scales a problem, solves it, and leaves x and the dual in `arrays`, in the user's units."""
    at = place_of(arrays, tl.program_id(0), KIND)
    unit, energy = set_up(signal, weight + at.problem * stride, arrays, at, KIND)
    status, _, flat = solve(arrays, checks, at, energy, KIND)
    unit = tl.where(status == NOT_FINITE, float("nan"), unit)
    for first in range(0, at.size, KIND.block):
        for channel in range(at.channels):
            here = in_channel(shifted(at, first), channel)
            x = tl.where(flat, 0, read(arrays.x, here))
            write(arrays.x, here, tl.load(arrays.centers + here.layer) + unit * x)
            for axis in tl.static_range(KIND.ndim):
                edge = along(here, axis)
                write(arrays.flow, edge, -unit * read(arrays.flow, edge))
