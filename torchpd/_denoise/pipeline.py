"""The stages of a TV solve on plain tensors: to the solver's shapes and units, and back.

They serve a signal on one device and a sharded one alike; see `Domain`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.batch import eps_of, flatten, select, spread, zeroed
from .._base.host import any_true, widest_float
from .._base.structure import by_structure
from .._base.trees import tree_map_only
from .._methods.settings import Settings
from .._solution import Callback, Solution, Status
from .._torch.solver import COLD, Pair
from .backends import lean_backend, lines_backend
from .problem.bounds import Bounds
from .problem.geometry import Geometry
from .problem.projections import JUMP_ULPS, Ball
from .problem.scaling import Normalized, Shapes, ordinary_shares, scale
from .routing import TVRoute, route_for
from .solve.iteration import TVProblem
from .solve.running import WHOLE, Domain
from .solve.starts import best_start
from .solve.steps import as_key, steps_for

NEGATIVE_WEIGHT = "weight has negative entries; pass it through softplus or exp"
_POLISH, _FINEST_POLISH = 0.05, 5e-7  # times `tol`; on photos the latter leaves errors below 1%
_RESUMED_POLISH = 0.5  # times that: resumed chains close the gap before all jumps show
_COARSEST_X = 1e-3  # its rounding over the weight, from which gradients suffer
_LONGEST_POLISH = 5000  # iterations; those of the solve are no guide, since a warm one has none


class TVData(NamedTuple):
    """A batch of TV problems as the op's arguments. Exported programs hold their order."""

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

    def shapes(self) -> Shapes:
        return Shapes(self.geometry(), self.input.shape, self.weight.shape, self.per_axis)

    def bounds(self) -> Bounds | None:
        if self.lower is None and self.upper is None:
            return None
        return Bounds.of(self.lower, self.upper, getattr(torch, self.output))

    def confines(self) -> bool:
        """Whether each iteration keeps to bounds. Anisotropic TV is only clamped at the end."""
        return bool(self.bounds() and self.geometry().group_dims)

    def refuse_negative_weights(self) -> None:
        """Raises if there are any. It reads the device."""
        if any_true(self.weight < 0):
            raise ValueError(NEGATIVE_WEIGHT)

    def ball(self) -> Ball:
        """The ball of stacked problems, in the user's units."""
        bounds = self.bounds()
        return Ball.of(self.geometry(), self.weight, bounds and bounds.box(self.input))

    def expanded(self, x: Tensor) -> TVData:
        """One problem for each in x, to which vmap may have added some."""
        return self._replace(input=self.input.expand_as(x))

    def stacked(self, shapes: Shapes) -> TVData:
        """The problems in the solver's shapes."""
        weight = shapes.stacked_weight(self.weight)
        return self._replace(input=shapes.stacked(self.input), weight=weight)

    def part(self, which: Tensor | list[int]) -> TVData:
        """Some of the stacked problems."""
        return self._replace(input=self.input[which], weight=self.weight[which])

    def widened(self) -> TVData:
        """The problems in their device's widest dtype."""
        wide = widest_float(self.input.device)
        return self._replace(input=self.input.to(wide), weight=self.weight.to(wide))

    def route(self, settings: Settings, domain: Domain = WHOLE) -> TVRoute:
        """The route, remembered if possible: finding it takes about as long as a small solve."""
        # A schedule may be changed in place, and a sharded domain lasts for one call.
        key = settings.schedule is None and domain.is_whole and as_key(settings)
        return (_kept_route if key else _route)(self[:2], self[2:], key or settings, domain)


def _route(tensors: Sequence[Any], fields: tuple[Any, ...], *how: Any) -> TVRoute:
    """`route_for`, with the tensors apart from the rest, as `by_structure` needs them."""
    return route_for(TVData(*tensors, *fields), *how)


_kept_route = by_structure(_route)


def _in_units(data: TVData, scaled: Normalized, start: Pair) -> tuple[Ball, Pair]:
    """The ball, and a copy of the start, in the solver's units. NaN in the start becomes zero."""
    (x, flow), geometry, bounds, clamped = start, data.geometry(), data.bounds(), None
    if x is not None:
        x = zeroed(x)
        if bounds and not geometry.group_dims:
            clamped = (x <= bounds.lower) | (x >= bounds.upper)
        x = (x - scaled.center).div_(scaled.scale)
    if flow is not None:
        flow = (flow / -geometry.as_field(scaled.scale)).nan_to_num_(0.0, 0.0, 0.0)
        geometry.clear_dead_edges(flow)
        if x is not None and clamped is not None:
            # Anisotropic TV is solved without its bounds and then clamped, which this undoes.
            x = torch.where(clamped, scaled.data.detach() - geometry.difference().adjoint(flow), x)
    box = bounds.scaled_box(scaled) if bounds and geometry.group_dims else None
    return Ball.of(geometry, scaled.weight, box), Pair(x, flow)


