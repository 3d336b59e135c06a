"""`QP`: its arguments and their checks."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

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

if TYPE_CHECKING:
    from typing_extensions import Unpack

Bound = float | Tensor | None

_ABSENT = {"lower": -math.inf, "upper": math.inf}
_DENSE, _SPARSE = DenseQPSolver(), ConeSolver()
_op = SolverOp(_DENSE, op_arguments(DenseQPSolver.name))
sparse_op = SolverOp(_SPARSE, op_arguments(ConeSolver.name))


def _checked_matrix(name: str, value: object) -> Tensor:
    if isinstance(value, Tensor) and is_sparse(value) and not value.is_complex():
        return value
    return arguments.real_tensor(name, value)


def _vector_shape(name: str, value: object, size: int, why: str) -> tuple[int, ...]:
    vector = arguments.number_or_tensor(name, value)
    if not isinstance(vector, Tensor) or vector.ndim == 0:
        return (size,)
    if vector.shape[-1] != size and not (name in _ABSENT and vector.shape[-1] == 1):
        raise ValueError(f"{name} must have shape (..., {size}), {why}, got {tuple(vector.shape)}")
    return (*vector.shape[:-1], size)


def _row_shapes(names: str, given: Bound, vector: Bound, size: int) -> list[tuple[int, ...]]:
    matrix = None if given is None else _checked_matrix(names[0], given)
    if (matrix is None) != (vector is None):
        raise ValueError(f"{names[0]} and {names[1]} go together; pass both or neither")
    # A tensor without entries, of whatever shape, is how other layers spell "no constraints".
    if matrix is None or (
        matrix.shape == (0,) and arguments.real_tensor(names[1], vector).shape == (0,)
    ):
        return [(0, size), (0,)]
    if matrix.ndim < 2 or matrix.shape[-1] != size:
        raise ValueError(
            f"{names[0]} must have shape (..., rows, {size}), one column per entry of c, "
            f"got {tuple(matrix.shape)}"
        )
    why = f"one entry per row of {names[0]}"
    return [tuple(matrix.shape), _vector_shape(names[1], vector, matrix.shape[-2], why)]


class _Form(NamedTuple):
    shapes: list[tuple[int, ...]]  # all with the same number of batch dimensions
    dtype: torch.dtype
    device: torch.device
    eps: float
    is_sparse: bool


def _form(given: Sequence[Bound]) -> _Form:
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
    own = DenseQPSolver.own_ndims
    pairs = zip(own, given, strict=True)
    tensors = {name: _checked_matrix(name, t) for name, t in pairs if isinstance(t, Tensor)}
    dtype, device = arguments.result_dtype(tensors), arguments.common_device(tensors)
    dtypes = arguments.working_dtype(dtype), Q.dtype if Q.is_floating_point() else torch.float64
    bounded = size if lower is not None or upper is not None else 0
    shapes = [tuple(Q.shape), tuple(c.shape), *_row_shapes("Ab", A, b, size)]
    shapes += _row_shapes("Gh", G, h, size)
    for name, bound in (("lower", lower), ("upper", upper)):
        why = "one entry per entry of c"
        shapes.append(_vector_shape(name, 0.0 if bound is None else bound, bounded, why))
    batches = {name: shapes[index][: -own[name]] for index, name in enumerate(own)}
    rank = len(arguments.batch_shape(batches))
    shapes = [(1,) * (rank - len(batches[name])) + shapes[index] for index, name in enumerate(own)]
    require_scan(_DENSE, [s for s, t in zip(shapes, given) if not is_sparse(t)], c)  # noqa: B905
    eps = max([torch.finfo(kind).eps for kind in dtypes])
    has_sparse = is_sparse(Q) or is_sparse(A) or is_sparse(G)
    return _Form(shapes, dtype, device, eps, has_sparse)


_kept_form = by_structure(_form)


def stated_qp(given: tuple[Bound, ...], smoothing: float) -> tuple[Any, Any, torch.dtype]:
    """The op, its data and the result's dtype. `given` has the order of `QPData`."""
    shapes, dtype, device, eps, has_sparse = _kept_form(given)
    working, places = arguments.working_dtype(dtype), []
    tensors: list[Any] = []
    for name, value, shape in zip(DenseQPSolver.own_ndims, given, shapes):  # noqa: B905
        if value is None or (isinstance(value, Tensor) and value.shape == (0,)):
            value = _ABSENT.get(name, 0.0)
        if not is_sparse(value):
            value = fitted(value, shape, working, device)
        if has_sparse and name in ("Q", "A", "G"):
            entries, own = as_entries(name, value)  # type: ignore[arg-type]
            value = fitted(entries, (*shape[:-2], entries.shape[-1]), working, device)
            places.append(own)
        tensors.append(value)
    if has_sparse:
        return sparse_op, SparseQPData(*tensors, eps, *places, smoothing), dtype  # type: ignore
    return _op, QPData(*tensors, eps, False, smoothing), dtype  # type: ignore[call-arg]


def solve_qp(
    given: tuple[Bound, ...],
    options: Options,
    warm_start: Solution | Tensor | None = None,
    callback: Callback | None = None,
    smoothing: float = 0.0,
) -> Solution:
    return run_piecewise(*stated_qp(given, smoothing), options, warm_start, callback)


# For other layers. The tensors have one dtype, and the same number of batch dimensions.
solve_cone_program = functools.partial(run_piecewise, sparse_op)


def cone_program_cost(data: SparseQPData, budget: float) -> tuple[float, bool]:
    """Estimated nanoseconds of `solve_cone_program`, and whether it would run in the kernel.

    Beyond the budget they may be too high.
    """
    try:
        places = _SPARSE.listed(data if data.c.is_cpu else _SPARSE.first(data)).places
        return solve_cost(places, _SPARSE.sizes(data), data.c.device, budget)
    except MemoryError:  # the factor would not fit
        return math.inf, False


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
        return 2 if argument in ("Q", "A", "G") else 1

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
        given = Q, c, A, b, G, h, lower, upper
        return solve_qp(given, self._options(), warm_start, callback, self.smoothing)
