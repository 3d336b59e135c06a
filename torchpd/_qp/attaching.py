"""A piecewise problem's solution as a function of its data, by the one derivative rule."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._methods.guards import has_solution, screen
from .._methods.implicit import Conditions, Tensors, gradient_of, root
from .._methods.settings import Settings
from .._solution import Solution
from .._torch.solver import Named
from .conditions import on_central_path, with_projection
from .cones.product import decode
from .cones.rows import ConeRows
from .outcome import Sensitivities


def attached(solver: Any, data: Any, found: Solution, saved: Named, settings: Settings) -> Tensors:
    """The method of that name of `solver`, a `PiecewiseSolver`, whose module imports this one."""
    status, names, wide = found.status, list(solver.own_ndims), saved["held"].dtype
    solved, fixed = has_solution(status).unsqueeze(-1), solver.mapped(data, lambda t, _: t.detach())
    at, held = (torch.where(solved, t, 0) for t in (found.x.to(wide), saved["held"]))
    widened, smoothing = solver.mapped(fixed, lambda t, _: t.to(wide)), data.smoothing
    active, is_curved = solver.active(widened, held), data.cones or smoothing
    factors = {**saved, "held": held, "solved": solved[..., 0]}

    def stated(given: Tensors) -> Any:
        return data._replace(**dict(zip(names, given, strict=True)))

    def multipliers(given: Tensors, y: Tensor) -> Tensor:
        return torch.where(active, y, solver.capped(stated(given), at, held))

    def residual(z: Tensors, given: Tensors) -> Tensors:
        own = stated(given)
        if smoothing:
            return on_central_path(solver, own, cones, active, solved, z)
        return gradient_of(lambda z: solver.coupled(own, z[0], multipliers(given, z[1]), held), z)

    def sensitivities(of_x: Tensor, of_y: Tensor) -> Sensitivities:
        found = solver.sensitivities(fixed, at, factors, (of_x, of_y), settings, False)
        return found.only_where(factors["solved"]) if is_curved else found

    def solve(rhs: Tensors, transposed: bool) -> Tensors:
        grads, addend = screen([rhs[0], rhs[1] * active], status)
        found = sensitivities(*grads)
        solver.report_backward(data, found, settings.for_backward())
        v = pad(found.v, (0, held.shape[-1] - found.v.shape[-1]))
        return [part + addend.unsqueeze(-1) for part in (found.u, torch.where(active, v, 0))]

    conditions, z = Conditions(residual, solve), [at, held]
    if is_curved:
        total = held.shape[-1]
        cones = ConeRows(decode(data.cones), total - data.lower.shape[-1], total, held)
    if smoothing:
        with torch.no_grad():
            z = list(sensitivities(*map(torch.zeros_like, z))[:2])
        lower, upper = solver.intervals(widened)
        active = active | (z[1] != 0) | (lower.isfinite() & upper.isfinite())
    elif is_curved:
        active = active | cones.mask
        conditions = with_projection(conditions, solver, widened, cones, at, held)
    given = [getattr(data, name).to(wide) for name in names]
    x, y = root(z, given, lambda: conditions)
    if smoothing:  # the solution's value, with the central point's derivatives
        x, y = at + (x - x.detach()), held + (y - y.detach())
    dual = solver.signed(fixed, multipliers(given, y)[..., : found.dual.shape[-1]])
    return x.to(found.x.dtype), dual.to(found.x.dtype)
