"""From the learned parameters to the factors of each step. Any values give usable ones."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

_LIMIT = 5.0  # of a parameter; a penalty stays within exp(±this) of its default
_FIRST_SHARE = 0.01  # of the defaults: the first x is about the minimizer without the proxes


class Steps(NamedTuple):
    """One entry per step."""

    penalty: Tensor  # a factor on the default
    relaxation: Tensor  # between 0 and 2
    number: Tensor  # from 0
    share: Tensor  # 1, but nearly 0 in the first step

    @classmethod
    def of(cls, learned: Tensor, number: Tensor, relaxation: float) -> Steps:
        """From the stacked parameters. `relaxation` is about the default's excess over 1."""
        (penalty, own), share = limited(learned).unbind(), number.clamp(_FIRST_SHARE, 1.0)
        own = 1 + own.add(share, alpha=relaxation).tanh()
        return cls(penalty.exp(), own, number, share)


def limited(learned: Tensor) -> Tensor:
    return learned.nan_to_num(0.0).clamp(-_LIMIT, _LIMIT)
