"""From the learned parameters to the factors of each step. Any values give usable ones."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

_LOG_RANGE = 5.0  # a penalty stays within exp(±this) of its default
_MOST_GROWTH = 10.0  # the extrapolations of all steps together, which could add up to an overflow


class Steps(NamedTuple):
    """One entry per step."""

    penalty: Tensor  # a factor on the default
    relaxation: Tensor  # between 0 and 2
    momentum: Tensor  # between −1 and 1, before `reach`
    number: Tensor  # from 0

    @classmethod
    def of(cls, learned: Tensor, number: Tensor, relaxation: float) -> Steps:
        """From the stacked parameters. `relaxation` is about the default's excess over 1."""
        penalty, own, momentum = learned.nan_to_num(0.0).unbind()
        own = 1 + own.add(number.sign(), alpha=relaxation).tanh()
        return cls(factor(penalty), own, momentum, number)

    def extrapolation(self) -> Tensor:
        return min(1.0, _MOST_GROWTH / len(self.number)) * self.momentum.tanh()


def factor(logarithm: Tensor) -> Tensor:
    return torch.exp(_LOG_RANGE * torch.tanh(logarithm / _LOG_RANGE))
