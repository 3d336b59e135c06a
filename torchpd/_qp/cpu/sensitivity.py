"""The backward pass on the lanes: one factorization on the active rows, and refinement.

The adjoint (u, v) solves Qu + Kᵀv = ∂loss/∂x, and Ku = ∂loss/∂y in the active rows. The right
side is kept in `c` and `guess`, what is left of it in `rhs` and `image`, and the adjoint in
`trial_x` and `trial_y`.
"""

from __future__ import annotations

from collections.abc import Callable

from ..._jit.program import Flag, Real, routine, where
from ..._solution import Status
from ..in_torch import sensitivity as rules
from ..in_torch.polish import SHARPENING
from .cones import product as cones
from .frame import (
    EPS,
    INF,
    Workspace,
    add_times_KT,
    is_finite,
    positive_or,
    ratio,
    times_K,
    times_Q,
)
from .judging import SOLVE_NOISE
from .linear import solve
from .polish import factorize_on_active, keep_point
from .preparation import load_point, measure_data

_TIE = 1e-8  # a cone's eigenvalue is zero within this share of its largest
_TIE_JUMP = 1e-3  # the two sides of a tie differ if the Jacobian or the adjoint moves this much


def _factorize(w: Workspace, balance: Real | float = 1) -> None:
    """Factorizes the adjoint system. Costs play no part in it, so Q sets the scale if it can."""
    w.largest_in_groups(w.high, lambda v: v.diagonal)
    w.largest_in_groups(w.most_terms, lambda v: positive_or(1 / v.diagonal, 0))
    for group in w.groups:
        mean = (group.high / group.most_terms).sqrt()
        group.stiffness = balance * positive_or(mean, group.slope / group.length)
    factorize_on_active(w, w.softness)


def _solve_for_what_is_left(w: Workspace) -> None:
    """Sets `dx` and `dy` to the regularized solution for `rhs` and `image`."""
    for row in w.rows:
        row.rhs = -row.penalty * row.image
    solve(w)


def _add_step(w: Workspace, mask: Flag) -> None:
    """Adds `dx` and `dy` to the adjoint, and sets `rhs` and `image` to the system's left side."""
    for v in w.variables:
        v.update(mask, trial_x=v.trial_x + v.dx)
    for row in w.rows:
        row.update(mask, trial_y=row.trial_y + row.dy)
    if w.is_smoothed:
        cones.apply(w, w.spectrum, w.trial_y)
    elif w.is_conic:
        # H may be infinite, so `aim` sums v + stiffness·Hv, of which v is the Jacobian's image.
        times_K(w, w.dx, w.d_image)
        for row in w.cone_rows:
            step = row.dy + row.group.cone_stiffness * (row.d_image - row.image)
            row.aim += where(mask, step, 0)
        cones.apply(w, w.shares, w.aim)
        for row in w.cone_rows:
            row.trial_y = row.result
            row.result = (row.aim - row.result) / row.group.cone_stiffness
    times_Q(w, w.trial_x, w.rhs)
    add_times_KT(w, w.trial_y, w.rhs)
    times_K(w, w.trial_x, w.image)
    if w.is_smoothed:
        for row in w.rows:
            row.image -= row.compliance * row.trial_y
    for row in w.cone_rows:  # `result` is Hv, by which the slack moves
        row.image -= row.result


def _subtract_from_right_side(w: Workspace) -> Real:
    """Turns the left side into what is left to solve, and returns the relative size of that."""
    w.largest_in_groups(w.most_x, lambda v: abs(v.trial_x))
    worst = w.variable()
    for v in w.variables:
        v.rhs = v.c - v.rhs
        worst.raise_to(ratio(abs(v.rhs), v.group.rhs_size))
    for row in w.rows:
        row.image, group = where(row.penalty > 0, row.guess - row.image, 0), row.group
        left = abs(row.image) - SOLVE_NOISE * group.most_x
        worst.raise_to(ratio(group.weight * left, group.rhs_size))
    return where(is_finite(w.total(w.rhs)), worst, INF)


