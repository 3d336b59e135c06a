"""What `QP` and `ElasticNetSVM` share: from their data to a route, and from its outcome back."""

from __future__ import annotations

import abc
import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._pytree import tree_map_only

from .._base import arguments, host
from .._base.batch import flatten, in_dtype, spread
from .._base.memory import require_memory
from .._base.structure import KEPT, fitted
from .._methods.guards import has_solution, report_backward, screen
from .._methods.settings import Settings
from .._solution import Callback, Solution, Status, report, report_doubt, report_not_unique
from .._torch.custom_op import SolverOp
from .._torch.layer import checked_start, initial_point, poison
from .._torch.options import Defaults, Options, resolved
from .._torch.solver import COLD, Named, Pair, Solver
from . import attaching
from .cones.product import decode
from .cones.rows import ConeRows
from .in_torch import route as in_torch
from .in_torch.linear import Schur
from .in_torch.sensitivity import REFINEMENTS
from .outcome import Outcome, Sensitivities
from .piecewise import Piecewise
from .routing import Sizes, is_eligible, kernel_route, with_width
from .sparse import route as sparse
from .sparse.listed import Listed, array, tensor, with_sparse_matrices
from .wording import Wording

# The solve is in float64 wherever the device has it, so float32 only limits the data.
_DEFAULTS = Defaults(tol=(1e-6, 1e-9), backward_tol=(1e-4, 1e-7), max_iter=4000)
_FLOAT32_ONLY = Defaults(tol=(1e-4, 1e-4), backward_tol=(1e-3, 1e-3), max_iter=4000)
_UNROLLED_ITERATIONS = 20_000
_BYTES_TO_SCAN = 5  # per entry, to convert it and to find the pattern


# A named tuple with the attributes `data_eps`, `cones` and `smoothing`.
Problem = TypeVar("Problem", bound=Any)


