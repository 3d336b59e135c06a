"""TV denoising on plain tensors: to the solver's shapes and units, and back."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import flatten, spread
from .._base.host import any_true
from .._methods.settings import Settings
from .._solution import Callback, Solution, Status, report
from .._torch.solver import Named, Pair, Solver
from .backends import solve_if_small
from .geometry import Geometry
from .gradient import implicit_gradient
from .image_layout import warn_if_colours_come_last
from .iteration import TVProblem
from .projections import Ball
from .running import run, run_unrolled
from .scaling import FLAT_WEIGHT, Scaled, Shapes, scale

NEGATIVE_WEIGHT = "weight has negative entries; pass it through softplus or exp"


class TVData(NamedTuple):
    input: Tensor
    weight: Tensor
    ndim: int
    first_axis_weight: float
    second_axis_weight: float
    third_axis_weight: float
    periodic: bool
    isotropic: bool
    coupled: bool
    linearized: bool

    def shapes(self, signal: Tensor) -> Shapes:
        axes = self.first_axis_weight, self.second_axis_weight, self.third_axis_weight
        geometry = Geometry(axes[: self.ndim], self.periodic, self.isotropic, self.coupled)
        return Shapes(geometry, signal.shape, self.weight.shape)


def _scaled_start(start: Pair, scaled: Scaled, shapes: Shapes, settings: Settings) -> Pair:
    (x, flow), geometry = start, shapes.geometry
    if x is not None:
        x = (shapes.stacked(x) - scaled.center) / scaled.scale
    if flow is not None:
        flow = geometry.without_dead_edges(shapes.stacked(flow) / -geometry.as_field(scaled.scale))
    start = Pair(x, flow)
    if not settings.tol or settings.unrolled:
        return start
    large = flatten(scaled.weight, 1).amin(-1) >= FLAT_WEIGHT

    def fits(flow: Tensor) -> Tensor:
        inside = geometry.group_norm(flow) < geometry.as_field(scaled.weight)
        return large & flatten(inside, 1).all(-1)

    return geometry.flat_start(scaled.data, start, fits) if any_true(large) else start


def _restored(found: Solution, scaled: Scaled, shapes: Shapes, in_place: bool = False) -> Solution:
    x, flow, status, iterations, residual = found
    nan = torch.where(scaled.usable, 0, residual.new_full((), math.nan))
    status = torch.where(scaled.usable, status, int(Status.NOT_FINITE))
    x = scaled._replace(center=scaled.center + spread(nan, x)).restore(x, in_place)
    dual_scale = spread(nan, flow) - shapes.geometry.as_field(scaled.scale)
    dual = flow.mul_(dual_scale) if in_place else flow.detach() * dual_scale
    per_problem = [part.reshape(shapes.batch) for part in (status, iterations, residual + nan)]
    return Solution(x.reshape(shapes.signal), dual.reshape(shapes.field), *per_problem)


def _solve(data: TVData, start: Pair, settings: Settings, callback: Callback | None) -> Solution:
    shapes = data.shapes(data.input)
    warn_if_colours_come_last("TVDenoise", shapes.signal, data.ndim)
    if 0 in shapes.signal:
        x, zeros = data.input * data.weight, data.input.new_zeros(shapes.batch)
        return Solution(x, x.new_zeros(shapes.field), zeros.long(), zeros.long(), zeros)
    cold = callback is None and start.x is None and start.dual is None
    small = cold and solve_if_small(data.input, data.weight, shapes, data.linearized, settings)
    if small:
        return small
    signal, weight = shapes.stacked(data.input), shapes.stacked(data.weight)
    if settings.tol:
        arguments.refuse_faults([(flatten(weight.detach(), 1).amin(-1) < 0, NEGATIVE_WEIGHT)])
    scaled = scale(signal, weight)
    ball = Ball(shapes.geometry, scaled.weight)
    start = _scaled_start(start, scaled, shapes, settings)
    problem = TVProblem(ball, scaled.data, start, data.linearized, settings)
    shown = callback and (lambda step: callback(_restored(step, scaled, shapes)))
    recorded = settings.unrolled and torch.is_grad_enabled()
    found = run_unrolled(problem, shown) if recorded else run(problem, shown)
    solution = _restored(found, scaled, shapes, in_place=not settings.unrolled)
    if not settings.unrolled:
        return solution
    # Scaling cut the path on which a NaN gradient should return.
    passed = torch.where(spread(scaled.usable, signal), 0, signal).reshape(shapes.signal)
    return solution._replace(x=solution.x + passed)


class TVSolver(Solver[TVData]):
    name, layer, problem = "tv_denoise", "TVDenoise", TVData
    dual_is_differentiable = False  # it is not unique

    def shapes(self, data: TVData, settings: Settings) -> Mapping[str, Sequence[int]]:
        shapes = data.shapes(data.input)
        return {"status": shapes.batch, "x": shapes.signal, "dual": shapes.field}

    def solve(
        self, data: TVData, start: Pair, settings: Settings, callback: Callback | None
    ) -> tuple[Solution, Named]:
        solution = _solve(data, start, settings, callback)
        report("TVDenoise", solution.status, solution.residual, settings.tol, settings.on_failure)
        return solution, {}

    def gradient(
        self,
        data: TVData,
        solution: Solution,
        saved: Named,
        grads: Pair,
        needs: Collection[str],
        settings: Settings,
    ) -> Named:
        if not solution.x.numel():
            return {name: torch.zeros_like(getattr(data, name)) for name in needs}
        shapes = data.shapes(solution.x)
        tensors = cast(Tensor, grads.x), solution.x, solution.dual, data.input, data.weight
        grad, x, dual, signal, weight = map(shapes.stacked, tensors)
        stacked = solution._replace(x=x, dual=dual, status=solution.status.reshape(-1))
        ball = Ball(shapes.geometry, weight)
        of_input, of_weight = implicit_gradient(
            ball, signal, stacked, grad, "weight" in needs, data.linearized, settings
        )
        found = {"input": of_input.reshape(shapes.signal)}
        if of_weight is not None:
            shape = shapes.batch + (1,) * data.coupled + of_weight.shape[2:]
            found["weight"] = of_weight.reshape(shape)
        return found
