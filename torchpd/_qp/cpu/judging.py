"""The KKT test, the ties and the certificates of the problems in the lanes."""

from __future__ import annotations

from ..._jit.program import Flag, Index, Real, Reals, routine
from .. import judging as rules
from ..sparse.slots import TOL
from .cones import product as cones
from .frame import (
    EPS,
    HAIR,
    INF,
    ConicWork,
    Work,
    add_pull,
    curvature,
    gradient_at,
    is_finite,
    ratio,
    rows,
)
from .preparation import largest_in_groups

ROUNDING = rules.ROUNDING * EPS


def _couple(w: Work, y: Reals) -> None:
    w.clear(w.pinned)
    w.copy(w.entangled, w.coupled)
    for i in w.range(w.wide_rows()):
        active = w.real(w.is_active(i, y[i]))
        for j, e in w.of_row(i):
            w.coupled[j] += active * abs(w.entries[e])
    for i, j, entry in w.bounding_rows():
        w.pinned[j] += w.real(w.is_active(i, y[i])) * abs(entry)


def _violation(w: Work, i: Index, y: Real) -> tuple[Real, Real]:
    """With the nearest value that the multiplier allows."""
    low, high = w.where(y > 0, w.upper[i], w.lower[i]), w.where(y < 0, w.lower[i], w.upper[i])
    if w._capped:
        low, high = w.where(y <= -w.cap[i], -INF, low), w.where(y >= w.cap[i], INF, high)
    nearest = w.image[i].within(low, high)
    return abs(w.image[i] - nearest), nearest


def _hold_ties(w: Work, y: Reals, error: Real) -> None:
    most = EPS ** (rules.LARGEST_TIE - 1) / rules.ROUNDING
    factor, weak = (rules.TIE_MARGIN * error).within(1, most), w.flag(False)
    rows(w, w.gradient_noise, w.row_spare, True)
    for i in w.rows():
        above, below = w.image[i] - w.upper[i], w.lower[i] - w.image[i]
        excess, margin = above.at_least(below), factor * w.row_noise[i]
        held = w.where(
            y[i].equals(0) & (excess >= -margin), w.where(above > below, HAIR, -HAIR), y[i]
        )
        noise = rules.WEAK * w.row_spare[i]
        faint = (abs(held) <= noise) & ~w.is_equality(i)
        if w._capped:
            at_cap = ~w.is_active(i, y[i]) & ~y[i].equals(0) & (excess <= margin)
            held = w.capped(i, w.where(at_cap, y[i] * (1 - 4 * EPS), held))
            faint |= w.cap[i] - abs(held) <= noise
        w.held[i] = held
        weak.set(weak | (faint & w.is_active(i, held)))
    w.corner = weak & ~w.definite


