"""What fixed steps ask of a sum of terms."""

from __future__ import annotations

from .._base.arguments import Fault
from .._sums.pieces import Pieces
from .._sums.splitting import lipschitz_of
from ..terms import Proximable, Quadratic
from ..terms._base import QuadraticForm, Term


def faults(term: Term) -> list[Fault]:
    """A Q that is not convex shows in its basis, and a test of it would factorize in each call."""
    return [] if isinstance(term, Quadratic) else list(term.torchpd_faults())


def require_curvatures(stated: Pieces) -> None:
    for piece in stated.pieces:
        is_linearized = not isinstance(piece.term, Proximable | QuadraticForm)
        if is_linearized and lipschitz_of(piece, stated.batch_ndim) is None:
            raise ValueError(
                f"fixed steps need a bound on the curvature of {type(piece.term).__name__}: state "
                "it with terms.Differentiable(..., lipschitz=), or use the layer itself"
            )
