"""The smoothed backward pass: to a point of the central path, and the adjoint there."""

from __future__ import annotations

from ..._jit.program import Real
from ..._solution import Status
from ..components import ATTEMPTS
from ..sparse.slots import SMOOTHING
from .cones import product as cones
from .frame import INF, CentralWork, gradient_at, ratio
from .interior import linearize, residuals, sides, start, step
from .preparation import store
from .sensitivity import solve_for
from .solving import begin

_USUAL_STEPS = 15
_NEAR = 1e-6
_NEAR_ENOUGH = 1e-3  # if rounding allows no better
_FEASIBLE = 1e-7
# Where no point is strictly feasible, some slacks vanish and never settle. Below this share of
# their unit, a slack or a multiplier has no weight in the derivative, so it counts less.
_FAINT = 1e-3


def _distance(w: CentralWork) -> Real:
    """From the path, in the units of `_NEAR`."""
    worst, smoothing = w.variable(0), w.setting(SMOOTHING)
    for k, i in sides(w):
        s, z, g = w.slack[k], w.dual[k], w.row_group[i]
        weight = ((s / w.length[g]).at_most(z / w.slope[g]) / _FAINT).at_most(1)
        error = abs(s * z / smoothing - 1)
        worst.raise_to(abs(w.sign[k]) * error * w.where(error < 0.1, weight, 1))
    w.copy(w.cone_slack, w.result)
    cones.share_largest(w, w.result)
    for i in w.cone_rows():
        worst.raise_to(ratio(abs(w.aim[i] - w.cone_slack[i]), w.result[i]))
    gap = w.total(w.cone_slack[i] * w.y[i] for i in w.cone_rows())
    degree = w.real(w.degree[0])
    worst.raise_to(abs(gap / smoothing - degree) / degree.at_least(1))
    cones.hold_at(w, lambda i: w.cone_slack[i])
    gradient_at(w, w.x, w.y)
    for left, rounding in residuals(w):
        worst.raise_to((left - rounding) * (_NEAR / _FEASIBLE))
    return w.where(w.restarting, INF, worst)


def _differentiate(w: CentralWork) -> None:
    begin(w)
    mask, distance = w.status.equals(Status.MAX_ITER), w.variable(INF)
    with w.repeat(lambda: w.live):
        with w.when(w.restarting):
            start(w)
        step(w)
        now = _distance(w)
        there = (now <= _NEAR) | ((now <= _NEAR_ENOUGH) & (now >= distance))
        distance.set(w.where(w.live, now, distance))
        w.live &= ~there & (w.attempt < len(ATTEMPTS))
        w.waiting, w.restarting = False, w.restarting & w.live
    reached = mask & (distance <= _NEAR_ENOUGH)
    w.balance = 1
    linearize(w, w.flag(False))
    total, upper = w.row_noise, w.cap  # of multiplier per slack
    w.clear(total, upper)
    for k, i in sides(w):
        total[i] += abs(w.sign[k]) * w.dual[k] / w.slack[k]
        upper[i] += w.where(w.sign[k] > 0, w.dual[k] / w.slack[k], 0)
    for i in w.rows():
        upper[i] = w.where(total[i] > 0, upper[i] / total[i], w.real(w.y[i] > 0))
        total[i] = w.positive_or(1 / total[i], 0)
    solve_for(w, reached)
    for values in (w.trial_x, w.trial_y, w.x, w.y):
        w.refill(~reached, values, lambda _: 0)
    store(w, w.trial_x, w.trial_y, w.y)
    for j in w.variables():
        w.out_centre[j] = w.x[j] * w.column[j]
    for i in w.rows():
        w.out_cap[w.row_origin[i]] = w.where(reached, upper[i] * w.trial_y[i] * w.row[i], 0)
    w.out_report[0] = w.where(reached, w.residual, w.where(mask, INF, 0))
    w.out_report[1] = w.out_report[2] = 0


def central(w: CentralWork) -> None:
    with w.in_turns(_USUAL_STEPS):
        _differentiate(w)
        w.first += w.width
