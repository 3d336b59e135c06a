"""The implicit gradient of TV denoising, by region averaging or by iteration."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._base.batch import flatten, spread
from .._base.host import any_true
from .._methods.settings import Settings
from .._solution import Solution, Status, report
from .backends import regions_backend
from .geometry import normalize
from .iteration import TVProblem
from .linearization import linearize, weight_gradient
from .projections import Ball
from .running import run


def _by_iteration(
    ball: Ball,
    data: Tensor,
    solution: Solution,
    grad: Tensor,
    for_weight: bool,
    linearized: bool,
    settings: Settings,
) -> tuple[Tensor, Tensor | None, Tensor]:
    tol, normalized = settings.backward_tol, normalize(grad)
    tangent = linearize(ball, data, solution.x, solution.dual)
    start: tuple[Any, Any] = (None, None)
    if tol:
        flat = tangent.is_flat()
        if any_true(flat):
            start = ball.geometry.flat_start(normalized.data, start, lambda flow: flat)
    setup = TVProblem(tangent, normalized.data, start, linearized=linearized, converging=tol > 0)
    found = run(setup, settings.for_backward(), settings.fused)
    report("TVDenoise", found.status, found.residual, tol, settings.on_failure, backward=True)
    of_weight = weight_gradient(tangent, found.x) * normalized.scale if for_weight else None
    return normalized.restore(found.x, in_place=True), of_weight, normalized.finite


def implicit_gradient(
    ball: Ball,
    data: Tensor,
    solution: Solution,
    grad: Tensor,
    for_weight: bool,
    linearized: bool,
    settings: Settings,
) -> tuple[Tensor, Tensor | None]:
    """Of the input and the weight. All tensors are stacked as (problems, channels, ...)."""
    backend = regions_backend(ball, grad) if settings.fused and linearized else None
    if backend is None:
        of_input, of_weight, finite = _by_iteration(
            ball, data, solution, grad, for_weight, linearized, settings
        )
    else:
        of_input, of_weight = backend.average_regions(
            ball, grad, data, solution.x, solution.dual, for_weight
        )
        finite = flatten(of_input, 1).sum(-1).isfinite()
    broken = solution.status == int(Status.NOT_FINITE)
    if backend is not None and not (broken | ~finite).numpy().any():
        return of_input, of_weight
    # As in `guards.screen`: NaN where the loss saw one, else nothing from a failed problem.
    poisoned = ~finite | (broken & flatten(grad, 1).any(-1))
    fill = spread(torch.where(poisoned, math.nan, grad.new_zeros(())), grad)
    replaced = spread(broken | ~finite, grad)
    of_weight = None if of_weight is None else torch.where(replaced, fill, of_weight)
    return torch.where(replaced, fill, of_input), of_weight
