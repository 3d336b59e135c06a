"""Makes a `Solver` differentiable, and registers it as a pair of ops for compile and export.

A call takes one of four ways. Without derivatives, or unrolled, the solver simply runs. Plain
autograd goes through `_Direct`, a compiler through the forward op, and a transform through a `Job`.
Ops take their arguments by position; each is given its name on arrival, and goes by that.
"""

from __future__ import annotations

import contextlib
import itertools
import operator
import typing
from collections.abc import Sequence
from typing import Any, Generic

import torch
from torch import Tensor

from .._base.batch import finite
from .._base.host import is_plain, transformed, widest_float
from .._base.precision import full_precision
from .._base.tangents import has_tangent
from .._base.trees import tree_map_only
from .._methods.implicit import Grads, Tensors
from .._methods.settings import Settings
from .._solution import Callback, Solution, Status
from ..schedules._binding import decode
from .frozen_schedule import explain_missing_gradient
from .layer import poison
from .library import as_if_eager, define, fresh, register_autograd
from .objective import Values, failing, with_objective
from .solver import COLD, Named, Pair, Problem, Solver
from .transforms import Inputs, Job, Names, detached, save_inputs, saved_inputs, with_mapped_first

_SCHEMA_TYPES: dict[object, str] = {kind: kind.__name__ for kind in (Tensor, float, int, bool, str)}
_SCHEMA_TYPES[float | None] = "float?"


def _schema(name: str, types: Named, results: int, defaults: Named) -> str:
    """An op's signature in torch's notation, from the types and defaults of its arguments."""
    fields = [
        f"{types[k]} {k}={defaults[k]!r}" if k in defaults else f"{types[k]} {k}" for k in types
    ]
    tensors = ", ".join(["Tensor"] * results)
    return f"{name}({', '.join(fields)}) -> ({tensors})"


def _record(kind: Any, inputs: Inputs) -> Any:
    """The named tuple of those inputs. The dispatcher leaves out some that have their default."""
    return kind(**{name: inputs[name] for name in kind._fields if name in inputs})


def _handed_out(results: Tensors, dtype: torch.dtype, copies: int = 0) -> Solution:
    """The user's `Solution`. What backward needs is copied, since an in-place ReLU may follow.

    That is x or the dual if it has a graph, or is among the first `copies` of the two.
    """
    x, dual, status, iterations, residual, *_saved = results
    x, dual = [
        part.to(dtype, memory_format=torch.contiguous_format, copy=True)
        if index < copies or part.requires_grad or part.dtype != dtype or not part.is_contiguous()
        else part
        for index, part in enumerate((x, dual))
    ]
    return Solution(x, dual, status, iterations, residual)


def _is_watched_backward(grads: Grads) -> bool:
    """Whether something may differentiate the backward pass that these gradients enter."""
    return torch.is_grad_enabled() or transformed() or has_tangent(*grads)


class _Direct(torch.autograd.Function):
    """Stands in for both ops where nothing watches, since a tiny call would notice their cost.

    It takes the problem's tensors, and returns the user's `Solution`.
    """

    @staticmethod
    def forward(ctx: Any, call: tuple[Any, ...], *tensors: Tensor) -> Grads:
        ctx.op, problem, start, ctx.settings, callback, dtype = call
        solution, ctx.hints = ctx.op._solve(problem, start, ctx.settings, callback)
        solver, ctx.plain = ctx.op.solver, problem[len(tensors) :]
        saved = [ctx.hints.pop(name, None) for name in solver.saved]
        ctx.save_for_backward(*tensors, *solution, *saved)
        ctx.set_materialize_grads(False)
        differentiable = 1 + solver.dual_is_differentiable
        found = _handed_out(solution, dtype, differentiable)
        ctx.mark_non_differentiable(*found[differentiable:])
        return tuple(found)

    @staticmethod
    def backward(ctx: Any, grad_x: Tensor | None, grad_dual: Tensor | None, *_: Any) -> Grads:
        op, tensors, grads = ctx.op, ctx.saved_tensors, Pair(grad_x, grad_dual)
        names = op.problem_tensors
        problem = op.solver.problem(*tensors[: len(names)], *ctx.plain)
        results = dict(zip(op.results, tensors[len(names) :], strict=True))
        needs = list(itertools.compress(names, ctx.needs_input_grad[1:]))
        if grad_x is None or _is_watched_backward(grads) or not is_plain(*grads):
            found = op.gradients(op._inputs(problem, COLD, ctx.settings) | results, grads, needs)
        else:
            solution, saved = op._outcome(results)
            with op._precision(problem):
                saved |= ctx.hints
                found = op.solver.gradient(problem, solution, saved, grads, needs, ctx.settings)
        return None, *map(found.get, names)  # autograd sums over the batch where one is shared


