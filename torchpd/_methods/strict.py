"""The general method for a solve that may say SOLVED: it also judges each entry on its own."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from .._base.batch import dot, flatten, largest, norm, select
from .._base.host import any_true
from .entrywise import Entrywise, measure_entries, median_of_positive
from .general import General, State
from .loop import Verdict
from .optimality import measure
from .problem import Point
from .row_space import contradiction, unfelt_part
from .scales import estimate_scales

_SETTLED = 1e-4  # the normwise residual from which the pinned entries can be told from the free
_BRISK = 5.0  # a residual that falls by this factor per check needs no help yet
_HEADROOM = 10.0  # of the steepest slope that counts, over the free entries' median
_WORTH_RESCALING = 30.0  # rebalancing at restarts copes with a penalty that is off by less
_HUGE_MULTIPLIER = 100.0  # times the median
_BEYOND_ZEROS = 1e8  # rows that are zero at the solution, as in a lasso, lag the norm by less
_UNEVEN = 3.0  # residuals closer than this differ by chance
_PENALTY_STEP = 8.0  # per check; more than one rebalancing usually takes back
_ROUNDING = 1e3  # ulps by which consistent rows may disagree after long sums
_NEARLY_LEAST = 2.0  # a violation within this factor of the least possible one is worth reporting


class Strict(General):
    """Keeps the iterates of `General`, and stops only when every entry passes."""

    judged_from = 0.0  # the entries are looked at below this normwise residual, or below `tol`
    normwise: Tensor  # of the last check, which `adapt` follows
    live: Tensor | bool = True
    entries: Entrywise | None
    contradiction: Tensor | None = None  # depends on A and b alone, so it is found once

    def _shown(self, state: State) -> Point:
        """The candidate, put back within bounds that averaging or relaxation has left."""
        point = self._candidate(state)
        pairs = zip(self.problem.blocks, point.variables, strict=True)
        return self.problem.point(tuple(b.confined(x, x.dtype) for b, x in pairs), point.dual)

    def assess(self, state: State, done: int) -> tuple[State, Verdict]:
        state, verdict = super().assess(state, done)
        if verdict.infeasible is not None:
            verdict = verdict._replace(infeasible=verdict.infeasible | self._is_inconsistent(state))
        self.normwise, self.entries = verdict.residual, None
        passes = verdict.residual <= max(self.settings.tol, self.judged_from)
        may_end = (verdict.residual <= self.settings.tol) | (done == self.settings.max_iter)
        is_slow = _BRISK * verdict.residual > state.last_residual
        if not any_true(passes & self.live & (may_end | is_slow)):
            return state, verdict
        with torch.no_grad():
            point = self._shown(state)
        measures = measure(self.problem, point, self.scales)
        self.entries = measure_entries(self.problem, point, self.scales, measures)
        strict = measures.residual.maximum(self.entries.primal).maximum(self.entries.dual)
        return state, verdict._replace(residual=torch.where(passes, strict, verdict.residual))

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
        least = share * measure(problem, point, self.scales).primal
        return close & (least > max(self.settings.tol, _ROUNDING * torch.finfo(least.dtype).eps))

    def adapt(self, state: State, done: int, residual: Tensor, live: Tensor) -> State:
        self.live = live
        # Unrolling makes no check at its start.
        return super().adapt(state, done, self.normwise if done else residual, live)


class Rescaling(Strict):
    """Also takes its scales anew once it sees that the steepest slopes only pin their entries."""

    judged_from = _SETTLED

    def adapt(self, state: State, done: int, residual: Tensor, live: Tensor) -> State:
        self.live = live
        hidden = live & (residual > _WORTH_RESCALING * self.normwise)
        progress = torch.where(hidden, residual, self.normwise)
        state = General.adapt(self, state, done, progress, live)
        entries, batch_ndim = self.entries, self.problem.batch_ndim
        if entries is None or not any_true(hidden):
            return state
        if not self.is_lalm:
            dual = flatten(state.point.dual, batch_ndim).abs()
            median = median_of_positive(dual, batch_ndim).view_as(live)
            huge = largest(dual) > _HUGE_MULTIPLIER * median
            uneven = hidden & (huge | (residual > _BEYOND_ZEROS * self.normwise))
            state = select(uneven, self._balanced(state, entries), state)
        slopes = (flatten(block.typical_slope, batch_ndim)[..., 0] for block in entries.blocks)
        flattest = self.scales.least_multiplier * self.problem.blocks[-1].gain
        typical = functools.reduce(torch.minimum, slopes).maximum(flattest)
        scales = estimate_scales(self.problem, _HEADROOM * typical)
        due = hidden & (_WORTH_RESCALING * scales.penalty < self.scales.penalty)
        if not any_true(due):
            return state
        self._calibrate(select(due, scales, self.scales))
        point = self._candidate(state)
        # The old scales may have left huge multipliers that no free entry needs.
        free = [block.free for block in entries.blocks]
        needed = point.dual - unfelt_part(self.problem, point.dual, free)
        junk = _WORTH_RESCALING * norm(needed, batch_ndim) < norm(point.dual, batch_ndim)
        point = point._replace(dual=select(junk, needed, point.dual))
        fresh = self.start()._replace(point=point, mean=point, anchor=point)
        if not self.is_lalm:  # where they are needed, `_balanced` lowers the penalty as they settle
            kept = fresh._replace(penalty=state.penalty, ceiling=state.ceiling)
            huge = norm(point.dual, batch_ndim) > _WORTH_RESCALING * scales.penalty * scales.size
            fresh = select(huge, kept, fresh)
        return select(due, fresh, state)

    def _balanced(self, state: State, entries: Entrywise) -> State:
        """Even the two residuals: beside a huge multiplier, the moves of the others go unseen."""
        lead = entries.primal / entries.dual
        factor = torch.where(lead > _UNEVEN, _PENALTY_STEP, torch.ones_like(lead))
        factor = torch.where(lead < 1 / _UNEVEN, 1 / _PENALTY_STEP, factor)
        penalty = (factor * state.penalty).maximum(state.penalty.minimum(self.penalty))
        return state._replace(penalty=penalty, ceiling=state.ceiling.maximum(penalty))
