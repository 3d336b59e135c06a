"""`QP`: its arguments and their checks."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._base import arguments
from .._base.structure import by_structure, fitted
from .._released import op_arguments
from .._solution import Callback, Solution
from .._torch.custom_op import SolverOp
from .._torch.entry import entry
from .._torch.layer import Layer
from .._torch.options import Options
from .cones.solver import ConeSolver
from .qp_statement import DenseQPSolver, QPData, SparseQPData
from .routing import solve_cost
from .solver import refuse_unrolled_smoothing, require_scan, run_piecewise
from .sparse.tensors import as_entries, is_sparse

Bound = float | Tensor | None

_ABSENT = {"lower": -math.inf, "upper": math.inf}
_DENSE, _SPARSE = DenseQPSolver(), ConeSolver()
_op = SolverOp(_DENSE, op_arguments(DenseQPSolver.name))
sparse_op = SolverOp(_SPARSE, op_arguments(ConeSolver.name))


def _checked_matrix(name: str, value: object) -> Tensor:
    """The value, which must be a real tensor and may be sparse."""
    if isinstance(value, Tensor) and is_sparse(value) and not value.is_complex():
        return value
    return arguments.real_tensor(name, value)


def _vector_shape(name: str, value: object, size: int, why: str) -> Sequence[int]:
    """The shape that a number or a batch of vectors takes. `why` explains the `size`."""
    vector = arguments.number_or_tensor(name, value)
    if not isinstance(vector, Tensor) or vector.ndim == 0:
        return (size,)
    if vector.shape[-1] != size and not (name in _ABSENT and vector.shape[-1] == 1):
        raise ValueError(f"{name} must have shape (..., {size}), {why}, got {tuple(vector.shape)}")
    return (*vector.shape[:-1], size)


def _row_shapes(
    name: str, other: str, given: Bound, vector: Bound, size: int
) -> list[Sequence[int]]:
    """The shapes of a constraint's matrix and vector, which have these two names."""
    matrix = None if given is None else _checked_matrix(name, given)
    if (matrix is None) != (vector is None):
        raise ValueError(f"{name} and {other} go together; pass both or neither")
    # A tensor without entries, of whatever shape, is how other layers spell "no constraints".
    if matrix is None or (matrix.shape == (0,) == arguments.real_tensor(other, vector).shape):
        return [(0, size), (0,)]
    if matrix.ndim < 2 or matrix.shape[-1] != size:
        raise ValueError(
            f"{name} must have shape (..., rows, {size}), one column per entry of c, "
            f"got {tuple(matrix.shape)}"
        )
    why = f"one entry per row of {name}"
    return [matrix.shape, _vector_shape(other, vector, matrix.shape[-2], why)]


def _shapes(given: Sequence[Bound]) -> list[Sequence[int]]:
    """Checks the arguments' shapes, and gives them all the same number of batch dimensions."""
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
    shapes = [
        Q.shape,
        c.shape,
        *_row_shapes("A", "b", A, b, size),
        *_row_shapes("G", "h", G, h, size),
    ]
    bounded, why = 0 if lower is None and upper is None else size, "one entry per entry of c"
    for name, bound in (("lower", lower), ("upper", upper)):
        shapes.append(_vector_shape(name, 0.0 if bound is None else bound, bounded, why))
    batches = _DENSE.batch_shapes(shapes)
    rank = len(arguments.batch_shape(batches))
    pairs = zip(batches.values(), shapes, strict=True)
    return [(1,) * (rank - len(batch)) + tuple(shape) for batch, shape in pairs]


@by_structure
def _form(given: Any) -> tuple[list[Sequence[int]], torch.dtype, torch.device, float, bool]:
    """The arguments' shapes, dtype and device, the precision of Q, and whether any is sparse."""
    shapes, (Q, c, *_) = _shapes(given), given
    pairs = zip(_DENSE.own_ndims, given, strict=True)
    tensors = {name: _checked_matrix(name, t) for name, t in pairs if isinstance(t, Tensor)}
    dtype, device = arguments.result_dtype(tensors), arguments.common_device(tensors)
    dense = [shape for shape, t in zip(shapes, given) if not is_sparse(t)]  # noqa: B905
    require_scan(_DENSE.words, dense, c)
    dtypes = arguments.working_dtype(dtype), Q.dtype if Q.is_floating_point() else torch.float64
    eps = max([torch.finfo(kind).eps for kind in dtypes])
    return shapes, dtype, device, eps, len(dense) < len(shapes)


def stated_qp(given: tuple[Bound, ...], smoothing: float) -> tuple[Any, Any, torch.dtype]:
    """Checks the arguments, and returns the op, its data and the result's dtype.

    `given` has the order of `QPData`. If any matrix is sparse, all three go as lists of entries.
    """
    shapes, dtype, device, eps, has_sparse = _form(given)
    working, places = arguments.working_dtype(dtype), []
    tensors: list[Any] = []
    for name, value, shape in zip(_DENSE.own_ndims, given, shapes):  # noqa: B905
        if value is None or (isinstance(value, Tensor) and value.shape == (0,)):
            value = _ABSENT.get(name, 0.0)
        if not is_sparse(value):
            value = fitted(value, shape, working, device)
        if has_sparse and name in "QAG":
            entries, own = as_entries(name, value)  # type: ignore[arg-type]
            value = fitted(entries, (*shape[:-2], entries.shape[-1]), working, device)
            places.append(own)
        tensors.append(value)
    if has_sparse:
        return sparse_op, SparseQPData(*tensors, eps, *places, smoothing), dtype  # type: ignore
    return _op, QPData(*tensors, eps, False, smoothing), dtype  # type: ignore[call-arg]


# For other layers. The tensors have one dtype, and the same number of batch dimensions.
solve_cone_program = functools.partial(run_piecewise, sparse_op)
cone_program_cost = functools.partial(solve_cost, _SPARSE)


class QP(Layer):
    """Minimizes ½xᵀQx + cᵀx subject to Ax = b, Gx ≤ h and lower ≤ x ≤ upper.

    Each group is optional, and each argument shared or batched on its own. The symmetric part of Q
    must be positive semidefinite. Bounds and h may be numbers or infinite. Q, A and G may be
    sparse (COO or CSR); their gradients are then sparse too.

    Args:
        smoothing: If positive, x stays exact, but its derivatives are those of the central path's
            point at which each slack times its multiplier is this number. The exact gradient of a
            linear program by its costs is zero; this one is not.
    """

    _checks = {"smoothing": arguments.number}
    smoothing = 0.0  # for pickles from before the option

    def __init__(self, *, smoothing: float = 0.0, **options: Unpack[Options]) -> None:
        super().__init__(options)
        self.smoothing = smoothing
        refuse_unrolled_smoothing(self.smoothing, self._options())

    def _own_ndim(self, argument: str) -> int:
        return _DENSE.own_ndims.get(argument, 1)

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

    @entry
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
        progress: bool = False,
    ) -> Solution:
        """The minimizer with its status and duals.

        `dual` lists the equalities, the inequalities and, if any bound is given, one entry per
        variable. Each is the derivative of the optimal value by the row's right-hand side.
        """
        stated = stated_qp((Q, c, A, b, G, h, lower, upper), self.smoothing)
        return run_piecewise(*stated, self._options(), warm_start, callback)
