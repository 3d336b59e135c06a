"""TV denoising on plain tensors: to the solver's shapes and units, and back."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import flatten, select, spread
from .._base.host import any_true, widest_float
from .._base.structure import by_structure
from .._methods.settings import Settings
from .._solution import Callback, Solution, Status
from .._torch.solver import COLD, Pair
from .backends import lean_backend, lines_backend
from .problem.bounds import Bounds
from .problem.geometry import Geometry
from .problem.projections import ROUNDING, Ball
from .problem.scaling import Scaled, Shapes, ordinary_shares, scale
from .routing import Route, arrays_of, route_for
from .size import require_room
from .solve.iteration import TVProblem
from .solve.running import run, run_unrolled
from .solve.starts import best_start
from .solve.steps import as_key, steps_for

NEGATIVE_WEIGHT = "weight has negative entries; pass it through softplus or exp"
_POLISH, _FINEST_POLISH = 0.05, 5e-7  # times `tol`; on photos the latter leaves errors below 1%
_RESUMED_POLISH = 0.5  # times that: resumed chains close the gap before all jumps show
_COARSEST_X = 1e-3  # its rounding over the weight, from which gradients suffer
_NEGLIGIBLE = 1 << 20  # entries; tiny calls are spared the check of memory
_LONGEST_POLISH = 5000  # iterations; those of the solve are no guide, since a warm one has none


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
    linearized: bool  # names the method where `method` is empty
    method: str = ""
    per_axis: bool = False  # the weight has the dimensions of the differences
    lower: float | None = None
    upper: float | None = None
    output: str = ""  # the dtype that x is handed out in
    accurate: bool = False  # `backward_tol` also bounds the error from flat edges
    layer: str = "TVDenoise"  # for messages

    def geometry(self) -> Geometry:
        axes = self.first_axis_weight, self.second_axis_weight, self.third_axis_weight
        return Geometry(axes[: self.ndim], self.periodic, self.isotropic, self.coupled)

    def shapes(self, signal: Tensor) -> Shapes:
        return Shapes(self.geometry(), signal.shape, self.weight.shape, self.per_axis)

    def bounds(self) -> Bounds | None:
        if self.lower is None and self.upper is None:
            return None
        return Bounds.of(self.lower, self.upper, getattr(torch, self.output))

    def ball(self, weight: Tensor, like: Tensor) -> Ball:
        """In the user's units, for a stacked weight and signals like these."""
        bounds = self.bounds()
        return Ball.of(self.geometry(), weight, bounds and bounds.box(like))

    def confined(self, found: Solution) -> Solution:
        bounds = self.bounds()
        return found if bounds is None else found._replace(x=found.x.clamp(*bounds))

    def presented(self, found: Solution) -> Solution:
        """From the solver's shapes to those of the user."""
        shapes, dtype = self.shapes(self.input), self.input.dtype
        x, dual, residual = (part.to(dtype) for part in (found.x, found.dual, found.residual))
        per_problem = [part.reshape(shapes.batch) for part in (*found[2:4], residual)]
        return self.confined(
            Solution(x.reshape(shapes.signal), dual.reshape(shapes.field), *per_problem)
        )

    def widened(self) -> TVData:
        signal, weight = (part.to(widest_float(part.device)) for part in self[:2])
        return self._replace(input=signal, weight=weight)

    def route(self, signal: Tensor, settings: Settings) -> Route:
        """Working it out takes about as long as a small solve."""
        key = as_key(settings) if settings.schedule is None else None  # a schedule may be changed
        return (_kept_route if key else _route)((signal, self.weight), self[2:], key or settings)


def _route(tensors: Sequence[Tensor], fields: tuple[Any, ...], settings: Settings) -> Route:
    return route_for(TVData(tensors[0], tensors[1], *fields), settings)


_kept_route = by_structure(_route)


def in_units(data: TVData, scaled: Scaled, start: Pair) -> tuple[Ball, Pair]:
    """Those of the solver. The start is a copy, in which NaN from a failed solve is zero."""
    (x, dual), clamped, geometry, bounds = start, None, data.geometry(), data.bounds()
    box = bounds.scaled_box(scaled) if bounds is not None and geometry.group_dims else None
    if x is not None:
        x = x.nan_to_num(0.0, 0.0, 0.0)
        if bounds is not None and not geometry.group_dims:
            clamped = (x <= bounds.lower) | (x >= bounds.upper)
        x = (x - scaled.center).div_(scaled.scale)
    if dual is not None:
        dual = (dual / -geometry.as_field(scaled.scale)).nan_to_num_(0.0, 0.0, 0.0)
        geometry.clear_dead_edges(dual)
        if x is not None and clamped is not None:
            # Anisotropic TV is solved without its bounds and then clamped, which this undoes.
            x = torch.where(clamped, scaled.data.detach() - geometry.difference().adjoint(dual), x)
    return Ball.of(geometry, scaled.weight, box), Pair(x, dual)


