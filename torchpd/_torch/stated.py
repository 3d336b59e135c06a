"""Layers whose problem is made of parts, under compile, export, `torch.func` and forward mode.

Each of those runs the eager layer on plain tensors. A derivative solves again from the solution.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.batch import finite
from .._base.closures import swapped, with_captured
from .._base.host import TRACES_OBJECTS, any_true, is_watched, transformed, watched_now
from .._base.memory import require_arrays
from .._base.part import Convert, converted, is_built_in, tensors_in
from .._base.tangents import barrier, in_forward_mode
from .._base.trees import tree_leaves, tree_map
from .._methods.implicit import Tensors, pulled_back
from .._solution import Callback, Solution, Status
from ..schedules import Learned
from . import traced_algebra  # noqa: F401
from .layer import initial_point, poison
from .library import as_if_eager, define, fresh, register_autograd
from .objective import Values, failing, with_objective
from .options import Options
from .packing import Packed, pack, unpack
from .solver import Pair
from .transforms import Inputs, Job, detached, listed, numbered, save_inputs, saved_inputs


class Family(NamedTuple):
    """A layer's eager functions of its arguments, its options and a start.

    `blank` does not solve: it gives a `Solution` of the right shapes.
    """

    solve: Callable[[Any, Options, Pair, Callback | None], Solution]
    blank: Callable[[Any, Options, Pair], Solution]


_FAMILIES: dict[str, Family] = {}


def register(name: str, family: Family) -> None:
    """Make a family known under the name by which exported programs call it."""
    _FAMILIES[name] = family


def _copied(tensor: Tensor) -> Tensor:
    """A clone, or an error that names its size if it cannot fit."""
    if tensor.layout == torch.strided:
        require_arrays(2, [tensor.shape], tensor, "the data and its copy")
    return tensor.clone()


def _with_failures(clean: Solution, broken: Tensor, found: Solution) -> Solution:
    """`found` with x, dual and objective from a solve on finite data, but NaN where `broken`."""
    x, dual = tree_map(functools.partial(failing, broken), (clean.x, clean.dual))
    found = found._replace(x=x, dual=dual)
    return with_objective(found, lambda: Values(failing(broken, clean.objective), None), [])


class _StatedCall:
    """One call of a family's layer, from the form in which `solve_stated` packs it."""

    def __init__(self, name: str, arguments: Any, options: Any, start: Any) -> None:
        self.family, self.arguments, self.start = _FAMILIES[name], arguments, Pair(*start)
        self.options: Any = dict(options)

    def blank(self) -> Solution:
        """A `Solution` of the right shapes."""
        return self.family.blank(self.arguments, self.options, self.start)

    def _solve_on(self, convert: Convert, callback: Callback | None, **changes: Any) -> Solution:
        """Solve with `convert` applied to each tensor of the problem, and some options changed."""
        own = tree_map(lambda leaf: converted(leaf, convert), self.arguments)
        return self.family.solve(own, self.options | changes, self.start, callback)

    def solve(self, callback: Callback | None = None) -> Solution:
        """Solve so that gradients see neither a later change of the data nor another problem's NaN.

        Copies prevent the first. For the second, a batch with NaN is solved again on finite data.
        """
        if not torch.is_grad_enabled():
            return self.family.solve(self.arguments, self.options, self.start, callback)
        if self.options["tol"] == 0:
            tensors = tensors_in(self.arguments)
            if is_watched() or not all(tensor.is_cpu for tensor in tensors):
                return self._solve_without_waiting(tensors, callback)
        found = self._solve_on(_copied, callback)
        broken = found.status == int(Status.NOT_FINITE)
        if not (_flat(found)[-1].requires_grad and any_true(broken)):
            return found
        try:
            return _with_failures(self._solve_on(finite, None), broken, found)
        except ValueError:  # a zero may make no sense where the NaN was
            return found

    def _solve_without_waiting(self, tensors: Tensors, callback: Callback | None) -> Solution:
        """Fixed steps must not read the device, so one step finds the NaN and all run without it.

        The user's own code, a callback included, must not see that extra step.
        """
        is_own = callback is None and all(map(is_built_in, tree_leaves(self.arguments)))
        if not (is_own and any(tensor.requires_grad for tensor in tensors)):
            return self._solve_on(_copied, callback)
        with torch.no_grad():
            broken = self._solve_on(_copied, None, max_iter=1).status == int(Status.NOT_FINITE)
        clean = self._solve_on(finite, None)
        status = clean.status.masked_fill(broken, int(Status.NOT_FINITE))
        found = clean._replace(status=status, residual=poison(broken, clean.residual))
        return _with_failures(clean, broken, found)


def _flat(found: Solution) -> list[Tensor]:
    """The tensors of a `Solution` as a list. Those of x come last, since there may be several."""
    return [found.dual, found.status, found.iterations, found.residual, *tree_leaves(found.x)]


def _solution(flat: Tensors) -> Solution:
    """The inverse of `_flat`."""
    dual, status, iterations, residual, *x = flat
    return Solution(x[0] if len(x) == 1 else tuple(x), dual, status, iterations, residual)


def _solve_again(packed: Packed, earlier: Solution) -> Solution:
    """Repeat a solve for the sake of its graph, warm-started if the start cannot change x."""
    call = _StatedCall(*unpack(packed))
    converges = call.options["tol"] != 0 and call.options["backward"] == "implicit"
    if converges and not isinstance(call.options["schedule"], Learned):
        call.start = Pair(earlier.x, earlier.dual)
    return call.solve()


