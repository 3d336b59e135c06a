"""Polishing on the lanes, with the factorization that the interior-point steps use."""

from __future__ import annotations

from ..._jit.program import Flag, Real, routine
from ..._solution import Status
from ..in_torch import polish as rules
from ..judging import AT_REST, LEVERAGE
from ..sparse.slots import SOFTNESS, TOL
from .cones import product as cones
from .frame import EPS, HAIR, INF, ConicWork, Work, curvature, gradient_at, ratio, rows
from .judging import judge
from .linear import factorize, solve
from .preparation import largest_in_groups


def factorize_on_active(w: Work, softness: Real) -> None:
    """For the rows of `trial_guess`, with the gradient per length of each group in `tally`."""
    damping = 2 if w._conic else rules.DAMPING
    w.fill(w.sigma, lambda j: softness * w.tally[w.group[j]] + damping * w.shift)
    wide, bounding = 1 / softness, 1 / (softness * softness.sqrt())
    for i in w.rows():
        stiffness = w.tally[w.row_group[i]] * bounding.unless(i < w.wide_rows(), wide)
        w.penalty[i] = w.where(w.is_active(i, w.trial_guess[i]), stiffness, 0)
    if isinstance(w, ConicWork):
        w.give = softness
        cones.linearize_projections(w)
    factorize(w)


def _beyond_rounding(w: Work, residual: Real, data: Real) -> Real:
    return w.where(abs(residual) > 2 * EPS * abs(data), residual, 0)


def within_bounds(w: Work, snap: bool) -> None:
    """Moves `trial_x` inside the rows that bound it, and with `snap` onto the active ones."""
    for i, j, entry in w.bounding_rows():
        image, guess = entry * w.trial_x[j], w.trial_guess[i]
        moved = image if w._capped else image.within(w.lower[i], w.upper[i])
        moved = w.where(w.is_active(i, guess), w.target(i, guess), moved) if snap else moved
        w.trial_x[j] = w.where(moved.equals(image) | entry.equals(0), w.trial_x[j], moved / entry)


def _deflate(w: Work) -> None:
    """Shrinks `trial_y` where it mostly cancels itself, and keeps `gradient` up to date."""
    y, leverage = w.trial_y, w.most_terms
    largest_in_groups(w, lambda j: abs(w.curvature[j]).at_least(abs(w.c[j])), w.most_net)
    w.clear(leverage)
    for i in w.rows():
        leverage.raise_to(w.row_group[i], abs(y[i]))
    for g in w.groups():
        leverage[g] /= w.positive_or(w.most_net[g], INF)
    with w.when(w.any(own > LEVERAGE for own in leverage)):
        for i in w.rows():
            own = leverage[w.row_group[i]]
            y[i] *= w.where(own > LEVERAGE, rules.DEFLATED / own, 1)
        gradient_at(w, w.trial_x, y)


def _solve_on_active(w: Work) -> None:
    x, y, guess = w.trial_x, w.trial_y, w.trial_guess
    w.copy(guess, y)
    for _ in w.range(rules.REFINEMENTS):
        gradient_at(w, x, y)
        if type(w) is Work:
            _deflate(w)
        w.fill(w.top, lambda j: _beyond_rounding(w, -w.gradient[j], w.c[j]))
        for i in w.rows():
            target = w.target(i, guess[i])
            left = _beyond_rounding(w, w.image[i] - target, target)
            w.push[i] = w.where(w.penalty[i] > 0, w.penalty[i] * left, 0)
        solve(w)
        w.fill(x, lambda j: x[j] + w.dx[j])
        w.fill(y, lambda i: y[i] + w.dy[i])
        if isinstance(w, ConicWork):
            cones.settle(w, y)


def _correct_guess(w: Work) -> Flag:
    """Drops multipliers of the wrong sign, and makes violated rows join. Says if any changed."""
    changed = w.flag(False)
    rows(w, w.trial_x, w.moved)
    for i in w.rows():
        flipped = ((w.trial_y[i] > 0) ^ (w.trial_guess[i] > 0)) & ~w.is_equality(i)
        w.trial_y[i] = w.capped(i, w.where(flipped, 0, w.trial_y[i]))
    within_bounds(w, snap=True)
    judge(w)
    for i in w.rows():
        y, image, noise = w.trial_y[i], w.moved[i], w.row_noise[i]
        outside = image - image.within(w.lower[i], w.upper[i])
        guess = w.where(y.equals(0) & (abs(outside) > noise), w.where(outside > 0, HAIR, -HAIR), y)
        if w._capped:
            short = w.where(y > 0, w.upper[i] - image, image - w.lower[i])
            returned = (abs(y) >= w.cap[i]) & (short > noise)
            guess = w.capped(i, w.where(returned, y * (1 - 4 * EPS), guess))
        changed.set(changed | (w.is_active(i, guess) ^ w.is_active(i, w.trial_guess[i])))
        w.trial_guess[i] = guess
    return changed