@routine
def _refine(w: Workspace) -> None:
    """Solves for the adjoint in the lanes that are `refining`. Sets `residual` and `stalled`."""
    for group in w.groups:
        group.weight, group.most_x = group.slope / group.length, 0
    for row in w.rows:
        row.image = row.guess = where(row.penalty > 0, row.guess, 0)
        row.spare = row.group.weight * row.guess
        row.trial_y = row.aim = 0
    for v in w.variables:
        v.rhs, v.spare, v.trial_x = v.c, abs(v.c), 0
    add_times_KT(w, w.row_spare, w.spare, True)
    w.largest_in_groups(w.rhs_size, lambda v: v.spare)
    going, before, goal = w.variable(w.refining), w.variable(INF), rules.MARGIN * w.tol
    steps, w.residual = w.variable(), 0
    with w.repeat(going.get):
        _solve_for_what_is_left(w)
        _add_step(w, going)
        residual = w.variable(_subtract_from_right_side(w))
        stalled = residual > rules.STALLED_SHARE * before
        before.set(residual)
        if w.is_plain:  # where Q is nearly flat, only the step shows the error
            for v in w.variables:
                residual.raise_to(abs(v.dx) / (v.group.most_x + v.group.rhs_size / v.group.weight))
        w.update(going, stalled=stalled, residual=residual)
        steps.add(1)
        going.require((residual > goal) & ~stalled & (steps < w.refinements))
    for v in w.variables:  # at a vertex, exactly zero
        v.update(v.group.weight * v.group.most_x < goal * v.group.rhs_size, trial_x=0)


def _noise(w: Workspace) -> Callable[[], Real]:
    """A function that gives the next value of a chaotic sequence in [−1, 1]."""
    state = w.variable(0.3)

    def following() -> Real:
        state.set(1 - 2 * state * state)
        return state.get()

    return following


def solve_adjoint(w: Workspace, mask: Flag, probe: bool = False) -> None:
    """Solves for the incoming gradient, or with `probe` for noise where that of x is not zero.

    The gradient can be blind to a direction that the loss is not, as at a symmetry.
    """
    noise = _noise(w)
    for v in w.variables:
        grad = w.given_grad_x[v] * v.scale
        v.c = where(grad.equals(0), 0, noise()) if probe else grad
    for row in w.rows:
        row.guess = 0 if probe else w.given_grad_y[row.origin] * row.scale
    w.refining, w.stalled, w.refinements = mask, False, w.max_iter.at_most(rules.REFINEMENTS)
    _refine(w)


def _solve_and_probe(w: Workspace, mask: Flag) -> Flag:
    """Leaves the adjoint in `best_x` and `best_y`, and returns where its system is singular.

    Each further round is less regularized, except a last one that serves a nearly flat Q.
    """
    unsolved, doubtful, stalled = w.variable(mask), w.variable(mask & ~w.definite), w.flag(False)
    for done in w.rounds(rules.SHARPENINGS + w.is_plain, lambda: unsolved | doubtful):
        first, last = done.equals(0), done.equals(rules.SHARPENINGS)
        w.update(unsolved | doubtful, softness=SHARPENING * w.softness)
        w.update(first | last, softness=EPS**rules.SOFTNESS)
        _factorize(w, where(last, rules.REBALANCING, 1))
        with w.when(unsolved):
            solve_adjoint(w, unsolved)
            missed = unsolved & (w.residual > w.tol)
            closer = first if w.is_conic else w.residual <= rules.MARGIN * w.best_residual
            better = unsolved & (closer | ~missed)
            w.update(better, best_residual=w.residual)
            keep_point(w, better)
            w.refining = missed & first & w.stalled
            stalled.set(stalled | w.refining)
            with w.when(w.refining):  # what is left has no derivative and would be amplified
                for v in w.variables:
                    v.c -= v.rhs
                for row in w.rows:
                    row.guess -= row.image
                w.refinements = rules.BOUNDED_REFINEMENTS
                _refine(w)
                keep_point(w, w.refining)
            unsolved.set(missed)
        with w.when(doubtful):
            solve_adjoint(w, doubtful, probe=True)
            stalled.set(stalled | (doubtful & first & w.stalled))
            doubtful.require(stalled & (w.residual > w.tol))
    uses_duals = w.any(~w.given_grad_y[row].equals(0) for row in w.rows)
    return stalled & (doubtful | (unsolved & (uses_duals | ~w.definite)))


def _free_one_row(w: Workspace, mask: Flag, noise: Real) -> None:
    """Moves `trial_guess` along `dy`, until a first multiplier is zero or at its cap."""
    room, freed, end, distance = w.variable(INF), w.flag(False), w.d_image, w.row_rhs
    for row in w.rows:
        row.dy = move = where(mask & (abs(row.dy) > noise), row.dy, 0)
        outward = ~((move > 0) ^ (row.trial_guess > 0)) | row.is_equality
        end[row] = where(outward, where(move > 0, row.cap, -row.cap), 0)
        distance[row] = where(move.equals(0), INF, (end[row] - row.trial_guess) / move)
        room.lower_to(distance[row])
    for row in w.rows:
        first = mask & ~freed & distance[row].equals(room)
        row.update(~row.dy.equals(0), trial_guess=row.below_cap(row.trial_guess + room * row.dy))
        row.update(first, trial_guess=end[row])
        freed.set(freed | first)


