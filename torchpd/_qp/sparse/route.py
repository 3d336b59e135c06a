"""The sparse route from a listed problem to its solution and its sensitivities."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from ..._methods.settings import Settings
from ..._solution import Solution, Violation
from ..._torch.solver import Pair
from ...terms._quadratic import INDEFINITE
from ..dense.linear import regularization
from ..outcome import Outcome, Sensitivities
from .pattern import Pattern
from .problem import Listed, array, tensor

LANES = 8  # doubles in the kernel's vectors
TOL, MAX_ITER, DATA_EPS, SOFTNESS, WARM = range(5)  # in the kernel's settings

# Nanoseconds, fitted on one core with AVX-512. Only their ratios to `dense_cost` matter.
_PER_PRODUCT, _PER_ENTRY, _PER_ROW = 0.6, 12.0, 110.0
_LANES_CACHED, _LANES_UNCACHED = 2.2, 4.0  # what all lanes cost, in problems solved alone
_CACHED_ENTRIES = 12_000
_USUAL_STEPS = 16


def step_cost(pattern: Pattern) -> float:
    rows = len(pattern.arrays["row_origin"]) + len(pattern.arrays["group"])
    entries = pattern.entries + pattern.factor_entries
    return _PER_PRODUCT * pattern.products + _PER_ENTRY * entries + _PER_ROW * rows


def _turns(count: int, cached: bool) -> tuple[int, float]:
    """The cheaper width, and what a batch then costs in problems solved alone."""
    threads, dearer = torch.get_num_threads(), _LANES_CACHED if cached else _LANES_UNCACHED
    alone, together = -(-count // threads), -(-count // (threads * LANES)) * dearer
    return (LANES, together) if together < alone else (1, alone)


def plan(pattern: Pattern, count: int) -> tuple[int, float]:
    """The width, and the nanoseconds of a solve."""
    width, turns = _turns(count, pattern.entries + pattern.factor_entries <= _CACHED_ENTRIES)
    return width, _USUAL_STEPS * step_cost(pattern) * turns


def least_cost(problem: Listed, count: int) -> float:
    """Of any ordering, which spares dense matrices their analysis."""
    entries = len(problem.Q.places) / 2 + len(problem.C.places)
    products = entries**2 / (2 * (problem.c.shape[-1] + problem.c_rows))
    return (
        _USUAL_STEPS * (_PER_PRODUCT * products + 2 * _PER_ENTRY * entries) * _turns(count, True)[1]
    )


def _run(
    problem: Listed,
    batch: tuple[int, ...],
    given: Mapping[str, np.ndarray],
    settings: tuple[float, ...],
    width: int,
    backward: bool,
) -> dict[str, np.ndarray]:
    from ..cpu import driver

    n, rows, count = problem.c.shape[-1], problem.lower.shape[-1], math.prod(batch)
    data = {"Q": problem.Q.values, "C": problem.C.values, "c": problem.c, "cap": problem.cap}
    inputs = {}
    for name, part in {**data, "lower": problem.lower, "upper": problem.upper, **given}.items():
        if part is not None:
            if math.prod(part.shape[:-1]) not in (1, count):
                part = np.broadcast_to(part, (*batch, part.shape[-1]))
            inputs[f"given_{name}"] = np.ascontiguousarray(part, np.float64)
    sizes = {"x": n, "y": rows, "held": rows, "report": 6}
    if backward and problem.cap is not None:
        sizes["cap"] = rows
    outputs = {f"out_{name}": np.zeros((*batch, size)) for name, size in sizes.items()}
    variant = driver.Variant(width > 1, problem.cap is not None, backward)
    driver.run(problem.places(), variant, inputs | outputs, np.array(settings), count)
    return {name.removeprefix("out_"): part for name, part in outputs.items()}


def solve(
    problem: Listed,
    batch: tuple[int, ...],
    data_eps: float,
    start: Pair,
    settings: Settings,
    width: int,
) -> Outcome:
    given, tol, device = {}, settings.tol, problem.device
    if start.x is not None:
        y = np.zeros(problem.lower.shape[-1]) if start.dual is None else array(start.dual)
        given = {"x": array(start.x), "y": y}
    numbers = tol, settings.max_iter, data_eps, regularization(torch.float64, tol), len(given)
    found = _run(problem, batch, given, numbers, width, backward=False)
    status, iterations, residual, *sizes, indefinite = found["report"].reshape(-1, 6).T
    if indefinite.any():
        raise ValueError(INDEFINITE)

    def per_problem(values: np.ndarray, dtype: type = np.float64) -> Tensor:
        return tensor(values.astype(dtype).reshape(batch), device)

    x, y, held = (tensor(found[name], device) for name in ("x", "y", "held"))
    counts = per_problem(status, np.int64), per_problem(iterations, np.int64)
    violation = Violation(*map(per_problem, sizes)) if status.any() else None
    return Outcome(Solution(x, y, *counts, per_problem(residual)), violation, {"held": held})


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
    given = {"x": x, "y": held, "grad_x": grads[0], "grad_y": grads[1]}
    numbers = settings.tol, settings.max_iter, data_eps, 0.0, 0.0
    arrays = {name: array(part) for name, part in given.items()}
    found = _run(problem, tuple(grads[0].shape[:-1]), arrays, numbers, width, backward=True)
    report = found["report"]
    # Without caps, nothing reads their gradient.
    parts = found["held"], found["x"], found["y"], found.get("cap", found["y"])
    verdict = report[..., 0].copy(), np.asarray(report[..., 1] > 0)
    return Sensitivities(x, *(tensor(part, x.device) for part in (*parts, *verdict)))
