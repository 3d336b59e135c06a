"""Where each entry of a constraint goes among the rows of the cone program."""

from __future__ import annotations

import math
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import constraints as kinds

from ..._qp import Cones
from .validation import named, not_dpp

_ORDER = ("zero", "orthant", "second_order", "semidefinite", "exponential", "power")


def numbered(shape: tuple[int, ...], start: int = 0) -> np.ndarray:
    """Returns the entries' numbers in the column-major order of CVXPY."""
    return np.arange(start, start + math.prod(shape)).reshape(shape, order="F")


class RowLayout:
    """Sorts the entries of the constraints' arguments by the kind of their cone.

    The methods that add a constraint return the numbers of the entries of each dual variable.

    Attributes:
        expressions: Affine. Their entries are numbered one after the other.
        duals: By a constraint's id, those numbers.
        mirrors: Pairs of entries of semidefinite matrices that share a row.
    """

    def __init__(self, constraints: list[Any]) -> None:
        self.expressions: list[Any] = []
        self.count = 0
        self.rows: dict[str, list[np.ndarray]] = {kind: [] for kind in _ORDER}
        self.mirrors: list[tuple[np.ndarray, np.ndarray]] = []
        self.sizes: list[int] = []
        self.orders: list[int] = []
        self.powers: list[float] = []
        self.duals = {constraint.id: self.add(constraint) for constraint in constraints}

    def entries(self, expression: Any) -> np.ndarray:
        """Lists the expression, and returns the numbers of its entries."""
        self.expressions += [expression] if expression.size else []
        self.count += expression.size
        return numbered(expression.shape, self.count - expression.size)

    def add(self, constraint: Any) -> list[np.ndarray]:
        if isinstance(constraint, kinds.Equality | kinds.Zero):
            return self.entrywise("zero", [constraint.expr])
        if isinstance(constraint, kinds.Inequality | kinds.NonPos):
            return self.entrywise("orthant", [-constraint.expr])
        if isinstance(constraint, kinds.NonNeg):
            return self.entrywise("orthant", constraint.args)
        if isinstance(constraint, kinds.ExpCone):
            return self.entrywise("exponential", constraint.args)
        if isinstance(constraint, kinds.SOC):
            return self.second_order(constraint.args[0], constraint.args[1], constraint.axis)
        if isinstance(constraint, kinds.PSD):
            return self.semidefinite(constraint.args[0])
        if not isinstance(constraint, kinds.PowCone3D | kinds.PowConeND):
            raise ValueError(f"CvxpyLayer has no cone for the constraint {named(constraint)}")
        if constraint.alpha.parameters():
            raise not_dpp(f"the exponent of {constraint}")
        alpha = np.asarray(constraint.alpha.value, float)
        if isinstance(constraint, kinds.PowConeND):
            return self.power_chain(constraint.W, constraint.z, alpha, constraint.axis)
        shape = constraint.args[0].shape
        self.powers += np.broadcast_to(alpha, shape or (1,)).ravel().tolist()
        return self.entrywise("power", constraint.args)

    def entrywise(self, kind: str, args: list[Any]) -> list[np.ndarray]:
        parts = [self.entries(arg) for arg in args]
        self.rows[kind].append(np.stack([part.ravel() for part in parts], -1))
        return parts

    def second_order(self, bound: Any, vectors: Any, axis: int) -> list[np.ndarray]:
        heads, tails = self.entries(bound), self.entries(vectors)
        by_cone = (tails if axis == 1 else tails.T).reshape(heads.size, -1)
        rows = np.column_stack([heads.ravel(), by_cone])
        self.rows["second_order" if tails.size else "orthant"].append(rows)
        self.sizes += [rows.shape[1]] * len(rows) if tails.size else []
        return [heads, tails]

    def semidefinite(self, matrices: Any) -> list[np.ndarray]:
        """Adds a row per entry of a triangle. As in CVXPY, the symmetric part is constrained."""
        entries, order = self.entries(matrices), matrices.shape[-1]
        self.rows["semidefinite" if order > 1 else "orthant"].append(
            entries[(..., *np.tril_indices(order))]
        )
        self.orders += [order] * (entries.size // order**2) if order > 1 else []
        i, j = np.tril_indices(order, -1)
        self.mirrors.append((entries[..., i, j], entries[..., j, i]))
        return [entries]

    def power_chain(self, bases: Any, bound: Any, alpha: np.ndarray, axis: int) -> list[np.ndarray]:
        """Adds Π basesᵢ^αᵢ ≥ |bound| as a chain of three-dimensional power cones.

        Each link bounds a new variable by one base and the next link's variable.
        """
        of_bases, of_bound = self.entries(bases), self.entries(bound)
        w, alpha = (
            (part.T if axis == 1 else part).reshape(-1, bound.size) for part in (of_bases, alpha)
        )
        if len(w) == 1:
            self.rows["second_order"].append(np.column_stack([w[0], of_bound.ravel()]))
            self.sizes += [2] * bound.size
            return [of_bases, of_bound]
        inner = [w[:0], w[:0]]
        if len(w) > 2:
            links = cp.Variable((len(w) - 2, bound.size))
            inner = [self.entries(links), self.entries(links)]
        parts = w[:-1], np.vstack([inner[0], w[-1]]), np.vstack([of_bound.ravel(), inner[1]])
        self.rows["power"].append(np.stack(parts, -1))
        self.powers += (alpha / np.cumsum(alpha[::-1], 0)[::-1])[:-1].ravel().tolist()
        return [of_bases, of_bound]

    def height(self, *of_kinds: str) -> int:
        return sum(part.size for kind in of_kinds or _ORDER for part in self.rows[kind])

    def cones(self) -> Cones:
        exponential = self.height("exponential") // 3
        return Cones(tuple(self.sizes), tuple(self.orders), exponential, tuple(self.powers))

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns for each entry the row that it is added to, and with which weight."""
        listed = [part.ravel() for kind in _ORDER for part in self.rows[kind]]
        row, weight = np.zeros(self.count, np.int64), np.ones(self.count)
        row[np.concatenate([row[:0], *listed])] = np.arange(self.height())
        for below, above in self.mirrors:
            row[above] = row[below]
            weight[above] = weight[below] = math.sqrt(0.5)
        return row, weight