def _under_transforms(packed: Packed, callback: Callback | None) -> Solution:
    """Solve under `torch.func` or forward mode: once for the values, and again per derivative."""
    captured: list[Tensor] = []
    if packed.objects:  # the user's code may close over tensors that a transform follows
        plain = [torch.zeros(t.shape, dtype=t.dtype, device=t.device) for t in packed.tensors]
        call = _StatedCall(*unpack(packed._replace(tensors=plain)))
        captured = with_captured(call.blank, watched_now())[1]

    def job(select: Callable[[Solution], Tensors], quick: Any = None) -> Job:
        """`select` of a solve on the job's inputs, which is a repeat if they hold its results."""

        def run(given: Inputs) -> Tensors:
            own = packed._replace(tensors=listed("tensor", given))
            with swapped({}, captured, listed("captured", given)):
                if results := listed("result", given):
                    return select(_solve_again(own, _solution(results)))
                return select(_StatedCall(*unpack(own)).solve(callback))

        return Job(run, quick)

    def point(found: Solution) -> Tensors:
        return found.dual, *tree_leaves(found.x)

    inputs = numbered("tensor", packed.tensors) | numbered("captured", captured)
    flat = job(_flat)(detached(inputs))
    inputs |= numbered("result", flat)
    dual, *x = job(point, lambda given: point(_solution(listed("result", given))))(inputs)
    objective = job(lambda found: [found.objective])
    found = _solution([dual, *flat[1 : -len(x)], *x])
    return with_objective(found, lambda: Values(objective(inputs)[0], None), [])


def _run(*packed: Any) -> list[Tensor]:
    """The body of the forward op: the flat solution, and then its objective."""
    with as_if_eager(), torch.no_grad():
        found = _StatedCall(*unpack(Packed(*packed))).solve()
        return fresh([*_flat(found), found.objective])


def _fake(*packed: Any) -> list[Tensor]:
    """Empty tensors like the forward op's results. The residual is shaped like the objective."""
    found = _StatedCall(*unpack(Packed(*packed))).blank()
    return [t.new_empty(t.shape) for t in (*_flat(found), found.residual)]


def _run_backward(*args: Any) -> list[Tensor]:
    """The body of the backward op: the gradients of the packed tensors that `needs` marks."""
    *packed, results, grads, needs = args
    given = Packed(*packed)

    def outputs(tensors: Tensors) -> Tensors:
        found = _solve_again(given._replace(tensors=tensors), _solution(results[:-1]))
        # The objective is worked out only if it has a gradient.
        return [*_flat(found), found.residual if grads[-1] is None else found.objective]

    with as_if_eager(), torch.no_grad():
        return fresh(pulled_back(outputs, detached(given.tensors), grads, needs))


def _fake_backward(text: str, tensors: Tensors, *rest: Any) -> list[Tensor]:
    """Empty tensors like the backward op's results. Its last argument is `needs`."""
    return [t.new_empty(t.shape) for t, need in zip(tensors, rest[-1], strict=True) if need]


_PACKED = "str text, Tensor[] tensors, float[] floats, SymInt[] integers"
_op = define(f"stated({_PACKED}) -> Tensor[]", _run, _fake)
_backward_op = define(
    f"stated_backward({_PACKED}, Tensor[] results, Tensor?[] grads, bool[] needs) -> Tensor[]",
    _run_backward,
    _fake_backward,
)


def _save(ctx: Any, inputs: Sequence[Any], output: Tensors) -> None:
    """Keep the forward op's arguments and results for `_pull_back`."""
    ctx.text, tensors, *ctx.numbers = inputs
    ctx.mark_non_differentiable(*output[1:4])  # status, iterations and residual
    save_inputs(ctx, numbered("tensor", tensors) | numbered("result", output))


def _pull_back(ctx: Any, grads: list[Tensor | None]) -> tuple[object, ...]:
    """The forward op's backward pass, whose gradients raise if they are differentiated again."""
    saved, (_, needs, *_) = saved_inputs(ctx), ctx.needs_input_grad
    tensors, results = listed("tensor", saved), listed("result", saved)
    with torch.no_grad():
        parts = iter(_backward_op(ctx.text, tensors, *ctx.numbers, results, grads, needs))
    once = barrier("An exported layer", results[0], *tensors, *tensors_in(grads))
    gradients = [next(parts) + once if need else None for need in needs]
    # Torch takes an empty list for one of tensors, and then wants a list of gradients.
    return None, gradients, *(None if values else [] for values in ctx.numbers)


register_autograd(_op, _pull_back, setup_context=_save)


def _eagerly(call: tuple[Any, ...], callback: Callback | None) -> Solution:
    """Solve outside any compiled graph."""
    if transformed() or in_forward_mode():
        return _under_transforms(pack(call), callback)
    return _StatedCall(*call).solve(callback)


def solve_stated(
    name: str, arguments: object, options: Options, warm_start: object, callback: Callback | None
) -> Solution:
    """Solve with the family of that name. A compiler gets one op, if the problem can be packed."""
    call = name, arguments, list(options.items()), initial_point(warm_start)
    if not torch.compiler.is_compiling():
        return _eagerly(call, callback)
    packed = pack(call) if TRACES_OBJECTS and callback is None else None
    if packed is None or packed.objects or not packed.tensors:
        return torch.compiler.disable(_eagerly)(call, callback)
    *flat, objective = _op(packed.text, packed.tensors, packed.floats, packed.integers)
    return with_objective(_solution(flat), lambda: Values(objective, None), [])
