"""Loading one problem per lane, screening and scaling it, and handing out its results."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from ..._jit.program import Flag, Real, Reals, routine, where
from ..._jit.values import DOUBLE
from ..._solution import Status
from ...terms._quadratic import NEGATIVE_SHARE
from .. import units
from ..components import NOISE
from ..judging import FARTHEST
from ..screening import BOUNDS_SPREAD, EMPTY_ROW_ULPS, LARGEST_USUAL
from ..sparse.slots import REPORT, Request
from .cones import product as cones
from .frame import EPS, HAIR, INF, Group, Nonzero, Unknown, Workspace, is_finite, positive_or
from .linear import factorize

_FIRST_SHIFT = 1e4 * EPS  # of Q's largest diagonal entry; less negative curvature is rounding


def _read(w: Workspace) -> Flag:
    """Reads the data, with the symmetric part of Q. Returns where it is not finite."""
    w.clear(w.coefficient)
    for index in w.q_places.indices:
        w.q_places[index].coefficient += 0.5 * w.given_Q[index / 2]
    for index in w.k_places.indices:
        w.k_places[index].coefficient = w.given_C[index]
    for entry in w.k_ones:
        entry.coefficient = 1
    sound = w.flag(True)
    for v in w.variables:
        v.c, v.scale = w.given_c[v], 1
        sound.require(is_finite(v.c))
    for row in w.rows:
        row.lower, row.upper, row.scale = w.given_lower[row.origin], w.given_upper[row.origin], 1
        sound.require((row.lower <= INF) & (row.upper <= INF))
        if w.is_capped:
            row.cap = w.given_cap[row.origin]
            sound.require(is_finite(row.cap))
    for row in w.cone_rows:
        row.lower = row.upper
        sound.require(is_finite(row.upper))
    for coefficient in w.coefficient:
        sound.require(is_finite(coefficient))
    return ~sound


def _check_bounds(w: Workspace) -> None:
    """Sets the `violation` that the bounds alone show, and frees the rows of zeros.

    Such a row says nothing about x: it holds, up to the rounding of the bounds, or it cannot.
    """
    widest, least = w.variable(), w.variable(INF)
    for row in w.rows:
        row.spare = size = w.total(abs(e.coefficient) for e in row.nonzeros)
        bound = positive_or(abs(row.lower), 0).at_least(positive_or(abs(row.upper), 0))
        widest.raise_to(where(size > 0, bound, 0))
        least.lower_to(where((size > 0) & (bound > 0), bound, INF))
    usual = positive_or(widest.at_most(BOUNDS_SPREAD * least), 1)
    slack = EMPTY_ROW_ULPS * w.data_eps * usual.at_most(LARGEST_USUAL)
    for row in w.rows:
        lower, upper, empty = row.lower, row.upper, row.spare.equals(0) & row.is_outside_cones
        missed = lower.at_least(-upper)
        crossed = where(empty & (missed > slack), missed, 0).at_least(lower - upper)
        w.violation = w.violation.at_least(where(missed.equals(INF), INF, crossed))
        row.update(empty, lower=-INF, upper=INF)


def _screen(w: Workspace, broken: Flag) -> None:
    """Sets the status of problems whose data decides it, and makes their data harmless."""
    w.violation = w.relative_violation = 0
    if not w.is_capped:
        _check_bounds(w)
    skipped = broken | (w.violation > 0)
    w.status = where(broken, Status.NOT_FINITE, where(skipped, Status.INFEASIBLE, Status.MAX_ITER))
    with w.when(skipped):
        for values, harmless in ((w.coefficient, 0), (w.c, 0), (w.lower, -INF), (w.upper, INF)):
            for index in values.indices:
                values[index] = where(skipped, harmless, values[index])


def _sum_log_errors(w: Workspace, curved: Real) -> Real:
    """Fits the scales of the rows and of Q to the column scales, whose logarithms are in `scale`.

    Per column, leaves the sum of its scaled entries' logarithms in `spare`, and their number in
    `terms`. Returns the sum of the squared errors.
    """

    def log(e: Nonzero, of_row: Real) -> Real:
        return where(e.coefficient.equals(0), 0, 2 * abs(e.coefficient).rough_log2() + of_row)

    def diagonal_log(v: Unknown, level: Real) -> Real:
        return where(v.curvature > 0, v.curvature.rough_log2() + level, 0)

    scatter = w.variable()
    level = -w.total(diagonal_log(v, v.scale) for v in w.variables) / curved.at_least(1)
    for v in w.variables:
        v.spare, v.terms = diagonal_log(v, level), v.curvature > 0
        error = diagonal_log(v, level + v.scale)
        scatter.add(error * error)
    for row in w.wide_rows:
        total, count = w.variable(), w.variable()
        for e in row.nonzeros:
            total.add(log(e, e.column.scale))
            count.add(w.real(~e.coefficient.equals(0)))
        of_row = -total / count.at_least(1)
        for e in row.nonzeros:
            own, present = log(e, of_row), w.real(~e.coefficient.equals(0))
            error = own + present * e.column.scale
            e.column.spare += own
            e.column.terms += present
            scatter.add(error * error)
    return scatter


def _fit_logs(w: Workspace, curved: Real) -> None:
    """Leaves in `scale` squared column scales that bring all entries near 1 (Curtis and Reid).

    Unlike norms, logarithms see the small entries too, so this undoes any change of units. Q's
    diagonal is in `curvature`, and `curved` counts its positive entries.
    """
    w.clear(w.scale)
    moving, scatter = w.flag(True), w.variable()
    for _ in w.rounds(units.LOG_ROUNDS, moving.get):
        scatter.set(where(moving, _sum_log_errors(w, curved), scatter))
        change = w.variable()
        for v in w.variables:
            fitted = -v.spare / v.terms.at_least(1)
            change.raise_to(abs(fitted - v.scale))
            v.update(moving, scale=fitted)
        moving.require(change > units.LOG_SETTLED)
    fits = scatter <= (2 * units.LOG_FIT) ** 2 * w.total(w.terms)
    for v in w.variables:
        v.scale = where(fits, v.scale, 0).whole_exp2()


@routine
def _square_rows(w: Workspace, every: bool) -> None:
    """Leaves in `row_spare` the squared norms of the wide rows, or all. A cone's get the same."""
    for row in w.rows if every else w.wide_rows:
        row.spare = w.total(e.coefficient * e.coefficient * e.column.scale for e in row.nonzeros)
    cones.share_largest(w, w.row_spare)


