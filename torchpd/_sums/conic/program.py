"""A cone program under construction: variables, costs and constraints on affine expressions."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base.batch import Scalar
from ..._qp import Cones, SparseQPData
from .matrices import Index, Matrix, index_for, is_number, merged, plus, summed, times

Reader = Callable[[Tensor], Tensor]  # of the program's dual
# The groups of rows, in the solver's order.
ZERO, NON_NEGATIVE, SECOND_ORDER, SEMIDEFINITE, EXPONENTIAL, _BOUNDS = range(6)


class Affine(NamedTuple):
    """(Σ parts)·variables + offset."""

    parts: tuple[Matrix, ...]
    offset: Scalar
    size: int

    @property
    def picked(self) -> Matrix | None:
        """The matrix, if each row holds one variable."""
        return self.parts[0] if len(self.parts) == 1 and self.parts[0].picks else None

    def scaled(self, factors: Scalar) -> Affine:
        offset = 0.0 if is_number(self.offset, 0) else times(self.offset, factors)
        return Affine(tuple([part.scaled(factors) for part in self.parts]), offset, self.size)

    def shifted(self, offset: Scalar) -> Affine:
        return Affine(self.parts, plus(self.offset, offset), self.size)

    def minus(self, other: Affine) -> Affine:
        other = other.scaled(-1.0)
        return Affine(self.parts + other.parts, plus(self.offset, other.offset), self.size)

    def magnitudes(self, x: Tensor | float, like: Tensor) -> Tensor:
        """Its values at x, with the absolute value of every coefficient."""
        total = like.new_zeros(self.size) + abs(self.offset)  # type: ignore
        for part in self.parts:
            own = x[..., : part.width] if isinstance(x, Tensor) else x
            total = total + part._replace(values=abs(part.values)).applied(own, like)  # type: ignore
        return total

    def mapped(self, matrix: Matrix, like: Tensor) -> Affine:
        """The matrix times this expression."""
        parts = tuple([matrix.after(part, like) for part in self.parts])
        return Affine(parts, matrix.applied(self.offset, like), matrix.height)


def constant(value: Scalar, size: int) -> Affine:
    return Affine((), value, size)


def _is_batched(value: Scalar) -> bool:
    return isinstance(value, Tensor) and value.shape[:-1].numel() > 1


class Program:
    """Collects the costs and constraints of a cone program, and `data` assembles them."""

    def __init__(self, like: Tensor) -> None:
        self.like, self.size = like, 0
        self.curvature: list[Matrix] = []
        self.costs: list[tuple[Index, Scalar]] = []
        self.lower: list[tuple[Index, Scalar]] = []
        self.upper: list[tuple[Index, Scalar]] = []
        self.rows: list[list[tuple[Affine, Index]]] = [[] for _ in range(_BOUNDS)]
        self.heights = [0] * _BOUNDS
        self.second_order: list[int] = []
        self.semidefinite: list[int] = []

    def variable(self, size: int) -> Affine:
        """So many new variables."""
        self.size += size
        columns = np.arange(self.size - size, self.size)
        return Affine((Matrix.picking(columns, self.size),), 0.0, size)

    def lifted(self, u: Affine) -> Affine:
        """The same values, with one variable in each row."""
        if u.picked is not None:
            return u
        copy = self.variable(u.size)
        self.require(ZERO, u.minus(copy))
        return copy

    def add_cost(self, slopes: Scalar, u: Affine) -> None:
        """Adds ⟨slopes, u⟩ to the objective."""
        for part in () if is_number(slopes, 0) else u.parts:
            if part.picks or not isinstance(slopes, Tensor):
                self.costs.append((part.columns, times(part.values, slopes)))
            else:
                self.costs.append(
                    (np.arange(part.width), part.transposed().applied(slopes, self.like))
                )

    def add_squares(self, weights: Scalar, u: Affine) -> None:
        """½ Σ weights·u². A variable for u keeps a Gram matrix from filling in."""
        if u.picked is None:
            M = u.parts[0] if len(u.parts) == 1 else Matrix.sum_of(u.parts, self.like)
            fill = min(M.transposed().pairs_with(M), M.width**2)
            spreads = _is_batched(weights) and not _is_batched(M.values)
            if spreads or fill > 2 * len(M.rows) + 4 * M.height:
                u = self.lifted(u)
            else:
                self.curvature.append(M.transposed().after(M.scaled(weights), self.like))
        if (picked := u.picked) is not None:
            values = times(times(picked.values, picked.values), weights)
            self.curvature.append(picked._replace(rows=picked.columns, values=values))
        if not is_number(u.offset, 0):
            self.add_cost(times(weights, u.offset), u)

    def add_form(self, H: Matrix, u: Affine) -> None:
        """½ uᵀHu, for a symmetric H."""
        u = self.lifted(u)
        (picked,) = u.parts
        form = H.after(picked, self.like)._replace(picks=False).scaled(picked.values)
        self.curvature.append(form._replace(rows=picked.columns[form.rows]))
        self.add_cost(H.applied(u.offset, self.like), u)

    def _reader(self, group: int, rows: Index) -> Reader:
        """Reads these rows of the group from the dual, once the heights of all groups are final."""
        return lambda dual: dual.index_select(-1, index_for(sum(self.heights[:group]) + rows, dual))

    def require(self, group: int, u: Affine) -> Reader:
        """u = 0, u ≥ 0, or u in the group's cones.

        Here and below, the reader gives the derivative of the optimal value by the offset of u:
        the subgradient that the constraint adds to the cost's.
        """
        return self.require_cones(group, [(u, np.arange(u.size))])

    def require_cones(self, group: int, parts: Sequence[tuple[Affine, Index]]) -> Reader:
        """Each part fills these places among the new rows. The reader is that of the first."""
        first = self.heights[group]
        self.heights[group] += sum(u.size for u, _ in parts)
        self.rows[group] += [(u, first + places) for u, places in parts]
        return self._reader(group, first + parts[0][1])

    def _may_bound(self, picked: Matrix) -> bool:
        """Whether these rows can be bounds: each is a number times a variable that has none yet."""
        if isinstance(picked.values, Tensor) or picked.values == 0:
            return False
        used = np.concatenate([picked.columns, *(columns for columns, _ in self.lower)])
        return bool(np.bincount(used).max(initial=0) <= 1)

    def require_within(self, u: Affine, lower: Scalar, upper: Scalar) -> Reader:
        """lower ≤ u ≤ upper, as bounds of variables where possible, and otherwise as rows."""
        picked = u.picked
        if picked is None or not self._may_bound(picked):
            sides = [
                (sign, self.require(NON_NEGATIVE, u.shifted(-bound).scaled(sign)))
                for sign, bound in ((1.0, lower), (-1.0, upper))
                if not is_number(bound, -sign * math.inf)
            ]
            zero = self.like.new_zeros(u.size)
            return lambda dual: sum((sign * read(dual) for sign, read in sides), zero)
        columns, inverse = picked.columns, 1 / float(picked.values)
        ends = [times(plus(end, -u.offset), inverse) for end in (lower, upper)]
        self.lower.append((columns, ends[inverse < 0]))
        self.upper.append((columns, ends[inverse > 0]))
        read = self._reader(_BOUNDS, columns)
        return lambda dual: read(dual) * -inverse

    def _block(self, groups: range) -> tuple[Index | None, Tensor, Tensor]:
        """The places and values of a matrix M, and a vector, for rows of the form vector − Mx."""
        entries, offsets, first = [], [], 0
        for group in groups:
            for u, rows in self.rows[group]:
                rows = rows + first
                offsets.append((rows, u.offset))
                starts = rows * self.size
                entries += [(starts[part.rows] + part.columns, part.values) for part in u.parts]
            first += self.heights[group]
        if not first:
            nothing = self.like.new_zeros(0)
            return None, nothing, nothing
        places, values = merged(entries, first * self.size, self.like)
        return places, values.neg(), summed(offsets, first, self.like)

    def data(self, batch: torch.Size, eps: float, layer: str) -> SparseQPData:
        """The program as the solver takes it. `eps` is the precision of the data."""
        n, like = self.size, self.like
        listed = [(part.rows * n + part.columns, part.values) for part in self.curvature]
        (of_Q, Q), c = merged(listed, n * n, like), summed(self.costs, n, like)
        (of_A, A, b), (of_G, G, h) = self._block(range(1)), self._block(range(1, _BOUNDS))
        lower = summed(self.lower, n * bool(self.lower), like, -math.inf)
        upper = summed(self.upper, n * bool(self.lower), like, math.inf)
        # Only c must have the whole batch.
        Q, A, b, G, h, lower, upper = (
            t[(None,) * (len(batch) + 1 - t.ndim)] for t in (Q, A, b, G, h, lower, upper)
        )
        tensors = Q, c.expand(*batch, n), A, b, G, h, lower, upper
        places = [p if p is None else index_for(p, like) for p in (of_Q, of_A, of_G)]
        sizes = tuple(self.second_order), tuple(self.semidefinite), self.heights[EXPONENTIAL] // 3
        return SparseQPData(*tensors, eps, *places, 0.0, Cones(*sizes).code(), layer)  # type: ignore
