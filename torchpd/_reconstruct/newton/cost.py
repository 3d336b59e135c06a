"""What Newton steps would cost, which decides when they take over and on how many problems."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import cast

import torch
from torch import Tensor

from ..._base.host import widest_float
from ..._base.memory import require_memory
from ..._methods.settings import Settings
from ...operators import Operator
from ..inverse import Inverse, Rows
from ..losses import Modulus
from ..optimality import Point
from .maps import Matrix, Some
from .system import REMEMBERED

# In proximal iterations: the steps' own work, and their products, which are fewer for few pixels.
_OVERHEAD, _PRODUCTS = 300, 3000
_FACTORIZATIONS = 25
_WORK_PER_PIXEL = 100  # of a proximal iteration, in multiplications
_ENTRIES_PER_ITERATION = 1000  # of a dense Newton matrix
_ENTRIES_PER_PIXEL = 100  # of a sparse factor and what it is made from
_ENTRIES_AT_ONCE = 2**25


def _factor_work(problem: Inverse) -> float:
    """Nested dissection spends most on the signal's cross-section, and a ring has two."""
    channels, *sizes = problem.signals[1:]
    geometry = problem.projection.geometry
    section = channels * math.prod(sizes) / max(sizes) * (1 + geometry.periodic)
    return 5 * section**2 * max(sizes) * channels if len(sizes) < 3 else 2 * section**3


def _is_written_out(problem: Inverse) -> bool:
    """An l1 loss holds measurements exactly, which no diagonal stands for if they mix pixels."""
    return isinstance(problem.loss, Modulus) and cast(Rows, problem.K).mixes_pixels


def _dense_entries(K: Rows) -> int:
    return K.pixels * max(K.pixels, K.measurements * (1 + K.response.is_complex()))


def patience(problem: Inverse, settings: Settings) -> float:
    """The proximal iterations that take about as long. It does not depend on the batch."""
    K = cast(Rows, problem.K)
    if widest_float(K.zero.device) != torch.float64:
        return math.inf
    if _is_written_out(problem):
        return _OVERHEAD + _dense_entries(K) / _ENTRIES_PER_ITERATION
    if not (K.zero.is_cpu or settings.fused):  # the sparse factor is the CPU's
        return math.inf
    per_signal = math.prod(problem.signals[1:])
    factoring = _FACTORIZATIONS * _factor_work(problem) / (_WORK_PER_PIXEL * per_signal)
    return _OVERHEAD + _PRODUCTS * K.pixels / (_PRODUCTS + K.pixels) + factoring


def chunks(problem: Inverse, point: Point, mask: Tensor) -> Iterator[tuple[Tensor, Inverse]]:
    """The masked problems in float64, a few at a time, with their indices."""
    indices, K = mask.nonzero()[:, 0], cast(Rows, problem.K)
    entries = _dense_entries(K) if _is_written_out(problem) else K.pixels * _ENTRIES_PER_PIXEL
    entries += 2 * min(K.pixels**2, REMEMBERED)
    for which in indices.split(max(1, _ENTRIES_AT_ONCE // entries)) if len(indices) else ():
        own: Operator = Some(K, which)
        if _is_written_out(problem):
            job, advice = "Newton steps under an l1 loss", "lower max_iter and backward_max_iter"
            require_memory(32 * entries * len(which), point.x, job, advice)
            own = Matrix(own, point.x[which].double(), point.misfit[which].double())
        yield which, problem.widened(torch.float64, which)._replace(K=own)
