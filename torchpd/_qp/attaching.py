"""A piecewise problem's solution as a function of its data, by the one derivative rule."""

from __future__ import annotations

import abc
from collections.abc import Callable, Mapping

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._methods.guards import has_solution, screen
from .._methods.implicit import Conditions, Tensors, gradient_of, root
from .._methods.settings import Settings
from .._solution import Solution
from .._torch.solver import Named, Problem, Solver
from .conditions import Rows, on_central_path, with_projection
from .cones.rows import ConeRows
from .outcome import Sensitivities


class Attachable(Solver[Problem]):
    """Attributes:
    own_ndims: For each tensor of the problem, how many dimensions are not the batch's.
    """

    own_ndims: Mapping[str, int]

    @abc.abstractmethod
    def sensitivities(
        self,
        data: Problem,
        x: Tensor,
        saved: Named,
        grads: tuple[Tensor, Tensor],
        settings: Settings,
        of_matrix: bool,
    ) -> Sensitivities: ...

    @abc.abstractmethod
    def report_backward(self, data: Problem, found: Sensitivities, settings: Settings) -> None: ...

    @abc.abstractmethod
    def signed(self, data: Problem, y: Tensor) -> Tensor:
        """The layer's dual from the leading entries of y, and the other way round."""

    @abc.abstractmethod
    def active(self, data: Problem, held: Tensor) -> Tensor:
        """The rows that these multipliers hold at a bound."""

    @abc.abstractmethod
    def coupled(self, data: Problem, x: Tensor, y: Tensor, sides: Tensor) -> Tensor:
        """The smooth cost plus y·(Kx − bound), at the bounds that `sides` point to."""

    def capped(self, data: Problem, x: Tensor, held: Tensor) -> Tensor | float:
        """The multipliers of the rows that are not active."""
        return 0.0

    def curved(self, data: Problem, held: Tensor) -> tuple[Rows, ConeRows] | None:
        """What the derivative rule needs beyond `coupled`, for cones or the central path."""
        return None

    def mapped(self, data: Problem, change: Callable[[Tensor, int], Tensor]) -> Problem:
        """With `change(tensor, own_ndim)` applied to each tensor."""
        tensors = [change(getattr(data, name), own) for name, own in self.own_ndims.items()]
        # The compiler of torch 2.6 cannot slice a named tuple.
        return self.problem(*tensors, *list(data)[len(tensors) :])  # type: ignore[call-overload]

    def attached(self, data: Problem, found: Solution, saved: Named, settings: Settings) -> Tensors:
        status, names, wide = found.status, list(self.own_ndims), saved["held"].dtype
        solved, fixed = (
            has_solution(status).unsqueeze(-1),
            self.mapped(data, lambda t, _: t.detach()),
        )
        at, held = (torch.where(solved, t, 0) for t in (found.x.to(wide), saved["held"]))
        widened = self.mapped(fixed, lambda t, _: t.to(wide))
        active, curved = self.active(widened, held), self.curved(widened, held)
        smoothing = getattr(data, "smoothing", 0.0)
        factors = {**saved, "held": held, "solved": solved[..., 0]}

        def stated(given: Tensors) -> Problem:
            return data._replace(**dict(zip(names, given, strict=True)))

        def multipliers(given: Tensors, y: Tensor) -> Tensor:
            return torch.where(active, y, self.capped(stated(given), at, held))

        def residual(z: Tensors, given: Tensors) -> Tensors:
            own = stated(given)
            return gradient_of(lambda z: self.coupled(own, z[0], multipliers(given, z[1]), held), z)

        def sensitivities(of_x: Tensor, of_y: Tensor) -> Sensitivities:
            found = self.sensitivities(fixed, at, factors, (of_x, of_y), settings, False)
            return found.only_where(solved) if curved else found

        def solve(rhs: Tensors, transposed: bool) -> Tensors:
            (of_x, of_y), addend = screen([rhs[0], rhs[1] * active], status)
            found = sensitivities(of_x, of_y)
            self.report_backward(data, found, settings.for_backward())
            v = pad(found.v, (0, held.shape[-1] - found.v.shape[-1]))
            return [part + addend.unsqueeze(-1) for part in (found.u, torch.where(active, v, 0))]

        conditions, z = Conditions(residual, solve), [at, held]
        if curved and smoothing:
            with torch.no_grad():
                z = list(sensitivities(torch.zeros_like(at), torch.zeros_like(held))[:2])
            (rows, cones), (lower, upper) = curved, curved[0].intervals(list(widened)[: len(names)])
            active = active | (z[1] != 0) | (lower.isfinite() & upper.isfinite())
            conditions = Conditions(on_central_path(rows, cones, smoothing, active, solved), solve)
        elif curved:
            active = active | curved[1].mask
            conditions = with_projection(
                conditions, curved[0], list(widened)[: len(names)], curved[1], at, held
            )
        given = [getattr(data, name).to(wide) for name in names]
        x, y = root(z, given, lambda: conditions)
        if smoothing:  # the solution's value, with the central point's derivatives
            x, y = at + (x - x.detach()), held + (y - y.detach())
        dual = self.signed(fixed, multipliers(given, y)[..., : found.dual.shape[-1]])
        return x.to(found.x.dtype), dual.to(found.x.dtype)
