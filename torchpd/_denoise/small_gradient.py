"""The whole backward pass of small planes in one GPU launch: when it applies, and its trial."""

from __future__ import annotations

from typing import cast

import torch
from torch import Tensor

from .._base.batch import fixed_noise
from .._methods.settings import Settings
from .._solution import Solution, Status
from .._torch.solver import COLD
from .backends import Comparison, backend_after, has_cpu_kernels
from .derivative.gradient import Gradients, implicit_gradient
from .pipeline import TVData, for_polish, polished, solved
from .problem.projections import Ball
from .routing import TVRoute
from .solve.steps import LONGEST_TABLE, Steps, steps_for

_TRIAL_SHAPE = (2, 1, 15, 19)  # more than one block
_TRIAL_SETTINGS = Settings(1e-5, 3, backward_tol=1e-9, backward_max_iter=3)


def launch(ball: Ball, signal: Tensor, found: Solution, grad: Tensor, steps: Steps) -> Gradients:
    """The twin of `polished` followed by `implicit_gradient`, for stacked problems."""
    from . import gpu  # Triton is loaded on first use

    of_input, of_weight, verdicts = gpu.small_gradient(ball, signal, found, grad, steps)
    return Gradients(of_input, of_weight, verdicts and Solution(of_input, None, *verdicts))


def _steps(data: TVData, settings: Settings) -> Steps | None:
    """The steps of the tangent problem, or if anisotropic of the polish; None if no kernel's."""
    if not data.isotropic:
        small = data.route(for_polish(settings)._replace(fused=True)).small
        return small.steps if small and settings.tol else None
    if settings.backward_max_iter >= LONGEST_TABLE:
        return None
    method = "tangent" if settings.backward_tol else "linearized"
    return steps_for(data.geometry(), data.input.shape[-2:], method, settings.for_backward())


def _trial(like: Tensor, periodic: bool, isotropic: bool, mapped: bool) -> Comparison:
    """The gradients at a rough solution that claims to be solved, so that every stage has work."""
    noise = fixed_noise(like.new_zeros(_TRIAL_SHAPE), 0)
    signal, grad, weight = 3 + 5 * noise, noise.flip(-1), 0.5 + 2 * noise.abs()
    weight = weight if mapped else weight.mean((2, 3), True)
    data = TVData(signal, weight, 2, 1.0, 0.75, 1.25, periodic, isotropic, False, True, "auto")
    route, ball = data.route(settings := _TRIAL_SETTINGS), data.ball()
    rough = solved(data, route, COLD, settings)
    rough.status.fill_(int(Status.SOLVED))
    before, after = map(
        route.shapes.stacked_solution, (rough, polished(data, route, rough, settings))
    )
    of_input, of_weight, _ = implicit_gradient(ball, signal, after, grad, True, route, settings)
    found = launch(ball, signal, before, grad, cast(Steps, _steps(data, settings)))
    return cast(list[Tensor], found[:2]), [
        of_input,
        cast(Tensor, of_weight).sum_to_size(weight.shape),
    ]


def steps_to_launch(data: TVData, route: TVRoute, settings: Settings) -> Steps | None:
    """The steps for `launch` if it applies: to planes without bounds that are solved in one too."""
    is_plain = data.ndim == 2 and not (data.coupled or data.bounds())
    # Along an axis without a weight, a solution without jumps is not one region.
    if has_cpu_kernels(data.input) or not (
        route.small and is_plain and all(data.geometry().axis_weights)
    ):
        return None
    if not data.isotropic and torch.are_deterministic_algorithms_enabled():
        return None  # regions are summed by atomic additions
    variant = data.periodic, data.isotropic, route.shapes.has_weight_map
    steps = _steps(data, settings)
    return steps if steps and backend_after(_trial, data.input, *variant) else None
