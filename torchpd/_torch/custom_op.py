"""Registers a solver as a pair of torch.library ops, for compile, export and torch.func.

Ops take their arguments by position. Each is given its name on arrival, and goes by that.
"""

from __future__ import annotations

import contextlib
import typing
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Generic

import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import finite
from .._base.host import is_plain, transformed, widest_float
from .._base.precision import full_precision
from .._base.tangents import has_tangent
from .._methods.implicit import Grads, Tensors, pulled_back
from .._methods.settings import Settings
from .._solution import Callback, Solution, Status
from ..schedules._binding import decode
from . import objective
from .direct import Direct, handed_out
from .frozen_schedule import explain_missing_gradient
from .layer import poison
from .library import as_if_eager, define, differentiate
from .solver import Named, Pair, Problem, Solver
from .transforms import Job, with_mapped_first

Values = dict[str, Any]  # an op's arguments by name: tensors, plain values or None
Results = tuple[Tensor, ...]

_SCHEMA_TYPES: dict[object, str] = {kind: kind.__name__ for kind in (Tensor, float, int, bool, str)}
_SCHEMA_TYPES[float | None] = "float?"


def _schema(name: str, types: Mapping[str, str], results: int, defaults: Values) -> str:
    suffixes = {argument: f"={value!r}" for argument, value in defaults.items()}
    arguments = ", ".join(f"{kind} {key}{suffixes.get(key, '')}" for key, kind in types.items())
    return f"{name}({arguments}) -> ({', '.join(['Tensor'] * results)})"


def _detached(values: Values) -> Values:
    return {
        name: value.detach() if isinstance(value, Tensor) and value.requires_grad else value
        for name, value in values.items()
    }


