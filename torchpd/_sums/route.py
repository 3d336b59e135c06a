"""From pieces to the matrix-free iteration, and from its end to a solution."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.batch import norm, positive_or, power_of_two, select, spread
from .._base.host import widest_float
from .._base.memory import require_arrays
from .._base.part import converted
from .._methods.guards import has_solution
from .._methods.loop import iterate
from .._methods.settings import Settings
from .._solution import Callback, Solution, Status, report
from .._torch.frozen_schedule import explain_missing_gradient
from .._torch.layer import poison
from ..terms import Smooth, SquaredDistance
from .derivative.active_set import Resume, ever_finer
from .derivative.rule import Derivative
from .iteration import Termwise
from .optimality import Candidate
from .pieces import Pieces, Route, Start
from .splitting import Splitting, is_split, is_vector, link_of, lipschitz_of, splitting_of

# Nanoseconds of an iteration, per piece and per entry of its argument; the iterations per digit.
_PER_PIECE, _PER_ENTRY, _PER_DIGIT = 5e4, 2.0, 150
_LEAST_ARRAYS = 5  # per piece
_SOFTER = 0.15  # the penalties rise as kinks are found, which fixed backward steps need not do
_OTHER_START = (
    "with tol > 0 the learned steps start from the data, but with tol=0, as in fit_schedule, from "
    "zero; if they were trained that way, pass zeros shaped like x as warm_start"
)


def first_guess(stated: Pieces) -> Tensor:
    """The data of the first piece that has any, taken back to x."""
    (zero,), count = stated.zeros, stated.batch_ndim
    for piece in stated.pieces:
        target = piece.term.target if type(piece.term) is SquaredDistance else 0.0
        if isinstance(target, Tensor) or piece.offset is not None:
            A = link_of(piece).operator
            data = piece.zero + target - (0 if piece.offset is None else piece.offset)
            back = A.adjoint(data)
            with torch.no_grad():
                share = positive_or((norm(back, count) / norm(A(back), count)).square(), 0.0)
            return zero + spread(power_of_two(share), zero) * back
    return zero


def _resumed(kind: type[Termwise], last: Candidate) -> Resume:
    def resume(problem: Splitting, settings: Settings, past: Tensor) -> Solution:
        nonlocal last
        x, subgradients, penalties = converted(
            (last.x, tuple(last.subgradients), tuple(last.penalties)), lambda t: t.to(problem.zero)
        )
        found = iterate(
            kind(problem, x, subgradients, settings, penalties, past=past),
            problem.batch(),
            least=past,
        )
        last = found.x
        return found._replace(x=last.x, dual=last.subgradients)  # type: ignore[arg-type]

    return resume


def solve_termwise(
    stated: Pieces, start: Start, settings: Settings, callback: Callback | None = None
) -> Solution:
    (zero,), count = stated.zeros, stated.batch_ndim
    require_arrays(_LEAST_ARRAYS, [piece.zero.shape for piece in stated.pieces], zero, stated.layer)
    split = [index for index, piece in enumerate(stated.pieces) if is_split(piece, count)]
    origin = start.variables[0].to(zero) if start.variables else None
    if origin is None and settings.factors is not None and settings.tol:
        warnings.warn(f"{stated.layer}: {_OTHER_START}", stacklevel=2)

    def slope_of(index: int) -> Tensor | None:
        piece, dual = stated.pieces[index], start.duals[index] if start.duals else None
        if dual is None and origin is not None and isinstance(piece.term, Smooth):
            return piece.term.gradient(piece.argument([origin])).detach().nan_to_num(0.0, 0.0, 0.0)
        return None if dual is None else -dual.to(zero)

    slopes = list(map(slope_of, split))

    def presented(found: Solution, x: Tensor, slopes: Sequence[Tensor]) -> Solution:
        own = dict(zip(split, slopes, strict=True))
        parts = [
            -own[index] if index in own else -piece.term.gradient(piece.argument([x]))  # type: ignore
            for index, piece in enumerate(stated.pieces)
        ]
        broken = found.status == int(Status.NOT_FINITE)
        kept = has_solution(found.status) | broken
        x, *parts = (poison(broken, select(kept, part, part.detach())) for part in (x, *parts))
        return Solution((x,), tuple(parts), *found[2:])  # type: ignore[arg-type]

    def plainly(found: Solution) -> Solution:
        return presented(found, found.x.x, found.x.subgradients)

    recorded = torch.is_grad_enabled()
    with torch.set_grad_enabled(recorded and settings.unrolled):
        problem = splitting_of(stated, may_sync=settings.tol > 0)
        method = Termwise(
            problem, first_guess(stated) if origin is None else origin, slopes, settings
        )
        is_narrow = settings.converges and zero.dtype != widest_float(zero.device)
        method.may_widen = is_narrow and all(p.torchpd_is_built_in() for p in stated.parts())
        shown = callback and (lambda step: callback(plainly(step)))
        found = iterate(method, zero.new_zeros(zero.shape[:count]), shown)
    if method.may_widen and method.errors.needs_digits.any():
        found = solve_termwise(stated.to(torch.float64), start, settings, callback)
        x, dual, residual = converted((found.x, found.dual, found.residual), torch.Tensor.float)
        return found._replace(x=x, dual=dual, residual=residual)
    report(stated.layer, found.status, found.residual, settings.tol, settings.on_failure)
    is_built_in = all(part.torchpd_is_built_in() for part in stated.parts())
    is_constant = is_built_in and not stated.learned() and settings.factors is None
    if settings.unrolled or not recorded or is_constant:
        return plainly(found)
    solved = found._replace(x=found.x.x, dual=found.x.subgradients)
    softer = [_SOFTER * beta for beta in found.x.penalties]
    guesses = functools.partial(
        ever_finer, solved, _resumed(type(method), found.x), settings, penalties=softer
    )
    x, *attached = Derivative(stated, solved, settings, guesses, problem.bounds).attached()
    return presented(found, explain_missing_gradient(x, settings.factors), tuple(attached))


def termwise_route(stated: Pieces, tol: float) -> Route | None:
    """None if a smooth term needs backtracking, or if matrices allow exact updates instead."""
    if len(stated.zeros) > 1 or not stated.pieces or is_vector(stated):
        return None
    count = stated.batch_ndim
    smooth = [piece for piece in stated.pieces if not is_split(piece, count)]
    if any(lipschitz_of(piece, count) is None for piece in smooth):
        return None
    entries = sum(piece.zero.numel() for piece in stated.pieces)
    cost = (_PER_PIECE * len(stated.pieces) + _PER_ENTRY * entries) * _PER_DIGIT
    summary = (
        f"Algorithm 2, matrix-free, with a penalty for each of {len(stated.pieces) - len(smooth)} "
        "terms; the x-update is one fast transform"
    )
    return Route(
        summary, cost * -math.log10(min(tol or 0.1, 0.1)), functools.partial(solve_termwise, stated)
    )
