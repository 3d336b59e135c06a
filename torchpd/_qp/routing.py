"""Choosing between the dense and the sparse route by their estimated cost."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._base.host import has_storage
from .._methods.settings import Settings
from .._torch.solver import Problem
from .dense.route import is_staged
from .sparse.pattern import analyse
from .sparse.problem import Listed
from .sparse.route import least_cost, plan
from .sparse.trial import works

if TYPE_CHECKING:
    from .solver import PiecewiseSolver, Sizes

# Nanoseconds on the machine of `sparse.route`'s constants.
_DENSE_CALL = 8e6
_PER_MATRIX_PRODUCT = 0.5
_PER_PROBLEM_ENTRY = 12.0
_WITHOUT_FACTOR = 6.0  # how much dearer a problem is whose Q gives polishing no factor to reuse


def _dense_cost(sizes: Sizes, problem: Listed) -> float:
    n, rows, count = sizes.variables, sizes.rows, sizes.batch.numel()
    diagonal = np.count_nonzero(problem.Q.places % (n + 1) == 0)
    if problem.cap is not None:
        side, other = sorted((n, sizes.duals))
        return 10 * _DENSE_CALL + count * side * other * (200 + side) * _PER_MATRIX_PRODUCT * 4
    shared = sizes.matrices.numel() * n * (n + rows) ** 2 * _PER_MATRIX_PRODUCT
    cost = _DENSE_CALL + shared + count * (n + rows) ** 2 * _PER_PROBLEM_ENTRY
    if diagonal < n or rows > 4 * n:
        cost += _WITHOUT_FACTOR * (_DENSE_CALL + count * n * n * (n + rows) * _PER_MATRIX_PRODUCT)
    return cost


def width_of(problem: Listed, count: int, backward: bool) -> int:
    """How many problems the kernel takes at a time; zero if it does not work here."""
    width = plan(analyse(problem.places()), count)[0]
    return width if works(width, problem.cap is not None, backward) else 0


def sparse_width(
    solver: PiecewiseSolver[Problem], data: Problem, sizes: Sizes, settings: Settings
) -> tuple[Listed, int] | None:
    """The listed problem and its width, if the sparse route may and should solve it."""
    scheduled = settings.schedule is not None or settings.factors is not None
    if not (settings.fused and is_staged(settings) and has_storage(data[0])) or scheduled:
        return None
    if not (data[0].is_cpu or solver.is_sparse):
        return None
    problem, count = solver.listed(data), sizes.batch.numel()
    budget = _dense_cost(sizes, problem)
    if least_cost(problem, count) > budget or plan(analyse(problem.places()), count)[1] > budget:
        return None
    width = width_of(problem, count, backward=False)
    return (problem, width) if width else None
