"""What messages call a layer, and the advice that suits the way its problems are stated."""

from __future__ import annotations

from typing import NamedTuple


class Wording(NamedTuple):
    layer: str
    ridge: str  # how the user makes a solution unique
    leaner: str  # how the user solves a problem that does not fit in memory


CONTESTED = (
    "have a solution at a kink of a cone, where the derivatives from the two sides differ: pass "
    "smoothing=1e-4, say, or move the data off the tie"
)


def of_model(layer: str) -> Wording:
    """For a layer whose user wrote a CVXPY model, and never sees its matrices."""
    ridge = (
        "1e-3 * cvxpy.sum_squares(x) in the cost, say; if the loss uses duals, remove redundant "
        "constraints too"
    )
    leaner = "leave backend, backward, schedule and callback at their defaults, with tol > 0"
    return Wording(layer, ridge, leaner)
