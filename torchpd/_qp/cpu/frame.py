"""The state of the whole-solve kernel, and its products with Q and K.

It minimizes ½xᵀQx + cᵀx subject to lower ≤ Kx ≤ upper, with multipliers y that are positive at an
upper bound. The wide rows of K, which hold several variables, come first, and the last of them lie
in cones. Each of the others is a bounding row with one entry.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Annotated

from ..._jit.program import (
    Batched,
    Flag,
    FlagCell,
    Frame,
    Index,
    IndexCell,
    Indices,
    Real,
    RealCell,
    Reals,
    Record,
    routine,
    where,
)

EPS, TINY, INF = sys.float_info.epsilon, sys.float_info.min, math.inf
HAIR = TINY**0.5  # a multiplier that makes its row active and changes nothing else


class Group(Record):
    """Variables and rows that no entry of Q or K connects with others. It has units of its own."""

    length: RealCell  # the typical size of x
    slope: RealCell  # and of a gradient or a multiplier
    least_length: RealCell  # the smallest of each that the data suggests
    least_slope: RealCell
    stiffness: RealCell  # slope per length, as the unit of the regularization
    cone_stiffness: RealCell  # multiplier per slack near the solution
    weight: RealCell  # slope per length, which makes the two adjoint equations comparable
    rhs_size: RealCell  # of those equations

    # Work space for reductions over the group.
    most_x: RealCell
    most_terms: RealCell
    most_net: RealCell
    low: RealCell
    high: RealCell
    log_sum: RealCell
    count: RealCell


class Node(Record):
    """A row and column of the KKT matrix, in the order of elimination."""

    is_row: Index  # whether its pivot is negative
    pivot: RealCell
    inverse: RealCell  # of the pivot
    vector: RealCell

    @property
    def places(self) -> tuple[Index, Index]:
        """The start and the end of its column in `factor`."""
        return self.frame.l_start[self], self.frame.l_start[self + 1]


class Unknown(Record):
    """An entry of x."""

    group: Group
    node: Node
    diagonal_entry: Nonzero
    c: RealCell
    scale: RealCell  # the user's x per ours
    entangled: RealCell  # positive if Q couples it with others
    farthest: RealCell  # the x beyond which rounding would hide the costs
    x: RealCell
    trial_x: RealCell
    best_x: RealCell
    sigma: RealCell  # `linear` solves for `dx` from these two
    rhs: RealCell
    dx: RealCell
    curvature: RealCell  # Qx
    gradient: RealCell  # of the Lagrangian
    gradient_noise: RealCell  # what rounding explains of that
    terms: RealCell  # the sum of the magnitudes in some sum
    dual_terms: RealCell  # those in Kᵀy
    pinned: RealCell  # positive if an active row bounds it
    coupled: RealCell  # positive if Q or an active row links it with others
    spare: RealCell

    @property
    def diagonal(self) -> Real:
        """Its entry on the diagonal of Q."""
        return self.diagonal_entry.coefficient

    @property
    def nonzeros(self) -> Iterator[Nonzero]:
        """Its row of Q."""
        return self.frame.each(Nonzero, self.frame.q_start[self], self.frame.q_start[self + 1])


class Nonzero(Record):
    """An entry of Q, of K or of the cones' blocks, in that order. The last one stays zero."""

    coefficient: RealCell
    column: Unknown


