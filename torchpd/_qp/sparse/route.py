"""The sparse route from a listed problem to its solution and its sensitivities."""

from __future__ import annotations

import functools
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
from .slots import REPORT, KernelVariant, Request

_UNCHECKED_TOL = 1e-9  # where refinement stops under backward_tol=0


def _run(
    problem: Listed, batch: tuple[int, ...], request: Request, **vectors: np.ndarray
) -> dict[str, np.ndarray]:
    """Runs the kernel, and returns its arrays and the entries of its report by name."""
    from ..cpu import driver  # Numba is loaded on first use

    given = {name: getattr(problem, name) for name in ("Q", "C", "c", "lower", "upper", "cap")}
    arrays, count = {"given_request": np.array(request, np.float64)}, math.prod(batch)
    for name, part in (given | vectors).items():
        if part is not None:
            if part.size not in (part.shape[-1], count * part.shape[-1]):
                part = np.broadcast_to(part, (*batch, part.shape[-1]))
            arrays[f"given_{name}"] = np.ascontiguousarray(part, np.float64)
    capped, smoothed = problem.cap is not None, request.smoothing > 0
    n, rows = problem.c.shape[-1], problem.lower.shape[-1]
    sizes = {"x": n, "y": rows, "tied_y": rows, "report": len(REPORT)}
    sizes |= {"cap": rows * (capped or smoothed), "centre": n * smoothed}
    found = {name: np.empty((*batch, size)) for name, size in sizes.items()}
    arrays |= {f"out_{name}": part for name, part in found.items() if part.size}
    conic = smoothed or bool(problem.places.cones)
    variant = KernelVariant(problem.width > 1, capped, conic, smoothed)
    driver.run(problem.places, variant, arrays, count, 0 if "grad_x" in vectors else request.tol)
    return found | {name: found["report"][..., index] for index, name in enumerate(REPORT)}


def solve(problem: Listed, batch: tuple[int, ...], start: Pair, settings: Settings) -> Outcome:
    """Solves a batch in the kernel. Raises `ValueError` if a Q is indefinite."""
    hard = problem.cap is None and not problem.places.cones
    softness, warm = regularization(torch.float64, settings.tol, hard), {}
    if start.x is not None:
        y = np.zeros(problem.lower.shape[-1]) if start.dual is None else array(start.dual)
        warm = {"x": array(start.x), "y": y}
    common = settings.tol, settings.max_iter, problem.data_eps, problem.is_scaled, softness
    found = _run(problem, batch, Request(*common, 0.0, bool(warm), is_adjoint=False), **warm)
    if np.count_nonzero(found["indefinite"]):
        raise ValueError(INDEFINITE)
    status, iterations = (found[name].astype(np.int64) for name in ("status", "iterations"))
    violation, moved = None, functools.partial(tensor, device=problem.device)
    if np.count_nonzero(status):
        violation = Violation(moved(found["violation"]), moved(found["relative_violation"]))
    parts = found["x"], found["y"], status, iterations, found["residual"].copy()
    saved = {"held": moved(found["tied_y"]), "listed": problem}
    return Outcome(Solution(*map(moved, parts)), violation, saved)


def differentiate(
    problem: Listed,
    x: Tensor,
    tied_y: Tensor,
    grads: tuple[Tensor, Tensor],
    settings: Settings,
    smoothing: float = 0.0,
) -> Sensitivities:
    """The sensitivities at a solution, or with `smoothing` at a point of the central path.

    `tied_y` is nonzero in every row without slack. `settings` are those of the backward solve.
    """
    tol, softness = settings.tol or _UNCHECKED_TOL, regularization(torch.float64, 0.0, hard=False)
    common = tol, settings.max_iter, problem.data_eps, problem.is_scaled, softness, smoothing
    request, (grad_x, grad_y) = Request(*common, False, is_adjoint=not smoothing), map(array, grads)
    batch, solution = grad_x.shape[:-1], {"x": array(x), "y": array(tied_y)}
    found = _run(problem, batch, request, grad_x=grad_x, grad_y=grad_y, **solution)
    moved = functools.partial(tensor, device=x.device)
    # The kernel hands out the adjoint in place of x and y.
    parts = [moved(found[name]) for name in ("tied_y", "x", "y", "cap", "residual")]
    singular, contested = (moved(found[name].astype(bool)) for name in ("singular", "contested"))
    point = moved(found["centre"]) if smoothing else x
    return Sensitivities(point, *parts, singular, contested if problem.places.cones else None)  # type: ignore[call-arg, misc]
