"""A piecewise problem's solution as a function of its data, by the one derivative rule.

The unknowns are z = (x, y). The conditions say that the Lagrangian's gradient is zero, and that
each active row has the value that it should: its bound, or with smoothing that of the central path.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base.batch import largest, power_of_two
from .._methods.guards import has_solution
from .._methods.implicit import Conditions, Tensors, gradient_of, root
from .._methods.settings import Settings
from .._solution import Solution
from .._torch.solver import Named
from .in_torch.central import Barrier
from .outcome import Incoming
from .piecewise import Piecewise, zero_unless


def attached(solver: Any, data: Any, found: Solution, saved: Named, settings: Settings) -> Tensors:
    """x and the dual, with derivatives of any order. `solver` is a `PiecewiseSolver`."""
    solved, smoothing = has_solution(found.status), data.smoothing
    data = solver.widened(data)
    fixed = solver.mapped(data, lambda part, _: part.detach())
    x, y = z = zero_unless(solved, (found.x.to(saved["held"]), saved["held"]))
    incoming = Incoming(x, y, found.status, saved, (0 * x, 0 * y))
    limits = solver.limits(fixed)
    active, cones = limits.active(y), limits.cones
    # The cap at which an inactive multiplier is. If the cap of |x| is zero, x tells the side.
    sides = y.where(y != 0, pad(x, (limits.k_rows - limits.variables, 0))).sign()
    if smoothing:  # every row with a bound is active on the central path
        with torch.no_grad():
            z = zero_unless(solved, solver.sensitivities(fixed, incoming, settings)[:2])
        active = active | (z[1] != 0) | (limits.lower.isfinite() & limits.upper.isfinite())

    def multipliers(limits: Piecewise, own: Tensor) -> Tensor:
        return own.where(active, 0 if limits.cap is None else sides * limits.cap)

    def residual(z: Tensors, tensors: Tensors) -> Tensors:
        own = solver.with_tensors(data, tensors)
        limits = solver.limits(own)
        gradient, image = gradient_of(
            lambda z: solver.smooth_cost(own, z[0]) + (z[1] * solver.image(own, z[0])).sum(-1),
            [z[0], multipliers(limits, z[1])],
        )
        wanted = limits.target(y)
        if smoothing:
            barrier = Barrier(limits, smoothing)
            inside = torch.where(barrier.cones.mask, barrier.cones.center(y), 1)  # keeps it finite
            wanted = barrier.rows(z[1].where(active & solved.unsqueeze(-1), inside))
        gaps = torch.where(active, image - wanted, 0)
        if is_projected:
            gaps = gaps.where(~cones.mask, (cones.dual_projected(z[1] + rho * gaps) - z[1]) / rho)
        return gradient, gaps

    def symmetric_solve(rhs: Tensors, transposed: bool) -> Tensors:
        """The backward pass's own solve, which serves both the Jacobian and its transpose."""
        asked = incoming._replace(grads=(rhs[0], rhs[1] * active))
        found = solver.reported_sensitivities(fixed, asked, settings)
        # An SVM that was solved in the span of its samples has fewer rows.
        return found.u, pad(found.v, (0, limits.k_rows - found.v.shape[-1])).where(active, 0)

    def products(u: Tensor, v: Tensor) -> Tensors:
        """Kᵀv and Ku."""
        return gradient_of(lambda z: z[1] * solver.image(fixed, z[0]), [u, v])

    def projected_solve(rhs: Tensors, transposed: bool) -> Tensors:
        """The solve with the projection equation's Jacobian, by a change of variables."""
        top, bottom = rhs
        shift = rho * bottom * cones.mask
        if transposed:
            u, v = symmetric_solve(rhs, True)
            return u, v + rho * products(u, v)[1] * cones.mask - shift
        u, v = symmetric_solve([top + products(top, shift)[0], bottom], False)
        return u, v - shift

    # A cone's condition is y = P(y + ρ(Kx − h)), for the projection P on its dual and any ρ > 0.
    is_projected, rho = cones and not smoothing, power_of_two(largest(y) / largest(x)).unsqueeze(-1)
    conditions = Conditions(residual, projected_solve if is_projected else symmetric_solve)
    at_x, at_y = root(z, solver.tensors(data), lambda: conditions)
    if smoothing:  # the solution's value, with the central point's derivatives
        at_x, at_y = x + (at_x - at_x.detach()), y + (at_y - at_y.detach())
    dual = multipliers(solver.limits(data), at_y)[..., : found.dual.shape[-1]]
    return at_x.to(found.x), solver.signed(fixed, dual).to(found.x)
