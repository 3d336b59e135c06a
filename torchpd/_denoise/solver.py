"""TV denoising on plain tensors: to the solver's shapes and units, and back."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import flatten, spread
from .._base.host import any_true
from .._methods.settings import Settings
from .._solution import Callback, Solution, Status, report
from .._torch.solver import Named, Pair, Solver
from .geometry import Geometry, normalize
from .gradient import implicit_gradient
from .image_layout import warn_if_colours_come_last
from .iteration import TVProblem
from .projections import Ball
from .running import run, run_unrolled

NEGATIVE_WEIGHT = "weight has negative entries; pass it through softplus or exp"
_LARGEST_WEIGHT = 1e15  # for data of size 1: as good as infinite, yet its square is finite
_FLAT_WEIGHT = 2.0  # for data of size 1: from here on the mean is worth trying as the solution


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

    def geometry(self) -> Geometry:
        weights = self.first_axis_weight, self.second_axis_weight, self.third_axis_weight
        return Geometry(weights[: self.ndim], self.periodic, self.isotropic, self.coupled)


class _Shapes:
    """Converts between the user's shapes and (problems, channels, ...)."""

    def __init__(self, shape: Sequence[int], spec: TVData) -> None:
        self.signal = tuple(shape)
        self.batch = self.signal[: len(shape) - spec.ndim - spec.coupled]
        self.field = (*self.signal[: -spec.ndim], spec.ndim, *self.signal[-spec.ndim :])
        self.coupled = spec.coupled

    def stacked(self, tensor: Tensor) -> Tensor:
        own = tensor.shape[len(self.batch) :]
        channel = () if self.coupled else (1,)
        return tensor.expand(*self.batch, *own).reshape(math.prod(self.batch), *channel, *own)


def _signal_shape(data: TVData) -> list[int]:
    return [a if b == 1 else b for a, b in zip(data.input.shape, data.weight.shape, strict=True)]


class _Scaled:
    """Stacked problems in units where the data has size 1. Unusable ones are made harmless."""

    def __init__(self, geometry: Geometry, signal: Tensor, weight: Tensor) -> None:
        weights = flatten(weight.detach(), 1)
        self.geometry, self.least, most = geometry, weights.amin(-1), weights.amax(-1)
        self.signal = normalize(signal, centered=most != 0)
        self.usable = self.signal.finite & (self.least >= 0) & (most < math.inf)
        weight = torch.where(spread(self.usable, weight), weight / self.signal.scale, 0)
        self.weight = weight.clamp(max=_LARGEST_WEIGHT)
        self.dual_scale = -geometry.as_field(self.signal.scale)

    def start(self, x: Tensor | None, dual: Tensor | None, try_flat: bool) -> tuple[Any, Any]:
        geometry, signal = self.geometry, self.signal
        x = None if x is None else (x - signal.center) / signal.scale
        flow = None if dual is None else geometry.without_dead_edges(dual / self.dual_scale)
        large = self.least >= _FLAT_WEIGHT * signal.scale.view(-1)
        if not (try_flat and any_true(large)):
            return x, flow

        def fits(flow: Tensor) -> Tensor:
            inside = geometry.group_norm(flow) < geometry.as_field(self.weight)
            return large & flatten(inside, 1).all(-1)

        return geometry.flat_start(signal.data, (x, flow), fits)

    def restore(self, solution: Solution, shapes: _Shapes, in_place: bool = False) -> Solution:
        nan = torch.where(self.usable, 0, solution.residual.new_full((), math.nan))
        signal = self.signal._replace(center=self.signal.center + spread(nan, solution.x))
        dual = solution.dual if in_place else solution.dual.detach().clone()
        status = torch.where(self.usable, solution.status, int(Status.NOT_FINITE))
        per_problem = status, solution.iterations, solution.residual + nan
        return Solution(
            signal.restore(solution.x, in_place).reshape(shapes.signal),
            dual.mul_(self.dual_scale + spread(nan, dual)).reshape(shapes.field),
            *(part.reshape(shapes.batch) for part in per_problem),
        )


class TVSolver(Solver[TVData]):
    name, layer, problem = "tv_denoise", "TVDenoise", TVData
    dual_is_differentiable = False  # it is not unique

    def shapes(self, data: TVData, settings: Settings) -> Mapping[str, Sequence[int]]:
        shapes = _Shapes(_signal_shape(data), data)
        return {"status": shapes.batch, "x": shapes.signal, "dual": shapes.field}

    def solve(
        self, data: TVData, start: Pair, settings: Settings, callback: Callback | None
    ) -> tuple[Solution, Named]:
        spec, factors = data, settings.factors
        shapes, geometry = _Shapes(_signal_shape(data), spec), spec.geometry()
        warn_if_colours_come_last("TVDenoise", shapes.signal, spec.ndim)
        signal, weight = map(shapes.stacked, data[:2])
        if not signal.numel():
            x, zeros = (signal * weight).reshape(shapes.signal), signal.new_zeros(shapes.batch)
            return Solution(x, x.new_zeros(shapes.field), zeros.long(), zeros.long(), zeros), {}
        scaled = _Scaled(geometry, signal, weight)
        if settings.tol:
            arguments.refuse_faults([(scaled.least < 0, NEGATIVE_WEIGHT)])
        given_x, dual = (None if part is None else shapes.stacked(part) for part in start)
        converging = settings.tol > 0 and not settings.unrolled
        x, flow = scaled.start(given_x, dual, try_flat=converging)

        def make_setup(x: Any, data: Tensor, weight: Tensor, factors: Tensor | None) -> TVProblem:
            ball, schedule = Ball(geometry, weight), settings.schedule
            return TVProblem(
                ball,
                data,
                (x, flow),
                linearized=spec.linearized,
                schedule=schedule,
                factors=factors,
                converging=converging,
            )

        inputs = x, scaled.signal.data, scaled.weight, factors
        shown = callback and (lambda step: callback(scaled.restore(step, shapes)))
        if settings.unrolled and torch.is_grad_enabled():
            found = run_unrolled(make_setup, inputs, settings, settings.fused, shown)
        else:
            found = run(make_setup(*inputs), settings, settings.fused, shown)
        solution = scaled.restore(found, shapes, in_place=not settings.unrolled)
        if settings.unrolled:  # scaling cut the path on which a NaN gradient should return
            passed = torch.where(spread(scaled.usable, signal), 0, signal).reshape(shapes.signal)
            solution = solution._replace(x=solution.x + passed)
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
        spec = data
        if not solution.x.numel():
            return {name: torch.zeros_like(getattr(data, name)) for name in needs}
        shapes = _Shapes(solution.x.shape, spec)
        grad, x, dual, signal, weight = map(
            shapes.stacked, (cast(Tensor, grads.x), *solution[:2], *data[:2])
        )
        stacked = solution._replace(x=x, dual=dual, status=solution.status.reshape(-1))
        ball = Ball(spec.geometry(), weight)
        of_input, of_weight = implicit_gradient(
            ball, signal, stacked, grad, "weight" in needs, spec.linearized, settings
        )
        if of_weight is not None:
            of_weight = of_weight.reshape(shapes.batch + (1,) * spec.coupled + of_weight.shape[2:])
        return {"input": of_input.reshape(shapes.signal), "weight": of_weight}  # type: ignore[dict-item]
