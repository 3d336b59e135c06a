"""Interior-point steps on the lanes. Only the sides that some lane has are stored."""

from __future__ import annotations

from collections.abc import Iterator

from ..._jit.program import Flag, Index, Real, Reals, routine
from ..components import ATTEMPTS, OUTLIER
from ..sparse.slots import SMOOTHING, SOFTNESS
from .cones import product as cones
from .frame import EPS, ConicWork, Work, curvature, gradient_at, is_finite, ratio, rows
from .linear import factorize, solve
from .preparation import typical

# With cones, as shares of the first gap: Newton's method on projections needs a nearer start than
# an active set does, and a slack near a curved surface has fewer digits than one near zero.
_CONES_SETTLED, _CONES_EXHAUSTED = 1e-5, 1e-20
# Short steps show that a cone's surface is near. The next one then keeps further from it.
_LEAST_SHARE_TAKEN, _RECENTRING = 0.7, 0.2
_SHORT, _STALLED = 0.1, 1e-4

LONGEST_ATTEMPT = 150
START_MARGIN = 3.0  # slacks that start too small cost many more steps than ones too large
TO_BOUNDARY = 0.995
SETTLED = 1e-4  # of the first gap; before that, an unchanged active set is chance
CONVERGED = 1e-9  # of the first gap; from here on, polishing is tried whatever the active set does
# After a polish failed, the gap must fall to this share, or these steps pass.
RETRY, RETRY_STEPS = 1e-2, 8
EXHAUSTED = 1e-45  # of the first gap; enough to resolve costs and bounds 1e20 apart
# Rounding lets σ be small only if δ is large. When the violation or the gradient falls by less than
# the EXPECTED share of what its step promised, their balance moves by SHIFT in its favour.
EXPECTED, SHIFT, IMBALANCE = 0.9, 10.0, 1e6
UNEQUAL = 10.0  # allows for what unequal primal and dual steps add to the gradient through Q
RESIDUAL_ULPS = 100


def _is_hard_equality(w: Work, i: Index) -> Flag:
    return w.flag(False) if w._capped else w.is_equality(i)


@routine
def list_sides(w: Work) -> None:
    w.sides = 0
    for i in w.rows():
        paired = w.cap[i] > 0 if w._capped else ~w.is_equality(i)
        for sign, bound in ((1, w.upper[i]), (-1, -w.lower[i])):
            exists = paired & is_finite(bound)
            with w.when(exists):
                k = w.sides
                w.side_row[k], w.sign[k] = i, w.where(exists, sign, 0)
                w.bound[k] = w.where(exists, bound, 0)
                for values, _ in _members(w):
                    values[k] = 1
                w.sides = k + 1


def sides(w: Work) -> Iterator[tuple[Index, Index]]:
    """Each with its row. Where a lane lacks the side, its members are 1 and never move."""
    for k in w.range(w.sides):
        yield k, w.side_row[k]


def _members(w: Work) -> list[tuple[Reals, Reals]]:
    """Of the pairs, each with its move. That of `headroom` counts negatively."""
    hard = [(w.slack, w.d_slack), (w.dual, w.d_dual)]
    return [*hard, (w.excess, w.d_excess), (w.headroom, w.d_dual)] if w._capped else hard


def _pairs(w: Work, k: Index) -> list[tuple[Real, Real, Real, Real]]:
    """(s, z, ds, dz)."""
    hard = w.slack[k], w.dual[k], w.d_slack[k], w.d_dual[k]
    return [hard, (w.excess[k], w.headroom[k], w.d_excess[k], -hard[3])] if w._capped else [hard]


def _units(w: Work, i: Index) -> tuple[Real, Real]:
    return w.length[w.row_group[i]], w.slope[w.row_group[i]]


def _gap_unit(w: Work, group: Index) -> Real:
    """On the central path all groups have one gap."""
    return w.setting(SMOOTHING) if w._central else w.length[group] * w.slope[group]


