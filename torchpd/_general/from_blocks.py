"""The problem of `LALM` or `LADMM` as pieces, and the way back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._methods.problem import Block, Problem
from .._solution import Solution
from .._sums.pieces import Piece, Pieces, Start
from .._torch.objective import Values
from ..operators._diagonal import number_of
from ..terms import Equal
from .assembly import StatedBlocks
from .objective import values_of_pieces
from .routing import snapped, with_snapped_variables
from .stating import IDENTITY, piece_of


def _pieces(block: Block, blocks: Sequence[Block], *terms: Any) -> list[Piece]:
    """Returns those of terms of one block's variable, in a sum over the variables of `blocks`."""
    found = []
    for term in terms:
        for summand in term.torchpd_summands() if term else ():
            with torch.no_grad():
                zero = torch.zeros_like((summand.operator or IDENTITY)(block.zero))
            piece = piece_of(summand, zero)
            operators = [piece.operators[0] if other is block else None for other in blocks]
            found.append(piece._replace(operators=tuple(operators)))
    return found


def _constraint(problem: Any) -> Piece:
    operators = tuple([block.operator for block in problem.blocks])
    return Piece(Equal(problem.b), operators, None, torch.zeros_like(problem.b))


def values_of_blocks(
    problem: Problem, found: Sequence[Tensor], dual: Tensor, is_solution: bool
) -> Values:
    """Returns the objective and the Lagrangian, as those of the terms and the constraint.

    `found` may start with an empty y that has no block.
    """
    blocks, variables = problem.blocks, found[-len(problem.blocks) :]
    pieces, duals = [_constraint(problem)], [dual]
    for block, x in zip(blocks, variables, strict=True):
        own = _pieces(block, blocks, block.term, block.smooth)
        with torch.no_grad():  # of the term with a prox; those of smooth ones are not read
            slope = block.gradient(x.to(block.zero)) - block.operator.adjoint(dual.to(block.zero))
        pieces, duals = pieces + own, duals + [slope] * len(own)
    stated = Pieces("", (block.zero,), block.batch_ndim, tuple(pieces))
    return values_of_pieces(stated, variables, duals, is_solution)


class Restated:
    """The problem min f(y) + g(z) + h(z) subject to By + Cz = b, as a sum of pieces.

    If B is a number and f is given, y = (b − Cz) / B is substituted, and f becomes a term of z.
    Otherwise the constraint is a piece of its own, unless there is none.
    """

    def __init__(self, stated: StatedBlocks) -> None:
        self.problem = stated.problem
        blocks, b = self.problem.blocks, self.problem.b
        first, last = blocks[0], blocks[-1]
        self.is_free = first is last and number_of(last.operator) == 0
        self.factor: Any = (
            first is not last and first.term is not None and number_of(first.operator)
        )
        if self.factor:
            f, blocks = first.term.shifted(b / -self.factor) if stated.has_b else first.term, [last]
            links = _pieces(last, blocks, f @ (last.operator * (-1 / self.factor)))
        else:
            links = [] if self.is_free else [_constraint(self.problem)]
        pieces = [p for own in blocks for p in _pieces(own, blocks, own.term, own.smooth)]
        zeros = tuple([block.zero for block in blocks])
        self.pieces = Pieces(stated.algorithm, zeros, last.batch_ndim, (*pieces, *links))

    def start(self, variables: Sequence[Any], dual: Tensor | None) -> Start:
        """Returns the pieces' start. The constraint's dual gives that of the last piece."""
        own = variables[-len(self.pieces.zeros) :]
        duals: list[Tensor | None] = [None] * len(self.pieces.pieces)
        is_smooth = self.factor and self.problem.blocks[0].quadratic
        if dual is not None and not (self.is_free or is_smooth):
            duals[-1] = -self.factor * dual if self.factor else dual
        return Start(None if any(x is None for x in own) else own, duals)

    def variables(self, own: Sequence[Tensor]) -> Sequence[Tensor]:
        """Returns those of the blocks, from those of the pieces."""
        if not self.factor:
            return own
        return (self.problem.b - self.problem.blocks[1].operator(own[0])) / self.factor, own[0]

    def dual(self, variables: Sequence[Tensor], duals: Sequence[Tensor]) -> Tensor:
        """Returns that of the constraint, from the blocks' variables and the pieces' duals."""
        if not self.factor:
            return torch.zeros_like(self.problem.b) if self.is_free else duals[-1]
        quadratic = self.problem.blocks[0].quadratic
        return (-duals[-1] if quadratic is None else quadratic.gradient(variables[0])) / self.factor

    def restored(self, found: Solution, tol: float) -> Solution:
        """Returns the pieces' solution as that of the blocks, exactly on its terms' kinks."""
        found = with_snapped_variables(self.pieces, found, tol)
        x = self.variables(found.x)
        dual, term = self.dual(x, found.dual), self.problem.blocks[0].term
        if self.factor:
            x = snapped(term, x[0], -self.factor * dual, tol, self.problem.batch_ndim), x[1]
        return found._replace(x=x, dual=dual)
