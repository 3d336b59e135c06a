"""The arrays that the kernels need, and their launches."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._solution import Solution, Status
from ..derivative.linearization import saturation
from ..problem.projections import Ball, Projection, Tangent
from ..problem.scaling import Shapes
from ..solve.fused import Buffers, stays_resident
from ..solve.iteration import TVProblem
from ..solve.steps import LONGEST_TABLE, Steps
from .backward import Gradients, Point
from .checks import Verdicts
from .regions import Regions, regions_kernel
from .resident import Checks, solving_kernel, whole_kernel
from .stencil import Given, Iterates, Kind
from .tangent import tangent_kernel
from .tiled import iteration_kernel, judging_kernel, settling_kernel

BLOCK = 128  # one pixel for each thread of Triton's four warps; with more, volumes spill registers
# Left to itself, NVIDIA's assembler spills a few to fit more programs. AMD's has no such option.
_OPTIONS = {} if torch.version.hip else {"maxnreg": 255}
_ALIGNMENT = 16  # bytes; Triton compiles another binary for a pointer without it
_KEPT = 16  # tables of a few megabytes at most, and constants

_Made = TypeVar("_Made")


@functools.lru_cache(_KEPT)
@torch.inference_mode(False)
def _remembered(stream: object, make: Callable[..., _Made], *key: Hashable) -> _Made:
    return make(*key)


def _kept(make: Callable[..., _Made], like: Tensor, *key: Hashable) -> _Made:
    """Per stream, so that nothing is read before it is written or after it is dropped."""
    if like.is_cuda and torch.cuda.is_current_stream_capturing():  # a graph outlives the cache
        return make(*key, like.dtype, like.device)
    stream = torch.cuda.current_stream(like.device) if like.is_cuda else None
    return _remembered(stream, make, *key, like.dtype, like.device)


def _numbers(values: Sequence[float], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Without a copy from the host, which a CUDA graph could not hold."""
    return torch.stack([torch.full((), value, dtype=dtype, device=device) for value in values])


def _whole_run(steps: Steps, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Checks]:
    (tol, max_iter, *_), stops = steps.settings, [*steps.stops(), -1]
    listed = torch.tensor(stops, device=device) if tol else _numbers(stops, torch.int64, device)
    table = steps.table(0, max_iter + 1, torch.empty(0, dtype=dtype, device=device))
    return table.detach(), Checks(listed.int(), _numbers([tol], dtype, device))


def _run_of(steps: Steps, like: Tensor) -> tuple[Tensor, Checks]:
    shared = steps.shared
    return _kept(_whole_run, like, steps) if shared else _whole_run(steps, like.dtype, like.device)


def _usable(tensor: Tensor) -> Tensor:
    tensor = tensor.detach().contiguous()
    return tensor.clone() if tensor.data_ptr() % _ALIGNMENT else tensor


class _Batch:
    """What all launches on these problems share."""

    def __init__(self, projection: Projection, data: Tensor) -> None:
        (weights, *flags), (count, channels, *shape) = projection.geometry, data.shape
        field, tangent = (
            projection.geometry.field_shape(data.shape),
            not isinstance(projection, Ball),
        )
        if isinstance(projection, Ball):
            bound, normal, limits = projection.weight, None, projection.box
        else:
            bound, normal, limits = projection.softness[:, 0], projection.normal, projection.free
        mapped, skew = tangent or projection.has_weight_map, projection.skew
        bound = bound.expand(-1, -1, *shape) if mapped else bound
        skew = None if skew is None else skew.expand(count, 1, *field[2:])
        arrays = (data if a is None else a for a in (data, bound, normal, skew, limits))
        self.fixed = *map(_usable, arrays), _kept(_numbers, data, weights)
        ndim, (periodic, isotropic, coupled) = len(shape), flags
        kind = Kind(
            ndim=ndim,
            unrolled=ndim if ndim < 3 else 1,
            grouped=ndim if isotropic else 1,
            periodic=periodic,
            isotropic=isotropic,
            coupled=coupled,
            tangent=tangent,
            mapped=mapped,
            per_axis=bound.shape[1] > 1,
            skewed=skew is not None,
            confined=limits is not None,
            eps=torch.finfo(data.dtype).eps,
            saturation=saturation(data.dtype),
            block=BLOCK,
        )
        self.kind = Kind._make(map(tl.constexpr, kind))
        self.sizes = channels, math.prod(shape), math.prod(shape[-2:]), shape[-1]
        self.count, self.data, self.field = count, data, field
        carried = data.new_empty(2, *field)
        self.spare = Iterates(data.new_empty(2, *data.shape), carried, carried)

    def given(self, table: Tensor) -> Given:
        return Given._make((*self.fixed, _usable(table)))

    def verdicts(self) -> Verdicts:
        counts = [self.data.new_empty(self.count, dtype=torch.int64) for _ in range(2)]
        return Verdicts._make((*counts, self.data.new_empty(self.count)))

    def device(self) -> contextlib.AbstractContextManager[object]:
        return (
            torch.cuda.device(self.data.device) if self.data.is_cuda else contextlib.nullcontext()
        )


