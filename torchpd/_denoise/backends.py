"""Finding the kernel for a problem, with the trial that it must pass on first use.

A trial solves a tiny problem of the same variant, and returns what the kernel found and what it
should have found. Each `*_backend` returns None where the torch path must do the work.
"""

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
from .problem.scaling import LIGHT_WEIGHT, Shapes, coarsening_weight, flat_weight, scale
from .solve import lines
from .solve.chains import edge_weights
from .solve.fused import TVMethod, interleaves, replayed, stays_resident
from .solve.iteration import TVProblem
from .solve.steps import LONGEST_TABLE, Steps, as_key, steps_for

_MODULES = {"cpu": "cpu", "cuda": "gpu"}  # the package of kernels, by the type of device
_TRIAL_SHAPE = (2, 3, 5, 19)  # problems, with rows of more than one vector and a remainder
_INTERLEAVED_TRIAL_SHAPE = (19, 3, 5, 4)  # likewise, for problems instead of pixels
_TILED_TRIAL_SHAPES = (2, 4099), (2, 67, 62), (2, 5, 19, 44)  # by ndim; too large to stay resident
_MOST_GPU_CHANNELS = 32  # each works out the norm of all anew
_MOST_GPU_RECORDED = 200  # iterates, all of which the GPU's reverse pass stores
_TRIAL_AXIS_WEIGHTS = (1.0, 0.75, 1.25)
_TRIAL_SETTINGS = Settings(0, 3, checkpoint=False)
_SMALL = 1 << 15  # pixels of a problem; with more, the way to the kernel takes little of the time
_LEAN = {2: 1 << 23, 3: 1 << 18}  # pixels, by ndim; smaller images would take a third longer
_imported = functools.cache(importlib.import_module)

Comparison = tuple[Sequence[Tensor], Sequence[Tensor]]  # what a kernel found, and should have found


def _module(like: Tensor) -> ModuleType:
    """The kernels for the tensor's device, which are imported on first use."""
    return _imported("." + _MODULES[like.device.type], __package__)


def has_cpu_kernels(like: Tensor) -> bool:
    """Whether Numba's kernels serve the tensor. Triton's interpreter can take their place."""
    return like.is_cpu and _MODULES["cpu"] == "cpu"


def backend_after(trial: Trial, like: Tensor, *variant: Hashable) -> ModuleType | None:
    """The kernels for tensors like `like`, if they pass the trial in this variant."""
    return _module(like) if passes(trial, like, *variant) else None


class _TVKernelVariant(NamedTuple):
    """What selects the code of a TV kernel, besides the dtype. It can make up such a problem."""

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
    def of(cls, problem: Projection | Shapes) -> _TVKernelVariant:
        """The variant of the stencil for such a problem. Axis weights select no code."""
        weights = _TRIAL_AXIS_WEIGHTS[: problem.geometry.ndim]
        variant = cls(problem.geometry._replace(axis_weights=weights), problem.has_weight_map)
        if isinstance(problem, Shapes):
            return variant
        tangent, skewed = isinstance(problem, Tangent), problem.skew is not None
        return variant._replace(tangent=tangent, skewed=skewed, confined=problem.confines)

    def example(self, like: Tensor) -> tuple[Ball, Tensor]:
        """A ball and its data. Some of the first flows are projected, and some are not."""
        geometry = self.geometry
        shape = _INTERLEAVED_TRIAL_SHAPE if self.interleaved else _TRIAL_SHAPE
        count, *own = _TILED_TRIAL_SHAPES[geometry.ndim - 1] if self.tiled else shape
        data = fixed_noise(like.new_zeros(count, 1 + geometry.coupled, *own[-geometry.ndim :]), 0)
        weight = 0.05 + 0.3 * data[:, :1].abs()
        if not self.weight_map:
            weight = weight.mean(tuple(range(2, data.ndim)), True)
        if self.per_axis:
            weight = torch.cat([weight * factor for factor in geometry.axis_weights], 1)
        skew = 1 - geometry.difference()(data[:, :1]).abs() / 5 if self.skewed else None
        box = data.new_tensor([-0.2, 0.6]).expand(*data.shape[:2], 2) if self.confined else None
        return Ball(geometry, weight, skew, box), data

    def problem(self, projection: Projection, data: Tensor, start: Pair = COLD) -> TVProblem:
        """A few iterations by this variant's method."""
        settings = _TRIAL_SETTINGS._replace(schedule=None if self.mixes else Accelerated())
        return TVProblem(projection, data, start, self.method, settings)


