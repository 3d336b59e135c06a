"""The objective of a sum of pieces, and the Lagrangian that gives its gradient."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.batch import dot, eps_of, flatten, norm, positive_or, spread
from .._base.rounding import SUM_ULPS
from .._solution import NoObjective
from .._sums.pairs import as_pairs
from .._sums.pieces import Pieces
from .._torch.objective import Values
from ..terms import Proximable, Smooth
from ..terms._base import Term
from ..terms._logarithms import Logarithmic

_SUMMED = "the objective needs one value per problem; let the smooth term keep the batch dimensions"


def _value(term: Term, x: Tensor, batch_ndim: int) -> Tensor:
    """Returns the term's value for each problem."""
    kind = type(term) if term.torchpd_is_built_in() else Term  # a subclass may have another prox
    value = kind.torchpd_addends(term, x)
    if value.ndim >= batch_ndim:
        return flatten(value, batch_ndim).sum(-1)
    if x.shape[:batch_ndim].numel() > 1:
        raise NoObjective(_SUMMED)
    return value.sum()


def _lagrangian(term: Term, x: Tensor, subgradient: Tensor, batch_ndim: int) -> Tensor:
    """Returns the term's value, with the derivative by its data that the optimal value has.

    A kink or a bound moves with the data. So the term is read at a prox that equals x and follows
    that move, and the subgradient times the move is added.
    """
    if isinstance(term, Smooth) or not isinstance(term, Proximable):
        return _value(term, x, batch_ndim)
    with torch.no_grad():
        step = spread(positive_or(norm(x, batch_ndim) / norm(subgradient, batch_ndim), 1.0), x)
        v, margin = x + step * subgradient, SUM_ULPS * eps_of(x)
        # Exactly on a kink, autograd would mix the two sides' derivatives.
        for _ in range(2):  # the first move may end on one
            v = v + term.torchpd_kink_side(v, step, margin * v.abs())
    moved = term.prox(v, step)
    return _value(term, moved, batch_ndim) + dot(subgradient, x - moved, batch_ndim)


def values_of_pieces(
    stated: Pieces, found: Sequence[Tensor], duals: Sequence[Tensor], is_solution: bool
) -> Values:
    """Returns the objective at the variables `found`, and at a solution the Lagrangian."""
    zero, count = stated.zeros[0], stated.batch_ndim
    variables = [as_pairs(x, count).to(zero) for x in found]
    objective = lagrangian = zero.new_zeros(zero.shape[:count])
    for piece, dual in zip(stated.pieces, duals, strict=True):
        term, argument = piece.term, piece.argument(variables)
        if isinstance(term, Logarithmic):  # rounding may leave the argument outside the domain
            argument = argument.relu()
        objective = objective + _value(term, argument, count)
        if is_solution:
            argument = piece.argument([x.detach() for x in variables])
            lagrangian = lagrangian + _lagrangian(term, argument, -dual.detach().to(zero), count)
    return Values(objective, lagrangian if is_solution else None)
