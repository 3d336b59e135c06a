"""The choice of route behind `Minimize`, `LALM` and `LADMM`, and what comes before and after it."""

from __future__ import annotations

import functools
import math
from typing import Any

import torch
from torch import Tensor

from .._base.batch import norm, positive_or, spread
from .._base.host import any_true
from .._methods.settings import Settings
from .._solution import Solution, Status
from .._sums.conic import cone_route
from .._sums.optimality import DUAL_SLACK, Confirmation
from .._sums.pieces import Pieces, Route, Start
from .._sums.route import first_subgradients, termwise_route, with_every_dual
from .._sums.splitting import sorted_by_prox, total_force
from ..terms import Proximable, Smooth
from .as_tv import tv_route

# Of Algorithm 1 or 2 on whole blocks.
_BLOCK_OVERHEAD = 2e5  # nanoseconds per iteration and piece; an entry of the data adds about one
_BLOCK_ITERATIONS = 30  # per digit
_SNAP = 1e-2  # the step of the prox that clears rounding off kinks, as a share of the natural one


def _cost_in_blocks(stated: Pieces, tol: float) -> float:
    """Estimates the nanoseconds of Algorithm 1 or 2. A shared matrix counts for each problem."""
    batch = stated.zeros[0].shape[: stated.batch_ndim].numel()
    dense = [t for t in stated.tensors() if t.layout == torch.strided]
    entries = sum(t.numel() * (batch if t.ndim == 2 else 1) for t in dense)
    digits = -math.log10(min(tol, 0.1))
    return (_BLOCK_OVERHEAD * len(stated.pieces) + entries) * _BLOCK_ITERATIONS * digits


def cheapest_route(stated: Pieces, settings: Settings) -> Route | None:
    """Picks the route to a converged answer. None leaves it to Algorithm 1 or 2 on whole blocks."""
    if not (stated.pieces and all(piece.zero.numel() for piece in stated.pieces)):
        return None
    route = termwise_route(stated, settings)
    if not settings.fused:
        return route
    if found := tv_route(stated):
        return found
    budget = route.cost if route else _cost_in_blocks(stated, settings.tol)
    if found := cone_route(stated, budget):
        return found._replace(solve=functools.partial(_unless_solved, stated, found))
    return route


@torch.no_grad()
def _start_as_solution(stated: Pieces, start: Any, settings: Settings) -> Solution | None:
    """Returns the start if it meets the tolerance.

    A term of x itself that came without a dual gets the one that balances the others.
    """
    (x,), known = start.variables, first_subgradients(stated, start)
    split, _ = sorted_by_prox(stated)
    if any(p is None and not piece.is_on_variable() for piece, p in zip(split, known, strict=True)):
        return None
    test = Confirmation(stated, settings)
    given = [torch.zeros_like(x) if p is None else p for p in known]
    rest = -total_force(test.problem.links, given, test.problem.gradient(x))
    subgradients = [rest if p is None else p for p in known]
    errors = test.errors(test.candidate_at(x, subgradients), 0)
    # No drift tells here how flat the objective is, so the forces must balance all the better,
    # and a stiff direction must excuse nothing.
    imbalance = norm(errors.imbalance, stated.batch_ndim) / errors.force
    residual = errors.kkt.maximum(DUAL_SLACK * imbalance)
    if any_true(~(residual <= settings.tol) | errors.needs_digits):
        return None
    none = torch.zeros_like(residual, dtype=torch.int64)
    found = Solution(x, x, none + int(Status.SOLVED), none, residual)
    return with_every_dual(stated, found, x, subgradients)


def _unless_solved(stated: Pieces, route: Route, start: Start, settings: Settings) -> Solution:
    """Runs the cone route, which ignores a start, unless that is a solution and needs no graph."""
    is_learned = torch.is_grad_enabled() and stated.learned()
    may_keep = start.variables and start.duals and len(stated.zeros) == 1 and not is_learned
    kept = _start_as_solution(stated, start, settings) if may_keep else None
    return kept or route.solve(start, settings)


def snapped(term: object, x: Tensor, dual: Tensor, tol: float, batch_ndim: int) -> Tensor:
    """Puts x exactly on the term's kinks that are within `tol`. −dual is a subgradient at x.

    An entry is on a kink if the prox gives it the same value for two nearby arguments.
    """
    if not isinstance(term, Proximable) or isinstance(term, Smooth):
        return x
    with torch.no_grad():
        size = spread(norm(x, batch_ndim), x)
        step = positive_or(_SNAP * size / spread(norm(dual, batch_ndim), x), 0.0)
        exact, other = (term.prox(x - share * step * dual, step) for share in (1.0, 1 - _SNAP))
        exact = torch.where((exact == other) & ((exact - x).abs() <= tol * size), exact, x)
    return exact + (x - x.detach()) if x.requires_grad else exact


def with_snapped_variables(stated: Pieces, found: Solution, tol: float) -> Solution:
    """Snaps each variable to the kinks of the terms that it is the argument of."""
    variables = list(found.x)
    for piece, dual in zip(stated.pieces, found.dual, strict=True):
        for index, x in enumerate(variables):
            if piece.is_on_variable(index):
                variables[index] = snapped(piece.term, x, dual, tol, stated.batch_ndim)
    return found._replace(x=tuple(variables))
