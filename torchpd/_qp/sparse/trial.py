"""The trial that each variant of the whole-solve kernel must pass on first use."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..._jit.first_use import passes
from ..._methods.settings import Settings
from ..._torch.solver import COLD
from ..cones.product import Cones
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
        found = route.solve(problem, t.shape[:1], eps, COLD, settings, width).solution
        return [found.x, found.dual, found.status.double()], [x, y, 0 * x[:, 0]]
    grads = like.new_tensor([3, 1, 5]).expand_as(x), torch.zeros_like(y)
    u, v = route.differentiate(problem, eps, x, y, grads, settings, width)[2:4]
    return [u, v], [like.new_tensor([1, -1, 0]), like.new_tensor([2, 0, 0, 3])]


def _conic_trial(
    like: Tensor, width: int, backward: bool, central: bool
) -> tuple[list[Tensor], list[Tensor]]:
    """Projections of (0, t, 0) on the second-order cone."""
    t, smoothing = np.linspace(0.25, 1.75, LANES + 1)[:, None], 0.5 * central
    Q, C = (Entries(np.array([0, 4, 8]), np.full(3, sign)) for sign in (1.0, -1.0))
    bounds, code = (np.full(3, -math.inf), np.zeros(3)), Cones(second_order=(3,)).code()
    problem = listed(Q, C, 3, -t * [0, 1, 0], *bounds, None, code)
    head = np.sqrt(t**2 / 4 + smoothing)
    x, y = (like.new_tensor(head * [1, 0, 0] + t / 2 * [0, sign, 0]) for sign in (1, -1))
    settings, eps = Settings(1e-12, 50), torch.finfo(like.dtype).eps
    if not backward:
        found = route.solve(problem, t.shape[:1], eps, COLD, settings, width).solution
        return [found.x, found.dual, found.status.double()], [x, y, 0 * x[:, 0]]
    grads = like.new_tensor([0, 0, 2]).expand_as(x), torch.zeros_like(y)
    u = route.differentiate(problem, eps, x, y, grads, settings, width, smoothing).u
    # The central point is only approached, and the ties' margin tilts the other case.
    return [u.float().round(decimals=4)], [like.new_tensor([0, 0, 1])]


def works(
    width: int, capped: bool, backward: bool, conic: bool = False, central: bool = False
) -> bool:
    if conic or central:
        return passes(_conic_trial, _LIKE, width, backward, central)
    return passes(_trial, _LIKE, width, capped, backward)
