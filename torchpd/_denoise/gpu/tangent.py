"""The isotropic backward pass in one launch: `linearize`, the iteration and `weight_gradient`."""

import triton
import triton.language as tl

from ..derivative import linearization
from .backward import Gradients, Point, hand_out, screened_out, weight_at
from .checks import SOLVED, Verdicts, record, total
from .resident import Checks, solve, start_cold
from .stencil import Given, Iterates, Kind, Layout, difference, factor, neighbours, read, write
from .tiled import SIZES

_SOFTEST = tl.constexpr(linearization.SOFTEST)
_ERROR_PER_RESIDUAL = tl.constexpr(linearization.ERROR_PER_RESIDUAL)
_COARSEST_ERROR = tl.constexpr(linearization.COARSEST_CURVED_ERROR)
_TIE_CLEARANCE = tl.constexpr(linearization.TIE_CLEARANCE)


@triton.jit
def _estimate_errors(
    point: Point, given: Given, errors: tl.tensor, at: Layout, KIND: Kind
) -> tl.tensor:
    """Of x, into `errors`. Returns their mean."""
    summed = tl.zeros([], tl.float64)
    for first in range(0, at.size, KIND.block):
        pixel = first + tl.arange(0, KIND.block)
        x = read(point.x, at.problem, at, pixel)
        pull = tl.zeros_like(x)
        for axis in tl.static_range(KIND.ndim):
            edge, behind = at.problem * KIND.ndim + axis, neighbours(at, pixel, axis, KIND)[0]
            net = read(point.dual, edge, at, behind) - read(point.dual, edge, at, pixel)
            pull += factor(given, at, pixel, axis, KIND) * net
        residual = pull + read(point.signal, at.problem, at, pixel) - x
        error = tl.abs(residual) * _ERROR_PER_RESIDUAL + tl.abs(x) * KIND.eps
        write(errors, at.problem, at, pixel, error)
        summed += total(error, at, pixel)
    tl.debug_barrier()
    return (summed / at.size).to(errors.dtype.element_ty)


@triton.jit
def _direction(
    point: Point,
    given: Given,
    at: Layout,
    pixel: tl.tensor,
    axis: tl.tensor,
    weight: tl.tensor,
    KIND: Kind,
) -> tuple:
    """The flow per weight, or at weight zero the difference of x; and that difference."""
    slope = difference(given, point.x, at.problem, at, pixel, axis, KIND)
    dual = read(point.dual, at.problem * KIND.ndim + axis, at, pixel)
    return tl.where(weight == 0, slope, -dual / tl.where(weight == 0, 1, weight)), slope


