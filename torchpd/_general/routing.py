"""The one recognizer behind `Minimize`, `LALM` and `LADMM`."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from .._base.batch import norm, positive_or, spread
from .._base.host import any_true
from .._methods.settings import Settings
from .._solution import Solution
from .._sums.conic import cone_route
from .._sums.pieces import Pieces, Route
from .._sums.route import termwise_route
from ..terms import Box, Proximable, Smooth
from .as_tv import tv_route
from .solved_start import unless_solved

# Of Algorithm 1 or 2 on whole blocks, in nanoseconds: an iteration, its shares per piece and per
# entry of a piece's data, and then the iterations per digit.
_PER_ITERATION, _PER_PIECE, _PER_ENTRY, _PER_DIGIT = 4e5, 5e4, 1.0, 30
_POLISHED = 1e-12  # a residual that only a solve on the active bounds reaches
_SNAP = 1e-2  # the step of the prox that clears rounding off kinks, as a share of the natural one


def _cost_in_blocks(stated: Pieces, tol: float) -> float:
    batch = stated.zeros[0].shape[: stated.batch_ndim].numel()
    held = stated.held()
    entries = sum(
        t.numel() * (batch if t.ndim == 2 else 1) for t in held if t.layout == torch.strided
    )
    iteration = _PER_ITERATION + _PER_PIECE * len(stated.pieces) + _PER_ENTRY * entries
    return iteration * _PER_DIGIT * -math.log10(min(tol, 0.1))


def cheapest_route(stated: Pieces, settings: Settings) -> Route | None:
    """For a converged answer. None leaves it to Algorithm 1 or 2 on whole blocks."""
    if not (stated.pieces and all(piece.zero.numel() for piece in stated.pieces)):
        return None
    route = termwise_route(stated, settings)
    if not settings.fused:
        return route
    if found := tv_route(stated):
        return found
    budget = route.cost if route else _cost_in_blocks(stated, settings.tol)
    if found := cone_route(stated, budget):
        return found._replace(solve=functools.partial(unless_solved, stated, found.solve))
    return route


def snapped(term: object, x: Tensor, dual: Tensor, tol: float, batch_ndim: int) -> Tensor:
    """x exactly on the kinks that it is near, of a term of which −dual is a subgradient."""
    if not isinstance(term, Proximable) or isinstance(term, Smooth):
        return x
    with torch.no_grad():
        size = spread(norm(x, batch_ndim), x)
        step = positive_or(_SNAP * size / spread(norm(dual, batch_ndim), x), 0.0)
        exact, other = (term.prox(x - share * step * dual, step) for share in (1.0, 1 - _SNAP))
        exact = torch.where((exact == other) & ((exact - x).abs() <= tol * size), exact, x)
    return exact + (x - x.detach()) if x.requires_grad else exact


def sharpened(stated: Pieces, found: Solution, tol: float) -> Solution:
    """With each variable snapped to the terms that it is the argument of."""
    variables = list(found.x)
    is_polished = not any_true(found.residual > _POLISHED)
    for piece, dual in zip(stated.pieces, found.dual, strict=True):
        if isinstance(piece.term, Smooth) or (is_polished and isinstance(piece.term, Box)):
            continue
        for index, x in enumerate(variables):
            if piece.is_on(index):
                variables[index] = snapped(piece.term, x, dual, tol, stated.batch_ndim)
    return found._replace(x=tuple(variables))
