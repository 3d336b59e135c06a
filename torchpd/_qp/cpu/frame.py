"""The state of the whole-solve kernel, and its products with Q and K.

Rows that hold several variables come first. Each of the others, bounds included, has one entry.
The modules beside this one are twins of those with the same names in `_qp` and `_qp.in_torch`.
"""

from __future__ import annotations

import contextlib
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import ClassVar

from ..._jit.program import (
    Flag,
    FlagCell,
    Frame,
    Index,
    IndexCell,
    Indices,
    Numbers,
    Real,
    RealCell,
    Reals,
    Rows,
    routine,
)

EPS, TINY, INF = sys.float_info.epsilon, sys.float_info.min, math.inf
HAIR = TINY**0.5  # a multiplier that makes its row active and changes nothing else


class Work(Frame):
    _capped: ClassVar[bool] = False
    _conic: ClassVar[bool] = False
    _central: ClassVar[bool] = False

    # The pattern; see `_qp.sparse.pattern`.
    q_start: Indices
    q_column: Indices
    q_diagonal: Indices
    q_places: Indices
    k_start: Indices
    k_column: Indices
    k_places: Indices
    k_ones: Indices
    row_origin: Indices
    group: Indices
    row_group: Indices
    node: Indices
    is_row: Indices
    l_start: Indices
    l_row: Indices
    l_source: Indices
    update_start: Indices
    update_column: Indices
    update_place: Indices
    update_kind: Indices

    # What comes in and goes out, in the user's units and order.
    settings: Numbers
    given_Q: Rows
    given_C: Rows
    given_c: Rows
    given_lower: Rows
    given_upper: Rows
    given_cap: Rows
    given_x: Rows
    given_y: Rows
    given_grad_x: Rows
    given_grad_y: Rows
    out_x: Rows
    out_y: Rows
    out_held: Rows
    out_cap: Rows
    out_report: Rows

    end: IndexCell  # of this run's problems
    allowance: IndexCell  # steps until Python gets a turn
    loaded: IndexCell
    sides: IndexCell

    entries: Reals  # of Q, then of K, then of the cones' blocks, then a zero
    factor: Reals

    # Per variable.
    c: Reals
    column: Reals
    entangled: Reals
    farthest: Reals
    x: Reals
    dx: Reals
    top: Reals
    sigma: Reals
    trial_x: Reals
    best_x: Reals
    curvature: Reals
    gradient: Reals
    gradient_noise: Reals
    terms: Reals
    pulls: Reals
    pinned: Reals
    coupled: Reals
    spare: Reals

    # Per row.
    lower: Reals
    upper: Reals
    cap: Reals
    row: Reals
    y: Reals
    dy: Reals
    penalty: Reals
    push: Reals
    moved: Reals
    guess: Reals
    trial_guess: Reals
    trial_y: Reals
    held: Reals
    best_y: Reals
    best_held: Reals
    image: Reals
    row_noise: Reals
    row_spare: Reals

    # Per finite side of an inequality.
    side_row: Indices
    sign: Reals  # zero in the lanes where the side does not exist
    bound: Reals
    weight: Reals
    offset: Reals
    slack: Reals
    dual: Reals
    d_slack: Reals
    d_dual: Reals
    excess: Reals
    headroom: Reals  # cap − dual
    d_excess: Reals

    # Per node of the KKT matrix.
    pivot: Reals
    inverse: Reals
    vector: Reals

    # Per group.
    length: Reals
    slope: Reals
    least_length: Reals
    least_slope: Reals
    most_x: Reals
    most_terms: Reals
    most_net: Reals
    tally: Reals  # four per group

    # Per problem.
    status: RealCell
    iterations: RealCell
    residual: RealCell
    best_residual: RealCell
    violation: RealCell
    relative_violation: RealCell
    shift: RealCell
    least_pivot: RealCell
    softness: RealCell
    first_gap: RealCell
    age: RealCell
    balance: RealCell
    violation_goal: RealCell
    gradient_goal: RealCell
    polished_at: RealCell  # the gap then, as a share of the first
    attempt: RealCell
    centre: RealCell
    trust: RealCell
    indefinite: FlagCell
    definite: FlagCell
    corner: FlagCell
    live: FlagCell
    restarting: FlagCell
    waiting: FlagCell
    converged: FlagCell
    has_ray: FlagCell
    refining: FlagCell

    def setting(self, index: int) -> Real:
        return self.real(self.settings[index])

    def variables(self) -> Iterator[Index]:
        return self.range(self.c.size)

    def rows(self) -> Iterator[Index]:
        return self.range(self.row_origin.size)

    def groups(self) -> Iterator[Index]:
        return self.range(self.length.size)

    def wide_rows(self) -> Index:
        return self.node.size - self.c.size

    def cone_rows(self) -> Iterable[Index]:
        return ()

    def outside_cones(self, i: Index, flag: Flag) -> Flag:
        return flag

    def of_row(self, i: Index) -> Iterator[tuple[Index, Index]]:
        """The column of each entry of K's row, and its place in `entries`."""
        for e in self.range(self.k_start[i], self.k_start[i + 1]):
            yield self.k_column[e], self.q_column.size + e

    def of_Q(self, j: Index) -> Iterator[tuple[Index, Index]]:
        """The same of Q's row."""
        for e in self.range(self.q_start[j], self.q_start[j + 1]):
            yield self.q_column[e], e

    def bounding_rows(self) -> Iterator[tuple[Index, Index, Real]]:
        """Each with its variable and its entry."""
        skipped = self.k_start[self.wide_rows()] - self.wide_rows()
        for i in self.range(self.wide_rows(), self.row_origin.size):
            yield i, self.k_column[skipped + i], self.entries[self.q_column.size + skipped + i]

    def diagonal(self, j: Index) -> Real:
        return self.entries[self.q_diagonal[j]]

    def is_equality(self, i: Index) -> Flag:
        return self.lower[i].equals(self.upper[i])

    def is_active(self, i: Index, y: Real) -> Flag:
        binding = ~y.equals(0) | self.is_equality(i)
        return binding & (abs(y) < self.cap[i]) if self._capped else binding

    def target(self, i: Index, y: Real) -> Real:
        return self.where(y > 0, self.upper[i], self.lower[i])

    def capped(self, i: Index, y: Real) -> Real:
        return y.within(-self.cap[i], self.cap[i]) if self._capped else y

    def positive_or(self, value: Real, fallback: Real | float) -> Real:
        return self.where((value > 0) & (value < INF), value, fallback)

    def fill(self, target: Reals, value: Callable[[Index], Real | float]) -> None:
        for index in self.range(target.size):
            target[index] = value(index)

    def clear(self, *targets: Reals) -> None:
        for target in targets:
            self.fill(target, lambda _: 0)

    def copy(self, source: Reals, target: Reals) -> None:
        self.fill(target, source.__getitem__)

    def total(self, terms: Iterable[Real]) -> Real:
        """Of a generator over one of the frame's loops, as are the next two."""
        found = self.variable(0)
        for term in terms:
            found.add(term)
        return found.get()

    def largest(self, values: Iterable[Real]) -> Real:
        """At least zero."""
        found = self.variable(0)
        for value in values:
            found.raise_to(value)
        return found.get()

    def any(self, flags: Iterable[Flag]) -> Flag:
        """Per lane."""
        return self.largest(map(self.real, flags)) > 0

    def refill(self, mask: Flag, target: Reals, value: Callable[[Index], Real | float]) -> None:
        """In the lanes of the mask."""
        self.fill(target, lambda index: self.where(mask, value(index), target[index]))

    def keep(self, mask: Flag, source: Reals, target: Reals) -> None:
        self.refill(mask, target, source.__getitem__)

    @contextlib.contextmanager
    def in_turns(self, steps: int = 1) -> Iterator[None]:
        """Repeats while there are problems left, at a cost of these steps of the allowance."""
        with self.repeat(lambda: (self.first < self.end) & (self.allowance > 0)):
            yield
            self.allowance -= steps


