"""The optimality conditions of a piecewise problem, with its active rows held."""

from __future__ import annotations

import abc

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._methods.guards import has_solution, screen
from .._methods.implicit import Conditions, Tensors, gradient_of, root
from .._methods.settings import Settings
from .._solution import Solution
from .._torch.solver import Named, Problem
from .solver import PiecewiseSolver


class WithLagrangian(PiecewiseSolver[Problem]):
    @abc.abstractmethod
    def active(self, data: Problem, held: Tensor) -> Tensor:
        """The rows that these multipliers hold at a bound."""

    @abc.abstractmethod
    def coupled(self, data: Problem, x: Tensor, y: Tensor, sides: Tensor) -> Tensor:
        """The smooth cost plus y·(Kx − bound), at the bounds that `sides` point to."""

    def capped(self, data: Problem, x: Tensor, held: Tensor) -> Tensor | float:
        """The multipliers of the rows that are not active."""
        return 0.0

    def attached(self, data: Problem, found: Solution, saved: Named, settings: Settings) -> Tensors:
        status, names, wide = found.status, list(self.own_ndims), saved["held"].dtype
        solved, fixed = (
            has_solution(status).unsqueeze(-1),
            self.mapped(data, lambda t, _: t.detach()),
        )
        at, held = (torch.where(solved, t, 0) for t in (found.x.to(wide), saved["held"]))
        active = self.active(self.mapped(fixed, lambda t, _: t.to(wide)), held)

        def stated(given: Tensors) -> Problem:
            return data._replace(**dict(zip(names, given, strict=True)))

        def multipliers(given: Tensors, y: Tensor) -> Tensor:
            return torch.where(active, y, self.capped(stated(given), at, held))

        def residual(z: Tensors, given: Tensors) -> Tensors:
            own = stated(given)
            return gradient_of(lambda z: self.coupled(own, z[0], multipliers(given, z[1]), held), z)

        def solve(rhs: Tensors, transposed: bool) -> Tensors:
            (of_x, of_y), addend = screen([rhs[0], rhs[1] * active], status)
            factors = {**saved, "held": held}
            found = self.sensitivities(fixed, at, factors, (of_x, of_y), settings, False)
            self.report_backward(found.residual, found.singular, settings.for_backward())
            v = pad(found.v, (0, held.shape[-1] - found.v.shape[-1]))
            return [part + addend.unsqueeze(-1) for part in (found.u, torch.where(active, v, 0))]

        given = [getattr(data, name).to(wide) for name in names]
        x, y = root([at, held], given, lambda: Conditions(residual, solve))
        dual = self.dual_signs(fixed) * multipliers(given, y)[..., : found.dual.shape[-1]]
        return x.to(found.x.dtype), dual.to(found.x.dtype)
