"""The KKT test, the ties and the certificates of the problems in the lanes.

Each row and variable is judged against its own terms, so that one huge cost or bound hides
nothing. Only rounding is shared, and only among variables that the solution couples.
"""

from __future__ import annotations

from ..._jit.program import Flag, Real, Reals, routine, where
from .. import judging as rules
from .cones import product as cones
from .frame import (
    EPS,
    HAIR,
    INF,
    Unknown,
    Workspace,
    add_times_KT,
    evaluate,
    is_finite,
    positive_or,
    ratio,
    times_K,
    times_Q,
)

SOLVE_NOISE = rules.SOLVE_ULPS * EPS  # the relative error that a refined solve may leave


def _mark_coupled(w: Workspace) -> None:
    """Marks the variables that the trial's active rows fix or tie to others.

    `pinned` becomes positive under an active row with that one variable. `coupled` does under an
    active row with several, or where Q has entries off its diagonal (`entangled`).
    """
    w.clear(w.pinned)
    w.copy(w.entangled, w.coupled)
    for row in w.wide_rows:
        active = w.real(row.is_active(row.trial_y))
        for e in row.nonzeros:
            e.column.coupled += active * abs(e.coefficient)
    for row, v, coefficient in w.bounding_rows:
        v.pinned += where(row.is_active(row.trial_y), abs(coefficient), 0)


def cost_slope(v: Unknown) -> Real:
    """The larger of the two parts of the cost's gradient."""
    return abs(v.curvature).at_least(abs(v.c))


def _rounding(v: Unknown, own: Real, of_group: Real, least: Real) -> Real:
    """The rounding of a variable's value, which takes on its group's if it is coupled."""
    return SOLVE_NOISE * own.at_least(where(v.coupled > 0, of_group, 0)).at_least(least)


def _estimate_noise(w: Workspace) -> None:
    """Sets `gradient_noise` and `image_noise`, and makes `gradient` a bound of its magnitude.

    Leaves in `terms` the size against which to measure that.
    """
    extent = x_noise = w.spare
    for v in w.variables:
        extent[v], v.dual_terms = abs(v.trial_x).at_most(v.farthest), 0
    add_times_KT(w, w.trial_y, w.dual_terms, True)
    times_Q(w, extent, w.terms, True)

    def free_slope(v: Unknown) -> Real:
        is_free = ~(v.pinned > 0)
        if w.is_capped:  # multipliers at caps cannot shrink as x vanishes to rounding
            is_free &= abs(v.trial_x) > EPS**rules.LARGEST_TIE * v.group.least_length
        return where(is_free, cost_slope(v), 0)

    w.largest_in_groups(w.most_net, free_slope)
    w.largest_in_groups(w.most_x, lambda v: where(v.coupled > 0, extent[v], 0))
    for group in w.groups:
        group.most_net = positive_or(group.most_net, INF)
    for v in w.variables:
        # Multipliers far above the slopes that they balance must not excuse those slopes.
        counted = v.dual_terms.at_most(cost_slope(v) + rules.LEVERAGE * v.group.most_net)
        v.gradient, v.dual_terms = abs(v.gradient) + EPS * (v.dual_terms - counted), counted
        v.terms += abs(v.c) + counted
        x_noise[v] = _rounding(v, extent[v], v.group.most_x, v.group.least_length)
    w.largest_in_groups(
        w.most_terms, lambda v: where((v.coupled > 0) & v.pinned.equals(0), v.terms, 0)
    )
    for v in w.variables:
        noise = _rounding(v, v.terms, v.group.most_terms, v.group.least_slope)
        v.gradient_noise = noise + abs(v.diagonal) * x_noise[v]
        if not w.is_conic:  # Q is known only to within its negative curvature
            excused = EPS**rules.EXCUSED * v.farthest
            v.gradient -= w.shift * excused.at_most(x_noise[v] / SOLVE_NOISE)
        cancelled = (rules.CANCELLED_SHARE * v.dual_terms).at_most(v.group.most_net)
        v.terms = cost_slope(v).at_least(cancelled)
    times_K(w, x_noise, w.image_noise, True)
    cones.share_largest(w, w.image_noise)  # a projection is only as precise as its largest entry


