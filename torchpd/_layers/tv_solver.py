"""TV denoising on plain tensors: the choice of backend, and the gradient for each backward mode."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backward import tv as implicit
from .._base import arguments
from .._base.batch import flatten, select, spread
from .._base.host import any_true
from .._kernels import FusedEngine, backend_for
from .._kernels.engine import table
from .._methods.loop import Budget, Engine, iterate
from .._methods.tv.engine import Setup, TVEngine
from .._methods.tv.geometry import Geometry, normalize
from .._methods.tv.projections import Ball
from .._solution import Callback, Solution, Status, report
from ..schedules._binding import decode
from .custom_op import Solver
from .options import Settings

NEGATIVE_WEIGHT = "weight has negative entries; pass it through softplus or exp"
_LARGEST_WEIGHT = 1e15  # for data of size 1: as good as infinite, yet its square is finite
_FLAT_WEIGHT = 2.0  # for data of size 1: from here on the mean is worth trying as the solution


class TVData(NamedTuple):
    input: Tensor
    weight: Tensor


class TVSpec(NamedTuple):
    ndim: int
    first_axis_weight: float
    second_axis_weight: float
    third_axis_weight: float
    periodic: bool
    isotropic: bool
    coupled: bool
    linearized: bool
    schedule: str

    def geometry(self) -> Geometry:
        return Geometry(
            self[1 : 1 + self.ndim], self.periodic, self.isotropic and self.ndim > 1, self.coupled
        )


class _Shapes:
    """Converts between the user's shapes and (problems, channels, ...)."""

    def __init__(self, shape: Sequence[int], spec: TVSpec) -> None:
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


def _engine(setup: Setup, budget: Budget, fused: bool) -> Engine[Any]:
    mixes = setup.rule.relaxes
    backend = (
        backend_for(setup.projection, setup.data, mixes) if fused and setup.linearized else None
    )
    return (
        TVEngine(setup, budget)
        if backend is None
        else FusedEngine(setup, budget, backend.make_sweep)
    )


