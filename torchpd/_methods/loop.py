"""The one loop: it owns stopping, status and callbacks for every layer."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._base import progress
from .._base.batch import select
from .._base.host import any_true, may_hook, read
from .._solution import Callback, Solution, Status
from .settings import Settings

State = TypeVar("State")
_FAR_BELOW_TOL = 1e-3  # times `tol`: a residual that ends a problem even before `Method.least`
_LONGEST_STRETCH = 4096  # a method may prepare all steps of a stretch at once, deaf to Ctrl-C


class Verdict(NamedTuple):
    """Per problem: the optimality measure, and certificates that no solution exists."""

    residual: Tensor
    infeasible: Tensor | None = None
    unbounded: Tensor | None = None


class Method(abc.ABC, Generic[State]):
    """A method set up for one batch of problems.

    Attributes:
        learned_steps: Leading iterations that may diverge; `recover` runs after them.
        adapts: Whether `adapt` must run even when nothing is checked.
        spacing: The fewest iterations between two checks.
        least: Before so many iterations a problem ends only if it is solved far better than asked.
        live: The problems that were still running when the present check began.
        is_overdue: Says after how many iterations the whole batch is left to another method.
    """

    learned_steps = 0
    adapts = False
    spacing = 10
    least: Tensor | None = None
    live: Tensor
    is_overdue: Callable[[int], bool] | None = None

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    @abc.abstractmethod
    def start(self) -> State: ...

    @abc.abstractmethod
    def advance(self, state: State, done: int, count: int, live: Tensor | None) -> State:
        """Run `count` more iterations on the live problems."""

    @abc.abstractmethod
    def answer(self, state: State) -> tuple[object, Tensor]:
        """The primal and dual point, in tensors that later iterations do not write to."""

    def recover(self, state: State) -> State:
        """Send the problems that learned steps have ruined back to the start."""
        return state

    def assess(self, state: State, done: int) -> tuple[State, Verdict]:
        """Judge the point that `answer` gives. A method that only leads up to another need not."""
        raise NotImplementedError

    def adapt(self, state: State, done: int, residual: Tensor, live: Tensor) -> State:
        """Restart or rebalance after a check."""
        return state

    def has_given_up(self, state: State) -> Tensor | None:
        """The problems that more iterations would not help."""
        return None

    def next_check(self, done: int) -> int:
        # A spacing like √k also makes the memory of checkpointed unrolling grow like √k.
        return done + max(self.spacing, 2 * math.isqrt(done))


class Stepping(Method[State]):
    """A method whose iteration is a pure function of torch operations."""

    def step(self, state: State, total: int) -> State:
        """One iteration. A method that has its own `stepper` need not give it."""
        raise NotImplementedError

    def stepper(self, state: State, live: Tensor | None) -> Callable[[State, int], State]:
        """The step for the stretch that starts at `state`."""
        return self.step

    def advance(self, state: State, done: int, count: int, live: Tensor | None) -> State:
        step = self.stepper(state, live)

        def run(state: State) -> State:
            for total in range(done + 1, done + count + 1):
                state = step(state, total)
            return state

        recorded = self.settings.unrolled and torch.is_grad_enabled()
        if recorded and self.settings.checkpoint and count > 1 and may_hook():
            moved = checkpoint(run, state, use_reentrant=False, preserve_rng_state=False)
        else:
            moved = run(state)
        return moved if live is None else select(live, moved, state)


def _status(verdict: Verdict, tol: float, ignores_nan: bool) -> Tensor:
    """Each problem's status after a check. With `ignores_nan`, a NaN does not end a problem."""
    status = torch.full_like(verdict.residual, int(Status.MAX_ITER), dtype=torch.int64)
    for code, mask in (
        (Status.UNBOUNDED, verdict.unbounded),
        (Status.INFEASIBLE, verdict.infeasible),
        (Status.SOLVED, verdict.residual <= tol if tol else None),
        (Status.NOT_FINITE, None if ignores_nan else verdict.residual.isnan()),
    ):
        if mask is not None:
            status = torch.where(mask, int(code), status)
    return status


