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
from ..in_torch.linear import regularization
from ..outcome import Outcome, Sensitivities
from .listed import Listed, array, tensor
from .slots import REPORT, SMOOTHING

_UNCHECKED_TOL = 1e-9  # where refinement stops under backward_tol=0


def _run(
    problem: Listed,
    batch: tuple[int, ...],
    given: tuple[np.ndarray, ...],
    numbers: tuple[float, ...],
    backward: bool,
) -> list[np.ndarray]:
    """`given` is the start of (x, y, grad_x, grad_y). Returns the frame's `out` arrays."""
    from ..cpu import driver  # Numba is loaded on first use

    n, rows, count = problem.c.shape[-1], problem.lower.shape[-1], math.prod(batch)
    inputs = [np.array((*numbers, problem.data_eps, problem.is_scaled), np.float64)]
    for part in (*problem[1:7], *given):
        if part is not None and part.size not in (part.shape[-1], count * part.shape[-1]):
            part = np.broadcast_to(part, (*batch, part.shape[-1]))
        inputs.append(inputs[0] if part is None else np.ascontiguousarray(part, np.float64).ravel())
    capped, smooths = problem.cap is not None, numbers[SMOOTHING] > 0
    conic = smooths or bool(problem.places.cones)
    sizes = n, rows, rows, rows * (capped or smooths), REPORT, *[n * smooths] * conic
    found = [np.empty((*batch, size)) for size in sizes]
    arrays = (*inputs, *inputs[:1] * (4 - len(given)), *[part.ravel() for part in found])
    driver.run(problem.places, (problem.width > 1, capped, backward, conic, smooths), arrays, count)
    return found


def solve(
    problem: Listed,
    batch: tuple[int, ...],
    start: Pair,
    settings: Settings,
) -> Outcome:
    hard = problem.cap is None and not problem.places.cones
    softness = regularization(torch.float64, settings.tol, hard)
    warm: tuple[np.ndarray, ...] = ()
    if start.x is not None:
        y = np.zeros(problem.lower.shape[-1]) if start.dual is None else array(start.dual)
        warm = array(start.x), y
    numbers = settings.tol, settings.max_iter, softness, bool(warm), 0.0
    x, y, held, _, report, *_ = _run(problem, batch, warm, numbers, backward=False)
    counts, violation = report[..., :2].astype(np.int64), None
    if np.count_nonzero(report[..., -1]):
        raise ValueError(INDEFINITE)
    if np.count_nonzero(counts[..., 0]):
        violation = Violation(*(tensor(report[..., k], problem.device) for k in (3, 4)))
    parts = x, y, counts[..., 0].copy(), counts[..., 1].copy(), report[..., 2].copy(), held
    *solution, kept = [tensor(part, problem.device) for part in parts]
    return Outcome(Solution._make(solution), violation, {"held": kept, "listed": problem})


def differentiate(
    problem: Listed,
    x: Tensor,
    held: Tensor,
    grads: tuple[Tensor, Tensor],
    settings: Settings,
    smoothing: float = 0.0,
) -> Sensitivities:
    """`settings` are those of the backward solve. With `smoothing`, x and `held` are not used."""
    softness = regularization(torch.float64, 0.0, hard=False) if smoothing else 0.0
    numbers = settings.tol or _UNCHECKED_TOL, settings.max_iter, softness, 0.0, smoothing
    given = tuple(map(array, (x, held, *grads)))
    u, v, y, of_cap, report, *centre = _run(problem, given[2].shape[:-1], given, numbers, True)
    parts = [y, u, v, of_cap, report[..., 0], np.asarray(report[..., 1] > 0)]
    parts += [np.asarray(report[..., 2] > 0)] if centre else []
    point = tensor(centre[0], x.device) if smoothing else x
    return Sensitivities(point, *[tensor(part, x.device) for part in parts])
