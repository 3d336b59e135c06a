"""Mehrotra's interior-point steps on the lanes, regularized by σ on x and δ on y.

Each step also guesses the active set, from which polishing finds the exact solution.
"""

from __future__ import annotations

from ..._jit.program import Flag, Real, routine, where
from ..components import ATTEMPTS, OUTLIER
from ..in_torch.sensitivity import REBALANCING
from .cones import product as cones
from .frame import (
    ConstraintRow,
    Group,
    Side,
    Workspace,
    evaluate,
    is_finite,
    ratio,
    times_K,
    times_Q,
)
from .judging import SOLVE_NOISE
from .linear import factorize, solve
from .preparation import set_typical

# Short steps show that a cone's surface is near. The next one then keeps further from it.
_LEAST_SHARE_TAKEN, _RECENTRING = 0.7, 0.2
_SHORT_STEP = 0.1

_LONGEST_ATTEMPT = 150
_START_MARGIN = 3.0  # slacks that start too small cost many more steps than ones too large
_TO_BOUNDARY = 0.995
# As shares of the first gap. Before the first, an unchanged active set is chance. With cones the
# second counts, since Newton's method on projections needs a nearer start.
_SETTLED_GAP, _CONES_SETTLED = 1e-4, 1e-5
_CLOSED_GAP = 1e-9  # from here on, polishing is tried whatever the active set does
_RETRY_GAP = 1e-2  # after a polish failed, the gap must fall to this share, or a checkpoint come
_STEPS_PER_CHECKPOINT = 4  # testing the certificates costs a third of a step
_EXHAUSTED_GAP = 1e-45  # enough to resolve costs and bounds 1e20 apart
# Rounding lets σ be small only if δ is large. When the violation or the gradient falls by less than
# this share of what its step promised, their balance moves by this factor in its favour.
_PROMISE_KEPT, _BALANCE_STEP = 0.9, 10.0
_UNEQUAL_STEPS = 10.0  # allows for what unequal primal and dual steps add to the gradient through Q

Steps = tuple[Real, Real]  # the primal and the dual step length


@routine
def list_sides(w: Workspace) -> None:
    """Stores the sides that any lane has."""
    w.side_count = 0
    for row in w.rows:
        has_sides = row.cap > 0 if w.is_capped else ~row.is_equality
        for sign, bound in ((1, row.upper), (-1, -row.lower)):
            exists = has_sides & is_finite(bound)
            with w.when(exists):
                side = Side(w, w.side_count)
                side.row = row
                side.sign, side.bound = where(exists, sign, 0), where(exists, bound, 0)
                side.slack = side.dual = side.excess = side.headroom = 1
                w.side_count += 1


def _pairs(side: Side) -> list[tuple[Real, Real, Real, Real]]:
    """The complementary pairs of a side, each as (s, z, ds, dz)."""
    pairs = [(side.slack, side.dual, side.d_slack, side.d_dual)]
    if side.frame.is_capped:
        pairs.append((side.excess, side.headroom, side.d_excess, -side.d_dual))
    return pairs


def _gap_unit(w: Workspace, group: Group) -> Real:
    """The size of a slack times a multiplier. On the central path all groups have one gap."""
    return w.smoothing if w.is_smoothed else group.length * group.slope


def _gap(w: Workspace, steps: Steps | None = None) -> Real:
    """The mean of slack times multiplier in the groups' units, after `steps` if they are given."""

    def product(s: Real, z: Real, ds: Real, dz: Real) -> Real:
        if steps is None:
            return s * z
        primal, dual = steps
        return (s + primal * ds) * (z + dual * dz)

    total, count, per_unit = w.variable(), w.variable(w.degree), w.most_x
    for group in w.groups:
        per_unit[group] = 1 / _gap_unit(w, group)
    for side in w.sides:
        for pair in _pairs(side):
            total.add(abs(side.sign) * product(*pair) * per_unit[side.row.group])
            count.add(abs(side.sign))
    for row in w.cone_rows:
        total.add(product(row.cone_slack, row.y, row.d_cone_slack, row.dy) * per_unit[row.group])
    return total / count.at_least(1)


def _least_squares(w: Workspace) -> None:
    """Leaves in `trial_x` a point near the rows' intervals, and in `dy` its multipliers.

    They balance the costs in `spare`, which are `c` without its outliers.
    """
    root = w.softness.sqrt()
    for v in w.variables:
        v.sigma, v.rhs = root * v.group.slope / v.group.length + 2 * w.shift, 0
    for row in w.rows:
        limited = row.cap > 0 if w.is_capped else is_finite(row.lower) | is_finite(row.upper)
        hard = row.is_hard_equality & row.is_outside_cones
        row.penalty = row.group.slope / row.group.length * where(hard, 1 / root, limited)
        row.rhs = -row.penalty * row.lower.within(0, row.upper)
    factorize(w)
    solve(w)
    w.copy(w.dx, w.trial_x)
    times_Q(w, w.trial_x, w.rhs)
    for v in w.variables:
        most = OUTLIER * v.group.slope
        v.spare = v.c.within(-most, most)
        v.rhs = -v.rhs - v.spare
    w.clear(w.row_rhs)
    solve(w)
    for v in w.variables:
        v.trial_x += v.dx


