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

from .._base import arguments, host
from .._base.batch import flatten, in_dtype
from .._base.memory import require_memory
from .._base.structure import by_structure, fitted
from .._base.trees import tree_map_only
from .._methods.guards import has_solution, report_backward, screen
from .._methods.settings import Settings
from .._solution import Callback, Solution, Status, report, report_doubt, report_not_unique
from .._torch.custom_op import SolverOp
from .._torch.layer import checked_start, initial_point, poison
from .._torch.options import Defaults, Options, resolved
from .._torch.solver import COLD, Named, Pair, Solver
from . import attaching
from .in_torch import route as in_torch
from .in_torch.linear import Schur
from .in_torch.sensitivity import REFINEMENTS
from .outcome import Incoming, Outcome, Sensitivities
from .piecewise import Piecewise, zero_unless
from .routing import Sizes, is_eligible, kernel_route, with_width
from .sparse import route as sparse
from .sparse.listed import Listed, with_sparse_matrices
from .wording import Wording

# The solve is in float64 wherever the device has it, so float32 only limits the data.
_DEFAULTS = Defaults(tol=(1e-6, 1e-9), backward_tol=(1e-4, 1e-7), max_iter=4000)
_FLOAT32_ONLY = Defaults(tol=(1e-4, 1e-4), backward_tol=(1e-3, 1e-3), max_iter=4000)
_UNROLLED_ITERATIONS = 20_000  # Algorithm 2 alone needs more
_BYTES_TO_SCAN = 5  # per entry, to convert it and to find the pattern


# A named tuple that starts with its tensors, and has `data_eps`, `cones` and `smoothing`.
Problem = TypeVar("Problem", bound=Any)


