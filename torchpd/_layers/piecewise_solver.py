"""What `QP` and `ElasticNetSVM` share: screening the data, running the stages, differentiating."""

from __future__ import annotations

import abc
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backward.active_set import solve_adjoint
from .._backward.guards import backward_status, has_solution, screen
from .._base import arguments, host
from .._base.batch import flatten, select, spread
from .._base.memory import require_memory
from .._kernels import active_set_backend
from .._methods.loop import iterate
from .._methods.piecewise.engine import PiecewiseEngine
from .._methods.piecewise.linear import Schur, factor_curvature
from .._methods.piecewise.optimality import Products
from .._methods.piecewise.polish import stiffness
from .._methods.piecewise.screening import screened
from .._methods.piecewise.problem import Piecewise, Units, equilibrate
from .._methods.piecewise.splitting import first_stage
from .._solution import Callback, Solution, Status, report
from ..schedules._binding import decode
from ..terms._quadratic import INDEFINITE, is_indefinite
from .base import checked_start, initial_point, poison
from .custom_op import Solver, SolverOp
from .options import Defaults, Options, Settings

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


class Sensitivities(NamedTuple):
    """The solution and the adjoint (see `Adjoint`) in the data's units; zero in failed problems."""

    x: Tensor
    y: Tensor
    u: Tensor
    v: Tensor
    cap_gradient: Tensor | None