def _start_sides(w: Workspace, mask: Flag) -> None:
    """Puts the slacks and multipliers well inside their bounds, and adds the latter to y."""
    outlier = w.row_spare  # the part of a cost that only its variable's bound can balance
    w.clear(outlier)
    for row, v, coefficient in w.bounding_rows:
        outlier[row] = coefficient * (v.spare - v.c)
    for side in w.sides:
        row, exists = side.row, mask & ~side.sign.equals(0)
        length, room = row.group.length, side.bound - side.sign * row.image
        slack = room.at_least(0) + length
        if w.is_capped:
            excess = (-room).at_least(0) + length
            share = row.cap / (slack + excess)
            side.update(
                exists, slack=slack, dual=share * excess, excess=excess, headroom=share * slack
            )
        else:
            dual = row.group.slope * length / slack
            raised = dual + (side.sign * outlier[row]).at_least(0)
            side.update(exists, slack=slack * dual / raised, dual=raised)
        row.y += where(exists, side.sign * side.dual, 0)


@routine
def start(w: Workspace) -> None:
    """Begins the next attempt in the lanes that are `restarting`."""
    mask = w.restarting
    cones.remove_slacks_and_blocks(w)
    of_bounds, of_costs, softening = (
        w.total(where(w.attempt.equals(number), value, 0) for number, value in enumerate(values))
        for values in zip(*ATTEMPTS, strict=True)
    )
    set_typical(w, of_bounds, of_costs, mask, w.length, w.slope)
    w.update(mask, softness=w.usual_softness * softening)
    _least_squares(w)
    w.copy(w.trial_x, w.x, mask)
    times_K(w, w.x, w.image)
    for row in w.rows:  # the units must cover what is violated, and the multipliers
        is_free = row.is_hard_equality & row.is_outside_cones
        w.length.raise_to(row.group, where(mask, abs(row.image - row.clamped(row.image)), 0))
        w.slope.raise_to(row.group, where(mask & ~is_free, abs(row.dy), 0))
        row.update(mask, guess=row.dy, y=where(row.is_hard_equality, row.dy, 0))
    for group in w.groups:
        group.length *= where(mask, _START_MARGIN, 1)
    _start_sides(w, mask)
    cones.set_units(w)
    for row in w.cone_rows:
        row.update(mask, cone_slack=row.group.length * row.result, y=row.group.slope * row.result)
    w.degree = w.total(row.result * row.result for row in w.cone_rows)
    w.update(mask, first_gap=_gap(w), polished_at=1, balance=1, age=0, restarting=False)


def _delta(w: Workspace, row: ConstraintRow) -> Real:
    """The regularization of a multiplier."""
    return w.softness / w.balance * row.group.length / (abs(row.y) + row.group.slope)


def residuals(w: Workspace) -> tuple[Real, Real, Real, Real]:
    """The largest violation and gradient in their units, and what rounding leaves of each."""
    extent = w.largest(abs(v.x) / v.group.length for v in w.variables)
    force = w.largest(abs(row.y) / row.group.slope for row in w.wide_rows)
    gradient = w.largest(
        (abs(v.gradient) - SOLVE_NOISE * abs(v.c)) / v.group.slope for v in w.variables
    )
    violation = w.variable()
    for row in w.rows:
        left = where(row.is_hard_equality, abs(row.image - row.upper), 0)
        violation.raise_to(left / row.group.length)
    for side in w.sides:
        excess = side.excess if w.is_capped else 0
        left = side.sign * (side.sign * side.row.image - side.bound + side.slack - excess)
        violation.raise_to((abs(left) - SOLVE_NOISE * abs(side.bound)) / side.row.group.length)
    return violation, gradient, SOLVE_NOISE * extent, SOLVE_NOISE * force


def _rebalance(w: Workspace, mask: Flag) -> None:
    """Regularizes x or y less, if the gradient or the violation has missed its goal."""
    violation, gradient, violation_floor, gradient_floor = residuals(w)
    primal = where(violation > w.violation_goal.at_least(violation_floor), violation, 0)
    dual = where(gradient > w.gradient_goal.at_least(gradient_floor), gradient, 0)
    factor = where(primal > dual, _BALANCE_STEP, where(dual > primal, 1 / _BALANCE_STEP, 1))
    w.update(mask & (w.age > 0), balance=(factor * w.balance).within(REBALANCING, 1 / REBALANCING))
    w.update(mask, violation_goal=violation, gradient_goal=gradient)


