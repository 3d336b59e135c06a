"""Finding the kernel for a problem, with the trial that it must pass on first use."""

from __future__ import annotations

import importlib
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.batch import fixed_noise
from .._base.host import own_graph
from .._jit.first_use import Trial, passes
from .._methods.loop import iterate
from .._methods.settings import Settings
from ..schedules import Accelerated
from .fused import Fused, table
from .geometry import Geometry
from .iteration import InTorch, TVProblem
from .linearization import linearize, weight_gradient
from .projections import Ball, Projection, Tangent

_MODULES = {"cpu": "cpu", "cuda": "gpu"}
_TRIAL_SHAPE = (3, 5, 19)  # rows of more than one vector, with a remainder
_TRIAL_AXIS_WEIGHTS = (1.0, 0.75, 1.25)
_TRIAL_SETTINGS = Settings(0, 3, checkpoint=False)

Comparison = tuple[list[Tensor], list[Tensor]]


def _module(like: Tensor) -> ModuleType:
    return importlib.import_module(f".{_MODULES[like.device.type]}", __package__)


def _if_it_passes(trial: Trial, like: Tensor, *variant: _Variant | bool) -> ModuleType | None:
    return _module(like) if passes(trial, like, *variant) else None


def _has_cpu_kernels(like: Tensor) -> bool:
    return _MODULES.get(like.device.type) == "cpu"


class _Variant(NamedTuple):
    """What selects the code of a TV kernel, besides the dtype."""

    geometry: Geometry
    tangent: bool
    weight_map: bool

    @classmethod
    def of(cls, projection: Projection) -> _Variant:
        geometry = projection.geometry
        return cls(
            geometry._replace(axis_weights=_TRIAL_AXIS_WEIGHTS[: geometry.ndim]),
            isinstance(projection, Tangent),
            isinstance(projection, Ball) and projection.has_weight_map,
        )

    def signal(self, like: Tensor) -> Tensor:
        shape = (2, 1 + self.geometry.coupled, *_TRIAL_SHAPE[-self.geometry.ndim :])
        return fixed_noise(like.new_zeros(shape), 0)

    def ball(self, data: Tensor) -> Ball:
        """About as large as the first flows, so that some are projected and some are not."""
        weight = 0.05 + 0.3 * data[:, :1].abs()
        per_problem = weight.mean(tuple(range(2, data.ndim)), True)
        return Ball(self.geometry, weight if self.weight_map else per_problem)

    def projection(self, data: Tensor) -> Projection:
        if not self.tangent:
            return self.ball(data)
        slope = self.geometry.difference()(data)
        length = self.geometry.group_norm(slope)
        normal = torch.where(length > 1, slope / length, 0)
        return Tangent(self.geometry, normal, (length - 1).relu())


def _sweep_trial(like: Tensor, variant: _Variant, mixes: bool) -> Comparison:
    """A few iterations and their sums, against the torch path."""
    data, schedule = variant.signal(like), None if mixes else Accelerated()
    setup = TVProblem(
        variant.projection(data), data, (None, None), linearized=True, schedule=schedule
    )
    fused = Fused(setup, _TRIAL_SETTINGS, _module(like).make_sweep)
    state = fused.advance(fused.start(), 0, _TRIAL_SETTINGS.max_iter, None)
    x, flow = iterate(InTorch(setup, _TRIAL_SETTINGS), setup.problem.batch())[:2]
    sums = setup.projection.sums(data, x, flow)
    return [state.x, state.flow, *fused.measure(state)], [x, flow, *sums]


def sweep_backend(setup: TVProblem) -> ModuleType | None:
    """The module whose `make_sweep` runs this setup."""
    geometry, data = setup.geometry, setup.data
    fits_gpu = geometry.ndim == 2 and not geometry.coupled and data.shape[1:].numel() < 2**30
    fits = _has_cpu_kernels(data) or (data.device.type in _MODULES and fits_gpu)
    if not (fits and setup.linearized):
        return None
    return _if_it_passes(_sweep_trial, data, _Variant.of(setup.projection), setup.rule.relaxes)


def _reverse_trial(like: Tensor, variant: _Variant) -> Comparison:
    """The gradients of the start, the data, the weight and learned factors, against autograd."""
    with own_graph():
        data, steps = variant.signal(like), _TRIAL_SETTINGS.max_iter
        grad, factors = data.flip(-1), 1 + fixed_noise(like.new_zeros(steps, 4), 0) / 10
        x, data, weight, factors = leaves = [
            tensor.clone().requires_grad_()
            for tensor in (data / 2, data, variant.ball(data).weight, factors)
        ]
        ball = Ball(variant.geometry, weight)
        setup = TVProblem(ball, data, (x, None), linearized=True, factors=factors)
        solution = iterate(InTorch(setup, _TRIAL_SETTINGS), setup.problem.batch())
        expected = torch.autograd.grad((solution.x * grad).sum(), leaves, retain_graph=True)
        rows = table(setup, 0, steps + 1)
        with torch.no_grad():
            found = _module(like).unrolled_gradient(setup, rows, solution.iterations, grad)
        of_factors = torch.autograd.grad((rows * found[3]).sum(), factors)
    return [*found[:2], found[2].sum_to_size(weight.shape), *of_factors], list(expected)


def reverse_backend(setup: TVProblem) -> ModuleType | None:
    """The module whose `make_sweep` runs this setup, and whose `unrolled_gradient` reverses it."""
    if not _has_cpu_kernels(setup.data) or sweep_backend(setup) is None:
        return None
    return _if_it_passes(_reverse_trial, setup.data, _Variant.of(setup.projection))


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
    return _if_it_passes(_regions_trial, grad, _Variant.of(ball))
