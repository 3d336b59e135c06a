"""Implicit differentiation of a general problem.

At a solution the residuals Rᵢ = xᵢ − prox(xᵢ − tᵢ(∇ᵢ − Aᵢᵀλ)) and R = Σ Aᵢxᵢ − b vanish. They are
evaluated once under autograd, so that every tensor they touch is reached, and receive minus the
solution (aᵢ, μ) of the adjoint system. With Jᵢ the prox's Jacobian and Hᵢ the Hessian, that is

    aᵢ − (I − tᵢHᵢ)Jᵢaᵢ + Aᵢᵀμ = ∂loss/∂xᵢ,      −Σ tᵢAᵢJᵢaᵢ = ∂loss/∂λ.

Multiplying the first equation by Jᵢ makes the system symmetric, which suits MINRES.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base.batch import flatten, positive_or, select, spread
from .._base.host import without_autocast
from .._base.krylov import minres
from .._methods.optimality import measure
from .._methods.problem import Point, Problem
from .._methods.scales import Scales
from .._solution import Solution
from .guards import Final, has_solution, screen

Reporter = Callable[[Tensor], None]  # told each problem's relative residual


class _Adjoint:
    def __init__(self, problem: Problem, point: Point, scales: Scales) -> None:
        self.problem, self.point = problem, point
        measures = measure(problem, point, scales)
        self.steps = []
        for block, length, slope in zip(
            problem.blocks, measures.lengths, measures.slopes, strict=True
        ):
            curvature = scales.curvature(block)
            stiffness = positive_or(slope / length, scales.penalty * block.squared_norm)
            self.steps.append(positive_or(1 / (curvature + stiffness), 1.0))

    def arguments(self) -> list[Tensor]:
        """Of each block's prox."""
        return [
            x - spread(step, x) * (block.gradient(x) - block.operator.adjoint(self.point.dual))
            for block, x, step in zip(
                self.problem.blocks, self.point.variables, self.steps, strict=True
            )
        ]

    def residuals(self) -> list[Tensor]:
        """Up to constants, and with the graph to the problem's data."""
        blocks, variables = self.problem.blocks, self.point.variables
        parts = zip(blocks, self.arguments(), self.steps, strict=True)
        violation = self.problem.violation(self.problem.point(variables).images)
        return [*(-block.prox(v, spread(step, v)) for block, v, step in parts), violation]

    def solve(self, grads: list[Tensor], tol: float, max_iter: int) -> tuple[list[Tensor], Tensor]:
        blocks, batch_ndim = self.problem.blocks, self.problem.batch_ndim
        indices = range(len(blocks))
        steps = [spread(step, grad) for step, grad in zip(self.steps, grads, strict=False)]
        roots = [step.sqrt() for step in steps]
        J = [b.prox_jacobian(v, t) for b, v, t in zip(blocks, self.arguments(), steps, strict=True)]
        H = [block.hessian(x) for block, x in zip(blocks, self.point.variables, strict=True)]
        A = [block.operator for block in blocks]
        gains = (step * block.squared_norm for step, block in zip(self.steps, blocks, strict=True))
        # Of the scales tried on imaging problems, a third of the natural one took fewest steps.
        balance = 0.3 * spread(functools.reduce(torch.maximum, gains).rsqrt(), grads[-1])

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

        rhs = pack([*(roots[i] * J[i](grads[i]) for i in indices), -balance * grads[-1]])
        vector, residual = minres(apply, rhs, tol, max_iter)
        *scaled, multiplier = unpack(vector)
        multiplier = balance * multiplier
        # The symmetric system fixes only Jᵢaᵢ; the original equation gives the rest.
        adjoints = [grads[i] - couple(i, J[i](scaled[i]), multiplier) / roots[i] for i in indices]
        return [*adjoints, multiplier], residual


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solve: Any, values: tuple[Tensor, ...], *residuals: Tensor) -> Any:
        ctx.solve = solve
        ctx.save_for_backward(*residuals)
        return tuple(value.clone() for value in values)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        with torch.no_grad(), without_autocast(grads[0].device):
            results = ctx.solve(grads)
        if torch.is_grad_enabled():
            results = [Final.apply(result, *grads, *ctx.saved_tensors) for result in results]
        return None, None, *results


def attach_gradient(
    problem: Problem,
    scales: Scales,
    solution: Solution,
    tol: float,
    max_iter: int,
    report: Reporter,
) -> Solution:
    """The same solution, differentiable with respect to everything in the problem."""
    values = (*solution.x, solution.dual)
    safe = select(has_solution(solution.status), values, tuple(map(torch.zeros_like, values)))
    with torch.no_grad():
        adjoint = _Adjoint(problem, problem.point(safe[:-1], safe[-1]), scales)
    residuals = adjoint.residuals()
    if not any(residual.requires_grad for residual in residuals):
        return solution

    def solve(grads: tuple[Tensor, ...]) -> list[Tensor]:
        usable, addend = screen(grads, solution.status)
        results, residual = adjoint.solve(usable, tol, max_iter)
        solved = has_solution(solution.status)
        report(torch.where(solved, residual, 0))
        return [spread(addend, r) - torch.where(spread(solved, r), r, 0) for r in results]

    *variables, dual = _Implicit.apply(solve, values, *residuals)
    return solution._replace(x=tuple(variables), dual=dual)
