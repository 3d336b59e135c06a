"""Implicit differentiation of a general problem.

At a solution the residuals Rᵢ = xᵢ − prox(xᵢ − tᵢ(∇ᵢ − Aᵢᵀλ)) and R = Σ Aᵢxᵢ − b vanish. With Jᵢ
the prox's Jacobian and Hᵢ the Hessian, their adjoint system in (aᵢ, μ) is

    aᵢ − (I − tᵢHᵢ)Jᵢaᵢ + Aᵢᵀμ = ∂loss/∂xᵢ,      −Σ tᵢAᵢJᵢaᵢ = ∂loss/∂λ.

Multiplying the first equation by Jᵢ makes the system symmetric, which suits MINRES.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from .._base.batch import flatten, norm, positive_or, ratio, select, spread, variation_share
from .._base.host import any_true
from .._base.krylov import LinearMap, minres
from .._solution import Solution, Status, report_doubt, report_not_unique
from .entrywise import measure_entries
from .guards import has_solution, report_backward, screen
from .implicit import FirstOrder, Tensors, root_of_closure
from .optimality import measure
from .problem import Point, Problem
from .scales import Scales
from .settings import Settings
from .ties import Kinks, find_kinks, held_at_kinks, is_not_unique

_BALANCE = 0.3  # of the multipliers' natural scale; it took fewest steps on imaging problems
_OFFSET_SHARE = 1e-3
_UNEXPLAINED = 10  # a residual this far above MINRES's own is outside the system's range
_CONTESTED = (
    "have more entries on kinks than the constraints leave room for, so the gradient of the "
    "operators and of b holds only for changes that keep them all there: smooth the kinks, or "
    "detach that data"
)


class _Adjoint:
    def __init__(
        self, problem: Problem, point: Point, scales: Scales, residual: Tensor | None
    ) -> None:
        """Ties are looked for within the forward `residual`, if that was checked."""
        self.problem, self.point = problem, point
        measures = measure(problem, point, scales)
        self.steps, share = [], variation_share(point.variables[-1], problem.batch_ndim)
        share = share.where(share < _OFFSET_SHARE, 1)  # an offset is no length
        for i, block in enumerate(problem.blocks):
            guess = scales.penalty * block.squared_norm
            stiffness = positive_or(measures.slopes[i] / (share * measures.lengths[i]), guess)
            self.steps.append(positive_or(1 / (scales.curvature(block) + stiffness), 1.0))
        self.kinks: list[Kinks] = []
        if residual is not None:
            entries = measure_entries(problem, point, scales, measures).blocks
            parts = zip(problem.blocks, point.variables, entries, strict=True)
            self.kinks = [find_kinks(b, x, point.dual, own, residual) for b, x, own in parts]

    def arguments(self, variables: Tensors, dual: Tensor) -> list[Tensor]:
        """Of each block's prox, on the side of its ties where they are held."""
        arguments = []
        for index, (block, x) in enumerate(zip(self.problem.blocks, variables, strict=True)):
            step = spread(self.steps[index], x)
            v = x - step * (block.gradient(x) - block.operator.adjoint(dual))
            if self.kinks:
                v = self.kinks[index].held_for(block, step) + (v - v.detach())
            arguments.append(v)
        return arguments

    def residuals(self, variables: Tensors, dual: Tensor) -> list[Tensor]:
        """With the graph to the problem's data."""
        arguments = self.arguments(variables, dual)
        parts = zip(self.problem.blocks, variables, arguments, self.steps, strict=True)
        violation = self.problem.violation(self.problem.point(tuple(variables)).images)
        return [*(x - block.prox(v, spread(step, v)) for block, x, v, step in parts), violation]

    def jacobians(self) -> list[LinearMap]:
        arguments = self.arguments(self.point.variables, self.point.dual)
        parts = zip(self.problem.blocks, arguments, self.steps, strict=True)
        return [block.prox_jacobian(v, spread(step, v)) for block, v, step in parts]

    def untransposed(self, rhs: Tensors, transposed: Callable[[Tensors], Tensors]) -> Tensors:
        """The moves ẋᵢ = ρᵢ + tᵢJᵢaᵢ and λ̇ = −μ, for an (aᵢ, μ) of the adjoint system."""
        blocks, (*own, of_rows) = self.problem.blocks, rhs
        steps = [spread(step, part) for step, part in zip(self.steps, own, strict=True)]
        parts = zip(blocks, self.point.variables, own, steps, strict=True)
        grads = [part / step - block.hessian(x)(part) for block, x, part, step in parts]
        image = sum(block.operator(part) for block, part in zip(blocks, own, strict=True))
        *adjoints, multiplier = transposed([*grads, image - of_rows])
        moves = zip(own, steps, self.jacobians(), adjoints, strict=True)
        return [*(part + step * J(a) for part, step, J, a in moves), -multiplier]

    def solve(
        self, grads: list[Tensor], tol: float, max_iter: int, crossing: bool
    ) -> tuple[list[Tensor], Tensor, Tensor, Tensor]:
        """The adjoints, the relative residual, whether the system has no solution, and whether
        several held entries could each be the one to cross.

        `crossing` asks for a μ that is right also where the constraints alone move held entries.
        """
        blocks, batch_ndim = self.problem.blocks, self.problem.batch_ndim
        indices = range(len(blocks))
        steps = [spread(step, grad) for step, grad in zip(self.steps, grads, strict=False)]
        roots = [step.sqrt() for step in steps]
        J = self.jacobians()
        H = [block.hessian(x) for block, x in zip(blocks, self.point.variables, strict=True)]
        A = [block.operator for block in blocks]
        gains = (step * block.squared_norm for step, block in zip(self.steps, blocks, strict=True))
        balance = _BALANCE * spread(functools.reduce(torch.maximum, gains).rsqrt(), grads[-1])

        def pack(parts: list[Tensor]) -> Tensor:
            return torch.cat([flatten(part, batch_ndim) for part in parts], -1)

        def unpack(vector: Tensor) -> list[Tensor]:
            pieces = vector.split([grad.shape[batch_ndim:].numel() for grad in grads], -1)
            return [piece.reshape(grad.shape) for piece, grad in zip(pieces, grads, strict=True)]

        def couple(i: int, free: Tensor, multiplier: Tensor) -> Tensor:
            return steps[i] * H[i](free) - free + roots[i] * A[i].adjoint(multiplier)

        def apply(vector: Tensor) -> Tensor:
            *scaled, multiplier = unpack(vector)
            free = [J[i](scaled[i]) for i in indices]
            rows = [free[i] + J[i](couple(i, free[i], balance * multiplier)) for i in indices]
            return pack([*rows, balance * sum(A[i](roots[i] * free[i]) for i in indices)])

        def adjoints_for(scaled: list[Tensor], multiplier: Tensor) -> list[Tensor]:
            """The symmetric system fixes only Jᵢaᵢ; the original equation gives the rest."""
            return [grads[i] - couple(i, J[i](scaled[i]), multiplier) / roots[i] for i in indices]

        def apply_crossing(vector: Tensor) -> Tensor:
            *scaled, change = unpack(vector)
            pulls = [roots[i] * A[i].adjoint(balance * change) for i in indices]
            moves = (roots[i] * (J[i](scaled[i]) + crossable[i] * pulls[i]) for i in indices)
            image = sum(A[i](move) for i, move in enumerate(moves))
            return pack([*(J[i](pulls[i]) for i in indices), balance * image])

        rhs = pack([*(roots[i] * J[i](grads[i]) for i in indices), -balance * grads[-1]])
        vector, residual, _ = minres(apply, rhs, tol, max_iter)
        *scaled, multiplier = unpack(vector)
        multiplier = balance * multiplier
        adjoints = adjoints_for(scaled, multiplier)
        left = ratio(norm(rhs - apply(vector), batch_ndim), norm(rhs, batch_ndim))
        inconsistent = left > _UNEXPLAINED * residual.clamp(min=tol)
        crossable = list(map(held_at_kinks, blocks, self.point.variables, J)) if crossing else []
        contested = torch.zeros_like(inconsistent)
        if any(map(any_true, crossable)):
            # Where the free entries leave μ open, a change of A or b drags held entries across
            # their kinks. Those are then free too, so μ is chosen to make their aᵢ vanish.
            image = sum(A[i](steps[i] * crossable[i] * adjoints[i]) for i in indices)
            rhs = pack([*map(torch.zeros_like, scaled), balance * image])
            vector, crossing_residual, _ = minres(apply_crossing, rhs, tol, max_iter)
            multiplier = multiplier + balance * unpack(vector)[-1]
            before, adjoints = pack(adjoints), adjoints_for(scaled, multiplier)
            residual, after = torch.maximum(residual, crossing_residual), pack(adjoints)
            held = pack([mask.expand_as(a) for mask, a in zip(crossable, adjoints, strict=True)])
            unmet = (held * (after - before) * after).abs().sum(-1)
            contested = unmet > tol**0.5 * before.square().sum(-1)
        return [*adjoints, multiplier], residual, inconsistent, contested