def _move_to_a_basis(w: Workspace, mask: Flag) -> None:
    """Frees active rows while they depend on others, and solves for the adjoint on the rest.

    A capped row can pass its kink while x stays differentiable. Only the rows that are left then
    carry the derivative by the matrix.
    """
    dependent, moved = w.variable(mask), w.flag(False)
    for _ in w.rounds(rules.MOST_DEPENDENCIES, dependent.get):
        w.clear(w.c)
        probe = _noise(w)
        for row in w.rows:
            row.guess = probe()
        w.refining, w.refinements = dependent, rules.DEPENDENCY_REFINEMENTS
        _refine(w)  # what it leaves of the probe lies along a dependency
        w.clear(w.rhs)
        _solve_for_what_is_left(w)
        add_times_KT(w, w.dy, w.rhs)
        noise = rules.DEPENDENCY * w.largest(map(abs, w.dy))
        dependent.require(w.largest(map(abs, w.image)) > rules.DEPENDENCY)
        dependent.require(w.largest(map(abs, w.rhs)) < noise)
        with w.when(dependent):
            _free_one_row(w, dependent, noise)
            moved.set(moved | dependent)
            _factorize(w)
    with w.when(moved):
        solve_adjoint(w, moved)
        moved.require(w.residual <= w.tol)
        w.copy(w.trial_y, w.best_y, moved)
        w.copy(w.trial_guess, w.best_tied_y, moved)


def _store_cap_gradient(w: Workspace) -> None:
    """Hands out the gradient of the caps; at a cap of zero, that from the right."""
    times_K(w, w.x, w.image)
    times_K(w, w.best_x, w.d_image)
    for row in w.rows:
        y = row.best_tied_y
        direction = where(y.equals(0), row.image - row.target(y), y)
        side = where(direction < 0, -1, direction > 0)
        change = w.given_grad_y[row.origin] - row.d_image / row.scale
        w.out_cap[row.origin] = where(abs(y) >= row.cap, side * change, 0)


@routine
def _linearize_beside_ties(w: Workspace) -> None:
    """Linearizes the cones with their ties active where `tie_side` is 1, and free where −1."""
    cones.set_argument(w, w.x, w.best_tied_y)
    w.copy(w.argument, w.aim)
    cones.share_largest(w, w.aim)
    cones.set_units(w)
    for row in w.cone_rows:
        margin = _TIE * (row.aim + cones.LEAST_EXTENT * row.group.slope)
        row.argument += w.tie_side * margin * row.result
    cones.project(w)


def _jacobian_trace(w: Workspace, tie_side: Real | float) -> Real:
    """Linearizes the cones on this side of their ties, and returns the sum of the eigenvalues."""
    w.tie_side = tie_side
    _linearize_beside_ties(w)
    return w.total(w.shares)


def _differentiate_cones(w: Workspace, mask: Flag) -> None:
    """Solves with the ties active. Sets `contested` where their other side has another adjoint."""
    measure_data(w)
    cones.measure_stiffness(w, w.x, w.best_tied_y)
    tied = _jacobian_trace(w, 1) - _jacobian_trace(w, -1) > _TIE_JUMP
    _jacobian_trace(w, tied)
    w.singular = _solve_and_probe(w, mask)
    w.contested = mask & tied & ~w.singular
    with w.when(w.contested):
        _jacobian_trace(w, -1)
        w.softness = EPS**rules.SOFTNESS
        _factorize(w)
        solve_adjoint(w, w.contested)
        change = w.largest(abs(v.trial_x - v.best_x) for v in w.variables)
        w.contested &= change > _TIE_JUMP * w.largest(map(abs, w.best_x))


@routine
def differentiate(w: Workspace) -> None:
    """Finds the adjoint at the given solution as the best answer, with its `residual`."""
    mask = w.status.equals(Status.MAX_ITER)
    load_point(w)
    w.copy(w.trial_guess, w.best_tied_y)
    if w.is_conic:
        _differentiate_cones(w, mask)
    else:
        w.singular = _solve_and_probe(w, mask)
    if w.is_capped:
        _store_cap_gradient(w)
        _move_to_a_basis(w, mask & ~w.singular)
    w.residual = where(mask, w.best_residual, 0)