def _against_torch(found: Solution, problem: TVProblem) -> Comparison:
    """Pairs a kernel's solution with that of the torch path: x, Dᵀp and the residual."""

    def determined(solution: Solution) -> list[Tensor]:
        # The flow itself is not unique: any amount may circle a flat ring.
        divergence = problem.geometry.difference().adjoint(solution.dual)
        return [solution.x, divergence, solution.residual.view(-1)]

    return determined(found), determined(TVMethod(problem).solve())


def _iteration_variant(
    of: Projection | Shapes, steps: Steps, shape: Sequence[int], like: Tensor, watched: bool = False
) -> _TVKernelVariant | None:
    """The variant that runs these steps on stacked signals of `shape`; None if no kernel does."""
    chains, stencil = steps.method == "chains", steps.method == "linearized"
    variant = _TVKernelVariant.of(of)._replace(
        method=steps.method, mixes=steps.rule.relaxes or chains
    )
    if has_cpu_kernels(like):
        fits = stencil or (chains and of.geometry.ndim > 1)
        interleaved = not watched and interleaves(shape, like.element_size(), chains)
        variant = variant._replace(interleaved=interleaved)
    else:
        indexable = shape[1] <= _MOST_GPU_CHANNELS and math.prod(shape[2:]) < 2**30  # in 32 bits
        fits = stencil and indexable and like.device.type in _MODULES
        tiled = watched or steps.settings.max_iter >= LONGEST_TABLE or not stays_resident(shape)
        per_axis = isinstance(of, Ball) and of.weight.shape[1] > 1
        variant = variant._replace(tiled=tiled, per_axis=per_axis)
    return variant if fits and steps.settings.fused else None


def _sweep_trial(like: Tensor, variant: _TVKernelVariant) -> Comparison:
    """A few iterations and their residual, against the torch path."""
    ball, data = variant.example(like)
    projection: Projection = ball
    if variant.tangent:
        length = ball.geometry.group_norm(slope := ball.geometry.difference()(data))
        normal = torch.where(length > 1, slope / length, 0)
        free = (data < 0.6).to(data) if variant.confined else None
        projection = Tangent(ball.geometry, normal, (length - 1).relu(), ball.skew, free)
    problem = variant.problem(projection, data)
    return _against_torch(TVMethod(problem, _module(like)).solve(), problem)


def sweep_backend(problem: TVProblem, watched: bool) -> ModuleType | None:
    """The module whose `make_sweep` runs this problem, step by step if it is `watched`."""
    data = problem.data
    variant = _iteration_variant(problem.projection, problem.steps, data.shape, data, watched)
    return variant and backend_after(_sweep_trial, data, variant)


def _lean_trial(like: Tensor, variant: _TVKernelVariant) -> Comparison:
    """The residual that the lean kernel reports, against that of its point in torch."""
    (ball, data), settings = variant.example(like), Settings(1e-9, 3, fused=True)
    scaled = scale(signal := 3 + 5 * data, ball.weight)
    steps = steps_for(ball.geometry, data.shape[2:], variant.method, settings)
    start = scaled._replace(data=scaled.data.clone())
    found = _module(like).solve_lean(ball, signal, start, None, steps)
    return [found.residual], [ball.residual(*ball.sums(scaled.data, found.x, found.dual))]


def is_lean(geometry: Geometry, like: Tensor, method: str, settings: Settings) -> bool:
    """Whether the problems are large, and of a kind that the kernel with the least memory takes."""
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
    variant = _TVKernelVariant.of(ball)._replace(method="auto" if method == "auto" else "chains")
    return backend_after(_lean_trial, like, variant)


def _small_trial(like: Tensor, variant: _TVKernelVariant) -> Comparison:
    """A whole solve against the torch path, whose iterates are the same in any units."""
    ball, data = variant.example(like)
    problem = variant.problem(ball, signal := 3 + 5 * data)
    shapes = Shapes(ball.geometry, data.shape, ball.weight.shape, False)
    solve = _module(like).solve_small
    found, _ = solve(signal, ball.weight, shapes, problem.steps, (0.0, math.inf), COLD)
    return _against_torch(found._replace(dual=-found.dual), problem)


class SmallRoute(NamedTuple):
    """One call of a kernel for all stages, from a cold start or for resumed chains."""

    shapes: Shapes
    steps: Steps
    variant: _TVKernelVariant
    weights: tuple[float, float]  # for data of size 1: outside them a special start does better

    def solve(
        self, signal: Tensor, weight: Tensor, start: Pair
    ) -> tuple[Solution, Tensor | None] | None:
        """The solution in the user's shapes and units, and a mask of any problems it declined."""
        if not (backend := backend_after(_small_trial, signal, self.variant)):
            return None
        return backend.solve_small(signal, weight, self.shapes, self.steps, self.weights, start)


