"""LDLᵀ of the quasi-definite KKT matrix, in the pattern's order and without pivoting. It solves

(Q + sigma)·dx + Kᵀdy = rhs,    dy = penalty·K·dx + row_rhs.

In a cone's rows, 1 / penalty is the diagonal of a block H, and K·dx − H·dy = −row_rhs / penalty.
"""

from __future__ import annotations

from functools import reduce
from operator import add

from ..._jit.program import Index, Real, routine, where
from ..sparse.pattern import BLOCK_COLUMNS, DENSE_BLOCK, SCATTERED_BLOCK, SINGLE
from .frame import EPS, HAIR, INF, Node, Workspace

_PIVOT_ROUNDING = 4 * EPS  # of what was summed into a pivot; raising it by that keeps its sign


def _subtract_columns(w: Workspace, node: Node, update: Index, kind: int) -> list[Real]:
    """Applies one update by earlier columns of L to this column. Returns what its pivot loses.

    A dense block has the column's own pattern. The other kinds are summed in `vector`.
    """
    updates = [update + k for k in range(1 if kind == SINGLE else BLOCK_COLUMNS)]
    places = {k: w.update_place[k] for k in updates}
    scales = {place: w.factor[place] * w.update_column[k].pivot for k, place in places.items()}
    losses = [scale * w.factor[place] for place, scale in scales.items()]
    start, below = w.l_start[node], w.update_place[update] + 1
    for step in w.range(w.l_start[w.update_column[update] + 1] - below):
        total = reduce(add, [scale * w.factor[place + 1 + step] for place, scale in scales.items()])
        if kind == DENSE_BLOCK:
            w.factor[start + step] -= total
        else:
            w.l_row[below + step].vector -= total
    return losses


def _eliminate(w: Workspace, node: Node) -> Real:
    """Computes a column of L and its pivot. Returns that relative to what was summed into it."""
    start, end = node.places
    for place in w.range(start, end):
        w.factor[place] = w.l_source[place].coefficient
    pivot, summed = w.variable(node.pivot), w.variable(abs(node.pivot))
    update = w.counter(w.update_start[node])
    with w.repeat(lambda: update < w.update_start[node + 1]):
        found = w.update_kind[update]
        for kind in (SINGLE, SCATTERED_BLOCK, DENSE_BLOCK):
            with w.when(found.equals(kind)):
                losses = _subtract_columns(w, node, update, kind)
                pivot.add(-reduce(add, losses))
                summed.add(reduce(add, map(abs, losses)))
                update.add(len(losses))
    size = (abs(pivot) + _PIVOT_ROUNDING * summed).at_least(HAIR)
    node.pivot = where(node.is_row > 0, -size, size)
    node.inverse = inverse = 1 / node.pivot
    for place in w.range(start, end):
        below = w.l_row[place]
        w.factor[place] = (w.factor[place] + below.vector) * inverse
        below.vector = 0
    return pivot / summed.at_least(HAIR)


@routine
def factorize(w: Workspace) -> None:
    """Factorizes for `sigma` and `penalty`, and sets the variables' relative `least_pivot`."""
    for v in w.variables:
        v.node.pivot = v.diagonal + v.sigma
    for row in w.wide_rows:
        row.node.pivot = -1 / row.penalty.at_least(HAIR)
    for node in w.added_node:
        node.pivot = where(node.is_row > 0, -1, 1)
    for row, v, coefficient in w.bounding_rows:
        v.node.pivot += row.penalty * coefficient * coefficient
    w.clear(w.vector)
    least = w.variable(INF)
    for node in w.each(Node, w.pivot.size):
        least.lower_to(where(node.is_row > 0, INF, _eliminate(w, node)))
    w.least_pivot = least


def _substitute(w: Workspace) -> None:
    """Solves with LDLᵀ in `vector`."""
    for node in w.each(Node, w.pivot.size):
        value = node.vector
        for place in w.range(*node.places):
            w.l_row[place].vector -= w.factor[place] * value
    for done in w.pivot.indices:
        node = Node(w, w.pivot.size - 1 - done)
        total, (start, end) = w.variable(node.vector * node.inverse), node.places
        for step in w.range(end - start):  # the nearest node last, as it is the newest
            place = end - 1 - step
            total.add(-w.factor[place] * w.l_row[place].vector)
        node.vector = total


@routine
def solve(w: Workspace) -> None:
    """From `rhs` and `row_rhs`, sets `dx`, `dy` and `d_image`, which outside cones is K·dx."""
    for v in w.variables:
        v.node.vector = v.rhs
    for row in w.wide_rows:
        row.node.vector = row.d_image = -row.rhs / row.penalty.at_least(HAIR)
    for node in w.added_node:
        node.vector = 0
    for row, v, coefficient in w.bounding_rows:
        v.node.vector -= coefficient * row.rhs
    _substitute(w)
    for v in w.variables:
        v.dx = v.node.vector
    for row in w.wide_rows:
        dy = row.node.vector
        row.d_image += dy / row.penalty.at_least(HAIR)
        row.dy = where(row.penalty > 0, dy, 0)
    for row, v, coefficient in w.bounding_rows:
        row.d_image = coefficient * v.dx
        row.dy = row.penalty * row.d_image + row.rhs
