"""Running the whole-solve kernel on a batch: its memory, its variants and its threads."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from ..._base import progress
from ..._jit.compiling import kernel
from ..._jit.program import Layout, bind, index_field, program
from ..._jit.threads import run_in_turns
from ..sparse.pattern import PATTERNS_KEPT, Pattern, Places, analyse, require_factor_memory
from ..sparse.slots import LANES, REPORT, TOL
from .central import central
from .frame import (
    PER_GROUP,
    PER_NODE,
    PER_ROW,
    PER_SIDE,
    PER_VARIABLE,
    CappedWork,
    CentralWork,
    ConicWork,
    Work,
)
from .sensitivity import backward
from .solving import forward

_TURN = 5e7  # nanoseconds in the kernel before Python may notice Ctrl-C
_WORTH_A_THREAD = 1e4  # nanoseconds per step


def _code(
    in_lanes: bool, capped: bool, is_backward: bool, conic: bool, smooths: bool
) -> tuple[type[Work], int, Callable[[Any], None]]:
    width = LANES if in_lanes else 1
    if smooths:
        return CentralWork, width, central
    kind = ConicWork if conic else CappedWork if capped else Work
    return kind, width, backward if is_backward else forward


_program = program(_code)


@kernel
def _run(
    memory: np.ndarray,
    layout: Layout,
    arrays: tuple[np.ndarray, ...],
    variant: tuple[bool | None, ...],
    task: tuple[int, int, int, int, int],
    resumes: bool,
) -> bool:
    """`task` is the width and the first of the frame's `Index` fields. Says if work is left."""
    if not resumes:
        bind(memory, layout, task[0], arrays)
        for field in range(3):
            memory[index_field(memory, layout.indices[field])] = task[1 + field]
        memory[index_field(memory, layout.indices[4])] = 0
    memory[index_field(memory, layout.indices[3])] = task[4]
    _program(memory, variant)
    return memory[index_field(memory, layout.indices[1])] < task[3]


@functools.lru_cache(PATTERNS_KEPT)
def _layout(places: Places, conic: bool) -> tuple[Layout, Pattern]:
    pattern, n = analyse(places), places.variables
    rows, nodes = len(pattern.arrays["row_origin"]), len(pattern.arrays["node"])
    sizes = {"entries": pattern.entries + 1, "factor": pattern.factor_entries, "out_report": REPORT}
    sizes |= {"given_Q": len(places.of_Q) // 8, "given_C": len(places.of_C) // 8}
    sizes["tally"] = 4 * pattern.groups
    for names, size in (
        (PER_VARIABLE, n),
        (PER_ROW, rows),
        (PER_SIDE, 2 * rows),
        (PER_NODE, nodes),
        (PER_GROUP, pattern.groups),
    ):
        sizes |= dict.fromkeys(names, size)
    return Layout.of(
        ConicWork if conic else Work, sizes | pattern.cone_sizes, pattern.arrays
    ), pattern


def _solved_so_far(memory: np.ndarray, task: tuple[int, ...], tol: float) -> float:
    """In problems. Those in the lanes count by how far their gap has closed."""
    width, _, first, *_ = task

    def cell(name: str) -> np.ndarray:
        place = index_field.py_func(memory, Work.slots[name][0])  # type: ignore[attr-defined]
        return memory[place : place + width]

    with np.errstate(all="ignore"):
        gaps = np.nan_to_num(cell("centre").view(float) / cell("first_gap").view(float), nan=1.0)
    return float(cell("first")[0] - first + progress.way(gaps, tol).sum() * cell("loaded")[0])


def run(
    places: Places, variant: tuple[bool, ...], arrays: tuple[np.ndarray, ...], count: int
) -> None:
    """`variant` is as `_code` takes it. The `arrays` have a row per problem, or one for all."""
    (layout, pattern), width = _layout(places, variant[3]), LANES if variant[0] else 1
    turns, flags = -(-count // width), tuple([flag or None for flag in variant])
    jobs = min(turns, torch.get_num_threads()) if turns * pattern.step_cost > _WORTH_A_THREAD else 1
    require_factor_memory(pattern.factor_entries, 8 * jobs * width * layout.words)

    bar, done = None if variant[2] else progress.current(), [0.0] * jobs

    def solve(job: int) -> Iterator[None]:
        first, end = width * (turns * job // jobs), width * (turns * (job + 1) // jobs)
        task, memory = (
            (width, count, first, end, math.ceil(_TURN / (pattern.step_cost * width))),
            layout.memory(width),
        )
        unfinished = _run(memory, layout, arrays, flags, task, False)
        while unfinished:
            if bar is not None:
                done[job] = _solved_so_far(memory, task, arrays[0][TOL])
                bar.reach(sum(done) / (width * turns))
            yield
            unfinished = _run(memory, layout, arrays, flags, task, True)
        if memory[0]:
            raise IndexError("index is out of bounds")

    run_in_turns([solve(job) for job in range(jobs)])
