"""The backward pass on the lanes: one factorization on the held rows, and refinement."""

from __future__ import annotations

from collections.abc import Callable

from ..._jit.program import Flag, Index, Real, routine
from ..._solution import Status
from ..in_torch import sensitivity as rules
from ..in_torch.polish import SHARPENING
from ..sparse.slots import MAX_ITER, TOL
from .cones import product as cones
from .frame import EPS, INF, ConicWork, Work, add_pull, curvature, ratio, rows
from .judging import ROUNDING
from .linear import solve
from .polish import factorize_on_active
from .preparation import largest_in_groups, load, load_point, measure_data, store

# The right-hand side is in `c` and `guess`, the result in `trial_x` and `trial_y`, and what is left
# of the right-hand side in `top` and `image`.

# A cone's eigenvalue is zero within this share of its largest, or this share of a typical slope.
_TIE, _ABSOLUTE_TIE = 1e-8, 1e-10
_TIED = 0.1  # by how much the Jacobian's trace then differs between the sides
_CONTESTED = 1e-3  # of the adjoint, between the two sides of a tie


def _factorize(w: Work, balance: Real | float = 1) -> None:
    largest_in_groups(w, w.diagonal, w.most_x)
    largest_in_groups(w, lambda j: w.positive_or(1 / w.diagonal(j), 0), w.most_terms)
    for g in w.groups():
        mean = w.positive_or(w.most_x[g] / w.most_terms[g], 0)
        w.tally[g] = balance * w.where(mean > 0, mean.sqrt(), w.slope[g] / w.length[g])
    factorize_on_active(w, w.softness)


def _couple_cones(w: ConicWork, going: Flag) -> None:
    """H may be infinite, so `aim` sums v + stiffness·Hv, of which v is the Jacobian's image."""
    rows(w, w.dx, w.moved)
    for i in w.cone_rows():
        w.aim[i] += w.where(going, w.dy[i] + cones.stiffness(w, i) * (w.moved[i] - w.image[i]), 0)
    cones.apply(w, w.shares, w.aim)
    for i in w.cone_rows():
        w.trial_y[i] = w.result[i]


def _subtract_slack_moves(w: ConicWork) -> None:
    """From K·u to K·u − H·v."""
    if w._central:
        cones.apply(w, w.spectrum, w.trial_y)
        w.fill(w.image, lambda i: w.image[i] - w.row_noise[i] * w.trial_y[i])
    for i in w.cone_rows():
        w.image[i] -= (
            w.result[i] if w._central else (w.aim[i] - w.result[i]) / cones.stiffness(w, i)
        )


@routine
def _refine(w: Work) -> None:
    """In the lanes that are `refining`, for at most `age` steps. Sets `residual`."""
    u, v, size, goal = w.trial_x, w.trial_y, w.most_net, rules.MARGIN * w.setting(TOL)
    w.fill(w.least_slope, lambda g: w.slope[g] / w.length[g])
    weight = w.least_slope
    for i in w.rows():
        w.image[i] = w.guess[i] = w.where(w.penalty[i] > 0, w.guess[i], 0)
        w.row_spare[i], v[i] = weight[w.row_group[i]] * w.guess[i], 0
    for j in w.variables():
        w.top[j], w.spare[j], u[j] = w.c[j], abs(w.c[j]), 0
    add_pull(w, w.row_spare, w.spare, True)
    largest_in_groups(w, lambda j: w.spare[j], size)
    w.clear(w.most_x)
    going, steps, before = w.variable(w.refining), w.variable(0), w.variable(INF)
    w.residual = 0
    if isinstance(w, ConicWork):
        w.clear(w.aim)
    with w.repeat(lambda: going):
        w.fill(w.push, lambda i: -w.penalty[i] * w.image[i])
        solve(w)
        w.refill(going, u, lambda j: u[j] + w.dx[j])
        w.refill(going, v, lambda i: v[i] + w.dy[i])
        if isinstance(w, ConicWork) and not w._central:
            _couple_cones(w, going)
        curvature(w, u, w.top)
        add_pull(w, v, w.top)
        rows(w, u, w.image)
        if isinstance(w, ConicWork):
            _subtract_slack_moves(w)
        largest_in_groups(w, lambda j: abs(u[j]), w.most_x)
        worst, total = w.variable(0), w.variable(0)
        for j in w.variables():
            w.top[j] = w.c[j] - w.top[j]
            worst.raise_to(ratio(abs(w.top[j]), size[w.group[j]]))
            total.add(w.top[j])
        for i in w.rows():
            g = w.row_group[i]
            w.image[i] = w.where(w.penalty[i] > 0, w.guess[i] - w.image[i], 0)
            worst.raise_to(ratio(weight[g] * (abs(w.image[i]) - ROUNDING * w.most_x[g]), size[g]))
        worst.set(w.where(abs(total) < INF, worst, INF))
        stalled = worst > rules.KEPT * before
        before.set(worst)
        # Where Q is nearly flat, only the step shows the error.
        for j in w.variables() if type(w) is Work else ():
            g = w.group[j]
            worst.raise_to(abs(w.dx[j]) / (w.most_x[g] + size[g] / weight[g]))
        w.update(going, corner=stalled, residual=worst)
        steps.add(1)
        going.require((worst > goal) & ~stalled & (steps < w.age))
    for j in w.variables():
        g = w.group[j]
        u[j] = w.where(weight[g] * w.most_x[g] < goal * size[g], 0, u[j])


