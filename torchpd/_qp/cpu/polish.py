"""Polishing on the lanes: solve the KKT equations on a guessed active set, judge, and correct."""

from __future__ import annotations

from ..._jit.program import Flag, Real, routine, where
from ..._solution import Status
from ..in_torch import polish as rules
from ..judging import AT_REST, LEVERAGE
from .cones import product as cones
from .frame import EPS, HAIR, INF, Workspace, evaluate, positive_or, ratio, times_K, times_Q
from .judging import cost_slope, judge
from .linear import factorize, solve


def factorize_on_active(w: Workspace, softness: Real) -> None:
    """Factorizes for the active rows of `trial_guess`, in the units of the groups' `stiffness`.

    A bounding row adds to the diagonal alone, so it can be far stiffer than a wide one.
    """
    damping = 2 if w.is_conic else rules.DAMPING
    for v in w.variables:
        v.sigma = softness * v.group.stiffness + damping * w.shift
    wide, bounding = 1 / softness, 1 / (softness * softness.sqrt())
    for row in w.rows:
        penalty = row.group.stiffness * where(row < w.row_node.size, wide, bounding)
        row.penalty = where(row.is_active(row.trial_guess), penalty, 0)
    w.least_share = softness
    cones.linearize_projections(w)
    factorize(w)


def _beyond_rounding(residual: Real, data: Real) -> Real:
    """Drops the rounding of a huge cost or bound, which a step cannot remove but would spread."""
    return where(abs(residual) > 2 * EPS * abs(data), residual, 0)


def move_within_bounds(w: Workspace, snap: bool) -> None:
    """Moves `trial_x` inside the rows that bound it, and with `snap` onto the active ones."""
    for row, v, coefficient in w.bounding_rows:
        image, guess = coefficient * v.trial_x, row.trial_guess
        moved = image if w.is_capped else row.clamped(image)
        if snap:
            moved = where(row.is_active(guess), row.target(guess), moved)
        v.update(~moved.equals(image) & ~coefficient.equals(0), trial_x=moved / coefficient)


def _deflate(w: Workspace) -> None:
    """Shrinks `trial_y` where it mostly cancels itself, and keeps `gradient` up to date."""
    leverage = w.most_terms
    w.largest_in_groups(w.most_net, cost_slope)
    w.clear(leverage)
    for row in w.rows:
        leverage.raise_to(row.group, abs(row.trial_y))
    for group in w.groups:
        leverage[group] /= positive_or(group.most_net, INF)
    with w.when(w.largest(leverage) > LEVERAGE):
        for row in w.rows:
            own = leverage[row.group]
            row.trial_y *= where(own > LEVERAGE, rules.DEFLATED / own, 1)
        evaluate(w, w.trial_x, w.trial_y)


def _solve_on_active(w: Workspace) -> None:
    """Refines the trial into a solution of the KKT equations that were factorized."""
    w.copy(w.trial_guess, w.trial_y)
    for _ in w.range(rules.POLISH_REFINEMENTS):
        evaluate(w, w.trial_x, w.trial_y)
        if w.is_plain:
            _deflate(w)
        for v in w.variables:
            v.rhs = _beyond_rounding(-v.gradient, v.c)
        for row in w.rows:
            target = row.target(row.trial_guess)
            left = _beyond_rounding(row.image - target, target)
            row.rhs = where(row.penalty > 0, row.penalty * left, 0)
        solve(w)
        for v in w.variables:
            v.trial_x += v.dx
        for row in w.rows:
            row.trial_y += row.dy
        cones.make_complementary(w, w.trial_y)


def _correct_guess(w: Workspace) -> Flag:
    """Drops multipliers of the wrong sign, judges the trial, and makes violated rows join.

    Returns where the active set has changed.
    """
    changed, free_image = w.flag(False), w.d_image
    times_K(w, w.trial_x, free_image)
    for row in w.rows:
        flipped = ((row.trial_y > 0) ^ (row.trial_guess > 0)) & ~row.is_equality
        row.trial_y = row.capped(where(flipped, 0, row.trial_y))
    move_within_bounds(w, snap=True)
    judge(w)
    for row in w.rows:
        y, image = row.trial_y, free_image[row]
        outside = image - row.clamped(image)
        joins = y.equals(0) & (abs(outside) > row.image_noise)
        guess = where(joins, where(outside > 0, HAIR, -HAIR), y)
        if w.is_capped:
            short = where(y > 0, row.upper - image, image - row.lower)
            returned = (abs(y) >= row.cap) & (short > row.image_noise)
            guess = row.capped(where(returned, row.below_cap(y), guess))
        changed.set(changed | (row.is_active(guess) ^ row.is_active(row.trial_guess)))
        row.trial_guess = guess
    return changed