def _drop_idle_multipliers(w: Work, failed: Flag) -> None:
    """In groups whose cost has no slope at the trial point, which is then judged again."""
    y, sloped, dropped = w.trial_y, w.most_net, w.flag(False)
    curvature(w, w.trial_x, w.spare)
    largest_in_groups(w, lambda j: w.real(abs(w.spare[j] + w.c[j]) > w.gradient_noise[j]), sloped)
    for i in w.rows():
        idle = failed & sloped[w.row_group[i]].equals(0) & ~y[i].equals(0)
        dropped.set(dropped | idle)
        y.put(idle, i, 0)
    with w.when(dropped):
        judge(w)


def _add_drift(w: Work, changed: Flag) -> Flag:
    """To the trial's `residual`: how far x may yet move, relative to its size. Says if too far.

    `_drift` in `in_torch` explains the estimate.
    """
    left, size, bend, square, terms = (w.variable(0) for _ in range(5))
    curvature(w, w.dx, w.terms, True)
    curvature(w, w.dx, w.spare)
    for j in w.variables():
        dx = w.dx[j]
        beyond = w.gradient[j] - AT_REST * w.gradient_noise[j]
        left.raise_to(w.where(w.diagonal(j) > 0, beyond, 0))
        size.raise_to(abs(w.trial_x[j]) + w.least_length[w.group[j]])
        bend.add(dx * (w.spare[j] - (EPS * w.tally[w.group[j]] + 2 * w.shift) * dx))
        square.add(dx * dx)
        terms.add(abs(dx) * w.terms[j])
    drift = ratio(left, size * w.positive_or(bend / square, INF).unless(changed, 0)).at_most(1)
    ulps = bend / (EPS * terms)
    drift = drift.at_least(w.where((ulps > rules.SINGULAR) & (ulps < rules.FAINT), 1 / ulps, 0))
    w.residual = w.residual.at_least(drift)
    return drift > w.setting(TOL)


def remember_trial(w: Work, mask: Flag) -> None:
    with w.when(mask):
        for source, target in ((w.trial_x, w.best_x), (w.trial_y, w.best_y), (w.held, w.best_held)):
            w.keep(mask, source, target)
    w.update(mask, best_residual=w.residual)


def keep_trial(w: Work, mask: Flag) -> None:
    """As the answer so far, and as the final one if it passes."""
    remember_trial(w, mask)
    accept(w, mask & (w.residual <= w.setting(TOL)))


def accept(w: Work, passed: Flag) -> None:
    w.update(passed, status=w.where(w.has_ray, Status.UNBOUNDED, Status.SOLVED), live=False)


@routine
def polish(w: Work) -> None:
    """From `x` and `guess`, in the lanes that are `waiting`."""
    w.copy(w.x, w.trial_x)
    w.copy(w.guess, w.trial_guess)
    if isinstance(w, ConicWork):
        cones.measure(w, w.x, w.guess)
    softness = w.variable(w.setting(SOFTNESS))
    balance, tol = w.variable(1 if w._conic else w.balance), w.setting(TOL)
    for done in w.rounds(rules.ROUNDS + 2 * w._conic, lambda: w.waiting):
        for g in w.groups():
            w.tally[g] = balance * (w.firmness[g] if w._conic else w.slope[g] / w.length[g])
        if isinstance(w, ConicWork):
            cones.settle(w, w.trial_guess)
        factorize_on_active(w, softness)
        _solve_on_active(w)
        changed = _correct_guess(w)
        hopeful = w.residual < rules.HOPELESS
        if not w._capped:
            failed = w.waiting & (w.residual > tol)
            with w.when(failed):
                _drop_idle_multipliers(w, failed)
        if not (w._capped or w._central):
            # An x that drifts needs a smaller σ, which rounding allows only with a larger δ.
            drifts = w.waiting & _add_drift(w, changed)
            balance.set(balance.unless(drifts & ~changed, rules.SHARPENING * balance))
            if not w._conic:
                w.refining |= drifts
            changed |= drifts
        usable = w.waiting & (w.converged | ~w.corner)
        keep_trial(w, usable & ((w.residual < w.best_residual) | (w.residual <= tol)))
        w.waiting &= (w.residual > tol) & hopeful
        if w._conic:
            changed |= done < rules.ROUNDS - 1
        softness.set(w.where(changed, softness, rules.SHARPENING * softness))
    w.waiting = False
