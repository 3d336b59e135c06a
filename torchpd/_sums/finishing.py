"""An interior-point solve takes over from an iteration once that has taken as long as it would."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._base.batch import eps_of, select
from .._base.rounding import SUM_ULPS
from .._methods.settings import Settings
from .._methods.thresholds import CONCLUSIVE_RESIDUAL
from .._solution import Solution, Status
from .conic import cone_route
from .pieces import Pieces, Start
from .splitting import is_split

_PER_PIECE, _PER_ENTRY = 5e4, 2.0  # nanoseconds of an iteration
_FIRST_LOOK = 300  # iterations; most solves end sooner, and looking has its cost
_HASTE = 2  # an iteration that is late mostly has as long to go again


def iteration_cost(stated: Pieces) -> float:
    """Estimated nanoseconds of one matrix-free iteration."""
    return sum(_PER_PIECE + _PER_ENTRY * piece.zero.numel() for piece in stated.pieces)


class Finisher:
    """For one solve and its backward passes.

    Attributes:
        exact: What it found, without a graph, once it has taken over.
    """

    def __init__(self, stated: Pieces, settings: Settings) -> None:
        self.stated = stated
        self.exact: Solution | None = None
        self.settings = Settings(
            min(settings.tol, CONCLUSIVE_RESIDUAL), settings.max_iter, fused=True
        )
        self.next_look = _FIRST_LOOK if settings.may_reroute and settings.fused else math.inf

    @torch.no_grad()
    def takes_over(self, done: int, past: int = 0) -> bool:
        """Whether the cone route has solved the batch. It is tried once that costs no more than
        going on.
        """
        if (done := past + done) >= self.next_look:
            stated, self.next_look = self.stated, 2 * done
            if stated.is_built_in():
                stated = stated.widened()
            if route := cone_route(stated, _HASTE * done * iteration_cost(stated)):
                found, self.next_look = route.solve(Start(), self.settings), math.inf
                has_ended = found.converged | (found.status == int(Status.NOT_FINITE))
                self.exact = found if has_ended.all() else None  # or else the iteration goes on
        return self.exact is not None

    def with_subgradients(self) -> Solution:
        """`exact`, with those of the terms that have a prox as its dual."""
        assert self.exact is not None
        (x,), pairs = self.exact.x, zip(self.stated.pieces, self.exact.dual, strict=True)
        own = tuple([-dual for piece, dual in pairs if is_split(piece, self.stated.batch_ndim)])
        error = self.exact.residual.clamp(min=SUM_ULPS * eps_of(x))
        return self.exact._replace(x=x, dual=own, residual=error)  # type: ignore[arg-type]

    def merged(self, found: Solution, x: Tensor, dual: object) -> Solution:
        """`found`, with the exact `x` and `dual` where it is unsolved. Those are shaped like its
        own.
        """
        assert self.exact is not None
        status, iterations, residual = (part.view_as(found.status) for part in self.exact[2:])
        exact = Solution(
            x, dual, status, found.iterations + iterations, residual.to(found.residual)
        )  # type: ignore
        return select(found.status == int(Status.MAX_ITER), exact, found)
