"""The kernel that iterates, by the stencil or by chains, and makes the checks on its way."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._jit.compiling import helper, kernel
from ..._solution import Status
from ..solve.steps import Window
from .chains import LineMemory, run_chains
from .formulas import projection_sums
from .sweep import Share, Tiling, run_stencil
from .work import Array, Work

_TINY = np.finfo(np.float64).tiny


class Verdicts(NamedTuple):
    status: Array
    iterations: Array
    residual: Array
    tol: float
    squared: bool  # whether the sums give the square of the residual


def status_of(residual: Array, tol: float) -> Array:
    """The twin of `_judge`, for solves that have ended."""
    status = np.where((residual <= tol) & (tol > 0), Status.SOLVED.value, Status.MAX_ITER.value)
    status[np.isnan(residual)] = Status.NOT_FINITE.value
    return status


@helper
def _judge(verdicts: Verdicts, running: Array, sums: Array, problems: range, done: int) -> bool:
    """The twin of the loop's test. Returns whether any of the problems goes on."""
    status, iterations, residual, tol, squared = verdicts
    goes_on = False
    for problem in problems:
        if running[problem]:
            iterations[problem] = done
            ratio = sums[2 * problem] / np.maximum(sums[2 * problem + 1], _TINY)
            residual[problem] = np.sqrt(ratio) if squared else ratio
            if np.isnan(residual[problem]):
                status[problem], running[problem] = Status.NOT_FINITE.value, 0
            elif tol and residual[problem] <= residual.dtype.type(tol):
                status[problem], running[problem] = Status.SOLVED.value, 0
            else:
                goes_on = True
    return goes_on


@kernel
def judge_one(verdicts: Verdicts, running: Array, sums: Array, problem: int, done: int) -> bool:
    return _judge(verdicts, running, sums, range(problem, problem + 1), done)


@kernel
def run(
    work: Work,
    tiling: Tiling | None,
    lines: LineMemory | None,
    units: Array,
    slot: int,
    window: Window,
    share: Share,
    verdicts: Verdicts,
) -> int:
    """Moves the units that go on to the front, and counts them. Only whole ones are judged."""
    (table, first, stops), layout, kept = window, work.layout, 0
    low, high = layout.slabs * share.thread, layout.slabs * (share.thread + 1)
    band = low // share.threads, high // share.threads
    for unit in units:
        begin, problems = 0, range(unit * layout.lanes, (unit + 1) * layout.lanes)
        for check in range(len(stops) + 1):
            end = stops[check] + 1 - first if check < len(stops) else len(table)
            if tiling is not None:
                run_stencil(work, unit, slot, table[begin:end], share, tiling)
            if lines is not None:
                run_chains(work, unit, slot, table[begin:end], first + begin, share, lines)
            if check == len(stops):
                units[kept], kept = unit, kept + 1
                break
            projection_sums(work, unit, slot, band, ())
            begin, done = end, stops[check]
            if share.threads == 1 and not _judge(verdicts, work.running, work.sums, problems, done):
                break
    return kept