def _find_ties(w: Workspace, error: Real) -> None:
    """Sets `tied_y` and `corner`. `error` is that of the active rows, relative to their noise."""
    most = EPS ** (rules.LARGEST_TIE - 1) / rules.SOLVE_ULPS
    factor, has_weak_row = (rules.TIE_MARGIN * error).within(1, most), w.flag(False)
    times_K(w, w.gradient_noise, w.row_spare, True)
    for row in w.rows:
        y, above, below = row.trial_y, row.image - row.upper, row.lower - row.image
        excess, margin = above.at_least(below), factor * row.image_noise
        tied = where(y.equals(0) & (excess >= -margin), where(above > below, HAIR, -HAIR), y)
        noise = rules.WEAK * row.spare
        is_weak = (abs(tied) <= noise) & ~row.is_equality  # it could leave its bound at no cost
        if w.is_capped:
            at_cap = ~row.is_active(y) & ~y.equals(0) & (excess <= margin)
            tied = row.capped(where(at_cap, row.below_cap(y), tied))
            is_weak |= row.cap - abs(tied) <= noise
        row.tied_y = tied
        has_weak_row.set(has_weak_row | (is_weak & row.is_active(tied)))
    w.corner = has_weak_row & ~w.definite


@routine
def judge(w: Workspace) -> None:
    """Sets the KKT `residual` of `trial_x` and `trial_y`, with their noise and their ties."""
    evaluate(w, w.trial_x, w.trial_y)
    _mark_coupled(w)
    _estimate_noise(w)
    worst, gap, value, error = (w.variable() for _ in range(4))
    for v in w.variables:
        left = (v.gradient - v.gradient_noise).at_least(0)
        worst.raise_to(ratio(left, v.terms))
        gap.add(abs(v.trial_x) * left)
        value.add(abs(v.trial_x) * v.terms)
    size = w.row_spare
    times_K(w, w.trial_x, size, True)
    for row in w.cone_rows:
        size[row] += abs(row.cone_bound)
    cones.share_largest(w, size)
    for row in w.rows:
        # Each multiplier allows its row an interval: a bound, all between them, or all beyond.
        y = row.trial_y
        low, high = row.target(y), where(y < 0, row.lower, row.upper)
        if w.is_capped:
            low, high = where(y <= -row.cap, -INF, low), where(y >= row.cap, INF, high)
        nearest = row.image.within(low, high)
        violation = abs(row.image - nearest)
        left = (violation - row.image_noise).at_least(0)
        worst.raise_to(ratio(left, size[row].at_least(abs(nearest))))
        gap.add(abs(y) * left)
        error.raise_to(ratio(where(row.is_active(y), violation, 0), row.image_noise))
    worst.raise_to(rules.GAP_SHARE * ratio(gap, value).at_most(1))
    w.residual = where(is_finite(gap + value), worst, INF)
    _find_ties(w, error)


def judge_interior(w: Workspace) -> None:
    """Takes the iterate as the trial, and tests it by norms, since none of its entries is zero."""
    w.copy(w.x, w.trial_x)
    w.copy(w.y, w.trial_y)
    w.copy(w.guess, w.tied_y)
    evaluate(w, w.x, w.y)
    extent, force, steepest, gap, value, worst = (w.variable() for _ in range(6))
    least_length, least_slope = w.variable(INF), w.variable(INF)
    for v in w.variables:
        extent.raise_to(abs(v.x))
        force.raise_to(cost_slope(v))
        steepest.raise_to(abs(v.gradient))
        value.add(abs(v.x) * (abs(v.curvature) + abs(v.c)))
        gap.add(abs(v.x * v.gradient))
        least_length.lower_to(v.group.least_length)
        least_slope.lower_to(v.group.least_slope)
    extent.raise_to(rules.CANCELLED_SHARE * least_length)
    force.raise_to(rules.CANCELLED_SHARE * least_slope)
    cones.fix_slacks(w, lambda row: row.cone_slack)
    for row in w.rows:
        nearest = row.clamped(row.image)
        worst.raise_to(abs(row.image - nearest) / (abs(nearest) + extent))
        gap.add(where(row.y.equals(0), 0, abs(row.y * (row.target(row.y) - row.image))))
    for row in w.cone_rows:
        gap.add(row.cone_slack * row.y)
    # A large variable that costs nothing must not excuse a gap.
    size = value.within(least_length * force, extent * force)
    residual = worst.at_least(steepest / force).at_least(gap / size)
    w.residual = where(is_finite(gap + steepest), residual, INF)


