"""What `QP` and `ElasticNetSVM` share: screening the data, running the stages, differentiating."""

from __future__ import annotations

import abc
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import arguments, host
from .._base.batch import flatten, spread
from .._base.memory import require_memory
from .._methods.guards import has_solution, report_backward, screen
from .._methods.loop import Budget
from .._solution import Callback, Solution, Status, report, report_not_unique
from .._torch.custom_op import Solver, SolverOp
from .._torch.layer import checked_start, initial_point, poison
from .._torch.options import Defaults, Options, Settings
from ..schedules._binding import decode
from ..terms._quadratic import INDEFINITE, is_indefinite
from .dense.adjoint import Sensitivities, sensitivities
from .dense.kernels import active_set_backend
from .dense.linear import Schur
from .dense.stages import Factorization, Stages, is_staged
from .problem import Piecewise
from .screening import screened, violation_of
from .units import Units

# The solve is in float64 wherever the device has it, so float32 only limits the data.
_DEFAULTS = Defaults(tol=(1e-6, 1e-9), backward_tol=(1e-4, 1e-7), max_iter=4000)
_FLOAT32_ONLY = Defaults(tol=(1e-4, 1e-4), backward_tol=(1e-3, 1e-3), max_iter=4000)
_UNROLLED_ITERATIONS = 20_000


def piecewise_settings(options: Options, like: Tensor) -> Settings:
    defaults = _DEFAULTS if host.widest_float(like.device) == torch.float64 else _FLOAT32_ONLY
    if options.backward == "unrolled":
        defaults = defaults._replace(max_iter=_UNROLLED_ITERATIONS)
    return options.settings(defaults, like.dtype)


class PiecewiseSpec(NamedTuple):
    schedule: str
    data_eps: float  # the precision that the data came in
    intercept: bool = False


class Sizes(NamedTuple):
    batch: torch.Size
    matrices: torch.Size  # the batch shape of Q and C together
    variables: int
    rows: int  # of K
    duals: int