def linearize(w: Workspace, mask: Flag) -> None:
    """Factorizes Newton's system at the iterate. The lanes of the mask may rebalance first."""
    cones.fix_slacks(w, lambda row: row.cone_slack)
    evaluate(w, w.x, w.y)
    _rebalance(w, mask)
    for v in w.variables:
        v.sigma = w.balance * w.softness * v.group.slope / (abs(v.x) + v.group.length) + 2 * w.shift
        v.rhs = -v.gradient
    for row in w.rows:
        row.spare = delta = _delta(w, row)
        row.penalty = where(row.is_hard_equality, 1 / delta, 0)
    for side in w.sides:
        side.weight = abs(side.sign) / sum((s / z for s, z, *_ in _pairs(side)), side.row.spare)
        side.row.penalty += side.weight
    cones.scale(w)
    factorize(w)


def _aims(w: Workspace, row: ConstraintRow) -> tuple[Real, Real]:
    """A row's slack times its multiplier after the corrector, and its trust in the predictor."""
    centre = w.centre * _gap_unit(w, row.group)
    if not w.is_smoothed:
        return centre, w.trust
    return centre.at_least(w.smoothing), where(centre > w.smoothing, w.trust, 0)


def _set_right_side(w: Workspace, corrects: bool) -> None:
    """Sets `row_rhs` for the predictor or the corrector, and the slacks' moves if y stayed."""
    if corrects:
        cones.correct(w, _aims)
    cones.fix_slacks(w, lambda row: row.aim if corrects else 0)
    for row in w.rows:
        row.rhs = where(row.is_hard_equality, row.penalty * (row.image - row.upper), 0)
    for side in w.sides:
        offset, (centre, trust) = side.sign * side.row.image - side.bound, _aims(w, side.row)
        for (s, z, ds, dz), moves, sign in zip(_pairs(side), (w.d_slack, w.d_excess), (1, -1)):  # noqa: B905
            aim = (centre - trust * ds * dz) / z if corrects else 0
            moves[side] = aim - s
            offset += sign * aim
        side.offset = offset
        side.row.rhs += side.sign * side.weight * offset


def _refine(w: Workspace) -> None:
    """Solves again with the cones' residual. Near the end, factors lose their small weights."""
    cones.apply(w, w.spectrum, w.dy)
    times_K(w, w.dx, w.d_image)
    for row in w.cone_rows:
        left = row.d_image - row.result - _delta(w, row) * row.dy
        row.rhs += where(w.converged, row.rhs + row.penalty * left, 0)
    solve(w)


def _direction(w: Workspace, corrects: bool) -> Steps:
    """Solves for the predictor or the corrector, and returns how far that may be followed."""
    _set_right_side(w, corrects)
    solve(w)
    if w.is_conic and corrects:
        _refine(w)
    primal, dual = w.variable(), w.variable()  # the fastest relative fall of a slack and a dual
    for side in w.sides:
        side.d_dual = side.weight * (side.sign * side.row.d_image + side.offset)
        for (s, z, ds, dz), moves in zip(_pairs(side), (w.d_slack, w.d_excess)):  # noqa: B905
            growth = dz / z
            moves[side] = ds = abs(side.sign) * (ds - s * growth)
            primal.raise_to(-ds / s)
            dual.raise_to(-growth)
    share = _TO_BOUNDARY if corrects else 1
    steps = (share * (1 / primal)).at_most(1), (share * (1 / dual)).at_most(1)
    return _within_cones(w, corrects, *steps) if w.is_conic else steps


def _within_cones(w: Workspace, corrects: bool, primal: Real, dual: Real) -> Steps:
    """Sets `d_cone_slack`, and cuts the steps so that they stay inside the cones.

    The two are equal unless one is short, so that a certificate can grow.
    """
    times_K(w, w.dx, w.result)
    for row in w.cone_rows:  # not by H·dy, whose rounding grows as the gap closes
        row.d_cone_slack = (
            row.cone_bound - row.image - row.cone_slack - row.result + _delta(w, row) * row.dy
        )
    w.reach = primal
    cones.shorten(w, w.cone_slack, w.d_cone_slack, False)
    primal, w.reach = w.reach, dual
    cones.shorten(w, w.y, w.dy, True)
    least = primal.at_most(w.reach)
    taken = _LEAST_SHARE_TAKEN + (1 - _LEAST_SHARE_TAKEN) * least if corrects else 1
    primal, dual = (taken * where(least > _SHORT_STEP, least, own) for own in (primal, w.reach))
    return primal, dual