def _gap(w: Work, reach: tuple[Real, Real] | None = None) -> Real:
    """After a move of `reach`, if that is given."""
    total, count = w.variable(0), w.variable(0)
    w.fill(w.most_x, lambda g: 1 / _gap_unit(w, g))
    for k, i in sides(w):
        for s, z, ds, dz in _pairs(w, k):
            product = s * z if reach is None else (s + reach[0] * ds) * (z + reach[1] * dz)
            total.add(abs(w.sign[k]) * product * w.most_x[w.row_group[i]])
            count.add(abs(w.sign[k]))
    if isinstance(w, ConicWork):
        for i in w.cone_rows():
            s, z = w.cone_slack[i], w.y[i]
            if reach is not None:
                s, z = s + reach[0] * w.cone_move[i], z + reach[1] * w.dy[i]
            total.add(s * z * w.most_x[w.row_group[i]])
        count.add(w.real(w.degree[0]))
    return total / count.at_least(1)


def _setting(w: Work, index: int) -> Real:
    value = w.real(0)
    for attempt, settings in enumerate(ATTEMPTS):
        value = w.where(w.attempt.equals(attempt), settings[index], value)
    return value


def _least_squares(w: Work) -> None:
    """Leaves in `trial_x` a point near the rows' intervals, and in `dy` its multipliers."""
    root = w.softness.sqrt()
    w.fill(w.sigma, lambda j: root * w.slope[w.group[j]] / w.length[w.group[j]] + 2 * w.shift)
    for i in w.rows():
        length, slope = _units(w, i)
        limited = w.cap[i] > 0 if w._capped else is_finite(w.lower[i]) | is_finite(w.upper[i])
        hard = w.outside_cones(i, _is_hard_equality(w, i))
        w.penalty[i] = slope / length * w.where(hard, 1 / root, limited)
        w.push[i] = -w.penalty[i] * w.lower[i].within(0, w.upper[i])
    factorize(w)
    w.clear(w.top)
    solve(w)
    w.copy(w.dx, w.trial_x)
    curvature(w, w.trial_x, w.top)
    for j in w.variables():
        most = OUTLIER * w.slope[w.group[j]]
        w.spare[j] = w.c[j].within(-most, most)
        w.top[j] = -w.top[j] - w.spare[j]
    w.clear(w.push)
    solve(w)
    w.fill(w.trial_x, lambda j: w.trial_x[j] + w.dx[j])


@routine
def start(w: Work) -> None:
    """In the lanes that are `restarting`."""
    mask = w.restarting
    if isinstance(w, ConicWork):
        cones.release(w)
    typical(w, _setting(w, 0), _setting(w, 1), mask, w.length, w.slope)
    w.update(mask, softness=w.setting(SOFTNESS) * _setting(w, 2))
    _least_squares(w)
    w.keep(mask, w.trial_x, w.x)
    rows(w, w.x, w.image)
    for i in w.rows():
        g, nearest = w.row_group[i], w.image[i].within(w.lower[i], w.upper[i])
        force = w.where(w.outside_cones(i, _is_hard_equality(w, i)), 0, abs(w.dy[i]))
        w.length.raise_to(g, w.where(mask, abs(w.image[i] - nearest), 0))
        w.slope.raise_to(g, w.where(mask, force, 0))
    w.fill(w.length, lambda g: w.length[g] * w.where(mask, START_MARGIN, 1))
    w.keep(mask, w.dy, w.guess)
    w.refill(mask, w.y, lambda i: w.where(_is_hard_equality(w, i), w.dy[i], 0))
    w.clear(w.row_spare)
    for i, j, entry in w.bounding_rows():
        w.row_spare[i] = entry * (w.spare[j] - w.c[j])
    for k, i in sides(w):
        (length, slope), room = _units(w, i), w.bound[k] - w.sign[k] * w.image[i]
        slack = room.at_least(0) + length
        if w._capped:
            excess = (-room).at_least(0) + length
            share = w.cap[i] / (slack + excess)
            fresh = [slack, share * excess, excess, share * slack]
        else:
            dual = slope * length / slack
            outlier = (w.sign[k] * w.row_spare[i]).at_least(0)
            fresh = [slack * dual / (dual + outlier), dual + outlier]
        there = mask & ~w.sign[k].equals(0)
        for (values, _), value in zip(_members(w), fresh, strict=True):
            values.put(there, k, value)
        w.y[i] += w.where(there, w.sign[k] * fresh[1], 0)
    if isinstance(w, ConicWork):
        cones.set_units(w)
        for i in w.cone_rows():
            for values, unit in zip((w.cone_slack, w.y), _units(w, i), strict=True):
                values.put(mask, i, unit * w.result[i])
    w.update(mask, first_gap=_gap(w), polished_at=1, balance=1, age=0, restarting=False)


