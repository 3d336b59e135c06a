"""From the learned parameters to the factors of each step. Any values give usable ones."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

_PARAMETER_LIMIT = 5.0  # a penalty stays within exp(±this) of its default
_FIRST_SHARE = 0.01  # of the defaults: the first x is about the minimizer without the proxes


class Stepped(NamedTuple):
    """The result of the steps."""

    x: Tensor
    checked: Callable[[Tensor], tuple[Any, Tensor]]  # gives duals and the KKT residual for an x


def step_factors(learned: Tensor, relaxation: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Returns four vectors with an entry per step, from the stacked parameters.

    They are the factor on the default penalty; the relaxation, between 0 and 2 and by default about
    1 + `relaxation`; the step's number; and a share that is 1, but nearly 0 in the first step.
    """
    number = torch.arange(learned.shape[1], dtype=learned.dtype, device=learned.device)
    (penalty, own), share = limited(learned).unbind(), number.clamp(_FIRST_SHARE, 1.0)
    return penalty.exp(), 1 + own.add(share, alpha=relaxation).tanh(), number, share


def limited(learned: Tensor) -> Tensor:
    """Returns the parameters in the range that gives usable steps, with NaN as the default."""
    return learned.nan_to_num(0.0).clamp(-_PARAMETER_LIMIT, _PARAMETER_LIMIT)
