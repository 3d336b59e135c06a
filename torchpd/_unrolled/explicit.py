"""Algorithm 2 on ½xᵀQx + cᵀx + f(y) subject to Ax = b and Kx = y, with an exact x-update.

With the multipliers λ of Kx = y, a penalty β and a relaxation α, a step is

    x ← argmin ½xᵀQx + cᵀx + ½β‖Kx − (y − λ/β)‖² subject to Ax = b
    v ← y + α(Kx − y) + λ/β;   y ← prox(v) of f/β;   λ ← β(v − y)

Only v and y are kept, and both less the image of the x₀ of `basis`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.batch import clamped, eps_of, join, matvec, positive_or, ratio, tensor_of, total
from .._base.rounding import STEP_ULPS
from .basis import DiagonalBasis, Matrices
from .steps import Stepped, step_factors

_EXACT_RELAXATION = 0.7  # the default's excess over 1
_NEARLY_LINEAR = 10.0  # times the penalty that suits Q, from which the costs set it instead
_VANISHING = 0.1  # of v, which gives the size of a row whose x is zero


class ExplicitProblem(NamedTuple):
    """All tensors have the same number of batch dimensions.

    Attributes:
        matrices: Called only if they are needed.
        groups: How many rows of K each term or kind of constraint has.
        lower: With `upper`, where f's slope jumps. Without a `prox`, f keeps y between them.
        duals: Gives the caller's duals from x, the multipliers of A and those of K.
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
    duals: Callable[[Tensor, Tensor, Tensor], Any] = lambda x, *parts: join(parts, -1)
    prox: Callable[[Tensor, Tensor], Tensor] | None = None
    slopes: Tensor | None = None
    weight: Tensor | None = None
    remainder: Callable[[Tensor], Tensor] | None = None

    def weighted(self, values: Tensor) -> Tensor:
        """Multiplies what follows from Q by its `weight`."""
        return values if self.weight is None else self.weight * values

    def bounded_rows(self) -> Tensor | None:
        """Returns the rows of K that have a bound, or None if all do. This reads the device."""
        is_bounded = tensor_of(self.matrices().is_bounded)
        return None if is_bounded.all() else is_bounded.nonzero()[:, 0]

    def on(self, rows: Tensor | None) -> ExplicitProblem:
        """Returns the same problem without the other rows of K, which would only cost time."""
        if rows is None:
            return self

        def matrices() -> Matrices:
            Q, A, K, eps, *_ = self.matrices()
            return Matrices(Q, A, K[..., rows, :], eps)

        def duals(x: Tensor, of_A: Tensor, of_K: Tensor) -> Any:
            zeros = of_K.new_zeros(*of_K.shape[:-1], sum(self.groups))
            return self.duals(x, of_A, zeros.index_copy(-1, rows, of_K))

        lower, upper = self.lower[..., rows], self.upper[..., rows]
        return ExplicitProblem(matrices, self.groups, self.c, self.b, lower, upper, duals)


def _affine(matrix: Tensor, vectors: Tensor, other: Tensor, sign: int = 1) -> Tensor:
    """Returns matrix·vectors + sign·other, in one operation if the shapes allow."""
    if matrix.ndim == vectors.ndim == other.ndim == 2 and other.shape[0] in (1, vectors.shape[0]):
        return other.addmm(vectors, matrix.mT, beta=sign)
    return matvec(matrix, vectors).add(other, alpha=sign)


def _linear_penalty(
    problem: ExplicitProblem, basis: DiagonalBasis, slope: Tensor, gaps: Tensor
) -> Tensor:
    """Returns the β that suits linear costs: the multipliers' size over that of the `gaps`.

    Those are the distances from Kx₀ to its bounds, and `slope` is the costs' gradient by u.
    """
    force = matvec(basis.softness.unsqueeze(-2), slope.square())
    if problem.slopes is not None:
        force = force + (problem.slopes.square() / basis.row_penalty).sum(-1, True)
    length = matvec(basis.row_penalty.unsqueeze(-2), gaps.square())
    squared = force / length.where(length > 0, basis.no_length)
    return squared.clamp(min=torch.finfo(slope.dtype).tiny).sqrt()


def _worst(errors: Tensor, sizes: Tensor) -> Tensor:
    """Returns the largest error over its own size or the median one: no large entry hides it."""
    if not sizes.numel():
        return errors.sum(-1)
    # The basis mixes the rounding of the largest entry into all.
    rounding = STEP_ULPS * eps_of(errors) * sizes.amax(-1, True)
    nonzero = sizes.where(sizes > rounding, math.nan)
    typical = nonzero.nanquantile(0.5, -1, True, interpolation="lower").nan_to_num(0.0)
    return ratio((errors.abs() - rounding).relu(), sizes.maximum(typical)).amax(-1)


