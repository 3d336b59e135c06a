"""The proximal method, which hands a problem to Newton steps once it has taken as long as they."""

from __future__ import annotations

from collections.abc import Iterator
from typing import cast

import torch
from torch import Tensor

from .._base.batch import select, spread
from .._methods.loop import Verdict
from . import newton
from .inverse import Inverse
from .proximal import Proximal, State

_SOLVES = 20  # the cap of each linear solve is the cap of iterations over this


def most_steps(max_iter: int) -> int:
    return max(1, max_iter // _SOLVES)


class Finishing(Proximal):
    """Keeps what the Newton steps found, for the backward pass."""

    finished: list[tuple[Tensor, Inverse, newton.Exact]] | None = None

    def exactly(
        self, mask: Tensor, max_iter: int
    ) -> Iterator[tuple[Tensor, Inverse, newton.Exact]]:
        """From the point of the last check, some problems at a time, with their indices."""
        start = self.last
        for which, part in newton.chunks(self.problem, start, mask):
            found = newton.solve_exactly(
                part, start.widened(torch.float64, which), most_steps(max_iter)
            )
            yield which, part, found

    def _moved(self, state: State, unsolved: Tensor) -> State:
        self.finished = list(self.exactly(unsolved, self.settings.max_iter))
        x, misfit, flow, slope = (part.clone() for part in self.last[:4])
        for which, _, exact in self.finished:
            for whole, found in zip((x, misfit, flow, slope), exact.point, strict=False):
                whole[which] = found.to(whole)
        state = state._replace(x=x, target=x, misfit=misfit, multiplier=slope, age=0 * state.age)
        rest = state._replace(move=0 * state.move, misfit_move=0 * state.misfit_move)
        return rest._replace(flow=spread(state.step, flow) * flow)

    def assess(self, state: State, done: int) -> tuple[State, Verdict]:
        state, verdict = super().assess(state, done)
        if not (
            self.judges_speed
            and self.finished is None
            and done >= newton.patience(self.problem, self.settings)
        ):
            return state, verdict
        # The residual of a problem that has ended still grows with `done`.
        unsolved = (verdict.residual > self.settings.tol) & cast(Tensor, self.live)
        finished, judged = super().assess(self._moved(state, unsolved), done)
        better = unsolved & (judged.residual < verdict.residual)
        return super().assess(select(better, finished, state), done)