def restored(found: Solution, scaled: Scaled, ball: Ball, in_place: bool = False) -> Solution:
    x, flow, status, iterations, residual = found
    nan = torch.where(scaled.usable, 0, residual.new_full((), math.nan))
    status = torch.where(scaled.usable, status, int(Status.NOT_FINITE))
    x = scaled._replace(center=scaled.center + spread(nan, x)).restore(x, in_place)
    dual_scale, flow = spread(nan, flow) - ball.geometry.as_field(scaled.scale), ball.dual_of(flow)
    dual = flow.mul_(dual_scale) if in_place else flow.detach() * dual_scale
    return Solution(x, dual, status, iterations, residual + nan)


def _confirmed(
    found: Solution, ball: Ball, signal: Tensor, weight: Tensor, settings: Settings
) -> Solution:
    """Lean chains stop on an estimate of the gap. Where that was too low, ordinary ones go on."""
    early = (found.status == int(Status.MAX_ITER)) & (found.iterations < settings.max_iter)
    if not any_true(early):
        return found
    rest = settings._replace(max_iter=settings.max_iter - int(found.iterations[early].max()))
    start, data = Pair(found.x[early], found.dual[early]), scale(signal[early], weight[early]).data
    more = run(TVProblem(ball.part(early), data, start, "resumed", rest))
    more = more._replace(iterations=more.iterations + found.iterations[early])
    for whole, part in zip(found, more, strict=True):
        whole[early] = part
    return found


def _iterated(
    data: TVData, route: Route, start: Pair, settings: Settings, callback: Callback | None
) -> Solution:
    """In the user's units. `data` is stacked, as are the result and what `callback` gets."""
    (shapes, method, _), (signal, weight, *_) = route, data
    direct = method == "chains" and data.ndim == 1
    recorded = settings.unrolled and torch.is_grad_enabled()
    if settings.tol:
        arguments.refuse_faults([(flatten(weight.detach(), 1).amin(-1) < 0, NEGATIVE_WEIGHT)])
    if direct:
        cpu = lines_backend(signal) if settings.fused and not recorded else None
        if cpu is not None and callback is None:
            return cpu.solve_lines(shapes.geometry, signal, weight, settings.tol)
        # Long series have large flows, whose rounding in float32 would exceed `tol`.
        signal, weight, *_ = data.widened()
        start, settings = COLD, settings._replace(max_iter=1)
    signal = signal.contiguous() if data.ndim == 3 else signal
    scaled = scale(signal, weight)
    start = Pair(*(part if part is None else shapes.stacked(part) for part in start))
    ball, start = in_units(data, scaled, start)
    shown = callback and (lambda step: callback(restored(step, scaled, ball)))
    start = start if direct else best_start(ball, scaled.data, start, method, settings)
    if callback is None and (cpu := lean_backend(ball, signal, method, settings)):
        if start.x is not None:
            start = Pair(scaled.data.copy_(start.x), start.dual)
        steps = steps_for(shapes.geometry, signal.shape[2:], method, settings)
        found = cpu.solve_lean(ball, signal, scaled, start.dual, steps)
        found = _confirmed(found, ball, signal, weight, settings)
    else:
        problem = TVProblem(ball, scaled.data, start, method, settings)
        found = run_unrolled(problem, shown) if recorded else run(problem, shown)
    solution = restored(found, scaled, ball, in_place=not settings.unrolled)
    if not settings.unrolled:
        return solution
    # Scaling cut the path on which a NaN gradient should return.
    return solution._replace(x=solution.x + torch.where(spread(scaled.usable, signal), 0, signal))


def outlier_shares(data: TVData, settings: Settings) -> list[float]:
    """The `ordinary_shares`, or none if no weight is light or the iterates must not change."""
    if not (settings.converges and settings.schedule is None and data.input.numel()):
        return []
    shapes = data.shapes(data.input)
    stacked = shapes.stacked(data.input), shapes.stacked_weight(data.weight)
    return ordinary_shares(data.geometry(), *stacked)


def _despite_outliers(
    shares: list[float],
    data: TVData,
    route: Route,
    start: Pair,
    settings: Settings,
    callback: Callback | None,
) -> Solution:
    """`_iterated`, with `tol` relative to the share of the objective that huge jumps leave."""
    signal, weight, *_ = data
    found = _iterated(data, route, start, settings, callback)
    finest = ROUNDING * torch.finfo(widest_float(signal.device)).eps
    for share in set(shares) - {1}:
        which = [index for index, own in enumerate(shares) if own == share]
        few = data._replace(input=signal[which], weight=weight[which]).widened()
        finer = settings._replace(tol=max(share * settings.tol, finest))
        x, dual, status, iterations, residual = _iterated(few, route, COLD, finer, None)
        residual = residual.clamp(min=finest) / share
        status = status.masked_fill(residual > settings.tol, int(Status.MAX_ITER))
        for whole, part in zip(found, (x, dual, status, iterations, residual), strict=True):
            whole[which] = part.to(whole)
    return found