@triton.jit
def _linearize(
    point: Point,
    given: Given,
    scratch: Iterates,
    at: Layout,
    KIND: Kind,
    MAPPED: tl.constexpr,
) -> tl.tensor:
    """Fills the given normal and softness. Returns whether the solution has no jump at all."""
    errors, ties, marks = scratch.x, scratch.flow, at.problem * KIND.ndim
    mean = _estimate_errors(point, given, errors, at, KIND)
    tied_count, small_count = tl.zeros([], tl.int32), tl.zeros([], tl.int32)
    jump_count = tl.zeros([], tl.int32)
    for first in range(0, at.size, KIND.block):
        pixel = first + tl.arange(0, KIND.block)
        weight = weight_at(point, at, pixel, MAPPED)
        here = read(errors, at.problem, at, pixel) + mean
        length, jump, error = tl.zeros_like(here), tl.zeros_like(here), tl.zeros_like(here)
        for axis in tl.static_range(KIND.ndim):
            direction, slope = _direction(point, given, at, pixel, axis, weight, KIND)
            ends = difference(given, errors, at.problem, at, pixel, axis, KIND)
            ends += 2 * factor(given, at, pixel, axis, KIND) * here
            length += direction * direction
            jump += direction * slope
            error += ends * ends
        length, error = tl.sqrt(length), tl.sqrt(error)
        # Triton rounds a constant in a comparison to float32, which would make the saturation 1.
        saturated = (pixel < at.size) & ((weight == 0) | (1 - length <= 1 - KIND.saturation))
        inverse = tl.where(saturated & (length > 0), 1 / tl.where(length > 0, length, 1), 0)
        jump = tl.where(inverse > 0, jump * inverse, 0)
        for axis in tl.static_range(KIND.ndim):
            normal = inverse * _direction(point, given, at, pixel, axis, weight, KIND)[0]
            write(given.normal, at.problem * KIND.ndim + axis, at, pixel, normal)
        softness = tl.where(jump > 0, jump / tl.where(weight == 0, 1, weight), 0)
        softness = tl.where(weight == 0, _SOFTEST, tl.minimum(softness, _SOFTEST))
        write(given.bound, at.problem, at, pixel, softness)
        resolved = saturated & (error < weight * _COARSEST_ERROR)
        tied = (resolved & (jump <= error)).to(tl.int32)
        write(ties, marks, at, pixel, tied)
        tied_count += tl.sum(tied)
        small_count += tl.sum((resolved & (jump <= error * _TIE_CLEARANCE)).to(tl.int32))
        jump_count += tl.sum(saturated.to(tl.int32))
    tl.debug_barrier()
    if 2 * tied_count >= small_count:
        jump_count -= tied_count
        for first in range(0, at.size, KIND.block):
            pixel = first + tl.arange(0, KIND.block)
            chosen = tl.where(read(ties, marks, at, pixel) != 0, pixel, at.size)
            zero = tl.zeros([KIND.block], mean.dtype)
            write(given.bound, at.problem, at, chosen, zero)
            for axis in tl.static_range(KIND.ndim):
                write(given.normal, at.problem * KIND.ndim + axis, at, chosen, zero)
    tl.debug_barrier()
    return jump_count == 0


@triton.jit(do_not_specialize=SIZES[1:])
def tangent_kernel(
    point: Point,
    gradients: Gradients,
    centers: tl.tensor,
    given: Given,
    state: Iterates,
    spare: Iterates,
    checks: Checks,
    verdicts: Verdicts,
    size: tl.tensor,
    plane: tl.tensor,
    width: tl.tensor,
    KIND: Kind,
    MAPPED: tl.constexpr,
) -> None:
    """`MAPPED` says whether the weight varies between pixels; the softness always does."""
    at = Layout(tl.program_id(0).to(tl.int64), 1, size, plane, width)
    status, done = tl.full([], SOLVED, tl.int32), tl.zeros([], tl.int32)
    residual, summed = tl.zeros([], tl.float64), tl.zeros([], tl.float64)
    usable = ~screened_out(point, gradients, at, KIND, MAPPED)
    if usable:
        # Without a jump the answer is the mean, which the iteration would be slow to reach.
        flat = _linearize(point, given, state, at, KIND, MAPPED) & (tl.load(checks.tol) > 0)
        unit = start_cold(gradients.of_x, usable, usable, centers, given, state, at, KIND)[0]
        if flat:
            unit = tl.zeros_like(unit)
        else:
            outcome = solve(given, state, spare, checks, at, 0.0, KIND)
            status, done, residual = outcome[0], outcome[1], outcome[2]
        for first in range(0, size, KIND.block):
            pixel = first + tl.arange(0, KIND.block)
            of_input = tl.load(centers + at.problem) + unit * read(state.x, at.problem, at, pixel)
            of_weight = tl.zeros_like(of_input)
            for axis in tl.static_range(KIND.ndim):
                slope = unit * difference(given, state.x, at.problem, at, pixel, axis, KIND)
                of_weight -= slope * read(given.normal, at.problem * KIND.ndim + axis, at, pixel)
            summed = hand_out(gradients, at, pixel, of_input, of_weight, summed, MAPPED)
    record(verdicts, at.problem, status, done, residual)
