"""Finding the kernel for a problem, with the trial that it must pass on first use."""

from __future__ import annotations

import functools
import importlib
import math
from collections.abc import Hashable, Sequence
from types import ModuleType
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._base.batch import fixed_noise
from .._base.host import own_graph
from .._jit.first_use import Trial, passes
from .._methods.settings import Settings
from .._solution import Solution, Status
from .._torch.solver import COLD, Pair
from ..schedules import Accelerated
from .derivative import regions
from .problem.geometry import Geometry
from .problem.projections import Ball, Projection, Tangent
from .problem.scaling import Shapes, scale
from .solve import lines
from .solve.chains import edge_weights, torch_method
from .solve.fused import Fused, interleaves, stays_resident
from .solve.iteration import InTorch, TVProblem
from .solve.steps import LONGEST_TABLE, Steps, as_key, steps_for

_MODULES = {"cpu": "cpu", "cuda": "gpu"}
_TRIAL_SHAPE = (3, 5, 19)  # rows of more than one vector, with a remainder
_INTERLEAVED_TRIAL_SHAPE = (19, 3, 5, 4)  # likewise, for problems instead of pixels
_TILED_TRIAL_SHAPES = (4099,), (67, 62), (5, 19, 44)  # by ndim, just too large to stay resident
_MOST_GPU_CHANNELS = 32  # each works out the norm of all anew
_TRIAL_AXIS_WEIGHTS = (1.0, 0.75, 1.25)
_TRIAL_SETTINGS = Settings(0, 3, checkpoint=False)
_SMALL, _SMALL_EACH = 1 << 16, 1 << 14  # pixels of all problems, or of each; more leave the cache
_LEAN = {2: 1 << 23, 3: 1 << 18}  # pixels, by ndim; smaller images would take a third longer
_imported = functools.cache(importlib.import_module)

Comparison = tuple[list[Tensor], list[Tensor]]


def _module(like: Tensor) -> ModuleType:
    return _imported("." + _MODULES["cpu" if like.is_cpu else like.device.type], __package__)


def has_cpu_kernels(like: Tensor) -> bool:
    return like.is_cpu and _MODULES["cpu"] == "cpu"


class _Variant(NamedTuple):
    """What selects the code of a TV kernel, besides the dtype."""

    geometry: Geometry
    weight_map: bool = False
    tangent: bool = False
    skewed: bool = False
    confined: bool = False
    method: str = "linearized"
    mixes: bool = True
    interleaved: bool = False
    tiled: bool = False
    per_axis: bool = False

    @classmethod
    def of(cls, problem: Projection | Shapes) -> _Variant:
        weights, periodic, isotropic, coupled = problem.geometry
        geometry = Geometry(_TRIAL_AXIS_WEIGHTS[: len(weights)], periodic, isotropic, coupled)
        if isinstance(problem, Shapes):
            return cls(geometry, problem.has_weight_map)
        flags = isinstance(problem, Tangent), problem.skew is not None, problem.confines
        return cls(geometry, problem.has_weight_map, *flags)

    def signal(self, like: Tensor) -> Tensor:
        count, *shape = _INTERLEAVED_TRIAL_SHAPE if self.interleaved else (2, *_TRIAL_SHAPE)
        shape = list(_TILED_TRIAL_SHAPES[self.geometry.ndim - 1]) if self.tiled else shape
        channels = 1 + self.geometry.coupled
        return fixed_noise(like.new_zeros(count, channels, *shape[-self.geometry.ndim :]), 0)

    def ball(self, data: Tensor) -> Ball:
        """About as large as the first flows, so that some are projected and some are not."""
        geometry, weight = self.geometry, 0.05 + 0.3 * data[:, :1].abs()
        weight = weight if self.weight_map else weight.mean(tuple(range(2, data.ndim)), True)
        weight = (
            torch.cat([weight * w for w in geometry.axis_weights], 1) if self.per_axis else weight
        )
        skew = 1 - geometry.difference()(data[:, :1]).abs() / 5 if self.skewed else None
        box = data.new_tensor([-0.2, 0.6]).expand(*data.shape[:2], 2) if self.confined else None
        return Ball(geometry, weight, skew, box)

    def settings(self) -> Settings:
        return _TRIAL_SETTINGS._replace(schedule=None if self.mixes else Accelerated())

    def projection(self, data: Tensor) -> Projection:
        ball, slope = self.ball(data), self.geometry.difference()(data)
        if not self.tangent:
            return ball
        length = self.geometry.group_norm(slope)
        free = (data < 0.6).to(data) if self.confined else None
        normal = torch.where(length > 1, slope / length, 0)
        return Tangent(self.geometry, normal, (length - 1).relu(), ball.skew, free)

    def determined(self, found: Solution) -> list[Tensor]:
        """Any flow may circle a flat ring."""
        return [found.x, self.geometry.difference().adjoint(found.dual), found.residual.view(-1)]

    def in_torch(self, projection: Projection, data: Tensor) -> tuple[TVProblem, Solution]:
        problem = TVProblem(projection, data, COLD, self.method, self.settings())
        return problem, torch_method(problem).solve()