def _fields(first: str, last: str) -> list[str]:
    names = list(Work.slots)
    return names[names.index(first) : names.index(last) + 1]


PER_VARIABLE = [*_fields("c", "spare"), "given_c", "given_x", "given_grad_x", "out_x"]
PER_ROW = [*_fields("lower", "row_spare"), *_fields("given_lower", "given_cap")]
PER_ROW += ["given_y", "given_grad_y", *_fields("out_y", "out_cap")]
PER_SIDE, PER_NODE = _fields("side_row", "d_excess"), _fields("pivot", "vector")
PER_GROUP = _fields("length", "most_net")


class CappedWork(Work):
    _capped = True


class ConicWork(Work):
    """The last wide rows lie in cones. Each is an equality with its bound less its slack."""

    _conic = True

    # See `_qp.sparse.blocks`. All but the first and the last have an entry per cone.
    cone_ends: Indices
    cone_row: Indices
    cone_place: Indices
    cone_basis: Indices
    cone_order: Indices
    exponent: Numbers
    degree: Numbers

    out_centre: Rows

    # Per row.
    cone_bound: Reals
    cone_slack: Reals
    cone_move: Reals
    aim: Reals
    argument: Reals
    result: Reals

    # A symmetric map of each cone's rows is a basis with weights.
    basis: Reals
    spectrum: Reals  # of H, by which the slack falls as the multiplier rises
    shares: Reals  # of the projection's Jacobian
    squares: Reals  # room for three matrices

    firmness: Reals  # per group

    reach: RealCell
    give: RealCell
    stride: RealCell

    def wide_rows(self) -> Index:
        return self.cone_row[self.cone_row.size - 1]

    def cone_rows(self) -> Iterator[Index]:
        return self.range(self.cone_row[0], self.wide_rows())

    def outside_cones(self, i: Index, flag: Flag) -> Flag:
        return flag & ((i < self.cone_row[0]) | (i >= self.wide_rows()))


