"""What a solve returns, and how a failed one is reported."""

from __future__ import annotations

import enum
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._base.host import read
from ._base.rounding import SUM_ULPS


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


class NoObjective(RuntimeError):
    """The objective of a solution cannot be had."""


# A `Solution` is a plain tuple of five, so two attributes of its status tensor hold its objective.
# Pickles store them under these names.
OBJECTIVE = "optimal_value_of_torchpd"  # a tensor, or a function that gives it
LIMITS = "limits_of_torchpd"  # the objective if infeasible and if unbounded, where that is not ±∞


class Solution(NamedTuple):
    """The answer of a layer. `status`, `iterations` and `residual` have the batch's shape.

    Attributes:
        x: The minimizer; the pair ``(y, z)`` for `LADMM`.
        dual: The multipliers λ of the Lagrangian F(x) − ⟨λ, Ax − b⟩; a tuple for `Minimize`.
        status: Values of `Status`.
        iterations: Iterations that each problem took.
        residual: The relative optimality measure that is compared with ``tol``.
    """

    x: Any
    dual: Any
    status: Tensor
    iterations: Tensor
    residual: Tensor

    @property
    def converged(self) -> Tensor:
        """Whether each problem has status SOLVED."""
        return self.status == int(Status.SOLVED)

    @property
    def objective(self) -> Tensor:
        """Each problem's optimal value; ∞ if it is infeasible, and −∞ if unbounded."""
        value = getattr(self.status, OBJECTIVE, None)
        if value is None or (isinstance(value, Tensor) and value.shape != self.status.shape):
            raise NoObjective(
                "this Solution does not hold its objective; read it from the result of "
                "layer.solve(...), inside any transform; a compiled function needs torch 2.13"
            )
        value = value if isinstance(value, Tensor) else value()
        worst, best = getattr(self.status, LIMITS, (math.inf, -math.inf))
        value = torch.where(self.status == int(Status.INFEASIBLE), worst, value)
        return torch.where(self.status == int(Status.UNBOUNDED), best, value)


Callback = Callable[[Solution], object]

_CAUSES = {
    Status.INFEASIBLE: "are infeasible (INFEASIBLE): check the constraints",
    Status.UNBOUNDED: "are unbounded below (UNBOUNDED): add constraints or curvature",
    Status.NOT_FINITE: "hold or produced NaN or infinity (NOT_FINITE): check the inputs",
}
_ROUNDING_SIZED = 1e-3  # sums of half-precision data are off by about this share
_ROWS_MARGIN = 5  # a violation that is summed over rows may fall on one of them
_DOUBLE_EPS = torch.finfo(torch.float64).eps
_LARGEST_ACCEPTABLE = 0.05  # a looser tolerance would only hide the failure
_STALLED = {  # by the prefix of the pass's options
    "": "loosen constraints that barely meet, or add a small ridge (rounding the data to float32 "
    "can make either necessary), or clamp huge outliers",
    "backward_": "remove nearly dependent constraints, or add a small ridge",
}


class Violation(NamedTuple):
    """Per infeasible problem, by how much its constraints fail, also as a share of their size."""

    absolute: Tensor
    relative: Tensor  # zero where one row contradicts itself, which no tolerance excuses


def _accepting(option: str, error: float) -> str:
    """Advice to loosen a tolerance past this error, by a margin: it can change the iterates."""
    return f"accept that error with {option}=1e{math.ceil(math.log10(2 * error))}"


def _infeasibility(violation: Violation, which: Tensor) -> str:
    """What to say of the infeasible problems `which`: their worst violation, and what may help."""
    absolute, relative = (float(read(part)[which].max()) for part in violation)
    size = f"are infeasible (INFEASIBLE), with a violation of about {absolute:.1e}"
    if relative == 0:
        return f"{size}: check the constraints for lower > upper and for rows of zeros"
    if not relative < _ROUNDING_SIZED:
        return f"{size}: check the constraints"
    return (
        f"{size} ({relative:.0e} of the constraints' size): rounding may be the cause, as when "
        "float32 data is cast to float64; make the data consistent in the dtype of the solve, or "
        f"{_accepting('tol', _ROWS_MARGIN * relative)}"
    )


def _shortfall(residuals: Tensor, tol: float, prefix: str, stalled: bool) -> str:
    """What to say of problems that ended above `tol`, with only the remedies that can work.

    `prefix` is that of the pass's options, and the residuals have the dtype of the solve.
    """
    residual, eps = float(residuals.max()), torch.finfo(residuals.dtype).eps
    reason, remedies = "", []
    if tol < eps and residual < SUM_ULPS * eps:
        reason = ", which asks for less than rounding"
    elif stalled:
        reason, remedies = ", and more iterations would not help", [_STALLED[prefix]]
    else:
        remedies = [f"raise {prefix}max_iter"]
    if eps > _DOUBLE_EPS and residual < _ROUNDING_SIZED and tol > SUM_ULPS * _DOUBLE_EPS:
        when = "" if reason else " if the residual no longer falls"
        remedies.append(f"use float64 with {prefix}tol={tol:g}{when}")
    if residual <= _LARGEST_ACCEPTABLE:
        remedies.append(_accepting(f"{prefix}tol", residual))
    return (
        f"stopped at residual {residual:.1e}, above {prefix}tol={tol:g} (MAX_ITER){reason}: "
        + ", or ".join(remedies)
    )


def _counted(which: Tensor, cause: str) -> str:
    """The cause, after how many problems it concerns and which is the first."""
    return f"{int(which.sum())} of {len(which)} problems (first: {int(which.nonzero()[0])}) {cause}"


def _announce(message: str, action: str) -> None:
    """Raise if `action` is "raise", and otherwise warn."""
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
    stalled: Tensor | bool = False,
) -> None:
    """Warn or raise, as `action` says, unless every problem was solved.

    `residual` has the dtype of the solve. `stalled` marks the problems that gave up before their
    iteration cap, which raising it therefore cannot help.
    """
    if action == "ignore" or tol == 0:
        return
    status = read(status)
    failed = status != int(Status.SOLVED)
    if not failed.any():
        return
    prefix, parts = "backward_" if backward else "", []
    gave_up = read(stalled) if isinstance(stalled, Tensor) else stalled
    for code in map(Status, status[failed].unique().tolist()):
        which = status == int(code)
        if code == Status.MAX_ITER:
            for futile in (False, True):
                if (some := which & (gave_up == futile)).any():
                    parts.append(
                        _counted(some, _shortfall(read(residual)[some], tol, prefix, futile))
                    )
        elif code == Status.INFEASIBLE and violation is not None:
            parts.append(_counted(which, _infeasibility(violation, which)))
        else:
            parts.append(_counted(which, _CAUSES[code]))
    _announce(f"{layer}{' backward' if backward else ''}: {'; '.join(parts)}.", action)


def report_doubt(
    layer: str, which: Tensor, cause: str, action: str, *, backward: bool = True
) -> None:
    """Say why the masked problems' gradient, or else their x, is not to be trusted."""
    if action != "ignore" and (which := read(which)).any():
        _announce(f"{layer}{' backward' * backward}: {_counted(which, cause)}.", action)


def report_not_unique(layer: str, which: Tensor, ridge: str, action: str) -> None:
    """Say that these problems have no derivative. `ridge` tells how to add one in this layer."""
    cause = f"have a solution that is not unique, and so no derivative: add a ridge ({ridge})"
    report_doubt(layer, which, cause, action)
