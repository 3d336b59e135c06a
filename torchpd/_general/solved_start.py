"""A start that already meets the tolerance, which an interior-point method would throw away."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._base.batch import norm
from .._base.host import any_true
from .._methods.settings import Settings
from .._solution import Solution, Status
from .._sums.optimality import DUAL_SLACK, Confirmation
from .._sums.pieces import Pieces, Start
from .._sums.route import first_subgradients, with_every_dual
from .._sums.splitting import is_split, lipschitz_of, total_force


def _checked(stated: Pieces, start: Start, settings: Settings) -> Solution | None:
    """One term of x itself may get its subgradient from the balance of the others."""
    (x,), count = start.variables, stated.batch_ndim  # type: ignore[misc]
    if any(not is_split(p, count) and lipschitz_of(p, count) is None for p in stated.pieces):
        return None
    test, known = Confirmation(stated, settings), first_subgradients(stated, start)
    split = [piece for piece in stated.pieces if is_split(piece, count)]
    missing = [piece for piece, p in zip(split, known, strict=True) if p is None]
    if len(missing) > 1 or not all(piece.is_on(0) for piece in missing):
        return None
    given = [torch.zeros_like(x) if p is None else p for p in known]
    rest = -total_force(test.problem.links, given, test.problem.gradient(x))
    subgradients: Sequence[Tensor] = [rest if p is None else p for p in known]
    errors = test.errors(test.candidate_at(x, subgradients), 0)
    # No drift tells here how flat the objective is, so the forces must balance all the better,
    # and a stiff direction must excuse nothing.
    residual = errors.kkt.maximum(DUAL_SLACK * norm(errors.imbalance, count) / errors.force)
    if any_true(~(residual <= settings.tol) | errors.needs_digits):
        return None
    none = torch.zeros_like(residual, dtype=torch.int64)
    found = Solution(x, x, none + int(Status.SOLVED), none, residual)
    return with_every_dual(stated, found, x, subgradients)


def unless_solved(
    stated: Pieces, solve: Callable[[Start, Settings], Solution], start: Start, settings: Settings
) -> Solution:
    """A gradient needs the solve."""
    is_learned = torch.is_grad_enabled() and stated.learned()
    if start.variables and start.duals and len(stated.zeros) == 1 and not is_learned:
        with torch.no_grad():
            if found := _checked(stated, start, settings):
                return found
    return solve(start, settings)