def _delta(w: Work, i: Index) -> Real:
    length, slope = _units(w, i)
    return w.softness / w.balance * length / (abs(w.y[i]) + slope)


def residuals(w: Work) -> list[tuple[Real, Real]]:
    """The largest violation and gradient in their units, each with what rounding leaves of it."""
    violation, gradient, rounding = w.variable(0), w.variable(0), RESIDUAL_ULPS * EPS
    extent = w.largest(abs(w.x[j]) / w.length[w.group[j]] for j in w.variables())
    for j in w.variables():
        left = abs(w.gradient[j]) - rounding * abs(w.c[j])
        gradient.raise_to(left / w.slope[w.group[j]])
    force = w.largest(abs(w.y[i]) / _units(w, i)[1] for i in w.range(w.wide_rows()))
    for i in w.rows():
        left = w.where(_is_hard_equality(w, i), abs(w.image[i] - w.upper[i]), 0)
        violation.raise_to(left / _units(w, i)[0])
    for k, i in sides(w):
        left = w.sign[k] * w.image[i] - w.bound[k] + w.slack[k] - (w.excess[k] if w._capped else 0)
        left = abs(w.sign[k] * left) - rounding * abs(w.bound[k])
        violation.raise_to(left / _units(w, i)[0])
    return [(violation, rounding * extent), (gradient, rounding * force)]


def _rebalance(w: Work, mask: Flag) -> None:
    found, goals = residuals(w), (w.violation_goal, w.gradient_goal)
    primal, dual = (
        w.where(value > goal.at_least(floor), value, 0)
        for (value, floor), goal in zip(found, goals, strict=True)
    )
    factor = w.where(primal > dual, SHIFT, w.where(dual > primal, 1 / SHIFT, 1))
    balance = (factor * w.balance).within(1 / IMBALANCE, IMBALANCE)
    w.update(mask & (w.age > 0), balance=balance)
    w.update(mask, violation_goal=found[0][0], gradient_goal=found[1][0])


def linearize(w: Work, mask: Flag) -> None:
    cones.hold_at(w, lambda i: w.cone_slack[i])
    gradient_at(w, w.x, w.y)
    _rebalance(w, mask)
    for j in w.variables():
        length, slope = w.length[w.group[j]], w.slope[w.group[j]]
        w.sigma[j] = w.balance * w.softness * slope / (abs(w.x[j]) + length) + 2 * w.shift
        w.top[j] = -w.gradient[j]
    for i in w.rows():
        w.row_spare[i] = delta = _delta(w, i)
        w.penalty[i] = w.where(_is_hard_equality(w, i), 1 / delta, 0)
    for k, i in sides(w):
        give = sum((s / z for s, z, _, _ in _pairs(w, k)), w.row_spare[i])
        w.weight[k] = abs(w.sign[k]) / give
        w.penalty[i] += w.weight[k]
    if isinstance(w, ConicWork):
        cones.scale(w)
    factorize(w)