def _restored(found: Solution, scaled: Normalized, ball: Ball, in_place: bool = False) -> Solution:
    """The solution in the user's units, with NaN for the problems that were not usable."""
    x, flow, status, iterations, residual = found
    nan = torch.where(scaled.usable, 0, residual.new_full((), math.nan))
    status = torch.where(scaled.usable, status, int(Status.NOT_FINITE))
    x = scaled._replace(center=scaled.center + spread(nan, x)).restore(x, in_place)
    dual_scale, flow = spread(nan, flow) - ball.geometry.as_field(scaled.scale), ball.dual_of(flow)
    dual = torch.mul(flow, dual_scale, out=flow if in_place else None)
    return Solution(x, dual, status, iterations, residual + nan)


def _overwrite(found: Solution, which: Tensor | list[int], better: Solution) -> None:
    """Puts the solution of some stacked problems into that of all."""
    for whole, part in zip(found, better, strict=True):
        whole[which] = part.to(whole)


def _confirm_lean(found: Solution, data: TVData, ball: Ball, settings: Settings) -> None:
    """Goes on with ordinary chains where lean ones stopped on too low an estimate of the gap."""
    early = (found.status == int(Status.MAX_ITER)) & (found.iterations < settings.max_iter)
    if any_true(early):
        done, start = found.iterations[early], Pair(found.x[early], found.dual[early])
        rest = settings._replace(max_iter=settings.max_iter - int(done.max()))
        signal = scale(data.input[early], data.weight[early]).data
        more = WHOLE.run(TVProblem(ball.part(early), signal, start, "resumed", rest))
        _overwrite(found, early, more._replace(iterations=more.iterations + done))


def _iterated(
    data: TVData, route: TVRoute, start: Pair, settings: Settings, callback: Callback | None
) -> Solution:
    """Scales the stacked problems, iterates from the best start, and scales the result back."""
    # The lean kernel would copy a volume that is not contiguous, at the peak of its memory.
    signal, method = data.input.contiguous() if data.ndim == 3 else data.input, route.method
    scaled, lean = route.domain.scale(signal, data.weight), None
    ball, start = _in_units(data, scaled, start)
    if route.domain.is_whole and not route.is_direct:
        start = best_start(ball, scaled.data, start, method, settings)
        lean = None if callback else lean_backend(ball, signal, method, settings)
    if start.dual is not None:
        start = Pair(start.x, ball.flow_of(start.dual))
    if lean:
        if start.x is not None:
            start = Pair(scaled.data.copy_(start.x), start.dual)
        steps = steps_for(ball.geometry, signal.shape[2:], method, settings)
        found: Solution = lean.solve_lean(ball, signal, scaled, start.dual, steps)
        _confirm_lean(found, data, ball, settings)
    else:
        shown = callback and (lambda step: callback(_restored(step, scaled, ball)))
        found = route.domain.run(TVProblem(ball, scaled.data, start, method, settings), shown)
    found = _restored(found, scaled, ball, in_place=not settings.unrolled)
    if not settings.unrolled:
        return found
    # Scaling cut the path on which a NaN gradient should return.
    given = signal + data.weight.sum(1, True)
    return found._replace(x=found.x + torch.where(spread(scaled.usable, signal), 0, given))


def _outlier_shares(data: TVData, route: TVRoute, settings: Settings) -> list[float]:
    """The `ordinary_shares` of stacked problems; none if exact, or if the iterates must stay."""
    if route.is_direct or settings.schedule is not None or not settings.converges:
        return []
    shares = route.domain.gathered(ordinary_shares(data.geometry(), data.input, data.weight))
    return list(map(min, zip(*filter(None, shares), strict=True)))


def _solved_in_stages(
    data: TVData, route: TVRoute, start: Pair, settings: Settings, callback: Callback | None
) -> Solution:
    """Solves stacked problems. With outliers, `tol` applies to the rest of the objective."""
    if settings.tol:
        data.refuse_negative_weights()
    if route.is_direct:
        recorded = settings.unrolled and torch.is_grad_enabled()
        if settings.fused and not (recorded or callback) and (cpu := lines_backend(data.input)):
            return cpu.solve_lines(data.geometry(), data.input, data.weight, settings.tol)
        # Long series have large flows, whose rounding in float32 would exceed `tol`.
        data, start, settings = data.widened(), COLD, settings._replace(max_iter=1)
    shares = _outlier_shares(data, route, settings)
    found = _iterated(data, route, start, settings, callback)
    finest = JUMP_ULPS * torch.finfo(widest_float(data.input.device)).eps
    for share in set(shares) - {1}:
        which = [index for index, own in enumerate(shares) if own == share]
        finer = settings._replace(tol=max(share * settings.tol, finest))
        again = _iterated(data.part(which).widened(), route, COLD, finer, None)
        again.residual.clamp_(min=finest).div_(share)
        again.status.masked_fill_(again.residual > settings.tol, int(Status.MAX_ITER))
        _overwrite(found, which, again)
    return found


