"""The arrays that the kernels need, and their launches."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar, cast

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from ..._base.structure import KEPT
from ..._solution import Solution, Status
from ..derivative.linearization import saturation
from ..problem.projections import Ball, Projection, Tangent
from ..problem.scaling import Shapes
from ..solve.fused import Buffers, stays_resident
from ..solve.iteration import TVProblem
from ..solve.steps import LONGEST_TABLE, Steps
from .backward import Solved
from .checks import Checks
from .places import Kind, Operands
from .regions import Regions, regions_kernel
from .resident import solving_kernel, whole_kernel
from .reverse import Gradients, reversing_kernel
from .tangent import tangent_kernel
from .tiled import iteration_kernel, judging_kernel, settling_kernel

# One for each thread. On an H100, 128 took longer on planes of 56², and 512 on those of 14².
BLOCK_PIXELS = 256
# Left to itself, NVIDIA's assembler spills registers to fit more programs. AMD's lacks the option.
_LAUNCH_OPTIONS = {} if torch.version.hip else {"num_warps": 8, "maxnreg": 255}
_POINTER_ALIGNMENT = 16  # bytes; Triton compiles another binary for a pointer without it
_RUNNING = Status.MAX_ITER.value

_Made = TypeVar("_Made")
_Outcome = tuple[Tensor, Tensor, Tensor]  # the status, the iterations and the residual


@functools.lru_cache(KEPT)
@torch.inference_mode(False)
def _remembered(stream: object, make: Callable[..., _Made], *key: Hashable) -> _Made:
    return make(*key)


def _kept(make: Callable[..., _Made], like: Tensor, *key: Hashable) -> _Made:
    """Returns make(*key, device) from a cache.

    Each stream has its own, so that nothing is read before it is written or after it is dropped.
    """
    if like.is_cuda and torch.cuda.is_current_stream_capturing():  # a graph outlives the cache
        return make(*key, like.device)
    stream = torch.cuda.current_stream(like.device) if like.is_cuda else None
    return _remembered(stream, make, *key, like.device)


def _numbers(values: Sequence[float], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Makes a tensor without a copy from the host, which a CUDA graph could not hold."""
    return torch.stack([torch.full((), value, dtype=dtype, device=device) for value in values])


