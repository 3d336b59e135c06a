"""The coefficients of affine expressions, by CVXPY's backends."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from cvxpy.cvxcore.python.canonInterface import get_problem_matrix
from cvxpy.lin_ops.lin_op import CONSTANT_ID

from ..model import Monomials, constants
from .leaves import pattern

# SciPy's backend is the most general, but its memory grows like variables times parameters.
_LARGEST_FOR_SCIPY = 100_000


def _offsets(leaves: list[Any]) -> tuple[dict[int, int], int]:
    starts = [0, *itertools.accumulate(int(leaf.size) for leaf in leaves)]
    return {leaf.id: start for leaf, start in zip(leaves, starts, strict=False)}, starts[-1]


class Coefficients:
    """Columns are the entries of the variables, and then the constant."""

    def __init__(self, variables: list[Any], parameters: list[Any], backend: str | None) -> None:
        self.starts, self.width = _offsets(variables)
        self.offsets, total = _offsets(parameters)
        self.sizes = {p.id: int(p.size) for p in parameters} | {CONSTANT_ID: 1}
        # From CVXPY's column-major order to that of θ; −1 for an entry that is always zero.
        factors = []
        for p in parameters:
            own = 1 + self.offsets[p.id] + np.arange(p.size).reshape(p.shape)
            factors.append(np.where(pattern(p), own, -1).ravel("F"))
        self.factors = np.concatenate([*factors, np.zeros(1, np.int64)])
        self.offsets[CONSTANT_ID] = total
        large = max(self.width, total) * total > _LARGEST_FOR_SCIPY
        self.backend = backend or ("COO" if large else "SCIPY")

    def of(self, expressions: list[Any]) -> Monomials:
        """With a row for each entry of each expression."""
        height = sum(int(expression.size) for expression in expressions)
        if not height:
            return constants(np.zeros(0), np.zeros(0))
        trees = [expression.canonical_form[0] for expression in expressions]
        found = get_problem_matrix(
            trees, self.width, dict(self.starts), self.sizes, self.offsets, height, self.backend
        ).tocoo()
        column, row = np.divmod(found.row.astype(np.int64), height)
        factor = self.factors[found.col]
        return Monomials(row, column, factor, found.data.astype(float)).where(factor >= 0)
