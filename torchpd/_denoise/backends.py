"""Finding the kernel for a problem, with the trial that it must pass on first use."""

from __future__ import annotations

import functools
import importlib
import math
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.batch import fixed_noise
from .._base.host import is_plain, own_graph
from .._jit.first_use import Trial, passes
from .._methods.settings import Settings
from .._solution import Solution
from .._torch.solver import Pair
from ..schedules import Accelerated
from .fused import Fused
from .geometry import Geometry
from .iteration import COLD, InTorch, TVProblem
from .linearization import linearize, weight_gradient
from .projections import Ball, Projection, Tangent
from .scaling import Shapes, scale
from .steps import steps_for

_MODULES = {"cpu": "cpu", "cuda": "gpu"}
_TRIAL_SHAPE = (3, 5, 19)  # rows of more than one vector, with a remainder
_TRIAL_AXIS_WEIGHTS = (1.0, 0.75, 1.25)
_TRIAL_SETTINGS = Settings(0, 3, checkpoint=False)
_SMALL = 1 << 16  # pixels; beyond them torch's vectors and threads make up for its calls
_imported = functools.cache(importlib.import_module)

Comparison = tuple[list[Tensor], list[Tensor]]


def _module(like: Tensor) -> ModuleType:
    return _imported(f".{_MODULES[like.device.type]}", __package__)


def _has_cpu_kernels(like: Tensor) -> bool:
    return like.is_cpu and _MODULES["cpu"] == "cpu"


class _Variant(NamedTuple):
    """What selects the code of a TV kernel, besides the dtype."""

    geometry: Geometry
    weight_map: bool
    tangent: bool
    mixes: bool

    def signal(self, like: Tensor) -> Tensor:
        shape = (2, 1 + self.geometry.coupled, *_TRIAL_SHAPE[-self.geometry.ndim :])
        return fixed_noise(like.new_zeros(shape), 0)

    def ball(self, data: Tensor) -> Ball:
        """About as large as the first flows, so that some are projected and some are not."""
        weight = 0.05 + 0.3 * data[:, :1].abs()
        per_problem = weight.mean(tuple(range(2, data.ndim)), True)
        return Ball(self.geometry, weight if self.weight_map else per_problem)

    def settings(self) -> Settings:
        return _TRIAL_SETTINGS._replace(schedule=None if self.mixes else Accelerated())

    def projection(self, data: Tensor) -> Projection:
        if not self.tangent:
            return self.ball(data)
        slope = self.geometry.difference()(data)
        length = self.geometry.group_norm(slope)
        normal = torch.where(length > 1, slope / length, 0)
        return Tangent(self.geometry, normal, (length - 1).relu())


def _backend(
    trial: Trial, like: Tensor, of: Projection | Shapes, mixes: bool = True
) -> ModuleType | None:
    """The kernels for tensors like `like`, if they pass the trial in this variant."""
    weights, periodic, isotropic, coupled = of.geometry
    geometry = Geometry(_TRIAL_AXIS_WEIGHTS[: len(weights)], periodic, isotropic, coupled)
    variant = _Variant(geometry, of.has_weight_map, isinstance(of, Tangent), mixes)
    return _module(like) if passes(trial, like, variant) else None


def _sweep_trial(like: Tensor, variant: _Variant) -> Comparison:
    """A few iterations and their sums, against the torch path."""
    data, settings = variant.signal(like), variant.settings()
    problem = TVProblem(variant.projection(data), data, COLD, True, settings)
    fused, plain = Fused(problem, _module(like).make_sweep), InTorch(problem).solve()
    state = fused.advance(fused.start(), 0, settings.max_iter, None)
    sums = problem.projection.sums(data, plain.x, plain.dual)
    return [state.x, state.flow, *fused.sums(state)], [plain.x, plain.dual, *sums]


def sweep_backend(problem: TVProblem) -> ModuleType | None:
    """The module whose `make_sweep` runs this problem."""
    geometry, data, steps = problem.geometry, problem.data, problem.steps
    fits = _has_cpu_kernels(data)
    if not fits and data.device.type in _MODULES and geometry.ndim == 2 and not geometry.coupled:
        fits = data.shape[1:].numel() < 2**30  # a flow's offsets are 32-bit integers
    if not (fits and steps.linearized and problem.settings.fused):
        return None
    return _backend(_sweep_trial, data, problem.projection, steps.rule.relaxes)