def _solve_declined(
    data: TVData, shapes: Shapes, settings: Settings, which: Tensor, found: Solution
) -> None:
    """Into `found`."""
    signal, weight = shapes.stacked(data.input)[which], shapes.stacked_weight(data.weight)[which]
    few = data._replace(input=signal, weight=weight)
    own = solved(few, few.route(signal, settings)._replace(small=None), COLD, settings, None)
    for whole, part in zip(found, own, strict=True):
        whole.view(len(which), -1)[which] = part.reshape(len(part), -1)


def solved(
    data: TVData, route: Route, start: Pair, settings: Settings, callback: Callback | None
) -> Solution:
    shapes = route.shapes
    if 0 in shapes.signal:
        x = (data.input + data.weight.sum()).expand(shapes.signal)
        zeros = x.new_zeros(shapes.batch)
        return Solution(x, x.new_zeros(shapes.field), zeros.long(), zeros.long(), zeros)

    if data.input.numel() > _NEGLIGIBLE:
        # The caller holds the weight and the start, and the solver a scaled copy of the weight.
        others = sum(
            part.numel() for part in (data.weight, data.weight, *start) if part is not None
        )
        arrays = arrays_of(route, data.input, settings, callback is not None)
        require_room(data.input, arrays + others // data.input.numel())
    cold = start.x is None and start.dual is None
    recorded = settings.unrolled and (settings.tol > 0 or torch.is_grad_enabled())
    whole = (cold or route.method == "resumed") and not (callback or recorded)
    if route.small and not data.input.is_cpu and settings.on_failure != "ignore":
        # Unlike the CPU's kernel, the GPU's does not decline a problem with outliers.
        whole = whole and not outlier_shares(data, settings)
    if route.small and whole and (small := route.small.solve(data.input, data.weight, start)):
        found, declined = small
        if declined is not None:
            _solve_declined(data, shapes, settings, declined, found)
        return data.confined(found)
    shown = callback and (lambda step: callback(data.presented(step)))
    shares = outlier_shares(data, settings) if data.ndim > 1 or route.method != "chains" else []
    stacked = data._replace(
        input=shapes.stacked(data.input), weight=shapes.stacked_weight(data.weight)
    )
    return data.presented(_despite_outliers(shares, stacked, route, start, settings, shown))


def for_polish(settings: Settings) -> Settings:
    """It keeps `tol` where the backward pass does not polish."""
    finer = max(_POLISH * settings.tol, _FINEST_POLISH)
    tol = min(finer, settings.tol) if settings.backward_tol else settings.tol
    return Settings(tol, min(settings.backward_max_iter, _LONGEST_POLISH), fused=settings.fused)


def polished(data: TVData, found: Solution, settings: Settings) -> Solution:
    """At `tol` a faint jump may not show in the flow yet, and its two regions would move as one."""
    finer = for_polish(settings)
    if data.ndim == 1 or data.geometry().group_dims or finer.tol == settings.tol:
        return found
    rough = (found.status == Status.SOLVED.value) & (found.residual > finer.tol)
    if not any_true(rough):
        return found
    data = data._replace(input=data.input.expand_as(found.x))
    route, start = data.route(data.input, finer), Pair(*found[:2])
    if route.method == "chains":
        finer = finer._replace(tol=_RESUMED_POLISH * finer.tol)
        route = data._replace(method="resumed").route(data.input, finer)
    better = solved(data, route, start, finer, None)
    improved = rough & (better.residual < found.residual)
    point = select(improved, better[:2], found[:2]) if any_true(~improved) else better[:2]
    return Solution(*point, *found[2:])


def hides_jumps(data: TVData, x: Tensor) -> bool:
    """Whether x is too large for its dtype. Only Euclidean norms take their jumps from x."""
    shapes = data.shapes(x)
    if not (shapes.geometry.group_dims and x.numel()):
        return False
    weight = flatten(shapes.stacked_weight(data.weight), 1).amax(-1)
    rounding = torch.finfo(x.dtype).eps * flatten(shapes.stacked(x), 1).abs().mean(-1)
    return any_true((weight > 0) & (rounding > _COARSEST_X * weight))


def refined(data: TVData, found: Solution, finer: Settings) -> tuple[TVData, Solution]:
    """The problem in the widest dtype, and its solution to the `finer` gap."""
    data = data.widened()
    # Rounded to float32, x hides faint jumps and the flow is off its bound, whatever the gap.
    fine = (found.residual <= finer.tol) & (found.x.dtype == data.input.dtype)
    found = found._replace(status=torch.where(fine, int(Status.SOLVED), found.status))
    if not any_true(~fine):
        return data, found
    whole = data._replace(input=data.input.expand_as(found.x), method="auto")
    # Starting from `found` saved under a tenth of the iterations.
    return data, select(
        fine, found, solved(whole, whole.route(whole.input, finer), COLD, finer, None)
    )
