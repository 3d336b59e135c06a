"""From pieces to the matrix-free iteration, and from its end to a solution."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._base.batch import norm, positive_or, power_of_two, spread, zeroed
from .._base.host import widest_float
from .._base.memory import require_arrays
from .._base.part import converted
from .._methods.loop import iterate
from .._methods.settings import Settings
from .._solution import Callback, Solution, report
from .._torch.frozen_schedule import explain_missing_gradient
from ..terms import Smooth, SquaredDistance
from .accelerated import ProximalGradient
from .conditioning import row_sizes, with_even_rows, with_known_filters, with_split_fits
from .derivative.active_set import Resume, ever_finer
from .derivative.rule import Derivative
from .finishing import Finisher, iteration_cost
from .in_blocks import settled
from .iteration import Termwise
from .optimality import Candidate, Judged
from .pieces import Piece, Pieces, Route, Start
from .splitting import (
    Splitting,
    is_curved,
    is_split,
    is_vector,
    link_of,
    lipschitz_of,
    sorted_by_prox,
    splitting_of,
)

_PER_DIGIT = 150  # iterations
_ARRAYS_PER_PIECE = 5  # at least
_SOFTER = 0.15  # the penalties rise as kinks are found, which fixed backward steps need not do
_OTHER_START = (
    "with tol > 0 the learned steps start from the data, but with tol=0, as in fit_schedule, from "
    "zero; if they were trained that way, pass zeros shaped like x as warm_start"
)


def first_guess(stated: Pieces) -> Tensor:
    """The data of the first piece that has any, taken back to x."""
    (zero,), count = stated.zeros, stated.batch_ndim
    for piece in stated.pieces:
        target = (
            piece.term.target
            if isinstance(piece.term, SquaredDistance) and piece.term.torchpd_is_built_in()
            else 0.0
        )
        if isinstance(target, Tensor) or piece.offset is not None:
            A = link_of(piece).operator
            data = piece.zero + target - (0 if piece.offset is None else piece.offset)
            back = A.adjoint(data)
            with torch.no_grad():
                share = positive_or((norm(back, count) / norm(A(back), count)).square(), 0.0)
            return zero + spread(power_of_two(share), zero) * back
    return zero


def _method_for(stated: Pieces, settings: Settings) -> Callable[..., Judged[Any]]:
    """Algorithm 1 for a converged solve whose only prox is of x itself, or else Algorithm 2."""
    split, _ = sorted_by_prox(stated)
    is_composite = len(split) == 1 and split[0].is_on_variable() and is_curved(stated)
    return ProximalGradient if settings.converges and is_composite else Termwise


def _resumed(kind: Callable[..., Judged[Any]], last: Candidate) -> Resume:
    """The function by which a backward pass continues the solve from its `last` point."""

    def resume(problem: Splitting, settings: Settings, past: Tensor, is_overdue: Any) -> Solution:
        nonlocal last
        parts = last.x, tuple(last.subgradients), tuple(last.penalties)
        x, subgradients, penalties = converted(parts, lambda part: part.to(problem.zero))
        method = kind(problem, x, subgradients, settings, penalties, past=past)
        method.least, method.is_overdue = past, is_overdue
        found = iterate(method, problem.batch())
        last = found.x
        return found._replace(x=last.x, dual=last.subgradients)  # type: ignore[arg-type]

    return resume


def first_subgradients(stated: Pieces, start: Start) -> list[Tensor | None]:
    """Of the terms with a prox, where the start gives them."""

    def of(piece: Piece, dual: Tensor | None) -> Tensor | None:
        if dual is None and start.variables and isinstance(piece.term, Smooth):
            argument = piece.argument([start.variables[0].to(piece.zero)])
            return zeroed(piece.term.gradient(argument).detach())
        return None if dual is None else -dual.to(piece.zero)

    pairs = zip(stated.pieces, start.duals or [None] * len(stated.pieces), strict=True)
    return [of(piece, dual) for piece, dual in pairs if is_split(piece, stated.batch_ndim)]


def _first_x(stated: Pieces, start: Start, settings: Settings) -> Tensor:
    """The warm start, or else a guess from the data."""
    if start.variables:
        return start.variables[0].to(stated.zeros[0])
    if settings.factors is not None and settings.tol:
        warnings.warn(f"{stated.layer}: {_OTHER_START}", stacklevel=2)
    return first_guess(stated)


def every_dual(stated: Pieces, x: Tensor, subgradients: Sequence[Tensor]) -> list[Tensor]:
    """Minus a subgradient of each term, from those of the terms with a prox."""
    own = iter(subgradients)
    return [
        -next(own) if is_split(p, stated.batch_ndim) else -p.term.gradient(p.argument([x]))  # type: ignore
        for p in stated.pieces
    ]


def with_every_dual(
    stated: Pieces, found: Solution, x: Tensor, subgradients: Sequence[Tensor]
) -> Solution:
    """The solution as a route returns it: a dual per piece, and no graph where there is no
    solution.
    """
    x, *duals = settled(found.status, (x, *every_dual(stated, x, subgradients)))
    return found._replace(x=(x,), dual=tuple(duals))  # type: ignore[arg-type]


def _solve(stated: Pieces, start: Start, settings: Settings, callback: Callback | None) -> Solution:
    """Iterate, in float64 if float32 proves too narrow; then report, and attach the gradient."""

    def plainly(found: Solution) -> Solution:
        return with_every_dual(stated, found, found.x.x, found.x.subgradients)

    (zero,), recorded, kind = stated.zeros, torch.is_grad_enabled(), _method_for(stated, settings)
    with torch.set_grad_enabled(recorded and settings.unrolled):
        problem = splitting_of(stated, may_sync=settings.tol > 0)
        x = _first_x(stated, start, settings)
        method = kind(problem, x, first_subgradients(stated, start), settings)
        finisher = Finisher(stated, settings)
        method.is_overdue = None if callback else finisher.takes_over
        is_narrow = zero.dtype != widest_float(zero.device)
        method.may_widen = settings.converges and is_narrow and stated.is_built_in()
        found = iterate(
            method, problem.batch(), callback and (lambda step: callback(plainly(step)))
        )
    if method.may_widen and method.errors.needs_digits.any():
        found = _solve(stated.to(torch.float64), start, settings, callback)
        x, dual, residual = converted((found.x, found.dual, found.residual), Tensor.float)
        return found._replace(x=x, dual=dual, residual=residual)
    last = found.x
    found = found._replace(x=last.x, dual=tuple(last.subgradients))
    if finisher.exact:
        x, dual, *_ = finisher.with_subgradients()
        found = finisher.merged(found, *converted((x, dual), lambda part: part.to(zero)))
    report(stated.layer, found.status, found.residual, settings.tol, settings.on_failure)
    is_constant = stated.is_built_in() and not stated.learned() and settings.factors is None
    if settings.unrolled or not recorded or is_constant:
        return with_every_dual(stated, found, found.x, found.dual)  # type: ignore[arg-type]
    softer = [_SOFTER * beta for beta in last.penalties]
    guesses = functools.partial(ever_finer, found, _resumed(kind, last), finisher, settings, softer)
    x, *attached = Derivative(stated, found, settings, guesses, problem.bounds).attached()
    return with_every_dual(stated, found, explain_missing_gradient(x, settings.factors), attached)


def solve_termwise(
    stated: Pieces, start: Start, settings: Settings, callback: Callback | None = None
) -> Solution:
    """Solve by the matrix-free route. A converged solve first restates the pieces to suit it."""
    stated = with_known_filters(stated) if settings.converges else stated
    (zero,), count, pieces = stated.zeros, stated.batch_ndim, stated.pieces
    require_arrays(_ARRAYS_PER_PIECE, [piece.zero.shape for piece in pieces], zero, stated.layer)
    may_scale = settings.converges and callback is None
    sizes = [row_sizes(piece, zero, count) if may_scale else None for piece in pieces]

    def scaled(duals: Sequence[Tensor | None], power: int) -> tuple[Tensor | None, ...]:
        pairs = zip(duals, sizes, strict=False)
        return tuple([d if d is None or size is None else d * size**power for d, size in pairs])

    even = stated._replace(pieces=tuple(map(with_even_rows, pieces, sizes)))
    if may_scale and _method_for(stated, settings) is Termwise:
        even = with_split_fits(even)
    found = _solve(even, start._replace(duals=scaled(start.duals or (), 1)), settings, callback)
    return found._replace(dual=scaled(found.dual, -1))  # type: ignore[arg-type]


def termwise_route(stated: Pieces, settings: Settings) -> Route | None:
    """The matrix-free route; None if a smooth term needs backtracking, or matrices allow exact
    updates.
    """
    if len(stated.zeros) > 1 or not stated.pieces or is_vector(stated):
        return None
    split, smooth = sorted_by_prox(stated)
    if any(lipschitz_of(piece, stated.batch_ndim) is None for piece in smooth):
        return None
    summary = (
        f"Algorithm 2, matrix-free, with a penalty for each of {len(split)} "
        "terms; the x-update is one fast transform"
    )
    if _method_for(stated, settings) is ProximalGradient:
        summary = "Algorithm 1, accelerated and restarted, since the only prox is of x itself"
    digits = -math.log10(min(settings.tol or 0.1, 0.1))
    cost = iteration_cost(stated) * _PER_DIGIT * digits
    return Route(summary, functools.partial(solve_termwise, stated), cost)