class PiecewiseSolver(Solver):
    """Saves the multipliers, the units, the curvature shift and the three parts of `Schur`."""

    Spec = PiecewiseSpec
    saved = 7
    layer: str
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
        staged = settings.tol > 0 and not settings.unrolled
        return staged and not self.is_diagonal and Schur.suits(sizes.variables, sizes.rows)

    def shapes(self, data: Any, spec: PiecewiseSpec, settings: Settings) -> Sequence[Sequence[int]]:
        sizes = self.sizes(data, spec)
        batch, matrices, n, rows, duals = sizes
        k, j = (n, rows) if self._uses_schur(sizes, settings) else (0, 0)
        per_matrix = (n,), (rows,), (1,), (k, k), (j, k), (j, j)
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

    def _stated(self, data: Any, spec: PiecewiseSpec) -> Piecewise:
        """With one more leading dimension, so that there always is a batch."""
        wide = host.widest_float(data[0].device)
        return self.state(data._make(part.unsqueeze(0).to(wide) for part in data), spec)

    def solve(
        self,
        data: Any,
        start: tuple[Tensor | None, Tensor | None],
        factors: Tensor | None,
        spec: PiecewiseSpec,
        settings: Settings,
        callback: Callback | None,
    ) -> tuple[Solution, Sequence[Tensor]]:
        sizes, dtype, tol = self.sizes(data, spec), data[0].dtype, settings.tol
        shapes = self.shapes(data, spec, settings)
        if not sizes.batch.numel():
            zero = sum(part.sum() for part in data) * 0
            x, dual, *saved = (zero.expand(shape).clone() for shape in shapes[1:])
            status = x.new_zeros(sizes.batch, dtype=torch.int64)
            empty = Solution(x, dual, status, status.clone(), x.new_zeros(sizes.batch))
            return empty, [part.to(host.widest_float(x.device)) for part in saved]
        if tol:
            arguments.refuse_faults(self.faults(data))
        stated = self._stated(data, spec)
        problem, broken, contradictory = screened(stated, spec.data_eps, may_sync=tol > 0)
        units = equilibrate(problem)
        scaled, batch = units.apply(problem), torch.Size((1, *sizes.batch))
        staged = tol > 0 and not settings.unrolled
        root, shift = None, torch.zeros_like(units.column[..., :1])
        if staged and not self.is_diagonal:
            root, shift = factor_curvature(scaled.Q)
        if not self.is_diagonal and (not staged or host.any_true(shift > 0)):
            indefinite = is_indefinite(problem.Q, spec.data_eps)
            if tol:
                arguments.refuse_faults([(indefinite, INDEFINITE)])
            broken = broken | indefinite
        signs = self.dual_signs(data)
        x, y = start
        x = None if x is None else x / units.column
        y = None if y is None else self._as_multipliers(y, signs, sizes) / units.row
        factors = None if factors is None else factors.to(shift.dtype)
        first = first_stage(
            scaled,
            batch,
            (x, y),
            decode(spec.schedule),
            factors,
            settings.budget,
            shift if staged else None,
        )
        schur = (
            Schur.build(scaled, root)
            if root is not None and self._uses_schur(sizes, settings)
            else None
        )
        engine = (
            PiecewiseEngine(
                scaled,
                first,
                schur,
                shift,
                settings.budget,
                x is not None,
                _kernels(schur, settings),
            )
            if staged
            else first.engine
        )

        def unscaled(solution: Solution) -> Solution:
            x, y = (
                (solution.x, solution.dual) if staged else first.convert(solution.x, solution.dual)
            )
            status = torch.where(contradictory, int(Status.INFEASIBLE), solution.status)
            status = torch.where(broken, int(Status.NOT_FINITE), status)
            kept = select(
                has_solution(status),
                (x * units.column, y * units.row),
                (torch.zeros_like(x), torch.zeros_like(y)),
            )
            return Solution(
                *(part[0] for part in (*kept, status, solution.iterations, solution.residual))
            )

        def present(solution: Solution) -> Solution:
            failed = solution.status == int(Status.NOT_FINITE)
            dual = signs * solution.dual[..., : sizes.duals]
            residual = torch.where(has_solution(solution.status), solution.residual, math.inf)
            x = solution.x
            if x.requires_grad:  # screening cut the path on which a NaN gradient should return
                totals = [flatten(part, failed.ndim).sum(-1) for part in data]
                x = x + torch.where(failed, sum(totals[1:], totals[0]), 0).unsqueeze(-1)
            x, dual, residual = (poison(failed, part.to(dtype)) for part in (x, dual, residual))
            return solution._replace(x=x, dual=dual, residual=residual)

        shown = callback and (lambda step: callback(present(unscaled(step))))
        solution = unscaled(iterate(engine, shift.new_zeros(batch), shown))
        report(self.layer, solution.status, solution.residual, tol, settings.on_failure)
        y = solution.dual
        if not staged:  # the active set needs exact zeros, which Algorithm 2's multipliers lack
            y = (
                _sharpened(scaled, solution.x.detach() / units.column, y.detach() / units.row)[0]
                * units.row[0]
            )
        factorization = (
            [part[0] for part in schur] if schur else [y.new_empty(shape) for shape in shapes[-3:]]
        )
        return present(solution), [y, units.column[0], units.row[0], shift[0], *factorization]

    def _as_multipliers(self, dual: Tensor, signs: Tensor | float, sizes: Sizes) -> Tensor:
        return torch.nn.functional.pad(signs * dual, (0, sizes.rows - sizes.duals))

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
        tol, sizes = settings.backward_tol, self.sizes(data, spec)
        y, column, row, shift, *factorization = (part.unsqueeze(0) for part in saved)
        status, units = solution.status.unsqueeze(0), Units(column, row)
        problem = units.apply(
            screened(self._stated(data, spec), spec.data_eps, may_sync=tol > 0)[0]
        )
        grad_y = torch.zeros_like(solution.dual) if grads[1] is None else grads[1]
        grad_y = self._as_multipliers(grad_y, self.dual_signs(data), sizes)
        (grad_x, grad_y), addend = screen(
            [grad.unsqueeze(0).to(y.dtype) for grad in (grads[0], grad_y)], status
        )
        x = torch.where(spread(has_solution(status), grad_x), solution.x.to(y.dtype), 0)
        y = y.expand_as(grad_y)
        point = Products.at(problem, x / column, y / row)
        schur = Schur(*factorization) if tol and self._uses_schur(sizes, settings) else None
        scaled_grads = grad_x * column, grad_y * row
        u, v, residual = solve_adjoint(
            problem,
            schur,
            shift,
            point,
            scaled_grads,
            tol,
            settings.backward_max_iter,
            _kernels(schur, settings),
        )
        report(
            self.layer,
            backward_status(residual, tol),
            residual,
            tol,
            settings.on_failure,
            backward=True,
        )
        addend, cap_gradient = addend.unsqueeze(-1), None
        if problem.cap is not None:
            saturated = point.y.abs() >= problem.cap
            side = torch.where(y != 0, y, problem.rows(point.x) - problem.target(y)).sign()
            cap_gradient = (side * saturated * (grad_y - problem.rows(u) / row) + addend)[0]
        found = Sensitivities(
            x[0], y[0], (u * column + addend)[0], (v * row + addend)[0], cap_gradient
        )
        return [
            grad if grad is None else grad.to(data[0].dtype)
            for grad in self.data_gradients(data, found, needs)
        ]


def _kernels(schur: Schur | None, settings: Settings) -> Any:
    return active_set_backend(schur.complement) if schur and settings.fused else None


def _sharpened(problem: Piecewise, x: Tensor, y: Tensor) -> Tensor:
    point = Products.at(problem, x, y)
    return problem.multipliers(point.image, y, stiffness(problem, point))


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