def _small_trial(like: Tensor, variant: _Variant) -> Comparison:
    """A whole solve against the torch path, and the sweep's own trial."""
    data, settings = 3 + 5 * variant.signal(like), variant.settings()
    (geometry, weight), (found, expected) = variant.ball(data), _sweep_trial(like, variant)
    scaled, shapes = scale(data, weight), Shapes(geometry, data.shape, weight.shape)
    problem = TVProblem(Ball(geometry, scaled.weight), scaled.data, COLD, True, settings)
    small = _module(like).solve_small(data, weight, shapes, problem.steps, settings)
    plain, unit = InTorch(problem).solve(), geometry.as_field(scaled.scale)
    expected += scaled.restore(plain.x, False), -unit * plain.dual, plain.residual
    return [*found, small.x, small.dual, small.residual.view(-1)], expected


def solve_if_small(
    signal: Tensor, weight: Tensor, shapes: Shapes, linearized: bool, settings: Settings
) -> Solution | None:
    """From a cold start and without a callback, in the user's shapes and units."""
    recorded = settings.unrolled and (settings.tol > 0 or torch.is_grad_enabled())
    plain = settings.fused and settings.factors is None and is_plain(signal, weight)
    if recorded or not (plain and _has_cpu_kernels(signal) and math.prod(shapes.signal) <= _SMALL):
        return None
    steps = steps_for(shapes.geometry, shapes.signals[2:], linearized, settings)
    cpu = _backend(_small_trial, signal, shapes, steps.rule.relaxes) if steps.linearized else None
    return None if cpu is None else cpu.solve_small(signal, weight, shapes, steps, settings)


def _reverse_trial(like: Tensor, variant: _Variant) -> Comparison:
    """The gradients of the start, the data, the weight and learned factors, against autograd."""
    with own_graph():
        data, count = variant.signal(like), _TRIAL_SETTINGS.max_iter
        grad, factors = data.flip(-1), 1 + fixed_noise(like.new_zeros(count, 4), 0) / 10
        values = data / 2, data, variant.ball(data).weight, factors
        x, data, weight, factors = leaves = [value.clone().requires_grad_() for value in values]
        settings = _TRIAL_SETTINGS._replace(factors=factors)
        problem = TVProblem(Ball(variant.geometry, weight), data, Pair(x, None), True, settings)
        solution, rows = InTorch(problem).solve(), problem.steps.table(0, count + 1, data)
        expected = torch.autograd.grad((solution.x * grad).sum(), leaves, retain_graph=True)
        with torch.no_grad():
            reverse = _module(like).unrolled_gradient
            of_rows, *found = reverse(problem, rows, solution.iterations, grad)
        return [*found, *torch.autograd.grad((rows * of_rows).sum(), factors)], list(expected)


def reverse_backend(problem: TVProblem) -> ModuleType | None:
    """The module whose `make_sweep` runs the problem, and whose `unrolled_gradient` reverses it."""
    if not _has_cpu_kernels(problem.data) or sweep_backend(problem) is None:
        return None
    return _backend(_reverse_trial, problem.data, problem.projection)


def _regions_trial(like: Tensor, variant: _Variant) -> Comparison:
    """A step along the last axis, whose two sides are the regions, with a tie on its lower side."""
    grad, D = variant.signal(like), variant.geometry.difference()
    ball, edge = variant.ball(grad), _TRIAL_SHAPE[-1] // 2
    x, expected = torch.zeros_like(grad), torch.empty_like(grad)
    x[..., edge:] = 1
    for side in (slice(edge), slice(edge, None)):
        expected[..., side] = grad[..., side].mean(tuple(range(2, x.ndim)), True)
    direction = D(x).sign()
    direction.select(2, -1)[..., 1] = 1
    dual = -direction * variant.geometry.as_field(ball.weight)
    data = x - D.adjoint(dual)
    found = _module(like).average_regions(ball, grad, data, x, dual, True)
    of_weight = weight_gradient(linearize(ball, data, x, dual), expected)
    return list(found), [expected, of_weight.sum_to_size(ball.weight.shape)]


def regions_backend(ball: Ball, grad: Tensor) -> ModuleType | None:
    """The module whose `average_regions` gives this problem's implicit gradient."""
    labels_fit = grad.shape[1:].numel() < 2**32
    if ball.geometry.group_dims or not (_has_cpu_kernels(grad) and labels_fit):
        return None
    return _backend(_regions_trial, grad, ball)
