"""`LALM` and `LADMM`: the paper's problems (5) and (13), stated from terms and operators."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

from torch import Tensor

from .._base import arguments
from .._base.batch import Scalar
from .._base.precision import full_precision, keep_precision_backward
from .._methods.planning import Recipe
from .._solution import Callback, Solution
from .._torch.eager import eagerly, solve_eagerly
from .._torch.layer import Layer, checked_start, initial_point
from .._torch.options import Defaults, Options, one_of, optional, resolved
from ..operators import Scaling
from ..operators._composite import OperatorLike, as_operator
from .as_qp import solved_as_qp
from .assembly import (
    BlockParts,
    Exact,
    Hints,
    Linearized,
    assemble,
    device_of,
    exact_term,
    smooth_term,
)

if TYPE_CHECKING:
    from typing_extensions import Unpack

Map = OperatorLike | None
Rhs = Scalar | None
Shape = Sequence[int] | int | None

_DEFAULTS = Defaults(tol=(1e-5, 1e-9), backward_tol=(1e-3, 1e-7), max_iter=20_000)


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

    @eagerly
    def _solve(
        self,
        parts: list[BlockParts],
        b: Rhs,
        shape: Shape,
        warm_start: object,
        callback: Callback | None,
    ) -> Solution:
        algorithm = "LALM" if isinstance(self, LALM) else "LADMM"
        if callback is not None:
            arguments.function("callback", callback)
        variables, dual = initial_point(warm_start)
        if variables is None or algorithm == "LALM":
            variables = (variables,) * len(parts)
        elif not isinstance(variables, tuple | list) or len(variables) != 2:
            raise TypeError(
                "warm_start must be a Solution of LADMM or a pair (y, z), of which either may be "
                f"None, got {arguments.describe(variables)}"
            )
        hints = Hints.checked(self.ndim, shape, variables[-1])
        with full_precision(device_of(parts, b, hints)):
            problem, dtype, faults = assemble(parts, b, hints)
            assert problem.b is not None
            starts = [
                checked_start("warm_start.x", x, block.zero.shape, block.zero)
                for block, x in zip(problem.blocks, variables[-len(parts) :], strict=True)
            ]
            start = starts, checked_start("warm_start.dual", dual, problem.b.shape, problem.b)
            settings = resolved(self._options(), _DEFAULTS, dtype, problem.b)

            def present(solution: Solution) -> Solution:
                x = [
                    block.confined(variable, dtype) if settings.tol else variable.to(dtype)
                    for block, variable in zip(problem.blocks, solution.x, strict=True)
                ]
                if algorithm == "LADMM" and len(x) == 1:
                    x.insert(0, x[0].new_zeros(*solution.status.shape, 0))
                shown = x[0] if algorithm == "LALM" else tuple(x)
                residual = solution.residual.to(arguments.working_dtype(dtype))
                return solution._replace(x=shown, dual=solution.dual.to(dtype), residual=residual)

            plain = self.method == "auto" and not self.average and settings.schedule is None
            cold = warm_start is None and callback is None
            if plain and cold and settings.converges and settings.fused:
                arguments.refuse_faults(faults)  # which uses them up
                if solution := solved_as_qp(problem, settings):
                    return present(solution)
            recipe = Recipe(algorithm, self.method, self.average, self.subtol)
            solution = solve_eagerly(
                algorithm, problem, recipe, faults, start, settings, present, callback, strict=True
            )
        if settings.unrolled:
            x = solution.x
            keep_precision_backward(*(x if isinstance(x, tuple) else [x]), solution.dual)
        return solution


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
        A: Map = None,
        b: Rhs = None,
        *,
        shape: Shape = None,
    ) -> Tensor:
        """The minimizer."""
        return self.solve(f, g, A, b, shape=shape).x

    def solve(
        self,
        f: Linearized = None,
        g: Exact = None,
        A: Map = None,
        b: Rhs = None,
        *,
        shape: Shape = None,
        warm_start: Solution | Tensor | None = None,
        callback: Callback | None = None,
    ) -> Solution:
        """The minimizer with its multipliers and status. A term left out is zero, and so is b.

        `shape` is that of x, for when neither the data nor a warm start has it.
        """
        if A is None and b is not None:
            raise ValueError(
                "b was given without A; pass both, or neither and the shape of x as shape="
            )
        operator = Scaling(0.0) if A is None else as_operator("A", A)
        parts = BlockParts(("A", "g", "f"), operator, exact_term("g", g), smooth_term("f", f))
        return self._solve([parts.with_logarithms_exact()], b, shape, warm_start, callback)


class LADMM(_GeneralLayer):
    """Algorithm 2: minimizes f(y) + g(z) + h(z) subject to By + Cz = b, for smooth h.

    f and g are proximable or quadratic. The keywords are those of `LALM`.
    """

    def forward(
        self,
        f: Exact = None,
        g: Exact = None,
        h: Linearized = None,
        B: Map = None,
        C: Map = None,
        b: Rhs = None,
        *,
        shape: Shape = None,
    ) -> tuple[Tensor, Tensor]:
        """The minimizers (y, z)."""
        return self.solve(f, g, h, B, C, b, shape=shape).x

    def solve(
        self,
        f: Exact = None,
        g: Exact = None,
        h: Linearized = None,
        B: Map = None,
        C: Map = None,
        b: Rhs = None,
        *,
        shape: Shape = None,
        warm_start: Solution | tuple[Tensor, Tensor] | None = None,
        callback: Callback | None = None,
    ) -> Solution:
        """The pair (y, z) with multipliers and status. Without f and B, y is empty.

        `shape` is that of z, for when neither the data nor a warm start has it.
        """
        if B is None and f is not None:
            raise ValueError("f was given without B; pass both or neither")
        z = as_operator("C", C), exact_term("g", g), smooth_term("h", h)
        parts = [BlockParts(("C", "g", "h"), *z).with_logarithms_exact()]
        if B is not None:
            parts.insert(0, BlockParts(("B", "f", ""), as_operator("B", B), exact_term("f", f)))
        return self._solve(parts, b, shape, warm_start, callback)
