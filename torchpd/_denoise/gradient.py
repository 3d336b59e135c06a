"""The implicit gradient of TV denoising, by region averaging or by iteration."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._base.batch import flatten, spread
from .._base.host import any_true
from .._methods.settings import Settings
from .._solution import Solution, Status, report
from .backends import regions_backend
from .iteration import COLD, TVProblem
from .linearization import linearize, weight_gradient
from .projections import Ball
from .running import run
from .scaling import scale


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
    x, dual, broken = solution.x, solution.dual, solution.status == int(Status.NOT_FINITE)
    backend = regions_backend(ball, grad) if settings.fused and linearized else None
    if backend is not None:
        of_input, of_weight = backend.average_regions(ball, grad, data, x, dual, for_weight)
        finite = flatten(of_input, 1).sum(-1).isfinite()
        if not (broken | ~finite).numpy().any():
            return of_input, of_weight
    else:
        settings, tangent, start = settings.for_backward(), linearize(ball, data, x, dual), COLD
        scaled = scale(grad, spread(grad.new_ones(len(grad)), grad))
        if settings.tol and any_true(flat := tangent.is_flat()):
            start = ball.geometry.flat_start(scaled.data, start, lambda flow: flat)
        found = run(TVProblem(tangent, scaled.data, start, linearized, settings))
        outcome = found.status, found.residual, settings.tol, settings.on_failure
        report("TVDenoise", *outcome, backward=True)
        of_weight = weight_gradient(tangent, found.x) * scaled.scale if for_weight else None
        of_input, finite = scaled.restore(found.x, in_place=True), scaled.usable
    # As in `guards.screen`: NaN where the loss saw one, else nothing from a failed problem.
    poisoned = ~finite | (broken & flatten(grad, 1).any(-1))
    fill = spread(torch.where(poisoned, math.nan, grad.new_zeros(())), grad)
    replaced = spread(broken | ~finite, grad)
    of_weight = None if of_weight is None else torch.where(replaced, fill, of_weight)
    return torch.where(replaced, fill, of_input), of_weight