class PiecewiseSolver(Solver[Problem]):
    """Solves and differentiates a layer's data as a `Piecewise` problem, by the cheaper route.

    Attributes:
        saved: The multipliers with their ties, and the units of the route in torch. The other
            names stand for empty results, which exported programs expect of the op.
        own_ndims: For each tensor of the problem, how many dimensions are not the batch's.
        matrices: The names of the tensors that make up C, and Q unless that is a diagonal.
        words: What messages call the layer, and their advice.
        is_diagonal: Whether this is the SVM, with a diagonal Q and caps.
        is_sparse: Whether the matrices come as lists of entries.
        is_scaled: Whether the data comes in good units, which the routes then keep. Q was found
            convex in the user's units, and is not tested again.
    """

    saved: tuple[str, ...] = ("held", "column", "row", "curvature", *Schur._fields)
    own_ndims: Mapping[str, int]
    matrices: Sequence[str]
    words: Wording
    is_diagonal = is_sparse = is_scaled = False

    @abc.abstractmethod
    def count(self, data: Problem) -> tuple[int, int, int]:
        """How many variables, rows of K and returned duals each problem has."""

    @abc.abstractmethod
    def state(self, data: Problem) -> Piecewise:
        """The problem with dense matrices. Data without meaning must give NaN in c."""

    @abc.abstractmethod
    def listed(self, data: Problem) -> Listed:
        """The same problem for the kernel."""

    @abc.abstractmethod
    def data_gradients(self, data: Problem, found: Sensitivities, needs: Collection[str]) -> Named:
        """The gradients of the layer's tensors by name; at least those that `needs` names."""

    @abc.abstractmethod
    def signed(self, data: Problem, y: Tensor) -> Tensor:
        """The layer's dual from the leading entries of y, and the other way round."""

    # `attaching.py` also calls `limits(data)`, the problem that may lack its matrices, and for
    # products with those `image(data, x)` = Kx and `smooth_cost(data, x)` = ½xᵀQx + cᵀx.
    attached = attaching.attached  # type: ignore[assignment]

    def tensors(self, data: Problem) -> list[Tensor]:
        return [getattr(data, name) for name in self.own_ndims]

    def with_tensors(self, data: Problem, tensors: Sequence[Tensor]) -> Problem:
        # The compiler of torch 2.6 cannot slice a named tuple.
        return self.problem(*tensors, *list(data)[len(tensors) :])

    def mapped(self, data: Problem, change: Callable[[Tensor, int], Tensor]) -> Problem:
        """The data with `change(tensor, own_ndim)` applied to each tensor."""
        tensors = [change(getattr(data, name), own) for name, own in self.own_ndims.items()]
        return self.with_tensors(data, tensors)

    def widened(self, data: Problem) -> Problem:
        """The data in the dtype of the solve."""
        return self.mapped(data, lambda part, _: part.to(host.widest_float(part.device)))

    def first(self, data: Problem) -> Problem:
        """The first problem of the batch."""
        return self.mapped(data, lambda part, own: part[(slice(1),) * (part.ndim - own)])

    def wording(self, data: Problem) -> Wording:
        return self.words

    def sizes(self, data: Problem) -> Sizes:
        return _sizes(data, self)

    def batch_shapes(self, shapes: Sequence[Sequence[int]]) -> dict[str, Sequence[int]]:
        """Each tensor's shape without its own dimensions, by name."""
        pairs = zip(self.own_ndims.items(), shapes)  # noqa: B905
        return {name: shape[: len(shape) - own] for (name, own), shape in pairs}

    def shapes(self, data: Problem, settings: Settings) -> dict[str, Sequence[int]]:
        batch, matrices, n, rows, duals = self.sizes(data)
        return {
            **dict.fromkeys(self.saved, (*batch, 0)),
            "status": batch,
            "x": (*batch, n),
            "dual": (*batch, duals),
            "held": (*batch, rows),
            "column": (*matrices, n),
            "row": (*matrices, rows),
        }

    def require_memory(self, data: Problem) -> None:
        """Refuses a batch for which the route in torch would not have room, with dense matrices."""
        words, (batch, matrices, n, rows, duals) = self.wording(data), self.sizes(data)
        count = batch.numel()
        if self.is_diagonal:
            entries = count * (2 * n * duals + 3 * min(n, duals) ** 2)
        else:
            shared = 6 * n * n + 4 * rows * n + Schur.suits(n, rows) * rows * rows
            copies = 7 if data.cones or data.smoothing else 2  # of K and Q, weighted per problem
            entries = matrices.numel() * shared + copies * count * n * (n + rows)
        job = f"{words.layer} on {count} dense problems with {n} variables and {rows} rows"
        advice = "split the batch, or " * (count > 1) + words.leaner
        require_memory(8 * entries, data[0], job, advice)

    def stays_sparse(self, data: Problem, settings: Settings) -> bool:
        """Whether the route in torch keeps the matrices as lists of entries, on the CPU."""
        return False

    def _stated(self, data: Problem, settings: Settings, checks_memory: bool) -> Piecewise:
        """The problem for the route in torch, with one more dimension so that there is a batch."""
        is_sparse = self.stays_sparse(data, settings)
        if checks_memory and not is_sparse:
            self.require_memory(data)
        wide = self.mapped(self.widened(data), lambda part, _: part[None])
        if not is_sparse:
            return self.state(wide)
        problem = with_sparse_matrices(self.listed(wide))
        return problem.with_cones(data.cones, problem.c_rows)

    def _as_multipliers(self, data: Problem, dual: Tensor) -> Tensor:
        """y from the layer's dual, with zeros in the rows that the dual leaves out."""
        return pad(self.signed(data, dual), (0, self.sizes(data).rows - dual.shape[-1]))

    def _presented(
        self, data: Problem, duals: int, solution: Solution, all_solved: bool = False
    ) -> Solution:
        """The layer's result: zero where there is no solution, and NaN where data is not finite."""
        x, y, status, iterations, residual = solution
        if not all_solved:
            solved, broken = has_solution(status), status == int(Status.NOT_FINITE)
            x, y = zero_unless(solved, (x, y))
            if x.requires_grad:  # screening cut the path on which a NaN gradient should return
                total = sum(flatten(part, status.ndim).sum(-1) for part in self.tensors(data))
                x = x + torch.where(broken, total, 0).unsqueeze(-1)
            x, y, residual = (poison(broken, t) for t in (x, y, residual.where(solved, math.inf)))
        dual = self.signed(data, y[..., :duals])
        x, dual, residual = (in_dtype(part, data[0].dtype) for part in (x, dual, residual))
        return Solution(x, dual, status, iterations, residual)

    def outcome(
        self, data: Problem, start: Pair, settings: Settings, callback: Callback | None
    ) -> Outcome:
        """Solves by the cheaper route."""
        device, sizes = data[0].device, self.sizes(data)
        route = not callback and kernel_route(self, data, sizes, settings)
        if route or self.stays_sparse(data, settings):
            host.log_move(f"the problems of {self.wording(data).layer}", device.type)
        if route:
            return sparse.solve(route, sizes.batch, start, settings)
        stated, back = self._stated(data, settings, True), functools.partial(_carried, device, 0)
        shown = callback and (lambda step: callback(back(step)))
        start, batch = _carried(stated.c.device, None, start), torch.Size((1, *sizes.batch))
        return back(
            in_torch.solve(stated, self.is_scaled, data.data_eps, batch, start, settings, shown)
        )

    def solve(
        self, data: Problem, start: Pair, settings: Settings, callback: Callback | None
    ) -> tuple[Solution, Named]:
        (batch, _, n, _, duals), tol = self.sizes(data), settings.tol
        if not batch.numel():
            zero = torch.stack([part.sum() for part in self.tensors(data)])[:0].sum()  # has a graph
            x, dual = (zero.expand(*batch, size).clone() for size in (n, duals))
            counts = x.new_zeros(batch, dtype=torch.int64)
            return Solution(x, dual, counts, counts.clone(), x.new_zeros(batch)), {}
        if start.dual is not None:
            start = Pair(start.x, self._as_multipliers(data, start.dual))
        shown = callback and (lambda step: callback(self._presented(data, duals, step)))
        found, violation, saved = self.outcome(data, start, settings, shown)
        all_solved = tol > 0 and not host.any_true(found.status)
        if not all_solved:
            outcome = found.status, found.residual, tol, settings.on_failure
            stalled = found.iterations < settings.max_iter
            report(self.wording(data).layer, *outcome, violation=violation, stalled=stalled)
        return self._presented(data, duals, found, all_solved), saved

    def sensitivities(self, data: Problem, incoming: Incoming, settings: Settings) -> Sensitivities:
        """Solves the adjoint system, by the route that `outcome` took. Smoothing has its choice."""
        x, y, _, saved, grads, _ = incoming
        smoothing, listed = data.smoothing, saved.get("listed")
        # Only the route in torch saves units. After the kernel, an op has zeros in their place.
        has_units = "row" in saved and (
            not is_eligible(settings) or host.any_true(saved["column"] > 0)
        )
        route = listed and with_width(listed, math.prod(x.shape[:-1]), True, smoothing > 0)
        if not route and (smoothing or not has_units):
            sizes = self.sizes(data)._replace(batch=x.shape[:-1])
            route = kernel_route(self, data, sizes, settings, backward=True)
        if route:
            return sparse.differentiate(route, x, y, grads, settings.for_backward(), smoothing)
        stated = self._stated(data, settings, bool(smoothing or data.cones))
        incoming = _carried(
            stated.c.device, None, incoming._replace(saved=saved if has_units else {})
        )
        found = in_torch.differentiate(
            stated, self.is_scaled, data.data_eps, incoming, settings, smoothing
        )
        return _carried(x.device, 0, found)

    def reported_sensitivities(
        self, data: Problem, incoming: Incoming, settings: Settings
    ) -> Sensitivities:
        """The same, with warnings. Failed problems get zeros, or NaN if the loss should see it."""
        x, y, status, _, grads, _ = incoming
        tol, action = settings.backward_tol, settings.on_failure
        if tol and not host.any_true(status) and math.isfinite(grads[0].sum() + grads[1].sum()):
            found = self.sensitivities(data, incoming, settings)
        else:
            (grad_x, grad_y), addend = screen(grads, status)
            x, y = zero_unless(solved := has_solution(status), (x, y))
            incoming = incoming._replace(x=x, y=y, grads=(grad_x, grad_y))
            found = zero_unless(solved, self.sensitivities(data, incoming, settings))
            u, v, of_cap = (t + addend[..., None] for t in (found.u, found.v, found.cap_gradient))
            found = found._replace(u=u, v=v, cap_gradient=of_cap)
        words, residual, singular = self.wording(data), found.residual, found.singular
        if tol and found.contested is not None:
            report_doubt(words.layer, found.contested & ~singular, words.contested, action)
        if tol and (not residual.max().item() <= tol or singular.any()):
            report_not_unique(words.layer, singular, words.ridge, action)
            stalled = settings.backward_max_iter >= REFINEMENTS
            report_backward(words.layer, residual.where(~singular, 0), tol, action, stalled=stalled)
        return found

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
        y = saved["held"]
        x, grad_x = in_dtype(solution.x, y.dtype), in_dtype(grads.x, y.dtype)
        if grads.dual is None:
            grad_y = fitted(0.0, y.shape, y.dtype, y.device)
        else:
            grad_y = self._as_multipliers(data, grads.dual).to(y)
        incoming = Incoming(x, y, solution.status, saved, (grad_x, grad_y), "features" in needs)
        found = self.reported_sensitivities(data, incoming, settings)
        gradients = self.data_gradients(data, found, needs)
        return {name: in_dtype(gradients[name], data[0].dtype).contiguous() for name in needs}


