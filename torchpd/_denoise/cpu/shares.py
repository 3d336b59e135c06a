"""Dividing problems that each take one pass among the threads."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ..._jit.threads import run_in_turns
from .work import Array

_SHARED_PIXELS = 30_000  # below them a second thread does not pay
_CALL_PIXELS = 1 << 22  # in one call of a kernel, which nothing can interrupt


def shares(signals: Tensor) -> list[Array]:
    """The problems of each thread."""
    count = signals.shape[0]
    jobs = min(count, torch.get_num_threads()) if signals.numel() >= _SHARED_PIXELS else 1
    return [np.arange(count * job // jobs, count * (job + 1) // jobs) for job in range(jobs)]


def in_shares(call: Callable[[Array, int], None], parts: list[Array], pixels: int) -> None:
    """`call` gets some problems of one share, and the number of that share."""

    def task(problems: Array, slot: int) -> Iterator[None]:
        size = max(1, _CALL_PIXELS // pixels)
        for first in range(0, len(problems), size):
            call(problems[first : first + size], slot)
            yield

    run_in_turns(map(task, parts, range(len(parts))))
