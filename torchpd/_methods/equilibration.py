"""Bringing constraint rows of very different size to one size, since they share a penalty."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._base.batch import positive_or, power_of_two, total
from .._base.host import any_true
from ..operators import Dense, Scaling, Sparse
from .problem import Block, Problem

_WIDEST_SPREAD = 32.0  # of row norms that are left alone; the methods cope with that much


def _row_norms(block: Block) -> Tensor | None:
    """The norm of each row of the block's operator, if it is a matrix or a scaling."""
    if isinstance(block.operator, Scaling) and block.is_vector:
        return block.operator(block.zero.new_ones(block.zero.shape[-1])).abs()
    matrix = block.matrix()
    return None if matrix is None else torch.linalg.vector_norm(matrix, dim=-1)


def _scaled(block: Block, factors: Tensor) -> Block:
    """The block with each row of its operator multiplied by its factor."""
    operator = block.operator
    if isinstance(operator, Scaling):
        operator = Scaling(operator(factors))
    elif isinstance(operator, Sparse) and factors.ndim == 1:
        (rows, _), _ = operator.torchpd_entries()
        operator = operator.torchpd_converted(factors[rows].mul)
    else:
        matrix = block.matrix()
        assert matrix is not None
        operator = Dense(factors.unsqueeze(-1) * matrix)
    return Block(operator, block.zero, block.batch_ndim, term=block.term, smooth=block.smooth)


def equilibrated(problem: Problem) -> tuple[Problem, Tensor | None]:
    """The same problem, and the powers of two that its rows were multiplied by, if any."""
    with torch.no_grad():
        norms = [_row_norms(block) for block in problem.blocks]
    known = [part for part in norms if part is not None]
    if not problem.b.numel() or len(known) < len(norms):
        return problem, None
    sizes = total(known)
    least = positive_or(sizes, math.inf).amin(-1, keepdim=True)
    uneven = sizes.amax(-1, keepdim=True) > _WIDEST_SPREAD * least
    if not any_true(uneven):
        return problem, None
    factors = torch.where(uneven, 1 / power_of_two(sizes), 1)
    blocks = tuple(_scaled(block, factors) for block in problem.blocks)
    return Problem(blocks, factors * problem.b), factors