class SolverOp(Generic[Problem]):
    """A solver as a function that autograd, `torch.func`, compile and export can all take.

    `order` lists the op's arguments as released programs have them. Later fields of the problem
    follow, and need a default that means what those programs meant.

    Attributes:
        fields: Those of the problem and of `Settings`.
        arguments: Of the forward op: the fields and the start.
        results: Of the forward op: the fields of `Solution`, and what the solver saves.
        names: The arguments of the backward op, which begin with the two lists above. The
            last, `needs`, says for each of the `inputs` whether its gradient is wanted.
        problem_tensors: The leading fields of the problem, which can have a gradient.
        inputs: Those, and the learned factors. The backward op has a result for each, since
            compilers' caches hold calls of it as it was released.
    """

    def __init__(self, solver: Solver[Problem], order: Names) -> None:
        hints = typing.get_type_hints(solver.problem) | typing.get_type_hints(Settings)
        types = {name: _SCHEMA_TYPES.get(hint, "Tensor?") for name, hint in hints.items()}
        # The learned factors and a problem's optional tensors have no batch dimensions.
        unbatched = [name for name in types if types[name] == "Tensor?"]
        point = operator.itemgetter("x", "dual")
        self.job = Job(self._attached, point, self._first_order, Solution._fields, unbatched)
        types |= {"schedule": "str", "start_x": "Tensor?", "start_dual": "Tensor?"}
        types = {name: types[name] for name in (*order, *types)}
        self.solver, self.fields, self.arguments = solver, tuple(hints), tuple(types)
        self.results = *Solution._fields, *solver.saved

        def op(schema: str, run: Any, fake: Any, vmap: Any = None) -> Any:
            run, fake = (lambda *args, f=f: f(self._named(args)) for f in (run, fake))
            return define(schema, run, fake, vmap, capturable=solver.capturable)

        defaults = {
            name: solver.problem._field_defaults[name] for name in types if name not in order
        }
        schema = _schema(solver.name, types, len(self.results), defaults)
        self.forward = op(schema, self._run, self._fake, self._vmap)
        self.problem_tensors = [name for name in types if types[name] == "Tensor"]
        self.inputs = *self.problem_tensors, "factors"
        types |= dict.fromkeys((*self.results, "grad_x", "grad_dual"), "Tensor?")
        types["needs"] = "bool[]"
        self.names = tuple(types)
        schema = _schema(f"{solver.name}_backward", types, len(self.inputs), {})
        self.backward = op(schema, self._run_backward, self._fake_gradients)
        register_autograd(self.forward, self.pull_back, setup_context=self.save)

    def __call__(
        self,
        problem: Problem,
        start: Pair,
        settings: Settings,
        callback: Callback | None,
        dtype: torch.dtype,
    ) -> Solution:
        """Solve, and return x and the dual in `dtype`."""
        if callback is not None and torch.compiler.is_compiling():
            return torch.compiler.disable(self.__call__)(problem, start, settings, callback, dtype)
        if settings.schedule is not None and settings.schedule.torchpd_code() is None:
            layer = getattr(problem, "layer", self.solver.layer)
            raise ValueError(
                f"P and Q of the schedule must be numbers in {layer}, got a matrix; pass its "
                "largest eigenvalue, or leave it out"
            )
        # A limit does not depend on the learned factors, so only unrolling differentiates by them.
        frozen = None if settings.unrolled else settings.factors
        if frozen is not None:
            settings = detached(settings)
        shown = None if callback is None else lambda step: callback(_handed_out(step, dtype))
        x, *rest = self._solution(problem, start, settings, shown, dtype)
        found = Solution(explain_missing_gradient(x, frozen), *rest)

        def values() -> Values:
            own, x, dual = tree_map_only(Tensor, finite, (problem, found.x, found.dual))
            value, lagrangian = self.solver.values(own, x, dual, not settings.unrolled)
            return Values(poison(found.status == int(Status.NOT_FINITE), value), lagrangian)

        read = [part for part in (*problem, found.x, found.dual) if isinstance(part, Tensor)]
        return with_objective(found, values, read)

    def _solution(
        self,
        problem: Problem,
        start: Pair,
        settings: Settings,
        callback: Callback | None,
        dtype: torch.dtype,
    ) -> Tensors:
        """The user's `Solution`, by the cheapest way that whatever watches can follow."""
        if torch.compiler.is_compiling():
            return _handed_out(self._dispatch(self._inputs(problem, start, settings)), dtype)
        tensors = [part for part in (*problem, settings.factors) if isinstance(part, Tensor)]
        tangents = has_tangent(*tensors)
        plain = is_plain(*tensors, *start) and not tangents
        recorded = torch.is_grad_enabled() and (not plain or any(t.requires_grad for t in tensors))
        if settings.unrolled or (plain and not recorded):
            # Solvers skip all derivatives under `no_grad`, those of forward mode too.
            with torch.set_grad_enabled(recorded or tangents):
                results: Tensors = self._solve(problem, start, settings, callback)[0]
        elif plain:
            call = self, problem, start, settings, callback, dtype
            return _Direct.apply(call, *tensors[: len(self.problem_tensors)])
        else:
            results = self._transformable(self._inputs(problem, start, settings), callback)
        return _handed_out(results, dtype)

    def _transformable(self, inputs: Inputs, callback: Callback | None) -> Tensors:
        """Solve on detached inputs, and then give x and the dual their derivatives by the job."""
        # A callback cannot cross the dispatcher.
        solve = self._dispatch if callback is None else Job(lambda own: self._run(own, callback))
        results = dict(zip(self.results, solve(detached(inputs)), strict=True))
        results["x"], dual = self.job(inputs | results)
        if self.solver.dual_is_differentiable:
            results["dual"] = dual
        return list(results.values())

    def _inputs(self, problem: Problem, start: Pair, settings: Settings) -> Inputs:
        """The forward op's arguments by name, with the schedule as text."""
        code = "" if settings.schedule is None else settings.schedule.torchpd_code()
        inputs = dict(zip(self.fields, (*problem, *settings)))  # noqa: B905
        inputs.update(schedule=code, start_x=start.x, start_dual=start.dual)
        return inputs

    def _records(self, inputs: Inputs) -> tuple[Problem, Pair, Settings]:
        """The inverse of `_inputs`."""
        settings = _record(Settings, inputs | {"schedule": decode(inputs["schedule"])})
        start = Pair(inputs["start_x"], inputs["start_dual"])
        return _record(self.solver.problem, inputs), start, settings

    def _outcome(self, inputs: Inputs) -> tuple[Solution, Inputs]:
        """What the solver returned, from inputs that include the forward op's results."""
        saved = {name: inputs[name] for name in self.solver.saved if inputs[name] is not None}
        return _record(Solution, inputs), saved

    def _named(self, args: Sequence[object]) -> Inputs:
        """The arguments of either op by name."""
        return dict(zip(self.names, args, strict=False))

    def _dispatch(self, inputs: Inputs) -> Tensors:
        """Call the forward op."""
        return self.forward(*[inputs[name] for name in self.arguments])

    def _precision(self, problem: Problem) -> contextlib.AbstractContextManager[None]:
        """Turns autocast off, and TF32 too where the solver multiplies in float32."""
        device = problem[0].device
        return full_precision(device, self.solver.multiplies and widest_float(device).itemsize < 8)

    def _solve(
        self, problem: Problem, start: Pair, settings: Settings, callback: Callback | None
    ) -> tuple[Solution, Named]:
        """The solver's `solve`, at full precision."""
        with self._precision(problem):
            found, saved = self.solver.solve(problem, start, settings, callback)
        if settings.unrolled and found.x.requires_grad:  # its steps ran on harmless data
            found = found._replace(x=failing(found.status == int(Status.NOT_FINITE), found.x))
        return found, saved

    @torch.no_grad()
    def _run(self, inputs: Inputs, callback: Callback | None = None) -> Tensors:
        """The body of the forward op. Zeros stand for what the solver did not save."""
        solution, saved = self._solve(*self._records(detached(inputs)), callback)
        found = {**solution._asdict(), **saved}
        pairs = zip(self.results, self._fake(inputs), strict=True)
        return tuple(found[n].contiguous() if n in found else blank.zero_() for n, blank in pairs)

    def _fake(self, inputs: Inputs) -> Tensors:
        """Empty tensors like the forward op's results."""
        problem, _, settings = self._records(inputs)
        shapes, like = self.solver.shapes(problem, settings), problem[0]
        dtypes = dict.fromkeys(self.solver.saved, widest_float(like.device))
        dtypes.update(status=torch.int64, iterations=torch.int64)
        return tuple(
            like.new_empty(shapes.get(name, shapes["status"]), dtype=dtypes.get(name))
            for name in self.results
        )

    def _vmap(self, info: Any, in_dims: Sequence[int | None], *args: object) -> object:
        """Solves the mapped problems as one batch. A result that they share has size 1 there."""
        inputs = with_mapped_first(self._named(args), in_dims, self.job.unbatched)
        results = self.forward(*inputs.values())
        dims = tuple(0 if result.shape[0] == info.batch_size else None for result in results)
        return tuple(r if dim == 0 else r[0] for r, dim in zip(results, dims, strict=True)), dims

    def _attached(self, inputs: Inputs) -> Tensors:
        """x and the dual with a graph to the problem. Unrolled iterations are run again for it."""
        problem, start, settings = self._records(inputs)
        if settings.unrolled:
            solution, _ = self._solve(problem, start, settings._replace(on_failure="ignore"), None)
        else:
            solution, saved = self._outcome(inputs)
            if solution.x.numel():
                with self._precision(problem):
                    return self.solver.attached(problem, solution, saved, settings)
        return solution.x, solution.dual

    def save(self, ctx: Any, inputs: Sequence[object], output: Grads) -> None:
        """Keep the forward op's arguments and results for `pull_back`."""
        ctx.mark_non_differentiable(*output[1 + self.solver.dual_is_differentiable :])
        save_inputs(ctx, self._named([*inputs, *output]))

    def pull_back(
        self, ctx: Any, grad_x: Tensor | None, grad_dual: Tensor | None, *_: Any
    ) -> Grads:
        """The backward pass of the forward op."""
        wanted = self._named(ctx.needs_input_grad)
        needs = [name for name in wanted if wanted[name]]
        return tuple(map(self.gradients(saved_inputs(ctx), (grad_x, grad_dual), needs).get, wanted))

    def gradients(self, inputs: Inputs, grads: Grads, needs: Names) -> Named:
        """The needed gradients by name, through the job if they may be differentiated again."""
        if all(grad is None for grad in grads):
            return {}
        inputs.update(x=inputs["x"].detach(), dual=inputs["dual"].detach())
        rule = self.job.pull_back if _is_watched_backward(grads) else self._first_order
        return dict(zip(needs, rule(inputs, grads, needs), strict=True))

    def _first_order(self, inputs: Inputs, grads: Grads, needs: Names) -> Tensors:
        """The needed gradients without a graph, by the backward op."""
        grad_x, grad_dual = grads
        inputs = inputs | {
            "grad_x": torch.zeros_like(inputs["x"]) if grad_x is None else grad_x,
            "grad_dual": grad_dual if self.solver.dual_is_differentiable else None,
            "needs": [name in needs for name in self.inputs],
        }
        found = self.backward(*map(inputs.get, self.names))
        return [found[self.inputs.index(name)] for name in needs]

    def _run_backward(self, inputs: Inputs) -> Tensors:
        """The body of the backward op. The gradients that are not needed are empty."""
        needs = list(itertools.compress(self.inputs, inputs["needs"]))
        problem, _, settings = self._records(inputs)
        grads = Pair(inputs["grad_x"], inputs["grad_dual"])
        with torch.no_grad(), self._precision(problem):
            if settings.unrolled:
                with as_if_eager():
                    parts = fresh(self.job.gradients(inputs, grads, needs))
            else:
                own = self.solver.gradient(problem, *self._outcome(inputs), grads, needs, settings)
                parts = [own[name].sum_to_size(inputs[name].shape).contiguous() for name in needs]
        found = dict(zip(needs, parts, strict=True))
        return tuple(map(found.get, self.inputs, self._fake_gradients(inputs)))

    def _fake_gradients(self, inputs: Inputs) -> Tensors:
        """Empty tensors like the backward op's results."""
        pairs = zip(self.inputs, inputs["needs"], strict=True)
        return tuple(inputs["x"].new_empty(inputs[n].shape if need else 0) for n, need in pairs)
