"""Algorithm 2 on ½xᵀQx + cᵀx + f(y) subject to Ax = b and Kx = y, with an exact x-update.

With the multipliers λ of Kx = y, a penalty β and a relaxation α, a step is

    x ← argmin ½xᵀQx + cᵀx + ½β‖Kx − (y − λ/β)‖² subject to Ax = b
    v ← y + α(Kx − y) + λ/β;   y ← prox(v) of f/β;   λ ← β(v − y)

Only v and y are kept, and both less the image of the x₀ of `basis`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.batch import join, matvec, positive_or, ratio
from .._base.host import is_watched
from .basis import Diagonal, Matrices
from .steps import Steps

RELAXATION = 0.7
_NEARLY_LINEAR = 10.0  # times the penalty that suits Q, from which the costs set it instead
_VANISHING = 0.1  # of v, which gives the size of a row whose x is zero
_ROUNDING_ULPS = 2  # of the largest entry, which the basis mixes into all


class Program(NamedTuple):
    """All tensors have the same number of batch dimensions.

    Attributes:
        matrices: Called only if they are needed.
        groups: How many rows of K each term or kind of constraint has.
        lower: With `upper`, where f's slope jumps. Without a `prox`, f keeps y between them.
        prox: Of f, with a step per row.
        slopes: Of f, where it is no constraint.
        weight: Multiplies Q.
        remainder: The gradient of smooth terms, less the bound of their curvature that is in Q.
    """

    matrices: Callable[[], Matrices]
    groups: list[int]
    c: Tensor
    b: Tensor
    lower: Tensor
    upper: Tensor
    prox: Callable[[Tensor, Tensor], Tensor] | None = None
    slopes: Tensor | None = None
    weight: Tensor | None = None
    remainder: Callable[[Tensor], Tensor] | None = None


def only(program: Program, rows: Tensor) -> Program:
    """Without the other rows of K, which have no bounds."""

    def matrices() -> Matrices:
        Q, A, K, _, pooled, eps = program.matrices()
        return Matrices(Q, A, K[..., rows, :], True, pooled, eps)

    lower, upper = program.lower.index_select(-1, rows), program.upper.index_select(-1, rows)
    return Program(matrices, program.groups, program.c, program.b, lower, upper)


def _affine(matrix: Tensor, vectors: Tensor, other: Tensor, sign: int = 1) -> Tensor:
    """matrix·vectors + sign·other, in one operation. What is subtracted may be overwritten."""
    if matrix.ndim == vectors.ndim == other.ndim == 2 and other.shape[0] in (1, vectors.shape[0]):
        reuses = sign < 0 and not is_watched() and len(other) == len(vectors)
        return (Tensor.addmm_ if reuses else Tensor.addmm)(other, vectors, matrix.mT, beta=sign)
    return matvec(matrix, vectors).add(other, alpha=sign)


def _linear_penalty(program: Program, basis: Diagonal, slope: Tensor, gaps: Tensor) -> Tensor:
    """The size of the multipliers over that of the `gaps` from Kx₀ to its bounds."""
    force = matvec(basis.softness.unsqueeze(-2), slope.square())
    if program.slopes is not None:
        force = force + (program.slopes.square() / basis.row_penalty).sum(-1, True)
    length = matvec(basis.row_penalty.unsqueeze(-2), gaps.square())
    squared = force / length.where(length > 0, basis.no_length)
    return squared.clamp(min=torch.finfo(slope.dtype).tiny).sqrt()


def _worst(errors: Tensor, sizes: Tensor) -> Tensor:
    """Each error counts against its own size or the median one, so that no large entry hides it."""
    if not sizes.numel():
        return errors.sum(-1)
    rounding = _ROUNDING_ULPS * torch.finfo(errors.dtype).eps * sizes.amax(-1, True)
    typical = (
        sizes.where(sizes > rounding, math.nan)
        .nanquantile(0.5, -1, True, interpolation="lower")
        .nan_to_num(0.0)
    )
    return ratio((errors.abs() - rounding).relu(), sizes.maximum(typical)).amax(-1)


class Iteration:
    """Runs on construction, on the `rows` of K that `basis` has."""

    def __init__(
        self, program: Program, rows: Tensor | None, basis: Diagonal, steps: Steps
    ) -> None:
        program = program if rows is None else only(program, rows)
        self.program, self.rows, self.basis, self.count = program, rows, basis, len(steps.number)
        sizes = [basis.W.shape[-2], basis.rows.shape[-2], basis.W.shape[-1]]
        origin, shift, slope = matvec(basis.of_b, program.b).split(sizes, -1)
        curvature, usual, weight = basis.curvature, basis.penalty, program.weight
        if weight is not None:
            curvature, usual, slope = weight * curvature, weight * usual, weight * slope
        slope = _affine(basis.W.mT, program.c, slope)
        lower, upper = program.lower - shift, program.upper - shift
        gaps = lower.abs().minimum(upper.abs()).nan_to_num(0.0, 0.0)
        linear = _linear_penalty(program, basis, slope, gaps).sub(usual, alpha=_NEARLY_LINEAR)

        def per_step(values: Tensor) -> Tensor:
            return values.view(-1, *[1] * slope.ndim)

        beta = linear.relu().addcmul(per_step(steps.share), usual)
        beta = beta * per_step(steps.penalty)
        # The update is divided by β. It is linear, so it can give α·u in place of u.
        alpha = per_step(steps.relaxation)
        divisors = (basis.stiffness / alpha).addcdiv(curvature, alpha * beta)
        offsets = -slope / beta
        reflections = 1 + beta[:-1] / beta[1:]
        kept = steps.relaxation - 2

        def prox(v: Tensor, step: int) -> Tensor:
            if program.prox is None:
                return v.clamp(lower, upper)
            return program.prox(v + shift, 1 / (beta[step] * basis.row_penalty)) - shift

        x, last = origin, len(beta) - 1
        v = y = target = prox(-shift, last)
        for step in range(last + 1):
            offset = offsets[step]
            if program.remainder is not None:
                offset = offset - matvec(basis.W.mT, program.remainder(x)) / beta[step]
            u = _affine(basis.adjoint, target, offset) / divisors[step]
            u = self._with_derivatives(u, beta[step], divisors[step], alpha[step])
            if step == last or program.remainder is not None:
                unrelaxed = u / steps.relaxation[step]
                x = _affine(basis.W, unrelaxed, origin)
            if step < last:
                v = _affine(basis.rows, u, target.addcmul(kept[step], y), -1)
                y = prox(v, step)
                target = v.lerp(y, reflections[step])

        def finished() -> tuple[Tensor, Tensor, Tensor]:
            """v, y and λ, by the rest of the last step. Relaxing that would only spoil them."""
            v = _affine(basis.rows, unrelaxed, target - y, -1)
            own = prox(v, last)
            return v + shift, own + shift, beta[last] * basis.row_penalty * (v - own)

        self.x, self._finished = x, finished

    def _with_derivatives(self, u: Tensor, beta: Tensor, divisor: Tensor, alpha: Tensor) -> Tensor:
        """The same value. Each round adds one order of derivatives by the matrices."""
        if self.basis.changes is None:
            return u
        of_Q, of_gram = self.basis.changes
        refined, weight = u, 1 if self.program.weight is None else self.program.weight
        for _ in range(2):
            change = weight * matvec(of_Q, refined) / beta + matvec(of_gram, refined)
            refined = u - change / (alpha * divisor)
        return refined

    def checked(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The multipliers of A and of K, and the largest relative KKT error of x, in even units."""
        program, basis, (v, y, multipliers) = self.program, self.basis, self._finished()
        Q, A, K, *_ = program.matrices()
        units = basis.units
        curvature = matvec(Q, x) * (1 if program.weight is None else program.weight)
        if program.remainder is not None:
            curvature = curvature + program.remainder(x)
        forces = [curvature, program.c, matvec(K.mT, multipliers)]
        of_A = -matvec(basis.of_b[..., : x.shape[-1], :].mT, sum(forces[1:], forces[0]))
        with torch.no_grad():
            stacked = units * torch.stack(torch.broadcast_tensors(*forces, matvec(A.mT, of_A)))
            dual = _worst(stacked.sum(0), stacked.abs().amax(0))
            C = join([A, K], -2)
            row_units = positive_or(matvec(C.square(), units.square()).rsqrt(), 1.0)
            misses = matvec(C, x) - join([program.b, y], -1)
            sizes = matvec(C.abs(), x.abs()).maximum(_VANISHING * join([program.b, v], -1).abs())
            primal = _worst(misses * row_units, sizes * row_units)
            is_empty = (program.lower > program.upper).any(-1)
        if self.rows is not None:
            zeros = multipliers.new_zeros(*multipliers.shape[:-1], sum(program.groups))
            multipliers = zeros.index_copy(-1, self.rows, multipliers)
        return of_A, multipliers, (dual.maximum(primal).masked_fill(is_empty, math.inf))
