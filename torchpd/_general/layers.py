"""`LALM` and `LADMM`: the paper's problems (5) and (13), stated from terms and operators."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from torch import Tensor
from typing_extensions import Unpack

from .._base import arguments
from .._base.batch import Scalar
from .._base.part import converted
from .._base.precision import full_precision, keep_precision_backward
from .._methods.planning import Recipe
from .._methods.problem import Block, Problem
from .._solution import Callback, Solution
from .._sums.in_blocks import solve_eagerly
from .._torch.entry import entry
from .._torch.layer import Layer, checked_start
from .._torch.objective import with_objective
from .._torch.options import Defaults, Options, one_of, optional, resolved
from .._torch.solver import Pair
from .._torch.stated import Family, register, solve_stated
from ..operators._composite import OperatorLike
from ..terms._base import Term
from .as_blocks import may_widen
from .assembly import StatedBlocks
from .from_blocks import Restated, values_of_blocks
from .routing import cheapest_route
from .shapes import Shape

OperatorOrNone = OperatorLike | None
Rhs = Scalar | None
Exact = Term | None
Linearized = Term | Callable[[Tensor], Tensor] | None

_DEFAULTS = Defaults(tol=(1e-5, 1e-9), backward_tol=(1e-3, 1e-7), max_iter=20_000)


def _read(call: Any, starts: Any) -> tuple[Recipe, StatedBlocks, Any]:
    """Returns how to solve, what to solve, and the given start of each block."""
    keywords, *statement = call
    recipe = Recipe(*keywords)
    if starts is None or recipe.algorithm == "LALM":
        starts = None, starts
    elif not (isinstance(starts, tuple | list) and len(starts) == 2):
        raise TypeError(
            "warm_start must be a Solution of LADMM or a pair (y, z), of which either may be "
            f"None, got {arguments.describe(starts)}"
        )
    stated = StatedBlocks(recipe.algorithm, *statement, start=starts[-1])  # type: ignore[misc]
    return recipe, stated, starts[-len(stated.problem.blocks) :]


def _presented(stated: StatedBlocks, tol: float, found: Solution) -> Solution:
    """Returns it in the layer's form and dtype. A converged x meets its bounds exactly."""
    pairs = zip(stated.problem.blocks, found.x, strict=True)
    variables = [block.confined(x, stated.dtype) if tol else x for block, x in pairs]
    dual, residual = found.dual.to(stated.dtype), found.residual.to(stated.problem.b)
    return found._replace(x=stated.shown_x(variables), dual=dual, residual=residual)


def _widened(problem: Problem) -> Problem:
    """Returns it in float64 where that may be, for Algorithms 1 and 2."""
    blocks = []
    for block in problem.blocks:
        parts = block.operator, block.term, block.smooth
        if not may_widen(block.zero, parts):
            return problem
        zero, operator, term, smooth = converted((block.zero, *parts), Tensor.double)
        blocks.append(Block(operator, zero, block.batch_ndim, term=term, smooth=smooth))
    return Problem(tuple(blocks), converted(problem.b, Tensor.double))


def _blank(call: Any, options: Options, start: Pair) -> Solution:
    """Returns a `Solution` of the right shapes and dtypes, without solving."""
    stated = _read(call, start.x)[1]
    zeros, batch = [block.zero for block in stated.problem.blocks], stated.problem.batch()
    found = Solution(zeros, stated.problem.b, batch.long(), batch.long(), batch)
    return _presented(stated, 0.0, found)


def _solve_call(call: Any, options: Options, warm: Pair, callback: Callback | None) -> Solution:
    """Solves by the cheapest route, unless the call asks for the paper's own iterates."""
    recipe, stated, given = _read(call, warm.x)
    problem, route = stated.problem, None
    settings = resolved(options, _DEFAULTS, stated.dtype, problem.b)
    present = functools.partial(_presented, stated, settings.tol)
    with full_precision(problem.b.device):
        if (
            settings.may_reroute
            and recipe.method == "auto"
            and not recipe.average
            and callback is None
        ):
            restated = Restated(stated)
            pieces = restated.pieces._replace(has_backward_tol=options["backward_tol"] is not None)
            route = cheapest_route(pieces, settings)
        if route is None:
            problem = _widened(problem)  # a learned schedule's factors need its dtype
            settings = resolved(options, _DEFAULTS, stated.dtype, problem.b)  # type: ignore
        starts = [
            checked_start("warm_start.x", x, block.zero.shape, block.zero)
            for block, x in zip(problem.blocks, given, strict=True)
        ]
        start = starts, checked_start("warm_start.dual", warm.dual, problem.b.shape, problem.b)
        if route:
            arguments.refuse_faults(stated.faults())
            found = route.solve(restated.start(*start), settings)
            solution = present(restated.restored(found, settings.tol))
        else:
            rest = stated.faults(), start, settings, present, callback
            solution = solve_eagerly(recipe.algorithm, problem, recipe, *rest, strict=True)
    x, dual = solution.x if isinstance(solution.x, tuple) else (solution.x,), solution.dual
    if settings.unrolled:
        keep_precision_backward(*x, dual)
    values = functools.partial(values_of_blocks, stated.problem, x, dual, not settings.unrolled)
    return with_objective(solution, values, [*x, dual, *stated.tensors.values()])


