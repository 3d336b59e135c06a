"""The coefficients of affine expressions, by CVXPY's backends and checked against its values."""

from __future__ import annotations

import warnings
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
from cvxpy.cvxcore.python.canonInterface import get_problem_matrix
from cvxpy.lin_ops.lin_op import CONSTANT_ID

from ..model import Monomials, constants
from .leaves import pattern

# SciPy's backend is the most general, but its memory grows like variables times parameters.
_LARGEST_FOR_SCIPY = 100_000
_LARGEST_TO_CHECK = 4e6  # entries of one atom: the value of diag(p) in diag(p) @ x is dense
_TINY_OR_HUGE = -60, 60  # logarithms


def _offsets(leaves: list[Any]) -> tuple[dict[int, int], int]:
    """Returns each leaf's first entry, by id and with the constant last; and how many there are."""
    starts, total = {}, 0
    for leaf in leaves:
        starts[leaf.id] = total
        total += int(leaf.size)
    return starts | {CONSTANT_ID: total}, total


def _flat(arrays: Any) -> np.ndarray:
    return np.concatenate([np.ravel(array, "F") for array in arrays])


def _value(expression: Any, point: Any, step: Any, room: float = np.inf) -> Any:
    """Evaluates the expression at a point, and applies `step` after each atom.

    With `abs` as that, the result is the size that rounding errors are relative to. A sparse
    constant is made dense if it has no more entries than `room`.
    """
    if expression.is_constant() and not expression.parameters():
        value = expression.value
        # Few atoms can evaluate a sparse matrix. Those smaller than it are products, which can.
        if hasattr(value, "toarray") and expression.size <= room:
            value = value.toarray()
    elif not expression.args:
        value = point[expression.id]
    elif expression.size > _LARGEST_TO_CHECK:
        raise MemoryError
    else:
        args = [_value(arg, point, step, expression.size) for arg in expression.args]
        value = np.reshape(expression.numeric(args), expression.shape)  # upper_tri's is flat
    return step(value)


def _checkable(expression: Any, point: Any, step: Any) -> Any:
    try:
        return _value(expression, point, step)
    except MemoryError:  # too large to evaluate is no reason to refuse
        return np.full(expression.size, np.nan)


class Coefficients:
    """Columns are the entries of the variables, and then the constant."""

    def __init__(self, variables: list[Any], parameters: list[Any], backend: str | None) -> None:
        self.starts, self.width = _offsets(variables)
        self.offsets, total = _offsets(parameters)
        self.sizes = {p.id: int(p.size) for p in parameters} | {CONSTANT_ID: 1}
        # From CVXPY's column-major order to that of θ; −1 for an entry that is always zero.
        factors = [
            np.where(pattern(p), 1 + self.offsets[p.id] + np.arange(p.size).reshape(p.shape), -1)
            for p in parameters
        ]
        self.factors = _flat([*factors, 0])
        large = max(self.width, total) * total > _LARGEST_FOR_SCIPY
        self.backend = backend or ("COO" if large else "SCIPY")
        # Variables and parameters are tiny or huge, evenly or not: in any units, each term leads
        # at some point.
        rng = np.random.default_rng(0)
        self.points = [
            {
                v.id: rng.lognormal(means[v.is_constant()], spread, v.shape)
                for v in variables + parameters
            }
            | {CONSTANT_ID: 1}
            for *means, spread in product(_TINY_OR_HUGE, _TINY_OR_HUGE, (1, 30))
        ]

    @np.errstate(all="ignore")  # limits may be infinite
    def of(self, expressions: list[Any]) -> Monomials:
        """Returns a row for each entry of each expression, by the first backend that is right."""
        height = sum(int(expression.size) for expression in expressions)
        if not height:
            return constants(np.zeros(0), np.zeros(0))
        # C++ is slow for large parameters and unsafe beyond matrices. But it alone convolves
        # parameters, and before CVXPY 1.9.3 the others drop entries of (P + P.T) @ x.
        for backend in [self.backend] + ["CPP"] * all(e._max_ndim() < 3 for e in expressions):
            with (
                suppress(AssertionError, IndexError, NotImplementedError, ValueError),
                warnings.catch_warnings(),
            ):
                warnings.simplefilter("ignore", DeprecationWarning)  # C++ is not the user's choice
                trees = [expression.canonical_form[0] for expression in expressions]
                found = get_problem_matrix(
                    trees, self.width, dict(self.starts), self.sizes, self.offsets, height, backend
                ).tocoo()
                column, row = divmod(found.row.astype(np.int64), height)
                for point in self.points:
                    x = _flat(map(point.get, self.starts))
                    theta = _flat(map(point.get, self.offsets))
                    mapped = np.bincount(row, found.data * x[column] * theta[found.col], height)
                    value = _flat(_checkable(e, point, lambda v: v) for e in expressions)
                    size = _flat(_checkable(e, point, abs) for e in expressions)
                    if any(abs(mapped - value) > 1e-10 * size):
                        raise ValueError
                factor = self.factors[found.col]
                return Monomials(row, column, factor, found.data).where(factor >= 0)
        raise ValueError(
            "No backend of CVXPY gives the right coefficients for this model. "
            "Releases before 1.9.4 have known faults: pip install 'cvxpy>=1.9.4'. Later ones "
            "cannot read real or imag in a model without complex constants, a sparse constant "
            "beside over two dimensions, or convolve of a parameter in a model that has "
            "concatenate, broadcast_to or over two dimensions (give its argument its own variable)"
        )
