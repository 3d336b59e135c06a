"""The whole backward pass of small planes in one GPU launch: when it applies, and its trial."""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._base.batch import fixed_noise
from .._methods.settings import Settings
from .._solution import Solution, Status
from .._torch.solver import COLD
from .backends import Comparison, gpu_backend, has_cpu_kernels
from .derivative.gradient import Gradients, implicit_gradient
from .pipeline import TVData, for_polish, polished, solved
from .problem.projections import Ball
from .solve.steps import LONGEST_TABLE, Steps, steps_for

_TRIAL_SHAPE = (2, 1, 11, 13)  # more than one block
_TRIAL_SETTINGS = Settings(1e-5, 3, backward_tol=1e-9, backward_max_iter=3)


class SmallGradient(NamedTuple):
    """The twin of `polished` followed by `implicit_gradient`."""

    backend: ModuleType
    steps: Steps

    def __call__(
        self, ball: Ball, signal: Tensor, found: Solution, grad: Tensor, for_weight: bool
    ) -> Gradients:
        of_input, of_weight, verdicts = self.backend.small_gradient(
            ball, signal, found, grad, self.steps
        )
        outcome = verdicts and Solution(of_input, of_input.new_empty(0), *verdicts)
        return Gradients(of_input, of_weight if for_weight else None, outcome)


def _steps(data: TVData, settings: Settings) -> Steps | None:
    """Of the tangent problem or of the polish, if the kernel runs them."""
    if not data.isotropic:
        small = (
            data.route(data.input, for_polish(settings)._replace(fused=True)).small
            if settings.tol
            else None
        )
        return small and small.steps
    if settings.backward_max_iter >= LONGEST_TABLE:
        return None
    shapes, method = data.shapes(data.input), "tangent" if settings.backward_tol else "linearized"
    return steps_for(shapes.geometry, shapes.signals[2:], method, settings.for_backward())


def _trial(like: Tensor, periodic: bool, isotropic: bool, mapped: bool) -> Comparison:
    """At a rough solution that claims to be solved, so that every stage has work to do."""
    from . import gpu  # Triton is loaded on first use

    noise = fixed_noise(like.new_zeros(_TRIAL_SHAPE), 0)
    signal, grad, weight = 3 + 5 * noise, noise.flip(-1), 0.5 + 2 * noise.abs()
    weight = weight if mapped else weight.mean((2, 3), True)
    flags = periodic, isotropic, False, True, "auto"
    data, settings = TVData(signal, weight, 2, 1.0, 0.75, 1.25, *flags), _TRIAL_SETTINGS
    route, ball = data.route(signal, settings), Ball(data.geometry(), weight)
    rough = solved(data, route, COLD, settings, None)
    rough.status.fill_(int(Status.SOLVED))
    before, after = (
        Solution(found.x, found.dual, *(part.view(-1) for part in found[2:]))
        for found in (rough, polished(data, rough, settings))
    )
    expected = implicit_gradient(ball, signal, after, grad, True, route.method, settings)
    kernel = SmallGradient(gpu, cast(Steps, _steps(data, settings)))
    of_input, of_weight, _ = kernel(ball, signal, before, grad, True)
    summed = cast(Tensor, expected.of_weight).sum_to_size(weight.shape)
    return [of_input, cast(Tensor, of_weight)], [expected.of_input, summed]


def small_gradient(data: TVData, found: Solution, settings: Settings) -> SmallGradient | None:
    """For planes without bounds, whose forward pass is one launch too."""
    plain = data.ndim == 2 and not data.coupled and data.bounds() is None
    if has_cpu_kernels(found.x) or data.accurate or not plain:
        return None
    # Along an axis without a weight, a solution without jumps is not one region.
    if data.route(found.x, settings).small is None or not all(data.geometry().axis_weights):
        return None
    if not data.isotropic and torch.are_deterministic_algorithms_enabled():
        return None  # regions are summed by atomic additions
    if (steps := _steps(data, settings)) is None:
        return None
    variant = data.periodic, data.isotropic, data.shapes(found.x).has_weight_map
    backend = gpu_backend(_trial, found.x, *variant)
    return None if backend is None else SmallGradient(backend, steps)