def _aims(w: Work, i: Index) -> tuple[Real, Real]:
    """A row's slack times its multiplier after the corrector, and its trust in the predictor."""
    centre = w.centre * _gap_unit(w, w.row_group[i])
    if not w._central:
        return centre, w.trust
    return centre.at_least(w.setting(SMOOTHING)), w.where(centre > w.setting(SMOOTHING), w.trust, 0)


def _refine(w: ConicWork) -> None:
    """Near the end, the factors lose the small weights of the cones' blocks."""
    cones.apply(w, w.spectrum, w.dy)
    rows(w, w.dx, w.moved)
    for i in w.cone_rows():
        left = w.moved[i] - w.result[i] - _delta(w, i) * w.dy[i]
        w.push[i] += w.where(w.converged, w.push[i] + w.penalty[i] * left, 0)
    solve(w)


def _direction(w: Work, corrects: bool, share: float) -> tuple[Real, Real]:
    """The predictor or the corrector. Returns the steps that go `share` of the way to a bound."""
    if isinstance(w, ConicWork) and corrects:
        cones.correct(w, _aims)
    cones.hold_at(w, lambda i: w.aim[i] if corrects else 0)
    for i in w.rows():
        w.push[i] = w.where(_is_hard_equality(w, i), w.penalty[i] * (w.image[i] - w.upper[i]), 0)
    moves = [w.d_slack, w.d_excess]
    for k, i in sides(w):
        offset, (centre, trust) = w.sign[k] * w.image[i] - w.bound[k], _aims(w, i)
        for index, (s, z, ds, dz) in enumerate(_pairs(w, k)):
            # Where s would go if z stayed.
            aim = (centre - trust * ds * dz) / z if corrects else w.real(0)
            moves[index][k] = aim - s
            offset = offset - aim if index else offset + aim
        w.offset[k] = offset
        w.push[i] += w.sign[k] * w.weight[k] * offset
    solve(w)
    if isinstance(w, ConicWork) and corrects:
        _refine(w)
    primal, dual = w.variable(0), w.variable(0)
    for k, i in sides(w):
        w.d_dual[k] = w.weight[k] * (w.sign[k] * w.moved[i] + w.offset[k])
        for index, (s, z, ds, dz) in enumerate(_pairs(w, k)):
            growth = dz / z
            moves[index][k] = ds = abs(w.sign[k]) * (ds - s * growth)
            primal.raise_to(-ds / s)
            dual.raise_to(-growth)
    reach = (share * (1 / primal)).at_most(1), (share * (1 / dual)).at_most(1)
    return _within_cones(w, corrects, *reach) if isinstance(w, ConicWork) else reach


def _within_cones(w: ConicWork, corrects: bool, primal: Real, dual: Real) -> tuple[Real, Real]:
    """Also sets `cone_move`. Only short steps differ, so that a certificate can grow."""
    rows(w, w.dx, w.result)
    for i in w.cone_rows():  # not by H·dy, whose rounding grows as the gap closes
        w.cone_move[i] = (
            w.cone_bound[i] - w.image[i] - w.cone_slack[i] - w.result[i] + _delta(w, i) * w.dy[i]
        )
    found: list[Real] = []
    for most, values, moves in ((primal, w.cone_slack, w.cone_move), (dual, w.y, w.dy)):
        w.reach = most
        cones.shorten(w, values, moves, bool(found))
        found.append(w.reach)
    least = found[0].at_most(found[1])
    taken = _LEAST_SHARE_TAKEN + (1 - _LEAST_SHARE_TAKEN) * least if corrects else 1
    primal, dual = (taken * w.where(least > _SHORT, least, own) for own in found)
    return primal, dual


