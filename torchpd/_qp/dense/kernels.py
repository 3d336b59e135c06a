"""The kernels of the dense route, with the trial that they must pass on first use."""

from __future__ import annotations

from types import ModuleType

import torch
from torch import Tensor

from ..._jit.first_use import passes
from ..._methods.settings import Settings
from .linear import Schur


def _module() -> ModuleType:
    from ..cpu import active_set

    return active_set


def _active_set_trial(like: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """Multipliers known in advance, from a guess in which rows must leave, join and change side."""
    backend = _module()
    S = like.new_tensor([[[4, 1, 0, 1], [1, 3, 1, 0], [0, 1, 5, 2], [1, 0, 2, 6]]])
    y, guess, image = like.new_tensor([[[2, 0, -1, 3]], [[0, 1, 1, 1]], [[1, 0.5, -1, 1]]])
    pulled, bound = y @ S[0], torch.ones_like(y)
    bounds = image + pulled, -bound, bound
    corrected = backend.correct_multipliers(S, 4, bounds, guess, like.new_zeros(1))
    return [corrected, backend.solve_on_active(S, 4, y != 0, pulled)], [y, y]


def kernels_for(schur: Schur | None, settings: Settings) -> ModuleType | None:
    """The module with `correct_multipliers` and `solve_on_active`, where they apply."""
    if schur is None or not settings.fused:
        return None
    like = schur.complement
    fits = like.is_cpu and like.dtype == torch.float64
    return _module() if fits and passes(_active_set_trial, like) else None
