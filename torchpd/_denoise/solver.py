"""TV denoising as the op sees it: a solve, its gradient, and its optimality conditions."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import cast

import torch
from torch import Tensor

from .._base.batch import flatten, in_dtype, zeroed
from .._base.host import any_true
from .._methods.implicit import Conditions, Tensors, highest_order, root
from .._methods.settings import Settings
from .._solution import Callback, Solution, report
from .._torch.solver import Named, Pair, Solver
from .._torch.transforms import detached
from .conditions import FINE_TOL, force_near, variation
from .derivative import accuracy
from .derivative.gradient import implicit_gradient
from .derivative.regions import without_offset
from .image_layout import warn_if_colours_come_last
from .pipeline import TVData, hides_jumps, polished, refined, solved
from .routing import TVRoute
from .small_gradient import launch, steps_to_launch
from .solve.running import WHOLE, Domain
from .solve.steps import Steps


def _point_to_differentiate(
    data: TVData, route: TVRoute, found: Solution, settings: Settings
) -> tuple[TVData, Solution, Steps | None]:
    """The problem and its solution, sharpened as the gradient needs.

    If one `launch` does both that and the gradient, they stay as they are and its steps follow.
    """
    if data.accurate:
        return *refined(data, found, accuracy.for_point(settings), route.domain), None
    steps = steps_to_launch(data, route, settings)
    may_sync = settings.tol and (steps is None or settings.on_failure != "ignore")
    if may_sync and hides_jumps(data, route, found.x):
        plain = Settings(settings.tol, settings.max_iter, fused=settings.fused)
        return *refined(data, found, plain, route.domain), None
    return data, found if steps else polished(data, route, found, settings), steps


class TVSolver(Solver[TVData]):
    """Solves and differentiates problems whose signal lives in `domain`."""

    name, layer, problem = "tv_denoise", "TVDenoise", TVData
    dual_is_differentiable = False  # it is not unique
    multiplies = False

    def __init__(self, domain: Domain = WHOLE) -> None:
        self.domain = domain

    def shapes(self, data: TVData, settings: Settings) -> Mapping[str, Sequence[int]]:
        shapes = data.shapes()
        return {"status": shapes.batch, "x": shapes.signal, "dual": shapes.field}

    def solve(
        self, data: TVData, start: Pair, settings: Settings, callback: Callback | None
    ) -> tuple[Solution, Named]:
        route = data.route(settings, self.domain)
        warn_if_colours_come_last(data.layer, route.shapes.signal, data.ndim)
        solution = solved(data, route, start, settings, callback)
        tol, action = settings.tol, settings.on_failure
        if tol and action != "ignore" and any_true(solution.status):
            # A solve that is one launch has not looked at the weight.
            data.refuse_negative_weights()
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
        dtype, data = data.input.dtype, data.expanded(solution.x)
        route = data.route(settings, self.domain)
        data, solution, steps = _point_to_differentiate(data, route, solution, settings)
        shapes = route.shapes
        data, solution = data.stacked(shapes), shapes.stacked_solution(solution)
        x, signal, ball = solution.x, data.input, data.ball()
        grad = shapes.stacked(in_dtype(cast(Tensor, grads.x), x.dtype))
        if x.dtype == torch.float64 and not (ball.confines or shapes.geometry.group_dims):
            x, signal = without_offset(x, signal, data.weight)
        point = ball, signal, solution._replace(x=x, dual=ball.flow_of(solution.dual)), grad
        of_input, of_weight, outcome = (
            launch(*point, steps)
            if steps
            else implicit_gradient(*point, "weight" in needs, route, settings, data.accurate)
        )
        if outcome := accuracy.of_both(solution, outcome) if data.accurate else outcome:
            limits = settings.backward_tol, settings.on_failure
            report(data.layer, outcome.status, outcome.residual, *limits, backward=True)
        found = {"input": in_dtype(of_input, dtype).reshape(shapes.signal)}
        if of_weight is not None:
            found["weight"] = shapes.unstacked_weight(in_dtype(of_weight, dtype))
        return found

    def attached(self, data: TVData, found: Solution, saved: Named, settings: Settings) -> Tensors:
        data, dtype = data.expanded(found.x), found.x.dtype
        shapes = data.shapes()
        fixed = detached(data)
        is_curved = shapes.geometry.group_dims and highest_order.get() > 1
        if is_curved and settings.tol and settings.backward_tol:
            settings = settings._replace(backward_tol=min(settings.backward_tol, FINE_TOL))
            fixed = fixed._replace(accurate=True)
        with torch.no_grad():
            if fixed.accurate:
                fixed, found = refined(fixed, found, accuracy.for_point(settings), self.domain)
            at, dual = (shapes.stacked(zeroed(t)) for t in (found.x, found.dual))
            stacked = fixed.stacked(shapes)
            force = force_near(stacked.ball(), stacked.input, at, dual)

        def residual(unknowns: Tensors, given: Tensors) -> Tensors:
            """x − input + ∇TV(x), which is zero at the solution."""
            (x,), (signal, weight) = unknowns, given
            pull = force(shapes.stacked(x), shapes.stacked_weight(weight))
            return [x - signal + pull.view(x.shape)]

        def solve(rhs: Tensors, transposed: bool) -> Tensors:
            """Applies the Jacobian of x by the input, which is symmetric."""
            grads = Pair(rhs[0].contiguous(), None)
            return [self.gradient(fixed, found, saved, grads, ["input"], settings)["input"]]

        given = [data.input.to(at.dtype), data.weight.to(at.dtype)]
        (x,) = root([at.view(found.x.shape)], given, lambda: Conditions(residual, solve))
        return x.to(dtype), found.dual.to(dtype)

    def objective(self, data: TVData, x: Tensor) -> Tensor:
        shapes = data.expanded(x).shapes()
        x, data = shapes.stacked(x), data.stacked(shapes)
        fit = flatten(x - data.input, 1).square().sum(-1) / 2
        return (fit + variation(data.ball(), x)).view(shapes.batch)


class FixedTVSolver(TVSolver):
    """An op's tags hold for all its calls, so those that a CUDA graph can hold have their own."""

    name, capturable = "tv_denoise_fixed", True

    @staticmethod
    def suits(data: TVData, settings: Settings) -> bool:
        """Whether neither pass reads the device."""
        return not (settings.tol or settings.backward_tol or data.method == "chains")