@routine
def judge(w: Work) -> None:
    """Of `trial_x` and `trial_y`: sets `residual`, `held`, `corner`, `image` and `row_noise`."""
    x, y, extent = w.trial_x, w.trial_y, w.spare
    gradient_at(w, x, y)
    _couple(w, y)
    for j in w.variables():
        extent[j], w.pulls[j] = abs(x[j]).at_most(w.farthest[j]), 0
        w.curvature[j] = abs(w.curvature[j]).at_least(abs(w.c[j]))
    net = w.curvature
    add_pull(w, y, w.pulls, True)
    curvature(w, extent, w.terms, True)

    def free_slope(j: Index) -> Real:
        slope = w.where(w.pinned[j] > 0, 0, net[j])
        if w._capped:
            return w.where(abs(x[j]) > ROUNDING * w.least_length[w.group[j]], slope, 0)
        return slope

    largest_in_groups(w, free_slope, w.most_net)
    largest_in_groups(w, lambda j: w.where(w.coupled[j] > 0, extent[j], 0), w.most_x)

    def balanced(j: Index) -> Real:
        return w.positive_or(w.most_net[w.group[j]], INF)

    def shared(j: Index, own: Real, most: Reals, least: Reals) -> Real:
        group = w.group[j]
        widest = own.at_least(w.where(w.coupled[j] > 0, most[group], 0))
        return ROUNDING * widest.at_least(least[group])

    for j in w.variables():
        counted = w.pulls[j].at_most(net[j] + rules.LEVERAGE * balanced(j))
        w.gradient[j], w.pulls[j] = abs(w.gradient[j]) + EPS * (w.pulls[j] - counted), counted
        w.terms[j] += abs(w.c[j]) + w.pulls[j]
        extent[j] = shared(j, extent[j], w.most_x, w.least_length)
    x_noise = extent
    largest_in_groups(
        w,
        lambda j: w.where((w.coupled[j] > 0) & w.pinned[j].equals(0), w.terms[j], 0),
        w.most_terms,
    )
    worst, gap, value, error = (w.variable(0) for _ in range(4))
    for j in w.variables():
        noise = shared(j, w.terms[j], w.most_terms, w.least_slope) + abs(w.diagonal(j)) * x_noise[j]
        if not w._conic:
            excused = EPS**rules.EXCUSED * w.farthest[j]
            w.gradient[j] -= w.shift * excused.at_most(x_noise[j] / ROUNDING)
        size = net[j].at_least((rules.CANCELLED_SHARE * w.pulls[j]).at_most(balanced(j)))
        left = (w.gradient[j] - noise).at_least(0)
        w.gradient_noise[j] = noise
        worst.raise_to(ratio(left, size))
        gap.add(abs(x[j]) * left)
        value.add(abs(x[j]) * size)
    rows(w, x_noise, w.row_noise, True)
    rows(w, x, w.row_spare, True)
    if isinstance(w, ConicWork):  # a projection is only as precise as its largest entry
        for i in w.cone_rows():
            w.row_spare[i] += abs(w.cone_bound[i])
        cones.share_largest(w, w.row_spare)
        cones.share_largest(w, w.row_noise)
    for i in w.rows():
        violation, nearest = _violation(w, i, y[i])
        left = (violation - w.row_noise[i]).at_least(0)
        worst.raise_to(ratio(left, w.row_spare[i].at_least(abs(nearest))))
        gap.add(abs(y[i]) * left)
        active = w.where(w.is_active(i, y[i]), violation, 0)
        error.raise_to(ratio(active, w.row_noise[i]))
    worst.raise_to(rules.GAP_SHARE * ratio(gap, value).at_most(1))
    w.residual = w.where(is_finite(gap + value), worst, INF)
    _hold_ties(w, y, error)


def judge_interior(w: ConicWork) -> None:
    """Takes the iterate as the trial, and tests it by norms, since none of its entries is zero."""
    w.copy(w.x, w.trial_x)
    w.copy(w.y, w.trial_y)
    w.copy(w.guess, w.held)
    gradient_at(w, w.x, w.y)
    extent, force, steepest, gap, value, worst = (w.variable(0) for _ in range(6))
    least_length, least_slope = w.variable(INF), w.variable(INF)
    for j in w.variables():
        extent.raise_to(abs(w.x[j]))
        force.raise_to(abs(w.curvature[j]))
        force.raise_to(abs(w.c[j]))
        steepest.raise_to(abs(w.gradient[j]))
        value.add(abs(w.x[j]) * (abs(w.curvature[j]) + abs(w.c[j])))
        gap.add(abs(w.x[j] * w.gradient[j]))
        least_length.lower_to(w.least_length[w.group[j]])
        least_slope.lower_to(w.least_slope[w.group[j]])
    extent.raise_to(rules.CANCELLED_SHARE * least_length)
    force.raise_to(rules.CANCELLED_SHARE * least_slope)
    cones.hold_at(w, lambda i: w.cone_slack[i])
    for i in w.rows():
        nearest = w.image[i].within(w.lower[i], w.upper[i])
        worst.raise_to(abs(w.image[i] - nearest) / (abs(nearest) + extent))
        gap.add(w.where(w.y[i].equals(0), 0, abs(w.y[i] * (w.target(i, w.y[i]) - w.image[i]))))
    for i in w.cone_rows():
        gap.add(w.cone_slack[i] * w.y[i])
    # A large variable that costs nothing must not excuse a gap.
    size = value.within(least_length * force, extent * force)
    worst.set(worst.at_least(steepest / force).at_least(gap / size))
    w.residual = w.where(is_finite(gap + steepest), worst, INF)


