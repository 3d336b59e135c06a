"""Running kernels on as many threads as torch uses.

Torch's OpenMP workers spin for milliseconds after each of its operations, and a second pool would
fight them for the cores. So jobs run on those same workers where the runtime can be reached. After
a fork it is unsafe, and plain threads take over.
"""

from __future__ import annotations

import ctypes
import functools
import itertools
import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

_Body = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_IMPORTER = os.getpid()
_FORKED_WITHOUT_EXEC = 0x40  # Linux's PF_FORKNOEXEC
TURN_SECONDS = 0.1  # how long a thread works before Python may notice Ctrl-C


@functools.cache
def _may_be_forked(process: int) -> bool:
    """Whether this process may be a fork. Only the system knows of one before this import."""
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
    except (OSError, ValueError, IndexError):
        return True
    return process != _IMPORTER or bool(flags & _FORKED_WITHOUT_EXEC)


@functools.cache
def _openmp() -> tuple[Callable[..., None], Callable[[], None]] | None:
    """The calls that open and close a parallel region.

    Between them the caller does its share in plain Python. `GOMP_parallel` would run that as a C
    callback, which swallows a KeyboardInterrupt raised on entry.
    """
    try:
        library = ctypes.CDLL(torch._C.__file__)
        start, end = library.GOMP_parallel_start, library.GOMP_parallel_end
    except (OSError, AttributeError):
        return None
    start.argtypes, end.argtypes = [_Body, ctypes.c_void_p, ctypes.c_uint], []
    start.restype = end.restype = None
    return start, end


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """This process's pool: a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), "torchpd")


def run_jobs(job: Callable[[int], object], count: int) -> None:
    """Call job(0), ..., job(count − 1), side by side if they release the GIL."""
    threads = min(count, torch.get_num_threads())
    if threads <= 1:
        for index in range(count):
            job(index)
        return
    waiting = itertools.count()  # taking a number is one step under the GIL
    errors: list[BaseException] = []

    def work(_: object = None) -> None:
        try:
            while not errors and (index := next(waiting)) < count:
                job(index)
        except BaseException as error:  # a C caller would drop it
            errors.append(error)

    if not _may_be_forked(os.getpid()) and (region := _openmp()) is not None:
        # OpenMP would end the threads that a smaller team leaves out, and torch start them again.
        (start, end), body, team = region, _Body(work), torch.get_num_threads()
        try:
            start(body, None, team)
            work()
        finally:
            end()
    else:
        helpers = [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
        work()
        for future in helpers:
            future.result()
    if errors:
        raise errors[0]


def run_in_turns(tasks: Iterable[Iterator[None]]) -> None:
    """Run long jobs, written as generators that yield between short calls of kernels.

    Python handles Ctrl-C only on the main thread, and not while that waits for the others. So all
    threads return at short intervals.
    """
    waiting = deque(tasks)
    if len(waiting) == 1:
        deque(waiting.pop(), 0)
        return

    def take_turn(deadline: float, _: int) -> None:
        while True:
            try:
                task = waiting.popleft()
            except IndexError:
                return
            for _step in task:
                if time.monotonic() > deadline:
                    waiting.appendleft(task)
                    return

    while waiting:
        turn = functools.partial(take_turn, time.monotonic() + TURN_SECONDS)
        run_jobs(turn, min(len(waiting), torch.get_num_threads()))