class SolverOp(Generic[Problem]):
    """`order` lists the arguments as exported programs have them; see `_released`.

    Later fields of the problem follow, and need a default that means what those programs meant.
    """

    def __init__(self, solver: Solver[Problem], order: Sequence[str] = ()) -> None:
        hints = typing.get_type_hints(solver.problem) | typing.get_type_hints(Settings)
        types = {name: _SCHEMA_TYPES.get(hint, "Tensor?") for name, hint in hints.items()}
        types |= {"schedule": "str", "start_x": "Tensor?", "start_dual": "Tensor?"}
        types = {name: types[name] for name in (*order, *types)}
        self.solver, self.names, self.fields = solver, tuple(types), tuple(hints)
        self.tensors = tuple(name for name in types if types[name].startswith("Tensor"))
        self.problem_tensors = [name for name in solver.problem._fields if name in self.tensors]
        self.places = [solver.problem._fields.index(name) for name in self.problem_tensors]
        self.inputs = (*(name for name in types if types[name] == "Tensor"), "factors")
        # Those without batch dimensions: the learned factors, and a problem's optional tensors.
        self.unbatched = {name for name in hints if types[name] == "Tensor?"}
        self.results = (*Solution._fields, *solver.saved)
        given = solver.problem._field_defaults
        self.defaults = {name: given[name] for name in self.names[len(order) :] if order}
        schema = _schema(solver.name, types, len(self.results), self.defaults)
        self.forward = define(
            schema, self._run_op, self._fake, self._vmap, capturable=solver.capturable
        )
        types |= dict.fromkeys((*self.results, "grad_x", "grad_dual"), "Tensor?")
        self.backward_names = (*types, "needs")
        types["needs"] = "bool[]"
        schema = _schema(f"{solver.name}_backward", types, len(self.inputs), {})
        self.backward = define(
            schema,
            self._run_backward,
            self._fake_backward,
            self._vmap_backward,
            capturable=solver.capturable,
        )
        differentiate(self.forward, self._pull_back, self._save, lambda a: self._named(a).values())

    def __call__(
        self,
        problem: Problem,
        start: Pair,
        settings: Settings,
        callback: Callback | None,
        dtype: torch.dtype,
    ) -> Solution:
        """Solve, and return x and the dual in `dtype`."""
        if callback is not None:
            if torch.compiler.is_compiling():
                call = torch.compiler.disable(self.__call__)
                return call(problem, start, settings, callback, dtype)
            arguments.function("callback", callback)
        if settings.schedule is not None and settings.schedule.torchpd_code() is None:
            layer = getattr(problem, "layer", self.solver.layer)
            raise ValueError(
                f"P and Q of the schedule must be numbers in {layer}, got a matrix; pass its "
                "largest eigenvalue, or leave it out"
            )
        shown = None if callback is None else lambda step: callback(handed_out(step, dtype))
        tensors = [getattr(problem, name) for name in self.problem_tensors]
        found = self._solution(problem, tensors, start, settings, shown, dtype)
        x, dual = found.x, found.dual

        def values() -> objective.Values:
            own = [finite(part) if isinstance(part, Tensor) else part for part in problem]
            point = self.solver.problem(*own), finite(x), finite(dual)  # type: ignore
            value, lagrangian = self.solver.values(*point, not settings.unrolled)
            return objective.Values(
                poison(found.status == int(Status.NOT_FINITE), value), lagrangian
            )

        return objective.with_objective(
            found, values, [t for t in (*tensors, x, dual) if t is not None]
        )

    def _solution(
        self,
        problem: Problem,
        tensors: list[Tensor | None],
        start: Pair,
        settings: Settings,
        callback: Callback | None,
        dtype: torch.dtype,
    ) -> Solution:
        """Through the dispatcher only if something watches the call."""
        compiling, factors = torch.compiler.is_compiling(), settings.factors
        plain = not compiling and is_plain(*tensors, factors, *start)
        tangents = not compiling and has_tangent(*tensors, factors)
        wanted = torch.is_grad_enabled() and (
            not plain or any(t is not None and t.requires_grad for t in (*tensors, factors))
        )
        if not compiling and (settings.unrolled or (plain and not (wanted or tangents))):
            # Solvers skip derivatives under `no_grad`.
            with self._precision(problem), torch.set_grad_enabled(wanted or tangents):
                found = self.solver.solve(problem, start, settings, callback)[0]
            return handed_out(found, dtype)
        if factors is not None and not settings.unrolled:
            settings = Settings(*list(settings)[:-1], factors.detach())  # type: ignore
        if plain and not tangents:
            outcome: list[Tensor] = []  # spares autograd three results
            call = self, problem, start, settings, callback, dtype, outcome
            found = Solution(*Direct.apply(call, *tensors), *outcome)
        else:
            values = self._values(problem, start, settings)
            args = [values[name] for name in self.names]
            results = self.forward(*args) if compiling else self._transformable(values, callback)
            found = handed_out(results, dtype)
        if factors is None or settings.unrolled:
            return found
        return Solution(explain_missing_gradient(found.x, factors), *list(found)[1:])

    def _values(self, problem: Problem, start: Pair, settings: Settings) -> Values:
        code = "" if settings.schedule is None else settings.schedule.torchpd_code()
        values = dict(zip(self.fields, (*problem, *settings)))  # noqa: B905
        values.update(schedule=code, start_x=start.x, start_dual=start.dual)
        return values

    def _precision(self, problem: Problem) -> contextlib.AbstractContextManager[None]:
        device = problem[0].device
        return full_precision(device, self.solver.multiplies and widest_float(device).itemsize < 8)

    def _named(self, args: Sequence[object]) -> Values:
        """The dispatcher leaves out trailing arguments that have their default."""
        left_out = {name: self.defaults[name] for name in self.names[len(args) :]}
        return dict(zip(self.names, args, strict=False)) | left_out

    def _records(self, values: Values) -> tuple[Problem, Pair, Settings]:
        problem = self.solver.problem._make(values[name] for name in self.solver.problem._fields)
        values = values | {"schedule": decode(values["schedule"])}
        settings = Settings._make(values[name] for name in Settings._fields)
        return problem, Pair(values["start_x"], values["start_dual"]), settings

    def _outcome(self, values: Values) -> tuple[Solution, Named]:
        saved = {key: values[key] for key in self.solver.saved if values[key] is not None}
        return Solution._make(values[name].detach() for name in Solution._fields), saved

    def _run_op(self, *args: object, callback: Callback | None = None) -> Results:
        """Zeros stand for what the solver did not save."""
        problem, start, settings = self._records(_detached(self._named(args)))
        with torch.no_grad(), self._precision(problem):
            solution, saved = self.solver.solve(problem, start, settings, callback)
        found, blanks = {**solution._asdict(), **saved}, self._fake(*args)
        pairs = zip(self.results, blanks, strict=True)
        return tuple(found[n].contiguous() if n in found else blank.zero_() for n, blank in pairs)

    def _fake(self, *args: object) -> Results:
        problem, _, settings = self._records(self._named(args))
        shapes, like = self.solver.shapes(problem, settings), problem[0]
        dtypes = dict.fromkeys(self.solver.saved, widest_float(like.device))
        dtypes.update(status=torch.int64, iterations=torch.int64)
        return tuple(
            like.new_empty(shapes.get(name, shapes["status"]), dtype=dtypes.get(name))
            for name in self.results
        )

    def _backward_values(self, args: Sequence[object]) -> tuple[Values, list[str]]:
        values: Values = dict(zip(self.backward_names, args, strict=True))
        needs = zip(self.inputs, values["needs"], strict=True)
        return values, [name for name, need in needs if need]

    def _gradients(self, values: Values, needs: Sequence[str]) -> dict[str, Tensor]:
        problem, _, settings = self._records(values)
        grads = Pair(values["grad_x"], values["grad_dual"])
        with torch.no_grad(), self._precision(problem):
            if settings.unrolled:
                job, names = self._job(values)
                inputs, mask = [values[name] for name in names], [name in needs for name in names]
                with as_if_eager():
                    parts = [part.clone() for part in pulled_back(job.run, inputs, grads, mask)]
                found: Named = dict(zip([n for n in names if n in needs], parts, strict=True))
            else:
                found = self.solver.gradient(
                    problem, *self._outcome(values), grads, needs, settings
                )
        return {name: found[name].sum_to_size(values[name].shape).contiguous() for name in needs}

    def _run_backward(self, *args: object) -> Results:
        values, needs = self._backward_values(args)
        found = self._gradients(values, needs)
        return tuple(found[n] if n in needs else values["x"].new_empty(0) for n in self.inputs)

    def _attached(self, values: Values) -> Tensors:
        """x and the dual with a graph. Unrolled iterations are run again for it."""
        problem, start, settings = self._records(values)
        with self._precision(problem):
            if settings.unrolled:
                quiet = settings._replace(on_failure="ignore")
                return self.solver.solve(problem, start, quiet, None)[0][:2]
            solution, saved = self._outcome(values)
            if not solution.x.numel():
                return solution[:2]
            return self.solver.attached(problem, solution, saved, settings)

    def _job(self, values: Values) -> tuple[Job, list[str]]:
        """From the arguments and the results to x and the dual, and the names of its inputs."""
        names = [name for name in (*self.tensors, *self.results) if values[name] is not None]
        plain = {name: None if name in names else value for name, value in values.items()}

        def named(tensors: Tensors) -> Values:
            return plain | dict(zip(names, tensors, strict=True))

        def backward(tensors: Tensors, grads: Grads, needs: Sequence[bool]) -> Tensors:
            wanted = [name for name, need in zip(names, needs, strict=True) if need]
            found = self._first_order(named(tensors), grads, wanted)
            return [found[name] for name in wanted]

        def places(kind: Collection[str]) -> frozenset[int]:
            return frozenset(index for index, name in enumerate(names) if name in kind)

        outputs = slice(names.index("x"), names.index("x") + 2)
        job = Job(lambda t: self._attached(named(t)), lambda t: t[outputs], backward)
        return job._replace(
            mapped=places(Solution._fields), unbatched=places(self.unbatched)
        ), names

    def _fake_backward(self, *args: object) -> Results:
        values, needs = self._backward_values(args)
        return tuple(
            values["x"].new_empty(values[n].shape if n in needs else 0) for n in self.inputs
        )

    def _batched(self, values: Values, in_dims: Sequence[int | None]) -> Values:
        for (name, value), dim in zip(values.items(), in_dims, strict=False):
            if isinstance(value, Tensor):
                values[name] = with_mapped_first(value, dim, name in self.unbatched)
        return values

    def _vmap(self, info: Any, in_dims: Sequence[int | None], *args: object) -> object:
        values = self._batched(self._named(args), in_dims)
        results = self.forward(*values.values())
        dims = tuple(0 if result.shape[0] == info.batch_size else None for result in results)
        return tuple(r if dim == 0 else r[0] for r, dim in zip(results, dims, strict=True)), dims

    def _vmap_backward(self, info: Any, in_dims: Sequence[int | None], *args: object) -> object:
        values, needs = self._backward_values(args)
        values = self._batched(values, in_dims)
        # Each mapped entry gets its own gradient, also of inputs that the entries share.
        for name in {*needs, *Solution._fields, "grad_x", "grad_dual"} - self.unbatched:
            if values[name] is not None:
                values[name] = values[name].expand(info.batch_size, *values[name].shape[1:])
        return self.backward(*values.values()), tuple(
            0 if n in needs else None for n in self.inputs
        )

    def _save(self, ctx: Any, inputs: Sequence[object], output: Sequence[Tensor | None]) -> None:
        constant = output[1 + self.solver.dual_is_differentiable :]
        ctx.mark_non_differentiable(*(part for part in constant if part is not None))
        ctx.set_materialize_grads(False)
        ctx.plain = self._named(inputs)
        ctx.save_for_backward(*(ctx.plain.pop(name) for name in self.tensors), *output)

    def _first_order(self, values: Values, grads: Grads, needs: Sequence[str]) -> Named:
        values = _detached(values)
        values["grad_x"] = torch.zeros_like(values["x"]) if grads[0] is None else grads[0].detach()
        values["grad_dual"] = grads[1] if self.solver.dual_is_differentiable else None
        if is_plain(*values.values()):
            return self._gradients(values, needs)
        values["needs"] = [name in needs for name in self.inputs]
        found = self.backward(*(values[name] for name in self.backward_names))
        return dict(zip(self.inputs, found, strict=True))

    def gradients(self, values: Values, grads: Grads, needs: Collection[str]) -> dict[str, Any]:
        """Under any transform, and with a graph if grad mode is on."""
        needs = [name for name in self.inputs if name in needs]
        if not (torch.is_grad_enabled() or transformed() or has_tangent(*grads)):
            return dict(self._first_order(values, grads, needs))
        job, names = self._job(values)
        inputs = [values[n].detach() if n in self.results else values[n] for n in names]
        parts = job.pull_back(inputs, grads[:2], [name in needs for name in names])
        return dict(zip(names, parts, strict=True))

    def _pull_back(self, ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        if grads[0] is None and grads[1] is None:
            return (None,) * len(self.names)
        tensors = zip((*self.tensors, *self.results), ctx.saved_tensors, strict=True)
        needs = [name for name, need in zip(self.names, ctx.needs_input_grad, strict=False) if need]
        found = self.gradients(ctx.plain | dict(tensors), grads, needs)
        return tuple(found[name] if name in needs else None for name in self.names)

    def _transformable(self, values: Values, callback: Callback | None) -> Results:
        args = [values[name] for name in self.names]
        # Also those that require no gradient, which may still have a tangent.
        args = [arg.detach() if isinstance(arg, Tensor) else arg for arg in args]
        if callback is None:
            results = self.forward(*args)
        else:
            places = [index for index, arg in enumerate(args) if isinstance(arg, Tensor)]

            def watched(tensors: Tensors) -> Results:
                given = dict(enumerate(args)) | dict(zip(places, tensors, strict=True))
                return self._run_op(*given.values(), callback=callback)

            results = Job(watched)(*(args[index] for index in places))
        values = values | dict(zip(self.results, results, strict=True))
        job, names = self._job(values)
        x, dual = job(*(values[name] for name in names))
        return x, dual if self.solver.dual_is_differentiable else results[1], *results[2:]
