"""The x-update, for one set of penalties."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from .._base.batch import spread
from .splitting import Splitting


class Update:
    def __init__(self, problem: Splitting, penalties: Sequence[Tensor]) -> None:
        self.problem, self.penalties = problem, penalties
        self.weights = [spread(beta, problem.zero) for beta in penalties]
        self.divide = problem.bounds.combined([*penalties, *problem.curvatures])

    def __call__(
        self, x: Tensor, multipliers: Sequence[Tensor], spectrum: Tensor | None
    ) -> tuple[Tensor, list[Tensor], Tensor | None]:
        """The move d = M⁻¹(∇h(x) + Σ βᵢAᵢᵀ·multipliersᵢ), each Aᵢd, and the spectrum for x − d.

        `spectrum` is ∇h(x) in the basis of M. Where that basis diagonalizes the Hessian of h, it
        follows the moves without a transform; elsewhere it is None.
        """
        problem, bounds, hessian = self.problem, self.problem.bounds, self.problem.hessian
        slope = problem.gradient(x) if hessian is None else problem.zero
        for link, weight, u in zip(problem.links, self.weights, multipliers, strict=True):
            slope = slope.addcmul(weight, link.operator.adjoint(u))
        if hessian is None:
            move = self.divide(bounds.transform(slope))
        else:
            spectrum = bounds.transform(problem.gradient(x)) if spectrum is None else spectrum
            move = self.divide(bounds.transform(slope) + spectrum)
            spectrum = spectrum.addcmul(hessian, move, value=-1)
        move = bounds.back(move)
        return move, [link.operator(move) for link in problem.links], spectrum