def _move(w: Work, mask: Flag, reach: tuple[Real, Real]) -> Flag:
    """Also renews `guess`, and returns whether its active set stayed."""
    w.refill(mask, w.x, lambda j: w.x[j] + reach[0] * w.dx[j])
    for i in w.cone_rows():
        w.cone_slack[i] += w.where(mask, reach[0] * w.cone_move[i], 0)
    for i in w.rows():
        w.row_spare[i] = w.where(_is_hard_equality(w, i), w.y[i] + reach[1] * w.dy[i], 0)
        w.push[i] = w.moved[i] = 0  # the sides that look tight, and those that look capped
    for k, i in sides(w):
        pairs = _pairs(w, k)
        moved = [v for s, z, ds, dz in pairs for v in (s + reach[0] * ds, z + reach[1] * dz)]
        for (values, _), value in zip(_members(w), moved, strict=True):
            values.put(mask, k, value)
        w.row_spare[i] += w.sign[k] * moved[1]
        s, z = pairs[0][:2]
        w.offset[k] = w.real(moved[0] * z < moved[1] * s)
        if w._conic:  # the backward pass may rely on the guess, and a stalled step tells nothing
            stalled = 2 * moved[0] * moved[1] > s * z
            w.offset.put(stalled, k, w.real(w.sign[k] * w.guess[i] > 0))
        if w._capped:
            w.weight[k] = w.real(moved[2] * pairs[1][1] > moved[3] * pairs[1][0])
    for k, i in sides(w):
        leads = w.sign[k] * w.row_spare[i] > 0
        w.push[i] += w.where(leads, w.offset[k], 0)
        if w._capped:
            w.moved[i] += w.where(leads, w.weight[k], 0)
    same = w.flag(True)
    for i in w.rows():
        y = w.row_spare[i]
        guess = w.where((w.push[i] > 0) | w.is_equality(i), y, 0)
        if w._capped:
            cap, inside = w.cap[i], w.cap[i] * (1 - 4 * EPS)
            guess = w.where(
                w.moved[i] > 0, w.where(y > 0, cap, -cap), guess.within(-inside, inside)
            )
        same.require(~(w.is_active(i, guess) ^ w.is_active(i, w.guess[i])))
        w.y.put(mask, i, y)
        w.guess.put(mask, i, guess)
    return same


@routine
def step(w: Work) -> None:
    """In the lanes that are live and not `waiting` for a polish; some may then be either."""
    mask, gap = w.live & ~w.waiting, _gap(w)
    linearize(w, mask)
    primal, dual = _direction(w, False, 1.0)
    left = ratio(_gap(w, (primal, dual)), gap).within(0, 1)
    w.centre, w.trust = left * left * left * gap, (primal * dual).sqrt()
    if isinstance(w, ConicWork):
        w.centre = w.centre.at_least(w.where(w.age > 0, _RECENTRING * (1 - w.stride) * gap, 0))
        w.trust = (w.trust / _SHORT).at_most(1)  # damping it shortens the steps
    primal, dual = _direction(w, True, TO_BOUNDARY)
    if isinstance(w, ConicWork):
        w.update(mask, stride=primal.at_most(dual))
    w.violation_goal *= w.where(mask, 1 - EXPECTED * primal, 1)
    w.gradient_goal *= w.where(mask, 1 - EXPECTED * dual + UNEQUAL * abs(primal - dual), 1)
    same = _move(w, mask, (primal, dual))
    progress, size = ratio(_gap(w), w.first_gap), w.total(w.x)
    w.age += w.real(mask)
    w.iterations += w.real(mask)
    w.update(mask, converged=progress < CONVERGED)
    settled, exhausted = (_CONES_SETTLED, _CONES_EXHAUSTED) if w._conic else (SETTLED, EXHAUSTED)
    sound = is_finite(size + progress) & ((progress >= exhausted) | w.first_gap.equals(0))
    if w._conic:
        sound &= primal + dual > _STALLED
    w.restarting = mask & (~sound | (w.age >= LONGEST_ATTEMPT))
    w.attempt += w.real(w.restarting)
    ripe = (progress <= RETRY * w.polished_at) | (w.age / RETRY_STEPS).is_whole()
    due = mask & ~w.restarting & ripe & (w.converged | (same & (progress < settled)))
    w.update(due, waiting=True, polished_at=progress)