def _start_flat(
    geometry: Geometry, data: Tensor, start: tuple[Any, Any], accept: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """Start at the mean in the problems for whose flow `accept` holds."""
    x, flow = geometry.flat_point(data)
    usual = (
        data if start[0] is None else start[0],
        torch.zeros_like(flow) if start[1] is None else start[1],
    )
    return select(accept(flow), (x, flow), usual)


class _FusedUnrolling(torch.autograd.Function):
    """Attaches the kernel's reverse pass to the x that the kernel found."""

    @staticmethod
    def forward(ctx: Any, setup: Setup, solution: Solution, replay: Any, *inputs: Tensor) -> Tensor:
        ctx.setup, ctx.iterations, ctx.replay = setup, solution.iterations, replay
        ctx.save_for_backward(*inputs)
        return solution.x.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        setup, inputs = ctx.setup, ctx.saved_tensors
        backend = None if torch.is_grad_enabled() else backend_for(setup.projection, grad, True)
        if backend is not None:
            found = backend.unrolled_gradient(setup, inputs[3], ctx.iterations, grad)
            grads = [g.sum_to_size(t.shape) for g, t in zip(found, inputs, strict=False)]
            return None, None, None, *grads, None
        # Higher derivatives and batched gradients need the iterations as torch operations.
        with torch.enable_grad():
            start, data, weight, factors = (t.view_as(t) for t in (*inputs[:3], inputs[4]))
            x = ctx.replay(start, data, weight, factors if len(factors) else None)
        leaves = [leaf for leaf in (start, data, weight, factors) if leaf.requires_grad]
        found = iter(
            torch.autograd.grad(
                x, leaves, grad, create_graph=torch.is_grad_enabled(), allow_unused=True
            )
        )
        grads = [
            next(found) if leaf.requires_grad else None for leaf in (start, data, weight, factors)
        ]
        return None, None, None, *grads[:3], None, grads[3]


class TVSolver(Solver):
    name, Data, Spec = "tv_denoise", TVData, TVSpec
    dual_is_differentiable = False  # it is not unique

    def shapes(self, data: TVData, spec: TVSpec, settings: Settings) -> Sequence[Sequence[int]]:
        shapes = _Shapes(_signal_shape(data), spec)
        return shapes.batch, shapes.signal, shapes.field

    def solve(
        self,
        data: TVData,
        start: tuple[Tensor | None, Tensor | None],
        factors: Tensor | None,
        spec: TVSpec,
        settings: Settings,
        callback: Callback | None,
    ) -> tuple[Solution, Sequence[Tensor]]:
        shapes, geometry = _Shapes(_signal_shape(data), spec), spec.geometry()
        signal, weight = map(shapes.stacked, data)
        if not signal.numel():
            zeros = signal.new_zeros(shapes.batch)
            x = (signal * weight).reshape(shapes.signal)
            return Solution(
                x, signal.new_zeros(shapes.field), zeros.long(), zeros.long(), zeros
            ), ()
        weights = flatten(weight.detach(), 1)
        least, most = weights.amin(-1), weights.amax(-1)
        if settings.tol:
            arguments.refuse_faults([(least < 0, NEGATIVE_WEIGHT)])
        normalized = normalize(signal, centered=most != 0)
        usable = normalized.finite & (least >= 0) & (most < math.inf)
        weight = torch.where(spread(usable, weight), weight / normalized.scale, 0).clamp(
            max=_LARGEST_WEIGHT
        )
        field_scale = -geometry.as_field(normalized.scale)
        x, flow = (None if part is None else shapes.stacked(part) for part in start)
        x = None if x is None else (x - normalized.center) / normalized.scale
        flow = None if flow is None else geometry.without_dead_edges(flow / field_scale)
        large = least >= _FLAT_WEIGHT * normalized.scale.view(-1)
        if settings.tol and not settings.unrolled and any_true(large):
            bound = geometry.as_field(weight)
            x, flow = _start_flat(
                geometry,
                normalized.data,
                (x, flow),
                lambda flow: large & flatten(geometry.group_norm(flow) < bound, 1).all(-1),
            )
        unusable = spread(torch.where(usable, 0, signal.new_full((), math.nan)), signal)
        restoring = normalized._replace(center=normalized.center + unusable)

        def present(solution: Solution, in_place: bool = False) -> Solution:
            status = torch.where(usable, solution.status, int(Status.NOT_FINITE))
            dual = solution.dual if in_place else solution.dual.clone()
            return Solution(
                restoring.restore(solution.x, in_place).reshape(shapes.signal),
                dual.mul_(field_scale + geometry.as_field(unusable)).reshape(shapes.field),
                *(
                    t.reshape(shapes.batch)
                    for t in (status, solution.iterations, solution.residual + unusable.view(-1))
                ),
            )

        def make_setup(x: Any, data: Tensor, weight: Tensor, factors: Tensor | None) -> Setup:
            options = {
                "linearized": spec.linearized,
                "schedule": decode(spec.schedule),
                "factors": factors,
            }
            return Setup(Ball(geometry, weight), data, (x, flow), **options)  # type: ignore

        shown = callback and (lambda step: callback(present(step)))
        run = _run_unrolled if settings.unrolled and torch.is_grad_enabled() else _run
        found = run(make_setup, (x, normalized.data, weight, factors), settings, shown)
        solution = present(found, in_place=not settings.unrolled)  # fresh memory is slow
        report("TVDenoise", solution.status, solution.residual, settings.tol, settings.on_failure)
        return solution, ()

    def gradient(
        self,
        data: TVData,
        solution: Solution,
        saved: Sequence[Tensor],
        grads: tuple[Tensor, Tensor | None],
        needs: Sequence[bool],
        spec: TVSpec,
        settings: Settings,
    ) -> Sequence[Tensor | None]:
        if not solution.x.numel():
            return [torch.zeros_like(tensor) for tensor in data]
        shapes, geometry = _Shapes(solution.x.shape, spec), spec.geometry()
        grad, x, dual, weight = map(
            shapes.stacked, (grads[0], solution.x, solution.dual, data.weight)
        )
        broken = solution.status.reshape(-1) == int(Status.NOT_FINITE)
        exact = settings.fused and spec.linearized and not geometry.group_dims and grad.is_cpu
        backend = backend_for(Ball(geometry, weight), grad, True) if exact else None
        if backend is not None:
            input_grad, weight_grad = backend.average_regions(
                geometry, grad, x, dual, weight, needs[1]
            )
            poisoned = ~input_grad.sum(tuple(range(1, grad.ndim))).isfinite()
        else:
            input_grad, weight_grad, poisoned = _iterate_gradient(
                grad, x, dual, weight, broken, needs[1], spec, settings
            )
        if backend is None or any_true(poisoned | broken):
            poisoned = poisoned | (broken & flatten(grad, 1).any(-1))
            fill = spread(
                torch.where(poisoned, math.nan, torch.zeros_like(solution.residual.view(-1))), grad
            )
            replaced = spread(poisoned | broken, grad)
            input_grad = torch.where(replaced, fill, input_grad)
            weight_grad = None if weight_grad is None else torch.where(replaced, fill, weight_grad)
        if weight_grad is not None:
            channel = (1,) if spec.coupled else ()
            weight_grad = weight_grad.reshape(shapes.batch + channel + weight_grad.shape[2:])
        return input_grad.reshape(shapes.signal), weight_grad


def _run(make_setup: Any, inputs: tuple[Any, ...], settings: Settings, callback: Any) -> Solution:
    setup = make_setup(*inputs)
    return iterate(_engine(setup, settings.budget, settings.fused), setup.problem.batch(), callback)


def _run_unrolled(
    make_setup: Any, inputs: tuple[Any, ...], settings: Settings, callback: Any
) -> Solution:
    setup, in_torch = make_setup(*inputs), settings._replace(fused=False)
    engine = _engine(setup, settings.budget, settings.fused and setup.data.is_cpu)
    solution = iterate(engine, setup.problem.batch(), callback)
    if not isinstance(engine, FusedEngine):
        return solution
    if engine.recovered:  # the reverse pass knows nothing of a fresh start
        return _run(make_setup, inputs, in_torch, None)
    rows = table(setup, 0, int(solution.iterations.max()) + 1)
    factors = rows.new_empty(0) if inputs[3] is None else inputs[3]

    def replay(*inputs: Any) -> Tensor:
        return _run(make_setup, inputs, in_torch, None).x

    tensors = setup.x, setup.data, inputs[2], rows, factors
    return solution._replace(x=_FusedUnrolling.apply(setup, solution, replay, *tensors))


def _iterate_gradient(
    grad: Tensor,
    x: Tensor,
    dual: Tensor,
    weight: Tensor,
    broken: Tensor,
    for_weight: bool,
    spec: TVSpec,
    settings: Settings,
) -> tuple[Tensor, Tensor | None, Tensor]:
    geometry, tol = spec.geometry(), settings.backward_tol
    tangent = implicit.linearize(geometry, x, -dual, weight)
    tangent.normal.nan_to_num_(0.0), tangent.softness.nan_to_num_(0.0)
    normalized = normalize(grad)
    start: tuple[Any, Any] = (None, None)
    flat = (flatten(tangent.softness, 1).amax(-1) == 0) & ~flatten(tangent.normal, 1).any(-1)
    if tol and any_true(flat):
        start = _start_flat(geometry, normalized.data, start, lambda flow: flat)
    setup = Setup(tangent, normalized.data, start, linearized=spec.linearized)
    engine = _engine(setup, Budget(tol, settings.backward_max_iter), settings.fused)
    found = iterate(engine, setup.problem.batch())
    report("TVDenoise", found.status, found.residual, tol, settings.on_failure, backward=True)
    weight_grad = (
        implicit.weight_gradient(tangent, found.x) * normalized.scale if for_weight else None
    )
    return normalized.restore(found.x, in_place=True), weight_grad, ~normalized.finite
