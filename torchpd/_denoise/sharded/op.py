"""The twin of `TVSolver` for a rank's slices: the same stages, with sums over all ranks."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ..._base import arguments
from ..._base.batch import flatten, select, spread
from ..._base.host import widest_float
from ..._methods.settings import Settings
from ..._solution import Callback, Solution, Status, report
from ..._torch.objective import Values, with_objective
from ..._torch.ranks import Team
from ..._torch.solver import COLD, Pair
from ..conditions import variation
from ..derivative import accuracy
from ..derivative.gradient import screened
from ..derivative.linearization import linearize, weight_gradient
from ..pipeline import (
    NEGATIVE_WEIGHT,
    TVData,
    for_polish,
    hides_jumps,
    in_units,
    outlier_shares,
    restored,
)
from ..problem.projections import Ball, Tangent
from ..problem.scaling import Extremes, Scaled, scale
from ..size import arrays_of_stencil, require_room
from ..solve.iteration import TVProblem
from .borders import Borders
from .method import InStep


def _refuse_options(data: TVData, settings: Settings) -> None:
    for refused, what, instead in (
        (data.method in ("chains", "fft"), f'method="{data.method}"', 'use "auto"'),
        (settings.unrolled, 'backward="unrolled"', 'use "implicit"'),
        (settings.factors is not None, "a Learned schedule", "leave it out"),
    ):
        if refused:
            raise ValueError(
                f"{what} needs the whole signal on one rank; {instead}, or shard a batch dimension"
            )


class _Slices(NamedTuple):
    """A problem in the solver's shapes, with borders."""

    data: TVData
    borders: Borders
    is_mapped: bool  # whether the weight varies along the sharded axis

    def wide(self, tensor: Tensor) -> Tensor:
        return self.borders.around(self.data.shapes(self.data.input).stacked(tensor))

    def weight(self) -> Tensor:
        weight = self.data.shapes(self.data.input).stacked_weight(self.data.weight)
        return self.borders.around(weight) if self.is_mapped else weight

    def scaled(self, signal: Tensor, weight: Tensor) -> Scaled:
        team, values = self.borders.team, flatten(self.borders.inner(signal), 2)
        highest = [values.new_full(values.shape[:2], -math.inf)] * 4
        if values.numel():
            own = Extremes.of(self.borders.inner(signal), weight)
            highest = [
                spread(t, own.low).expand_as(own.low)
                for t in (-own.low, own.high, -own.least, own.most)
            ]
        # A maximum across ranks may drop a NaN.
        found = team.reduced(
            torch.stack(highest).nan_to_num(math.inf, math.inf, -math.inf), dist.ReduceOp.MAX
        )
        pixels = self.borders.size * math.prod(signal.shape[3:])
        mean = team.reduced(values.sum(-1).to(widest_float(values.device))) / pixels
        whole = Extremes(-found[0], found[1], mean.to(values), -found[2, :, 0], found[3, :, 0])
        return scale(signal, weight, whole)

    def solved(self, start: Pair, settings: Settings, callback: Callback | None) -> Solution:
        data, weight = self.data, self.weight()
        if settings.tol:
            arguments.refuse_faults([(data.weight < 0, NEGATIVE_WEIGHT)])
        scaled = self.scaled(self.wide(data.input), weight)
        start = Pair(*(part if part is None else self.wide(part) for part in start))
        ball, (x, dual) = in_units(data, scaled, start)
        if dual is not None:
            self.borders.refresh([dual])
            dual = self.borders.seal(ball.flow_of(dual))
        is_free = data.method == "auto" and settings.schedule is None and settings.converges
        problem = TVProblem(
            ball, scaled.data, Pair(x, dual), "auto" if is_free else "linearized", settings
        )

        def presented(found: Solution, in_place: bool = False) -> Solution:
            x, dual, *rest = restored(found, scaled, ball, in_place)
            return data.presented(Solution(self.borders.inner(x), self.borders.inner(dual), *rest))

        found = InStep(problem, self.borders).solve(
            callback and (lambda step: callback(presented(step)))
        )
        return presented(found, in_place=found.x is not scaled.data)

    def widened(self) -> _Slices:
        return self._replace(data=self.data.widened())

    def sharper(self, found: Solution, settings: Settings) -> tuple[_Slices, Solution]:
        """The point to differentiate at, as `refined` and `polished` find it."""
        data, finer = self.data, for_polish(settings)
        hidden = found.x.new_tensor(settings.tol and hides_jumps(data, found.x))
        if data.accurate or self.borders.team.reduced(hidden):
            finer = accuracy.for_point(settings) if data.accurate else settings
            return (own := self.widened()), own.solved(COLD, finer, None)
        if data.geometry().group_dims or finer.tol == settings.tol:
            return self, found
        better = self.solved(COLD, finer, None)
        return self, select(better.residual < found.residual, better, found)

    def gradients(self, found: Solution, grad: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
        data, borders = self.data, self.borders
        shapes, inner = data.shapes(data.input), settings
        if data.accurate or not shapes.geometry.group_dims:  # one device averages regions exactly
            inner = accuracy.for_tangent(settings)
        signal, x, dual = map(self.wide, (data.input, found.x, found.dual))
        ball = data.ball(self.weight(), x)
        flow = ball.flow_of(borders.seal(dual))
        tangent = Tangent(shapes.geometry, dual, dual)
        if borders.held:
            tangent = linearize(ball, signal, x, flow)
        del signal, dual, flow
        borders.refresh([tangent.normal, tangent.softness])  # ties are judged by their owner
        borders.seal(tangent.normal)
        centering = spread(x.new_full((len(x),), not ball.confines), x)
        scaled = self.scaled(self.wide(grad.to(x.dtype)), centering)
        method = "tangent" if inner.backward_tol else "linearized"
        problem = TVProblem(tangent, scaled.data, COLD, method, inner.for_backward())
        outcome = InStep(problem, borders).solve()
        of_input = scaled.restore(outcome.x, in_place=False)
        of_weight = ball.weight.new_zeros(len(x), shapes.weight_parts, *x.shape[2:])
        if borders.held:
            flow = outcome.dual.mul_(shapes.geometry.as_field(scaled.scale))
            of_weight = weight_gradient(ball, tangent, x, of_input, flow)
        point = Solution(x, x, *(t.flatten() for t in found[2:]))
        if data.accurate:
            accuracy.report_both(data.layer, point, outcome, settings)
        else:
            limits = settings.backward_tol, settings.on_failure
            status = outcome.status * ~(outcome.residual <= settings.backward_tol)
            report(data.layer, status, outcome.residual, *limits, backward=True)
        broken = point.status == int(Status.NOT_FINITE)
        is_used = borders.team.reduced(flatten(shapes.stacked(grad) != 0, 1).sum(-1)) > 0
        owned = borders.inner(of_input), borders.inner(of_weight)
        of_input, of_weight = screened(*owned, broken, scaled.usable, is_used)
        return of_input.reshape(shapes.signal), shapes.unstacked_weight(of_weight)

    def values(self, x: Tensor) -> Values:
        """This rank's share. At a solution the gradient by the data need not go through x."""
        data, borders, shapes = self.data, self.borders, self.data.shapes(self.data.input)
        wide, weight = self.wide(x.detach().to(data.input)), shapes.stacked_weight(data.weight)
        owned = weight.new_zeros(*weight.shape[:2], *wide.shape[2:])
        borders.inner(owned).copy_(weight)
        value = flatten(borders.inner(wide) - shapes.stacked(data.input), 1).square().sum(-1) / 2
        value = value + (
            variation(Ball.of(shapes.geometry, owned, None), wide) if borders.held else 0
        )
        return Values(value.view(shapes.batch), None)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: tuple[_Slices, Solution, Settings], *inputs: Tensor) -> Tensor:
        ctx.slices, found, ctx.settings = call
        ctx.save_for_backward(*found, *inputs)
        return found.x.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        *found, signal, weight = ctx.saved_tensors
        slices, point = ctx.slices.sharper(Solution(*found), ctx.settings)
        of_input, of_weight = slices.gradients(point, grad, ctx.settings)
        return None, of_input.to(signal.dtype), of_weight.sum_to_size(weight.shape).to(weight.dtype)