def small_route(like: Tensor, shapes: Shapes, method: str, settings: Settings) -> SmallRoute | None:
    """The `SmallRoute` of problems with one weight for all axes and no box, if they have one."""
    # With `tol`, the loop must look for overshoots after learned steps.
    if settings.factors is not None and (settings.tol or not as_key(settings)):
        return None
    if 0 in shapes.signal or (has_cpu_kernels(like) and math.prod(shapes.signals[1:]) > _SMALL):
        return None
    if method == "chains" and shapes.geometry.ndim == 1:  # a direct solve has no use for a schedule
        settings = settings._replace(schedule=None)
    steps = steps_for(shapes.geometry, shapes.signals[2:], method, settings)
    variant = _iteration_variant(shapes, steps, shapes.signals, like)
    if variant is None or variant.tiled:
        return None
    largest = max(shapes.geometry.axis_weights)
    lightest = LIGHT_WEIGHT / largest if settings.converges and largest else 0.0
    heaviest = flat_weight(method) if settings.tol else math.inf
    if method == "auto":
        heaviest = min(heaviest, coarsening_weight(shapes.geometry, shapes.signal))
    return SmallRoute(shapes, steps, variant, (lightest, heaviest))


def _reverse_trial(like: Tensor, variant: _TVKernelVariant) -> Comparison:
    """The gradients of the table, the start, the data and the weight, against autograd."""
    with own_graph():
        ball, data = variant.example(like)
        problem, grad = variant.problem(ball, data, Pair(data / 7, None)), data.flip(-1)
        table = problem.steps.table(0, _TRIAL_SETTINGS.max_iter + 1, data)
        leaves = [t.clone().requires_grad_() for t in (table, problem.x, data, ball.weight)]
        solution = replayed(problem, *leaves)
        expected = torch.autograd.grad((solution.x * grad).sum(), leaves)
    return _module(like).unrolled_gradient(problem, table, solution.iterations, grad), expected


def reverse_backend(problem: TVProblem, watched: bool) -> ModuleType | None:
    """The module whose `make_sweep` runs the problem, and whose `unrolled_gradient` reverses it."""
    ball, settings, data = cast(Ball, problem.projection), problem.settings, problem.data
    # The reverse kernels know no `skew`, the factors by which weights per axis stretch the ball.
    fits = problem.steps.method == "linearized" and ball.skew is None
    if not has_cpu_kernels(data):
        is_fixed = not settings.tol and settings.max_iter <= _MOST_GPU_RECORDED
        fits = fits and is_fixed and problem.flow is None and not ball.confines
    if not (fits and sweep_backend(problem, watched)):
        return None
    variant = _TVKernelVariant.of(ball)._replace(per_axis=ball.weight.shape[1] > 1)
    return backend_after(_reverse_trial, data, variant)


def _regions_trial(like: Tensor) -> Comparison:
    """The gradients at a solution that has one step, and a tie on its lower side."""
    geometry = Geometry(_TRIAL_AXIS_WEIGHTS, True, False, False)
    ball, grad = _TVKernelVariant(geometry, weight_map=True).example(like)
    D = geometry.difference()
    x = torch.zeros_like(grad)
    x[..., _TRIAL_SHAPE[-1] // 2 :] = 0.6
    direction = D(x).sign()
    direction.select(2, -1)[..., 1] = 1
    dual, zeros = -direction * ball.radius, x.new_zeros(len(x))
    solved = Solution(x, dual, zeros.long() + int(Status.SOLVED), zeros.long(), zeros)
    arguments = ball, grad, x - D.adjoint(dual), solved, True
    expected = cast(list[Tensor], regions.average_regions(*arguments))
    return _module(like).average_regions(*arguments), expected


def regions_backend(grad: Tensor) -> ModuleType | None:
    """The module whose `average_regions` is the twin of that in torch."""
    fits = has_cpu_kernels(grad) and grad.shape[1:].numel() < 2**32  # the labels have 32 bits
    return backend_after(_regions_trial, grad) if fits else None


def _lines_trial(like: Tensor) -> Comparison:
    """The exact solution of 1-D problems and its residual of zero, against the torch path."""
    geometry = Geometry((0.75,), True, False, False)
    ball, data = _TVKernelVariant(geometry, weight_map=True).example(like)
    x, flow = lines.prox(data, edge_weights(ball, data)[:, :, 0])
    found = _module(like).solve_lines(geometry, data, ball.weight, 0.0)
    return [found.x, found.dual, found.residual], [x, flow[:, None] / -0.75, 0 * x[:, 0, 0]]


def lines_backend(like: Tensor) -> ModuleType | None:
    """The module whose `solve_lines` solves 1-D problems."""
    return backend_after(_lines_trial, like) if has_cpu_kernels(like) else None
