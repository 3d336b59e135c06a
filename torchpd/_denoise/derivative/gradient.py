"""The implicit gradient of TV denoising, by region averaging or by iteration."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._base.batch import flatten, spread
from ..._base.host import any_true
from ..._methods.settings import Settings
from ..._solution import Solution, Status
from ..._torch.solver import COLD
from ..backends import regions_backend
from ..problem.projections import Ball, Tangent
from ..problem.scaling import scale
from ..solve.iteration import TVProblem
from ..solve.running import run
from ..solve.starts import mean_start
from . import regions
from .linearization import linearize, weight_gradient


class Gradients(NamedTuple):
    of_input: Tensor
    of_weight: Tensor | None  # if wanted
    outcome: Solution | None  # of the tangent problem, if it was iterated on


def _iterated(
    tangent: Tangent, grad: Tensor, method: str, settings: Settings
) -> tuple[Solution, Tensor]:
    """The solution whose x is the Jacobian times `grad`, and which problems were finite."""
    # Constants pass through unless a bound holds x, and a weight of zero leaves them in.
    centering = spread(grad.new_full((len(grad),), tangent.free is None), grad)
    scaled, start = scale(grad, centering), COLD
    if settings.tol and tangent.skew is None and any_true(flat := tangent.is_flat()):
        start = mean_start(tangent.geometry, scaled.data, flat)
    if method != "fft" or tangent.free is not None:
        method = "tangent" if settings.tol else "linearized"
    found = run(TVProblem(tangent, scaled.data, start, method, settings))
    unit = tangent.geometry.as_field(scaled.scale)
    flow = found.dual if tangent.skew is None else found.dual.mul_(unit)
    return found._replace(x=scaled.restore(found.x, in_place=True), dual=flow), scaled.usable


def screened(
    of_input: Tensor, of_weight: Any, broken: Tensor, finite: Tensor, used: Tensor
) -> tuple[Tensor, Any]:
    """As in `guards.screen`: NaN where the loss saw one, else nothing from a failed problem."""
    poisoned = spread(~finite | (broken & used), of_input)
    fill = torch.where(poisoned, math.nan, of_input.new_zeros(()))
    replaced = spread(broken | ~finite, of_input)
    of_weight = None if of_weight is None else torch.where(replaced, fill, of_weight)
    return torch.where(replaced, fill, of_input), of_weight


def implicit_gradient(
    ball: Ball,
    data: Tensor,
    solution: Solution,
    grad: Tensor,
    for_weight: bool,
    method: str,
    settings: Settings,
) -> Gradients:
    """All tensors are stacked as (problems, channels, ...), and the dual is minus the flow."""
    x, dual = solution.x, solution.dual
    may_sync = settings.tol > 0 or method == "chains"
    by_regions = not ball.geometry.group_dims and (may_sync or method != "fft")
    cpu = regions_backend(grad) if by_regions and settings.fused else None
    if cpu is not None or (by_regions and may_sync):
        average = (cpu or regions).average_regions
        of_input, of_weight = average(ball, grad, data, solution, for_weight)
        # Masks per problem would cost a small call as much as its kernel.
        if math.isfinite(of_input.sum()) and Status.NOT_FINITE not in solution.status.tolist():
            return Gradients(of_input, of_weight, None)
        finite, outcome = flatten(of_input, 1).sum(-1).isfinite(), None
    else:
        tangent = linearize(ball, data, x, dual)
        outcome, finite = _iterated(tangent, grad, method, settings.for_backward())
        of_input, flow = outcome[:2]
        of_weight = weight_gradient(ball, tangent, x, of_input, flow) if for_weight else None
    broken = solution.status == int(Status.NOT_FINITE)
    if may_sync and not any_true(broken | ~finite):
        return Gradients(of_input, of_weight, outcome)
    used = flatten(grad, 1).any(-1)
    return Gradients(*screened(of_input, of_weight, broken, finite, used), outcome)
