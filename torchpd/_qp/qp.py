"""`QP`: its arguments and their checks."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._base import arguments
from .._methods.settings import Settings
from .._released import op_arguments
from .._solution import Callback, Solution
from .._torch.custom_op import SolverOp
from .._torch.layer import Layer
from .._torch.objective import Values, with_objective
from .._torch.options import Options, checked_options
from .qp_statement import DenseQPSolver, QPData, SparseQPData, SparseQPSolver
from .shortcut import solve_directly
from .solver import run_piecewise, settings_for
from .sparse.tensors import as_entries, is_sparse

if TYPE_CHECKING:
    from typing_extensions import Unpack

Bound = float | Tensor | None

_op = SolverOp(DenseQPSolver(), op_arguments(DenseQPSolver.name))
_sparse_op = SolverOp(SparseQPSolver())


def _checked_matrix(name: str, value: object) -> Tensor:
    if isinstance(value, Tensor) and is_sparse(value) and not value.is_complex():
        return value
    return arguments.real_tensor(name, value)


def _checked_vector(name: str, value: object, size: int, why: str, like: Tensor) -> Tensor:
    vector = arguments.number_or_tensor(name, value)
    if not isinstance(vector, Tensor) or vector.ndim == 0:
        return arguments.as_tensor(vector, like.dtype, like.device).expand(size)
    if vector.shape[-1] != size and not (name in ("lower", "upper") and vector.shape[-1] == 1):
        raise ValueError(f"{name} must have shape (..., {size}), {why}, got {tuple(vector.shape)}")
    return vector.expand(*vector.shape[:-1], size)


def _checked_rows(
    names: str, given: Bound, vector: Bound, size: int, like: Tensor
) -> tuple[Tensor, Tensor]:
    matrix = None if given is None else _checked_matrix(names[0], given)
    if (matrix is None) != (vector is None):
        raise ValueError(f"{names[0]} and {names[1]} go together; pass both or neither")
    # A tensor without entries, of whatever shape, is how other layers spell "no constraints".
    if matrix is None or (
        matrix.shape == (0,) and arguments.real_tensor(names[1], vector).shape == (0,)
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
    given: tuple[Bound, ...],
    options: Options,
    warm_start: Solution | Tensor | None = None,
    callback: Callback | None = None,
) -> Solution:
    """`given` lists the arguments in the order of `QPData`."""
    Q, plain = given[0], warm_start is None and callback is None
    plain = plain and not torch.compiler.is_compiling()
    if plain and isinstance(Q, Tensor) and Q.dtype in (torch.float32, torch.float64):
        generally = functools.partial(_solve_generally, options=options)
        if found := solve_directly(given, settings_for(options, Q), generally):
            x, dual = found[:2]
            read = [part for part in (*given, x, dual) if isinstance(part, Tensor)]
            return with_objective(found, lambda: _values(given, x, dual), read)
    return _solve_generally(given, options, warm_start, callback)


def _with_entries(data: QPData) -> SparseQPData:
    (Q, A, G), places = zip(*(as_entries(name, getattr(data, name)) for name in "QAG"), strict=True)
    return SparseQPData(Q, data.c, A, data.b, G, *data[5:9], *places)


def _stated(given: Sequence[Bound]) -> tuple[QPData, torch.dtype]:
    Q, c = _checked_matrix("Q", given[0]), arguments.real_tensor("c", given[1], 1, "(..., n)")
    A, b, G, h, lower, upper = given[2:]
    size = c.shape[-1]
    if Q.shape[-2:] != (size, size) or size == 0:
        raise ValueError(
            f"Q must have shape (..., n, n) with n >= 1 for c of shape (..., n), got Q "
            f"{tuple(Q.shape)} and c {tuple(c.shape)}"
            + "; for a diagonal pass torch.diag_embed(Q)"
            * (Q.shape == c.shape and size > 0)
        )
    pairs = zip(DenseQPSolver.own_ndims, given, strict=True)
    tensors = {name: _checked_matrix(name, t) for name, t in pairs if isinstance(t, Tensor)}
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
    return data, dtype


def _values(given: Sequence[Bound], x: Tensor, dual: Tensor) -> Values:
    return _op.solver.values(_stated(given)[0], x, dual, solves=True)


def _solve_generally(
    given: Sequence[Bound],
    options: Options,
    warm_start: Solution | Tensor | None = None,
    callback: Callback | None = None,
) -> Solution:
    data, dtype = _stated(given)
    if is_sparse(data.Q) or is_sparse(data.A) or is_sparse(data.G):
        return run_piecewise(_sparse_op, _with_entries(data), dtype, options, warm_start, callback)
    return run_piecewise(_op, data, dtype, options, warm_start, callback)


def solve_sparse_qp(
    Q: Tensor, c: Tensor, A: Tensor, b: Tensor, bounds: tuple[Tensor, Tensor], settings: Settings
) -> Solution:
    """For another layer, with the tolerances of its `settings`."""
    shared = ("tol", "max_iter", "backward_tol", "backward_max_iter", "on_failure")
    options = checked_options({name: getattr(settings, name) for name in shared})
    return solve_qp((Q, c, A, b, None, None, *bounds), options)


class QP(Layer):
    """Minimizes ½xᵀQx + cᵀx subject to Ax = b, Gx ≤ h and lower ≤ x ≤ upper.

    Each group is optional, and each argument shared or batched on its own. The symmetric part of Q
    must be positive semidefinite. Bounds and h may be numbers or infinite. Q, A and G may be
    sparse (COO or CSR); their gradients are then sparse too.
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
