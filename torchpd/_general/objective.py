"""The objective of a general problem."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.batch import dot, flatten, norm, positive_or, spread
from .._methods.problem import Block, Problem
from .._solution import NoObjective
from .._torch.objective import Values
from ..terms import Smooth
from ..terms._base import Term

_SUMMED = "the objective needs one value per problem; let the smooth term keep the batch dimensions"


def _value(term: Term | None, block: Block, x: Tensor) -> Tensor | float:
    if term is None:
        return 0.0
    kind = type(term) if term.torchpd_is_built_in() else Term  # a subclass may have another prox
    value, batch = kind.torchpd_addends(term, x), x.shape[: block.batch_ndim]
    if value.ndim < len(batch):
        if batch.numel() > 1:
            raise NoObjective(_SUMMED)
        return value.sum()
    return flatten(value, len(batch)).sum(-1)


def _held(block: Block, x: Tensor, dual: Tensor) -> Tensor | float:
    """The exact term, with the work that its slope does when the data moves its domain."""
    if block.nonsmooth is None or isinstance(block.term, Smooth):
        return _value(block.term, block, x)
    with torch.no_grad():
        slope = block.operator.adjoint(dual) - block.gradient(x)
        step = positive_or(norm(x, block.batch_ndim) / norm(slope, block.batch_ndim), 1.0)
    moved = block.prox(x + spread(step, x) * slope, spread(step, x))
    return _value(block.term, block, moved) - dot(slope, moved, block.batch_ndim)


def values_of(problem: Problem, found: Sequence[Tensor], dual: Tensor, solves: bool) -> Values:
    pairs = [(b, x.to(b.zero.dtype)) for b, x in zip(problem.blocks, found, strict=True)]
    parts = (_value(term, block, x) for block, x in pairs for term in (block.term, block.smooth))
    objective, dtype = problem.batch() + sum(parts), torch.promote_types(dual.dtype, torch.float32)
    if not solves:
        return Values(objective.to(dtype), None)
    fixed, dual = [x.detach() for _, x in pairs], dual.detach().to(objective.dtype)
    total = -dot(dual, problem.violation(problem.point(tuple(fixed)).images), problem.batch_ndim)
    for block, x in zip(problem.blocks, fixed, strict=True):
        total = total + _value(block.smooth, block, x) + _held(block, x, dual)
    return Values(objective.to(dtype), total.to(dtype))