class CentralWork(ConicWork):
    """Ends on the central path, where each slack times its multiplier is the smoothing."""

    _central = True


PER_GROUP += ["firmness"]
PER_VARIABLE += ["out_centre"]
PER_ROW += ["cone_bound", "cone_slack", "cone_move", "aim", "argument", "result"]


def ratio(numerator: Real, denominator: Real) -> Real:
    return numerator / denominator.at_least(TINY)


def is_finite(value: Real) -> Flag:
    return abs(value) < INF


def _product(entry: Real, value: Real, absolute: bool) -> Real:
    return abs(entry * value) if absolute else entry * value


@routine
def curvature(w: Work, x: Reals, result: Reals, absolute: bool = False) -> None:
    for j in w.variables():
        result[j] = w.total(_product(w.entries[e], x[k], absolute) for k, e in w.of_Q(j))


@routine
def rows(w: Work, x: Reals, result: Reals, absolute: bool = False) -> None:
    for i in w.range(w.wide_rows()):
        result[i] = w.total(_product(w.entries[e], x[j], absolute) for j, e in w.of_row(i))
    for i, j, entry in w.bounding_rows():
        result[i] = _product(entry, x[j], absolute)


@routine
def add_pull(w: Work, y: Reals, result: Reals, absolute: bool = False) -> None:
    for i in w.range(w.wide_rows()):
        value = y[i]
        for j, e in w.of_row(i):
            result[j] += _product(w.entries[e], value, absolute)
    for i, j, entry in w.bounding_rows():
        result[j] += _product(entry, y[i], absolute)


@routine
def gradient_at(w: Work, x: Reals, y: Reals) -> None:
    """Sets `curvature`, `gradient` and `image`."""
    curvature(w, x, w.curvature)
    w.fill(w.gradient, lambda j: w.curvature[j] + w.c[j])
    add_pull(w, y, w.gradient)
    rows(w, x, w.image)
