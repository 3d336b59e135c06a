"""Algorithm 2 on min term(y) + ½‖x − data‖² subject to Dx − y = 0, in plain torch."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._base.batch import select
from ...operators import Scaling
from ...schedules import Accelerated
from ...schedules._binding import bind
from ...schedules._rule import Facts, Schedule, Step
from ...terms import SquaredDistance
from .. import ladmm
from ..loop import Budget, Engine, Stepping, Verdict
from ..problem import Block, Point, Problem
from ..subproblems import choose_solver
from .projections import Projection

# The first restart period and the ratio of successive ones. Polyhedral problems converge linearly
# when restarted often; with curved balls a restart costs more than it gains until very late.
_POLYHEDRAL_RESTARTS = (160, 1.5)
_CURVED_RESTARTS = (4000, 2.0)
# TV is scale-free in β, and this growth was within a tenth of the best for weights 0.02 to 0.5.
_LINEARIZED_DEFAULT = Accelerated(Q=0.38, restart="adaptive")
CHECK_SPACING = 20  # a check costs about four fused iterations


class Setup:
    """One batch of TV problems with its start and its steps, shared by all backends.

    The steps do not depend on the data, since the problem's modulus and ‖D‖ do not.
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
        self.rule = bind(schedule, factors, facts, may_sync=False, over_relax=over_relax)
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


State = tuple[Point, Tensor]  # with the penalty of each problem's next iteration


class TVEngine(Stepping[State], Engine[State]):
    spacing = CHECK_SPACING

    def __init__(self, setup: Setup, budget: Budget) -> None:
        super().__init__(budget)
        self.setup, self.learned_steps = setup, setup.rule.learned_steps
        y, x = setup.problem.blocks
        self.solvers = [
            choose_solver(y, linearized=False, definite=True),
            choose_solver(x, linearized=setup.linearized, definite=True),
        ]

    def _state(self, point: Point, total: int) -> State:
        beta = self.setup.step(total + 1).beta
        return point, self.setup.problem.batch() + (
            beta.detach() if isinstance(beta, Tensor) else beta
        )

    def start(self) -> State:
        setup = self.setup
        slope = setup.geometry.difference()(setup.x)
        dual = torch.zeros_like(slope) if setup.flow is None else -setup.flow
        return self._state(Point((slope, setup.x), (-slope, slope), dual), 0)

    def step(self, state: State, total: int) -> State:
        step = self.setup.step(total)
        point = ladmm.update(self.setup.problem, self.solvers, state[0], None, step)
        return self._state(ladmm.relax(state[0], point, step), total)

    @torch.no_grad()
    def _flow(self, state: State) -> Tensor:
        """The feasible dual point that the next y-update would find."""
        point, beta = state
        beta = beta.reshape((-1,) + (1,) * (point.dual.ndim - 1))
        return self.setup.projection.project(beta * point.images[1] - point.dual, beta)

    @torch.no_grad()
    def _sums(self, state: State) -> tuple[Tensor, Tensor]:
        return self.setup.projection.sums(self.setup.data, state[0].variables[1], self._flow(state))

    def assess(self, state: State, done: int) -> tuple[State, Verdict]:
        return state, Verdict(self.setup.projection.residual(*self._sums(state)).to(state[1].dtype))

    def answer(self, state: State) -> tuple[Tensor, Tensor]:
        return state[0].variables[1], self._flow(state)

    def recover(self, state: State) -> State:
        return select(self.setup.is_ruined(self._sums(state)[0]), self.start()[0], state[0]), state[
            1
        ]
