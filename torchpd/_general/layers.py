"""`LALM` and `LADMM`: the paper's problems (5) and (13), stated from terms and operators."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

from torch import Tensor

from .._base import arguments
from .._base.batch import Scalar
from .._solution import Callback, Solution
from .._torch.entry import entry
from .._torch.layer import Layer
from .._torch.options import Options, one_of, optional
from .._torch.stated import Family, register, solve_stated
from ..operators._composite import OperatorLike
from ..terms._base import Term
from . import solving
from .shapes import Shape

if TYPE_CHECKING:
    from typing_extensions import Unpack

Map = OperatorLike | None
Rhs = Scalar | None
Exact = Term | None
Linearized = Term | Callable[[Tensor], Tensor] | None

register("general", Family(solving.solve, solving.blank))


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
        A: Map = None,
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
        A: Map = None,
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
        B: Map = None,
        C: Map = None,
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
        B: Map = None,
        C: Map = None,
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
