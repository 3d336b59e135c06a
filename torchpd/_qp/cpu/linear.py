"""LDLᵀ of the quasi-definite KKT matrix, in the pattern's order and without pivoting. It solves

(Q + sigma)·dx + Kᵀdy = top,    dy = penalty·K·dx + push.

In the rows of a cone, 1 / penalty is the diagonal of a block H, and K·dx − H·dy = −push / penalty.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from operator import add

from ..._jit.program import Index, routine
from ..._jit.values import Variable
from ..sparse.pattern import BLOCK, DENSE_BLOCK, SCATTERED_BLOCK, SINGLE
from .frame import EPS, HAIR, INF, Work

_PIVOT_ROUNDING = 4 * EPS  # of what was summed into a pivot; raising it by that keeps its sign


def _subtract(
    w: Work, node: Index, at: Variable, pivot: Variable, mass: Variable, kind: int
) -> None:
    """Of the earlier columns that reach this one, several at once where their patterns agree."""
    count = 1 if kind == SINGLE else BLOCK
    places = [w.update_place[at + k] for k in range(count)]
    scales = [w.factor[place] * w.pivot[w.update_column[at + k]] for k, place in enumerate(places)]
    squares = [scale * w.factor[place] for scale, place in zip(scales, places, strict=True)]
    pivot.add(-reduce(add, squares))
    mass.add(reduce(add, map(abs, squares)))
    start, first = w.l_start[node], places[0] + 1
    length, sources = (
        w.l_start[w.update_column[at] + 1] - first,
        list(zip(scales, places, strict=True)),
    )
    for step in w.range(length):
        total = reduce(add, [scale * w.factor[place + 1 + step] for scale, place in sources])
        if kind == DENSE_BLOCK:
            w.factor[start + step] -= total
        else:
            w.vector[w.l_row[first + step]] -= total
    at.add(count)


def _subtract_all(w: Work, node: Index, pivot: Variable, mass: Variable) -> None:
    at = w.counter(w.update_start[node])
    with w.repeat(lambda: at < w.update_start[node + 1]):
        found = w.update_kind[at]
        for kind in (SINGLE, SCATTERED_BLOCK, DENSE_BLOCK):
            with w.when(found.equals(kind)):
                _subtract(w, node, at, pivot, mass, kind)


def _added_nodes(w: Work) -> Iterator[Index]:
    """Those of second-order cones."""
    for k in w.range(w.c.size + w.wide_rows(), w.node.size) if w._conic else ():
        yield w.node[k]


@routine
def factorize(w: Work) -> None:
    """For `sigma` and `penalty`. Sets `least_pivot`, relative to its diagonal, of the variables."""
    for j in w.variables():
        w.pivot[w.node[j]] = w.diagonal(j) + w.sigma[j]
    for i in w.range(w.wide_rows()):
        w.pivot[w.node[w.c.size + i]] = -1 / w.penalty[i].at_least(HAIR)
    for node in _added_nodes(w):
        w.pivot[node] = w.real(1).unless(w.is_row[node] > 0, -1)
    for i, j, entry in w.bounding_rows():
        w.pivot[w.node[j]] += w.penalty[i] * entry * entry
    w.clear(w.vector)
    least = w.variable(INF)
    for node in w.range(w.node.size):
        start, end = w.l_start[node], w.l_start[node + 1]
        for place in w.range(start, end):
            w.factor[place] = w.entries[w.l_source[place]]
        pivot, mass = w.variable(w.pivot[node]), w.variable(abs(w.pivot[node]))
        _subtract_all(w, node, pivot, mass)
        is_row = w.is_row[node] > 0
        size = (abs(pivot) + _PIVOT_ROUNDING * mass).at_least(HAIR)
        w.pivot[node] = size.unless(is_row, -size)
        w.inverse[node] = inverse = 1 / w.pivot[node]
        least.lower_to((pivot / mass.at_least(HAIR)).unless(is_row, INF))
        for place in w.range(start, end):
            below = w.l_row[place]
            w.factor[place] = (w.factor[place] + w.vector[below]) * inverse
            w.vector[below] = 0
    w.least_pivot = least


@routine
def solve(w: Work) -> None:
    """From `top` and `push` to `dx`, `dy` and `moved`, which outside cones is K·dx."""
    for j in w.variables():
        w.vector[w.node[j]] = w.top[j]
    for i in w.range(w.wide_rows()):
        w.moved[i] = -w.push[i] / w.penalty[i].at_least(HAIR)
        w.vector[w.node[w.c.size + i]] = w.moved[i]
    for node in _added_nodes(w):
        w.vector[node] = 0
    for i, j, entry in w.bounding_rows():
        w.vector[w.node[j]] -= entry * w.push[i]
    for node in w.range(w.node.size):
        value = w.vector[node]
        for place in w.range(w.l_start[node], w.l_start[node + 1]):
            w.vector[w.l_row[place]] -= w.factor[place] * value
    for done in w.range(w.node.size):
        node = w.node.size - 1 - done
        total = w.variable(w.vector[node] * w.inverse[node])
        start, end = w.l_start[node], w.l_start[node + 1]
        for step in w.range(end - start):  # the nearest node last, as it is the newest
            total.add(-w.factor[end - 1 - step] * w.vector[w.l_row[end - 1 - step]])
        w.vector[node] = total
    w.fill(w.dx, lambda j: w.vector[w.node[j]])
    for i in w.range(w.wide_rows()):
        dy = w.vector[w.node[w.c.size + i]]
        w.moved[i] += dy / w.penalty[i].at_least(HAIR)
        w.dy[i] = w.where(w.penalty[i] > 0, dy, 0)
    for i, j, entry in w.bounding_rows():
        w.moved[i] = entry * w.dx[j]
        w.dy[i] = w.penalty[i] * w.moved[i] + w.push[i]
