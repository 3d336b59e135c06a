"""What the solver asks of all cones together. In a variant without cones, these do nothing."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

from ...._jit.program import Real, Reals, routine, where
from ..frame import ConstraintRow, Workspace, positive_or, times_K
from .cone import EmittedCone
from .exponential import ExponentialCone
from .power import PowerCone
from .second_order import EmittedSecondOrder
from .semidefinite import EmittedSemidefinite

LEAST_EXTENT = 1e-2  # of the size that the data suggests; stands in for a solution at zero
SHORTEST_STEP = 1e-4  # a shorter one counts as none
_BACKTRACKING = 0.9
_LEAST_EIGENVALUE = 1e-9  # a block that spans much more than 1 / eps loses its small weights


def _cone_routine(emit: Callable[..., None]) -> Callable[..., None]:
    """A `routine` that is left out of the variants without cones."""

    @functools.wraps(emit)
    def invoke(w: Workspace, *args: Any) -> None:
        if w.is_conic:
            routine(emit)(w, *args)

    return invoke


def _cones(w: Workspace) -> Iterator[EmittedCone]:
    for index, kind in enumerate(
        (EmittedSecondOrder, EmittedSemidefinite, ExponentialCone, PowerCone)
    ):
        for number in w.range(w.cone_ends[index], w.cone_ends[index + 1]):
            yield kind(w, number)  # type: ignore[abstract]


@_cone_routine
def measure_stiffness(w: Workspace, x: Reals, y: Reals) -> None:
    """Sets `cone_stiffness` from the sizes at this point. The start's units may be far off."""
    w.largest_in_groups(w.most_x, lambda v: abs(x[v]))
    w.largest_in_groups(w.high, lambda v: abs(v.c) + abs(v.diagonal * x[v]))
    for row in w.cone_rows:
        w.high.raise_to(row.group, abs(y[row]))
    for group in w.groups:
        slope = group.high.at_least(LEAST_EXTENT * group.least_slope)
        length = group.most_x.at_least(LEAST_EXTENT * group.least_length)
        group.cone_stiffness = positive_or(slope / length, 1)


def fix_slacks(w: Workspace, slack: Callable[[ConstraintRow], Real | float]) -> None:
    """Makes each row of a cone an equality with this slack."""
    for row in w.cone_rows:
        row.lower = row.upper = row.cone_bound - slack(row)


@_cone_routine
def remove_slacks_and_blocks(w: Workspace) -> None:
    """Returns the bounds and the KKT matrix to the data."""
    fix_slacks(w, lambda _: 0)
    for place in w.range(w.column.size, w.coefficient.size):
        w.coefficient[place] = 0


@_cone_routine
def share_largest(w: Workspace, values: Reals) -> None:
    """Gives all rows of each cone the largest magnitude among them."""
    for number in w.cone_order.indices:
        ends = w.cone_row[number], w.cone_row[number + 1]
        most = w.largest(abs(values[row]) for row in w.range(*ends))
        for row in w.range(*ends):
            values[row] = most


@_cone_routine
def set_units(w: Workspace) -> None:
    """Sets `result` to the point that is its own multiplier on the central path."""
    w.clear(w.result)
    for cone in _cones(w):
        cone.set_unit()


@_cone_routine
def scale(w: Workspace) -> None:
    """Adds the blocks for an interior-point step to the KKT matrix."""
    for cone in _cones(w):
        cone.scale()


@_cone_routine
def correct(w: Workspace, aims: Callable[[Workspace, ConstraintRow], tuple[Real, Real]]) -> None:
    """Sets the corrector's `aim`. `aims` gives a row's centre and its trust in the predictor."""
    for cone in _cones(w):
        cone.correct(*aims(w, cone.first))


@_cone_routine
def apply(w: Workspace, weights: Reals, source: Reals) -> None:
    """Sets `result` to the image of `source` under the map with these weights."""
    for cone in _cones(w):
        cone.apply(weights, source, w.result)


@_cone_routine
def shorten(w: Workspace, values: Reals, moves: Reals, dual: bool) -> None:
    """Cuts `reach` until such a move stays well inside all cones, or their duals."""
    for cone in _cones(w):
        outside = w.variable(w.live & ~w.waiting)
        with w.repeat(outside.get):
            for row in cone.rows:
                row.argument = values[row] + w.reach / cone.to_boundary * moves[row]
            outside.require(~cone.is_inside(dual))
            # Near 1 the cuts are fine, since what a step leaves undone is the rate of convergence.
            shorter = (1.5 * w.reach - 0.5).at_most(cone.to_boundary * w.reach)
            shorter = shorter.at_least(_BACKTRACKING * w.reach)
            w.update(outside, reach=where(shorter > SHORTEST_STEP, shorter, 0))
            outside.require(w.reach > 0)


@_cone_routine
def project(w: Workspace) -> None:
    """Projects `argument` on the dual cones as `result`, and linearizes that projection."""
    for cone in _cones(w):
        cone.project()


@_cone_routine
def project_in_place(w: Workspace, values: Reals) -> None:
    """Projects the cones' part of an array per row on the dual cones."""
    w.copy(values, w.argument)
    project(w)
    for row in w.cone_rows:
        values[row] = row.result


def set_argument(w: Workspace, x: Reals, y: Reals) -> None:
    """Sets the `argument` whose projection is y, if that and the slack of x are complementary."""
    times_K(w, x, w.image)
    for row in w.cone_rows:
        row.argument = y[row] - row.group.cone_stiffness * (row.cone_bound - row.image)


@_cone_routine
def make_complementary(w: Workspace, y: Reals) -> None:
    """Makes y complementary to a slack near that of `trial_x`, and fixes the rows there."""
    set_argument(w, w.trial_x, y)
    project(w)
    fix_slacks(w, lambda row: (row.result - row.argument) / row.group.cone_stiffness)
    for row in w.cone_rows:
        y[row] = row.result


@_cone_routine
def linearize_projections(w: Workspace) -> None:
    """Adds the blocks for the last projection to the KKT matrix."""
    for cone in _cones(w):
        for k in w.range(cone.slot, cone.slot + cone.end - cone.first + 2):
            share = w.shares[k] + w.least_share.at_least(_LEAST_EIGENVALUE)
            w.spectrum[k] = (1 - w.shares[k]) / (share * cone.first.group.cone_stiffness)
        cone.write_block()
