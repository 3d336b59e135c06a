"""The x-update, for one set of penalties."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from .splitting import Splitting

STRETCH = 1.8  # over-relaxation, which is stable below 2


class Update:
    """Where the basis diagonalizes h, its gradient is held there, and costs no transform."""

    def __init__(self, problem: Splitting, penalties: Sequence[Tensor]) -> None:
        self.problem, self.penalties = problem, penalties
        self.divide = problem.bounds.combined([*penalties, *problem.curvatures])

    def slope(self, x: Tensor) -> Tensor:
        """The part of h's gradient that is not held."""
        return self.problem.gradient(x) if self.problem.hessian is None else self.problem.zero

    def move(self, x: Tensor, slope: Tensor, held: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Also what to hold for x less the move."""
        bounds, hessian = self.problem.bounds, self.problem.hessian
        if hessian is None:
            return bounds.back(self.divide(bounds.transform(slope))), None
        held = bounds.transform(self.problem.gradient(x)) if held is None else held
        move = self.divide(bounds.transform(slope) + held)
        return bounds.back(move), held.addcmul(hessian, move, value=-1)