class PiecewiseSolver(Solver[Problem]):
    """Attributes:
    own_ndims: For each tensor of the problem, how many dimensions are not the batch's.
    ridge: How the user makes a solution unique.
    leaner: How the user solves a problem that does not fit in memory.
    is_scaled: Whether the data comes in good units, which the routes then keep. Q was found
        convex in the user's units, and is not tested again.
    """

    saved: tuple[str, ...] = ("held", "column", "row", "curvature", *Schur._fields)
    own_ndims: Mapping[str, int]
    ridge: str
    leaner: str
    is_diagonal = is_sparse = is_scaled = False

    @abc.abstractmethod
    def count(self, shapes: tuple[torch.Size, ...], intercept: bool) -> Sizes:
        """From the shapes of the tensors."""

    @abc.abstractmethod
    def state(self, data: Problem) -> Piecewise:
        """Data without meaning must give NaN in c."""

    @abc.abstractmethod
    def listed(self, data: Problem) -> Listed:
        """The same problem for the kernel."""

    @abc.abstractmethod
    def data_gradients(
        self, data: Problem, found: Sensitivities, needs: Collection[str]
    ) -> Named: ...

    @abc.abstractmethod
    def signed(self, data: Problem, y: Tensor) -> Tensor:
        """The layer's dual from the leading entries of y, and the other way round."""

    @abc.abstractmethod
    def active(self, data: Problem, held: Tensor) -> Tensor:
        """The rows that these multipliers hold at a bound."""

    @abc.abstractmethod
    def coupled(self, data: Problem, x: Tensor, y: Tensor, sides: Tensor) -> Tensor:
        """The smooth cost plus y·(Kx − bound), at the bounds that `sides` point to."""

    def capped(self, data: Problem, x: Tensor, held: Tensor) -> Tensor | float:
        """The multipliers of the rows that are not active."""
        return 0.0

    def intervals(self, data: Problem) -> tuple[Tensor, Tensor]:
        """The bounds of all rows."""
        problem = self.state(data)
        return problem.lower, problem.upper

    attached = attaching.attached  # type: ignore[assignment]

    def mapped(self, data: Problem, change: Callable[[Tensor, int], Tensor]) -> Problem:
        """With `change(tensor, own_ndim)` applied to each tensor."""
        tensors = [change(getattr(data, name), own) for name, own in self.own_ndims.items()]
        # The compiler of torch 2.6 cannot slice a named tuple.
        return self.problem(*tensors, *list(data)[len(tensors) :])

    def wording(self, data: Problem) -> Wording:
        return Wording(self.layer, self.ridge, self.leaner)

    def sizes(self, data: Problem) -> Sizes:
        shapes = tuple([getattr(data, name).shape for name in self.own_ndims])
        count = type(self).count if host.is_watched() else _kept_sizes
        return count(self, shapes, getattr(data, "intercept", False))

    def faults(self, data: Problem) -> list[tuple[Tensor, str]]:
        return []

    def batch_shapes(self, shapes: Sequence[torch.Size]) -> dict[str, Sequence[int]]:
        pairs = zip(self.own_ndims.items(), shapes)  # noqa: B905
        return {name: shape[: len(shape) - own] for (name, own), shape in pairs}

    def shapes(self, data: Problem, settings: Settings) -> Mapping[str, Sequence[int]]:
        batch, matrices, n, rows, duals = self.sizes(data)
        schur = (
            in_torch.is_staged(settings) and not self.is_diagonal and n > 1 and Schur.suits(n, rows)
        )
        k, j = (n, rows) if schur else (0, 0)
        per_matrix = zip(
            self.saved[1:], ((n,), (rows,), (2,), (k, k), (j, k), (j, j)), strict=False
        )
        found = {"status": batch, "x": (*batch, n), "dual": (*batch, duals), "held": (*batch, rows)}
        return found | {name: (*matrices, *own) for name, own in per_matrix}

    def require_memory(self, data: Problem, sizes: Sizes) -> None:
        layer, _, leaner, _ = self.wording(data)
        n, rows, count = sizes.variables, sizes.rows, sizes.batch.numel()
        if self.is_diagonal:
            entries = count * (2 * n * sizes.duals + 3 * min(n, sizes.duals) ** 2)
        else:
            shared = 6 * n * n + 4 * rows * n + Schur.suits(n, rows) * rows * rows
            entries = sizes.matrices.numel() * shared + 2 * count * n * (n + rows)
        if data.cones or data.smoothing:  # each problem weights its own copies of K
            entries += 5 * count * n * (n + rows)
        job = f"{layer} on {count} dense problems with {n} variables and {rows} rows"
        require_memory(8 * entries, data[0], job, "split the batch, or " * (count > 1) + leaner)

    def _widened(self, data: Problem) -> Problem:
        return self.mapped(data, lambda part, _: part.to(host.widest_float(part.device)))

    def _stated(self, data: Problem, is_sparse: bool) -> Piecewise:
        """With one more leading dimension, so that there always is a batch."""
        data = self.mapped(self._widened(data), lambda part, _: part.unsqueeze(0))
        problem = with_sparse_matrices(self.listed(data)) if is_sparse else self.state(data)
        if not data.cones:
            return problem
        cones = ConeRows(
            decode(data.cones), problem.C.shape[-2], problem.lower.shape[-1], problem.c
        )
        return problem._replace(
            lower=torch.where(cones.mask, problem.upper, problem.lower), cones=cones
        )

    def stays_sparse(self, data: Problem, settings: Settings) -> bool:
        """Whether the route in torch keeps the matrices as lists of entries, on the CPU."""
        return False

    def _as_multipliers(self, dual: Tensor, data: Problem, sizes: Sizes) -> Tensor:
        return pad(self.signed(data, dual), (0, sizes.rows - sizes.duals))

    def _presented(self, solution: Solution, data: Problem, sizes: Sizes, sound: bool) -> Solution:
        """Zero where there is no solution and NaN where not finite, unless all are `sound`."""
        (x, y, status, iterations, residual), like = solution, data[0]
        if not sound:
            solved, broken = has_solution(status), status == int(Status.NOT_FINITE)
            x, y = (torch.where(spread(solved, part), part, 0) for part in (x, y))
            if x.requires_grad:  # screening cut the path on which a NaN gradient should return
                totals = [flatten(getattr(data, n), status.ndim).sum(-1) for n in self.own_ndims]
                x = x + torch.where(broken, sum(totals[1:], totals[0]), 0).unsqueeze(-1)
            x, y, residual = (poison(broken, t) for t in (x, y, residual.where(solved, math.inf)))
        dual = self.signed(data, y[..., : sizes.duals])
        x, dual, residual = (in_dtype(part, like.dtype) for part in (x, dual, residual))
        return Solution(x, dual, status, iterations, residual)

    def kernel_route(
        self, data: Problem, sizes: Sizes, settings: Settings, backward: bool
    ) -> Listed | None:
        if not (is_eligible(settings) and host.has_storage(data[0])):
            return None

        def listing(whole: bool) -> Listed:
            problem = self.listed(data if whole else self.first(data))
            return problem._replace(is_scaled=self.is_scaled, data_eps=data.data_eps)

        kind = {"is_sparse": self.is_sparse, "capped": self.is_diagonal, "backward": backward}
        return kernel_route(
            listing, sizes, data[0].device, central=backward and data.smoothing > 0, **kind
        )

    def first(self, data: Problem) -> Problem:
        """The first problem of the batch."""
        return self.mapped(data, lambda part, own: part[(slice(1),) * (part.ndim - own)])

    def outcome(
        self,
        data: Problem,
        sizes: Sizes,
        start: Pair,
        settings: Settings,
        callback: Callback | None,
    ) -> Outcome:
        """By the cheaper route."""
        device, is_sparse = data[0].device, self.stays_sparse(data, settings)
        route = None if callback else self.kernel_route(data, sizes, settings, False)
        if route or is_sparse:
            host.log_move(f"the problems of {self.wording(data).layer}", device.type)
        if route:
            return sparse.solve(route, tuple(sizes.batch), start, settings)
        if not is_sparse:
            self.require_memory(data, sizes)
        stated, back = self._stated(data, is_sparse), functools.partial(_unbatched, device)
        found, violation, saved = in_torch.solve(
            stated,
            self.is_scaled,
            torch.Size((1, *sizes.batch)),
            data.data_eps,
            _batched(stated.c.device, start),
            settings,
            callback and (lambda step: callback(back(step))),
        )
        return Outcome(*back((found, violation, {n: saved[n] for n in self.saved if n in saved})))

    def sensitivities(
        self,
        data: Problem,
        x: Tensor,
        saved: Named,
        grads: tuple[Tensor, Tensor],
        settings: Settings,
        of_matrix: bool,
    ) -> Sensitivities:
        """By the route that `outcome` took: only that in torch leaves units."""
        eps, column = data.data_eps, saved.get("column")
        backward, listed = settings.for_backward(), saved.get("listed")
        held, smoothing = saved["held"], data.smoothing
        route = listed and with_width(listed, math.prod(x.shape[:-1]), True, smoothing > 0)
        if not route and (
            smoothing or column is None or (is_eligible(settings) and not host.any_true(column > 0))
        ):
            sizes = self.sizes(data)._replace(batch=x.shape[:-1])
            route, column = self.kernel_route(data, sizes, settings, True), None
        if route:
            return sparse.differentiate(route, x, held, grads, backward, smoothing)
        is_sparse = self.stays_sparse(data, settings)
        if (smoothing or data.cones) and not is_sparse:
            self.require_memory(data, self.sizes(data))
        names = ("held", "solved", *self.saved * (column is not None))
        saved = {name: saved[name] for name in names if saved.get(name) is not None}
        stated = self._stated(data, is_sparse)
        at, saved, grads = _batched(stated.c.device, (x, saved, grads))
        found = in_torch.differentiate(
            stated, self.is_scaled, eps, at, saved, grads, backward, of_matrix, smoothing
        )
        return _unbatched(x.device, found)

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
        shown = callback and (lambda step: callback(self._presented(step, data, sizes, False)))
        found, violation, saved = self.outcome(data, sizes, start, settings, shown)
        sound = tol > 0 and not host.any_true(found.status)
        solution = self._presented(found, data, sizes, sound)
        if not sound:
            outcome = found.status, found.residual, tol, settings.on_failure
            stalled = found.iterations < settings.max_iter
            report(self.wording(data).layer, *outcome, violation=violation, stalled=stalled)
        return solution, saved

    def report_backward(self, data: Problem, found: Sensitivities, settings: Settings) -> None:
        residual, singular = found.residual, found.singular
        if settings.tol and found.contested is not None:
            doubted, words = found.contested & ~singular, self.wording(data)
            report_doubt(words.layer, doubted, words.contested, settings.on_failure)
        if not settings.tol or (residual.max().item() <= settings.tol and not singular.any()):
            return
        layer, ridge = self.wording(data)[:2]
        report_not_unique(layer, singular, ridge, settings.on_failure)
        outcome = residual.where(~singular, 0), settings.tol, settings.on_failure
        report_backward(layer, *outcome, stalled=settings.max_iter >= REFINEMENTS)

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
        assert grads.x is not None
        tol, status, held = settings.backward_tol, solution.status, saved["held"]
        x, grad_x = in_dtype(solution.x, held.dtype), in_dtype(grads.x, held.dtype)
        grad_y = fitted(0.0, held.shape, held.dtype, held.device)
        if grads.dual is not None:
            grad_y = self._as_multipliers(grads.dual, data, self.sizes(data)).to(held.dtype)
        total = grad_x.sum() if grads.dual is None else grad_x.sum() + grad_y.sum()
        sound = tol and not host.any_true(status) and math.isfinite(total)
        if not sound:
            (grad_x, grad_y), addend = screen([grad_x, grad_y], status)
            saved = {**saved, "solved": has_solution(status)}
            x, held = (torch.where(saved["solved"].unsqueeze(-1), t, 0) for t in (x, held))
        found = self.sensitivities(
            data, x, {**saved, "held": held}, (grad_x, grad_y), settings, "features" in needs
        )
        if not sound and (data.smoothing or data.cones):
            found = found.only_where(saved["solved"])
        self.report_backward(data, found, settings.for_backward())
        if not sound:
            u, v, cap_gradient = (part + addend.unsqueeze(-1) for part in found[2:5])
            found = found._replace(u=u, v=v, cap_gradient=cap_gradient)
        gradients = self.data_gradients(data, found, needs)
        return {name: in_dtype(gradients[name], data[0].dtype) for name in needs}