@dataclasses.dataclass
class ShardedOp:
    """Is called as a `SolverOp` is. `size` is that of the whole axis."""

    team: Team
    size: int
    is_mapped: bool

    def __call__(
        self,
        data: TVData,
        start: Pair,
        settings: Settings,
        callback: Callback | None,
        dtype: torch.dtype,
    ) -> Solution:
        _refuse_options(data, settings)
        slices = _Slices(data, Borders(self.team, self.size, data.geometry()), self.is_mapped)
        require_room(data.input, arrays_of_stencil(data.ndim), sharded=True)
        # An outlier excuses a gap elsewhere. The rank that holds it has the least share.
        own = data.input.new_tensor(min(outlier_shares(data, settings), default=1))
        if (share := float(self.team.reduced(own, dist.ReduceOp.MIN))) < 1:
            slices, settings = slices.widened(), settings._replace(tol=share * settings.tol)
        with torch.no_grad():
            found = slices.solved(start, settings, callback)
        report(data.layer, found.status, found.residual, settings.tol, settings.on_failure)
        x = found.x
        if torch.is_grad_enabled() and (data.input.requires_grad or data.weight.requires_grad):
            x = _Implicit.apply((slices, found, settings), data.input, data.weight)
        found = found._replace(
            x=x.to(dtype), dual=found.dual.to(dtype), residual=found.residual.to(data.input) / share
        )
        values: Callable[[], Values] = functools.partial(slices._replace(data=data).values, x)
        return with_objective(found, values, [data.input, data.weight, x])
