"""What the solver asks of all cones together."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from ...._jit.program import Index, Real, Reals, routine
from ..frame import ConicWork, Work, rows
from .cone import Cone
from .exponential import Exponential
from .power import Power
from .second_order import SecondOrder
from .semidefinite import Semidefinite

_KINDS: list[Callable[[ConicWork, Index], Cone]] = [SecondOrder, Semidefinite, Exponential, Power]
_LEAST_EXTENT = 1e-2  # of the data's least, for a solution at zero
_MOST_TRIALS = 120
_SHORTER = 0.9
_LEAST_SHARE = 1e-9  # a block that spans much more than 1 / eps loses its small weights


def each(w: ConicWork) -> Iterator[Cone]:
    for index, kind in enumerate(_KINDS):
        for number in w.range(w.cone_ends[index], w.cone_ends[index + 1]):
            yield kind(w, number)


@routine
def measure(w: ConicWork, x: Reals, y: Reals) -> None:
    """Sets `firmness`, the multiplier per slack near here. The start's units may be far off."""
    for g in w.groups():
        w.firmness[g], w.most_x[g] = 0, _LEAST_EXTENT * w.least_length[g]
    for j in w.variables():
        g = w.group[j]
        w.most_x.raise_to(g, abs(x[j]))
        w.firmness.raise_to(g, abs(w.c[j]) + abs(w.diagonal(j) * x[j]))
    for i in w.cone_rows():
        w.firmness.raise_to(w.row_group[i], abs(y[i]))
    for g in w.groups():
        slope = w.firmness[g].at_least(_LEAST_EXTENT * w.least_slope[g])
        w.firmness[g] = w.positive_or(slope / w.most_x[g], 1)


def stiffness(w: ConicWork, i: Index) -> Real:
    return w.firmness[w.row_group[i]]


def hold_at(w: Work, slack: Callable[[Index], Real | float]) -> None:
    for i in w.cone_rows():
        w.lower[i] = w.upper[i] = w.cone_bound[i] - slack(i)


@routine
def release(w: ConicWork) -> None:
    """Back to the data: the bounds without slacks, and the matrix without blocks."""
    hold_at(w, lambda _: 0)
    for place in w.range(w.q_column.size + w.k_column.size, w.entries.size):
        w.entries[place] = 0


@routine
def share_largest(w: ConicWork, values: Reals) -> None:
    for number in w.range(w.cone_order.size):
        ends = w.cone_row[number], w.cone_row[number + 1]
        most = w.largest(abs(values[i]) for i in w.range(*ends))
        for i in w.range(*ends):
            values[i] = most


@routine
def set_units(w: ConicWork) -> None:
    """In `result`."""
    w.clear(w.result)
    for cone in each(w):
        cone.set_unit()


@routine
def scale(w: ConicWork) -> None:
    for cone in each(w):
        cone.scale()


@routine
def correct(w: ConicWork, aims: Callable[[ConicWork, Index], tuple[Real, Real]]) -> None:
    """`aims` gives a row's centre and trust."""
    for cone in each(w):
        cone.correct(*aims(w, cone.first))


@routine
def apply(w: ConicWork, weights: Reals, source: Reals) -> None:
    """Into `result`."""
    for cone in each(w):
        cone.apply(weights, source, w.result)


@routine
def shorten(w: ConicWork, values: Reals, moves: Reals, dual: bool) -> None:
    """Cuts `reach` until such a move stays well inside all cones."""
    for cone in each(w):
        outside = w.variable(w.live & ~w.waiting)
        for _ in w.rounds(_MOST_TRIALS, outside.get):
            for i in cone.rows():
                w.argument[i] = values[i] + w.reach / cone.to_boundary * moves[i]
            outside.require(~cone.holds(dual))
            # Near 1 the cuts are fine, since what a step leaves undone is the rate of convergence.
            shorter = (1.5 * w.reach - 0.5).at_most(cone.to_boundary * w.reach)
            w.update(outside, reach=shorter.at_least(_SHORTER * w.reach))
        w.update(outside, reach=0)


@routine
def project(w: ConicWork) -> None:
    for cone in each(w):
        cone.project()


def set_argument(w: ConicWork, x: Reals, y: Reals) -> None:
    """Its projection is y if that and the slack of x are complementary."""
    rows(w, x, w.image)
    for i in w.cone_rows():
        w.argument[i] = y[i] - stiffness(w, i) * (w.cone_bound[i] - w.image[i])


@routine
def settle(w: ConicWork, y: Reals) -> None:
    """Makes y complementary to a slack near that of `trial_x`, and holds the rows there."""
    set_argument(w, w.trial_x, y)
    project(w)
    hold_at(w, lambda i: (w.result[i] - w.argument[i]) / stiffness(w, i))
    for i in w.cone_rows():
        y[i] = w.result[i]


@routine
def linearize_projections(w: ConicWork) -> None:
    """Adds the blocks for the last projection to the KKT matrix. `give` is the softness."""
    for cone in each(w):
        for k in w.range(cone.slot, cone.slot + cone.end - cone.first + 2):
            share = w.shares[k] + w.give.at_least(_LEAST_SHARE)
            w.spectrum[k] = (1 - w.shares[k]) / (share * stiffness(w, cone.first))
        cone.write_block()