def _backend(trial: Trial, like: Tensor, *variant: _Variant) -> ModuleType | None:
    """The kernels for tensors like `like`, if they pass the trial in this variant."""
    return _module(like) if passes(trial, like, *variant) else None


def gpu_backend(trial: Trial, like: Tensor, *variant: Hashable) -> ModuleType | None:
    """For kernels without a twin on the CPU."""
    return _module(like) if not has_cpu_kernels(like) and passes(trial, like, *variant) else None


def _iteration_variant(
    of: Projection | Shapes, steps: Steps, shape: Sequence[int], like: Tensor, watched: bool = False
) -> _Variant:
    mixes = steps.rule.relaxes or steps.method == "chains"
    variant = _Variant.of(of)._replace(method=steps.method, mixes=mixes)
    if has_cpu_kernels(like):
        return variant._replace(
            interleaved=not watched
            and interleaves(shape, like.element_size(), steps.method == "chains")
        )
    tiled = watched or steps.settings.max_iter >= LONGEST_TABLE or not stays_resident(shape)
    return variant._replace(tiled=tiled, per_axis=isinstance(of, Ball) and of.weight.shape[1] > 1)


def _suits_gpu(steps: Steps, shape: Sequence[int], like: Tensor) -> bool:
    fits = shape[1] <= _MOST_GPU_CHANNELS and math.prod(shape[2:]) < 2**30  # pixels have 32 bits
    return fits and steps.method == "linearized" and like.device.type in _MODULES


def _sweep_trial(like: Tensor, variant: _Variant) -> Comparison:
    """A few iterations and their residual, against the torch path."""
    data = variant.signal(like)
    problem, plain = variant.in_torch(variant.projection(data), data)
    fused = Fused(problem, _module(like).make_sweep).solve()
    return variant.determined(fused), variant.determined(plain)


def sweep_backend(problem: TVProblem, watched: bool) -> ModuleType | None:
    """The module whose `make_sweep` runs this problem, step by step if it is `watched`."""
    geometry, data, steps, of = problem.geometry, problem.data, problem.steps, problem.projection
    if has_cpu_kernels(data):
        fits = steps.method == "linearized" or (steps.method == "chains" and geometry.ndim > 1)
    else:
        fits = _suits_gpu(steps, data.shape, data)
    if not (fits and problem.settings.fused):
        return None
    return _backend(_sweep_trial, data, _iteration_variant(of, steps, data.shape, data, watched))


def _lean_trial(like: Tensor, variant: _Variant) -> Comparison:
    """The residual that it reports, against that of its point in torch."""
    signal = 3 + 5 * variant.signal(like)
    scaled, settings = scale(signal, signal.new_ones(len(signal), 1)), Settings(1e-9, 3, fused=True)
    ball = variant.ball(scaled.data)
    steps = steps_for(ball.geometry, signal.shape[2:], variant.method, settings)
    start = scaled._replace(data=scaled.data.clone())
    found = _module(like).solve_lean(ball, signal, start, None, steps)
    return [found.residual], [ball.residual(*ball.sums(scaled.data, found.x, found.dual))]


def is_lean(geometry: Geometry, like: Tensor, method: str, settings: Settings) -> bool:
    shape = like.shape[-geometry.ndim :]
    is_large = shape.numel() >= _LEAN.get(geometry.ndim, math.inf) and min(shape) > 1
    is_usual = settings.converges and settings.fused and settings.schedule is None
    by_chains = method in ("chains", "resumed") and geometry.ndim == 3
    fits = by_chains or (method == "auto" and bool(geometry.group_dims))
    return is_large and is_usual and fits and has_cpu_kernels(like)


def lean_backend(ball: Ball, like: Tensor, method: str, settings: Settings) -> ModuleType | None:
    """The module whose `solve_lean` takes this problem."""
    if not is_lean(ball.geometry, like, method, settings):
        return None
    return _backend(
        _lean_trial,
        like,
        _Variant.of(ball)._replace(method="auto" if method == "auto" else "chains"),
    )


def _small_trial(like: Tensor, variant: _Variant) -> Comparison:
    """A whole solve against the torch path."""
    data, geometry = 3 + 5 * variant.signal(like), variant.geometry
    weight = variant.ball(data).weight
    scaled, shapes = scale(data, weight), Shapes(geometry, data.shape, weight.shape, False)
    problem, plain = variant.in_torch(Ball(geometry, scaled.weight), scaled.data)
    small = _module(like).solve_small(data, weight, shapes, problem.steps, (0.0, math.inf), COLD)[0]
    dual = -geometry.as_field(scaled.scale) * plain.dual
    expected = plain._replace(x=scaled.restore(plain.x, False), dual=dual)
    return variant.determined(small), variant.determined(expected)


