"""The general method for a solve that may say SOLVED.

A small residual is not enough: each entry must pass on its own, and x must have come to rest.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from .._base.batch import dot, eps_of, norm, select
from .._base.host import any_true
from .._base.rounding import RUN_ULPS
from .entrywise import measure_entries
from .general import State
from .loop import Verdict
from .optimality import measure
from .problem import Point
from .released.penalty import Released
from .row_space import contradiction
from .scales import Scales, estimate_scales
from .thresholds import CONCLUSIVE_RESIDUAL
from .trail import Trail

_NEARLY_LEAST = 2.0  # a violation within this factor of the least possible one is worth reporting
# The multipliers can settle long after x, and a stiff penalty amplifies their rounding.
_DUAL_SLACK_AT_REST = (
    10.0  # times `tol` that the dual residual may be, once x has stayed within `tol`
)
_HORIZON = 1000  # iterations in which x may move by `tol` at its present pace
_EARLY_HORIZON = 30  # per iteration made, since a good warm start still settles by some ulps
_PLAINLY_WRONG = 300  # times `tol`: how far x would move in as many iterations again

# A further test: from a residual, the live problems, a point and the iterations to a new residual.
Confirm = Callable[[Tensor, Tensor, Point, int], Tensor]


class Strict(Released):
    """Keeps the released iterates.

    A trained network depends on where they stop too, so there only a drift that would leave x
    plainly wrong delays the stop, and nothing hastens it.
    """

    normwise: Tensor  # the residual that the norms alone would give
    confirm: Confirm | None = None  # set where any method may find the limit
    is_close: Tensor | bool = False  # from when the norm has passed, every check is a full one
    contradiction: Tensor | None = None  # depends on A and b alone, so it is found once

    @cached_property
    def units(self) -> Scales:
        """The scales by which the answer is judged."""
        if not self.settings.converges:
            return self.scales
        return estimate_scales(self.problem, self.origin)

    @cached_property
    def trail(self) -> Trail:
        return Trail(self.problem.batch_ndim)

    def _shown(self, state: State) -> Point:
        """The candidate, put back within bounds that averaging or relaxation has left."""
        point = self._candidate(state)
        pairs = zip(self.problem.blocks, point.variables, strict=True)
        return self.problem.point(tuple(b.confined(x, x.dtype) for b, x in pairs), point.dual)

    def assess(self, state: State, done: int) -> tuple[State, Verdict]:
        state, verdict = super().assess(state, done)
        if verdict.infeasible is not None:
            verdict = verdict._replace(infeasible=verdict.infeasible | self._is_inconsistent(state))
        self.normwise, x = verdict.residual, self._candidate(state).variables[-1]
        self.trail.visit(done, x.detach(), self.measures.lengths[-1])
        residual = self._eased(self.measures.primal, self.measures.dual)
        self.is_close = self.is_close | (residual <= self.settings.tol)
        if any_true(self.is_close & self.live):
            residual = torch.where(self.is_close, self._judged(state, done), residual)
        if self.confirm:
            residual = self.confirm(residual, self.live, self._candidate(state), done)
        return state, verdict._replace(residual=residual)

    def _eased(self, primal: Tensor, dual: Tensor) -> Tensor:
        """The larger of the two. In a converged solve, the dual one has slack once x is at rest."""
        if not self.settings.converges:
            return primal.maximum(dual)
        return primal.maximum(dual.fmin(self.trail.recent_move.maximum(dual / _DUAL_SLACK_AT_REST)))

    @torch.no_grad()
    def _judged(self, state: State, done: int) -> Tensor:
        """The residual with the entries' own errors and the drift of x."""
        point = self._shown(state)
        whole = measure(self.problem, point, self.units)
        entries = measure_entries(self.problem, point, self.units, whole)
        dual = whole.dual.maximum(entries.dual)
        assert isinstance(self.is_close, Tensor)
        self.measures = select(self.is_close, self.measures._replace(dual=dual), self.measures)
        kkt = self._eased(whole.primal.maximum(entries.primal), dual)
        if self.confirm and done:
            return kkt
        extent = self.units.given / self.problem.blocks[-1].gain
        stepped = state if done else self.step(state, 1)
        pace = self.trail.pace(stepped.point.variables[-1] - stepped.before, extent)
        horizon = min(_HORIZON, _EARLY_HORIZON * (done + 1))
        drift = pace * (horizon if self.settings.converges else done / _PLAINLY_WRONG)
        return torch.where(kkt <= CONCLUSIVE_RESIDUAL, kkt, kkt.maximum(drift))

    @torch.no_grad()
    def _is_inconsistent(self, state: State) -> Tensor:
        """Whether dependent rows disagree by more than `tol`, even if only just."""
        problem, point = self.problem, self._candidate(state)
        violation = problem.violation(point.images)
        if self.contradiction is None:
            self.contradiction = contradiction(problem, violation)
        share = dot(self.contradiction, violation, problem.batch_ndim)
        share = share / norm(violation, problem.batch_ndim)
        close = _NEARLY_LEAST * share >= 1
        if not any_true(close):
            return close
        least = share * measure(problem, point, self.units).primal
        return close & (least > max(self.settings.tol, RUN_ULPS * eps_of(least)))

    def adapt(self, state: State, done: int, residual: Tensor, live: Tensor) -> State:
        # Unrolling makes no check at its start.
        return super().adapt(state, done, self.normwise if done else residual, live)
