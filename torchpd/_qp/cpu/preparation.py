"""Loading one problem per lane: the twins of `screening`, `units` and `Groups.typical`."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from ..._jit.program import Flag, Index, Indices, Real, Reals, routine
from ..._solution import Status
from ...terms._quadratic import NEGATIVE_SHARE
from .. import units
from ..components import NOISE
from ..judging import FARTHEST
from ..screening import BOUNDS_SPREAD, EMPTY_ROW_ULPS, LARGEST_USUAL
from ..sparse.slots import DATA_EPS, SCALED
from .cones import product as cones
from .frame import EPS, HAIR, INF, ConicWork, Work, is_finite
from .linear import factorize

_FIRST_SHIFT = 1e4 * EPS  # of Q's largest diagonal entry; less negative curvature is rounding


def _read(w: Work) -> Flag:
    """Returns where the data is not finite."""
    w.clear(w.entries)
    for e in w.range(w.q_places.size / 2):
        half = 0.5 * w.given_Q[e]
        w.entries[w.q_places[2 * e]] += half
        w.entries[w.q_places[2 * e + 1]] += half
    for e in w.range(w.k_places.size):
        w.entries[w.k_places[e]] = w.given_C[e]
    for e in w.range(w.k_ones.size):
        w.entries[w.k_ones[e]] = 1
    w.copy(w.given_c, w.c)
    sound = w.flag(True)
    for i in w.rows():
        origin = w.row_origin[i]
        w.lower[i], w.upper[i] = w.given_lower[origin], w.given_upper[origin]
        sound.require((w.lower[i] <= INF) & (w.upper[i] <= INF))
        if w._capped:
            w.cap[i] = w.given_cap[origin]
            sound.require(is_finite(w.cap[i]))
    for i in w.cone_rows():
        w.lower[i] = w.upper[i]
        sound.require(is_finite(w.upper[i]))
    for values in (w.entries, w.c):
        for value in values:
            sound.require(is_finite(value))
    return ~sound


def _screen(w: Work, broken: Flag) -> None:
    """Sets the status of problems whose data decides it, and makes their data harmless."""
    widest, least = w.variable(0), w.variable(INF)
    for i in w.rows():
        w.row_spare[i] = size = w.total(abs(w.entries[e]) for _, e in w.of_row(i))
        bound = w.positive_or(abs(w.lower[i]), 0).at_least(w.positive_or(abs(w.upper[i]), 0))
        widest.raise_to(w.where(size > 0, bound, 0))
        least.lower_to(w.where((size > 0) & (bound > 0), bound, INF))
    usual = w.positive_or(widest.at_most(BOUNDS_SPREAD * least), 1)
    slack = EMPTY_ROW_ULPS * w.setting(DATA_EPS) * usual.at_most(LARGEST_USUAL)
    w.violation = w.relative_violation = 0
    for i in () if w._capped else w.rows():
        lower, upper, empty = w.lower[i], w.upper[i], w.outside_cones(i, w.row_spare[i].equals(0))
        missed = lower.at_least(-upper)
        crossed = w.where(empty & (missed > slack), missed, 0).at_least(lower - upper)
        crossed = w.where(lower.equals(INF) | upper.equals(-INF), INF, crossed)
        w.violation = w.violation.at_least(crossed)
        w.lower[i], w.upper[i] = w.where(empty, -INF, lower), w.where(empty, INF, upper)
    w.status = w.where(w.violation > 0, Status.INFEASIBLE, Status.MAX_ITER)
    w.update(broken, status=Status.NOT_FINITE)
    skipped = ~w.status.equals(Status.MAX_ITER)
    with w.when(skipped):
        for values, harmless in ((w.entries, 0), (w.c, 0), (w.lower, -INF), (w.upper, INF)):
            for index in w.range(values.size):
                values.put(skipped, index, harmless)


def _fit_logs(w: Work, diagonal: Reals, curved: Real) -> None:
    """Leaves squared column scales in `column`. `curved` counts the positive `diagonal`."""

    def logs(i: Index) -> Iterator[tuple[Index, Real, Real]]:
        for j, e in w.of_row(i):
            yield j, w.real(~w.entries[e].equals(0)), 2 * abs(w.entries[e]).rough_log2()

    def bends(level: Real, j: Index) -> Real:
        return w.where(diagonal[j] > 0, diagonal[j].rough_log2() + level, 0)

    w.clear(w.column)
    moving, scatter = w.flag(True), w.variable(0)
    for _ in w.rounds(units.LOG_ROUNDS, moving.get):
        left = w.variable(0)
        level = -w.total(bends(w.column[j], j) for j in w.variables()) / curved.at_least(1)
        for j in w.variables():
            w.spare[j], w.terms[j] = bends(level, j), w.real(diagonal[j] > 0)
            error = bends(level + w.column[j], j)
            left.add(error * error)
        for i in w.range(w.wide_rows()):
            total, present = w.variable(0), w.variable(0)
            for j, there, log in logs(i):
                total.add(there * (log + w.column[j]))
                present.add(there)
            row = -total / present.at_least(1)
            for j, there, log in logs(i):
                w.spare[j] += there * (log + row)
                w.terms[j] += there
                error = there * (log + row + w.column[j])
                left.add(error * error)
        change = w.variable(0)
        for j in w.variables():
            fitted = -w.spare[j] / w.terms[j].at_least(1)
            change.raise_to(abs(fitted - w.column[j]))
            w.column.put(moving, j, fitted)
        scatter.set(w.where(moving, left, scatter))
        moving.require(change > units.LOG_SETTLED)
    fits = scatter <= (2 * units.LOG_FIT) ** 2 * w.total(w.terms)
    w.fill(w.column, lambda j: w.where(fits, w.column[j], 0).whole_exp2())


@routine
def _square_rows(w: Work, every: bool) -> None:
    """Into `row_spare`, of the wide rows or of all. Those of a cone must be scaled alike."""
    for i in w.rows() if every else w.range(w.wide_rows()):
        w.row_spare[i] = w.total(w.entries[e] * w.entries[e] * w.column[j] for j, e in w.of_row(i))
    if isinstance(w, ConicWork):
        cones.share_largest(w, w.row_spare)


def _equilibrate(w: Work) -> None:
    low, high, diagonal = w.variable(INF), w.variable(-INF), w.curvature
    for j in w.variables():
        low.lower_to(w.diagonal(j))
        high.raise_to(w.diagonal(j))
    least = (-units.ABOVE_ROUNDING * low).within(0, high)
    w.fill(diagonal, lambda j: w.diagonal(j).at_least(least))
    count, wide = (w.total(w.real(1) for _ in w.range(size)) for size in (w.c.size, w.wide_rows()))
    curved = w.total(w.real(diagonal[j] > 0) for j in w.variables())
    _fit_logs(w, diagonal, curved)
    for _ in w.range(units.NORM_ROUNDS):
        bend = w.total(diagonal[j] * w.column[j] for j in w.variables())
        share = curved * (wide.at_least(1) / count).at_most(1) / w.positive_or(bend, INF)
        for j in w.variables():
            w.spare[j] = diagonal[j] * share
        _square_rows(w, False)
        for i in w.range(w.wide_rows()):
            row = w.positive_or(1 / w.row_spare[i], 1)
            for j, e in w.of_row(i):
                w.spare[j] += w.entries[e] * w.entries[e] * row
        mean = w.total(w.spare[j] * w.column[j] / count for j in w.variables())
        for j in w.variables():
            w.column[j] = w.positive_or(mean / w.spare[j], w.column[j])
    for j in w.variables():
        w.spare[j] = (0.5 * w.column[j].rough_log2()).whole_exp2()
        w.column[j] = w.spare[j] * w.spare[j]
    _square_rows(w, True)
    for i in w.rows():
        w.row[i] = row = (-0.5 * w.positive_or(w.row_spare[i], 1).rough_log2()).whole_exp2()
        for j, e in w.of_row(i):
            w.entries[e] *= row * w.spare[j]
        w.lower[i] *= row
        w.upper[i] *= row
        if w._capped:
            w.cap[i] /= row
    for j in w.variables():
        w.column[j] = column = w.spare[j]
        w.c[j] *= column
        for k, e in w.of_Q(j):
            w.entries[e] *= column * w.spare[k]


def _measure_curvature(w: Work, margin: Real) -> None:
    """Sets `shift`, `definite`, `indefinite` and `entangled`, by factorizing Q alone if need be."""
    dominant = w.flag(True)
    size = w.positive_or(w.largest(abs(w.diagonal(j)) for j in w.variables()), 1)
    w.definite, w.shift, w.indefinite = True, 0, False
    for j in w.variables():
        total = w.total(abs(w.entries[e]).unless(k.equals(j), 0) for k, e in w.of_Q(j))
        w.entangled[j] = w.real(total > 0)
        dominant.require(w.diagonal(j) >= 2 * total)
        w.definite &= w.diagonal(j) > 0

    def least_pivot(raised: Callable[[Index], Real]) -> Real:
        w.fill(w.sigma, raised)
        w.clear(w.penalty)
        factorize(w)
        return w.least_pivot

    with w.when(~dominant):
        w.definite &= dominant | (least_pivot(lambda _: _FIRST_SHIFT * size) > EPS**0.5)
        negative = w.variable(~dominant & ~(w.least_pivot > 0))
        with w.when(negative):
            tolerated = least_pivot(lambda j: margin * w.column[j] * w.column[j]) > 0
            w.indefinite = negative & ~tolerated
            negative.require(tolerated)
        with w.repeat(lambda: negative):
            w.update(negative, shift=10 * w.shift.at_least(_FIRST_SHIFT * size))
            negative.require((least_pivot(lambda _: w.shift) <= 0) & is_finite(w.shift))


def _magnitude(
    w: Work, share: Real, labels: Indices, values: Callable[[Index], list[Real]], result: Reals
) -> None:
    for g in w.groups():
        for part, initial in enumerate((INF, 0, 0, 0)):
            w.tally[4 * g + part] = initial
    for index in w.range(labels.size):
        at = 4 * labels[index]
        for value in values(index):
            counts = (value > 0) & (value < INF)
            w.tally[at] = w.tally[at].at_most(w.where(counts, value, INF))
            w.tally.raise_to(at + 1, w.where(counts, value, 0))
            w.tally[at + 2] += w.where(counts & (value > NOISE), value.rough_log2(), 0)
            w.tally[at + 3] += w.real(counts & (value > NOISE))
    for g in w.groups():
        low, high, logs, count = (w.tally[4 * g + part] for part in range(4))
        mean = w.where(count > 0, (logs / count.at_least(1)).whole_exp2(), high)
        chosen = w.where(share.equals(0), low, w.where(share.equals(1), high, mean))
        result[g] = w.where(high > 0, chosen, INF)


def typical(
    w: Work, of_bounds: Real, of_costs: Real, mask: Flag, length: Reals, slope: Reals
) -> None:
    """The two shares are as in `ATTEMPTS`."""
    forced, bound, cost = w.most_x, w.most_terms, w.most_net
    _magnitude(w, of_bounds, w.row_group, lambda i: [-w.upper[i], w.lower[i]], forced)
    _magnitude(w, of_bounds, w.row_group, lambda i: [abs(w.upper[i]), abs(w.lower[i])], bound)
    if w._capped:
        _magnitude(w, of_costs, w.row_group, lambda i: [w.cap[i]], cost)
    else:
        _magnitude(w, of_costs, w.group, lambda j: [abs(w.c[j])], cost)
    _magnitude(w, of_costs, w.group, lambda j: [w.diagonal(j)], w.spare)
    flat = w.any(w.diagonal(j) <= 0 for j in w.variables())
    for g in w.groups():
        free = w.positive_or(cost[g] / w.spare[g], INF)
        unforced = w.where(flat, w.positive_or(bound[g], free), bound[g].at_most(free))
        spurious = (forced[g] < NOISE) & (bound[g] > NOISE)
        found = w.positive_or(w.where(spurious, INF, forced[g]), w.positive_or(unforced, 1))
        steep = w.positive_or(cost[g], 0).at_least(found * w.positive_or(w.spare[g], 0))
        steep = w.where(of_costs.equals(0), cost[g].at_most(found * w.spare[g]), steep)
        length.put(mask, g, found)
        slope.put(mask, g, w.positive_or(steep, 1))


def largest_in_groups(w: Work, value: Callable[[Index], Real], result: Reals) -> None:
    w.clear(result)
    for j in w.variables():
        result.raise_to(w.group[j], value(j))


@routine
def measure_data(w: Work) -> None:
    """The twin of `Magnitudes.of`."""
    typical(w, w.real(0), w.real(0), w.flag(True), w.least_length, w.least_slope)
    largest_in_groups(w, lambda j: abs(w.c[j]), w.most_net)
    largest_in_groups(w, lambda j: abs(w.diagonal(j)), w.most_terms)
    for j in w.variables():
        g = w.group[j]
        free = w.positive_or(w.most_net[g] / w.most_terms[g], INF)
        w.farthest[j] = EPS**-FARTHEST * free.at_least(w.least_length[g])


@routine
def load(w: Work) -> None:
    _screen(w, _read(w))
    squares = w.total(w.entries[e] * w.entries[e] for e in w.range(w.q_column.size))
    # A share of 1 accepts any Q: scaled data was tested in the user's units.
    share = (2 * w.setting(DATA_EPS)).at_least(NEGATIVE_SHARE).at_least(w.setting(SCALED))
    for scales in (w.column, w.row):
        w.fill(scales, lambda _: 1)
    with w.when(w.setting(SCALED).equals(0)):
        _equilibrate(w)
    if isinstance(w, ConicWork):
        w.copy(w.upper, w.cone_bound)
        w.clear(w.shares)
    _measure_curvature(w, (share * squares.sqrt()).at_least(HAIR))


def load_point(w: Work, y: Reals) -> None:
    """The given x and multipliers in the kernel's units, and the usual sizes for them."""
    w.fill(w.x, lambda j: w.given_x[j] / w.column[j])
    w.fill(y, lambda i: w.given_y[w.row_origin[i]] / w.row[i])
    typical(w, w.real(0.5), w.real(0.5), w.flag(True), w.length, w.slope)


def store(w: Work, x: Reals, y: Reals, held: Reals) -> None:
    """Hands out, in the user's units and order."""
    for j in w.variables():
        w.out_x[j] = x[j] * w.column[j]
    for i in w.rows():
        w.out_y[w.row_origin[i]] = y[i] * w.row[i]
        w.out_held[w.row_origin[i]] = held[i] * w.row[i]