def _batched(device: torch.device, parts: Any) -> Any:
    return tree_map_only(Tensor, lambda part: _moved(part[None], device), parts)


def _unbatched(device: torch.device, parts: Any) -> Any:
    return tree_map_only(Tensor, lambda part: _moved(part[0], device), parts)


def _moved(part: Tensor, device: torch.device) -> Tensor:
    if part.device == device:
        return part
    return tensor(array(part), device).to(
        host.widest_float(device) if part.is_floating_point() else None
    )


def refuse_unrolled_smoothing(smoothing: float, options: Options) -> None:
    if smoothing and options["backward"] == "unrolled":
        raise ValueError(
            f'smoothing={smoothing} changes the implicit gradient, which backward="unrolled" does '
            "not use; leave one of them out"
        )


@functools.lru_cache(KEPT)
def _kept_sizes(solver: Any, shapes: tuple[torch.Size, ...], intercept: bool) -> Sizes:
    return solver.count(shapes, intercept)


def require_scan(
    solver: PiecewiseSolver[Any], shapes: Sequence[Sequence[int]], like: Tensor
) -> None:
    """Refuse dense tensors whose conversion alone would not fit."""
    if not torch.compiler.is_compiling():
        advice = "split the batch, or " * (len(shapes[0]) > 2) + solver.leaner
        size = _BYTES_TO_SCAN * sum(map(math.prod, shapes))
        require_memory(size, like, f"{solver.layer} on these dense tensors", advice)


def settings_for(options: Options, like: Tensor) -> Settings:
    defaults = _DEFAULTS if host.widest_float(like.device) == torch.float64 else _FLOAT32_ONLY
    if options["backward"] == "unrolled":
        defaults = Defaults(defaults.tol, defaults.backward_tol, _UNROLLED_ITERATIONS)
    return resolved(options, defaults, like.dtype, like)


def run_piecewise(
    op: SolverOp[Problem],
    data: Problem,
    dtype: torch.dtype,
    options: Options,
    warm_start: Solution | Tensor | None = None,
    callback: Callback | None = None,
) -> Solution:
    """All of `data` has the working dtype, and the same number of batch dimensions."""
    solver, like, start = op.solver, data[0], COLD
    assert isinstance(solver, PiecewiseSolver)
    refuse_unrolled_smoothing(getattr(data, "smoothing", 0.0), options)
    if warm_start is not None:
        sizes, (x, dual) = solver.sizes(data), initial_point(warm_start)
        start = Pair(
            checked_start("warm_start.x", x, (*sizes.batch, sizes.variables), like),
            checked_start("warm_start.dual", dual, (*sizes.batch, sizes.duals), like),
        )
    return op(data, start, settings_for(options, like), callback, dtype)