class SmallRoute(NamedTuple):
    """For cold starts and resumed chains without a callback, in the user's shapes and units."""

    shapes: Shapes
    steps: Steps
    variant: _Variant
    weights: tuple[float, float]  # for data of size 1: outside them the general route does better

    @classmethod
    def of(
        cls,
        like: Tensor,
        shapes: Shapes,
        method: str,
        weights: tuple[float, float],
        settings: Settings,
    ) -> SmallRoute | None:
        on_cpu, direct = has_cpu_kernels(like), method == "chains" and shapes.geometry.ndim == 1
        plain = settings.fused and not direct
        if settings.factors is not None:  # with `tol`, the loop looks for overshoots after them
            plain &= not settings.tol and as_key(settings) is not None
        pixels = math.prod(shapes.signal)
        small = pixels <= max(_SMALL, _SMALL_EACH * shapes.signals[0]) or not on_cpu
        if not (plain and pixels and small):
            return None
        steps = steps_for(shapes.geometry, shapes.signals[2:], method, settings)
        variant = _iteration_variant(shapes, steps, shapes.signals, like)
        fits = steps.method != "fft" if on_cpu else _suits_gpu(steps, shapes.signals, like)
        return cls(shapes, steps, variant, weights) if fits and not variant.tiled else None

    def solve(
        self, signal: Tensor, weight: Tensor, start: Pair
    ) -> tuple[Solution, Tensor | None] | None:
        """Also a mask of the problems that it has declined, if there are any."""
        backend = _backend(_small_trial, signal, self.variant)
        if backend is None:
            return None
        return backend.solve_small(signal, weight, self.shapes, self.steps, self.weights, start)


def _reverse_trial(like: Tensor, variant: _Variant) -> Comparison:
    """The gradients of the start, the data, the weight and learned factors, against autograd."""
    with own_graph():
        data, count = variant.signal(like), _TRIAL_SETTINGS.max_iter
        grad, factors = data.flip(-1), 1 + fixed_noise(like.new_zeros(count, 4), 0) / 10
        ball = variant.ball(data)
        values = data / 7, data, ball.weight, factors
        x, data, weight, factors = leaves = [value.clone().requires_grad_() for value in values]
        settings, ball = _TRIAL_SETTINGS._replace(factors=factors), ball._replace(weight=weight)
        problem = TVProblem(ball, data, Pair(x, None), "linearized", settings)
        solution, rows = InTorch(problem).solve(), problem.steps.table(0, count + 1, data)
        expected = torch.autograd.grad((solution.x * grad).sum(), leaves, retain_graph=True)
        with torch.no_grad():
            reverse = _module(like).unrolled_gradient
            of_rows, *found = reverse(problem, rows, solution.iterations, grad)
        return [*found, *torch.autograd.grad((rows * of_rows).sum(), factors)], list(expected)


def reverse_backend(problem: TVProblem, watched: bool) -> ModuleType | None:
    """The module whose `make_sweep` runs the problem, and whose `unrolled_gradient` reverses it."""
    stencil = problem.steps.method == "linearized" and problem.projection.skew is None
    if not (stencil and has_cpu_kernels(problem.data) and sweep_backend(problem, watched)):
        return None
    return _backend(_reverse_trial, problem.data, _Variant.of(problem.projection))


def _regions_trial(like: Tensor) -> Comparison:
    """At a solution that has one step, and a tie on its lower side."""
    variant = _Variant(Geometry(_TRIAL_AXIS_WEIGHTS, True, False, False), weight_map=True)
    ball, D = variant.ball(grad := variant.signal(like)), variant.geometry.difference()
    x = torch.zeros_like(grad)
    x[..., _TRIAL_SHAPE[-1] // 2 :] = 0.6
    direction = D(x).sign()
    direction.select(2, -1)[..., 1] = 1
    dual = -direction * ball.radius
    data = x - D.adjoint(dual)
    status = like.new_full((len(x),), int(Status.SOLVED), dtype=torch.int64)
    arguments = ball, grad, data, Solution(x, dual, status, status, x.new_zeros(len(x))), True
    expected = cast(list[Tensor], regions.average_regions(*arguments))
    return list(_module(like).average_regions(*arguments)), expected


def regions_backend(grad: Tensor) -> ModuleType | None:
    """The module whose `average_regions` is the twin of that in torch."""
    fits = has_cpu_kernels(grad) and grad.shape[1:].numel() < 2**32  # the labels have 32 bits
    return _backend(_regions_trial, grad) if fits else None


def _lines_trial(like: Tensor) -> Comparison:
    variant = _Variant(Geometry((0.75,), True, False, False), weight_map=True)
    ball = variant.ball(data := variant.signal(like))
    x, flow = lines.prox(data, edge_weights(ball, data)[:, :, 0])
    found = _module(like).solve_lines(ball.geometry, data, ball.weight, 0.0)
    return [found.x, found.dual, found.residual], [x, flow[:, None] / -0.75, 0 * x[:, 0, 0]]


def lines_backend(like: Tensor) -> ModuleType | None:
    """The module whose `solve_lines` solves 1-D problems."""
    return _backend(_lines_trial, like) if has_cpu_kernels(like) else None
