"""A problem with a large sparse operator that is a QP in disguise, handed to the QP's solver.

Its interior-point steps do not mind conditioning such as that of second differences. A penalty
weight·|x| becomes two non-negative variables, and a least-squares term gets its residual as one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.batch import Scalar, join
from .._methods.problem import Block, Problem
from .._methods.settings import Settings
from .._methods.subproblems import has_large_sparse_operator
from .._qp import solve_sparse_qp
from .._solution import Solution
from ..operators import Identity, Mask, Operator, Scaling, Sparse
from ..terms import L1, Box, ElasticNet, Hinge, LeastSquares, NonNegative, SquaredDistance

Entries = tuple[Tensor, Tensor]  # indices and values


class _Declined(Exception):
    pass


def _entries(operator: Operator, x: Tensor) -> Entries:
    if type(operator) is Sparse:
        return operator.torchpd_entries()
    if type(operator) not in (Scaling, Identity, Mask):
        raise _Declined
    size = x.shape[-1]
    return torch.arange(size, device=x.device).expand(2, size), _shared(operator(x.new_ones(size)))


def _shared(vector: Tensor) -> Tensor:
    """The matrices serve the whole batch."""
    if vector.shape[:-1].numel() != 1:
        raise _Declined
    return vector.flatten()


class _Columns(NamedTuple):
    curvature: Tensor
    cost: Tensor
    lower: Tensor
    upper: Tensor


class _Builder:
    def __init__(self, b: Tensor) -> None:
        self.columns: list[_Columns] = []
        self.entries: list[Entries] = []
        self.rhs = [b]

    def variable(self, size: int, *coefficients: Scalar) -> int:
        """Takes the fields of `_Columns`. Returns its first column."""
        first = sum(len(part.curvature) for part in self.columns)
        curvature, *rest = (self.rhs[0].new_zeros(size) + value for value in coefficients)
        self.columns.append(_Columns(_shared(curvature), *rest))
        return first

    def place(self, entries: Entries, row: int, column: int, sign: int) -> None:
        indices, values = entries
        self.entries.append((indices + indices.new_tensor([[row], [column]]), sign * values))

    def residual(self, term: LeastSquares, x: Tensor) -> tuple[Entries, int]:
        """Adds rows Ax − r = b. Returns A, which is still to be placed, and its first row."""
        A, b, row = (
            _entries(term.A, x),
            term.A.torchpd_observed(term.b) + term.A(x),
            sum(r.shape[-1] for r in self.rhs),
        )
        column = self.variable(b.shape[-1], 1.0, 0.0, -math.inf, math.inf)
        self.place(_entries(Identity(), b), row, column, -1)
        self.rhs.append(b)
        return A, row

    def block(self, block: Block) -> Callable[[Tensor], Tensor]:
        """Returns the map from the QP's solution to the block's."""
        x, size = block.zero, block.zero.shape[-1]
        uses, bounds = [(_entries(block.operator, x), 0)], (-math.inf, math.inf)
        curvature = cost = x.new_zeros(size)
        slopes: tuple[Scalar, Scalar] | None = None  # of a kink at zero, rightwards and leftwards
        for term in (block.term, block.smooth):
            if type(term) is SquaredDistance:
                curvature, cost = curvature + term.weight, cost - term.weight * term.target
            elif type(term) is LeastSquares:
                uses.append(self.residual(term, x))
            elif type(term) in (Box, NonNegative):
                bounds = term.lower, term.upper  # type: ignore[union-attr, assignment]
            elif type(term) is L1 or type(term) is Hinge:
                slopes = term.weight, term.weight * (type(term) is L1)
            elif type(term) is ElasticNet:
                slopes, curvature = (term.l1, term.l1), curvature + term.l2
            elif term is not None:
                raise _Declined
        if slopes is None:
            parts = {1: self.variable(size, curvature, cost, *bounds)}
        elif (x + slopes[0] > 0).all():  # or else the two could grow together
            sides = zip((1, -1), slopes, strict=True)
            parts = {s: self.variable(size, curvature, w + s * cost, 0, math.inf) for s, w in sides}
        else:
            raise _Declined
        for sign, column in parts.items():
            for entries, row in uses:
                self.place(entries, row, column, sign)
        return lambda found: sum((s * found[..., c : c + size] for s, c in parts.items()), x)


def solved_as_qp(problem: Problem, settings: Settings) -> Solution | None:
    """None unless the problem is of that kind."""
    blocks, b = problem.blocks, problem.b
    assert b is not None
    vectors = all(block.is_vector for block in blocks)
    if not (vectors and b.numel() and any(map(has_large_sparse_operator, blocks))):
        return None
    builder = _Builder(b)
    try:
        readers = [builder.block(block) for block in blocks]
    except _Declined:
        return None
    curvature, cost, lower, upper = (join(list(p), -1) for p in zip(*builder.columns, strict=True))
    rhs, size = join(builder.rhs, -1), len(curvature)

    def matrix(rows: int, indices: Tensor, values: Tensor) -> Tensor:
        return torch.sparse_coo_tensor(indices, values, (rows, size), check_invariants=False)

    Q = matrix(size, *_entries(Scaling(curvature), curvature))
    A = matrix(
        rhs.shape[-1], *(torch.cat(parts, -1) for parts in zip(*builder.entries, strict=True))
    )
    found = solve_sparse_qp(Q, cost, A, rhs, (lower, upper), settings)
    x = tuple(read(found.x) for read in readers)
    return found._replace(x=x, dual=found.dual[..., : b.shape[-1]])