def _normalize(w: Workspace, direction: Reals) -> None:
    """Scales a direction to size 1, and drops the entries that are noise."""
    size = w.largest(map(abs, direction))
    for index in direction.indices:
        entry = ratio(direction[index], size)
        direction[index] = where(abs(entry) > EPS**rules.NEGLIGIBLE, entry, 0)


def is_infeasible(w: Workspace, mask: Flag) -> Flag:
    """Whether the last `dy` weights the rows so that they add up to 0 ≤ −deficit (Farkas).

    Where it does, this sets the violation.
    """
    weights = w.row_spare
    for row in w.rows:
        weights[row] = where(is_finite(row.target(row.dy)), row.dy, 0)
    cones.project_in_place(w, weights)
    _normalize(w, weights)
    deficit, size, widest = (w.variable() for _ in range(3))
    for row in w.rows:
        weight = weights[row]
        term = where(weight.equals(0), 0, weight * row.target(weight))
        deficit.add(-term)
        size.add(abs(term))
        widest.raise_to(abs(weight) * row.scale)
    found = w.variable(mask & (deficit > w.tol.at_least(SOLVE_NOISE) * size))
    with w.when(found):
        w.clear(w.spare, w.terms)
        add_times_KT(w, weights, w.spare)
        add_times_KT(w, weights, w.terms, True)
        for v in w.variables:
            found.require(
                abs(v.spare) <= EPS**rules.CERTAINTY * v.terms + 4 * EPS**rules.NEGLIGIBLE
            )
        found.require(deficit > rules.REACH * w.total(abs(v.spare * v.x) for v in w.variables))
        w.update(found, violation=ratio(deficit, widest), relative_violation=ratio(deficit, size))
    return found


def is_ray(w: Workspace, mask: Flag) -> Flag:
    """Whether the objective falls forever along the last `dx`, which no row limits."""
    certainty = EPS**rules.CERTAINTY
    slope, size, curvature = (w.variable() for _ in range(3))
    _normalize(w, w.dx)
    for v in w.variables:
        slope.add(v.c * v.dx)
        size.add(abs(v.c * v.dx))
    found = w.variable(mask & (slope < -rules.DESCENT * certainty * size))
    with w.when(found):
        times_Q(w, w.dx, w.spare)
        times_Q(w, w.dx, w.terms, True)
        for v in w.variables:
            if not w.is_conic:  # the direction's error enters dxᵀQ·dx squared, so that must vanish
                curvature.add(v.dx * v.spare - abs(v.dx) * (EPS * v.terms + 2 * w.shift))
            found.require(abs(v.spare) <= certainty * v.terms + 2 * w.shift)
    with w.when(found):
        times_K(w, w.dx, w.image)
        times_K(w, w.dx, w.row_spare, True)
        cones.project_in_place(w, w.image)
        cones.share_largest(w, w.row_spare)
        for row in w.cone_rows:  # a slight violation of a curved surface can buy a slope
            slope.add(rules.REACH * abs(row.y) * (abs(row.image) + EPS * row.spare))
        for row in w.rows:
            blocked = is_finite(row.target(row.image))
            found.require(~blocked | (abs(row.image) <= certainty * row.spare))
            slope.add(where(blocked, rules.DESCENT * abs(row.y * row.image), 0))
    return found & (curvature <= 0) & (slope < 0)
