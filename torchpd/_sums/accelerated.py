"""Algorithm 1 without constraints, for h(x) + g(x): the accelerated proximal gradient method.

With L the bound of h's curvature, and k the iterations since the last restart:

    x̂ = x + k / (k + 3)·(x − the x before);   x ← prox(x̂ − ∇h(x̂) / L) of g / L

It restarts where the momentum has carried x uphill (O'Donoghue and Candès, arXiv 1204.3982).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.batch import dot, select, spread
from .optimality import Candidate, Judged

_DELAY = 3  # of the momentum; the least for which the objective falls like 1 / k²


class Momentum(NamedTuple):
    x: Tensor
    before: Tensor
    remainder: Tensor  # what the prox took off: a subgradient of g at x, over L
    age: Tensor  # k


class ProximalGradient(Judged[Momentum]):
    """Algorithm 1 on a sum whose only prox is of x itself. It starts from x alone."""

    spacing = 20  # a check costs as much as ten steps

    def _prepare(self, penalties: Sequence[Tensor] | None) -> None:
        self.step = spread(1 / self.curvature, self.origin)
        self.remainder = self.problem.terms[0].torchpd_remainder(self.step)

    def _stepped(self, ahead: Tensor) -> tuple[Tensor, Tensor]:
        """One proximal gradient step from `ahead`: the new x, and what the prox took off."""
        v = ahead.addcmul(self.step, self.problem.gradient(ahead), value=-1)
        remainder = self.remainder(v)
        return v - remainder, remainder

    def start(self) -> Momentum:
        x, remainder = self._stepped(self.origin)
        return Momentum(x, x, remainder, torch.zeros_like(self.curvature))

    def advance(self, state: Momentum, done: int, count: int, live: Tensor | None) -> Momentum:
        x, before, remainder, age = state
        ages = age + spread(torch.arange(count, device=age.device), age[None])
        for momentum in spread(ages / (ages + _DELAY), x[None]):
            before, (x, remainder) = x, self._stepped(x.lerp(before, -momentum))
        moved = Momentum(x, before, remainder, age + count)
        return moved if live is None else select(live, moved, state)

    def read(self, state: Momentum) -> Candidate:
        subgradient = state.remainder / self.step
        return Candidate(state.x, [state.x], [state.x], [subgradient], [self.curvature])

    def adapt(self, state: Momentum, done: int, residual: Tensor, live: Tensor) -> Momentum:
        is_uphill = dot(self.errors.imbalance, state.x - state.before, live.ndim) > 0
        return state._replace(age=state.age * ~is_uphill)
