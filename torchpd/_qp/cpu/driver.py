"""Running the whole-solve kernel on a batch: its memory, its variants and its threads."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping

import numpy as np
import torch
from numba import types

from ..._base import progress
from ..._jit.compiling import kernel
from ..._jit.lanes import Memory, emitted
from ..._jit.program import MemoryPlan
from ..._jit.threads import TURN_SECONDS, run_in_turns
from ..._jit.values import Index, Value
from ..sparse.pattern import PATTERNS_KEPT, Pattern, Places, ordering, require_factor_memory
from ..sparse.slots import LANES, KernelVariant
from . import central, solving
from .frame import Workspace, positive_or
from .preparation import load, store
from .sensitivity import differentiate

_WORTH_A_THREAD = 1e4  # nanoseconds per step


@emitted(types.int64, types.float64, types.int64)
def _program(
    table: Memory, variant: KernelVariant, problems: Index, first: Index, end: Index, steps: Index
) -> list[Value]:
    """Works on the problems from `first` to `end` for so many steps. The next call carries on.

    Returns the first unfinished problem, its relative gap, and whether an index was out of bounds.
    """
    flags = {name: flag is not None for name, flag in variant._asdict().items()}
    flags["is_plain"] = not (flags["is_capped"] or flags["is_conic"])
    lanes = LANES if flags["in_lanes"] else 0
    w = Workspace(builder=table.builder, table=table.data.value, lanes=lanes, **flags)
    w.problems, w.first = problems, first
    method = central if w.is_smoothed else solving
    for _ in w.rounds(steps, lambda: w.first < end):
        with w.when(w.is_loaded.equals(0)):
            load(w)
            w.is_loaded = 1
            with w.when(~w.is_adjoint):
                solving.begin(w)
        with w.when(w.live):
            method.advance(w)
        with w.when(~w.live.any()):
            with w.when(~w.is_adjoint):
                method.finish(w)
            if not w.is_smoothed:
                with w.when(w.is_adjoint):
                    differentiate(w)
            store(w)
            w.first += lanes or 1
            w.is_loaded = w.relative_gap = 0
    return [w.first, positive_or(w.relative_gap, 1).spread(LANES).total() / LANES, w.fault]


@kernel
def _run(
    table: np.ndarray, variant: KernelVariant, task: tuple[int, ...]
) -> tuple[int, float, int]:
    """`_program` as a kernel. `task` has its four numbers."""
    return _program(table, variant, *task)


@functools.lru_cache(PATTERNS_KEPT)
def _layout(places: Places, width: int) -> tuple[MemoryPlan, Pattern]:
    """The plan of a run's memory, with the pattern whose arrays it points at."""
    _, analysed = ordering(places)
    pattern = analysed()
    return MemoryPlan(Workspace, width, pattern.sizes, pattern.arrays), pattern


def run(
    places: Places, variant: KernelVariant, arrays: Mapping[str, np.ndarray], count: int, tol: float
) -> None:
    """Solves `count` problems, with `arrays` as the kernel's `Batched` fields.

    With a `tol`, it moves the progress bar by how far the gaps have closed towards that.
    """
    width = LANES if variant.in_lanes else 1
    (plan, pattern), turns = _layout(places, width), -(-count // width)
    jobs = min(turns, torch.get_num_threads()) if turns * pattern.step_cost > _WORTH_A_THREAD else 1
    require_factor_memory(pattern.factor_entries, 8 * jobs * plan.words)
    steps = math.ceil(1e9 * TURN_SECONDS / (pattern.step_cost * width))
    # Numba compiles per type, not per value, so a flag that is off becomes None.
    typed = KernelVariant(*[flag or None for flag in variant])
    bar, done = tol and progress.current(), [0.0] * jobs

    def solve(job: int) -> Iterator[None]:
        """Solves one thread's share of the problems, and yields between calls of the kernel."""
        first = start = width * (turns * job // jobs)
        end, table = width * (turns * (job + 1) // jobs), plan.allocate(arrays)
        while first < end:
            first, gap, fault = _run(table, typed, (count, first, end, steps))
            if fault:
                raise IndexError("index is out of bounds")
            if bar:
                done[job] = first - start + width * progress.way(np.array(gap), tol)
                bar.reach(sum(done) / (width * turns))
            yield

    run_in_turns(map(solve, range(jobs)))