def _solved_in_one_call(
    data: TVData, route: TVRoute, start: Pair, settings: Settings
) -> Solution | None:
    """The solution by the kernel for small problems, if that applies."""
    recorded = settings.unrolled and (settings.tol or torch.is_grad_enabled())
    is_warm = start.x is not None or start.dual is not None
    if recorded or not route.small or (is_warm and route.method != "resumed"):
        return None
    # Unlike the CPU's kernel, the GPU's does not decline a problem with outliers.
    may_look = not data.input.is_cpu and settings.on_failure != "ignore"
    if may_look and _outlier_shares(data.stacked(route.shapes), route, settings):
        return None
    found, declined = route.small.solve(data.input, data.weight, start) or (None, None)
    if found and declined is not None:
        few = data.stacked(route.shapes).part(declined)
        others = _solved_in_stages(few, route, COLD, settings, None)
        _overwrite(route.shapes.stacked_solution(found), declined, others)
    return found


def solved(
    data: TVData, route: TVRoute, start: Pair, settings: Settings, callback: Callback | None = None
) -> Solution:
    """The solution in the user's shapes and units, which `start` and `callback` have too."""
    shapes, bounds = route.shapes, data.bounds()
    if 0 in shapes.signal:
        x = (data.input + data.weight.sum()).expand(shapes.signal)
        zeros = x.new_zeros(shapes.batch)
        return Solution(x, x.new_zeros(shapes.field), zeros.long(), zeros.long(), zeros)

    def clamped(found: Solution) -> Solution:
        return found._replace(x=found.x.clamp(*bounds)) if bounds else found

    def presented(found: Solution) -> Solution:
        return clamped(shapes.unstacked_solution(found, data.input.dtype))

    # The caller holds the weight and the start, and the solver a scaled copy of the weight.
    others = sum(t.numel() for t in (data.weight, data.weight, *start) if t is not None)
    route.require_room(data.input, settings, others, callback is not None)
    if not callback and (found := _solved_in_one_call(data, route, start, settings)):
        return clamped(found)
    start = tree_map_only(Tensor, shapes.stacked, start)
    shown = callback and (lambda step: callback(presented(step)))
    return presented(_solved_in_stages(data.stacked(shapes), route, start, settings, shown))


def for_polish(settings: Settings) -> Settings:
    """The settings of `polished`. Their `tol` is the given one if no polish is due."""
    finer = max(_POLISH * settings.tol, _FINEST_POLISH)
    tol = min(finer, settings.tol) if settings.backward_tol else settings.tol
    return Settings(tol, min(settings.backward_max_iter, _LONGEST_POLISH), fused=settings.fused)


def polished(data: TVData, route: TVRoute, found: Solution, settings: Settings) -> Solution:
    """An anisotropic solution, iterated further for the sake of its gradient.

    At `tol` a faint jump may not show in the flow yet, and its two regions would move as one.
    """
    finer, is_line = for_polish(settings), data.ndim == 1 and route.domain.is_whole
    if is_line or data.geometry().group_dims or finer.tol == settings.tol:
        return found
    rough = (found.status == Status.SOLVED.value) & (found.residual > finer.tol)
    if not any_true(rough):
        return found
    if data.route(finer, route.domain).method == "chains":
        finer = finer._replace(tol=_RESUMED_POLISH * finer.tol)
        data = data._replace(method="resumed")
    better = solved(data, data.route(finer, route.domain), Pair(found.x, found.dual), finer)
    improved = rough & (better.residual < found.residual)
    return select(improved, found._replace(x=better.x, dual=better.dual), found)


def hides_jumps(data: TVData, route: TVRoute, x: Tensor) -> bool:
    """Whether the rounding of x hides its jumps. Only Euclidean norms take their jumps from x."""
    if not data.geometry().group_dims:
        return False
    weight = flatten(route.shapes.stacked_weight(data.weight), 1).amax(-1)
    rounding = eps_of(x) * flatten(route.shapes.stacked(x), 1).abs().mean(-1)
    return any_true(route.domain.anywhere((weight > 0) & (rounding > _COARSEST_X * weight)))


def refined(
    data: TVData, found: Solution, finer: Settings, domain: Domain
) -> tuple[TVData, Solution]:
    """The problem in the widest dtype, and its solution to the `finer` gap."""
    data, finer = data.widened(), finer._replace(on_failure="warn")  # so as to look for outliers
    # Rounded to float32, x hides faint jumps and the flow is off its bound, whatever the gap.
    fine = (found.residual <= finer.tol) & (found.x.dtype == data.input.dtype)
    found = found._replace(status=torch.where(fine, int(Status.SOLVED), found.status))
    if any_true(~fine):
        route = data._replace(method="auto").route(finer, domain)
        # Starting from `found` saved under a tenth of the iterations.
        found = select(fine, found, solved(data, route, COLD, finer))
    return data, found
