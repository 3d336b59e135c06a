"""What a solve returns, and how a failed one is reported."""

from __future__ import annotations

import enum
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from ._base.host import read


class Status(enum.IntEnum):
    """How one problem of a batch ended."""

    SOLVED = 0
    MAX_ITER = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    NOT_FINITE = 4


class ConvergenceWarning(RuntimeWarning):
    """A forward or backward solve failed under ``on_failure="warn"``."""


class SolveError(RuntimeError):
    """A forward or backward solve failed under ``on_failure="raise"``."""


class Solution(NamedTuple):
    """The answer of a layer. `status`, `iterations` and `residual` have the batch's shape.

    Attributes:
        x: The minimizer; the pair ``(y, z)`` for `LADMM`.
        dual: The multipliers λ of the Lagrangian F(x) − ⟨λ, Ax − b⟩.
        status: Values of `Status`.
        iterations: Iterations that each problem took.
        residual: The relative optimality measure that is compared with ``tol``.
    """

    x: Any
    dual: Tensor
    status: Tensor
    iterations: Tensor
    residual: Tensor

    @property
    def converged(self) -> Tensor:
        """Whether each problem has status SOLVED."""
        return self.status == int(Status.SOLVED)


Callback = Callable[[Solution], object]

_CAUSES = {
    Status.INFEASIBLE: "are infeasible (INFEASIBLE): check the constraints",
    Status.UNBOUNDED: "are unbounded below (UNBOUNDED): add constraints or curvature",
    Status.NOT_FINITE: "hold or produced NaN or infinity (NOT_FINITE): check the inputs",
}


def report(
    layer: str, status: Tensor, residual: Tensor, tol: float, action: str, *, backward: bool = False
) -> None:
    """Warn or raise, as `action` says, unless every problem was solved."""
    if action == "ignore" or tol == 0:
        return
    status = read(status)
    failed = status != int(Status.SOLVED)
    if not failed.any():
        return
    prefix = "backward_" if backward else ""
    parts = []
    for code in map(Status, status[failed].unique().tolist()):
        which = status == int(code)
        cause = _CAUSES.get(code) or (
            f"stopped at residual {float(read(residual)[which].max()):.1e}, above "
            f"{prefix}tol={tol:g} (MAX_ITER): raise {prefix}max_iter or {prefix}tol, or use float64"
        )
        first = int(which.nonzero()[0])
        parts.append(f"{int(which.sum())} of {len(status)} problems (first: {first}) {cause}")
    message = f"{layer}{' backward' if backward else ''}: {'; '.join(parts)}."
    if action == "raise":
        raise SolveError(message)
    warnings.warn(message, ConvergenceWarning, stacklevel=2)
