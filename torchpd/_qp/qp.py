"""`QP`: its arguments, its statement as a piecewise problem, and its gradients."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import join
from .._released import op_arguments
from .._solution import Callback, Solution
from .._torch.custom_op import SolverOp
from .._torch.layer import Layer
from .._torch.options import Options
from .._torch.solver import Named
from .outcome import Sensitivities, outer_sum
from .problem import Piecewise
from .solver import PiecewiseSolver, Sizes, run_piecewise
from .sparse.problem import Entries, Listed, array, entries_of, joined

if TYPE_CHECKING:
    from typing_extensions import Unpack

Bound = float | Tensor | None
Given = tuple[Tensor, Tensor, Tensor | None, Bound, Tensor | None, Bound, Bound, Bound]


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


class QPSolver(PiecewiseSolver[QPData]):
    name, layer, problem = "qp", "QP", QPData
    own_ndims = {"Q": 2, "c": 1, "A": 2, "b": 1, "G": 2, "h": 1, "lower": 1, "upper": 1}
    ridge = "Q + 1e-3 * I, say; dependent active rows also leave the duals open"

    def sizes(self, data: QPData) -> Sizes:
        shapes = self.batch_shapes(data)
        matrices = arguments.batch_shape({name: shapes[name] for name in "QAG"})
        rows = data.b.shape[-1] + data.h.shape[-1] + data.lower.shape[-1]
        return Sizes(arguments.batch_shape(shapes), matrices, data.c.shape[-1], rows, rows)

    def state(self, data: QPData) -> Piecewise:
        b = torch.where(data.b.isinf(), math.nan, data.b)
        lower = join([b, torch.full_like(data.h, -math.inf), data.lower], -1)
        lower, upper = torch.broadcast_tensors(lower, join([b, data.h, data.upper], -1))
        Q = (data.Q + data.Q.mT).mul_(0.5)
        return Piecewise(Q, join([data.A, data.G], -2), data.c, lower, upper, None)

    def entries(self, data: QPData, name: str) -> Entries:
        return entries_of(getattr(data, name))

    def listed(self, data: QPData) -> Listed:
        Q, A, G = (self.entries(data, name) for name in "QAG")
        c, b, h, lower, upper = map(array, (data.c, data.b, data.h, data.lower, data.upper))
        places = np.concatenate([A.places, G.places + b.shape[-1] * c.shape[-1]])
        b, free = (
            np.where(np.isinf(b), math.nan, b),
            np.full((1,) * (h.ndim - 1) + h.shape[-1:], -math.inf),
        )
        C, bounds = (
            Entries(places, joined(A.values, G.values)),
            (joined(b, free, lower), joined(b, h, upper)),
        )
        return Listed(Q, C, b.shape[-1] + h.shape[-1], c, *bounds, None, data.c.device)

    def dual_signs(self, data: QPData) -> float:
        return -1.0

    def data_gradients(self, data: QPData, found: Sensitivities, needs: Collection[str]) -> Named:
        x, y, u, v = found[:4]
        counts = [data.b.shape[-1], data.h.shape[-1], data.lower.shape[-1]]
        ys, vs = y.split(counts, -1), v.split(counts, -1)
        gradients = {"c": -u, "b": vs[0], "h": vs[1]}
        if "lower" in needs or "upper" in needs:
            gradients.update(lower=vs[2] * (ys[2] <= 0), upper=vs[2] * (ys[2] > 0))
        for name, left in {"Q": (x / 2, u / 2), "A": (ys[0], vs[0]), "G": (ys[1], vs[1])}.items():
            if name in needs:
                pairs = -torch.stack(left, -2), torch.stack([u, x], -2)
                gradients[name] = outer_sum(*pairs, getattr(data, name).shape[:-2])
        return gradients


_op = SolverOp(QPSolver(), op_arguments(QPSolver.name))


def _checked_vector(name: str, value: object, size: int, why: str, like: Tensor) -> Tensor:
    vector = arguments.number_or_tensor(name, value)
    if not isinstance(vector, Tensor) or vector.ndim == 0:
        return arguments.as_tensor(vector, like.dtype, like.device).expand(size)
    if vector.shape[-1] != size and not (name in ("lower", "upper") and vector.shape[-1] == 1):
        raise ValueError(f"{name} must have shape (..., {size}), {why}, got {tuple(vector.shape)}")
    return vector.expand(*vector.shape[:-1], size)


def _checked_rows(
    names: str, matrix: Tensor | None, vector: Bound, size: int, like: Tensor
) -> tuple[Tensor, Tensor]:
    if (matrix is None) != (vector is None):
        raise ValueError(f"{names[0]} and {names[1]} go together; pass both or neither")
    # A tensor without entries, of whatever shape, is how other layers spell "no constraints".
    if matrix is None or (
        arguments.real_tensor(names[0], matrix).shape == (0,)
        and arguments.real_tensor(names[1], vector).shape == (0,)
    ):
        return like.new_zeros(0, size), like.new_zeros(0)
    if matrix.ndim < 2 or matrix.shape[-1] != size:
        raise ValueError(
            f"{names[0]} must have shape (..., rows, {size}), one column per entry of c, "
            f"got {tuple(matrix.shape)}"
        )
    why = f"one entry per row of {names[0]}"
    return matrix, _checked_vector(names[1], vector, matrix.shape[-2], why, like)


def solve_qp(
    given: Given,
    options: Options,
    warm_start: Solution | Tensor | None = None,
    callback: Callback | None = None,
) -> Solution:
    """`given` lists the arguments in the order of `QPData`."""
    Q, c, A, b, G, h, lower, upper = given
    size = arguments.real_tensor("c", c, 1, "(..., n)").shape[-1]
    if arguments.real_tensor("Q", Q).shape[-2:] != (size, size) or size == 0:
        raise ValueError(
            f"Q must have shape (..., n, n) with n >= 1 for c of shape (..., n), got Q "
            f"{tuple(Q.shape)} and c {tuple(c.shape)}"
        )
    pairs = zip(QPSolver.own_ndims, given, strict=True)
    tensors = {name: arguments.real_tensor(name, t) for name, t in pairs if isinstance(t, Tensor)}
    dtype, device = arguments.result_dtype(tensors), arguments.common_device(tensors)
    like = torch.zeros((), dtype=arguments.working_dtype(dtype), device=device)
    bounded = size if lower is not None or upper is not None else 0
    why = "one entry per entry of c"
    eps = max([torch.finfo(t.dtype).eps for t in (Q, like) if t.is_floating_point()])
    data = QPData(
        Q,
        c,
        *_checked_rows("Ab", A, b, size, like),
        *_checked_rows("Gh", G, h, size, like),
        _checked_vector("lower", -math.inf if lower is None else lower, bounded, why, like),
        _checked_vector("upper", math.inf if upper is None else upper, bounded, why, like),
        eps,
    )
    return run_piecewise(_op, data, dtype, options, warm_start, callback)


class QP(Layer):
    """Minimizes ½xᵀQx + cᵀx subject to Ax = b, Gx ≤ h and lower ≤ x ≤ upper.

    Each group is optional, and each argument shared or batched on its own. The symmetric part of Q
    must be positive semidefinite. Bounds and h may be numbers or infinite.
    """

    def __init__(self, **options: Unpack[Options]) -> None:
        super().__init__(options)

    def forward(
        self,
        Q: Tensor,
        c: Tensor,
        *,
        A: Tensor | None = None,
        b: Bound = None,
        G: Tensor | None = None,
        h: Bound = None,
        lower: Bound = None,
        upper: Bound = None,
    ) -> Tensor:
        """The minimizer, of shape (..., n)."""
        return self.solve(Q, c, A=A, b=b, G=G, h=h, lower=lower, upper=upper).x

    def solve(
        self,
        Q: Tensor,
        c: Tensor,
        *,
        A: Tensor | None = None,
        b: Bound = None,
        G: Tensor | None = None,
        h: Bound = None,
        lower: Bound = None,
        upper: Bound = None,
        warm_start: Solution | Tensor | None = None,
        callback: Callback | None = None,
    ) -> Solution:
        """The minimizer with its status and duals.

        `dual` lists the equalities, the inequalities and, if any bound is given, one entry per
        variable. Each is the derivative of the optimal value by the row's right-hand side.
        """
        return solve_qp((Q, c, A, b, G, h, lower, upper), self._options(), warm_start, callback)
