"""A built-in stencil in the form that the kernel takes, where it has one."""

from __future__ import annotations

import functools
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


def _stencil_trial(like: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    x, D = fixed_noise(like.new_empty(2, 3, 37), 0), FiniteDifference()
    image, ones = D(x), like.new_ones(2).numpy()
    found, stencil = torch.ones_like(image), _stencil(D, x, image, 1)
    assert stencil is not None
    stencil.apply(x.flatten(1).numpy(), ones, found.flatten(1).numpy())
    return [found], [image]


def stencil_of(A: Operator, x: Tensor, image: Tensor, batch_ndim: int) -> Stencil | None:
    found = _stencil(A, x, image, batch_ndim)
    return found if found and passes(_stencil_trial, x) else None
