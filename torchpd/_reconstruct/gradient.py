"""Hands a reconstruction to the derivative of sums, for which the proximal method goes on."""

from __future__ import annotations

import functools
from typing import Any

import torch
from torch import Tensor

from .._methods.guards import has_solution
from .._methods.loop import iterate
from .._methods.settings import Settings
from .._solution import Solution
from .._sums.conditioning import with_split_fits
from .._sums.derivative.active_set import ever_finer
from .._sums.derivative.rule import Derivative
from .._sums.finishing import Finisher
from .._sums.optimality import Confirmation
from .._sums.pieces import Pieces
from .._sums.splitting import Splitting
from .as_sum import as_sum
from .inverse import stacked
from .proximal import Proximal
from .released_gradient import first_order
from .statement import Statement


@torch.no_grad()
def _in_pieces(pieces: Pieces, method: Proximal, found: Solution) -> Solution:
    """The point of the last check, with the subgradients of the terms that have a prox."""
    (zero,), duals = pieces.zeros, method.in_pieces(pieces)
    outcome = (part.reshape(zero.shape[: pieces.batch_ndim]) for part in found[2:])
    return Solution(method.last.x.reshape(zero.shape), duals, *outcome)  # type: ignore[arg-type]


def finisher_for(stated: Statement, settings: Settings) -> Finisher:
    """The finisher of this reconstruction as a sum. It also holds the derivative's pieces."""
    pieces, is_solved_backward = as_sum(stated), torch.is_grad_enabled() and settings.backward_tol
    return Finisher(with_split_fits(pieces) if is_solved_backward else pieces, settings)


def attach_gradient(
    stated: Statement, method: Proximal, found: Solution, finisher: Finisher
) -> Tensor:
    """The rows of x, differentiable by everything in the problem."""
    pieces, last, K = finisher.stated, method, method.problem.K

    def resume(wide: Splitting, settings: Settings, past: Tensor, is_overdue: Any) -> Solution:
        nonlocal last
        finer = Proximal(last.problem, last.state, last.scales, settings, recorded=False)
        finer.test = Confirmation(pieces, settings, past + method.past, wide)
        finer.least, finer.is_overdue = past.flatten().clamp(min=1), is_overdue
        found, last = iterate(finer, finer.first.step), finer
        return _in_pieces(pieces, last, found)

    solved = _in_pieces(pieces, method, found)
    guesses = functools.partial(ever_finer, solved, resume, finisher, method.settings, None)
    narrow = [part.to(K.dtype) for part in solved.dual]
    shown = solved._replace(x=found.x.reshape(solved.x.shape).to(narrow[0]), dual=narrow)

    x = Derivative(pieces, shown, method.settings, guesses).attached(
        lambda: first_order(method, stacked(stated, K)[0], has_solution(found.status))
    )[0]
    return x.reshape(found.x.shape)
