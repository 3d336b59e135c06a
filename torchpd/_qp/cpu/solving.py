"""The whole solve of the problems in the lanes.

A lane that is ready to polish waits until all are. So lanes share their polishing, and yet each
takes the very steps that it would take alone.
"""

from __future__ import annotations

from ..._jit.program import Flag
from ..._solution import Status
from ..components import ATTEMPTS
from ..sparse.slots import MAX_ITER, TOL, WARM
from .cones import product as cones
from .frame import INF, ConicWork, Work
from .interior import list_sides, start, step
from .judging import is_infeasible, is_ray, judge, judge_interior
from .polish import accept, keep_trial, polish, remember_trial, within_bounds
from .preparation import load, load_point, measure_data, store

_STEPS_PER_CERTIFICATE = 4  # testing them costs a third of a step
_USUAL_PROGRESS = 0.9  # of the residual, at least


def _judge_within_bounds(w: Work) -> None:
    within_bounds(w, snap=False)
    if isinstance(w, ConicWork):
        cones.measure(w, w.trial_x, w.trial_y)
        cones.settle(w, w.trial_y)
    judge(w)


def _try_the_warm_start(w: Work) -> None:
    load_point(w, w.guess)
    for i in w.rows():
        y = w.capped(i, w.guess[i])
        w.guess[i] = w.trial_guess[i] = w.trial_y[i] = w.where(abs(w.target(i, y)) < INF, y, 0)
    w.copy(w.x, w.trial_x)
    if type(w) is not Work:  # Q may be nearly flat, and only polishing can tell if x is at rest
        _judge_within_bounds(w)
        keep_trial(w, w.live & ~w.corner)
    w.waiting = w.live
    polish(w)


def begin(w: Work) -> None:
    load(w)
    measure_data(w)
    list_sides(w)
    w.live = w.status.equals(Status.MAX_ITER) & ~w.indefinite
    w.iterations = w.attempt = w.age = w.softness = w.first_gap = 0
    w.waiting = w.converged = w.has_ray = w.refining = False
    w.best_residual, w.balance = INF, 1
    w.clear(w.x, w.y, w.guess, w.best_x, w.best_y, w.best_held, w.length, w.slope)
    if not w._central:
        with w.when(w.settings[WARM] > 0):
            _try_the_warm_start(w)
    w.restarting = w.live
    w.update(w.live, best_residual=INF)


def _look_for_certificates(w: Work, stepped: Flag) -> None:
    due = (w.age / _STEPS_PER_CERTIFICATE).is_whole()
    due = stepped & (due | w.restarting if w._conic else due)
    with w.when(due):
        if isinstance(w, ConicWork):
            cones.release(w)
        infeasible = is_infeasible(w, due)
        w.update(infeasible, status=Status.INFEASIBLE, live=False)
        ray = is_ray(w, due & w.live & ~w.has_ray)
        with w.when(ray):  # all that is left to find out is whether x can be feasible
            w.refill(ray, w.c, lambda _: 0)
            measure_data(w)
            w.update(ray, has_ray=True, restarting=True, attempt=0, best_residual=INF)
        w.waiting &= w.live & ~ray


def _fall_back_on_the_iterate(w: ConicWork, stepped: Flag) -> None:
    """Newton's method may fail on cones. The iterate then serves, once it no longer improves."""
    tested = stepped & w.live & (w.converged | w.restarting)
    with w.when(tested):
        judge_interior(w)
        within_bounds(w, snap=False)
        ended = w.restarting | ~(w.residual < _USUAL_PROGRESS * w.best_residual)
        ended |= w.iterations >= w.setting(MAX_ITER)
        remember_trial(w, tested & (w.residual < w.best_residual))
        accept(w, tested & ended & (w.best_residual <= w.setting(TOL)))
        w.waiting &= w.live


def _advance(w: Work) -> None:
    with w.when(w.restarting):
        start(w)
    stepped = w.variable(w.live & ~w.waiting)
    with w.when(stepped):
        step(w)
        if not w._capped:
            _look_for_certificates(w, stepped)
        if isinstance(w, ConicWork):
            _fall_back_on_the_iterate(w, stepped)
    spent = (w.iterations >= w.setting(MAX_ITER)) | (w.attempt >= len(ATTEMPTS))
    w.live &= w.waiting | ~spent
    with w.when(w.waiting.any() & ~(w.live & ~w.waiting).any()):
        polish(w)
        w.live &= ~spent
    w.restarting &= w.live


def _finish(w: Work) -> None:
    unfinished = w.status.equals(Status.MAX_ITER)
    with w.when(unfinished):  # the KKT test alone cannot clear an x that polishing saw drift
        w.copy(w.x, w.trial_x)
        w.copy(w.guess, w.trial_y)
        _judge_within_bounds(w)
        keep_trial(w, unfinished & ~w.refining & (w.residual < w.best_residual))
    store(w, w.best_x, w.best_y, w.best_held)
    residual = w.where(w.has_ray, INF, w.best_residual)
    report = w.status, w.iterations, residual, w.violation, w.relative_violation, w.indefinite
    for index, value in enumerate(report):
        w.out_report[index] = value


def forward(w: Work) -> None:
    """Returns when the allowance is used up; the next call carries on."""
    with w.in_turns():
        with w.when(w.loaded.equals(0)):
            begin(w)
            w.loaded = 1
        with w.when(w.live):
            _advance(w)
        with w.when(~w.live.any()):
            _finish(w)
            w.first, w.loaded = w.first + w.width, 0
