"""The smoothed backward pass: `advance` to a point of the central path, and `finish` there.

At that point each slack times its multiplier is the `smoothing`.
"""

from __future__ import annotations

from ..._jit.program import Real, where
from ..._solution import Status
from ..components import ATTEMPTS
from .cones import product as cones
from .frame import INF, Workspace, evaluate, positive_or, ratio
from .interior import linearize, residuals, start, step
from .polish import remember_trial
from .sensitivity import solve_adjoint

_ON_PATH = 1e-6
_FEASIBLE = 1e-7  # the violation and the gradient that count as that distance
_NEAR_PATH = 1e-3  # will do if rounding allows no better
# Where no point is strictly feasible, some slacks vanish and never settle. Below this share of
# their unit, a slack or a multiplier has no weight in the derivative, so it counts less.
_WEIGHTLESS = 1e-3


def _distance(w: Workspace) -> Real:
    """The iterate's largest relative error as a point of the path."""
    worst = w.variable()
    for side in w.sides:
        s, z, group = side.slack, side.dual, side.row.group
        weight = ((s / group.length).at_most(z / group.slope) / _WEIGHTLESS).at_most(1)
        error = abs(s * z / w.smoothing - 1)
        worst.raise_to(abs(side.sign) * error * where(error < 0.1, weight, 1))
    w.copy(w.cone_slack, w.result)
    cones.share_largest(w, w.result)
    for row in w.cone_rows:
        worst.raise_to(ratio(abs(row.aim - row.cone_slack), row.result))
    gap = w.total(row.cone_slack * row.y for row in w.cone_rows)
    worst.raise_to(abs(gap / w.smoothing - w.degree) / w.degree.at_least(1))
    cones.fix_slacks(w, lambda row: row.cone_slack)
    evaluate(w, w.x, w.y)
    violation, gradient, violation_floor, gradient_floor = residuals(w)
    left = (violation - violation_floor).at_least(gradient - gradient_floor)
    worst.raise_to(left * (_ON_PATH / _FEASIBLE))
    return where(w.restarting, INF, worst)


def advance(w: Workspace) -> None:
    """Takes one interior-point step, and keeps the distance from the path in `best_residual`."""
    with w.when(w.restarting):
        start(w)
    step(w)
    distance = _distance(w)
    arrived = (distance <= _ON_PATH) | ((distance <= _NEAR_PATH) & (distance >= w.best_residual))
    w.update(w.live, best_residual=distance)
    w.live &= ~arrived & (w.attempt < len(ATTEMPTS))
    w.waiting, w.restarting = False, w.restarting & w.live


def finish(w: Workspace) -> None:
    """Solves for the adjoint at the iterate, and hands out that point and the upper bounds' part.

    All of these are zero where the path was not reached.
    """
    mask = w.status.equals(Status.MAX_ITER)
    reached = mask & (w.best_residual <= _NEAR_PATH)
    w.balance = 1
    linearize(w, w.flag(False))
    total, upper = w.compliance, w.cap  # of multiplier per slack, over the row's sides
    w.clear(total, upper)
    for side in w.sides:
        total[side.row] += abs(side.sign) * side.dual / side.slack
        upper[side.row] += where(side.sign > 0, side.dual / side.slack, 0)
    for row in w.rows:
        upper[row] = where(total[row] > 0, upper[row] / total[row], row.y > 0)
        row.compliance, row.tied_y = positive_or(1 / total[row], 0), row.y
    solve_adjoint(w, reached)
    remember_trial(w, reached)
    for v in w.variables:
        w.out_centre[v] = where(reached, v.x * v.scale, 0)
    for row in w.rows:
        w.out_cap[row.origin] = where(reached, upper[row] * row.trial_y * row.scale, 0)
    w.update(~reached, residual=where(mask, INF, 0))
