"""The trial that each variant of the whole-solve kernel must pass on first use."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._jit.first_use import passes
from ..._methods.settings import Settings
from ..._torch.solver import COLD
from ..cones.product import Cones
from . import route
from .listed import Entries, Listed, listed
from .slots import LANES

_LIKE = torch.empty(0, dtype=torch.float64, device="cpu")
_T = np.linspace(0.25, 1.75, LANES + 1)[:, None]  # one more problem than the lanes hold
_IDENTITY = Entries(np.array([0, 4, 8]), np.ones(3))
_Case = tuple[Listed, list[Any]]  # with x, y, a gradient of x, and its adjoint u and perhaps v


def _simplex(capped: bool) -> _Case:
    """The projections of (t, 1, −1) on the simplex."""
    bounds = np.array([1.0, 0, 0, 0]), np.array([1.0, *[math.inf] * 3])
    C, cap = Entries(np.arange(3), np.ones(3)), np.full(4, 9.0) if capped else None
    problem = listed(_IDENTITY, C, 1, -_T * [1, 0, 0] - [0, 1, -1], *bounds, cap)
    x, y = _T / 2 * [1, -1, 0] + [0, 1, 0], _T / 2 * [1, 0, 0, -1] - [0, 0, 0, 1]
    return problem, [x, y, [3, 1, 5], [1, -1, 0], [2, 0, 0, 3]]


def _second_order(smoothing: float) -> _Case:
    """The projections of (0, t, 0) on a second-order cone, or their central points."""
    bounds, code = (np.full(3, -math.inf), np.zeros(3)), Cones(second_order=(3,)).code()
    C = _IDENTITY._replace(values=-np.ones(3))
    problem = listed(_IDENTITY, C, 3, -_T * [0, 1, 0], *bounds, None, code)
    head, tail = np.sqrt(_T**2 / 4 + smoothing) * [1, 0, 0], _T / 2 * [0, 1, 0]
    return problem, [head + tail, head - tail, [0, 0, 2], [0, 0, 1]]


def _trial(
    like: Tensor, width: int, capped: bool, backward: bool, conic: bool, smoothing: float
) -> tuple[list[Tensor], list[Tensor]]:
    """What one pass of the kernel finds on problems whose answers are known, and those answers."""
    problem, known = _second_order(smoothing) if conic else _simplex(capped)
    x, y, grad, *adjoint = map(like.new_tensor, known)
    problem, settings = problem._replace(width=width), Settings(1e-12, 50)
    if not backward:
        found = route.solve(problem, _T.shape[:1], COLD, settings).solution
        return [found.x, found.dual, found.status.double()], [x, y, 0 * x[:, 0]]
    grads = grad.expand_as(x), torch.zeros_like(y)
    moves = route.differentiate(problem, x, y, grads, settings, smoothing)
    # The central point is only approached, and the ties' margin tilts the other conic case.
    return [moves.u.float().round(decimals=4)] if conic else [moves.u, moves.v], adjoint


def works(
    width: int, capped: bool, backward: bool, conic: bool = False, central: bool = False
) -> bool:
    """Whether this pass of this variant may run. The first call compiles and tries it."""
    return passes(_trial, _LIKE, width, capped, backward, conic or central, 0.5 * central)
