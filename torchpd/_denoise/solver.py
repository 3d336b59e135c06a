"""TV denoising as the op sees it: a solve, its gradient, and its optimality conditions."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import cast

import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import flatten, in_dtype
from .._base.host import any_true
from .._methods.implicit import Conditions, Tensors, highest_order, root
from .._methods.settings import Settings
from .._solution import Callback, Solution, report
from .._torch.solver import Named, Pair, Solver
from .conditions import FINE_TOL, force_near, held_edges, variation
from .derivative import accuracy
from .derivative.gradient import implicit_gradient
from .derivative.regions import without_offset
from .image_layout import warn_if_colours_come_last
from .pipeline import NEGATIVE_WEIGHT, TVData, hides_jumps, polished, refined, solved
from .problem.projections import Ball
from .small_gradient import small_gradient


class TVSolver(Solver[TVData]):
    name, layer, problem = "tv_denoise", "TVDenoise", TVData
    dual_is_differentiable = False  # it is not unique
    multiplies = False

    def shapes(self, data: TVData, settings: Settings) -> Mapping[str, Sequence[int]]:
        shapes = data.shapes(data.input)
        return {"status": shapes.batch, "x": shapes.signal, "dual": shapes.field}

    def solve(
        self, data: TVData, start: Pair, settings: Settings, callback: Callback | None
    ) -> tuple[Solution, Named]:
        route = data.route(data.input, settings)
        warn_if_colours_come_last(data.layer, route.shapes.signal, data.ndim)
        solution = solved(data, route, start, settings, callback)
        tol, action = settings.tol, settings.on_failure
        if tol and action != "ignore" and any_true(solution.status):
            # A solve that is one launch has not looked at the weight.
            arguments.refuse_faults([(data.weight.detach() < 0, NEGATIVE_WEIGHT)])
            if data.layer == self.layer:  # another layer may count its problems differently
                early = solution.iterations < settings.max_iter
                report(data.layer, solution.status, solution.residual, tol, action, stalled=early)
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
        shapes, method, _ = data.route(solution.x, settings)
        dtype, inner = data.input.dtype, settings
        whole = small_gradient(data, solution, settings)
        may_sync = settings.tol and (whole is None or settings.on_failure != "ignore")
        if data.accurate:
            data, solution = refined(data, solution, accuracy.for_point(settings))
            inner = accuracy.for_tangent(settings)
        elif may_sync and hides_jumps(data, solution.x):
            plain = Settings(settings.tol, settings.max_iter, fused=settings.fused)
            (data, solution), whole = refined(data, solution, plain), None
        elif whole is None:
            solution = polished(data, solution, settings)
        tensors = in_dtype(cast(Tensor, grads.x), solution.x.dtype), *solution[:2], data.input
        grad, x, dual, signal = map(shapes.stacked, tensors)
        ball = data.ball(weight := shapes.stacked_weight(data.weight), x)
        if x.dtype == torch.float64 and not (ball.confines or shapes.geometry.group_dims):
            x, signal = without_offset(x, signal, weight)
        stacked = Solution(x, ball.flow_of(dual), *(part.reshape(-1) for part in solution[2:]))
        of_input, of_weight, outcome = (
            implicit_gradient(ball, signal, stacked, grad, "weight" in needs, method, inner)
            if whole is None
            else whole(ball, signal, stacked, grad, "weight" in needs)
        )
        if data.accurate:
            accuracy.report_both(data.layer, stacked, outcome, settings)
        elif outcome is not None:
            limits = settings.backward_tol, settings.on_failure
            report(data.layer, outcome.status, outcome.residual, *limits, backward=True)
        found = {"input": of_input.reshape(*shapes.signal)}
        if of_weight is not None:
            found["weight"] = shapes.unstacked_weight(of_weight)
        return {name: in_dtype(part, dtype) for name, part in found.items()}

    def attached(self, data: TVData, found: Solution, saved: Named, settings: Settings) -> Tensors:
        shapes, dtype = data.shapes(found.x), found.x.dtype
        signal = data.input.expand_as(found.x)
        fixed = data._replace(input=signal.detach(), weight=data.weight.detach())
        curved = bool(shapes.geometry.group_dims)
        if curved and settings.tol and settings.backward_tol and highest_order.get() > 1:
            settings = settings._replace(backward_tol=min(settings.backward_tol, FINE_TOL))
            fixed = fixed._replace(accurate=True)
        with torch.no_grad():
            if fixed.accurate:
                fixed, found = refined(fixed, found, accuracy.for_point(settings))
            at, dual = (shapes.stacked(part.nan_to_num(0.0, 0.0, 0.0)) for part in found[:2])
            ball = fixed.ball(shapes.stacked_weight(fixed.weight), at)
            force = force_near(ball, held_edges(ball, shapes.stacked(fixed.input), at, dual), at)

        def residual(z: Tensors, given: Tensors) -> Tensors:
            pull = force(shapes.stacked(z[0]), shapes.stacked_weight(given[1]))
            return [z[0] - given[0] + pull.view(z[0].shape)]

        def solve(rhs: Tensors, transposed: bool) -> Tensors:
            grads = Pair(rhs[0].contiguous(), None)
            return [self.gradient(fixed, found, saved, grads, ["input"], settings)["input"]]

        given = [part.to(at.dtype) for part in (signal, data.weight)]
        (x,) = root([at.view(found.x.shape)], given, lambda: Conditions(residual, solve))
        return x.to(dtype), found.dual.to(dtype)

    def objective(self, data: TVData, x: Tensor) -> Tensor:
        shapes = data.shapes(x)
        x, signal = shapes.stacked(x), shapes.stacked(data.input)
        ball = Ball.of(shapes.geometry, shapes.stacked_weight(data.weight), None)
        return (flatten(x - signal, 1).square().sum(-1) / 2 + variation(ball, x)).view(shapes.batch)


class FixedTVSolver(TVSolver):
    """An op's tags hold for all its calls, so those that a CUDA graph can hold have their own."""

    name, capturable = "tv_denoise_fixed", True

    @staticmethod
    def suits(data: TVData, settings: Settings) -> bool:
        return not (settings.tol or settings.backward_tol or data.method == "chains")
