"""The implicit gradient of TV denoising, by region averaging or by iteration."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.batch import flatten, spread
from ..._base.host import any_true
from ..._methods.settings import Settings
from ..._solution import Solution, Status
from ..._torch.solver import COLD
from ..backends import regions_backend
from ..problem.projections import Ball, Tangent
from ..routing import Route
from ..solve.iteration import TVProblem
from ..solve.starts import mean_start
from . import regions
from .accuracy import MARGIN
from .linearization import linearize, weight_gradient


class Gradients(NamedTuple):
    of_input: Tensor
    of_weight: Tensor | None  # if wanted
    outcome: Solution | None  # of the tangent problem, if it was iterated on


def _solve_tangent(
    tangent: Tangent, grad: Tensor, route: Route, settings: Settings, accurate: bool
) -> tuple[Solution, Tensor]:
    """The solution whose x is the Jacobian times `grad`, and which problems were finite."""
    domain, method, tol = route.domain, route.method, settings.tol
    # A constant passes through unless a bound holds x. `scale` centres only under a weight.
    centering = spread(grad.new_full((len(grad),), not tangent.confines), grad)
    scaled, start = domain.scale(grad, centering), COLD
    if tol and domain.is_whole and tangent.skew is None and any_true(flat := tangent.is_flat()):
        start = mean_start(tangent.geometry, scaled.data, flat)
    if method != "fft" or tangent.confines:
        method = "tangent" if tol else "linearized"
    # On shards this stands in for averaging over regions, which is exact, so it aims higher too.
    aims_higher = accurate or not (domain.is_whole or tangent.geometry.group_dims)
    settings = settings._replace(tol=tol / MARGIN) if aims_higher else settings
    found = domain.run(TVProblem(tangent, scaled.data, start, method, settings))
    if aims_higher:
        found.status.masked_fill_(found.residual <= tol, int(Status.SOLVED))
    if tangent.skew is not None:  # only then does the weight's gradient use the flow
        found.dual.mul_(tangent.geometry.as_field(scaled.scale))
    return found._replace(x=scaled.restore(found.x, in_place=True)), scaled.usable


def _screened(found: Gradients, failed: Tensor, poisoned: Tensor) -> Gradients:
    """The gradients with zero for the `failed` problems, or NaN if they are `poisoned` too."""
    of_input, of_weight, outcome = found
    fill = torch.where(spread(poisoned, of_input), math.nan, of_input.new_zeros(()))
    failed = spread(failed, of_input)
    of_weight = None if of_weight is None else torch.where(failed, fill, of_weight)
    return Gradients(torch.where(failed, fill, of_input), of_weight, outcome)


def implicit_gradient(
    ball: Ball,
    data: Tensor,
    solution: Solution,
    grad: Tensor,
    for_weight: bool,
    route: Route,
    settings: Settings,
    accurate: bool = False,
) -> Gradients:
    """The gradients of stacked problems, given `grad` of x. The dual is minus the flow.

    A problem that was not finite gives zero, or NaN if the loss used its x.
    """
    x, may_sync = solution.x, settings.tol > 0 or route.method == "chains"
    # Fixed iterations of "fft" keep their released gradient, which is an iteration too.
    by_regions = (
        route.domain.is_whole
        and not ball.geometry.group_dims
        and (may_sync or route.method != "fft")
    )
    cpu = regions_backend(grad) if by_regions and settings.fused else None
    if cpu or (by_regions and may_sync):  # in torch, finding the regions reads the device
        average = (cpu or regions).average_regions
        found = Gradients(*average(ball, grad, data, solution, for_weight), None)
        # Masks per problem would cost a small call as much as its kernel.
        if (
            math.isfinite(found.of_input.sum())
            and Status.NOT_FINITE not in solution.status.tolist()
        ):
            return found
        finite = flatten(found.of_input, 1).sum(-1).isfinite()
    else:
        tangent = linearize(ball, data, x, solution.dual)
        outcome, finite = _solve_tangent(tangent, grad, route, settings.for_backward(), accurate)
        of_weight = (
            weight_gradient(ball, tangent, x, outcome.x, outcome.dual) if for_weight else None
        )
        found = Gradients(outcome.x, of_weight, outcome)
    failed = (solution.status == int(Status.NOT_FINITE)) | ~finite
    if may_sync and not any_true(failed):
        return found
    # A gradient that is not finite is not zero either.
    return _screened(found, failed, route.domain.anywhere(flatten(grad, 1).any(-1)))