def _with_derivatives(
    problem: ExplicitProblem, changes: Tensor, u: Tensor, beta: Tensor, diagonal: Tensor
) -> Tensor:
    """Returns the same u, with its derivatives by the matrices whose `diagonal` gave it.

    Each round of refinement adds one order.
    """
    (of_Q, of_gram), refined = changes, u
    for _ in range(2):
        change = problem.weighted(matvec(of_Q, refined)) / beta + matvec(of_gram, refined)
        refined = u - change / diagonal
    return refined


def _duals_and_residual(
    problem: ExplicitProblem, basis: DiagonalBasis, x: Tensor, v: Tensor, y: Tensor, of_K: Tensor
) -> tuple[Any, Tensor]:
    """Returns the duals, and the largest relative KKT error in even units. `of_K` is λ."""
    (Q, A, K, *_), units = problem.matrices(), basis.units
    curvature = problem.weighted(matvec(Q, x))
    if problem.remainder:
        curvature = curvature + problem.remainder(x)
    forces = [curvature, problem.c, matvec(K.mT, of_K)]
    of_A = -matvec(basis.of_b[..., : x.shape[-1], :].mT, total(forces))
    with torch.no_grad():
        stacked = units * torch.stack(torch.broadcast_tensors(*forces, matvec(A.mT, of_A)))
        dual = _worst(stacked.sum(0), stacked.abs().amax(0))
        C = join([A, K], -2)
        row_units = positive_or(matvec(C.square(), units.square()).rsqrt(), 1.0)
        misses = matvec(C, x) - join([problem.b, y], -1)
        sizes = matvec(C.abs(), x.abs()).maximum(_VANISHING * join([problem.b, v], -1).abs())
        primal = _worst(misses * row_units, sizes * row_units)
        is_empty = (problem.lower > problem.upper).any(-1)
    return problem.duals(x, of_A, of_K), dual.maximum(primal).masked_fill(is_empty, math.inf)


def explicit_steps(problem: ExplicitProblem, basis: DiagonalBasis, learned: Tensor) -> Stepped:
    """Takes a step for each column of `learned`."""
    factor, relaxation, _, share = step_factors(learned, _EXACT_RELAXATION)
    sizes = [basis.W.shape[-2], *basis.rows.shape[-2:]]
    x0, shift, slope = matvec(basis.of_b, problem.b).split(sizes, -1)
    slope = _affine(basis.W.mT, problem.c, problem.weighted(slope))
    lower, upper = problem.lower - shift, problem.upper - shift
    gaps = lower.abs().minimum(upper.abs()).nan_to_num(0.0, 0.0)
    usual = problem.weighted(basis.penalty)
    linear = _linear_penalty(problem, basis, slope, gaps).sub(usual, alpha=_NEARLY_LINEAR)

    # From here on, the first dimension counts the steps.
    shape = -1, *[1] * slope.ndim
    beta = linear.relu().addcmul(share.view(shape), usual) * factor.view(shape)
    # The update is divided by β. It is linear, so it can give α·u in place of u.
    alpha = relaxation.view(shape)
    divisors = (basis.stiffness / alpha).addcdiv(problem.weighted(basis.curvature), alpha * beta)
    offsets, reflections, of_y = -slope / beta, 1 + beta[:-1] / beta[1:], relaxation - 2

    def prox(v: Tensor, step: int) -> Tensor:
        if problem.prox is None:
            return clamped(v, lower, upper)
        return problem.prox(v + shift, 1 / (beta[step] * basis.row_penalty)) - shift

    x, last = x0, len(beta) - 1
    y = target = prox(-shift, last)  # the target is y − λ/β
    for step in range(last + 1):
        offset = offsets[step]
        if problem.remainder:
            offset = offset - matvec(basis.W.mT, problem.remainder(x)) / beta[step]
        u = _affine(basis.adjoint, target, offset) / divisors[step]
        if basis.changes is not None:
            u = _with_derivatives(
                problem, basis.changes, u, beta[step], alpha[step] * divisors[step]
            )
        if step == last or problem.remainder:
            unrelaxed = u / relaxation[step]
            x = _affine(basis.W, unrelaxed, x0)
        if step < last:
            v = _affine(basis.rows, u, target.addcmul(of_y[step], y), -1)
            y = prox(v, step)
            target = v.lerp(y, reflections[step])

    def checked(x: Tensor) -> tuple[Any, Tensor]:
        # The rest of the last step. Relaxing it would only spoil y and λ.
        v = _affine(basis.rows, unrelaxed, target - y, -1)
        own = prox(v, last)
        of_K = beta[last] * basis.row_penalty * (v - own)
        return _duals_and_residual(problem, basis, x, v + shift, own + shift, of_K)

    return Stepped(x, checked)
