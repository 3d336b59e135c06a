"""The implicit gradient of TV denoising, by region averaging or by iteration."""

from __future__ import annotations

import math
from types import ModuleType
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
from ..routing import TVRoute
from ..solve.iteration import TVProblem
from ..solve.starts import mean_start
from . import regions
from .accuracy import ACCURACY_MARGIN
from .linearization import linearize, weight_gradient


class Gradients(NamedTuple):
    of_input: Tensor
    of_weight: Tensor | None  # if wanted
    outcome: Solution | None  # of the tangent problem, if it was iterated on


def _solve_tangent(
    tangent: Tangent, grad: Tensor, route: TVRoute, settings: Settings, accurate: bool
) -> tuple[Solution, Tensor]:
    """The solution whose x is the Jacobian times `grad`, and which problems were finite."""
    domain, method, tol = route.domain, route.method, settings.tol
    # A constant passes through unless a bound holds x. `scale` centres only under a weight.
    centering = spread(grad.new_full((len(grad),), not tangent.confines), grad)
    scaled, start = domain.scale(grad, centering), COLD
    if tol and domain.is_whole and tangent.skew is None:
        # The Jacobian of a solution without any jump takes the mean.
        flat = flatten(tangent.softness, 1).amax(-1) == 0
        start = mean_start(tangent.geometry, scaled.data, flat) if any_true(flat) else COLD
    if method != "fft" or tangent.confines:
        method = "tangent" if tol else "linearized"
    # On shards this stands in for averaging over regions, which is exact, so it aims higher too.
    aims_higher = accurate or not (domain.is_whole or tangent.geometry.group_dims)
    settings = settings._replace(tol=tol / ACCURACY_MARGIN) if aims_higher else settings
    found = domain.run(TVProblem(tangent, scaled.data, start, method, settings))
    if aims_higher:
        found.status.masked_fill_(found.residual <= tol, int(Status.SOLVED))
    if tangent.skew is not None:  # only then does the weight's gradient use the flow
        found.dual.mul_(tangent.geometry.as_field(scaled.scale))
    return found._replace(x=scaled.restore(found.x, in_place=True)), scaled.usable


def _averaging(grad: Tensor, route: TVRoute, fused: bool, may_sync: bool) -> ModuleType | None:
    """The module whose `average_regions` gives the gradient; None if that takes iterating."""
    if route.shapes.geometry.group_dims or not route.domain.is_whole:
        return None
    # Fixed iterations of "fft" keep their released gradient, which is an iteration too.
    cpu = fused and (may_sync or route.method != "fft") and regions_backend(grad)
    return cpu or (regions if may_sync else None)  # in torch, finding the regions reads the device


def implicit_gradient(
    ball: Ball,
    data: Tensor,
    solution: Solution,
    grad: Tensor,
    for_weight: bool,
    route: TVRoute,
    settings: Settings,
    accurate: bool = False,
) -> Gradients:
    """The gradients of stacked problems, given `grad` of x. The dual is minus the flow.

    A problem that is not finite gives zero, or NaN if the loss used its x.
    """
    x, may_sync = solution.x, settings.tol > 0 or route.method == "chains"
    if averaging := _averaging(grad, route, settings.fused, may_sync):
        of_input, of_weight = averaging.average_regions(ball, grad, data, solution, for_weight)
        # Masks per problem would cost a small call as much as its kernel.
        if math.isfinite(of_input.sum()) and Status.NOT_FINITE not in solution.status.tolist():
            return Gradients(of_input, of_weight, None)
        outcome, finite = None, flatten(of_input, 1).sum(-1).isfinite()
    else:
        tangent = linearize(ball, data, x, solution.dual)
        outcome, finite = _solve_tangent(tangent, grad, route, settings.for_backward(), accurate)
        of_input, of_weight = outcome.x, None
        if for_weight:
            of_weight = weight_gradient(ball, tangent, x, of_input, outcome.dual)
    failed = (solution.status == int(Status.NOT_FINITE)) | ~finite
    if not may_sync or any_true(failed):
        is_used = route.domain.anywhere(flatten(grad, 1).any(-1))  # also if `grad` is not finite
        fill, failed = torch.where(spread(is_used, x), math.nan, x.new_zeros(())), spread(failed, x)
        of_input = torch.where(failed, fill, of_input)
        of_weight = None if of_weight is None else torch.where(failed, fill, of_weight)
    return Gradients(of_input, of_weight, outcome)
