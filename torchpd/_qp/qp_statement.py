"""A QP as a piecewise problem, with dense or sparse matrices, and the gradients of its data."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.batch import join, matvec
from .._methods.settings import Settings
from .._torch.objective import Values
from .._torch.solver import Named
from .outcome import Sensitivities, outer_sum
from .piecewise import Piecewise
from .routing import has_large_cone
from .solver import PiecewiseSolver, Problem
from .sparse.listed import (
    NO_ENTRIES,
    Entries,
    Listed,
    array,
    entries_of,
    joined,
    listed,
    without_zeros,
)
from .wording import Wording, of_layer

# Matrices stay sparse if dense ones would have this many entries, plus this many per sparse one.
_DENSE_ENTRIES, _FILL = 100_000, 20


class QPData(NamedTuple):
    """Absent groups have no rows; without any bounds, `lower` and `upper` have no entries."""

    Q: Tensor
    c: Tensor
    A: Tensor
    b: Tensor
    G: Tensor
    h: Tensor
    lower: Tensor
    upper: Tensor
    data_eps: float  # the precision that the data came in
    intercept: bool = False  # unused, but exported programs pass it
    smoothing: float = 0.0
    cones = ""  # type: ignore[misc]


class SparseQPData(NamedTuple):
    """Each matrix is a vector: its entries at these row-major places, or without them all."""

    Q: Tensor
    c: Tensor
    A: Tensor
    b: Tensor
    G: Tensor
    h: Tensor
    lower: Tensor
    upper: Tensor
    data_eps: float
    Q_places: Tensor | None
    A_places: Tensor | None
    G_places: Tensor | None
    smoothing: float = 0.0
    cones: str = ""  # the code of `Cones`
    layer: str = "QP"  # for messages

    def edges(self) -> list[Tensor]:
        """The tensors whose entries each join two of the variables, the rows and a constant."""
        return [self.Q, self.c, self.A, self.b, self.G, self.h]


def _by_group(data: Any, rows: Tensor) -> Sequence[Tensor]:
    """Splits one entry per row into those of the equalities, the inequalities and the bounds."""
    return rows.split_with_sizes([part.shape[-1] for part in (data.b, data.h, data.lower)], -1)


class _QPSolver(PiecewiseSolver[Problem]):
    """K is A above G, and above the identity if x has bounds. Matrices go by "Q", "A" and "G"."""

    layer, matrices = "QP", "QAG"
    words = Wording(
        layer,
        "Q + 1e-3 * I, say; if the loss uses duals, remove dependent active rows too",
        "pass sparse matrices and leave backend, backward, schedule and callback at their "
        'defaults, with tol > 0; or use LALM(method="linearized") with operators',
    )

    def matrix(self, data: Problem, name: str) -> Tensor:
        """That matrix, dense."""
        return getattr(data, name)

    def entries(self, data: Problem, name: str) -> Entries:
        """That matrix as the kernel takes it."""
        matrix = self.matrix(data, name)
        return entries_of(array(matrix)) if matrix.shape[-2] else NO_ENTRIES

    def times(self, data: Problem, name: str, x: Tensor) -> Tensor:
        """That matrix times x."""
        return matvec(self.matrix(data, name), x)

    def matrix_gradient(self, data: Problem, name: str, left: Tensor, right: Tensor) -> Tensor:
        """Σ left·rightᵀ in the form of that matrix; both have shape (..., terms, size)."""
        return outer_sum(left, right, getattr(data, name).shape[: -self.own_ndims[name]])

    def count(self, data: Problem) -> tuple[int, int, int]:
        rows = data.b.shape[-1] + data.h.shape[-1] + data.lower.shape[-1]
        return data.c.shape[-1], rows, rows

    def limits(self, data: Problem) -> Piecewise:
        """The problem without its matrices. An infinite b has no meaning, and becomes NaN."""
        b = torch.where(data.b.isinf(), math.nan, data.b)
        lower = join([b, torch.full_like(data.h, -math.inf), data.lower], -1)
        lower, upper = torch.broadcast_tensors(lower, join([b, data.h, data.upper], -1))
        problem = Piecewise(None, None, data.c, lower, upper, None)
        return problem.with_cones(data.cones, b.shape[-1] + data.h.shape[-1])

    def state(self, data: Problem) -> Piecewise:
        Q, A, G = (self.matrix(data, name) for name in "QAG")
        return self.limits(data)._replace(Q=(Q + Q.mT).mul_(0.5), C=join([A, G], -2))

    def listed(self, data: Problem) -> Listed:
        Q, A, G = [self.entries(data, name) for name in "QAG"]
        vectors = data.c, data.b, data.h, data.lower, data.upper
        c, b, h, lower, upper = [array(v) if v.shape[-1] else NO_ENTRIES.values for v in vectors]
        C, rows = G, b.shape[-1] + h.shape[-1]
        if b.shape[-1]:
            places = np.concatenate([A.places, G.places + b.shape[-1] * c.shape[-1]])
            C = Entries(places, joined(A.values, G.values))
            b = np.where(np.isinf(b), math.nan, b)
        bounds = joined(b, np.full(h.shape[-1], -math.inf), lower), joined(b, h, upper)
        return listed(Q, C, rows, c, *bounds, None, data.cones)

    def signed(self, data: Problem, y: Tensor) -> Tensor:
        return y.neg()

    def objective(self, data: Problem, x: Tensor) -> Tensor:
        return (x * (self.times(data, "Q", x) / 2 + data.c)).sum(-1)

    smooth_cost = objective

    def image(self, data: Problem, x: Tensor) -> Tensor:
        """Kx."""
        of_A, of_G = (self.times(data, name, x) for name in "AG")
        return join([of_A, of_G, x[..., : data.lower.shape[-1]]], -1)

    def lagrangian(self, data: Problem, x: Tensor, dual: Tensor) -> Tensor:
        at_upper = _by_group(data, dual)[2] < 0
        bounds = join([data.b, data.h, data.upper.where(at_upper, data.lower)], -1)
        slacks = bounds.nan_to_num(math.nan, 0.0, 0.0) - self.image(data, x)
        return self.objective(data, x) + (dual * slacks).sum(-1)

    def values(self, data: Problem, x: Tensor, dual: Tensor, solves: bool) -> Values:
        found = super().values(data, x, dual, solves)
        if not data.smoothing:
            return found
        # The chain rule through a smoothed x would miss the exact gradient. The Lagrangian is
        # linear in the data, so its change at the midpoint has that, and then x's derivative.
        x, dual = ((part + part.detach()).to(data.c) / 2 for part in (x, dual))
        fixed = self.mapped(data, lambda part, _: part.detach())
        change = self.lagrangian(data, x, dual) - self.lagrangian(fixed, x, dual)
        return found._replace(objective=found.objective.detach() + change)

    def data_gradients(self, data: Problem, found: Sensitivities, needs: Collection[str]) -> Named:
        x, u = found.x, found.u
        (y_A, y_G, y), (v_A, v_G, v) = _by_group(data, found.y), _by_group(data, found.v)
        gradients = {"c": u.neg(), "b": v_A, "h": v_G}
        for name, pair in (("Q", (x, u)), ("A", (y_A, v_A)), ("G", (y_G, v_G))):
            if name in needs:  # for the pair (p, q) it is −(p·uᵀ + q·xᵀ), and half of that for Q
                left = torch.stack(pair, -2).mul_(-0.5 if name == "Q" else -1)
                gradients[name] = self.matrix_gradient(data, name, left, torch.stack((u, x), -2))
        if "lower" in needs or "upper" in needs:
            upper = _by_group(data, found.cap_gradient)[2] if data.smoothing else v * (y > 0)
            gradients |= {"lower": v - upper, "upper": upper}
        return gradients


class DenseQPSolver(_QPSolver[QPData]):
    name, problem = "qp", QPData
    own_ndims = {"Q": 2, "c": 1, "A": 2, "b": 1, "G": 2, "h": 1, "lower": 1, "upper": 1}


class SparseQPSolver(_QPSolver[SparseQPData]):
    name, problem = "sparse_qp", SparseQPData
    own_ndims = dict.fromkeys(DenseQPSolver.own_ndims, 1)
    saved = PiecewiseSolver.saved[:4]  # as many as exported programs expect
    is_sparse = True

    def wording(self, data: SparseQPData) -> Wording:
        return self.words if data.layer == self.layer else of_layer(data.layer)

    def stays_sparse(self, data: SparseQPData, settings: Settings) -> bool:
        n, rows = data.c.shape[-1], data.b.shape[-1] + data.h.shape[-1]
        entries = sum(getattr(data, name).shape[-1] for name in "QAG")
        may_be_on_cpu = data.c.is_cpu or (settings.fused and has_large_cone(data.cones))
        is_large = n * (n + rows) > _DENSE_ENTRIES + _FILL * entries
        return is_large and may_be_on_cpu and settings.may_reroute

    def matrix(self, data: SparseQPData, name: str) -> Tensor:
        values, places, rows, n = _parts(data, name)
        if places is not None:
            values = values.new_zeros(*values.shape[:-1], rows * n).index_add(-1, places, values)
        return values.unflatten(-1, (rows, n))

    def entries(self, data: SparseQPData, name: str) -> Entries:
        values, places, *_ = _parts(data, name)
        if places is None:
            return super().entries(data, name)
        return without_zeros(Entries(array(places), array(values)))

    def times(self, data: SparseQPData, name: str, x: Tensor) -> Tensor:
        values, places, rows, n = _parts(data, name)
        if places is None:
            return super().times(data, name, x)
        terms = values * x[..., places % n]
        return terms.new_zeros(*terms.shape[:-1], rows).index_add(-1, places // n, terms)

    def matrix_gradient(self, data: SparseQPData, name: str, left: Tensor, right: Tensor) -> Tensor:
        _, places, _, n = _parts(data, name)
        if places is None:
            return super().matrix_gradient(data, name, left, right).flatten(-2)
        return (left[..., places // n] * right[..., places % n]).sum(-2)


def _parts(data: SparseQPData, name: str) -> tuple[Tensor, Tensor | None, int, int]:
    """A matrix's values, their places, its height and its width."""
    height = {"Q": data.c, "A": data.b, "G": data.h}[name].shape[-1]
    return getattr(data, name), getattr(data, f"{name}_places"), height, data.c.shape[-1]
