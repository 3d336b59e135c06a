"""The kernel that iterates, by the stencil or by chains, and makes the checks on its way."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._jit.compiling import helper, kernel
from ..._solution import Status
from ..solve.steps import Window
from .chains import run_chains
from .formulas import projection_sums
from .sweep import Share, Tiling, portion, run_stencil
from .taut_string import LineMemory
from .work import TINY, Array, TVWork


class Verdicts(NamedTuple):
    """What the last check found for each problem, and the test that it applies."""

    status: Array
    iterations: Array
    residual: Array
    tol: float
    squared: bool  # whether the error and the size are those of the residual's square

    @classmethod
    def of(cls, count: int, dtype: np.dtype, tol: float, squared: bool = False) -> Verdicts:
        counts = np.zeros(count, np.int64), np.zeros(count, np.int64)
        return cls(*counts, np.zeros(count, dtype), float(tol), squared)

    def outcome(self) -> tuple[Array, ...]:
        return self.status, self.iterations, self.residual


def _judge(verdicts: Verdicts, problem: int, error: float, size: float, done: int) -> bool:
    """Records a problem's check after `done` iterations, and returns whether it goes on."""
    status, iterations, residual, tol, squared = verdicts
    ratio = error / np.maximum(size, TINY)
    iterations[problem], residual[problem] = done, np.sqrt(ratio) if squared else ratio
    status[problem] = Status.MAX_ITER.value
    if np.isnan(residual[problem]):
        status[problem] = Status.NOT_FINITE.value
    elif tol and residual[problem] <= residual.dtype.type(tol):
        status[problem] = Status.SOLVED.value
    return status[problem] == Status.MAX_ITER.value


judge, judge_from_python = helper(_judge), kernel(_judge)


@helper
def _goes_on(work: TVWork, verdicts: Verdicts, unit: int, done: int) -> bool:
    """Judges the unit's running problems by their sums, and returns whether any goes on."""
    running, sums, lanes, goes_on = work.running, work.sums, work.layout.lanes, False
    for problem in range(unit * lanes, (unit + 1) * lanes):
        if running[problem]:
            running[problem] = judge(verdicts, problem, sums[problem, 0], sums[problem, 1], done)
            goes_on |= running[problem] > 0
    return goes_on


@kernel
def run(
    work: TVWork,
    tiling: Tiling | None,
    lines: LineMemory | None,
    units: Array,
    slot: int,
    window: Window,
    share: Share,
    verdicts: Verdicts,
) -> int:
    """Runs the window on the units: by the stencil if there is a `tiling`, and else by chains.

    Moves the units that go on to the front, and counts them. A thread that has only a share of a
    unit leaves its sums in `work`, for the caller to total and judge.
    """
    (table, first, stops), kept = window, 0
    for unit in units:
        begin = 0
        for check in range(len(stops) + 1):
            end = stops[check] + 1 - first if check < len(stops) else len(table)
            if tiling is not None:
                run_stencil(work, unit, slot, table[begin:end], share, tiling)
            if lines is not None:
                run_chains(work, unit, slot, table[begin:end], first + begin, share, lines)
            if check == len(stops):
                units[kept], kept = unit, kept + 1
                break
            projection_sums(work, unit, slot, portion(share, work.layout.slabs), None)
            begin = end
            if share.threads == 1 and not _goes_on(work, verdicts, unit, stops[check]):
                break
    return kept
