"""The sparse route from a listed problem to its solution and its sensitivities."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..._methods.settings import Settings
from ..._solution import Solution, Violation
from ..._torch.solver import Pair
from ...terms._quadratic import INDEFINITE
from ..dense.linear import regularization
from ..outcome import Outcome, Sensitivities
from .problem import Listed, array, tensor
from .slots import REPORT

_UNCHECKED_TOL = 1e-9  # where refinement stops under backward_tol=0


def _run(
    problem: Listed,
    batch: tuple[int, ...],
    given: tuple[np.ndarray, ...],
    numbers: tuple[float, ...],
    width: int,
    backward: bool,
) -> dict[str, np.ndarray]:
    """`given` is the start of (x, y, grad_x, grad_y)."""
    from ..cpu import driver

    n, rows, count = problem.c.shape[-1], problem.lower.shape[-1], math.prod(batch)
    inputs = [np.array(numbers, np.float64)]
    for part in (*problem[1:7], *given, *[None] * (4 - len(given))):
        if part is not None and part.size not in (part.shape[-1], count * part.shape[-1]):
            part = np.broadcast_to(part, (*batch, part.shape[-1]))
        inputs.append(inputs[0] if part is None else np.ascontiguousarray(part, np.float64).ravel())
    sizes = {
        "x": n,
        "y": rows,
        "held": rows,
        "cap": rows * (problem.cap is not None),
        "report": REPORT,
    }
    found = {name: np.empty((*batch, size)) for name, size in sizes.items()}
    arrays = (*inputs, *(part.ravel() for part in found.values()))
    driver.run(problem.places, (width > 1, problem.cap is not None, backward), arrays, count)
    return found


def forward(
    problem: Listed,
    batch: tuple[int, ...],
    data_eps: float,
    start: tuple[np.ndarray, np.ndarray] | None,
    settings: Settings,
    width: int,
) -> dict[str, np.ndarray]:
    """The report holds the status, the iterations, the residual and the two violations."""
    softness = regularization(torch.float64, settings.tol, problem.cap is None)
    numbers = settings.tol, settings.max_iter, data_eps, softness, start is not None
    found = _run(problem, batch, start or (), numbers, width, backward=False)
    if np.count_nonzero(found["report"][..., -1]):
        raise ValueError(INDEFINITE)
    return found


def backward(
    problem: Listed, data_eps: float, given: tuple[np.ndarray, ...], settings: Settings, width: int
) -> dict[str, np.ndarray]:
    """From (x, held, grad_x, grad_y) to u as "x" and v as "y". Reports residual and singularity."""
    numbers = settings.tol or _UNCHECKED_TOL, settings.max_iter, data_eps, 0.0, 0.0
    return _run(problem, given[2].shape[:-1], given, numbers, width, backward=True)


def solve(
    problem: Listed,
    batch: tuple[int, ...],
    data_eps: float,
    start: Pair,
    settings: Settings,
    width: int,
) -> Outcome:
    y = np.zeros(problem.lower.shape[-1]) if start.dual is None else array(start.dual)
    given = None if start.x is None else (array(start.x), y)
    found = forward(problem, batch, data_eps, given, settings, width)
    x, dual, held, report = (tensor(found[k], problem.device) for k in ("x", "y", "held", "report"))
    status, iterations, residual, absolute, relative, _ = report.unbind(-1)
    solution = Solution(x, dual, status.long(), iterations.long(), residual.clone())
    return Outcome(solution, Violation(absolute, relative), {"held": held})


def differentiate(
    problem: Listed,
    data_eps: float,
    x: Tensor,
    held: Tensor,
    grads: tuple[Tensor, Tensor],
    settings: Settings,
    width: int,
) -> Sensitivities:
    """`settings` are those of the backward solve."""
    found = backward(problem, data_eps, tuple(map(array, (x, held, *grads))), settings, width)
    parts = (tensor(found[name], x.device) for name in ("held", "x", "y", "cap", "report"))
    y, u, v, cap_gradient, report = parts
    return Sensitivities(x, y, u, v, cap_gradient, report[..., 0], report[..., 1] > 0)
