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
_CONCLUSIVE = 1e-3  # times `tol`
_LONGEST_STRETCH = 4096  # a method may prepare all steps of a stretch at once, deaf to Ctrl-C


class Verdict(NamedTuple):
    """Per problem: the optimality measure, and certificates that no solution exists."""

    residual: Tensor
    infeasible: Tensor | None = None
    unbounded: Tensor | None = None


class Method(abc.ABC, Generic[State]):
    """A method set up for one batch of problems. `live` masks those that are still running.

    Attributes:
        learned_steps: Leading iterations that may diverge; `recover` runs after them.
        adapts: Whether `adapt` must run even when nothing is checked.
        spacing: The fewest iterations between two checks.
        least: Before so many iterations a problem ends only if it is solved far better than asked.
        is_overdue: Says after how many iterations the whole batch is left to another method.
    """

    learned_steps = 0
    adapts = False
    spacing = 10
    least: Tensor | None = None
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

    @abc.abstractmethod
    def step(self, state: State, total: int) -> State: ...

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


def _status(verdict: Verdict, tol: float, finite_only: bool) -> Tensor:
    status = torch.full_like(verdict.residual, int(Status.MAX_ITER), dtype=torch.int64)
    for code, mask in (
        (Status.UNBOUNDED, verdict.unbounded),
        (Status.INFEASIBLE, verdict.infeasible),
        (Status.SOLVED, verdict.residual <= tol if tol else None),
        (Status.NOT_FINITE, None if finite_only else verdict.residual.isnan()),
    ):
        if mask is not None:
            status = torch.where(mask, int(code), status)
    return status


def iterate(method: Method[State], batch: Tensor, callback: Callback | None = None) -> Solution:
    """Run until every problem has ended. `batch` has the batch's shape, dtype and device."""
    if (bar := progress.current()) is None:
        return _iterate(method, batch, callback, None)
    with progress.showing(None):  # loops within an iteration say nothing of the whole
        return _iterate(method, batch, callback, bar)


def _iterate(
    method: Method[State], batch: Tensor, callback: Callback | None, bar: progress.Bar | None
) -> Solution:
    tol, max_iter, unrolled = method.settings[:3]
    state = method.start()
    residual = torch.full_like(batch, math.inf)
    status = torch.full_like(batch, int(Status.MAX_ITER), dtype=torch.int64)
    iterations, live = torch.zeros_like(status), torch.ones_like(status, dtype=torch.bool)
    done = 0
    while True:
        last = done == max_iter
        if tol and done and done == method.learned_steps and not last:
            state = method.recover(state)
        # Unrolling stops no problem at its start: it would have no derivative.
        checked = last or ((tol or method.adapts) and (done or not unrolled))
        if checked:
            state, verdict = method.assess(state, done)
            may_recover = 0 < done < method.learned_steps and not last
            residual = torch.where(live, verdict.residual, residual)
            if tol or last:
                if method.least is not None:
                    live = live & ~((done < method.least) & (residual > _CONCLUSIVE * tol))
                status = torch.where(live, _status(verdict, tol, may_recover), status)
                live = status == int(Status.MAX_ITER)
                if (futile := method.has_given_up(state)) is not None:
                    live = live & ~futile
        if bar is not None:
            bar.check(read(residual).cpu().numpy(), tol, done, max_iter)
        if callback is not None and done:
            callback(Solution(*method.answer(state), status, iterations, residual))
        has_ended = last or (tol and checked and not any_true(live))
        if has_ended or (method.is_overdue and method.is_overdue(done)):
            return Solution(*method.answer(state), status, iterations, residual)
        if method.adapts and done >= method.learned_steps:
            state = method.adapt(state, done, residual, live)
        stop = min(method.next_check(done), max_iter)
        if not (tol or method.adapts or unrolled or bar):
            stop = min(done + _LONGEST_STRETCH, max_iter)
        if done < method.learned_steps:
            stop = min(stop, method.learned_steps)
        while done < stop:
            count = stop - done if callback is None else 1
            state = method.advance(state, done, count, live if tol else None)
            done += count
            iterations = torch.where(live, done, iterations)
            if callback is not None and done < stop:
                callback(Solution(*method.answer(state), status, iterations, residual))
