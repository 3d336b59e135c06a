"""Running a batch on the CPU's threads, with the checks inside the kernel.

Small problems go to the threads whole. Large ones that would leave threads idle are split.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._base import progress
from ..._jit.lanes import VECTOR_BYTES
from ..._jit.threads import run_in_turns, run_jobs
from ..._solution import Status
from ..solve.fused import Buffers, interleaves
from ..solve.iteration import TVProblem
from ..solve.steps import TABLE_CHUNK, Steps, Window
from . import checked_run
from .chains import LineMemory
from .checked_run import Verdicts
from .interleaving import interleaved, separate
from .sweep import LONGEST_SPAN, Share, Tiling
from .work import Array, Work, aligned_zeros, flat, work_of

# Work is counted in stencil updates of one pixel.
_CHAIN_COST = 8  # of one iteration, per pixel
_CHAIN_ROWS = 32  # iterations per call; few problems need more
_LEAST_ROW_COST = 32  # a shorter row takes as long
_SHARED_WORK = 400_000  # below it a second thread does not pay
_SPLIT_WORK = 1_600_000  # between meetings of the threads, if they are to share one problem
_CALL_WORK = 1 << 26  # in one call of the kernel, which nothing can interrupt
_USUAL_WORK = 100  # per pixel of a solve to a tolerance
_LEAST_BAND = 16  # slabs; thinner bands leave too few iterations between their phases
_SHARES_PER_THREAD = 4  # evens out problems that end at different times
_INTERLEAVED_SHARE = 1 << 16  # pixels, whose copies stay in the cache
_ALL, _RUNNING = Share(), Status.MAX_ITER.value
NO_STOPS = np.empty(0, np.int64)

Windows = Callable[[], Iterator[Window]]


class Driver:
    """Runs the problems of one `Work`, with the memory that this takes.

    `woven` gives each problem a lane, in a copy unless the work `is_woven` already.
    """

    show: Callable[[int], None] | None = None  # hears of the iterations that a problem has made

    def __init__(
        self, work: Work, chains: bool, threads: int, woven: bool = False, is_woven: bool = False
    ) -> None:
        layout, dtype, self.copies = work.layout, work.data.dtype, woven and not is_woven
        self.dtype = torch.from_numpy(work.data).dtype
        self.given, self.count, self.threads = work, len(work.data) // layout.pixels, threads
        if woven:
            layout = layout._replace(interleaved=True, lanes=VECTOR_BYTES // dtype.itemsize)
        self.layout, self.units = layout, -(-self.count // layout.lanes)
        row_cost = layout.width if woven else max(layout.width, _LEAST_ROW_COST)
        self.effort = _CHAIN_COST if chains else 1
        self.cost = self.effort * layout.pixels // layout.width * row_cost  # of a unit's iteration
        fitting = max(_CALL_WORK // self.cost, 2 if chains else LONGEST_SPAN)
        longest = _CHAIN_ROWS if chains else TABLE_CHUNK
        self.rows = min(1 << fitting.bit_length() - 1, longest)  # so that calls share windows
        self.scratch = aligned_zeros(min(threads, self.units) * layout.pixels, dtype)
        padded, count = self.units * layout.lanes, self.count
        own = {
            "scratch": self.scratch,
            "running": np.zeros(padded, dtype),
            "sums": np.zeros(2 * padded),
        }
        outcome = np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count, dtype)
        self.work = work._replace(layout=layout, **own)
        self.verdicts = Verdicts(*outcome, 0.0, work.normal is not None)
        tiling = None if chains else Tiling.of(self.work)
        self.method = tiling, LineMemory.of(layout, dtype, threads) if chains else None

    def _whole(
        self, work: Work, verdicts: Verdicts, units: Array, slot: int, windows: Windows
    ) -> Iterator[None]:
        for window in windows():
            kept = checked_run.run(work, *self.method, units, slot, window, _ALL, verdicts)
            if self.show:
                self.show(window.first + len(window.table))
            if not kept:
                return
            units = units[:kept]
            yield

    def _woven(
        self, work: Work, verdicts: Verdicts, units: Array, slot: int, windows: Windows
    ) -> Iterator[None]:
        """Runs consecutive units on an interleaved copy."""
        lanes, given = self.layout.lanes, self.given._asdict()
        mine = slice(units[0] * lanes, (units[-1] + 1) * lanes)
        arrays = {name: a for name, a in given.items() if isinstance(a, np.ndarray) and a.size}
        rows = {name: array.reshape(self.count, -1)[mine] for name, array in arrays.items()}
        copies: dict[str, Any] = {name: interleaved(part, lanes) for name, part in rows.items()}
        running, sums = work.running[mine], work.sums[2 * mine.start :]
        woven = work._replace(**copies, running=running, sums=sums)
        status, iterations, residual = (part[mine] for part in verdicts[:3])
        own = verdicts._replace(status=status, iterations=iterations, residual=residual)
        yield from self._whole(woven, own, units - units[0], slot, windows)
        for name in ("x", "flow"):
            separate(copies[name], lanes, rows[name])

    def _split(
        self, work: Work, verdicts: Verdicts, unit: int, threads: int, windows: Windows
    ) -> None:
        """Runs one unit, phase by phase on all threads."""
        partial, units = np.zeros((threads, len(work.sums))), np.full((threads, 1), unit)
        works, own = [work._replace(sums=sums) for sums in partial], slice(2 * unit, 2 * unit + 2)
        phases, span = 2, min(LONGEST_SPAN, (self.layout.slabs // threads + 1) // 2)
        if self.method[0] is None:
            phases, span = len(self.layout.axis_weights), 1

        def job(window: Window, phase: int, thread: int) -> None:
            share = Share(phase, thread, threads)
            checked_run.run(works[thread], *self.method, units[thread], 0, window, share, verdicts)

        for table, first, stops in windows():
            ends = [0, *(stops + 1 - first), len(table)]
            for check, (begin, end) in enumerate(itertools.pairwise(ends)):
                for row, phase in itertools.product(range(begin, end, span), range(phases)):
                    rows = Window(table[row : min(row + span, end)], first + row, NO_STOPS)
                    run_jobs(functools.partial(job, rows, phase), threads)
                if self.show:
                    self.show(first + end)
                if len(stop := stops[check : check + 1]):
                    run_jobs(
                        functools.partial(job, Window(table[:0], first + end, stop), 0), threads
                    )
                    work.sums[own] = partial[:, own].sum(0)
                    if not checked_run.judge_one(verdicts, work.running, work.sums, unit, stop[0]):
                        return

    def running(
        self, work: Work, units: Array, windows: Windows, most: int, tol: float
    ) -> Iterator[None]:
        """Fills `verdicts`. `most` bounds the iterations."""
        verdicts, woven = self.verdicts._replace(tol=float(tol)), bool(self.layout.interleaved)
        verdicts.status[:], work.running[: self.count] = _RUNNING, 1
        rows, usual = min(self.rows, most), min(most, _USUAL_WORK // self.effort) if tol else most
        threads = self.threads if self.cost * (usual + 2) * len(units) >= _SHARED_WORK else 1
        size, run = _CALL_WORK // (self.cost * rows), self._woven if self.copies else self._whole
        if threads == 1 and len(units) <= size:
            yield from run(work, verdicts, units, 0, windows)
            return
        bands, between = min(threads, self.layout.slabs // _LEAST_BAND), min(rows, _USUAL_WORK)
        if self.method[0] is None:  # chains meet after every pass
            bands, between = threads, 1
        splits = bands > 1 and not woven and self.cost * between >= _SPLIT_WORK
        whole = len(units) - (len(units) % threads if splits else 0)
        size = min(size, _INTERLEAVED_SHARE // self.layout.pixels if woven else size)
        size = max(1, min(size, whole // (threads * _SHARES_PER_THREAD)))
        waiting = iter([units[first : min(first + size, whole)] for first in range(0, whole, size)])

        def task(slot: int) -> Iterator[None]:
            for mine in waiting:  # taking one is one step under the GIL
                yield from run(work, verdicts, mine, slot, windows)
                yield

        run_in_turns(map(task, range(min(threads, whole))))
        for unit in units[whole:]:
            self._split(work, verdicts, int(unit), bands, windows)

    def advance(
        self, state: tuple[Array, Array, Array | None], units: Array, window: Window
    ) -> Array:
        """Runs the window on x, the flow and what is carried. Returns the sums at its one stop."""
        (table, first, stops), (x, flow, carried) = window, state

        def windows() -> Iterator[Window]:
            for row in range(0, len(table), self.rows):
                checks = stops if row + self.rows >= len(table) else NO_STOPS
                yield Window(table[row : row + self.rows], first + row, checks)

        work = self.work._replace(x=x, flow=flow, carried=carried)
        run_in_turns([self.running(work, units, windows, len(table), 0.0)])
        return work.sums.reshape(-1, 2)

    def finishing(self, steps: Steps, units: Array, tol: float) -> Iterator[None]:
        """Runs their problems from row 0 to the end. Lean chains cannot judge their start."""
        windows = functools.partial(steps.windows, self.rows, self.dtype, bool(self.layout.lean))
        return self.running(self.work, units, windows, steps.settings.max_iter + 1, tol)

    def finish(self, steps: Steps, units: Array, tol: float) -> tuple[Array, Array, Array]:
        """`finishing`, with the progress shown. Returns the status, iterations and residual."""
        if bar := progress.current():
            (residuals := self.verdicts.residual).fill(np.inf)
            self.show = lambda done: bar.check(residuals, tol, done, steps.settings.max_iter)
        run_in_turns([self.finishing(steps, units, tol)])
        return self.verdicts[:3]


class _Sweep:
    def __init__(self, problem: TVProblem) -> None:
        self.problem, self.work = problem, work_of(problem.projection, problem.data)
        self.options = problem.steps.method == "chains", torch.get_num_threads()

    @functools.cached_property
    def _stepper(self) -> Driver:
        return Driver(self.work, *self.options)

    def advance(
        self, state: Buffers, table: Tensor, first: int, live: Tensor | None, summed: bool = True
    ) -> tuple[Tensor, Tensor] | None:
        units = np.arange(len(state.x)) if live is None else np.flatnonzero(live.numpy())
        rows = table.numpy(force=True)
        stops = np.array([first + len(rows) - 1]) if summed else NO_STOPS
        sums = self._stepper.advance(_arrays(state), units, Window(rows, first, stops))
        return (torch.from_numpy(sums[:, 0]), torch.from_numpy(sums[:, 1])) if summed else None

    def finish(self, state: Buffers) -> tuple[Tensor, Tensor, Tensor]:
        (x, flow, carried), data = _arrays(state), self.problem.data
        work = self.work._replace(x=x, flow=flow, carried=carried)
        woven = interleaves(data.shape, data.element_size(), self.options[0])
        driver, steps = Driver(work, *self.options, woven), self.problem.steps
        outcome = driver.finish(steps, np.arange(driver.units), steps.settings.tol)
        status, iterations, residual = map(torch.from_numpy, outcome)
        return status, iterations, residual


def _arrays(state: Buffers) -> tuple[Array, Array, Array | None]:
    return flat(state.x), flat(state.flow), None if state.carried is None else flat(state.carried)


def make_sweep(problem: TVProblem) -> _Sweep:
    return _Sweep(problem)