def _balance_norms(w: Workspace, curved: Real) -> None:
    """Improves the squared column scales, so that the columns' norms come closer to each other."""
    count, wide = (w.real(a.size.converted("sitofp", DOUBLE)) for a in (w.c, w.row_node))
    trace = w.total(v.curvature * v.scale for v in w.variables)
    share = curved * (wide.at_least(1) / count).at_most(1) / positive_or(trace, INF)
    for v in w.variables:
        v.spare = v.curvature * share
    _square_rows(w, False)
    for row in w.wide_rows:
        weight = positive_or(1 / row.spare, 1)
        for e in row.nonzeros:
            e.column.spare += e.coefficient * e.coefficient * weight
    mean = w.total(v.spare * v.scale / count for v in w.variables)
    for v in w.variables:
        v.scale = positive_or(mean / v.spare, v.scale)


def _apply_scales(w: Workspace) -> None:
    """Scales the data by powers of two: the columns by the root of `scale`, the rows to size 1."""
    for v in w.variables:
        v.spare = (0.5 * v.scale.rough_log2()).whole_exp2()
        v.scale = v.spare * v.spare
    _square_rows(w, True)
    for row in w.rows:
        row.scale = scale = (-0.5 * positive_or(row.spare, 1).rough_log2()).whole_exp2()
        for e in row.nonzeros:
            e.coefficient *= scale * e.column.spare
        row.lower *= scale
        row.upper *= scale
        row.cap /= scale
    for v in w.variables:
        v.scale = scale = v.spare
        v.c *= scale
        for e in v.nonzeros:
            e.coefficient *= scale * e.column.spare


def _equilibrate(w: Workspace) -> None:
    """Scales rows and variables to comparable sizes, by the matrices alone."""
    # Entries at rounding level must not be blown up, and a negative one shows that level.
    rounding = units.ABOVE_ROUNDING * w.largest(-v.diagonal for v in w.variables)
    least = rounding.at_most(w.largest(v.diagonal for v in w.variables))
    for v in w.variables:
        v.curvature = v.diagonal.at_least(least)
    curved = w.total(w.real(diagonal > 0) for diagonal in w.curvature)
    _fit_logs(w, curved)
    for _ in w.range(units.NORM_ROUNDS):
        _balance_norms(w, curved)
    _apply_scales(w)


def _measure_curvature(w: Workspace, margin: Real) -> None:
    """Sets `shift`, `definite`, `indefinite` and `entangled`, by factorizing Q alone if need be.

    `margin` is the negative curvature that is tolerated, in the user's units.
    """
    dominant = w.flag(True)
    first_shift = _FIRST_SHIFT * positive_or(w.largest(abs(v.diagonal) for v in w.variables), 1)
    w.definite, w.shift, w.indefinite = True, 0, False
    for v in w.variables:
        v.entangled = w.total(where(e.column.equals(v), 0, abs(e.coefficient)) for e in v.nonzeros)
        dominant.require(v.diagonal >= 2 * v.entangled)
        w.definite &= v.diagonal > 0

    def least_pivot(raised: Callable[[Unknown], Real]) -> Real:
        for v in w.variables:
            v.sigma = raised(v)
        w.clear(w.penalty)
        factorize(w)
        return w.least_pivot

    with w.when(~dominant):
        w.definite &= dominant | (least_pivot(lambda _: first_shift) > EPS**0.5)
        negative = w.variable(~dominant & ~(w.least_pivot > 0))
        with w.when(negative):
            tolerated = least_pivot(lambda v: margin * v.scale * v.scale) > 0
            w.indefinite = negative & ~tolerated
            negative.require(tolerated)
        with w.repeat(negative.get):
            w.update(negative, shift=10 * w.shift.at_least(first_shift))
            negative.require((least_pivot(lambda _: w.shift) <= 0) & is_finite(w.shift))