def _whole_run(steps: Steps, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    """The table of all iterations, and the `stops` and `tol` of their `Checks`."""
    settings, stops = steps.settings, [*steps.stops(), -1]
    tol = settings.tol
    listed = torch.tensor(stops, device=device) if tol else _numbers(stops, torch.int64, device)
    table = steps.table(0, settings.max_iter + 1, torch.empty(0, dtype=dtype, device=device))
    return table.detach(), listed.int(), _numbers([tol], dtype, device)


def _outcome(checks: Checks) -> _Outcome:
    return checks.status, checks.iterations, checks.residual


def _aligned(tensor: Tensor) -> Tensor:
    """The tensor's values in contiguous and aligned memory."""
    tensor = tensor.detach().contiguous()
    return tensor.clone() if tensor.data_ptr() % _POINTER_ALIGNMENT else tensor


class _Launcher:
    """What all launches on one batch share."""

    def __init__(self, projection: Projection, data: Tensor, slots: int = 2) -> None:
        """Gathers what all launches for this batch share: the compile-time kind, and the arrays.

        A kernel takes every array whether its kind reads it or not, so the data stands in for
        absent ones.
        """
        geometry, skew, (count, channels, *shape) = projection.geometry, projection.skew, data.shape
        field, ndim = geometry.field_shape(data.shape), geometry.ndim
        if isinstance(projection, Ball):
            bound, normal, limits = projection.weight, None, projection.box
        else:
            bound, normal, limits = projection.softness[:, 0], projection.normal, projection.free
        kind = Kind(
            ndim=ndim,
            unrolled=ndim if ndim * data.itemsize < 12 else 1,  # more would spill registers
            grouped=ndim if geometry.isotropic else 1,
            periodic=geometry.periodic,
            isotropic=geometry.isotropic,
            coupled=geometry.coupled,
            tangent=normal is not None,
            weight_map=projection.has_weight_map,
            per_axis=bound.shape[1] > 1,
            skewed=skew is not None,
            confined=limits is not None,
            eps=torch.finfo(data.dtype).eps,
            saturation=saturation(data.dtype),
            block=BLOCK_PIXELS,
        )
        bound = bound.expand(-1, -1, *shape) if kind.weight_map or kind.tangent else bound
        skew = None if skew is None else skew.expand(count, 1, *field[2:])
        given = (_aligned(data if a is None else a) for a in (data, bound, normal, skew, limits))
        spare = [(count, slots, *own[1:]) for own in (data.shape, field)]
        scratch = map(data.new_empty, [(count, channels), *spare])
        factors = *geometry.axis_weights, max(geometry.axis_weights)
        sizes = math.prod(shape), channels, math.prod(shape[-2:]), shape[-1], slots
        numbers = (
            _kept(_numbers, data, factors, data.dtype),
            _kept(_numbers, data, sizes, torch.int32),
        )
        self.fixed = *given, *numbers, *scratch
        self.kind = Kind._make(map(tl.constexpr, kind))
        self.count, self.data, self.field = count, data, field
        self.blocks = triton.cdiv(sizes[0], BLOCK_PIXELS)
        self._binaries: dict[Any, Any] = {}

    @functools.cached_property
    def all_running(self) -> Tensor:
        return self.data.new_full((self.count,), _RUNNING, dtype=torch.int64)

    def operands(self, table: Tensor, state: Buffers) -> Operands:
        """The batch's arrays, with these steps and iterates."""
        return Operands._make((*self.fixed, _aligned(table), *state))

    def launch(self, kernel: Any, programs: int, *arguments: object) -> None:
        """Keeps the kernel's binary, since looking for it takes twice as long as a launch.

        So all launches must pass the same dtypes, and aligned arrays, as fresh ones are.
        """
        if binary := self._binaries.get(kernel):
            binary[programs, 1, 1](*arguments, self.kind)
        else:
            self._binaries[kernel] = kernel[programs,](*arguments, self.kind, **_LAUNCH_OPTIONS)

    def plan(self, steps: Steps) -> tuple[Tensor, Checks]:
        """The table of a whole solve, and its checks with room for the outcome."""
        like, count = self.data, self.count
        table, stops, tol = (
            _kept(_whole_run, like, steps, like.dtype)
            if steps.shared
            else _whole_run(steps, like.dtype, like.device)
        )
        status, iterations = (like.new_empty(count, dtype=torch.int64) for _ in range(2))
        return table, Checks(stops, tol, status, iterations, like.new_empty(count))

    def run_resident(
        self, kernel: Any, steps: Steps, state: Buffers, *arguments: object
    ) -> _Outcome:
        """Launches a kernel that takes each problem to its end."""
        with torch.cuda.device_of(self.data):
            table, checks = self.plan(steps)
            self.launch(kernel, self.count, self.operands(table, state), checks, *arguments)
        return _outcome(checks)


class TritonSweep(_Launcher):
    """The `Sweep` of `_denoise.solve.fused` on a GPU."""

    def __init__(self, problem: TVProblem) -> None:
        super().__init__(problem.projection, problem.data)
        self.steps = problem.steps
        self.sums = self.data.new_empty(self.count, self.blocks, 2, dtype=torch.float64)

    def _with_t(self, state: Buffers) -> Buffers:
        """The kernels read and write t even under rules that never use it."""
        return (
            state._replace(carried=torch.zeros_like(state.flow)) if state.carried is None else state
        )

    def _run_rows(self, state: Buffers, table: Tensor, status: Tensor) -> None:
        """Runs the table on the problems that are running, and fills `sums`."""
        arrays, programs = self.operands(table, self._with_t(state)), self.count * self.blocks
        for index in range(len(table)):
            self.launch(iteration_kernel, programs, arrays, status, index)
        self.launch(settling_kernel, programs, arrays, status, self.sums, len(table) - 1)

    def advance(
        self, state: Buffers, table: Tensor, first: int, live: Tensor | None, summed: bool = True
    ) -> tuple[Tensor, ...] | None:
        with torch.cuda.device_of(self.data):
            self._run_rows(state, table, self.all_running if live is None else live * _RUNNING)
        return self.sums.sum(1).unbind(-1) if summed else None

    def finish(self, state: Buffers) -> _Outcome | None:
        if self.steps.settings.max_iter >= LONGEST_TABLE:
            return None
        if stays_resident(self.data.shape):
            return self.run_resident(solving_kernel, self.steps, self._with_t(state))
        with torch.cuda.device_of(self.data):
            table, checks = self.plan(self.steps)
            first, status = 0, checks.status.fill_(_RUNNING)
            for stop in self.steps.stops():
                if first and not (status == _RUNNING).any():
                    break
                self._run_rows(state, table[first : stop + 1], status)
                self.launch(judging_kernel, self.count, self.sums, checks, self.blocks, stop)
                first = stop + 1
        return _outcome(checks)


def unrolled_gradient(
    problem: TVProblem, table: Tensor, iterations: Tensor, grad: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The gradients of the table, the start x, the data and the weight, from a flow of zero.

    Every problem has run the whole table, so `iterations` is not read. It is run again to record
    the iterates.
    """
    ball, rows, zeros = cast(Ball, problem.projection), len(table), grad.new_zeros
    launcher = _Launcher(ball, problem.data, rows)
    programs, field = launcher.count * launcher.blocks, launcher.field
    # Slot 0 holds the start, so rows count from 1. Two sets of gradients take turns.
    state = Buffers(_aligned(grad).clone(), zeros(field), zeros(field))
    arrays = launcher.operands(pad(table, (0, 0, 1, 0)), state)
    arrays.spare_x[:, 0], arrays.spare_carried[:, 0] = problem.x, 0
    sums = zeros(rows + 1, programs, 4, dtype=torch.float64)
    found = Gradients(zeros(grad.shape), state.carried, zeros(grad.shape), zeros(field), sums)
    with torch.cuda.device_of(grad):
        for index in range(1, rows):
            launcher.launch(iteration_kernel, programs, arrays, launcher.all_running, index)
        for index in range(rows, 0, -1):
            launcher.launch(reversing_kernel, programs, arrays, found, index)
            arrays, found = (
                arrays._replace(x=found.x, flow=found.carried),
                found._replace(x=arrays.x, carried=arrays.flow),
            )
    of_table = pad(sums[1:].sum(1).to(table), (0, 4))
    return of_table, arrays.x, found.data, found.weight.sum_to_size(ball.radius.shape)[:, 0]


def solve_small(
    signal: Tensor,
    weight: Tensor,
    shapes: Shapes,
    steps: Steps,
    usual: tuple[float, float],
    start: object,
) -> tuple[Solution, None]:
    """Solves from a cold start in one launch, and declines no problem, unlike the CPU's twin.

    A negative weight gives NOT_FINITE.
    """
    signal, weight = shapes.stacked(signal).contiguous(), shapes.stacked_weight(weight)
    if shapes.has_weight_map:
        weight = weight.expand(-1, -1, *signal.shape[2:]).contiguous()
    ball = Ball(shapes.geometry, weight.new_empty(weight.shape))  # the kernel fills both
    launcher = _Launcher(ball, signal.new_empty(signal.shape))
    state = Buffers._make(map(signal.new_empty, (signal.shape, launcher.field, launcher.field)))
    outcome = launcher.run_resident(whole_kernel, steps, state, signal, weight, weight.stride(0))
    per_problem = (part.view(shapes.batch) for part in outcome)
    return Solution(state.x.view(shapes.signal), state.flow.view(shapes.field), *per_problem), None


def small_gradient(
    ball: Ball, signal: Tensor, found: Solution, grad: Tensor, steps: Steps
) -> tuple[Tensor, Tensor, _Outcome | None]:
    """Returns the gradients of the input and the weight, and how an isotropic solve for them ended.

    It takes one launch. `steps` are those of the tangent problem, or of the polish.
    """
    geometry, (count, _, *shape), mapped = ball.geometry, grad.shape, ball.has_weight_map
    weight = ball.weight.expand(-1, -1, *shape) if mapped else ball.weight
    new, field = grad.new_empty, geometry.field_shape(grad.shape)
    given = map(_aligned, (signal, weight, *found, grad))
    solved = Solved._make((*given, new(grad.shape), new(weight.shape)))
    state, outcome = Buffers(new(grad.shape), new(field), new(field)), None
    if geometry.isotropic:
        tangent = Tangent(geometry, new(field), new(count, 1, 1, *shape), has_weight_map=mapped)
        launcher = _Launcher(tangent, new(grad.shape))
        outcome = launcher.run_resident(tangent_kernel, steps, state, solved)
    else:
        labels, flat = (new(size, dtype=torch.int32) for size in (grad.shape, field))
        regions = Regions(labels, flat, *(new(grad.shape, dtype=torch.float64) for _ in range(3)))
        launcher = _Launcher(Ball(geometry, new(weight.shape)), new(grad.shape))
        launcher.run_resident(regions_kernel, steps, state, solved, regions)
    return solved.signal_grad, solved.weight_grad, outcome