class PiecewiseSolver(Solver):
    """Saves the multipliers, the units, the curvature shift and the three parts of `Schur`."""

    Spec = PiecewiseSpec
    saved = 7
    layer: str
    ridge: str  # how the user makes a solution unique
    is_diagonal = False

    @abc.abstractmethod
    def sizes(self, data: Any, spec: PiecewiseSpec) -> Sizes: ...

    @abc.abstractmethod
    def state(self, data: Any, spec: PiecewiseSpec) -> Piecewise:
        """The problem. Data without meaning must give NaN in c."""

    @abc.abstractmethod
    def dual_signs(self, data: Any) -> Tensor | float:
        """The layer's dual is this times the leading entries of y."""

    @abc.abstractmethod
    def data_gradients(
        self, data: Any, found: Sensitivities, needs: Sequence[bool]
    ) -> list[Tensor | None]: ...

    def faults(self, data: Any) -> list[tuple[Tensor, str]]:
        return []

    def _uses_schur(self, sizes: Sizes, settings: Settings) -> bool:
        return (
            is_staged(settings.budget)
            and not self.is_diagonal
            and Schur.suits(sizes.variables, sizes.rows)
        )

    def shapes(self, data: Any, spec: PiecewiseSpec, settings: Settings) -> Sequence[Sequence[int]]:
        sizes = self.sizes(data, spec)
        batch, matrices, n, rows, duals = sizes
        k, j = (n, rows) if self._uses_schur(sizes, settings) else (0, 0)
        per_matrix = (n,), (rows,), (2,), (k, k), (j, k), (j, j)
        return (
            batch,
            (*batch, n),
            (*batch, duals),
            (*batch, rows),
            *(matrices + own for own in per_matrix),
        )

    def require_memory(self, sizes: Sizes, like: Tensor) -> None:
        n, rows, count = sizes.variables, sizes.rows, sizes.batch.numel()
        if self.is_diagonal:
            entries = count * (2 * n * sizes.duals + 3 * min(n, sizes.duals) ** 2)
        else:
            shared = 6 * n * n + 4 * rows * n + Schur.suits(n, rows) * rows * rows
            entries = sizes.matrices.numel() * shared + 2 * count * n * (n + rows)
        job = f"{self.layer} on {count} dense problems with {n} variables and {rows} rows"
        require_memory(
            8 * entries, like, job, "split the batch, or use LALM or LADMM with sparse operators"
        )

    def _screened(
        self, data: Any, spec: PiecewiseSpec, tol: float
    ) -> tuple[Piecewise, Tensor, Tensor]:
        """With one more leading dimension, so that there always is a batch."""
        wide = host.widest_float(data[0].device)
        stated = self.state(data._make(part.unsqueeze(0).to(wide) for part in data), spec)
        return screened(stated, spec.data_eps, may_sync=tol > 0)

    def _as_multipliers(self, dual: Tensor, data: Any, sizes: Sizes) -> Tensor:
        return torch.nn.functional.pad(self.dual_signs(data) * dual, (0, sizes.rows - sizes.duals))

    def _presented(self, solution: Solution, data: Any, sizes: Sizes) -> Solution:
        """Without the added dimension; zero where there is no solution, NaN where not finite."""
        x, y, status, iterations, residual = (part[0] for part in solution)
        solved, broken = has_solution(status), status == int(Status.NOT_FINITE)
        x, y = (torch.where(spread(solved, part), part, 0) for part in (x, y))
        if x.requires_grad:  # screening cut the path on which a NaN gradient should return
            totals = [flatten(part, status.ndim).sum(-1) for part in data]
            x = x + torch.where(broken, sum(totals[1:], totals[0]), 0).unsqueeze(-1)
        dual, residual = (
            self.dual_signs(data) * y[..., : sizes.duals],
            residual.where(solved, math.inf),
        )
        x, dual, residual = (poison(broken, part.to(data[0].dtype)) for part in (x, dual, residual))
        return Solution(x, dual, status, iterations, residual)

    def solve(
        self,
        data: Any,
        start: tuple[Tensor | None, Tensor | None],
        factors: Tensor | None,
        spec: PiecewiseSpec,
        settings: Settings,
        callback: Callback | None,
    ) -> tuple[Solution, Sequence[Tensor]]:
        sizes, tol = self.sizes(data, spec), settings.tol
        shapes, wide = self.shapes(data, spec, settings), host.widest_float(data[0].device)
        if not sizes.batch.numel():
            zero = torch.stack([part.sum() for part in data])[:0].sum()
            x, dual, *saved = (zero.expand(shape).clone() for shape in shapes[1:])
            counts = [x.new_zeros(sizes.batch, dtype=torch.int64) for _ in range(2)]
            return Solution(x, dual, counts[0], counts[1], x.new_zeros(sizes.batch)), [
                s.to(wide) for s in saved
            ]
        if tol:
            arguments.refuse_faults(self.faults(data))
        problem, broken, contradictory = self._screened(data, spec, tol)
        scheduled = bool(spec.schedule) or factors is not None
        stages = Stages(problem, settings.budget, self._uses_schur(sizes, settings), scheduled)
        units, shift, definite, schur = stages.factorization
        if not self.is_diagonal and (not is_staged(settings.budget) or host.any_true(shift > 0)):
            indefinite = is_indefinite(problem.Q, spec.data_eps)
            if tol:
                arguments.refuse_faults([(indefinite, INDEFINITE)])
            broken = broken | indefinite

        def present(solution: Solution) -> Solution:
            status = torch.where(contradictory, int(Status.INFEASIBLE), solution.status)
            status = torch.where(broken, int(Status.NOT_FINITE), status)
            return self._presented(solution._replace(status=status), data, sizes)

        found, y = stages.run(
            torch.Size((1, *sizes.batch)),
            (start[0], None if start[1] is None else self._as_multipliers(start[1], data, sizes)),
            decode(spec.schedule),
            None if factors is None else factors.to(wide),
            _kernels(schur, settings),
            callback and (lambda step: callback(present(step))),
        )
        solution = present(found)
        violation = None
        if tol and host.any_true(solution.status == int(Status.INFEASIBLE)):
            stated = self.state(data._make(part.unsqueeze(0).to(wide) for part in data), spec)
            violation = violation_of(stated, found.x, found.dual, contradictory)
        status, residual = solution.status, solution.residual
        report(self.layer, status, residual, tol, settings.on_failure, violation=violation)
        if self.is_diagonal:  # its Q varies over the batch, unlike the other saved tensors
            definite = torch.zeros_like(shift)
        curvature = torch.cat([shift, definite.expand_as(shift).to(wide)], -1)
        saved = [part[0] for part in (y, *units, curvature, *(schur or ()))]
        return solution, saved + [y.new_empty(shape) for shape in shapes[3 + len(saved) :]]

    def gradient(
        self,
        data: Any,
        solution: Solution,
        saved: Sequence[Tensor],
        grads: tuple[Tensor, Tensor | None],
        needs: Sequence[bool],
        spec: PiecewiseSpec,
        settings: Settings,
    ) -> Sequence[Tensor | None]:
        if not solution.status.numel():
            return [torch.zeros_like(part) for part in data]
        sizes, tol = self.sizes(data, spec), settings.backward_tol
        status, x, y, column, row, curvature, *parts = (
            t.unsqueeze(0) for t in (solution.status, solution.x, *saved)
        )
        schur = Schur(*parts) if tol and self._uses_schur(sizes, settings) else None
        grad_dual = torch.zeros_like(solution.dual) if grads[1] is None else grads[1]
        incoming = grads[0], self._as_multipliers(grad_dual, data, sizes)
        (grad_x, grad_y), addend = screen(
            [grad.unsqueeze(0).to(y.dtype) for grad in incoming], status
        )
        solved = has_solution(status).unsqueeze(-1)
        found, residual, not_unique = sensitivities(
            self._screened(data, spec, tol)[0],
            Factorization(Units(column, row), curvature[..., :1], curvature[..., 1:] > 0, schur),
            (torch.where(solved, x.to(y.dtype), 0), torch.where(solved, y, 0)),
            (grad_x, grad_y),
            Budget(tol, settings.backward_max_iter),
            _kernels(schur, settings),
            of_matrix=needs[0],
        )
        if tol:
            report_not_unique(self.layer, not_unique, self.ridge, settings.on_failure)
        report_backward(self.layer, residual.where(~not_unique, 0), tol, settings.on_failure)
        poisoned = (part + addend.unsqueeze(-1) for part in found[2:])
        found = Sensitivities(*(part[0] for part in (*found[:2], *poisoned)))
        return [
            g if g is None else g.to(data[0].dtype) for g in self.data_gradients(data, found, needs)
        ]


