"""Taking the quadratic forms out of an objective.

CVXPY's own way builds a dense table of variables by parameters.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.quad_form import QuadForm, SymbolicQuadForm
from cvxpy.utilities.scopes import dpp_scope

from ..model import PAIR, Monomials
from .validation import not_dpp


class QuadraticTerm(NamedTuple):
    """`stand_in` takes the place of xᵀPx. Its entry `owner[i]` sums over the row i of P."""

    stand_in: Any
    x: Any
    matrix: Any
    owner: np.ndarray
    original: Any


def _is_affine_in_parameters(expression: Any) -> bool:
    with dpp_scope():
        return expression.is_affine()


def _form(atom: Any, x: Any, original: Any) -> QuadraticTerm:
    """Makes a stand-in for the atom, whose entries sum all rows of P, one each, or a block each."""
    owner = np.zeros(x.size, np.int64) if atom.size == 1 else np.arange(x.size)
    blocks = getattr(atom, "block_indices", None)
    for entry, block in enumerate(() if blocks is None else blocks):
        owner[block] = entry
    return QuadraticTerm(cp.Variable(atom.shape), x, atom.args[1], owner, original)


def without_forms(expression: Any, forms: list[QuadraticTerm], definitions: list[Any]) -> Any:
    """Takes out CVXPY's symbolic forms and those with a parameter as matrix; fills the lists."""
    if isinstance(expression, SymbolicQuadForm):
        forms.append(_form(expression, expression.args[0], expression.original_expression))
        return forms[-1].stand_in
    if isinstance(expression, QuadForm):
        x, matrix = expression.args
        plain = x.is_affine() and not x.parameters()
        if plain and matrix.parameters() and _is_affine_in_parameters(matrix):
            forms.append(_form(expression, cp.Variable(x.shape), expression))
            definitions.append(forms[-1].x == x)
            return forms[-1].stand_in
    if not isinstance(expression, AffAtom):
        return expression
    before = len(forms)
    args = [without_forms(arg, forms, definitions) for arg in expression.args]
    return expression.copy(args) if len(forms) > before else expression


def weighted(form: QuadraticTerm, matrix: Monomials, weights: Monomials) -> Monomials:
    """Returns P times its coefficient. `weights` has a row for each entry of the stand-in."""
    listed = matrix._replace(row=np.arange(len(matrix.row)), column=form.owner[matrix.row])
    product = listed.times(weights)
    if (product.factor >= PAIR).any():
        raise not_dpp(f"a parameter times {form.original}")
    return product._replace(row=matrix.row[product.row], column=matrix.column[product.row])