def _noise(w: Work) -> Callable[[Index], Real]:
    """Each call gives the next value of a chaotic sequence in [−1, 1]."""
    state = w.variable(0.3)

    def following(_: Index) -> Real:
        state.set(1 - 2 * state * state)
        return state.get()

    return following


def solve_for(w: Work, mask: Flag, probe: bool = False) -> None:
    noise = _noise(w)
    for j in w.variables():
        grad = w.given_grad_x[j] * w.column[j]
        w.c[j] = w.where(grad.equals(0), 0, noise(j)) if probe else grad
    w.fill(w.guess, lambda i: 0 if probe else w.given_grad_y[w.row_origin[i]] * w.row[i])
    w.refining, w.corner = mask, False
    w.age = w.setting(MAX_ITER).at_most(rules.REFINEMENTS)
    _refine(w)


def _keep(w: Work, mask: Flag) -> None:
    w.keep(mask, w.trial_x, w.best_x)
    w.keep(mask, w.trial_y, w.best_y)


def _move_to_a_basis(w: Work, mask: Flag) -> Flag:
    """Frees rows of `trial_guess` while they depend on others. Returns where it freed any."""
    y, going, moved = w.trial_guess, w.variable(mask), w.flag(False)
    for _ in w.rounds(rules.MOST_DEPENDENCIES, going.get):
        w.clear(w.c)
        w.fill(w.guess, _noise(w))
        w.refining, w.age = going, rules.DEPENDENCY_REFINEMENTS
        _refine(w)
        w.clear(w.top)
        w.fill(w.push, lambda i: -w.penalty[i] * w.image[i])
        solve(w)
        add_pull(w, w.dy, w.top)
        noise = rules.DEPENDENCY * w.largest(map(abs, w.dy))
        going.require(w.any(abs(left) > rules.DEPENDENCY for left in w.image))
        for force in w.top:
            going.require(abs(force) < noise)
        with w.when(going):
            room, freed = w.variable(INF), w.flag(False)
            for i in w.rows():
                w.dy[i] = move = w.where(going & (abs(w.dy[i]) > noise), w.dy[i], 0)
                outward = ~((move > 0) ^ (y[i] > 0)) | w.is_equality(i)
                w.moved[i] = w.where(outward, w.where(move > 0, w.cap[i], -w.cap[i]), 0)
                w.push[i] = w.where(move.equals(0), INF, (w.moved[i] - y[i]) / move)
                room.lower_to(w.push[i])
            for i in w.rows():
                first = going & ~freed & w.push[i].equals(room)
                shifted = y[i] + w.where(w.dy[i].equals(0), 0, room * w.dy[i])
                inside = w.cap[i] * (1 - 4 * EPS)
                shifted = w.where(w.dy[i].equals(0), y[i], shifted.within(-inside, inside))
                y[i] = w.where(first, w.moved[i], shifted)
                freed.set(freed | first)
            moved.set(moved | going)
            _factorize(w)
    return moved


