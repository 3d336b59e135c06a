"""Layers whose problem is made of parts, under compile, export, `torch.func` and forward mode.

Each of those runs the eager layer on plain tensors. A derivative solves again from the solution.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from .._base.batch import finite
from .._base.closures import swapped, with_captured
from .._base.host import TRACES_OBJECTS, any_true, is_watched, transformed, watched_now
from .._base.memory import require_arrays
from .._base.part import Convert, Part, converted
from .._base.tangents import barrier, in_forward_mode
from .._methods.implicit import Tensors, pulled_back
from .._solution import Callback, Solution, Status
from ..schedules import Learned
from . import traced_algebra  # noqa: F401
from .layer import initial_point, poison
from .library import as_if_eager, define, differentiate
from .objective import Values, with_objective
from .options import Options
from .packing import Packed, pack, unpack
from .solver import Pair
from .transforms import Job


class Family(NamedTuple):
    """Both take the layer's arguments, its options and a start. `blank` gives only the shapes."""

    solve: Callable[[Any, Options, Pair, Callback | None], Solution]
    blank: Callable[[Any, Options, Pair], Solution]


_FAMILIES: dict[str, Family] = {}


def _failed(broken: Tensor, values: Tensor) -> Tensor:
    """NaN in these problems, and so is their gradient if the loss uses them."""
    values = poison(broken, values) if values.numel() else values
    if values.requires_grad:
        values.register_hook(lambda g: g if g is None else g.where(g == 0, poison(broken, g)))
    return values


def _copied(tensor: Tensor) -> Tensor:
    if tensor.layout == torch.strided:
        require_arrays(2, [tensor.shape], tensor, "the data and its copy")
    return tensor.clone()


def _leaves(arguments: Any) -> tuple[list[Tensor], bool]:
    """The tensors, and whether none of the user's code comes with them."""
    tensors: list[Tensor] = []
    is_built_in = True
    for leaf in tree_leaves(arguments):
        if isinstance(leaf, Part):
            tensors += leaf.torchpd_tensors("").values()
        tensors += [leaf] * isinstance(leaf, Tensor)
        is_built_in &= leaf.torchpd_is_built_in() if isinstance(leaf, Part) else not callable(leaf)
    return tensors, is_built_in


def _isolated(
    family: Family, arguments: Any, options: Options, start: Pair, callback: Callback | None
) -> Solution:
    """A gradient sees neither a later change of the data, nor the NaN of another problem."""

    def solved(convert: Convert, callback: Callback | None, **changes: Any) -> Solution:
        own = tree_map_only((Tensor, Part), lambda part: converted(part, convert), arguments)
        return family.solve(own, cast(Options, options | changes), start, callback)

    if not torch.is_grad_enabled():
        return family.solve(arguments, options, start, callback)
    tensors, is_built_in = _leaves(arguments) if options["tol"] == 0 else ([], True)
    if options["tol"] == 0 and (is_watched() or not all(t.is_cpu for t in tensors)):
        if callback or not (is_built_in and any(t.requires_grad for t in tensors)):
            return solved(_copied, callback)
        # Fixed steps never wait for a device, so one step finds the NaN and all run without it.
        with torch.no_grad():
            broken = solved(_copied, None, max_iter=1).status == int(Status.NOT_FINITE)
        clean = solved(finite, None)
        status = clean.status.masked_fill(broken, int(Status.NOT_FINITE))
        found = clean._replace(status=status, residual=poison(broken, clean.residual))
    else:
        found = solved(_copied, callback)
        broken = found.status == int(Status.NOT_FINITE)
        if not (_flat(found)[-1].requires_grad and any_true(broken)):
            return found
        try:
            clean = solved(finite, None)
        except ValueError:  # a zero may make no sense where the NaN was
            return found
    x, dual = tree_map_only(Tensor, functools.partial(_failed, broken), clean[:2])
    found = found._replace(x=x, dual=dual)
    return with_objective(found, lambda: Values(_failed(broken, clean.objective), None), [])


def register(name: str, family: Family) -> None:
    _FAMILIES[name] = family._replace(solve=functools.partial(_isolated, family))


def _call(packed: Packed) -> tuple[Family, tuple[Any, Options, Pair]]:
    name, arguments, options, start = unpack(packed)
    return _FAMILIES[name], (arguments, cast(Options, dict(options)), Pair(*start))


def _flat(found: Solution) -> list[Tensor]:
    """With x last, since it may be a tuple."""
    return [*found[1:], *(found.x if isinstance(found.x, tuple) else [found.x])]


def _solution(flat: Tensors) -> Solution:
    return Solution(flat[4] if len(flat) == 5 else tuple(flat[4:]), *flat[:4])


def _again(packed: Packed, flat: Tensors) -> Solution:
    family, (arguments, options, start) = _call(packed)
    converges = options["tol"] != 0 and options["backward"] == "implicit"
    if converges and not isinstance(options["schedule"], Learned):
        start = Pair(*_solution(flat)[:2])
    return family.solve(arguments, options, start, None)


