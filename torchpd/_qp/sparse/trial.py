"""The trial that each variant of the whole-solve kernel must pass on first use."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..._jit.first_use import passes
from ..._methods.settings import Settings
from ..._torch.solver import Pair
from . import route
from .listed import Entries, listed
from .slots import LANES

_LIKE = torch.empty(0, dtype=torch.float64, device="cpu")


def _trial(
    like: Tensor, width: int, capped: bool, backward: bool
) -> tuple[list[Tensor], list[Tensor]]:
    """Projections of (t, 1, −1) on the simplex, one more than the lanes hold."""
    t = np.linspace(0.25, 1.75, LANES + 1)[:, None]
    Q, C = Entries(np.array([0, 4, 8]), np.ones(3)), Entries(np.arange(3), np.ones(3))
    bounds = np.array([1.0, 0, 0, 0]), np.array([1.0, *[math.inf] * 3])
    problem = listed(
        Q, C, 1, -t * [1, 0, 0] - [0, 1, -1], *bounds, np.full(4, 9.0) if capped else None
    )
    x = like.new_tensor(t / 2 * [1, -1, 0] + [0, 1, 0])
    y = like.new_tensor(t / 2 * [1, 0, 0, -1] - [0, 0, 0, 1])
    settings, eps = Settings(1e-12, 50), torch.finfo(like.dtype).eps
    if not backward:
        found = route.solve(problem, t.shape[:1], eps, Pair(None, None), settings, width).solution
        return [found.x, found.dual, found.status.double()], [x, y, 0 * x[:, 0]]
    grads = like.new_tensor([3, 1, 5]).expand_as(x), torch.zeros_like(y)
    u, v = route.differentiate(problem, eps, x, y, grads, settings, width)[2:4]
    return [u, v], [like.new_tensor([1, -1, 0]), like.new_tensor([2, 0, 0, 3])]


def works(width: int, capped: bool, backward: bool) -> bool:
    return passes(_trial, _LIKE, width, capped, backward)
