"""A built-in stencil or shrinkage in the form that the kernels take, where it has one."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base.batch import fixed_noise
from ..._base.structure import KEPT
from ..._jit.first_use import passes
from ..._jit.threads import run_jobs
from ...operators import FiniteDifference, Operator
from ...operators._base import Tap
from ...terms import GroupL2
from ...terms._base import Term

_PER_JOB = 1 << 16  # entries that are worth waking a thread for


@functools.cache
def _kernels() -> ModuleType:
    from . import cpu

    return cpu


def _in_parts(run: Callable[[int, int], None], length: int, entries: int) -> None:
    jobs = min(torch.get_num_threads(), entries // _PER_JOB)
    if jobs < 2:
        run(0, length)
    else:
        run_jobs(lambda job: run(length * job // jobs, length * (job + 1) // jobs), jobs)


class Stencil(NamedTuple):
    """A matrix as runs along its diagonals."""

    runs: np.ndarray
    transposed: np.ndarray
    factors: np.ndarray

    def apply(self, x: np.ndarray, ones: np.ndarray, out: np.ndarray) -> None:
        run = functools.partial(_kernels().add_product, self.runs, self.factors, ones, x, out, True)
        _in_parts(run, out.shape[1], out.size)

    def add_adjoint(self, y: np.ndarray, scales: np.ndarray, out: np.ndarray) -> None:
        given = self.transposed, self.factors, scales, y, out, False
        _in_parts(functools.partial(_kernels().add_product, *given), out.shape[1], y.size)


def _starts(shape: torch.Size, window: tuple[int | range, ...]) -> np.ndarray:
    """The first flat index of each of the window's rows."""
    spans = (*map(range, shape[: len(shape) - len(window)]), *window)
    starts = np.zeros(1, np.int64)
    for size, span in zip(shape[:-1], spans, strict=False):
        starts = np.add.outer(starts * size, np.asarray(span, np.int64)).ravel()
    return starts * shape[-1] + spans[-1].start  # type: ignore[union-attr]


@functools.lru_cache(KEPT)
def _listed(taps: tuple[Tap, ...], source: torch.Size, target: torch.Size, kind: str) -> Stencil:
    runs, factors = [], []
    for tap in taps:
        rows, columns = _starts(target, tap.target), _starts(source, tap.source)
        length = len(tap.target[-1])  # type: ignore[arg-type]
        is_first = np.ones(len(rows), bool)  # of rows that lie end to end on both sides
        is_first[1:] = (np.diff(rows) != length) | (np.diff(columns) != length)
        lengths = length * np.diff(is_first.nonzero()[0], append=len(rows))
        runs.append(np.stack([rows[is_first], columns[is_first], lengths], 1))
        factors.append(np.full(len(lengths), tap.factor, kind))
    listed = np.concatenate(runs)
    return Stencil(listed, np.ascontiguousarray(listed[:, [1, 0, 2]]), np.concatenate(factors))


def _stencil(A: Operator, x: Tensor, image: Tensor, batch_ndim: int) -> Stencil | None:
    source, target = x.shape[batch_ndim:], image.shape[batch_ndim:]
    taps = A.torchpd_taps(source) if A.torchpd_is_built_in() else None
    if taps is None or source[: -(A.input_ndim or 1)] != target[: -(A.output_ndim or 1)]:
        return None
    return _listed(tuple(taps), source, target, x.numpy().dtype.name)


class Shrinkage(NamedTuple):
    """That of `GroupL2`; torch keeps up on separable terms. The kernel takes the fields."""

    limits: np.ndarray
    numbers: np.ndarray
    size: int
    stride: int

    def push(self, a: np.ndarray, w: np.ndarray, felt: np.ndarray, steps: np.ndarray) -> None:
        """Take `felt` off a and w, and then make w what the x-update needs."""
        given, kernels = (a, w, felt, self.limits, steps, self.numbers), _kernels()

        def run(first: int, last: int) -> None:
            scratch = np.empty(kernels.CHUNK, a.dtype)
            kernels.push_groups(*given, scratch, self.size, self.stride, first, last)

        _in_parts(run, self.limits.shape[1], a.size)


def _shrinkage(term: Term, a: Tensor, batch_ndim: int, stretch: float) -> Shrinkage | None:
    if type(term) is not GroupL2:
        return None
    shape, first, last = list(a.shape), min(term.dim) + a.ndim, max(term.dim) + a.ndim + 1
    if last - first != len(term.dim):
        return None
    size, stride = math.prod(shape[first:last]), math.prod(shape[last:])
    shape[first:last] = [1] * len(term.dim)
    limits = torch.as_tensor(term.weight, dtype=a.dtype, device=a.device).detach()
    if limits.shape[: max(limits.ndim + batch_ndim - a.ndim, 0)].numel() == 1:
        shape[:batch_ndim] = [1] * batch_ndim
    rows = limits.expand(shape).contiguous().numpy().reshape(math.prod(shape[:batch_ndim]), -1)
    numbers = stretch, torch.finfo(a.dtype).tiny
    return Shrinkage(rows, np.array(numbers, rows.dtype), size, stride)


def _stencil_trial(like: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    x, D = fixed_noise(like.new_empty(2, 3, 37), 0), FiniteDifference()
    image, ones = D(x), like.new_ones(2).numpy()
    found, stencil = torch.ones_like(image), _stencil(D, x, image, 1)
    assert stencil is not None
    stencil.apply(x.flatten(1).numpy(), ones, found.flatten(1).numpy())
    return [found], [image]


def _shrinkage_trial(like: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    a, w, felt = fixed_noise(like.new_empty(3, 2, 2, 37), 0)
    term, steps = GroupL2(0.5, dim=-2), like.new_tensor([1, 2])
    v = a + w - 2 * felt
    expected = [a - felt, v - term.prox(v, steps[:, None, None])]
    shrinkage = _shrinkage(term, a, 1, 1.0)
    assert shrinkage is not None
    shrinkage.push(*(part.flatten(1).numpy() for part in (a, w, felt)), steps.numpy())  # type: ignore[call-arg]
    return [a, w], expected


def stencil_of(A: Operator, x: Tensor, image: Tensor, batch_ndim: int) -> Stencil | None:
    found = _stencil(A, x, image, batch_ndim)
    return found if found and passes(_stencil_trial, x) else None


def shrinkage_of(term: Term, a: Tensor, batch_ndim: int, stretch: float) -> Shrinkage | None:
    found = _shrinkage(term, a, batch_ndim, stretch)
    return found if found and passes(_shrinkage_trial, a) else None