register("general", Family(_solve_call, _blank))


class _GeneralLayer(Layer):
    _checks = {
        "method": one_of("auto", "exact", "linearized"),
        "average": arguments.flag,
        "subtol": optional(functools.partial(arguments.number, positive=True)),
        "ndim": optional(arguments.count),
    }

    def __init__(
        self,
        *,
        method: str = "auto",
        average: bool = False,
        subtol: float | None = None,
        ndim: int | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(options)
        self.method, self.average, self.subtol, self.ndim = method, average, subtol, ndim

    def _solve(
        self,
        algorithm: str,
        given: tuple[object, ...],
        shape: Shape,
        warm_start: object,
        callback: Callback | None,
    ) -> Solution:
        """`given` has the terms, the operators and b. Exported programs store `call` as it is."""
        call = (algorithm, self.method, self.average, self.subtol), self.ndim, shape, given
        return solve_stated("general", call, self._options(), warm_start, callback)


class LALM(_GeneralLayer):
    """Algorithm 1: minimizes f(x) + g(x) subject to Ax = b, for smooth f and proximable g.

    Args:
        method: "exact" keeps the augmented term in the subproblem; "linearized" makes the update
            one prox (with `Accelerated` that is Remark 2.2, for strongly convex objectives);
            "auto" is exact where a direct or Newton solver applies.
        average: Return the theorem's mean iterate.
        subtol: The factor by which iterative subproblem solvers reduce their residual.
        ndim: Trailing dimensions of b that form one problem, where no term or operator says.
        **options: The options of every layer.
    """

    def forward(
        self,
        f: Linearized = None,
        g: Exact = None,
        A: OperatorOrNone = None,
        b: Rhs = None,
        *,
        shape: Shape = None,
    ) -> Tensor:
        """The minimizer."""
        return self.solve(f, g, A, b, shape=shape).x

    @entry
    def solve(
        self,
        f: Linearized = None,
        g: Exact = None,
        A: OperatorOrNone = None,
        b: Rhs = None,
        *,
        shape: Shape = None,
        warm_start: Solution | Tensor | None = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> Solution:
        """The minimizer with its multipliers and status. A term left out is zero, and so is b.

        `shape` is that of x, for when neither the data nor a warm start has it.
        """
        return self._solve("LALM", (f, g, A, b), shape, warm_start, callback)


class LADMM(_GeneralLayer):
    """Algorithm 2: minimizes f(y) + g(z) + h(z) subject to By + Cz = b, for smooth h.

    f and g are proximable or quadratic. The keywords are those of `LALM`.
    """

    def forward(
        self,
        f: Exact = None,
        g: Exact = None,
        h: Linearized = None,
        B: OperatorOrNone = None,
        C: OperatorOrNone = None,
        b: Rhs = None,
        *,
        shape: Shape = None,
    ) -> tuple[Tensor, Tensor]:
        """The minimizers (y, z)."""
        return self.solve(f, g, h, B, C, b, shape=shape).x

    @entry
    def solve(
        self,
        f: Exact = None,
        g: Exact = None,
        h: Linearized = None,
        B: OperatorOrNone = None,
        C: OperatorOrNone = None,
        b: Rhs = None,
        *,
        shape: Shape = None,
        warm_start: Solution | tuple[Tensor, Tensor] | None = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> Solution:
        """The pair (y, z) with multipliers and status. Without f and B, y is empty.

        `shape` is that of z, for when neither the data nor a warm start has it.
        """
        return self._solve("LADMM", (f, g, h, B, C, b), shape, warm_start, callback)
