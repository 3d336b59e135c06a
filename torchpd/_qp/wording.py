"""What messages call a layer, and the advice that suits the way its problems are stated."""

from __future__ import annotations

from typing import NamedTuple


class Wording(NamedTuple):
    layer: str
    ridge: str  # how the user makes a solution unique
    leaner: str  # how the user solves a problem that does not fit in memory
    smoother: str = "pass smoothing=1e-4, say, or "  # how the user rounds a kink off

    @property
    def contested(self) -> str:
        """The warning about problems whose gradient is in doubt at a kink."""
        return (
            "have a solution at a kink of a cone, where the derivatives from the two sides differ: "
            f"{self.smoother}move the data off the tie"
        )


def of_layer(layer: str) -> Wording:
    """The wording for a layer whose user wrote a CVXPY model or terms, and sees no matrices."""
    duals = "if the loss uses duals, remove redundant constraints too"
    if layer != "CvxpyLayer":
        ridge = f"a term SquaredDistance(weight=1e-3), say; {duals}"
        return Wording(layer, ridge, 'pass backend="torch", which factorizes less', "")
    leaner = "leave backend, backward, schedule and callback at their defaults, with tol > 0"
    return Wording(layer, f"1e-3 * cvxpy.sum_squares(x) in the cost, say; {duals}", leaner)
