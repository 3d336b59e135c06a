"""The optimality conditions of a cone program and of the central path, for the derivative rule."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._base.batch import largest, power_of_two
from .._methods.implicit import Conditions, Tensors, gradient_of
from .cones.rows import ConeRows
from .in_torch.central import Barrier


def with_projection(
    linear: Conditions, solver: Any, data: Any, cones: ConeRows, x: Tensor, y: Tensor
) -> Conditions:
    """In the cones, `linear` has the residual Kx − h and solves Ku − Hv = bottom.

    That residual becomes (P(y + ρ(Kx − h)) − y)/ρ, for the projection P on the dual cones. A change
    of variables gives the solve with its Jacobian, which is not symmetric.
    """
    rho = power_of_two(largest(y) / largest(x)).unsqueeze(-1)

    def residual(z: Tensors, given: Tensors) -> Tensors:
        gradient, gaps = linear.residual(z, given)
        moved = (cones.dual_projected(z[1] + rho * gaps) - z[1]) / rho
        return gradient, torch.where(cones.mask, moved, gaps)

    def products(u: Tensor, v: Tensor) -> Tensors:
        """Kᵀv and Ku."""
        return gradient_of(lambda z: solver.pairing(data, *z), [u, v])

    def solve(rhs: Tensors, transposed: bool) -> Tensors:
        top, bottom = rhs
        shift = rho * bottom * cones.mask
        if transposed:
            u, v = linear.solve(rhs, True)
            return u, v + rho * products(u, v)[1] * cones.mask - shift
        u, v = linear.solve([top + products(top, shift)[0], bottom], False)
        return u, v - shift

    return Conditions(residual, solve)


def on_central_path(
    solver: Any, data: Any, cones: ConeRows, active: Tensor, solved: Tensor, z: Tensors
) -> Tensors:
    """The residual, whose Jacobian is symmetric. Only the `active` rows have a bound."""

    def lagrangian(z: Tensors) -> Tensor:
        return solver.objective(data, z[0]) + solver.pairing(data, z[0], z[1] * active)

    gradient, image = gradient_of(lagrangian, z)
    inside = torch.where(cones.mask, cones.center(z[1]), 1)  # where the barrier is finite
    lower, upper = solver.intervals(data)
    wanted = Barrier(lower, upper, cones, data.smoothing).rows(z[1].where(active & solved, inside))
    return gradient, torch.where(active, image - wanted, 0)
