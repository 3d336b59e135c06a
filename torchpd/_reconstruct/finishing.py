"""The proximal method, which hands a small problem to Newton steps once they are cheaper."""

from __future__ import annotations

import torch

from .._base.batch import select, spread
from .._methods.loop import Verdict
from . import dense
from .proximal import Proximal, State

# The Newton steps take as long as these iterations, plus one per so many entries of their matrix.
_LEAST_PATIENCE = 300
_ENTRIES_PER_ITERATION = 1000


def patience(pixels: int) -> int:
    return _LEAST_PATIENCE + pixels**2 // _ENTRIES_PER_ITERATION


class Finishing(Proximal):
    tried = False

    def _finished(self, state: State, unsolved: torch.Tensor) -> State:
        point = self.point(state)
        x, misfit, flow, slope = (part.clone() for part in point[:4])
        for which, part in dense.chunks(self.problem, x, misfit, unsolved):
            exact = dense.solve_exactly(part, point.widened(torch.float64, which)).point
            for whole, found in zip((x, misfit, flow, slope), exact, strict=False):
                whole[which] = found.to(whole)
        flow = spread(state.step, flow) * flow
        age = torch.zeros_like(state.age)
        return state._replace(x=x, target=x, misfit=misfit, flow=flow, multiplier=slope, age=age)

    def assess(self, state: State, done: int) -> tuple[State, Verdict]:
        state, verdict = super().assess(state, done)
        free = self.settings.converges and self.settings.schedule is None
        due = free and not self.tried and done >= patience(state.x.shape[1])
        if not (due and dense.fits(state.x, state.misfit)):
            return state, verdict
        self.tried, unsolved = True, verdict.residual > self.settings.tol
        finished, judged = super().assess(self._finished(state, unsolved), done)
        better = unsolved & (judged.residual < verdict.residual)
        return super().assess(select(better, finished, state), done)
