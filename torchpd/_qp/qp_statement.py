"""A QP as a piecewise problem, with dense or sparse matrices, and the gradients of its data."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import join, matvec
from .._methods.settings import Settings
from .._torch.objective import Values
from .._torch.solver import Named
from .in_torch.route import is_unscheduled
from .outcome import Sensitivities, outer_sum
from .piecewise import Piecewise
from .routing import has_large_cone
from .solver import PiecewiseSolver, Problem, Sizes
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


def _paired(first: Tensor, second: Tensor) -> Tensor:
    return torch.stack((first, second), -2)


def _by_group(data: Any, rows: Tensor) -> Sequence[Tensor]:
    """The entries of the equalities, of the inequalities and of the bounds."""
    return rows.split_with_sizes([part.shape[-1] for part in (data.b, data.h, data.lower)], -1)


class _QPSolver(PiecewiseSolver[Problem]):
    layer = "QP"
    ridge = "Q + 1e-3 * I, say; if the loss uses duals, remove dependent active rows too"
    leaner = (
        "pass sparse matrices and leave backend, backward, schedule and callback at their "
        'defaults, with tol > 0; or use LALM(method="linearized") with operators'
    )

    def matrix(self, data: Problem, name: str) -> Tensor:
        return getattr(data, name)

    def entries(self, data: Problem, name: str) -> Entries:
        matrix = self.matrix(data, name)
        return entries_of(array(matrix)) if matrix.shape[-2] else NO_ENTRIES

    def matrix_gradient(self, data: Problem, name: str, left: Tensor, right: Tensor) -> Tensor:
        """Of Σ left·rightᵀ, both of shape (..., terms, size)."""
        return outer_sum(left, right, getattr(data, name).shape[: -self.own_ndims[name]])

    def count(self, shapes: tuple[torch.Size, ...], intercept: bool) -> Sizes:
        batches, rows = self.batch_shapes(shapes), shapes[3][-1] + shapes[5][-1] + shapes[6][-1]
        matrices = arguments.batch_shape({name: batches[name] for name in "QAG"})
        return Sizes(arguments.batch_shape(batches), matrices, shapes[1][-1], rows, rows)

    def intervals(self, data: Problem) -> tuple[Tensor, Tensor]:
        b = torch.where(data.b.isinf(), math.nan, data.b)
        lower = join([b, torch.full_like(data.h, -math.inf), data.lower], -1)
        lower, upper = torch.broadcast_tensors(lower, join([b, data.h, data.upper], -1))
        return lower, upper

    def state(self, data: Problem) -> Piecewise:
        Q, A, G = (self.matrix(data, name) for name in "QAG")
        return Piecewise(
            (Q + Q.mT).mul_(0.5), join([A, G], -2), data.c, *self.intervals(data), None
        )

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

    def form(self, data: Problem, name: str, left: Tensor, right: Tensor) -> Tensor:
        """leftᵀ·matrix·right."""
        return (left * matvec(self.matrix(data, name), right)).sum(-1)

    def active(self, data: Problem, held: Tensor) -> Tensor:
        return (held != 0) | torch.eq(*self.intervals(data))

    def objective(self, data: Problem, x: Tensor) -> Tensor:
        return self.form(data, "Q", x, x) / 2 + (data.c * x).sum(-1)

    def pairing(self, data: Problem, x: Tensor, y: Tensor) -> Tensor:
        """y·Kx."""
        of_A, of_G, of_bounds = _by_group(data, y)
        total = self.form(data, "A", of_A, x) + self.form(data, "G", of_G, x)
        return total + (of_bounds * x[..., : of_bounds.shape[-1]]).sum(-1)

    def values(self, data: Problem, x: Tensor, dual: Tensor, solves: bool) -> Values:
        found = super().values(data, x, dual, solves)
        if not data.smoothing:
            return found
        # The chain rule through a smoothed x would miss the exact gradient. The Lagrangian is
        # linear in the data, so its change at the midpoint has that, and then x's derivative.
        x, dual = ((part + part.detach()).to(data[0].dtype) / 2 for part in (x, dual))
        fixed = self.mapped(data, lambda part, _: part.detach())
        change = self.lagrangian(data, x, dual) - self.lagrangian(fixed, x, dual)
        return found._replace(objective=found.objective.detach() + change)

    def coupled(self, data: Problem, x: Tensor, y: Tensor, sides: Tensor) -> Tensor:
        at_upper = _by_group(data, sides)[2] > 0
        bounds = join([data.b, data.h, torch.where(at_upper, data.upper, data.lower)], -1)
        total = self.objective(data, x) + self.pairing(data, x, y)
        return total - (y * bounds.nan_to_num(math.nan, 0.0, 0.0)).sum(-1)

    def lagrangian(self, data: Problem, x: Tensor, dual: Tensor) -> Tensor:
        return self.coupled(data, x, -dual, -dual)

    def data_gradients(self, data: Problem, found: Sensitivities, needs: Collection[str]) -> Named:
        x, u = found.x, found.u
        (y_A, y_G, y), (v_A, v_G, v) = _by_group(data, found.y), _by_group(data, found.v)
        gradients = {"c": u.neg(), "b": v_A, "h": v_G}
        for name, p, q in (("Q", x, u), ("A", y_A, v_A), ("G", y_G, v_G)):
            if name in needs:  # each is −(p·uᵀ + q·xᵀ), and that of Q half of it
                left = _paired(p, q).mul_(-0.5 if name == "Q" else -1)
                gradients[name] = self.matrix_gradient(data, name, left, _paired(u, x))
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
    saved = ("held", "column", "row", "curvature")  # the dense factors would not fit
    is_sparse = True

    def wording(self, data: SparseQPData) -> Wording:
        return super().wording(data) if data.layer == self.layer else of_layer(data.layer)

    def matrix(self, data: SparseQPData, name: str) -> Tensor:
        values, places = getattr(data, name), getattr(data, f"{name}_places")
        shape = {"Q": data.c, "A": data.b, "G": data.h}[name].shape[-1], data.c.shape[-1]
        if places is not None:
            values = values.new_zeros(*values.shape[:-1], math.prod(shape)).index_add(
                -1, places, values
            )
        return values.unflatten(-1, shape)

    def stays_sparse(self, data: SparseQPData, settings: Settings) -> bool:
        n, rows = data.c.shape[-1], data.b.shape[-1] + data.h.shape[-1]
        entries = sum(getattr(data, name).shape[-1] for name in "QAG")
        may_be_on_cpu = data.c.is_cpu or (settings.fused and has_large_cone(data.cones))
        is_large = n * (n + rows) > _DENSE_ENTRIES + _FILL * entries
        return is_large and may_be_on_cpu and is_unscheduled(settings)

    def entries(self, data: SparseQPData, name: str) -> Entries:
        places = getattr(data, f"{name}_places")
        if places is None:
            return super().entries(data, name)
        return without_zeros(Entries(array(places), array(getattr(data, name))))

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