def _under_transforms(packed: Packed, callback: Callback | None) -> Solution:
    captured: list[Tensor] = []
    if packed.objects:
        plain = [torch.zeros(t.shape, dtype=t.dtype, device=t.device) for t in packed.tensors]
        family, call = _call(packed._replace(tensors=plain))
        captured = with_captured(lambda: family.blank(*call), watched_now())[1]
    inputs, explicit = [*packed.tensors, *captured], len(packed.tensors)

    def job(function: Callable[[Packed, Tensors], Tensors]) -> Job:
        def run(tensors: Tensors) -> Tensors:
            with swapped({}, captured, tensors[explicit : len(inputs)]):
                own = packed._replace(tensors=tensors[:explicit])
                return function(own, tensors[len(inputs) :])

        return Job(run)

    def solve(own: Packed, _: Tensors) -> Tensors:
        family, call = _call(own)
        return _flat(family.solve(*call, callback))

    def attached(own: Packed, flat: Tensors) -> Tensors:
        dual, _, _, _, *x = _flat(_again(own, flat))
        return dual, *x

    flat = job(solve)(*(tensor.detach() for tensor in inputs))
    known = job(attached)._replace(quick=lambda t: (t[len(inputs)], *t[len(inputs) + 4 :]))
    dual, *x = known(*inputs, *flat)
    objective = job(lambda own, flat: [_again(own, flat).objective])
    found = _solution([dual, *flat[1:4], *x])
    return with_objective(found, lambda: Values(objective(*inputs, *flat)[0], None), [])


def _run(*packed: Any) -> list[Tensor]:
    family, call = _call(Packed(*packed))
    with as_if_eager(), torch.no_grad():
        found = family.solve(*call, None)
        return [
            t.clone(memory_format=torch.contiguous_format) for t in (*_flat(found), found.objective)
        ]


def _fake(*packed: Any) -> list[Tensor]:
    family, call = _call(Packed(*packed))
    found = family.blank(*call)
    return [t.new_empty(t.shape) for t in (*_flat(found), found.residual)]


def _run_backward(*args: Any) -> list[Tensor]:
    packed, (results, grads, needs) = Packed(*args[:4]), args[4:]

    def outputs(tensors: Tensors) -> Tensors:
        found = _again(packed._replace(tensors=tensors), results[:-1])
        return [*_flat(found), found.residual if grads[-1] is None else found.objective]

    with as_if_eager(), torch.no_grad():
        parts = pulled_back(outputs, [t.detach() for t in packed.tensors], grads, needs)
    return [part.clone(memory_format=torch.contiguous_format) for part in parts]


def _fake_backward(text: str, tensors: Tensors, *rest: Any) -> list[Tensor]:
    return [t.new_empty(t.shape) for t, need in zip(tensors, rest[-1], strict=True) if need]


def _one_by_one(name: str, info: Any, in_dims: Sequence[Any], *args: Any) -> object:
    def entry(arg: Any, dims: Any, index: int) -> Any:
        if not isinstance(dims, (list, tuple)):
            return arg
        return [t if d is None else t.select(d, index) for t, d in zip(arg, dims, strict=True)]

    op, pairs = getattr(torch.ops.torchpd, name), list(zip(args, in_dims, strict=False))
    each = [op(*(entry(*pair, index) for pair in pairs)) for index in range(info.batch_size)]
    return [torch.stack(parts) for parts in zip(*each, strict=True)], [0] * len(each[0])


_PACKED = "str text, Tensor[] tensors, float[] floats, SymInt[] integers"
_op = define(
    f"stated({_PACKED}) -> Tensor[]", _run, _fake, functools.partial(_one_by_one, "stated")
)
_backward_op = define(
    f"stated_backward({_PACKED}, Tensor[] results, Tensor?[] grads, bool[] needs) -> Tensor[]",
    _run_backward,
    _fake_backward,
    functools.partial(_one_by_one, "stated_backward"),
)


def _save(ctx: Any, inputs: Sequence[Any], output: Tensors) -> None:
    ctx.text, tensors, ctx.floats, ctx.integers = inputs
    ctx.needs = [tensor.requires_grad for tensor in tensors]
    ctx.mark_non_differentiable(*output[1:4])
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*tensors, *output)


def _pull_back(ctx: Any, grads: list[Tensor | None]) -> tuple[object, ...]:
    tensors, results = ctx.saved_tensors[: len(ctx.needs)], ctx.saved_tensors[len(ctx.needs) :]
    numbers = ctx.floats, ctx.integers
    with torch.no_grad():
        parts = iter(_backward_op(ctx.text, tensors, *numbers, results, grads, ctx.needs))
    once = barrier(
        "An exported layer", *results[:1], *tensors, *(g for g in grads if g is not None)
    )
    gradients = [next(parts) + once if need else None for need in ctx.needs]
    return None, gradients, *([] if not values else None for values in numbers)


differentiate(_op, _pull_back, _save)


def _eagerly(call: tuple[Any, ...], options: Options, callback: Callback | None) -> Solution:
    name, arguments, _, start = call
    if transformed() or in_forward_mode():
        return _under_transforms(pack(call), callback)
    return _FAMILIES[name].solve(arguments, options, start, callback)


def solve_stated(
    name: str, arguments: object, options: Options, warm_start: object, callback: Callback | None
) -> Solution:
    call = name, arguments, list(options.items()), Pair(*initial_point(warm_start))
    if not torch.compiler.is_compiling():
        return _eagerly(call, options, callback)
    packed = pack(call) if TRACES_OBJECTS and callback is None else None
    if packed is None or packed.objects or not packed.tensors:
        return torch.compiler.disable(_eagerly)(call, options, callback)
    results = _op(packed.text, packed.tensors, packed.floats, packed.integers)
    return with_objective(_solution(results[:-1]), lambda: Values(results[-1], None), [])