class ConstraintRow(Record):
    """A row of K. In a cone it is an equality, whose two bounds are `cone_bound` less a slack."""

    group: Group
    node: Node  # of a wide row
    origin: Index  # its number in the user's order
    lower: RealCell
    upper: RealCell
    cap: RealCell  # of |y|; beyond its bounds the row costs this much per unit
    scale: RealCell  # the user's y per ours
    y: RealCell
    guess: RealCell  # y, but zero if the row looks inactive
    trial_guess: RealCell
    trial_y: RealCell
    tied_y: RealCell  # y, moved by a hair so that a row without slack is active
    best_y: RealCell
    best_tied_y: RealCell
    penalty: RealCell  # `linear` solves for `dy` and `d_image` from these two
    rhs: RealCell
    dy: RealCell
    d_image: RealCell
    image: RealCell  # Kx
    image_noise: RealCell  # what rounding explains of that
    spare: RealCell

    cone_bound: RealCell
    cone_slack: RealCell
    d_cone_slack: RealCell
    aim: RealCell  # where the slack would go if y stayed
    compliance: RealCell  # outside cones, slack per multiplier on the central path
    axis: RealCell  # the basis of a second-order cone
    argument: RealCell  # of an operation on the cones
    result: RealCell

    @property
    def nonzeros(self) -> Iterator[Nonzero]:
        return self.frame.each(Nonzero, self.frame.k_start[self], self.frame.k_start[self + 1])

    @property
    def is_equality(self) -> Flag:
        return self.lower.equals(self.upper)

    @property
    def is_hard_equality(self) -> Flag:
        """Whether it is an equality that no cap lets x violate."""
        return self.is_equality & (not self.frame.is_capped)

    @property
    def is_outside_cones(self) -> Flag:
        return (self < self.frame.cone_row[0]) | (self >= self.frame.row_node.size)

    def is_active(self, y: Real) -> Flag:
        """Whether this multiplier holds the row at a bound."""
        binding = ~y.equals(0) | self.is_equality
        return binding & (abs(y) < self.cap) if self.frame.is_capped else binding

    def target(self, y: Real) -> Real:
        """The bound that this multiplier belongs to."""
        return where(y > 0, self.upper, self.lower)

    def clamped(self, image: Real) -> Real:
        """The nearest value within the bounds."""
        return image.within(self.lower, self.upper)

    def capped(self, y: Real) -> Real:
        """The nearest multiplier within the cap."""
        return y.within(-self.cap, self.cap) if self.frame.is_capped else y

    def below_cap(self, y: Real) -> Real:
        """The nearest multiplier strictly within the cap, which keeps the row active."""
        most = self.cap * (1 - 4 * EPS)
        return y.within(-most, most)


class Side(Record):
    """A finite bound of an inequality: sign·Kx + slack − excess = bound."""

    row: ConstraintRow
    sign: RealCell  # zero in the lanes that lack the side; there the next ones stay at 1
    slack: RealCell
    dual: RealCell
    excess: RealCell  # only with caps
    headroom: RealCell  # cap − dual
    d_slack: RealCell
    d_dual: RealCell
    d_excess: RealCell
    bound: RealCell
    weight: RealCell  # d_dual = weight·(sign·K·dx + offset)
    offset: RealCell