def _drop_idle_multipliers(w: Workspace) -> None:
    """Judges a failed trial again, without the multipliers of groups whose cost has no slope.

    Those are zero, which refinement approaches but never reaches.
    """
    failed, sloped, dropped = w.waiting & (w.residual > w.tol), w.most_net, w.flag(False)
    with w.when(failed):
        w.largest_in_groups(sloped, lambda v: w.real(abs(v.curvature + v.c) > v.gradient_noise))
        for row in w.rows:
            idle = failed & sloped[row.group].equals(0) & ~row.trial_y.equals(0)
            dropped.set(dropped | idle)
            row.update(idle, trial_y=0)
    with w.when(dropped):
        judge(w)


def _drift(w: Workspace, changed: Flag) -> Real:
    """How far x may yet move, relative to its size: the gradient over the least curvature.

    Refinement is an inverse iteration, so its last `dx` shows that curvature, unless the active
    set has `changed`. If there is none, x has no place to rest, and the KKT test alone decides.
    """
    left, size, curvature, square, terms = (w.variable() for _ in range(5))
    times_Q(w, w.dx, w.terms, True)
    times_Q(w, w.dx, w.spare)
    for v in w.variables:
        left.raise_to(where(v.diagonal > 0, v.gradient - AT_REST * v.gradient_noise, 0))
        size.raise_to(abs(v.trial_x) + v.group.least_length)
        curvature.add(v.dx * (v.spare - (EPS * v.group.stiffness + 2 * w.shift) * v.dx))
        square.add(v.dx * v.dx)
        terms.add(abs(v.dx) * v.terms)
    drift = ratio(left, size * where(changed, 0, positive_or(curvature / square, INF))).at_most(1)
    ulps = curvature / (EPS * terms)  # if they are few, rounding blurs x
    return drift.at_least(where((ulps > rules.SINGULAR) & (ulps < rules.FAINT), 1 / ulps, 0))


def keep_point(w: Workspace, mask: Flag) -> None:
    """Takes `trial_x` and `trial_y` as `best_x` and `best_y`."""
    w.copy(w.trial_x, w.best_x, mask)
    w.copy(w.trial_y, w.best_y, mask)


def remember_trial(w: Workspace, mask: Flag) -> None:
    """Takes the trial as the best answer so far."""
    with w.when(mask):
        keep_point(w, mask)
        w.copy(w.tied_y, w.best_tied_y, mask)
    w.update(mask, best_residual=w.residual)


def accept(w: Workspace, mask: Flag) -> None:
    """Ends the solve where the best answer passes. With a ray, that only had to be feasible."""
    status = where(w.has_ray, Status.UNBOUNDED, Status.SOLVED)
    w.update(mask & (w.best_residual <= w.tol), status=status, live=False)


def keep_trial(w: Workspace, mask: Flag) -> None:
    """Takes the trial as the answer so far, and as the final one if it passes."""
    remember_trial(w, mask)
    accept(w, mask)


@routine
def polish(w: Workspace) -> None:
    """Polishes from `x` and `guess`, in the lanes that are `waiting`."""
    w.copy(w.x, w.trial_x)
    w.copy(w.guess, w.trial_guess)
    cones.measure_stiffness(w, w.x, w.guess)
    softness, balance = w.variable(w.usual_softness), w.variable(1 if w.is_conic else w.balance)
    for done in w.rounds(rules.ROUNDS + 2 * w.is_conic, lambda: w.waiting):
        for group in w.groups:
            unit = group.cone_stiffness if w.is_conic else group.slope / group.length
            group.stiffness = balance * unit
        cones.make_complementary(w, w.trial_guess)
        factorize_on_active(w, softness)
        _solve_on_active(w)
        changed = _correct_guess(w)
        hopeful = w.residual < rules.HOPELESS
        if not w.is_capped:
            _drop_idle_multipliers(w)
            drift = _drift(w, changed)
            w.residual, drifts = w.residual.at_least(drift), w.waiting & (drift > w.tol)
            # An x that drifts needs a smaller σ, which rounding allows only with a larger δ.
            balance.set(where(drifts & ~changed, rules.SHARPENING * balance, balance))
            w.drifted |= drifts & w.is_plain
            changed |= drifts
        usable = w.waiting & (w.converged | ~w.corner)
        keep_trial(w, usable & ((w.residual < w.best_residual) | (w.residual <= w.tol)))
        w.waiting &= (w.residual > w.tol) & hopeful
        if w.is_conic:  # the projections move even if the active set stays
            changed |= done < rules.ROUNDS - 1
        softness.set(where(changed, softness, rules.SHARPENING * softness))
    w.waiting = False
