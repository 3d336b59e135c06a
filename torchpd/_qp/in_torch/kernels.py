"""The kernel of the route in torch, with the trial that it must pass on first use."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._jit.first_use import passes


def correct(*arguments: object) -> Tensor:
    """The multipliers of QPs that share a Schur complement, by a compiled active-set method."""
    from ..cpu.active_set import correct_multipliers  # Numba is loaded on first use

    return correct_multipliers(*arguments)  # type: ignore[arg-type]


def _active_set_trial(like: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """What the kernel finds and should find, from a guess whose rows must leave, join and turn."""
    S = like.new_tensor([[[4, 1, 0, 1], [1, 3, 1, 0], [0, 1, 5, 2], [1, 0, 2, 6]]])
    y, guess, image = like.new_tensor([[[2, 0, -1, 3]], [[0, 1, 1, 1]], [[1, 0.5, -1, 1]]])
    bounds = image + y @ S[0], -torch.ones_like(y), torch.ones_like(y)
    return [correct(S, 4, bounds, guess, like.new_zeros(1))], [y]


def has_kernel(like: Tensor) -> bool:
    """Whether `correct` takes such tensors, and has passed its trial."""
    return like.is_cpu and like.dtype == torch.float64 and passes(_active_set_trial, like)
