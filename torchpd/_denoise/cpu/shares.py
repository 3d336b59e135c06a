"""Dividing the problems of a batch among the threads.

Work is counted in stencil updates of one pixel.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..._jit.threads import run_in_turns

LINE_WORK = 8  # per pixel: an iteration of chains, or a pass over a line or over regions
SHARED_WORK = 400_000  # below it a second thread does not pay
CALL_WORK = 1 << 26  # in one call of a kernel, which nothing can interrupt
CHUNK_PIXELS = 1 << 16  # of small problems that go through all stages together, in the cache


def even_size(count: int, most: int, threads: int) -> int:
    """The size of chunks of at most `most` problems, or of one, that give all threads as many."""
    rounds = math.ceil(count / (threads * max(most, 1)))
    return math.ceil(count / (threads * rounds)) if count else 1


def share_out(
    run: Callable[[slice, int], Iterator[None]], count: int, size: int, threads: int
) -> None:
    """Exhausts run(chunk, slot) for each chunk of `size` problems, as threads become free.

    No two chunks have the same slot at once. Ctrl-C is heard where `run` yields.
    """
    firsts = iter(range(0, count, size))

    def task(slot: int) -> Iterator[None]:
        for first in firsts:  # taking one is one step under the GIL
            yield from run(slice(first, min(first + size, count)), slot)
            yield

    run_in_turns(map(task, range(min(threads, count))))


def in_one_pass(call: Callable[[int, int], None], signals: Tensor) -> None:
    """Calls call(first, end) on ranges of problems, for a kernel that passes over each once."""
    count, work = signals.shape[0], LINE_WORK * signals.numel()
    threads = torch.get_num_threads() if work >= SHARED_WORK else 1

    def run(chunk: slice, _: int) -> Iterator[None]:
        call(chunk.start, chunk.stop)
        yield

    share_out(run, count, even_size(count, CALL_WORK * count // work, threads), threads)
