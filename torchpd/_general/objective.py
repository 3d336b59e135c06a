"""The objective of a general problem."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.batch import dot, flatten, norm, positive_or, spread
from .._methods.problem import Problem
from .._solution import NoObjective
from .._sums.pairs import as_pairs
from .._sums.pieces import Pieces
from .._torch.objective import Values
from ..terms import Proximable, Smooth
from ..terms._base import Term
from ..terms._logarithms import Logarithmic

_ULPS = 16
_SUMMED = "the objective needs one value per problem; let the smooth term keep the batch dimensions"


def _value(term: Term, x: Tensor, batch_ndim: int) -> Tensor:
    kind = type(term) if term.torchpd_is_built_in() else Term  # a subclass may have another prox
    value, batch = kind.torchpd_addends(term, x), x.shape[:batch_ndim]
    if value.ndim < len(batch):
        if batch.numel() > 1:
            raise NoObjective(_SUMMED)
        return value.sum()
    return flatten(value, len(batch)).sum(-1)


def _held(term: Term, x: Tensor, slope: Tensor, batch_ndim: int) -> Tensor:
    """The term, with the work that its slope does when the data moves its domain."""
    if isinstance(term, Smooth) or not isinstance(term, Proximable):
        return _value(term, x, batch_ndim)
    with torch.no_grad():
        step = spread(positive_or(norm(x, batch_ndim) / norm(slope, batch_ndim), 1.0), x)
        v = x + step * slope
        # Exactly on a kink, autograd would mix the two sides' derivatives.
        for _ in range(2):  # the first move may end on one
            v = v + term.torchpd_kink_side(v, step, _ULPS * torch.finfo(v.dtype).eps * v.abs())
    moved = term.prox(v, step)
    return _value(term, moved, batch_ndim) + dot(slope, x - moved, batch_ndim)


def values_of(problem: Problem, found: Sequence[Tensor], dual: Tensor, solves: bool) -> Values:
    pairs = [(b, x.to(b.zero.dtype)) for b, x in zip(problem.blocks, found, strict=True)]
    count, dtype = problem.batch_ndim, torch.promote_types(dual.dtype, torch.float32)
    terms = [(term, b, x) for b, x in pairs for term in (b.term, b.smooth) if term is not None]
    objective = problem.batch() + sum(_value(term, x, count) for term, _, x in terms)
    if not solves:
        return Values(objective.to(dtype), None)
    fixed, dual = [x.detach() for _, x in pairs], dual.detach().to(objective.dtype)
    total = -dot(dual, problem.violation(problem.point(tuple(fixed)).images), count)
    for term, block, x in terms:
        with torch.no_grad():
            slope = block.operator.adjoint(dual) - block.gradient(x)
        total = total + _held(term, x.detach(), slope, count)
    return Values(objective.to(dtype), total.to(dtype))


def values_of_pieces(stated: Pieces, x: Tensor, duals: Sequence[Tensor], solves: bool) -> Values:
    x, count = as_pairs(x, stated.batch_ndim).to(stated.zeros[0].dtype), stated.batch_ndim
    objective = total = x.new_zeros(x.shape[:count])
    for piece, dual in zip(stated.pieces, duals, strict=True):
        term, argument = piece.term, piece.argument([x])
        if isinstance(term, Logarithmic):  # rounding may leave the argument outside the domain
            argument = argument.relu()
        objective = objective + _value(term, argument, count)
        if solves:
            slope = -dual.detach().to(x.dtype)
            total = total + _held(term, piece.argument([x.detach()]), slope, count)
    return Values(objective, total if solves else None)
