"""Removing the equalities that only define a variable, together with that variable."""

from __future__ import annotations

import numpy as np

from .model import Model, Monomials, added, constants

_ELIMINATION_ROUNDS = 4  # each frees the next level of definitions
_SMALLEST_PIVOT = 1e-2  # of the row's largest coefficient
_MOST_FILL_IN = 4  # the entries that one substitution may add


def defines(model: Model, left: Monomials) -> np.ndarray:
    """Marks the constant coefficients in `left` of variables that occur in no other equality.

    `left` has those of the equalities. Outputs keep their variables and rows.
    """
    free = np.bincount(left.column, minlength=model.variables) == 1
    free_rows = np.ones(model.height, bool)
    for output in model.outputs:
        (free_rows if output.is_dual else free)[output.entries] = False
    if all(output.is_dual for output in model.outputs):
        free[0] = False  # the solver needs a variable
    return free[left.column] & free_rows[left.row] & (left.factor == 0)


def _pivots(model: Model) -> Monomials:
    """Picks at most one variable per equality to solve it for.

    After the substitution the data must still be affine in the parameters, and nearly as sparse.
    """
    n, m = model.variables, model.equalities
    equal, other = model.rows.split(model.rows.row < m)
    left, right = equal.split(equal.column < n)
    cost = model.cost.where(model.cost.row < n)
    curved, linear = cost.split(cost.column < n)

    largest = np.zeros(m)
    np.maximum.at(largest, left.row, np.abs(left.value))
    stable = np.abs(left.value) >= _SMALLEST_PIVOT * largest[left.row]
    found = left.where(defines(model, left) & stable)

    def in_row(rows: np.ndarray) -> np.ndarray:
        return np.bincount(rows, minlength=m)[found.row]

    def in_column(columns: np.ndarray) -> np.ndarray:
        return np.bincount(columns, minlength=n + 1)[found.column]

    # Per candidate: its row's other variables and constants, and its entries elsewhere.
    width, offsets = in_row(left.row) - 1, in_row(right.row)
    uses, squares = in_column(other.column), in_column(curved.row)
    diagonal = in_column(curved.row[curved.row == curved.column])
    # Which of those depend on parameters; the substitution must not multiply two such.
    slope_varies, offset_varies = (in_row(part.row[part.factor > 0]) > 0 for part in (left, right))
    use_varies = in_column(other.column[other.factor > 0]) > 0
    use_varies |= in_column(curved.row[curved.factor > 0]) > 0
    price_varies = in_column(linear.row[linear.factor > 0]) > 0
    products = use_varies & (slope_varies | offset_varies)
    products |= slope_varies & (price_varies | (squares > 0))
    fill = (width - 1) * (uses + 2 * (squares - diagonal)) + (width**2 - 1) * diagonal - width - 1
    cheap = (fill <= _MOST_FILL_IN) & (
        (offsets <= _MOST_FILL_IN) | ((squares == 0) & (uses <= _MOST_FILL_IN))
    )
    allowed = cheap & ~products
    found = found.where(allowed).where(np.lexsort((fill[allowed], found.row[allowed])))
    return found.where(np.unique(found.row, return_index=True)[1])


def substituted(model: Model, pivots: Monomials) -> Model:
    """Solves each pivot's equality for its variable, and removes both from the model."""
    kept = np.ones(model.variables + 1, bool)
    kept_rows = np.ones(model.height, bool)
    kept[pivots.column] = kept_rows[pivots.row] = False
    columns, places = np.cumsum(kept) - 1, np.cumsum(kept_rows) - 1
    defining = model.rows.where(~kept_rows[model.rows.row] & kept[model.rows.column])
    solved = constants(pivots.column, pivots.row, -1 / pivots.value).times(defining)
    change = added(solved, constants(np.flatnonzero(kept), np.flatnonzero(kept)))
    change = change._replace(column=columns[change.column])
    rows = model.rows.where(kept_rows[model.rows.row])
    return model._replace(
        cost=model.cost.times(change).transposed().times(change).summed(),
        rows=rows._replace(row=places[rows.row]).times(change).summed(),
        variables=model.variables - len(pivots.row),
        height=model.height - len(pivots.row),
        equalities=model.equalities - len(pivots.row),
        outputs=[
            output._replace(entries=(places if output.is_dual else columns)[output.entries])
            for output in model.outputs
        ],
    )


def without_definitions(model: Model) -> Model:
    """Substitutes variables for as long as there are cheap ones."""
    for _ in range(_ELIMINATION_ROUNDS):
        if not len((pivots := _pivots(model)).row):
            break
        model = substituted(model, pivots)
    return model