def _clean(w: Work, direction: Reals) -> None:
    size = w.largest(map(abs, direction))
    for index in w.range(direction.size):
        entry = ratio(direction[index], size)
        direction[index] = w.where(abs(entry) > EPS**rules.NEGLIGIBLE, entry, 0)


def _project_cone_rows(w: Work, values: Reals) -> None:
    if isinstance(w, ConicWork):
        w.copy(values, w.argument)
        cones.project(w)
        for i in w.cone_rows():
            values[i] = w.result[i]


def is_infeasible(w: Work, mask: Flag) -> Flag:
    """By the last `dy`. Sets the violation where it is."""
    weights = w.row_spare
    w.fill(weights, lambda i: w.where(is_finite(w.target(i, w.dy[i])), w.dy[i], 0))
    _project_cone_rows(w, weights)
    _clean(w, weights)
    deficit, size, widest = (w.variable(0) for _ in range(3))
    for i in w.rows():
        term = w.where(weights[i].equals(0), 0, weights[i] * w.target(i, weights[i]))
        deficit.add(-term)
        size.add(abs(term))
        widest.raise_to(abs(weights[i]) * w.row[i])
    found = w.variable(mask & (deficit > w.setting(TOL).at_least(ROUNDING) * size))
    with w.when(found):
        w.clear(w.spare, w.terms)
        add_pull(w, weights, w.spare)
        add_pull(w, weights, w.terms, True)
        for j in w.variables():
            allowed = EPS**rules.CERTAINTY * w.terms[j] + 4 * EPS**rules.NEGLIGIBLE
            found.require(abs(w.spare[j]) <= allowed)
        reach = w.total(abs(w.spare[j] * w.x[j]) for j in w.variables())
        found.require(deficit > rules.REACH * reach)
        w.update(found, violation=ratio(deficit, widest), relative_violation=ratio(deficit, size))
    return found


def is_ray(w: Work, mask: Flag) -> Flag:
    """Of the last `dx`."""
    certainty = EPS**rules.CERTAINTY
    slope, size, bend = (w.variable(0) for _ in range(3))
    _clean(w, w.dx)
    for j in w.variables():
        slope.add(w.c[j] * w.dx[j])
        size.add(abs(w.c[j] * w.dx[j]))
    found = w.variable(mask & (slope < -rules.DESCENT * certainty * size))
    with w.when(found):
        curvature(w, w.dx, w.spare)
        curvature(w, w.dx, w.terms, True)
        for j in w.variables():
            if not w._conic:
                bend.add(w.dx[j] * w.spare[j] - abs(w.dx[j]) * (EPS * w.terms[j] + 2 * w.shift))
            found.require(abs(w.spare[j]) <= certainty * w.terms[j] + 2 * w.shift)
    with w.when(found):
        rows(w, w.dx, w.image)
        rows(w, w.dx, w.row_spare, True)
        _project_cone_rows(w, w.image)
        if isinstance(w, ConicWork):
            cones.share_largest(w, w.row_spare)
            for i in w.cone_rows():  # a slight violation of a curved surface can buy a slope
                slope.add(rules.REACH * abs(w.y[i]) * (abs(w.image[i]) + EPS * w.row_spare[i]))
            found.require(slope < 0)
        for i in w.rows():
            blocked = is_finite(w.target(i, w.image[i]))
            found.require(~blocked | (abs(w.image[i]) <= certainty * w.row_spare[i]))
            slope.add(w.where(blocked, rules.DESCENT * abs(w.y[i] * w.image[i]), 0))
    return found & (bend <= 0) & (slope < 0)