class _Sweep(_Batch):
    def __init__(self, problem: TVProblem) -> None:
        super().__init__(problem.projection, problem.data)
        self.steps, self.blocks = problem.steps, triton.cdiv(self.sizes[1], BLOCK)
        self.sums = self.data.new_empty(self.count, self.blocks, 2, dtype=torch.float64)

    @functools.cached_property
    def _all_running(self) -> Tensor:
        return self.data.new_full((self.count,), int(Status.MAX_ITER), dtype=torch.int64)

    @functools.cached_property
    def _unmixed(self) -> Tensor:
        """A t for rules that never use it."""
        return self.data.new_zeros(self.field)

    def _state(self, state: Buffers) -> Iterates:
        return Iterates(
            state.x, state.flow, self._unmixed if state.carried is None else state.carried
        )

    def _stretch(self, state: Buffers, table: Tensor, status: Tensor) -> None:
        shared = self.given(table), self._state(state), self.spare, status
        grid = (self.count * self.blocks,)
        for index in range(len(table)):
            iteration_kernel[grid](*shared, index, *self.sizes, self.kind, **_OPTIONS)
        settling_kernel[grid](
            *shared, self.sums, len(table) - 1, *self.sizes, self.kind, **_OPTIONS
        )

    def advance(
        self, state: Buffers, table: Tensor, first: int, live: Tensor | None, summed: bool = True
    ) -> tuple[Tensor, Tensor] | None:
        with self.device():
            running = self._all_running if live is None else live * int(Status.MAX_ITER)
            self._stretch(state, table, running)
        if not summed:
            return None
        error, size = self.sums.sum(1).unbind(-1)
        return error, size

    def finish(self, state: Buffers) -> tuple[Tensor, Tensor, Tensor] | None:
        if self.steps.settings.max_iter >= LONGEST_TABLE:
            return None
        with self.device():
            (table, checks), verdicts = _run_of(self.steps, self.data), self.verdicts()
            if stays_resident(self.data.shape):
                arrays = self.given(table), self._state(state), self.spare, checks, verdicts
                solving_kernel[self.count,](*arrays, *self.sizes, self.kind, **_OPTIONS)
                return verdicts
            first, status = 0, verdicts.status.fill_(int(Status.MAX_ITER))
            for stop in self.steps.stops():
                if first and not (status == int(Status.MAX_ITER)).any():
                    break
                self._stretch(state, table[first : stop + 1], status)
                arguments = self.sums, verdicts, checks.tol, self.blocks, stop, self.kind
                judging_kernel[self.count,](*arguments)
                first = stop + 1
        return verdicts


def make_sweep(problem: TVProblem) -> _Sweep:
    return _Sweep(problem)


def solve_small(
    signal: Tensor,
    weight: Tensor,
    shapes: Shapes,
    steps: Steps,
    usual: tuple[float, float],
    start: object,
) -> tuple[Solution, None]:
    """In one launch, whatever the values are. A negative weight gives NOT_FINITE."""
    signal, weight = shapes.stacked(signal).contiguous(), shapes.stacked_weight(weight)
    if shapes.has_weight_map:
        weight = weight.expand(-1, -1, *signal.shape[2:]).contiguous()
    x, data = (signal.new_empty(signal.shape) for _ in range(2))
    batch = _Batch(Ball(shapes.geometry, weight.new_empty(weight.shape)), data)
    state = Iterates(x, signal.new_empty(batch.field), signal.new_empty(batch.field))
    with batch.device():
        (table, checks), verdicts = _run_of(steps, signal), batch.verdicts()
        user = signal, weight, weight.stride(0), signal.new_empty(signal.shape[:2])
        arrays = batch.given(table), state, batch.spare, checks, verdicts
        whole_kernel[batch.count,](*user, *arrays, *batch.sizes, batch.kind, **_OPTIONS)
    outcome = (part.view(shapes.batch) for part in verdicts)
    return Solution(x.view(shapes.signal), state.flow.view(shapes.field), *outcome), None


def small_gradient(
    ball: Ball, signal: Tensor, found: Solution, grad: Tensor, steps: Steps
) -> tuple[Tensor, Tensor, Verdicts | None]:
    """In one launch: the gradients of the input and the weight, and how an isotropic one ended.

    `steps` are those of the tangent problem, or of the polish.
    """
    geometry, (count, _, *shape), mapped = ball.geometry, grad.shape, ball.has_weight_map
    weight = ball.weight.expand(-1, -1, *shape) if mapped else ball.weight
    point = Point._make(map(_usable, (signal, weight, *found)))
    new, field = grad.new_empty, geometry.field_shape(grad.shape)
    gradients = Gradients(_usable(grad), new(grad.shape), new(weight.shape))
    projection: Projection = Ball(geometry, new(weight.shape))
    if geometry.isotropic:
        projection = Tangent(geometry, new(field), new(count, 1, 1, *shape))
    batch = _Batch(projection, new(grad.shape))
    state = Iterates(new(grad.shape), new(field), new(field))
    with batch.device():
        table, checks = _run_of(steps, grad)
        arrays = point, gradients, new(count), batch.given(table), state, batch.spare, checks
        rest, verdicts = (*batch.sizes[1:], batch.kind), None
        if geometry.isotropic:
            tangent_kernel[count,](*arrays, verdicts := batch.verdicts(), *rest, mapped, **_OPTIONS)
        else:
            labels, flat = (new(size, dtype=torch.int32) for size in (grad.shape, field))
            regions = Regions(labels, flat, new(count, 3, *shape, dtype=torch.float64))
            regions_kernel[count,](*arrays, regions, *rest, **_OPTIONS)
    return gradients.of_input, gradients.of_weight, verdicts
