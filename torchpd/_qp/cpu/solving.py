"""The forward solve of the problems in the lanes: `begin`, `advance` while any is live, `finish`.

A lane that is ready to polish waits until all are. So lanes share their polishing, and yet each
takes the very steps that it would take alone.
"""

from __future__ import annotations

from ..._jit.program import Flag, where
from ..._solution import Status
from ..components import ATTEMPTS
from ..in_torch.sensitivity import STALLED_SHARE
from .cones import product as cones
from .frame import INF, Workspace, is_finite
from .interior import at_checkpoint, list_sides, start, step
from .judging import is_infeasible, is_ray, judge, judge_interior
from .polish import accept, keep_trial, move_within_bounds, polish, remember_trial
from .preparation import load_point, measure_data


def _judge_unpolished(w: Workspace) -> None:
    """Takes `x` and `guess` as the trial, within the bounds and the cones, and judges that."""
    w.copy(w.x, w.trial_x)
    w.copy(w.guess, w.trial_y)
    move_within_bounds(w, snap=False)
    cones.measure_stiffness(w, w.trial_x, w.trial_y)
    cones.make_complementary(w, w.trial_y)
    judge(w)


def _try_the_warm_start(w: Workspace) -> None:
    """Ends the solve where the given point, or its polish, is a solution."""
    load_point(w)
    for row in w.rows:
        y = row.capped(row.trial_guess)
        row.guess = where(is_finite(row.target(y)), y, 0)
    if not w.is_plain:  # there Q may be nearly flat, and only polishing can tell if x is at rest
        _judge_unpolished(w)
        keep_trial(w, w.live & ~w.corner)
    w.waiting = w.live
    polish(w)
    w.update(w.live, best_residual=INF)


def begin(w: Workspace) -> None:
    """Makes the loaded problems live, and ready for their first attempt."""
    measure_data(w)
    list_sides(w)
    w.live = w.status.equals(Status.MAX_ITER) & ~w.indefinite
    w.iterations = w.attempt = w.age = w.softness = w.first_gap = 0
    w.waiting = w.converged = w.has_ray = w.drifted = False
    w.balance = 1
    w.clear(w.x, w.y, w.guess, w.length, w.slope)
    if not w.is_smoothed:
        with w.when(w.is_warm):
            _try_the_warm_start(w)
    w.restarting = w.live


def _look_for_certificates(w: Workspace, stepped: Flag) -> None:
    """Every few steps, tests the last direction as a proof that there is no solution."""
    due = stepped & (at_checkpoint(w) | (w.restarting & w.is_conic))
    with w.when(due):
        cones.remove_slacks_and_blocks(w)
        w.update(is_infeasible(w, due), status=Status.INFEASIBLE, live=False)
        ray = is_ray(w, due & w.live & ~w.has_ray)
        with w.when(ray):  # all that is left to find out is whether x can be feasible
            for v in w.variables:
                v.update(ray, c=0)
            measure_data(w)
            w.update(ray, has_ray=True, restarting=True, attempt=0, best_residual=INF)
        w.waiting &= w.live & ~ray


def _fall_back_on_the_iterate(w: Workspace, stepped: Flag) -> None:
    """Accepts the iterate once it no longer improves, since polishing may fail on cones."""
    tested = stepped & w.live & (w.converged | w.restarting)
    with w.when(tested):
        judge_interior(w)
        move_within_bounds(w, snap=False)
        improves = w.residual < STALLED_SHARE * w.best_residual
        remember_trial(w, tested & (w.residual < w.best_residual))
        accept(w, tested & (w.restarting | ~improves | (w.iterations >= w.max_iter)))
        w.waiting &= w.live


def advance(w: Workspace) -> None:
    """Takes one interior-point step, and polishes once all live lanes wait for that."""
    with w.when(w.restarting):
        start(w)
    stepped = w.live & ~w.waiting
    with w.when(stepped):
        step(w)
        if not w.is_capped:
            _look_for_certificates(w, stepped)
        if w.is_conic:
            _fall_back_on_the_iterate(w, stepped)
    spent = (w.iterations >= w.max_iter) | (w.attempt >= len(ATTEMPTS))
    w.live &= w.waiting | ~spent
    with w.when(w.waiting.any() & ~(w.live & ~w.waiting).any()):
        polish(w)
        w.live &= ~spent
    w.restarting &= w.live


def finish(w: Workspace) -> None:
    """Lets the last iterate stand in where it beats every polish, and sets the final `residual`."""
    unfinished = w.status.equals(Status.MAX_ITER)
    with w.when(unfinished):  # the KKT test alone cannot clear an x that polishing saw drift
        _judge_unpolished(w)
        keep_trial(w, unfinished & ~w.drifted & (w.residual < w.best_residual))
    w.residual = where(w.has_ray, INF, w.best_residual)
