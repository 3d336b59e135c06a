"""A first stage for a problem whose rows are all capped: a few plain interior-point steps.

Each row has one bound, so its multiplier lies in an interval: y = least + width·θ for θ in (0, 1).
Such a problem is always feasible and bounded, and needs none of the safeguards of `interior`, which
takes over if the polish fails. Without them a solve takes a quarter of the launches and syncs.
The slacks θ and 1 − θ are stacked before the rows' dimension.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.batch import positive_or
from ..._base.host import any_true
from ..._methods.loop import Stepping
from ..._methods.settings import Settings
from ..piecewise import Piecewise
from .interior import TO_BOUNDARY
from .linear import by_normal_equations

FEWEST_STEPS, MOST_STEPS = 12, 30
_READY_GAP = 1e-7  # of the first gap; the polish corrects what is still misjudged
_FINAL_GAP = 1e-11  # of the first gap
_RIDGE = 0.6  # eps to this power, times the first curvature


class _Iterate(NamedTuple):
    x: Tensor
    slack: Tensor
    dual: Tensor


class Capped(Stepping[_Iterate]):
    def __init__(self, problem: Piecewise, batch: torch.Size, settings: Settings) -> None:
        super().__init__(settings)
        assert problem.cap is not None
        below, above = problem.lower > -torch.inf, problem.upper < torch.inf
        self.problem, self.batch, self.least = problem, batch, -problem.cap * below
        self.width = problem.cap * above - self.least
        self.bound = torch.where(below, problem.lower, problem.upper).nan_to_num(0.0, 0.0, 0.0)
        self.squares, eps = self.width.square(), torch.finfo(self.width.dtype).eps
        self.first_gap = positive_or((self.width * self.bound).abs().mean(-1, keepdim=True), 1.0)
        self.sigma = eps**_RIDGE * self.squares.mean(-1, keepdim=True) / self.first_gap
        self.final_gap = (max(_FINAL_GAP, eps / 10) * self.first_gap).unsqueeze(-1)
        inverse = self.width.reciprocal().nan_to_num_(0.0, 0.0)
        self.signs = torch.stack([inverse, -inverse], -2)  # how the slacks follow y

    def start(self) -> _Iterate:
        slack = self.width.new_full((*self.batch, 2, self.width.shape[-1]), 0.5)
        dual = (self.signs * (self.squares * self.bound).unsqueeze(-2)).relu()
        x = slack.new_zeros(*self.batch, self.problem.c.shape[-1])
        return _Iterate(x, slack, dual + 0 * slack + self.first_gap.unsqueeze(-1))

    def answer(self, state: _Iterate) -> tuple[Tensor, Tensor]:
        return state.x, torch.addcmul(self.least, self.width, state.slack[..., 0, :])

    def is_ready(self, state: _Iterate) -> bool:
        gap = (state.slack * state.dual).mean((-2, -1)).unsqueeze(-1)
        return not any_true(gap > _READY_GAP * self.first_gap)

    def step(self, state: _Iterate, total: int) -> _Iterate:
        """Mehrotra's predictor and corrector."""
        problem, (x, slack, dual) = self.problem, state
        products, stiffness = slack * dual, (dual / slack).sum(-2)
        gap = products.mean((-2, -1), keepdim=True)
        solve = by_normal_equations(problem, self.squares / stiffness, self.sigma, may_sync=False)
        pull = problem.pull(self.answer(state)[1]) + problem.c
        top = torch.addcmul(pull, problem.diagonal(), x).neg_()
        shortfall = self.bound - problem.rows(x)

        def direction(bottom: Tensor, aim: Tensor | float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            """The last result is one over the longest step."""
            dx, dy = solve(top, bottom)
            ds = self.signs * dy.unsqueeze(-2)
            relative = ds / slack
            dz = torch.addcmul(aim - dual, dual, relative, value=-1)
            return dx, ds, dz, torch.minimum(relative, dz / dual).amin((-2, -1), True).neg_()

        _, ds, dz, shortness = direction(shortfall, 0.0)
        second, reach = ds * dz, shortness.clamp_(min=1).reciprocal_()
        left = torch.addcmul(1 - reach, reach.square(), second.mean((-2, -1), True) / gap)
        aim = (left.pow_(3) * gap - second) / slack
        dx, ds, dz, shortness = direction(shortfall - (self.signs * aim).sum(-2), aim)
        reach = (gap > self.final_gap) / shortness.div_(TO_BOUNDARY).clamp_(min=1)
        moves = zip(state, (reach[..., 0], reach, reach), (dx, ds, dz), strict=True)
        return _Iterate._make(torch.addcmul(*move) for move in moves)