def _kernels(schur: Schur | None, settings: Settings) -> Any:
    return active_set_backend(schur.complement) if schur and settings.fused else None


def run_piecewise(
    op: SolverOp,
    data: Any,
    own_ndims: Sequence[Any],
    spec: PiecewiseSpec,
    dtype: torch.dtype,
    options: Options,
    warm_start: Any,
    callback: Callback | None,
) -> Solution:
    """Give all of `data` the same number of batch dimensions, and call the op."""
    solver, working = op.solver, arguments.working_dtype(dtype)
    assert isinstance(solver, PiecewiseSolver)
    sizes = solver.sizes(data, spec)
    if not torch.compiler.is_compiling():
        solver.require_memory(sizes, data[0])
    pairs = zip([part.to(working) for part in data], own_ndims, strict=True)
    data = type(data)(
        *[part[(None,) * (len(sizes.batch) + own - part.ndim)] for part, own in pairs]
    )
    like, (x, dual) = data[0], initial_point(warm_start)
    start = (
        checked_start("warm_start.x", x, (*sizes.batch, sizes.variables), like),
        checked_start("warm_start.dual", dual, (*sizes.batch, sizes.duals), like),
    )
    settings = piecewise_settings(options, like)
    return op(data, start, options.learned_factors(like), spec, settings, callback, dtype)