def _magnitude(
    w: Workspace, share: Real, values: Iterable[tuple[Group, Real]], result: Reals
) -> None:
    """Stores per group the least, the geometric mean or the largest of its positive values.

    `share` chooses by 0, ½ or 1. Without such a value the result is infinite.
    """
    for group in w.groups:
        group.low = INF
        group.high = group.log_sum = group.count = 0
    for group, value in values:
        value = positive_or(value, 0)
        group.low = group.low.at_most(where(value > 0, value, INF))
        group.high = group.high.at_least(value)
        group.log_sum += where(value > NOISE, value.rough_log2(), 0)
        group.count += w.real(value > NOISE)
    for group in w.groups:
        is_mean = (group.count > 0) & (share < 1)
        chosen = where(is_mean, (group.log_sum / group.count).whole_exp2(), group.high)
        result[group] = positive_or(where(share > 0, chosen, group.low), INF)


def set_typical(
    w: Workspace, of_bounds: Real, of_costs: Real, mask: Flag, length: Reals, slope: Reals
) -> None:
    """Stores each group's sizes of x and of a gradient, by these shares of `_magnitude`."""
    forced, bound, cost, curvature = w.most_x, w.most_terms, w.most_net, w.spare
    # Bounds that x = 0 violates say more than those that it meets.
    _magnitude(w, of_bounds, ((r.group, b) for r in w.rows for b in (-r.upper, r.lower)), forced)
    _magnitude(w, of_bounds, ((r.group, abs(b)) for r in w.rows for b in (r.upper, r.lower)), bound)
    if w.is_capped:
        _magnitude(w, of_costs, ((row.group, row.cap) for row in w.rows), cost)
    else:
        _magnitude(w, of_costs, ((v.group, abs(v.c)) for v in w.variables), cost)
    _magnitude(w, of_costs, ((v.group, v.diagonal) for v in w.variables), curvature)
    flat = w.any(v.diagonal <= 0 for v in w.variables)
    for g in w.groups:
        free = positive_or(cost[g] / curvature[g], INF)
        unforced = where(flat, positive_or(bound[g], free), bound[g].at_most(free))
        spurious = (forced[g] < NOISE) & (bound[g] > NOISE)
        found = positive_or(where(spurious, INF, forced[g]), positive_or(unforced, 1))
        steep = positive_or(cost[g], 0).at_least(found * positive_or(curvature[g], 0))
        steep = where(of_costs > 0, steep, cost[g].at_most(found * curvature[g]))
        length[g] = where(mask, found, length[g])
        slope[g] = where(mask, positive_or(steep, 1), slope[g])


@routine
def measure_data(w: Workspace) -> None:
    """Measures the sizes that the KKT test falls back on where x or the gradient vanish.

    Each group, an independent part of the problem, gets its least length and slope. Each variable
    gets `farthest`, the size beyond which rounding would hide the costs and no longer excuses an
    error.
    """
    set_typical(w, w.real(0), w.real(0), w.flag(True), w.least_length, w.least_slope)
    w.largest_in_groups(w.most_net, lambda v: abs(v.c))
    w.largest_in_groups(w.most_terms, lambda v: abs(v.diagonal))
    for v in w.variables:
        free = positive_or(v.group.most_net / v.group.most_terms, INF)
        v.farthest = EPS**-FARTHEST * free.at_least(v.group.least_length)


@routine
def load(w: Workspace) -> None:
    """Takes the next problems into the lanes, in good units and with no answer yet."""
    for index, name in enumerate(Request._fields):
        setattr(w, name, w.given_request[index])
    _screen(w, _read(w))
    norm = w.total(e.coefficient * e.coefficient for e in w.each(Nonzero, w.k_start[0])).sqrt()
    # A share of 1 accepts any Q: scaled data was tested in the user's units.
    share = where(w.is_scaled, 1, (2 * w.data_eps).at_least(NEGATIVE_SHARE))
    with w.when(~w.is_scaled):
        _equilibrate(w)
    for row in w.cone_rows:
        row.cone_bound = row.upper
    _measure_curvature(w, (share * norm).at_least(HAIR))
    w.clear(w.best_x, w.best_y, w.best_tied_y)
    w.best_residual, w.live = INF, False


@routine
def load_point(w: Workspace) -> None:
    """Takes the given x and multipliers as `x` and `trial_guess`, with the usual sizes."""
    for v in w.variables:
        v.x = w.given_x[v] / v.scale
    for row in w.rows:
        row.trial_guess = w.given_y[row.origin] / row.scale
    set_typical(w, w.real(0.5), w.real(0.5), w.flag(True), w.length, w.slope)


def store(w: Workspace) -> None:
    """Hands out the best answer and the report, in the user's units and order."""
    for v in w.variables:
        w.out_x[v] = v.best_x * v.scale
    for row in w.rows:
        w.out_y[row.origin] = row.best_y * row.scale
        w.out_tied_y[row.origin] = row.best_tied_y * row.scale
    for index, name in enumerate(REPORT):
        w.out_report[index] = getattr(w, name)
