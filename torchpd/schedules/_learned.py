"""Trainable corrections to the first steps of a problem's default schedule."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from .._base import arguments
from .._base.batch import Scalar
from ._rule import Count, Metric, ModifiedRule, Rule, Step

_LOG_RANGE = 4.0  # every factor stays within exp(±this) of 1


class Learned(nn.Module):
    """Per-step factors on the default schedule, which continues unchanged after the last step.

    Each parameter has one entry per step and is about the logarithm of its factor: zero gives the
    default schedule, and any value at all a usable one. Train with `torchpd.fit_schedule`, or end
    to end with ``backward="unrolled"``.

    Attributes:
        penalty: Scales β, and with it the dual step and the weight of the primal update.
        dual_step: Scales γ further.
        proximal: Scales the weight of the primal update further; larger means a shorter step.
        relaxation: Stretches the primal move after the multipliers have seen it.
    """

    def __init__(self, steps: int) -> None:
        super().__init__()
        self.steps = arguments.count("steps", steps)
        self.penalty = nn.Parameter(torch.zeros(self.steps))
        self.dual_step = nn.Parameter(torch.zeros(self.steps))
        self.proximal = nn.Parameter(torch.zeros(self.steps))
        self.relaxation = nn.Parameter(torch.zeros(self.steps))

    def extra_repr(self) -> str:
        return f"steps={self.steps}"

    def torchpd_factors(self, like: Tensor) -> Tensor:
        """The factors, (steps, 4) in the order above, with the dtype and device of `like`."""
        raw = torch.stack([self.penalty, self.dual_step, self.proximal, self.relaxation], -1)
        raw = raw.to(device=like.device, dtype=like.dtype).nan_to_num(0.0)
        return torch.exp(_LOG_RANGE * torch.tanh(raw / _LOG_RANGE))


class LearnedRule(ModifiedRule):
    """A rule whose first steps are scaled by a row of `factors` each, as `Learned` describes."""

    relaxes = True

    def __init__(self, base: Rule, factors: Tensor) -> None:
        super().__init__(base)
        self.learned_steps = len(factors)
        self.factors = torch.cat([factors, torch.ones_like(factors[:1])])

    def step(self, total: Count, age: Scalar, penalty: Scalar, lipschitz: Scalar) -> Step:
        step = self.base.step(total, age, penalty, lipschitz)
        if isinstance(total, Tensor):
            row = self.factors[(total - 1).clamp(max=self.learned_steps)]
        elif total <= self.learned_steps:
            row = self.factors[total - 1]
        else:
            return step
        stiffer, dual_step, proximal, relaxation = row.unbind(-1)
        metrics = [self._scaled(metric, stiffer, 1.0) for metric in step.metrics[:-1]]
        return step._replace(
            beta=stiffer * step.beta,
            gamma=stiffer * dual_step * step.gamma,
            metrics=(*metrics, self._scaled(step.metrics[-1], stiffer, proximal)),
            relaxation=relaxation if step.relaxation is None else relaxation * step.relaxation,
        )

    def _scaled(self, metric: Metric, stiffer: Scalar, proximal: Scalar) -> Metric:
        """A block's metric, with factor `stiffer` on the penalty and `proximal` on its weight."""
        if metric.gram is None:
            return metric._replace(identity=stiffer * proximal * metric.identity)
        if self.facts.algorithm == "LALM":
            return Metric(stiffer * metric.gram, proximal * metric.identity)
        return metric._replace(gram=stiffer * proximal * metric.gram)  # keeps one factorization