def iterate(method: Method[State], batch: Tensor, callback: Callback | None = None) -> Solution:
    """Run until every problem has ended. `batch` has the batch's shape, dtype and device."""
    loop = _Loop(method, batch, callback)
    with progress.showing(None):  # loops within an iteration say nothing of the whole
        return loop.run()


class _Loop(Generic[State]):
    """Alternates checks with stretches of iterations. `live` masks the problems that go on."""

    state: State

    def __init__(self, method: Method[State], batch: Tensor, callback: Callback | None) -> None:
        self.method, self.callback, self.bar, self.done = method, callback, progress.current(), 0
        self.tol, self.max_iter = method.settings.tol, method.settings.max_iter
        self.residual = torch.full_like(batch, math.inf)
        self.status = torch.full_like(batch, int(Status.MAX_ITER), dtype=torch.int64)
        self.iterations = torch.zeros_like(self.status)
        self.live = torch.ones_like(self.status, dtype=torch.bool)

    def solution(self) -> Solution:
        answer = self.method.answer(self.state)
        return Solution(*answer, self.status, self.iterations, self.residual)

    def run(self) -> Solution:
        method, self.state = self.method, self.method.start()
        while True:
            done, has_ended = self.done, self._check()
            if self.bar is not None:
                self.bar.check(read(self.residual).cpu().numpy(), self.tol, done, self.max_iter)
            if self.callback is not None and done:
                self.callback(self.solution())
            if has_ended or (method.is_overdue and method.is_overdue(done)):
                return self.solution()
            if method.adapts and done >= method.learned_steps:
                self.state = method.adapt(self.state, done, self.residual, self.live)
            self._advance(self._next_check())

    def _check(self) -> bool:
        """Judge the iterate if anything depends on that. Returns whether all problems ended."""
        method, done, tol = self.method, self.done, self.tol
        if done == self.max_iter:
            self._assess(may_end=True, may_recover=False)
            return True
        if tol and 0 < done == method.learned_steps:
            self.state = method.recover(self.state)
        # Unrolling stops no problem at its start: it would have no derivative.
        if not (tol or method.adapts) or (method.settings.unrolled and not done):
            return False
        self._assess(may_end=tol > 0, may_recover=0 < done < method.learned_steps)
        return tol > 0 and not any_true(self.live)

    def _assess(self, may_end: bool, may_recover: bool) -> None:
        """`may_recover` says that learned steps, which may yet be undone, explain a NaN."""
        method = self.method
        method.live = live = self.live
        self.state, verdict = method.assess(self.state, self.done)
        self.residual = torch.where(live, verdict.residual, self.residual)
        if not may_end:
            return
        if method.least is not None:
            is_early = self.done < method.least
            live = live & ~(is_early & (self.residual > _FAR_BELOW_TOL * self.tol))
        self.status = torch.where(live, _status(verdict, self.tol, may_recover), self.status)
        self.live = self.status == int(Status.MAX_ITER)
        if (futile := method.has_given_up(self.state)) is not None:
            self.live = self.live & ~futile

    def _next_check(self) -> int:
        method, done = self.method, self.done
        is_watched = self.tol or method.adapts or method.settings.unrolled or self.bar
        stop = min(
            method.next_check(done) if is_watched else done + _LONGEST_STRETCH, self.max_iter
        )
        return min(stop, method.learned_steps) if done < method.learned_steps else stop

    def _advance(self, stop: int) -> None:
        """Iterate up to `stop`: in one stretch, or singly if a callback wants every iterate."""
        while self.done < stop:
            count = stop - self.done if self.callback is None else 1
            live = self.live if self.tol else None
            self.state = self.method.advance(self.state, self.done, count, live)
            self.done += count
            self.iterations = torch.where(self.live, self.done, self.iterations)
            if self.callback is not None and self.done < stop:
                self.callback(self.solution())