class Workspace(
    Frame, variable=Unknown, row=ConstraintRow, side=Side, node=Node, group=Group, entry=Nonzero
):
    """All that the kernel keeps of the problems in its lanes.

    `is_capped`, `is_conic` and `is_smoothed` are fixed while compiling; `is_plain` means none.
    """

    # The pattern; `_qp.sparse.pattern` explains these.
    q_start: Indices
    q_places: Annotated[Indices, Nonzero]
    k_start: Indices
    k_places: Annotated[Indices, Nonzero]
    k_ones: Annotated[Indices, Nonzero]
    added_node: Annotated[Indices, Node]
    l_start: Indices
    l_row: Annotated[Indices, Node]
    l_source: Annotated[Indices, Nonzero]
    update_start: Indices
    update_column: Annotated[Indices, Node]
    update_place: Indices
    update_kind: Indices
    cone_ends: Indices
    cone_row: Annotated[Indices, ConstraintRow]
    cone_place: Indices
    cone_order: Indices
    exponent: Batched

    # What comes in and goes out, in the user's units and order.
    given_request: Batched
    given_Q: Batched
    given_C: Batched
    given_c: Batched
    given_lower: Batched
    given_upper: Batched
    given_cap: Batched
    given_x: Batched
    given_y: Batched
    given_grad_x: Batched
    given_grad_y: Batched
    out_x: Batched
    out_y: Batched
    out_tied_y: Batched
    out_cap: Batched
    out_centre: Batched
    out_report: Batched

    factor: Reals  # L, by columns

    # A symmetric map of each cone's rows is a basis with weights.
    basis: Reals
    spectrum: Reals  # of H, by which the slack falls as the multiplier rises
    shares: Reals  # of the projection's Jacobian
    squares: Reals  # room for three matrices

    is_loaded: IndexCell
    side_count: IndexCell

    # The fields of `Request`.
    tol: RealCell
    max_iter: RealCell
    usual_softness: RealCell
    smoothing: RealCell
    data_eps: RealCell
    is_scaled: FlagCell
    is_warm: FlagCell
    is_adjoint: FlagCell

    # Those of `REPORT`.
    status: RealCell
    iterations: RealCell
    residual: RealCell
    violation: RealCell
    relative_violation: RealCell
    indefinite: FlagCell
    singular: FlagCell
    contested: FlagCell

    shift: RealCell  # the negative curvature of Q
    definite: FlagCell  # whether Q is clearly so
    degree: RealCell  # of the cones' barriers together
    least_pivot: RealCell
    softness: RealCell  # the relative size of the regularization
    balance: RealCell  # multiplies that of x, and divides that of y
    violation_goal: RealCell  # what the last step should have left
    gradient_goal: RealCell
    attempt: RealCell
    age: RealCell  # steps in this attempt
    first_gap: RealCell
    relative_gap: RealCell  # as a share of the first
    polished_at: RealCell  # the relative gap then
    centre: RealCell  # the gap that the corrector aims at
    trust: RealCell  # its share of the predictor's second-order term
    reach: RealCell  # a step length that the cones cut
    last_step: RealCell
    least_share: RealCell  # is added to the eigenvalues of a projection's Jacobian
    tie_side: RealCell
    refinements: RealCell  # the most steps of a refinement
    best_residual: RealCell
    live: FlagCell  # not yet finished
    restarting: FlagCell
    waiting: FlagCell  # for a polish
    converged: FlagCell  # whether the gap has closed
    corner: FlagCell  # whether the trial may be a corner of many solutions
    drifted: FlagCell  # whether polishing saw x not come to rest
    has_ray: FlagCell
    refining: FlagCell
    stalled: FlagCell  # whether the last step made no progress

    @property
    def variables(self) -> Iterator[Unknown]:
        return self.each(Unknown, self.c.size)

    @property
    def rows(self) -> Iterator[ConstraintRow]:
        return self.each(ConstraintRow, self.y.size)

    @property
    def wide_rows(self) -> Iterator[ConstraintRow]:
        return self.each(ConstraintRow, self.row_node.size)

    @property
    def cone_rows(self) -> Iterable[ConstraintRow]:
        ends = self.cone_row[0], self.row_node.size
        return self.each(ConstraintRow, *ends) if self.is_conic else ()

    @property
    def bounding_rows(self) -> Iterator[tuple[ConstraintRow, Unknown, Real]]:
        """Each with its variable and its coefficient."""
        wide = self.row_node.size
        skipped = self.k_start[wide] - wide
        for row in self.each(ConstraintRow, wide, self.y.size):
            entry = Nonzero(self, skipped + row)
            yield row, entry.column, entry.coefficient

    @property
    def sides(self) -> Iterator[Side]:
        return self.each(Side, self.side_count)

    @property
    def groups(self) -> Iterator[Group]:
        return self.each(Group, self.length.size)

    def largest_in_groups(self, result: Reals, value: Callable[[Unknown], Real]) -> None:
        """Stores each group's maximum of zero and the values of its variables."""
        self.clear(result)
        for v in self.variables:
            result.raise_to(v.group, value(v))


def ratio(numerator: Real, denominator: Real) -> Real:
    """The quotient by a magnitude that may be zero."""
    return numerator / denominator.at_least(TINY)


def is_finite(value: Real) -> Flag:
    return abs(value) < INF


def positive_or(value: Real, fallback: Real | float) -> Real:
    """The value where it is positive and finite."""
    return where((value > 0) & (value < INF), value, fallback)


def _product(coefficient: Real, value: Real, absolute: bool) -> Real:
    return abs(coefficient * value) if absolute else coefficient * value


@routine
def times_Q(w: Workspace, x: Reals, result: Reals, absolute: bool = False) -> None:
    """Stores Qx, or |Q|·|x|."""
    for v in w.variables:
        result[v] = w.total(_product(e.coefficient, x[e.column], absolute) for e in v.nonzeros)


@routine
def times_K(w: Workspace, x: Reals, result: Reals, absolute: bool = False) -> None:
    """Stores Kx, or |K|·|x|."""
    for row in w.wide_rows:
        result[row] = w.total(_product(e.coefficient, x[e.column], absolute) for e in row.nonzeros)
    for row, v, coefficient in w.bounding_rows:
        result[row] = _product(coefficient, x[v], absolute)


@routine
def add_times_KT(w: Workspace, y: Reals, result: Reals, absolute: bool = False) -> None:
    """Adds Kᵀy, or |K|ᵀ·|y|."""
    for row in w.wide_rows:
        value = y[row]
        for e in row.nonzeros:
            result[e.column] += _product(e.coefficient, value, absolute)
    for row, v, coefficient in w.bounding_rows:
        result[v] += _product(coefficient, y[row], absolute)


@routine
def evaluate(w: Workspace, x: Reals, y: Reals) -> None:
    """Sets `curvature`, `gradient` and `image` for this point."""
    times_Q(w, x, w.curvature)
    for v in w.variables:
        v.gradient = v.curvature + v.c
    add_times_KT(w, y, w.gradient)
    times_K(w, x, w.image)
