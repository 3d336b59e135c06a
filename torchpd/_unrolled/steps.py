"""From the learned parameters to the factors of each step. Any values give usable ones."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

_PARAMETER_LIMIT = 5.0  # a penalty stays within exp(±this) of its default
_FIRST_SHARE = 0.01  # of the defaults: the first x is about the minimizer without the proxes


class StepFactors(NamedTuple):
    """One entry per step."""

    penalty: Tensor  # a factor on the default
    relaxation: Tensor  # between 0 and 2
    number: Tensor  # from 0
    share: Tensor  # 1, but nearly 0 in the first step

    @classmethod
    def of(cls, learned: Tensor, relaxation: float) -> StepFactors:
        """Maps the stacked parameters. `relaxation` is about the default's excess over 1."""
        number = torch.arange(learned.shape[1], dtype=learned.dtype, device=learned.device)
        (penalty, own), share = limited(learned).unbind(), number.clamp(_FIRST_SHARE, 1.0)
        return cls(penalty.exp(), 1 + own.add(share, alpha=relaxation).tanh(), number, share)


def limited(learned: Tensor) -> Tensor:
    """Returns the parameters in the range that gives usable steps, with NaN as the default."""
    return learned.nan_to_num(0.0).clamp(-_PARAMETER_LIMIT, _PARAMETER_LIMIT)
