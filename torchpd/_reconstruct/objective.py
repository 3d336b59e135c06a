"""The objective of a reconstruction."""

from __future__ import annotations

from torch import Tensor

from .._denoise import variation
from .._solution import Solution
from .._torch.objective import Values, with_objective
from .inverse import Rows, inverse_of, stacked
from .losses import Modulus, group_dot
from .statement import Statement


def valued(
    stated: Statement, found: Solution, solves: bool, slope: Tensor | None = None
) -> Solution:
    """The solution with its objective. If it `solves` the problem, that needs no backward solve.

    `slope` is that of the loss, which x alone does not give where an l1 loss has its kink.
    """

    def values() -> Values:
        if not found.x.numel():
            return Values(found.residual.clone(), None)
        K = Rows(stated)
        problem = inverse_of(stated, K, *stacked(stated, K))
        x = K.of_image(found.x.to(K.zero.dtype))
        loss, ball = problem.loss, problem.ball

        def total(x: Tensor, slope: Tensor | None) -> Tensor:
            misfit = K(x) - loss.measured
            fit = loss.value(misfit) if slope is None else group_dot(slope.to(x.dtype), misfit)
            own = variation(ball, x.reshape(problem.signals)).view(K.count, -1).sum(-1)
            return (problem.weighted(fit).sum((1, 2)) + own).view(K.batch)

        lagrangian = (
            total(x.detach(), slope if isinstance(loss, Modulus) else None) if solves else None
        )
        return Values(total(x, None), lagrangian)

    given = stated.measured, stated.weight, *stated.K.torchpd_tensors("").values()
    return with_objective(found, values, [found.x, *given])
