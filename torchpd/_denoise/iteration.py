"""Algorithm 2 on min term(y) + ½‖x − data‖² subject to Dx − y = 0, in plain torch."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._base.batch import select
from .._methods import ladmm
from .._methods.loop import Method, State, Stepping, Verdict
from .._methods.problem import Block, Point, Problem
from .._methods.settings import Settings
from .._methods.subproblems import choose_solver
from ..operators import Scaling
from ..schedules import Accelerated
from ..schedules._binding import bind
from ..schedules._relaxed import SETTLING_FROM, Settling, next_square
from ..schedules._rule import Facts, Schedule, Step
from ..terms import SquaredDistance
from .projections import Projection

# The first restart period and the ratio of successive ones. Polyhedral problems converge linearly
# when restarted often; with curved balls a restart costs more than it gains until very late.
_POLYHEDRAL_RESTARTS = (160, 1.5)
_CURVED_RESTARTS = (4000, 2.0)
# TV is scale-free in β, and this growth was within a tenth of the best for weights 0.02 to 0.5.
_LINEARIZED_DEFAULT = Accelerated(Q=0.38, restart="adaptive")


class TVProblem:
    """One batch of TV problems with its start and its steps, shared by all backends.

    The steps do not depend on the data, since the problem's modulus and ‖D‖ do not.
    `converging` says that only the limit counts, so that the default steps may differ from those
    that trained networks depend on.
    """

    def __init__(
        self,
        projection: Projection,
        data: Tensor,
        start: tuple[Tensor | None, Tensor | None],
        *,
        linearized: bool,
        schedule: Schedule | None = None,
        factors: Tensor | None = None,
        converging: bool = False,
    ) -> None:
        self.projection, self.data = projection, data
        self.geometry = geometry = projection.geometry
        self.x = data if start[0] is None else start[0]
        self.flow = start[1]
        self.field_shape = (*data.shape[:2], geometry.ndim, *data.shape[2:])
        zero = data.new_zeros(())
        y = Block(Scaling(-1.0), zero.expand(self.field_shape), 1, term=projection.term())
        x = Block(geometry.difference(), zero.expand(data.shape), 1, term=SquaredDistance(data))
        self.problem = Problem((y, x), None)
        over_relax = schedule is None and linearized
        schedule = _LINEARIZED_DEFAULT if over_relax else schedule or Accelerated()
        if schedule.P:
            raise ValueError("P of the schedule must be left out in TVDenoise, which eliminates y")
        self.linearized = linearized or (
            isinstance(schedule, Accelerated) and schedule.Q is not None
        )
        facts = Facts("LADMM", (y, x), (False, self.linearized))
        settles = over_relax and converging and factors is None
        rule = bind(schedule, factors, facts, may_sync=False, over_relax=over_relax and not settles)
        self.rule = Settling(rule) if settles else rule
        # Constant's best penalty on photos: 10 for exact updates, and as much as q = 20 linearized.
        self.penalty = self.rule.penalty or (20 if self.linearized else 80) / x.squared_norm

    def _age(self, total: Any, last: int) -> Any:
        restart = self.rule.restart
        if restart is None:
            return total
        if isinstance(restart, int):
            return (total - 1) % restart + 1
        period, growth = _CURVED_RESTARTS if self.geometry.group_dims else _POLYHEDRAL_RESTARTS
        age, boundary = total, period
        while boundary < last:
            age = age - (total > boundary) * period
            period = int(period * growth)
            boundary += period
        return age

    def step(self, total: int) -> Step:
        return self.rule.step(total, self._age(total, total), self.penalty, 0.0)

    def steps(self, first: int, count: int) -> Step:
        """The steps of many iterations at once, computed on the device."""
        total = torch.arange(first, first + count, device=self.data.device)
        age = self._age(total, first + count).to(self.data.dtype)
        return self.rule.step(total, age, self.penalty, 0.0)

    def is_ruined(self, error: Tensor) -> Tensor:
        """Whether an error is far beyond that of any sensible point; the data is of size 1."""
        return ~(error <= 100 * self.data.shape[1:].numel())


class TVMethod(Method[State]):
    """What the backends share: when a setup's iterates are checked."""

    spacing = 20  # a check costs about four fused iterations

    def __init__(self, setup: TVProblem, settings: Settings) -> None:
        super().__init__(settings)
        self.setup, self.learned_steps = setup, setup.rule.learned_steps

    def next_check(self, done: int) -> int:
        if isinstance(self.setup.rule, Settling) and done >= SETTLING_FROM:
            return next_square(done + 1)
        return super().next_check(done)


TVState = tuple[Point, Tensor]  # with the penalty of each problem's next iteration


class InTorch(TVMethod[TVState], Stepping[TVState]):
    def __init__(self, setup: TVProblem, settings: Settings) -> None:
        super().__init__(setup, settings)
        y, x = setup.problem.blocks
        self.solvers = [
            choose_solver(y, linearized=False, definite=True),
            choose_solver(x, linearized=setup.linearized, definite=True),
        ]

    def _state(self, point: Point, total: int) -> TVState:
        beta = self.setup.step(total + 1).beta
        return point, self.setup.problem.batch() + (
            beta.detach() if isinstance(beta, Tensor) else beta
        )

    def start(self) -> TVState:
        setup = self.setup
        slope = setup.geometry.difference()(setup.x)
        dual = torch.zeros_like(slope) if setup.flow is None else -setup.flow
        return self._state(Point((slope, setup.x), (-slope, slope), dual), 0)

    def step(self, state: TVState, total: int) -> TVState:
        step = self.setup.step(total)
        point = ladmm.update(self.setup.problem, self.solvers, state[0], None, step)
        return self._state(ladmm.relax(state[0], point, step), total)

    @torch.no_grad()
    def _flow(self, state: TVState) -> Tensor:
        """The feasible dual point that the next y-update would find."""
        point, beta = state
        beta = beta.reshape((-1,) + (1,) * (point.dual.ndim - 1))
        return self.setup.projection.project(beta * point.images[1] - point.dual, beta)

    @torch.no_grad()
    def _sums(self, state: TVState) -> tuple[Tensor, Tensor]:
        return self.setup.projection.sums(self.setup.data, state[0].variables[1], self._flow(state))

    def assess(self, state: TVState, done: int) -> tuple[TVState, Verdict]:
        return state, Verdict(self.setup.projection.residual(*self._sums(state)).to(state[1].dtype))

    def answer(self, state: TVState) -> tuple[Tensor, Tensor]:
        return state[0].variables[1], self._flow(state)

    def recover(self, state: TVState) -> TVState:
        return select(self.setup.is_ruined(self._sums(state)[0]), self.start()[0], state[0]), state[
            1
        ]
