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
_ROUNDING_SIZED = 1e-3  # sums of half-precision data are off by about this share


class Violation(NamedTuple):
    """Per infeasible problem, by how much its constraints fail, also as a share of their size."""

    absolute: Tensor
    relative: Tensor


def _infeasibility(violation: Violation, which: Tensor) -> str:
    absolute, relative = (float(read(part)[which].max()) for part in violation)
    size = f"are infeasible (INFEASIBLE), with a violation of about {absolute:.1e}"
    if not relative < _ROUNDING_SIZED:
        return f"{size}: check the constraints"
    return (
        f"{size} ({relative:.0e} of the constraints' size): rounding may be the cause, as when "
        "float32 data is cast to float64; make the data consistent in the dtype of the solve, or "
        "raise tol"
    )


def _counted(which: Tensor, cause: str) -> str:
    return f"{int(which.sum())} of {len(which)} problems (first: {int(which.nonzero()[0])}) {cause}"


def _announce(message: str, action: str) -> None:
    if action == "raise":
        raise SolveError(message)
    warnings.warn(message, ConvergenceWarning, stacklevel=3)


def report(
    layer: str,
    status: Tensor,
    residual: Tensor,
    tol: float,
    action: str,
    *,
    backward: bool = False,
    violation: Violation | None = None,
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
        if code == Status.INFEASIBLE and violation is not None:
            cause = _infeasibility(violation, which)
        else:
            cause = _CAUSES.get(code) or (
                f"stopped at residual {float(read(residual)[which].max()):.1e}, above {prefix}tol="
                f"{tol:g} (MAX_ITER): raise {prefix}max_iter or {prefix}tol, or use float64"
            )
        parts.append(_counted(which, cause))
    _announce(f"{layer}{' backward' if backward else ''}: {'; '.join(parts)}.", action)


def report_doubt(layer: str, which: Tensor, cause: str, action: str) -> None:
    """Say why the masked problems' gradient is not to be trusted."""
    if action != "ignore" and (which := read(which)).any():
        _announce(f"{layer} backward: {_counted(which, cause)}.", action)


def report_not_unique(layer: str, which: Tensor, ridge: str, action: str) -> None:
    """`ridge` tells how to add one."""
    cause = f"have a solution that is not unique, and so no derivative: add a ridge ({ridge})"
    report_doubt(layer, which, cause, action)