def _solve_and_probe(w: Work, mask: Flag) -> Flag:
    """Leaves the adjoint in `best_x` and `best_y`, and returns where its system is singular."""
    tol = w.setting(TOL)
    unsolved, doubtful, stalled = w.variable(mask), w.variable(mask & ~w.definite), w.flag(False)
    w.clear(w.best_x, w.best_y)
    w.best_residual, most = INF, rules.SHARPENINGS + (type(w) is Work)
    for done in w.rounds(most, lambda: unsolved | doubtful):
        first, last = done.equals(0), done.equals(rules.SHARPENINGS)
        sharper = w.where(unsolved | doubtful, SHARPENING * w.softness, w.softness)
        w.softness = sharper.unless(first | last, EPS**rules.SOFTNESS)
        _factorize(w, w.where(last, rules.REBALANCING, 1))
        with w.when(unsolved):
            solve_for(w, unsolved)
            missed = w.variable(unsolved & (w.residual > tol))
            closer = first if w._conic else w.residual <= rules.MARGIN * w.best_residual
            better = unsolved & (closer | ~missed)
            w.update(better, best_residual=w.residual)
            _keep(w, better)
            w.refining = missed & first & w.corner
            stalled.set(stalled | w.refining)
            with w.when(w.refining):  # what is left has no derivative and would be amplified
                w.fill(w.c, lambda j: w.c[j] - w.top[j])
                w.fill(w.guess, lambda i: w.guess[i] - w.image[i])
                w.age = rules.BOUNDED_REFINEMENTS
                _refine(w)
                _keep(w, w.refining)
            unsolved.set(missed)
        with w.when(doubtful):
            solve_for(w, doubtful, probe=True)
            stalled.set(stalled | (doubtful & first & w.corner))
            doubtful.require(stalled & (w.residual > tol))
    uses_duals = w.any(~w.given_grad_y[i].equals(0) for i in w.rows())
    return stalled & (doubtful | (unsolved & (uses_duals | ~w.definite)))


@routine
def _lean(w: ConicWork) -> None:
    """Linearizes the cones with their ties held where `trust` is 1, and free where it is −1."""
    cones.set_argument(w, w.x, w.held)
    w.copy(w.argument, w.aim)
    cones.share_largest(w, w.aim)
    cones.set_units(w)
    for i in w.cone_rows():
        margin = _TIE * w.aim[i] + _ABSOLUTE_TIE * w.slope[w.row_group[i]]
        w.argument[i] += w.trust * margin * w.result[i]
    cones.project(w)
    w.reach += w.trust * w.total(w.shares)


def _hold_ties(w: ConicWork) -> Flag:
    """Returns where there are any."""
    measure_data(w)
    cones.measure(w, w.x, w.held)
    w.reach = 0
    for side in (-1, 1):
        w.trust = side
        _lean(w)
    tied = w.reach > _TIED
    w.trust = tied
    _lean(w)
    return tied


def _is_contested(w: ConicWork, tied: Flag) -> Flag:
    """Whether the other side of the ties has another derivative."""
    contested = w.flag(False)
    with w.when(tied):
        w.trust = -1
        _lean(w)
        w.softness = EPS**rules.SOFTNESS
        _factorize(w)
        solve_for(w, tied)
        change = w.largest(abs(w.trial_x[j] - w.best_x[j]) for j in w.variables())
        contested.set(change > _CONTESTED * w.largest(map(abs, w.best_x)))
    return tied & contested


def _differentiate(w: Work) -> None:
    load(w)
    mask, tol = w.status.equals(Status.MAX_ITER), w.setting(TOL)
    load_point(w, w.held)
    w.copy(w.held, w.trial_guess)
    if isinstance(w, ConicWork):
        tied = _hold_ties(w)
    singular = _solve_and_probe(w, mask)
    if isinstance(w, ConicWork):
        w.out_report[2] = _is_contested(w, mask & ~singular & tied)
    if w._capped:
        _store_cap_gradient(w)
        moved = _move_to_a_basis(w, mask & ~singular)
        with w.when(moved):
            solve_for(w, moved)
            sound = moved & (w.residual <= tol)
            w.keep(sound, w.trial_y, w.best_y)
            w.keep(sound, w.trial_guess, w.held)
    store(w, w.best_x, w.best_y, w.held)
    w.out_report[0], w.out_report[1] = w.where(mask, w.best_residual, 0), singular


def _store_cap_gradient(w: Work) -> None:
    rows(w, w.x, w.image)
    rows(w, w.best_x, w.moved)
    for i in w.rows():
        y, origin = w.held[i], w.row_origin[i]
        direction = w.where(y.equals(0), w.image[i] - w.target(i, y), y)
        side = w.real(direction > 0) - w.real(direction < 0)
        change = w.given_grad_y[origin] - w.moved[i] / w.row[i]
        w.out_cap[origin] = w.where(abs(y) >= w.cap[i], side * change, 0)


def backward(w: Work) -> None:
    with w.in_turns():
        _differentiate(w)
        w.first += w.width
