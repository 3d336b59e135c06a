"""From the arguments of `LALM` or `LADMM` to a problem, a route and a `Solution`."""

from __future__ import annotations

import functools
from typing import Any

import torch
from torch import Tensor

from .._base import arguments
from .._base.precision import full_precision, keep_precision_backward
from .._methods.planning import Recipe
from .._methods.problem import Problem
from .._solution import Callback, Solution
from .._sums.in_blocks import solve_eagerly
from .._torch.layer import checked_start
from .._torch.objective import with_objective
from .._torch.options import Defaults, Options, resolved
from .._torch.solver import Pair
from ..operators import Scaling
from ..operators._composite import as_operator
from .assembly import BlockParts, Hints, assemble, device_of, exact_term, smooth_term
from .from_blocks import Restated
from .objective import values_of
from .routing import cheapest_route

_DEFAULTS = Defaults(tol=(1e-5, 1e-9), backward_tol=(1e-3, 1e-7), max_iter=20_000)


def of_lalm(f: Any, g: Any, A: Any, b: Any) -> list[BlockParts]:
    if A is None and b is not None:
        raise ValueError(
            "b was given without A; pass both, or neither and the shape of x as shape="
        )
    operator = Scaling(0.0) if A is None else as_operator("A", A)
    parts = BlockParts(("A", "g", "f"), operator, exact_term("g", g), smooth_term("f", f))
    return [parts.with_logarithms_exact()]


def of_ladmm(f: Any, g: Any, h: Any, B: Any, C: Any, b: Any) -> list[BlockParts]:
    if B is None and f is not None:
        raise ValueError("f was given without B; pass both or neither")
    z = as_operator("C", C), exact_term("g", g), smooth_term("h", h)
    parts = [BlockParts(("C", "g", "h"), *z).with_logarithms_exact()]
    if B is not None:
        parts.insert(0, BlockParts(("B", "f", ""), as_operator("B", B), exact_term("f", f)))
    return parts


def _read(call: Any, start: Pair) -> tuple[Recipe, list[BlockParts], Any, Hints, tuple[Any, ...]]:
    """Also b, and a start for each block."""
    recipe, (ndim, shape, given), variables = Recipe(*call[0]), call[1:], start.x
    parts = (of_lalm if recipe.algorithm == "LALM" else of_ladmm)(*given)
    if variables is None or recipe.algorithm == "LALM":
        starts = (variables,) * len(parts)
    elif isinstance(variables, tuple | list) and len(variables) == 2:
        starts = tuple(variables[-len(parts) :])
    else:
        raise TypeError(
            "warm_start must be a Solution of LADMM or a pair (y, z), of which either may be "
            f"None, got {arguments.describe(variables)}"
        )
    return recipe, parts, given[-1], Hints.checked(ndim, shape, starts[-1]), starts


def _presented(found: Solution, recipe: Recipe, dtype: torch.dtype) -> Solution:
    x = [variable.to(dtype) for variable in found.x]
    if recipe.algorithm == "LADMM" and len(x) == 1:
        x.insert(0, x[0].new_zeros(*found.status.shape, 0))
    shown = x[0] if recipe.algorithm == "LALM" else tuple(x)
    residual = found.residual.to(arguments.working_dtype(dtype))
    return found._replace(x=shown, dual=found.dual.to(dtype), residual=residual)


def _confined(
    problem: Problem, recipe: Recipe, dtype: torch.dtype, tol: float, found: Solution
) -> Solution:
    if tol:
        pairs = zip(problem.blocks, found.x, strict=True)
        found = found._replace(x=[block.confined(x, dtype) for block, x in pairs])
    return _presented(found, recipe, dtype)


def _zeros(problem: Problem) -> Solution:
    batch, point = problem.batch(), problem.point(tuple(block.zero for block in problem.blocks))
    return Solution(point.variables, point.dual, batch.long(), batch.long(), batch)


def blank(call: Any, options: Options, start: Pair) -> Solution:
    recipe, parts, b, hints, _ = _read(call, start)
    problem, dtype, _ = assemble(parts, b, hints)
    return _presented(_zeros(problem), recipe, dtype)


def solve(call: Any, options: Options, warm: Pair, callback: Callback | None) -> Solution:
    if callback is not None:
        arguments.function("callback", callback)
    recipe, parts, b, hints, given = _read(call, warm)
    plain = recipe.method == "auto" and not recipe.average and callback is None
    plain = plain and options["schedule"] is None and options["tol"] != 0
    routed = plain and options["backward"] == "implicit"
    with full_precision(device_of(parts, b, hints)):
        # Only Algorithms 1 and 2 work in float64, so the problem is assembled again for them.
        problem, dtype, faults = assemble(parts, b, hints, widen=not routed)
        settings, route = resolved(options, _DEFAULTS, dtype, problem.blocks[0].zero), None
        if routed:
            restated = Restated(recipe.algorithm, problem, has_b=isinstance(b, Tensor) or bool(b))
            pieces = restated.pieces._replace(has_backward_tol=options["backward_tol"] is not None)
            if not (route := cheapest_route(pieces, settings)):
                problem, dtype, faults = assemble(parts, b, hints)
        assert problem.b is not None
        starts = [
            checked_start("warm_start.x", x, block.zero.shape, block.zero)
            for block, x in zip(problem.blocks, given, strict=True)
        ]
        start = starts, checked_start("warm_start.dual", warm.dual, problem.b.shape, problem.b)
        present = functools.partial(_confined, problem, recipe, dtype, settings.tol)
        if route:
            arguments.refuse_faults(faults)
            found = route.solve(restated.start(*start), settings)
            solution = present(restated.restored(found, settings.tol))
        else:
            rest = start, settings, present, callback
            solution = solve_eagerly(recipe.algorithm, problem, recipe, faults, *rest, strict=True)
    x, dual = solution.x if isinstance(solution.x, tuple) else (solution.x,), solution.dual
    if settings.unrolled:
        keep_precision_backward(*x, dual)
    read: list[Tensor] = [*x, dual, problem.b]
    for block in parts:
        for part in (block.operator, *(term for _, term in block.terms())):
            read += part.torchpd_tensors("").values()
    return with_objective(
        solution, lambda: values_of(problem, x[-len(parts) :], dual, not settings.unrolled), read
    )
