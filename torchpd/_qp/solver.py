"""What `QP` and `ElasticNetSVM` share: from their data to a route, and from its outcome back."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base import arguments, host
from .._base.batch import flatten, spread
from .._base.memory import require_memory
from .._methods.guards import has_solution, report_backward, screen
from .._methods.settings import Settings
from .._solution import Callback, Solution, Status, report, report_not_unique
from .._torch.custom_op import SolverOp
from .._torch.layer import checked_start, initial_point, poison
from .._torch.options import Defaults, Options, resolved
from .._torch.solver import Named, Pair, Problem, Solver
from .dense import route as dense
from .dense.linear import Schur
from .outcome import Sensitivities
from .problem import Piecewise

# The solve is in float64 wherever the device has it, so float32 only limits the data.
_DEFAULTS = Defaults(tol=(1e-6, 1e-9), backward_tol=(1e-4, 1e-7), max_iter=4000)
_FLOAT32_ONLY = Defaults(tol=(1e-4, 1e-4), backward_tol=(1e-3, 1e-3), max_iter=4000)
_UNROLLED_ITERATIONS = 20_000


class Sizes(NamedTuple):
    batch: torch.Size
    matrices: torch.Size  # the batch shape of Q and C together
    variables: int
    rows: int  # of K
    duals: int


class PiecewiseSolver(Solver[Problem]):
    """Attributes:
    own_ndims: For each tensor of the problem, how many dimensions are not the batch's.
    ridge: How the user makes a solution unique.
    """

    saved = ("held", "column", "row", "curvature", *Schur._fields)
    own_ndims: Mapping[str, int]
    ridge: str
    is_diagonal = False

    @abc.abstractmethod
    def sizes(self, data: Problem) -> Sizes: ...

    @abc.abstractmethod
    def state(self, data: Problem) -> Piecewise:
        """Data without meaning must give NaN in c."""

    @abc.abstractmethod
    def dual_signs(self, data: Problem) -> Tensor | float:
        """The layer's dual is this times the leading entries of y."""

    @abc.abstractmethod
    def data_gradients(
        self, data: Problem, found: Sensitivities, needs: Collection[str]
    ) -> Named: ...

    def faults(self, data: Problem) -> list[tuple[Tensor, str]]:
        return []

    def batch_shapes(self, data: Problem) -> dict[str, Sequence[int]]:
        tensors = [(name, getattr(data, name), own) for name, own in self.own_ndims.items()]
        return {name: tensor.shape[: tensor.ndim - own] for name, tensor, own in tensors}

    def mapped(self, data: Problem, change: Callable[[Tensor, int], Tensor]) -> Problem:
        """With `change(tensor, own_ndim)` applied to each tensor."""
        tensors = [change(getattr(data, name), own) for name, own in self.own_ndims.items()]
        return self.problem(*tensors, *data[len(tensors) :])  # type: ignore[call-overload]

    def shapes(self, data: Problem, settings: Settings) -> Mapping[str, Sequence[int]]:
        batch, matrices, n, rows, duals = self.sizes(data)
        schur = (
            dense.is_staged(settings) and not self.is_diagonal and n > 1 and Schur.suits(n, rows)
        )
        k, j = (n, rows) if schur else (0, 0)
        per_matrix = zip(self.saved[1:], ((n,), (rows,), (2,), (k, k), (j, k), (j, j)), strict=True)
        found = {"status": batch, "x": (*batch, n), "dual": (*batch, duals), "held": (*batch, rows)}
        return found | {name: (*matrices, *own) for name, own in per_matrix}

    def require_memory(self, sizes: Sizes, like: Tensor) -> None:
        n, rows, count = sizes.variables, sizes.rows, sizes.batch.numel()
        if self.is_diagonal:
            entries = count * (2 * n * sizes.duals + 3 * min(n, sizes.duals) ** 2)
        else:
            shared = 6 * n * n + 4 * rows * n + Schur.suits(n, rows) * rows * rows
            entries = sizes.matrices.numel() * shared + 2 * count * n * (n + rows)
        job = f"{self.layer} on {count} dense problems with {n} variables and {rows} rows"
        advice = "split the batch, or use LALM or LADMM with sparse operators"
        require_memory(8 * entries, like, job, advice)

    def _stated(self, data: Problem) -> Piecewise:
        """With one more leading dimension, so that there always is a batch."""
        wide = host.widest_float(data[0].device)
        return self.state(self.mapped(data, lambda part, _: part.unsqueeze(0).to(wide)))

    def _as_multipliers(self, dual: Tensor, data: Problem, sizes: Sizes) -> Tensor:
        return pad(self.dual_signs(data) * dual, (0, sizes.rows - sizes.duals))

    def _presented(self, solution: Solution, data: Problem, sizes: Sizes) -> Solution:
        """Without the added dimension; zero where there is no solution, NaN where not finite."""
        x, y, status, iterations, residual = (part[0] for part in solution)
        solved, broken = has_solution(status), status == int(Status.NOT_FINITE)
        x, y = (torch.where(spread(solved, part), part, 0) for part in (x, y))
        if x.requires_grad:  # screening cut the path on which a NaN gradient should return
            totals = [flatten(getattr(data, name), status.ndim).sum(-1) for name in self.own_ndims]
            x = x + torch.where(broken, sum(totals[1:], totals[0]), 0).unsqueeze(-1)
        parts = x, self.dual_signs(data) * y[..., : sizes.duals], residual.where(solved, math.inf)
        x, dual, residual = (poison(broken, part.to(data[0].dtype)) for part in parts)
        return Solution(x, dual, status, iterations, residual)

    def solve(
        self, data: Problem, start: Pair, settings: Settings, callback: Callback | None
    ) -> tuple[Solution, Named]:
        sizes, tol = self.sizes(data), settings.tol
        if not sizes.batch.numel():
            zero = torch.stack([getattr(data, name).sum() for name in self.own_ndims])[:0].sum()
            x, dual = (zero.expand(*sizes.batch, n).clone() for n in (sizes.variables, sizes.duals))
            counts = [x.new_zeros(sizes.batch, dtype=torch.int64) for _ in range(2)]
            return Solution(x, dual, counts[0], counts[1], x.new_zeros(sizes.batch)), {}
        if tol:
            arguments.refuse_faults(self.faults(data))
        if start.dual is not None:
            start = start._replace(dual=self._as_multipliers(start.dual, data, sizes))
        shown = callback and (lambda step: callback(self._presented(step, data, sizes)))
        batch, eps = torch.Size((1, *sizes.batch)), data.data_eps  # type: ignore[attr-defined]
        found, violation, saved = dense.solve(
            self._stated(data), batch, eps, start, settings, shown
        )
        solution = self._presented(found, data, sizes)
        status, residual = solution.status, solution.residual
        report(self.layer, status, residual, tol, settings.on_failure, violation=violation)
        return solution, {name: part[0] for name, part in saved.items()}

    def gradient(
        self,
        data: Problem,
        solution: Solution,
        saved: Named,
        grads: Pair,
        needs: Collection[str],
        settings: Settings,
    ) -> Named:
        if not solution.status.numel():
            return {name: torch.zeros_like(getattr(data, name)) for name in needs}
        settings, eps = settings.for_backward(), data.data_eps  # type: ignore[attr-defined]
        saved = {name: part.unsqueeze(0) for name, part in saved.items()}
        status, wide = solution.status.unsqueeze(0), saved["held"].dtype
        grad_dual = torch.zeros_like(solution.dual) if grads.dual is None else grads.dual
        incoming = grads.x, self._as_multipliers(grad_dual, data, self.sizes(data))
        (grad_x, grad_y), addend = screen([g[None].to(wide) for g in incoming], status)  # type: ignore[index]
        solved = has_solution(status).unsqueeze(-1)
        x, saved["held"] = (torch.where(solved, t, 0) for t in (solution.x.to(wide), saved["held"]))
        found = dense.differentiate(
            self._stated(data), eps, x, saved, (grad_x, grad_y), settings, "features" in needs
        )
        if settings.tol:
            report_not_unique(self.layer, found.singular, self.ridge, settings.on_failure)
        residual = found.residual.where(~found.singular, 0)
        report_backward(self.layer, residual, settings.tol, settings.on_failure)
        poisoned = (part + addend.unsqueeze(-1) for part in found[2:5])
        found = Sensitivities(*(part[0] for part in (*found[:2], *poisoned, *found[5:])))
        gradients = self.data_gradients(data, found, needs)
        return {name: gradients[name].to(data[0].dtype) for name in needs}