def _move_side(w: Workspace, side: Side, mask: Flag, primal: Real, dual: Real) -> None:
    """Moves a side. Marks in `offset` whether it looks tight, and in `weight` whether capped.

    Of a complementary pair, the member that shrinks by more is the one that is heading for zero.
    """
    s, z = side.slack, side.dual
    side.update(mask, slack=s + primal * side.d_slack, dual=z + dual * side.d_dual)
    tight = side.slack * z < side.dual * s
    if w.is_conic:  # the backward pass may rely on the guess, and a stalled step tells nothing
        stalled = 2 * side.slack * side.dual > s * z
        tight = tight.unless(stalled, side.sign * side.row.guess > 0)
    side.offset = tight
    if w.is_capped:
        s, z = side.excess, side.headroom
        side.update(mask, excess=s + primal * side.d_excess, headroom=z - dual * side.d_dual)
        side.weight = side.excess * z > side.headroom * s


def _move(w: Workspace, mask: Flag, primal: Real, dual: Real) -> Flag:
    """Takes the steps and renews `guess`. Returns whether its active set stayed."""
    new_y, tight, capped = w.row_spare, w.row_rhs, w.d_image
    for v in w.variables:
        v.update(mask, x=v.x + primal * v.dx)
    for row in w.cone_rows:
        row.cone_slack += where(mask, primal * row.d_cone_slack, 0)
    for row in w.rows:
        new_y[row] = where(row.is_hard_equality, row.y + dual * row.dy, 0)
        tight[row] = capped[row] = 0
    for side in w.sides:
        _move_side(w, side, mask, primal, dual)
        new_y[side.row] += side.sign * side.dual
    for side in w.sides:
        leads = side.sign * new_y[side.row] > 0
        tight[side.row] += where(leads, side.offset, 0)
        if w.is_capped:
            capped[side.row] += where(leads, side.weight, 0)
    same = w.flag(True)
    for row in w.rows:
        y = new_y[row]
        guess = where((tight[row] > 0) | row.is_equality, y, 0)
        if w.is_capped:
            guess = where(capped[row] > 0, where(y > 0, row.cap, -row.cap), row.below_cap(guess))
        same.require(~(row.is_active(guess) ^ row.is_active(row.guess)))
        row.update(mask, y=y, guess=guess)
    return same


def at_checkpoint(w: Workspace) -> Flag:
    """Whether it is time for the tests that would be too dear after every step."""
    return (w.age / _STEPS_PER_CHECKPOINT).is_whole()


def _decide_what_follows(w: Workspace, mask: Flag, same_active_set: Flag) -> None:
    """Marks the lanes that must restart after their step, and those that should polish."""
    gap = ratio(_gap(w), w.first_gap)
    w.update(mask, relative_gap=gap, converged=gap < _CLOSED_GAP)
    sound = is_finite(w.total(w.x) + gap) & ((gap >= _EXHAUSTED_GAP) | w.first_gap.equals(0))
    w.restarting = mask & (w.stalled | ~sound | (w.age >= _LONGEST_ATTEMPT))
    w.attempt += w.real(w.restarting)
    ripe = (gap <= _RETRY_GAP * w.polished_at) | at_checkpoint(w)
    settled = same_active_set & (gap < (_CONES_SETTLED if w.is_conic else _SETTLED_GAP))
    w.update(mask & ~w.restarting & ripe & (w.converged | settled), waiting=True, polished_at=gap)


@routine
def step(w: Workspace) -> None:
    """Takes a predictor-corrector step in the lanes that are live and not `waiting`."""
    mask, gap = w.live & ~w.waiting, _gap(w)
    linearize(w, mask)
    primal, dual = _direction(w, corrects=False)
    left = ratio(_gap(w, (primal, dual)), gap).within(0, 1)
    w.centre, w.trust = left * left * left * gap, (primal * dual).sqrt()
    if w.is_conic:
        w.centre = w.centre.at_least(where(w.age > 0, _RECENTRING * (1 - w.last_step) * gap, 0))
        w.trust = (w.trust / _SHORT_STEP).at_most(1)  # damping it shortens the steps
    primal, dual = _direction(w, corrects=True)
    w.stalled = w.is_conic and ~(primal + dual > cones.SHORTEST_STEP)
    allowed = _UNEQUAL_STEPS * abs(primal - dual)
    w.update(
        mask,
        last_step=primal.at_most(dual),
        violation_goal=w.violation_goal * (1 - _PROMISE_KEPT * primal),
        gradient_goal=w.gradient_goal * (1 - _PROMISE_KEPT * dual + allowed),
        age=w.age + 1,
        iterations=w.iterations + 1,
    )
    _decide_what_follows(w, mask, _move(w, mask, primal, dual))