def _carried(device: torch.device, index: int | None, parts: Any) -> Any:
    """Nested tensors on that device, with a first dimension added (None) or dropped (0)."""

    def carried(part: Tensor) -> Tensor:
        dtype = host.widest_float(device) if part.is_floating_point() else None
        return part[index] if part.device == device else part[index].cpu().to(device, dtype)

    return tree_map_only(Tensor, carried, parts)


def refuse_unrolled_smoothing(smoothing: float, options: Options) -> None:
    if smoothing and options["backward"] == "unrolled":
        raise ValueError(
            f'smoothing={smoothing} changes the implicit gradient, which backward="unrolled" does '
            "not use; leave one of them out"
        )


@by_structure
def _sizes(data: Any, solver: Any) -> Sizes:
    """The sizes of a solver's problem, remembered because tiny calls would notice their time."""
    batches = solver.batch_shapes([part.shape for part in solver.tensors(data)])
    matrices = arguments.batch_shape({name: batches[name] for name in solver.matrices})
    return Sizes(arguments.batch_shape(batches), matrices, *solver.count(data))


def require_scan(words: Wording, shapes: Sequence[Sequence[int]], like: Tensor) -> None:
    """Refuses dense tensors whose conversion alone would not fit in memory."""
    if not torch.compiler.is_compiling():
        advice = "split the batch, or " * (len(shapes[0]) > 2) + words.leaner
        size = _BYTES_TO_SCAN * sum(map(math.prod, shapes))
        require_memory(size, like, f"{words.layer} on these dense tensors", advice)


def run_piecewise(
    op: SolverOp[Problem],
    data: Problem,
    dtype: torch.dtype,
    options: Options,
    warm_start: Solution | Tensor | None = None,
    callback: Callback | None = None,
) -> Solution:
    """Checks the warm start, fills in the options' defaults, and calls the op.

    All of `data` has the working dtype and the same number of batch dimensions. The result has
    `dtype`.
    """
    solver, like, start = op.solver, data[0], COLD
    assert isinstance(solver, PiecewiseSolver)
    if not solver.is_diagonal:
        refuse_unrolled_smoothing(data.smoothing, options)
    if warm_start is not None:
        sizes, (x, dual) = solver.sizes(data), initial_point(warm_start)
        start = Pair(
            checked_start("warm_start.x", x, (*sizes.batch, sizes.variables), like),
            checked_start("warm_start.dual", dual, (*sizes.batch, sizes.duals), like),
        )
    defaults = _DEFAULTS if host.widest_float(like.device) == torch.float64 else _FLOAT32_ONLY
    if options["backward"] == "unrolled":
        defaults = Defaults(defaults.tol, defaults.backward_tol, _UNROLLED_ITERATIONS)
    return op(data, start, resolved(options, defaults, like.dtype, like), callback, dtype)
