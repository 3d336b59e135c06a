"""Matrix-free linear algebra on batches. Every problem has its own scalars and its own stop."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from . import linalg
from .batch import Scalar, dot, eps_of, fixed_noise, matvec, norm, ratio, spread
from .host import any_true

LinearMap = Callable[[Tensor], Tensor]
READ_EVERY = 8  # iterations between host synchronizations
_POWER_STEPS, POWER_MARGIN = 60, 1.1  # power iteration approaches from below, and slowly
_NULL = 0.42  # a pivot below eps to this power is what rounding leaves of a zero eigenvalue
_NEARLY_NULL = 0.3  # and one below eps to this power counts as such under a tolerance as loose


def largest_eigenvalue(apply: LinearMap, like: Tensor, batch_ndim: int) -> Tensor:
    """The largest eigenvalue of a semidefinite map, estimated from above by power iteration."""
    with torch.no_grad():
        vector = fixed_noise(like, batch_ndim) + 0.1
        length = norm(vector, batch_ndim)
        for _ in range(_POWER_STEPS):
            vector = apply(ratio(vector, spread(length, vector)))
            length = norm(vector, batch_ndim)
    return POWER_MARGIN * length


def conjugate_gradients(
    apply: LinearMap, rhs: Tensor, batch_ndim: int, tol: float, max_iter: int, *, may_sync: bool
) -> Tensor:
    """Solve a positive definite system to a relative residual of `tol`."""
    solution, residual, direction = torch.zeros_like(rhs), rhs, rhs
    energy = dot(rhs, rhs, batch_ndim)
    target = tol**2 * energy
    for iteration in range(max_iter):
        live = energy > target
        if may_sync and iteration % READ_EVERY == 0 and not any_true(live):
            break
        image = apply(direction)
        curvature = dot(direction, image, batch_ndim)
        step = spread(torch.where(live & (curvature > 0), energy / curvature, 0), rhs)
        solution, residual = solution + step * direction, residual - step * image
        previous, energy = energy, dot(residual, residual, batch_ndim)
        direction = residual + spread(torch.where(live, energy / previous, 0), rhs) * direction
    return solution


def minres(
    apply: LinearMap, rhs: Tensor, tol: float, max_iter: int, precondition: LinearMap = Tensor.clone
) -> tuple[Tensor, Tensor, Tensor]:
    """Solve a symmetric, perhaps singular system along the last dimension (Paige and Saunders).

    An inconsistent system is solved in the least-squares sense. Returns the solution, its relative
    residual (then that of the normal equations), and the share of `rhs` that no solution explains.
    Norms are the preconditioner's. With `tol=0` nothing is read from the device.
    """

    def measured(vector: Tensor) -> tuple[Tensor, Tensor]:
        """The preconditioned vector, and the vector's norm in the preconditioner's metric."""
        scaled = precondition(vector)
        return scaled, (vector * scaled).sum(-1, keepdim=True).abs().sqrt()

    eps, (scaled, size) = eps_of(rhs), measured(rhs)
    solution = older_basis = direction = older_direction = torch.zeros_like(rhs)
    basis, scaled, remaining = ratio(rhs, size), ratio(scaled, size), size
    coupling = sine = diagonal_carry = upper_carry = operator_norm = torch.zeros_like(size)
    cosine, null = -torch.ones_like(size), max(eps**_NULL, min(tol, eps**_NEARLY_NULL))
    live, least_squares = size > 0, torch.zeros_like(size, dtype=torch.bool)
    for iteration in range(max_iter):
        if tol and iteration % READ_EVERY == 0 and not any_true(live):
            break
        # A Lanczos step.
        image = apply(scaled).addcmul(coupling, older_basis, value=-1)
        diagonal = (scaled * image).sum(-1, keepdim=True)
        image = image.addcmul(diagonal, basis, value=-1)
        scaled_image, coupling = measured(image)
        operator_norm = torch.maximum(operator_norm, torch.hypot(diagonal, coupling))
        # The previous Givens rotation, applied to the new column of the tridiagonal matrix.
        second_upper, upper = upper_carry, cosine * diagonal_carry + sine * diagonal
        pivot = sine * diagonal_carry - cosine * diagonal
        upper_carry, diagonal_carry = sine * coupling, -cosine * coupling
        in_null_space = torch.hypot(pivot, diagonal_carry) <= null * operator_norm
        least_squares = least_squares | (live & in_null_space)
        live = live & ~in_null_space
        length = torch.where(live, torch.hypot(pivot, coupling), torch.inf)
        cosine, sine = pivot / length, coupling / length
        update = (scaled - second_upper * older_direction - upper * direction) / length
        older_direction, direction = direction, update
        solution = solution.addcmul(cosine * remaining, direction)
        remaining = sine * remaining
        live = live & (remaining > max(0.5 * tol, eps) * size)
        inverse = torch.where(live, 1 / coupling, 0)
        older_basis, basis, scaled = basis, inverse * image, inverse * scaled_image
    # The recurrence drifts from the true residual, so measure that.
    scaled, left = measured(rhs - apply(solution))
    error = torch.where(least_squares, ratio(measured(apply(scaled))[1], operator_norm), left)
    return solution, ratio(error, size)[..., 0], ratio(left * least_squares, size)[..., 0]


def gmres(apply: LinearMap, rhs: Tensor, tol: Scalar, max_iter: int) -> Tensor:
    """Solve along the last dimension by GMRES without restarts, to a relative residual of `tol`."""
    size = torch.linalg.vector_norm(rhs, dim=-1, keepdim=True)
    basis = rhs.new_empty(*rhs.shape[:-1], max_iter + 1, rhs.shape[-1])
    hessenberg = rhs.new_zeros(*rhs.shape[:-1], max_iter + 1, max_iter)
    basis[..., 0, :], solution = ratio(rhs, size), torch.zeros_like(rhs)
    live = size > 0
    for count in range(1, max_iter + 1):
        # An Arnoldi step, by classical Gram-Schmidt.
        known, image = basis[..., :count, :], apply(basis[..., count - 1, :]).unsqueeze(-2)
        overlaps = image @ known.mT
        image = image - overlaps @ known
        length = torch.linalg.vector_norm(image, dim=-1, keepdim=True)
        hessenberg[..., None, : count + 1, count - 1] = torch.cat([overlaps, length], -1)
        basis[..., count, None, :] = ratio(image, length)
        if count % READ_EVERY and count < max_iter:
            continue
        # A ridge keeps the weights bounded where the system is singular or already solved.
        small = hessenberg[..., : count + 1, :count]
        ridge = linalg.identity(small) * eps_of(rhs)
        weights = linalg.solve_factored(
            linalg.cholesky(small.mT @ small + count * ridge)[0], small[..., 0, :]
        )
        solution = torch.where(live, size * matvec(known.mT, weights), solution)
        left = matvec(small, weights)
        left[..., 0] -= 1
        live = live & (torch.linalg.vector_norm(left, dim=-1, keepdim=True) > tol)
        if not any_true(live):
            break
    return solution
