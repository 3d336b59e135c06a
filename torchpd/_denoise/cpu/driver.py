"""Running a batch on the CPU's threads, with the checks inside the kernel.

Small problems go to the threads whole. Large ones that would leave threads idle are split. Work is
counted in stencil updates of one pixel.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ..._base import progress
from ..._jit.lanes import VECTOR_BYTES
from ..._jit.threads import run_in_turns, run_jobs
from ..solve.fused import Buffers, interleaves
from ..solve.iteration import TVProblem
from ..solve.steps import TABLE_CHUNK, Steps, Window
from . import checked_run
from .checked_run import Verdicts
from .interleaving import interleaved, separate
from .shares import CALL_WORK, LINE_WORK, SHARED_WORK, even_size, share_out
from .sweep import LONGEST_SPAN, Share, Tiling
from .taut_string import LineMemory
from .work import Array, TVWork, aligned_zeros, flat, work_of

_SPLIT_WORK = 1_600_000  # between meetings of the threads, if they are to share one problem
_MEETING_WORK = 10_000  # times threads²: torch's whole team wakes, and fights for the GIL
_USUAL_WORK = 100  # per pixel of a solve to a tolerance
_LEAST_BAND = 16  # slabs; thinner bands leave too few iterations between their phases
_CHUNKS_PER_THREAD = 4  # evens out problems that end at different times
_WHOLE_UNIT, _ALL_UNITS = Share(), slice(None)
NO_STOPS = np.empty(0, np.int64)

Windows = Callable[[], Iterator[Window]]
Selection = Array | slice  # of units


class Driver:
    """Runs the problems of a `TVWork` by the stencil or by chains, with the memory for that.

    It uses torch's number of threads unless it is given one.
    """

    show: Callable[[int], None] | None = None  # hears of the iterations that a problem has made

    def __init__(self, work: TVWork, chains: bool, tol: float = 0.0, threads: int = 0) -> None:
        layout, dtype, threads = work.layout, work.data.dtype, threads or torch.get_num_threads()
        self.chains, self.threads, self.dtype = chains, threads, torch.from_numpy(work.data).dtype
        self.units = len(work.data) // layout.pixels
        count, row = self.units * layout.lanes, layout.width * layout.lanes
        self.effort = LINE_WORK if chains else 1  # of an iteration per pixel
        # Of a unit's iteration. A row that is shorter than a vector takes as long as one.
        self.cost = self.effort * layout.pixels // row * max(row, VECTOR_BYTES // dtype.itemsize)
        fitting = max(CALL_WORK // self.cost, 2 if chains else LONGEST_SPAN)
        # Iterations per call: a power of two, so that solves share their windows.
        self.rows = min(1 << fitting.bit_length() - 1, TABLE_CHUNK // self.effort)
        self.work = work._replace(
            scratch=aligned_zeros(min(threads, self.units) * layout.pixels, dtype),
            running=np.zeros(count, dtype),
            sums=np.zeros((count, 2)),
        )
        self.verdicts = Verdicts.of(count, dtype, tol, work.normal is not None)
        longest = max(layout.slabs, layout.rows, layout.width)
        self.tiling = None if chains else Tiling.of(work)
        self.lines = [
            LineMemory.of(longest, longest, dtype) if chains else None for _ in range(threads)
        ]

    def _call(self, work: TVWork, units: Array, slot: int, window: Window, share: Share) -> int:
        """Calls the kernel with the thread's own memory, and counts the units that go on."""
        lines = self.lines[slot + share.thread]
        return checked_run.run(work, self.tiling, lines, units, slot, window, share, self.verdicts)

    def _run_whole(self, units: Array, slot: int, windows: Windows) -> Iterator[None]:
        """Runs the units to their ends on the calling thread, and yields between windows."""
        for window in windows():
            kept = self._call(self.work, units, slot, window, _WHOLE_UNIT)
            if self.show:
                self.show(window.first + len(window.table))
            if not kept:
                return
            units = units[:kept]
            yield

    def _span(self, threads: int) -> int:
        """The iterations of a split unit for which its threads meet once in each phase."""
        return 1 if self.chains else min(LONGEST_SPAN, (self.work.layout.slabs // threads + 1) // 2)

    def _run_split(self, unit: int, threads: int, windows: Windows) -> None:
        """Runs one unit to its end, phase by phase on several threads."""
        work, span = self.work, self._span(threads)
        works = [work._replace(sums=np.zeros_like(work.sums)) for _ in range(threads)]
        phases = len(work.layout.axis_weights) if self.chains else 2

        def on_threads(window: Window, phase: int) -> None:
            def job(thread: int) -> None:
                share = Share(phase, thread, threads)
                self._call(works[thread], np.array([unit]), 0, window, share)

            run_jobs(job, threads)

        for table, first, stops in windows():
            ends = [0, *(stops + 1 - first), len(table)]
            for check, (begin, end) in enumerate(itertools.pairwise(ends)):
                for row, phase in itertools.product(range(begin, end, span), range(phases)):
                    on_threads(Window(table[:end][row : row + span], first + row, NO_STOPS), phase)
                if self.show:
                    self.show(first + end)
                if len(stop := stops[check : check + 1]):
                    on_threads(Window(table[:0], first + end, stop), 0)
                    work.sums[unit] = sum(own.sums[unit] for own in works)
                    if not checked_run.judge_from_python(
                        self.verdicts, unit, *work.sums[unit], *stop
                    ):
                        return

    def _threads_per_unit(self, rows: int, count: int) -> int:
        """How many threads should share each of `count` units, in calls of this many iterations.

        It is one if the units end sooner side by side than split and one after another.
        """
        layout, threads, between = self.work.layout, self.threads, 1  # chains meet after each pass
        if not self.chains:
            threads, between = min(threads, layout.slabs // _LEAST_BAND), min(rows, _USUAL_WORK)
        if threads < 2 or layout.interleaved or self.cost * between < _SPLIT_WORK:
            return 1
        gain_per_phase = self.cost * self._span(threads) / 2 * (1 - count / threads)
        return threads if gain_per_phase >= count * _MEETING_WORK * self.threads**2 else 1

    def _running(self, which: Selection, windows: Windows, most: int) -> Iterator[None]:
        """Runs these units through the windows, of `most` iterations in all, and fills `verdicts`.

        On one thread it yields between calls, so that it can be part of another task.
        """
        units, rows = np.arange(self.units)[which], min(self.rows, most)
        self.work.running.fill(1)
        usual = min(most, _USUAL_WORK // self.effort) if self.verdicts.tol else most
        threads = self.threads if self.cost * (usual + 2) * len(units) >= SHARED_WORK else 1
        per_call = CALL_WORK // (self.cost * rows)
        if threads == 1 and len(units) <= per_call:
            yield from self._run_whole(units, 0, windows)
            return
        team = self._threads_per_unit(rows, len(units) % threads)
        if whole := len(units) - (len(units) % threads if team > 1 else 0):
            size = even_size(whole, per_call, threads * _CHUNKS_PER_THREAD)
            share_out(
                lambda chunk, slot: self._run_whole(units[chunk], slot, windows),
                whole,
                size,
                threads,
            )
        for unit in units[whole:]:
            self._run_split(unit, team, windows)

    def advance(self, window: Window, which: Selection = _ALL_UNITS) -> None:
        """Runs a window of any length, which has a check at its end or none."""
        table, first, stops = window

        def windows() -> Iterator[Window]:
            for row in range(0, len(table), self.rows):
                checks = stops if row + self.rows >= len(table) else NO_STOPS
                yield Window(table[row : row + self.rows], first + row, checks)

        run_in_turns([self._running(which, windows, len(table))])

    def finishing(self, steps: Steps, which: Selection = _ALL_UNITS) -> Iterator[None]:
        """Runs the problems from row 0 to their ends. Lean chains cannot judge their start."""
        first_check = bool(self.work.layout.lean)
        windows = functools.partial(steps.windows, self.rows, self.dtype, first_check)
        return self._running(which, windows, steps.settings.max_iter + 1)

    def finish(self, steps: Steps, which: Selection = _ALL_UNITS) -> tuple[Array, ...]:
        """Does `finishing` and shows its progress. Returns the status, iterations and residual."""
        if bar := progress.current():
            (residuals := self.verdicts.residual).fill(np.inf)
            tol, max_iter = self.verdicts.tol, steps.settings.max_iter
            self.show = lambda done: bar.check(residuals, tol, done, max_iter)
        run_in_turns([self.finishing(steps, which)])
        return self.verdicts.outcome()


def with_state(work: TVWork, state: Buffers) -> TVWork:
    """The work with the state's memory as its x, flow and what it carries."""
    carried = None if state.carried is None else flat(state.carried)
    return work._replace(x=flat(state.x), flow=flat(state.flow), carried=carried)


class NumbaSweep:
    """The `Sweep` of `_denoise.solve.fused` on the CPU."""

    def __init__(self, problem: TVProblem) -> None:
        self.problem, self.work = problem, work_of(problem.projection, problem.data)
        self.chains = problem.steps.method == "chains"

    @functools.cached_property
    def _stepper(self) -> Driver:
        return Driver(self.work, self.chains)

    def advance(
        self, state: Buffers, table: Tensor, first: int, live: Tensor | None, summed: bool = True
    ) -> tuple[Tensor, ...] | None:
        driver, rows = self._stepper, table.numpy(force=True)
        driver.work = with_state(driver.work, state)
        stops = np.array([first + len(rows) - 1]) if summed else NO_STOPS
        which = _ALL_UNITS if live is None else np.flatnonzero(live.numpy())
        driver.advance(Window(rows, first, stops), which)
        return torch.from_numpy(driver.work.sums).unbind(1) if summed else None

    def finish(self, state: Buffers) -> tuple[Tensor, ...]:
        data, steps, given = self.problem.data, self.problem.steps, with_state(self.work, state)
        in_lanes = interleaves(data.shape, data.element_size(), self.chains)
        work = interleaved(given, len(data)) if in_lanes else given
        outcome = Driver(work, self.chains, steps.settings.tol).finish(steps)
        if in_lanes:
            separate(work, given, len(data))
        return tuple(torch.from_numpy(part[: len(data)]) for part in outcome)
