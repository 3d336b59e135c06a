"""The linearized problem: min ½⟨u, Hu⟩ − ⟨force, u⟩ + Σ tangentᵢ(Aᵢu + offsetᵢ).

On signals Algorithm 2 solves it fastest, since it adapts its penalties. MINRES takes what that
leaves: it copes with a loose bound in the x-update, and it can tell that there is no solution.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.batch import packed, select, spread, unpacked
from ..._base.host import any_true
from ..._base.krylov import minres
from ..._methods.loop import iterate
from ..._methods.problem import symmetric_jacobian
from ..._methods.settings import Settings
from ..iteration import Termwise
from ..optimality import DRIFT_SLACK
from ..splitting import Link, Splitting, total_force
from .tangent import TermTangent

_PATIENCE = 700  # iterations of Algorithm 2; on photos it mostly needs 200 to 600
_LAST = 4000  # beyond that it goes on if an error that falls like 1 / k² would end by then
_UNBALANCED_LOAD = 10  # times `backward_tol`: a smaller share of the load is dropped quietly
_KRYLOV_SHARE = 0.01  # of `backward_tol`, since the residual of MINRES understates its error


class Load(NamedTuple):
    force: Tensor
    offsets: Sequence[Tensor]


class Response(NamedTuple):
    """The first three are the minimizer, the tangents' arguments and their subgradients."""

    x: Tensor
    arguments: Sequence[Tensor]
    subgradients: Sequence[Tensor]
    residual: Tensor  # as `backward_tol` bounds it
    is_unbalanced: Tensor  # whether the load has a part along moves that nothing resists
    iterations: Tensor  # of Algorithm 2, or zero where it did not get there


class Linearized:
    """`penalties` need only be of the right order. `settings` are those of the backward pass."""

    def __init__(
        self,
        problem: Splitting,
        x: Tensor,
        tangents: Sequence[TermTangent],
        penalties: Sequence[Tensor],
        settings: Settings,
    ) -> None:
        self.problem, self.x, self.tangents = problem._replace(terms=tangents), x, tangents
        self.penalties, self.settings = penalties, settings
        self.hessian = symmetric_jacobian(problem.gradient, x)

    def unloaded(self) -> Load:
        """A load of zeros."""
        return Load(torch.zeros_like(self.x), [torch.zeros_like(t.point) for t in self.tangents])

    def response(self, load: Load, asked: Tensor, near: Response | None = None) -> Response:
        """The solution for this load, in the problems that are `asked`.

        `near` is that of a similar active set, from which the iteration starts.
        """
        nothing = self.unloaded()
        if self.problem.is_vector:
            return self.by_minres(select(asked, load, nothing))
        is_easy, start, past = asked, nothing, self.problem.batch()
        if near is not None:
            is_easy, past = asked & (near.iterations > 0), near.iterations
            start = select(is_easy, Load(near.x, near.subgradients), nothing)
        found = self._by_splitting(select(is_easy, load, nothing), start, past)
        is_hard = asked & (~is_easy | ~(found.residual <= self.settings.tol))
        if not (self.settings.tol and any_true(is_hard)):
            return found
        return select(is_hard, self.by_minres(select(is_hard, load, nothing)), found)

    def _by_splitting(self, load: Load, start: Load, past: Tensor) -> Response:
        """The response by Algorithm 2, which gives up on problems that would take too long."""
        pairs, settings = zip(self.problem.links, load.offsets, strict=True), self.settings
        loaded = self.problem._replace(
            links=[Link(link.operator, offset) for link, offset in pairs],
            gradient=lambda u: self.hessian(u) - load.force,
        )
        zero = self.problem.batch()
        settings = settings._replace(tol=settings.tol / DRIFT_SLACK)
        method = Termwise(loaded, *start, settings, self.penalties, past=past, is_adjoint=True)
        method.adapts = settings.tol > 0  # fixed steps keep their released penalties

        def is_overdue(done: int) -> bool:
            """The nearer that a problem is to its end, the longer it may take."""
            excess = method.errors.residual / settings.tol
            return done > _PATIENCE and not any_true((excess > 1) & (excess * done**2 < _LAST**2))

        method.is_overdue = is_overdue if settings.tol else None
        found = iterate(method, zero)
        u, _, points, subgradients, _ = found.x
        residual = DRIFT_SLACK * found.residual
        return Response(u, points, subgradients, residual, zero != 0, found.iterations.clamp(min=1))

    def by_minres(self, load: Load) -> Response:
        """The response by MINRES, on the gradient of the augmented Lagrangian by u and the
        multipliers.
        """
        problem, count, like = self.problem, self.problem.batch_ndim, [self.x, *load.offsets]
        betas = list(map(spread, self.penalties, load.offsets))
        remainders = [t.torchpd_remainder(1 / b) for t, b in zip(self.tangents, betas, strict=True)]
        inverse = problem.bounds.inverse([*self.penalties, *problem.curvatures])

        def pushed(arguments: Sequence[Tensor], multipliers: Sequence[Tensor]) -> list[Tensor]:
            each = zip(remainders, betas, arguments, multipliers, strict=True)
            return [remainder(s.addcmul(beta, a)) for remainder, beta, a, s in each]

        def gradient(force: Tensor, arguments: Sequence[Tensor], s: Sequence[Tensor]) -> Tensor:
            q = pushed(arguments, s)
            rows = [(new - old) / beta for new, old, beta in zip(q, s, betas, strict=True)]
            return packed([total_force(problem.links, q, force), *rows], count)

        def apply(vector: Tensor) -> Tensor:
            u, *multipliers = unpacked(vector, like)
            return gradient(self.hessian(u), [A(u) for A, _ in problem.links], multipliers)

        def precondition(vector: Tensor) -> Tensor:
            force, *rows = unpacked(vector, like)
            return packed([inverse(force), *map(torch.mul, betas, rows)], count)

        rhs = -gradient(-load.force, load.offsets, self.unloaded().offsets)
        tol, max_iter = _KRYLOV_SHARE * self.settings.tol, self.settings.max_iter
        found, residual, unbalanced = minres(apply, rhs, tol, max_iter, precondition)
        u, *multipliers = unpacked(found, like)
        arguments = [A(u) + e for (A, _), e in zip(problem.links, load.offsets, strict=True)]
        is_unbalanced = unbalanced > _UNBALANCED_LOAD * self.settings.tol
        none = torch.zeros_like(residual, dtype=torch.int64)
        return Response(u, arguments, pushed(arguments, multipliers), residual, is_unbalanced, none)
