"""The isotropic backward pass in one launch: `linearize`, the iteration and `weight_gradient`."""

import triton
import triton.language as tl

from ..derivative import linearization
from .backward import Solved, screened_out, weight_at, write_gradients
from .checks import SOLVED, Checks, record
from .places import Kind, Operands, Place, along, neighbours, place_of, read, shifted, total, write
from .resident import solve, start_cold
from .stencil import difference, factor

_SOFTEST = tl.constexpr(linearization.SOFTEST)
_ERROR_PER_RESIDUAL = tl.constexpr(linearization.ERROR_PER_RESIDUAL)
_COARSEST_CURVED_ERROR = tl.constexpr(linearization.COARSEST_CURVED_ERROR)
_TIE_CLEARANCE = tl.constexpr(linearization.TIE_CLEARANCE)


@triton.jit
def _estimate_errors(solved: Solved, arrays: Operands, at: Place, KIND: Kind) -> tl.tensor:
    """Estimates the error of x from its residual, into `arrays.x`. Returns the mean error."""
    summed = tl.zeros([], tl.float64)
    for first in range(0, at.size, KIND.block):
        here = shifted(at, first)
        x = read(solved.x, here)
        adjoint = tl.zeros_like(x)
        for axis in tl.static_range(KIND.ndim):
            edge = along(here, axis)
            net = read(solved.dual, neighbours(edge, axis, KIND).behind) - read(solved.dual, edge)
            adjoint += factor(arrays, here, axis, KIND) * net
        residual = adjoint + read(solved.signal, here) - x
        error = tl.abs(residual) * _ERROR_PER_RESIDUAL + tl.abs(x) * KIND.eps
        write(arrays.x, here, error)
        summed += total(error, here)
    tl.debug_barrier()
    return (summed / at.size).to(arrays.x.dtype.element_ty)


@triton.jit
def _direction(
    solved: Solved, arrays: Operands, at: Place, axis: tl.tensor, weight: tl.tensor, KIND: Kind
) -> tuple:
    """The flow per weight, or at weight zero the difference of x; and that difference."""
    slope, dual = difference(arrays, solved.x, at, axis, KIND), read(solved.dual, along(at, axis))
    return tl.where(weight == 0, slope, -dual / tl.where(weight == 0, 1, weight)), slope


@triton.jit
def _linearize(solved: Solved, arrays: Operands, at: Place, KIND: Kind) -> tl.tensor:
    """Writes the tangent's normal and softness. Returns whether the solution has no jump at all.

    A jump within the error of x is a tie. Ties count as flat if they are at least half of the
    small jumps, and so stand apart from the real ones. `arrays.flow` marks them meanwhile.
    """
    mean, zero = _estimate_errors(solved, arrays, at, KIND), tl.zeros([], tl.int32)
    ties, small_jumps, jumps = zero, zero, zero
    for first in range(0, at.size, KIND.block):
        here = shifted(at, first)
        weight, own_error = weight_at(solved, here, KIND), read(arrays.x, here) + mean
        length = tl.zeros_like(own_error)
        jump, error = length, length
        for axis in tl.static_range(KIND.ndim):
            direction, slope = _direction(solved, arrays, here, axis, weight, KIND)
            of_ends = difference(arrays, arrays.x, here, axis, KIND)
            of_ends += 2 * factor(arrays, here, axis, KIND) * own_error
            length += direction * direction
            jump += direction * slope
            error += of_ends * of_ends
        length, error = tl.sqrt(length), tl.sqrt(error)
        # Triton rounds a constant in a comparison to float32, which would make the saturation 1.
        saturated = (here.pixel < at.size) & ((weight == 0) | (1 - length <= 1 - KIND.saturation))
        inverse = tl.where(saturated & (length > 0), 1 / tl.where(length > 0, length, 1), 0)
        jump = tl.where(inverse > 0, jump * inverse, 0)
        for axis in tl.static_range(KIND.ndim):
            direction, _ = _direction(solved, arrays, here, axis, weight, KIND)
            write(arrays.normal, along(here, axis), inverse * direction)
        softness = tl.where(jump > 0, jump / tl.where(weight == 0, 1, weight), 0)
        write(arrays.bound, here, tl.where(weight == 0, _SOFTEST, tl.minimum(softness, _SOFTEST)))
        resolved = saturated & (error < weight * _COARSEST_CURVED_ERROR)
        tied = (resolved & (jump <= error)).to(tl.int32)
        write(arrays.flow, along(here, 0), tied)
        ties += tl.sum(tied)
        small_jumps += tl.sum((resolved & (jump <= error * _TIE_CLEARANCE)).to(tl.int32))
        jumps += tl.sum(saturated.to(tl.int32))
    tl.debug_barrier()
    if 2 * ties >= small_jumps:
        jumps -= ties
        for first in range(0, at.size, KIND.block):
            marked = read(arrays.flow, along(shifted(at, first), 0)) != 0
            chosen = shifted(at, tl.where(marked, first, at.size))  # the others do not exist
            write(arrays.bound, chosen, 0.0)
            for axis in tl.static_range(KIND.ndim):
                write(arrays.normal, along(chosen, axis), 0.0)
    tl.debug_barrier()
    return jumps == 0


@triton.jit
def tangent_kernel(arrays: Operands, checks: Checks, solved: Solved, KIND: Kind) -> None:
    """Writes a problem's gradients, by solving its linearization with `x_grad` as the data."""
    at = place_of(arrays, tl.program_id(0), KIND)
    record(checks, at.problem, SOLVED, 0, 0.0)  # unless `solve` runs, which barriers precede
    usable, summed = ~screened_out(solved, at, KIND), tl.zeros([], tl.float64)
    if usable:
        # Without a jump the answer is the mean, which the iteration would be slow to reach.
        flat = _linearize(solved, arrays, at, KIND) & (tl.load(checks.tol) > 0)
        unit, _ = start_cold(solved.x_grad, usable, usable, arrays, at, KIND)
        if flat:
            unit = tl.zeros_like(unit)
        else:
            solve(arrays, checks, at, 0.0, KIND)
        for first in range(0, at.size, KIND.block):
            here = shifted(at, first)
            of_signal = tl.load(arrays.centers + at.problem) + unit * read(arrays.x, here)
            of_weight = tl.zeros_like(of_signal)
            for axis in tl.static_range(KIND.ndim):
                slope = unit * difference(arrays, arrays.x, here, axis, KIND)
                of_weight -= slope * read(arrays.normal, along(here, axis))
            summed = write_gradients(solved, here, of_signal, of_weight, summed, KIND)