def run_piecewise(
    op: SolverOp[Problem],
    data: Problem,
    dtype: torch.dtype,
    options: Options,
    warm_start: Solution | Tensor | None,
    callback: Callback | None,
) -> Solution:
    """Give all of `data` the same number of batch dimensions, and call the op."""
    solver, working = op.solver, arguments.working_dtype(dtype)
    assert isinstance(solver, PiecewiseSolver)
    sizes = solver.sizes(data)
    if not torch.compiler.is_compiling():
        solver.require_memory(sizes, data[0])

    def aligned(part: Tensor, own: int) -> Tensor:
        missing = len(sizes.batch) + own - part.ndim
        return part.to(working)[(None,) * missing] if missing else part.to(working)

    data, (x, dual) = solver.mapped(data, aligned), initial_point(warm_start)
    like = data[0]
    start = Pair(
        checked_start("warm_start.x", x, (*sizes.batch, sizes.variables), like),
        checked_start("warm_start.dual", dual, (*sizes.batch, sizes.duals), like),
    )
    defaults = _DEFAULTS if host.widest_float(like.device) == torch.float64 else _FLOAT32_ONLY
    if options["backward"] == "unrolled":
        defaults = defaults._replace(max_iter=_UNROLLED_ITERATIONS)
    return op(data, start, resolved(options, defaults, working, like), callback, dtype)