def attach_gradient(
    layer: str,
    problem: Problem,
    scales: Scales,
    solution: Solution,
    settings: Settings,
    ridge: str | None,
) -> Solution:
    """The same solution, differentiable with respect to everything in the problem.

    `ridge` is the advice for a solution that is not unique; None accepts those.
    """
    checked, on_failure = settings.tol > 0, settings.on_failure
    tol, max_iter = settings.backward_tol, settings.backward_max_iter
    values, solved = (*solution.x, solution.dual), has_solution(solution.status)
    centers = (*(block.center for block in problem.blocks), torch.zeros_like(solution.dual))
    *safe, safe_dual = select(solved, values, centers)
    with torch.no_grad():
        point = problem.point(tuple(safe), safe_dual)
        accuracy = torch.where(solved, solution.residual, 0) if checked else None
        adjoint = _Adjoint(problem, point, scales, accuracy)
    crossing = False

    def inverse(grads: Tensors, crossing: bool) -> Tensors:
        usable, addend = screen(grads, solution.status)
        results, residual, ambiguous, contested = adjoint.solve(usable, tol, max_iter, crossing)
        judged = solved
        if ridge is not None and checked and tol and on_failure != "ignore":
            used = sum(norm(grad, problem.batch_ndim) for grad in usable) > 0
            asked = (solution.status == int(Status.SOLVED)) & used
            ambiguous = ambiguous | is_not_unique(problem, point, adjoint.kinks, asked)
            report_not_unique(layer, ambiguous, ridge, on_failure)
            report_doubt(layer, contested & asked & ~ambiguous, _CONTESTED, on_failure)
            judged = solved & ~ambiguous
        report_backward(layer, torch.where(judged, residual, 0), tol, on_failure)
        return [spread(addend, r) + torch.where(spread(solved, r), r, 0) for r in results]

    def first() -> FirstOrder:
        nonlocal crossing
        residuals = adjoint.residuals(point.variables, point.dual)
        crossing = checked and tol > 0 and residuals[-1].requires_grad
        return FirstOrder(residuals, lambda grads: [-part for part in inverse(grads, crossing)])

    def residual(z: Tensors) -> Tensors:
        *variables, dual = select(solved, tuple(z), centers)
        return adjoint.residuals(variables, dual)

    def solve(rhs: Tensors, transposed: bool) -> Tensors:
        if transposed:
            return inverse(rhs, crossing)
        return adjoint.untransposed(rhs, lambda grads: inverse(grads, False))

    *variables, dual = root_of_closure(values, first, lambda: (residual, solve))
    return solution._replace(x=tuple(variables), dual=dual)
