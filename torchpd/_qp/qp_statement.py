"""A QP as a piecewise problem, with dense or sparse matrices, and the gradients of its data."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import join, matvec
from .._torch.solver import Named, Problem
from .conditions import WithLagrangian
from .outcome import Sensitivities, outer_sum
from .problem import Piecewise
from .solver import Sizes
from .sparse.problem import Entries, Listed, array, entries_of, is_finite, joined, listed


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


def listed_qp(Q: Entries, A: Entries, G: Entries, *vectors: np.ndarray) -> Listed:
    c, b, h, lower, upper = vectors
    places = np.concatenate([A.places, G.places + b.shape[-1] * c.shape[-1]])
    b = b if is_finite(b) else np.where(np.isinf(b), math.nan, b)
    bounds = joined(b, np.full(h.shape[-1], -math.inf), lower), joined(b, h, upper)
    C = Entries(places, joined(A.values, G.values))
    return listed(Q, C, b.shape[-1] + h.shape[-1], c, *bounds, None)


def matrix_terms(
    found: Sensitivities, equalities: int, inequalities: int
) -> dict[str, tuple[Tensor, Tensor]]:
    """Per matrix, the vectors p and q for which its gradient is −(p·uᵀ + q·xᵀ)."""
    x, y, u, v = found[:4]
    A, G = slice(equalities), slice(equalities, equalities + inequalities)
    return {"Q": (x / 2, u / 2), "A": (y[..., A], v[..., A]), "G": (y[..., G], v[..., G])}


def vector_gradients(found: Sensitivities, equalities: int, inequalities: int) -> dict[str, Tensor]:
    """Like `matrix_terms`, this serves NumPy arrays too."""
    v, rows = found.v, equalities + inequalities
    gradients = {"c": -found.u, "b": v[..., :equalities], "h": v[..., equalities:rows]}
    if v.shape[-1] == rows:
        return gradients
    upper = v[..., rows:] * (found.y[..., rows:] > 0)
    return gradients | {"lower": v[..., rows:] - upper, "upper": upper}


class _QPSolver(WithLagrangian[Problem]):
    layer = "QP"
    ridge = "Q + 1e-3 * I, say; if the loss uses duals, remove dependent active rows too"
    leaner = (
        "pass sparse matrices and leave backend, backward, schedule and callback at their "
        'defaults, with tol > 0; or use LALM(method="linearized") with operators'
    )

    def matrix(self, data: Problem, name: str) -> Tensor:
        return getattr(data, name)

    def entries(self, data: Problem, name: str) -> Entries:
        return entries_of(array(self.matrix(data, name)))

    def matrix_gradient(self, data: Problem, name: str, left: Tensor, right: Tensor) -> Tensor:
        """Of Σ left·rightᵀ, both of shape (..., terms, size)."""
        return outer_sum(left, right, getattr(data, name).shape[: -self.own_ndims[name]])

    def vectors(self, data: Problem) -> list[Tensor]:
        return [getattr(data, name) for name in ("c", "b", "h", "lower", "upper")]

    def sizes(self, data: Problem) -> Sizes:
        shapes, (n, *rows, _) = self.batch_shapes(data), [v.shape[-1] for v in self.vectors(data)]
        matrices = arguments.batch_shape({name: shapes[name] for name in "QAG"})
        return Sizes(arguments.batch_shape(shapes), matrices, n, sum(rows), sum(rows))

    def state(self, data: Problem) -> Piecewise:
        (Q, A, G), (c, b, h, lower, upper) = (
            (self.matrix(data, n) for n in "QAG"),
            self.vectors(data),
        )
        b = torch.where(b.isinf(), math.nan, b)
        lower = join([b, torch.full_like(h, -math.inf), lower], -1)
        lower, upper = torch.broadcast_tensors(lower, join([b, h, upper], -1))
        return Piecewise((Q + Q.mT).mul_(0.5), join([A, G], -2), c, lower, upper, None)

    def listed(self, data: Problem) -> Listed:
        (Q, A, G), vectors = (self.entries(data, name) for name in "QAG"), self.vectors(data)
        return listed_qp(Q, A, G, *map(array, vectors))._replace(device=vectors[0].device)

    def dual_signs(self, data: Problem) -> float:
        return -1.0

    def form(self, data: Problem, name: str, left: Tensor, right: Tensor) -> Tensor:
        """leftᵀ·matrix·right."""
        return (left * matvec(self.matrix(data, name), right)).sum(-1)

    def active(self, data: Problem, held: Tensor) -> Tensor:
        _, b, h, lower, upper = self.vectors(data)
        return (held != 0) | join([b == b, h < h, lower == upper], -1)

    def objective(self, data: Problem, x: Tensor) -> Tensor:
        return self.form(data, "Q", x, x) / 2 + (self.vectors(data)[0] * x).sum(-1)

    def coupled(self, data: Problem, x: Tensor, y: Tensor, sides: Tensor) -> Tensor:
        _, b, h, lower, upper = self.vectors(data)
        counts = [vector.shape[-1] for vector in (b, h, lower)]
        of_A, of_G, of_bounds = y.split(counts, -1)
        bounds = join([b, h, torch.where(sides.split(counts, -1)[2] > 0, upper, lower)], -1)
        total = self.objective(data, x) + self.form(data, "A", of_A, x)
        total = total + self.form(data, "G", of_G, x) + (of_bounds * x[..., : counts[2]]).sum(-1)
        return total - (y * bounds.nan_to_num(math.nan, 0.0, 0.0)).sum(-1)

    def lagrangian(self, data: Problem, x: Tensor, dual: Tensor) -> Tensor:
        return self.coupled(data, x, -dual, -dual)

    def data_gradients(self, data: Problem, found: Sensitivities, needs: Collection[str]) -> Named:
        counts = [vector.shape[-1] for vector in self.vectors(data)[1:3]]
        gradients = {"lower": found.v[..., :0], "upper": found.v[..., :0]}
        for name, terms in matrix_terms(found, *counts).items():
            if name in needs:
                pairs = -torch.stack(terms, -2), torch.stack([found.u, found.x], -2)
                gradients[name] = self.matrix_gradient(data, name, *pairs)
        return gradients | vector_gradients(found, *counts)


class DenseQPSolver(_QPSolver[QPData]):
    name, problem = "qp", QPData
    own_ndims = {"Q": 2, "c": 1, "A": 2, "b": 1, "G": 2, "h": 1, "lower": 1, "upper": 1}


class SparseQPSolver(_QPSolver[SparseQPData]):
    name, problem = "sparse_qp", SparseQPData
    own_ndims = dict.fromkeys(DenseQPSolver.own_ndims, 1)
    saved = ("held", "column", "row", "curvature")  # the dense factors would not fit
    is_sparse = True

    def matrix(self, data: SparseQPData, name: str) -> Tensor:
        values, places = getattr(data, name), getattr(data, f"{name}_places")
        shape = {"Q": data.c, "A": data.b, "G": data.h}[name].shape[-1], data.c.shape[-1]
        if places is not None:
            values = values.new_zeros(*values.shape[:-1], math.prod(shape)).index_add(
                -1, places, values
            )
        return values.unflatten(-1, shape)

    def entries(self, data: SparseQPData, name: str) -> Entries:
        places = getattr(data, f"{name}_places")
        if places is None:
            return super().entries(data, name)
        return Entries(array(places), array(getattr(data, name)))

    def form(self, data: SparseQPData, name: str, left: Tensor, right: Tensor) -> Tensor:
        places, size = getattr(data, f"{name}_places"), data.c.shape[-1]
        if places is None:
            return super().form(data, name, left, right)
        return (getattr(data, name) * left[..., places // size] * right[..., places % size]).sum(-1)

    def matrix_gradient(self, data: SparseQPData, name: str, left: Tensor, right: Tensor) -> Tensor:
        places, size = getattr(data, f"{name}_places"), data.c.shape[-1]
        if places is None:
            return super().matrix_gradient(data, name, left, right).flatten(-2)
        return (left[..., places // size] * right[..., places % size]).sum(-2)
