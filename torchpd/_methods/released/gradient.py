"""The implicit gradient of a problem on whole blocks under `tol=0`, as it was released.

It is a fixed number of MINRES steps, so it is an iterate too, and must stay as it is. At a solution
the residuals Rᵢ = xᵢ − prox(xᵢ − tᵢ(∇ᵢ − Aᵢᵀλ)) and R = Σ Aᵢxᵢ − b vanish. With Jᵢ the prox's
Jacobian and Hᵢ the Hessian, their adjoint system in (aᵢ, μ) is

    aᵢ − (I − tᵢHᵢ)Jᵢaᵢ + Aᵢᵀμ = ∂loss/∂xᵢ,      −Σ tᵢAᵢJᵢaᵢ = ∂loss/∂λ.

Multiplying the first equation by Jᵢ makes it symmetric.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._base.batch import packed, spread, unpacked
from ..._base.krylov import minres
from ..implicit import FirstOrder, Tensors
from ..problem import Point, Problem

_MULTIPLIER_SHARE = (
    0.3  # of the multipliers' natural scale; it took fewest steps on imaging problems
)


def first_order(problem: Problem, point: Point, steps: Sequence[Tensor], count: int) -> FirstOrder:
    """`steps` are the tᵢ, per problem. It takes the gradients of the variables and of the dual."""
    blocks, batch_ndim, (x, _, dual) = problem.blocks, problem.batch_ndim, point
    gains = (step * block.squared_norm for step, block in zip(steps, blocks, strict=True))
    balance = _MULTIPLIER_SHARE * spread(functools.reduce(torch.maximum, gains).rsqrt(), dual)
    t, A, each = list(map(spread, steps, x)), [b.operator for b in blocks], range(len(blocks))
    v = [x[i] - t[i] * (blocks[i].gradient(x[i]) - A[i].adjoint(dual)) for i in each]

    def gradients(grads: Tensors) -> Tensors:
        J = [blocks[i].prox_jacobian(v[i].detach(), t[i]) for i in each]
        H, roots = [blocks[i].hessian(x[i]) for i in each], [step.sqrt() for step in t]

        def coupled(i: int, free: Tensor, multiplier: Tensor) -> Tensor:
            return t[i] * H[i](free) - free + roots[i] * A[i].adjoint(balance * multiplier)

        def apply(vector: Tensor) -> Tensor:
            *scaled, multiplier = unpacked(vector, grads)
            free = [J[i](scaled[i]) for i in each]
            rows = [free[i] + J[i](coupled(i, free[i], multiplier)) for i in each]
            image = sum(A[i](roots[i] * free[i]) for i in each)
            return packed([*rows, balance * image], batch_ndim)

        rhs = packed([*(roots[i] * J[i](grads[i]) for i in each), -balance * grads[-1]], batch_ndim)
        *scaled, multiplier = unpacked(minres(apply, rhs, 0.0, count)[0], grads)
        # The symmetric system fixes only Jᵢaᵢ; the original equation gives the rest.
        own = [coupled(i, J[i](scaled[i]), multiplier) / roots[i] - grads[i] for i in each]
        return [*own, -balance * multiplier]

    residuals = [x[i] - blocks[i].prox(v[i], t[i]) for i in each]
    return FirstOrder([*residuals, problem.violation(problem.point(x).images)], gradients)
