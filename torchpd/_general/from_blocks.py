"""The problem of `LALM` or `LADMM` as pieces, and the way back."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._methods.problem import Block, Problem
from .._solution import Solution
from .._sums.pieces import Piece, Pieces, Start
from ..operators import Scaling
from ..terms import Equal
from ..terms._algebra import Summand
from .routing import sharpened, snapped
from .stating import piece_of


def _number(block: Block) -> float | None:
    """That which its operator multiplies by."""
    A = block.operator
    return A.factor if isinstance(A, Scaling) and isinstance(A.factor, float) else None


class Restated:
    """Where B is a number, y is a function of z, and f a term of that."""

    def __init__(self, layer: str, problem: Problem, has_b: bool) -> None:
        (first, last), b = (problem.blocks[0], problem.blocks[-1]), problem.b
        assert b is not None
        self.problem, self.factor = problem, _number(first) if first is not last else None
        self.b, self.is_free = b, first is last and _number(last) == 0
        eliminates = bool(self.factor) and first.term is not None
        blocks, pieces = (last,) if eliminates else problem.blocks, []
        self.factor = self.factor if eliminates else None
        for index, block in enumerate(blocks):
            terms = [term for term in (block.term, block.smooth) if term is not None]
            for summand in (part for term in terms for part in term.torchpd_summands()):
                piece = self._piece(summand, block.zero)
                operators = [piece.operators[0] if i == index else None for i in range(len(blocks))]
                pieces.append(piece._replace(operators=tuple(operators)))
        if self.factor and first.term is not None:
            term = first.term.shifted(b / -self.factor) if has_b else first.term
            summands = (term @ (last.operator * (-1 / self.factor))).torchpd_summands()
            pieces += [self._piece(summand, last.zero) for summand in summands]
        elif not self.is_free:
            pieces.append(
                Piece(
                    Equal(b), tuple(block.operator for block in blocks), None, torch.zeros_like(b)
                )
            )
        self.pieces = Pieces(
            layer, tuple(block.zero for block in blocks), problem.batch_ndim, tuple(pieces)
        )

    @staticmethod
    def _piece(summand: Summand, zero: Tensor) -> Piece:
        with torch.no_grad():
            image = zero if summand.operator is None else torch.zeros_like(summand.operator(zero))
        return piece_of(summand, image)

    def start(self, variables: Sequence[Tensor | None], dual: Tensor | None) -> Start:
        own = variables[-len(self.pieces.zeros) :]
        duals: list[Tensor | None] = [None] * len(self.pieces.pieces)
        is_smooth = self.factor and self.problem.blocks[0].quadratic is not None
        if dual is not None and not (self.is_free or is_smooth):
            duals[-1] = -self.factor * dual if self.factor else dual
        return Start(None if any(x is None for x in own) else own, duals)  # type: ignore[arg-type]

    def variables(self, own: Sequence[Tensor]) -> Sequence[Tensor]:
        """Those of the blocks, from those of the pieces."""
        if not self.factor:
            return own
        return (self.b - self.problem.blocks[1].operator(own[0])) / self.factor, own[0]

    def dual(self, variables: Sequence[Tensor], duals: Sequence[Tensor]) -> Tensor:
        """That of the constraint, from the blocks' variables and the pieces' duals."""
        if not self.factor:
            return torch.zeros_like(self.b) if self.is_free else duals[-1]
        quadratic = self.problem.blocks[0].quadratic
        return (-duals[-1] if quadratic is None else quadratic.gradient(variables[0])) / self.factor

    def restored(self, found: Solution, tol: float) -> Solution:
        found = sharpened(self.pieces, found, tol)
        x = self.variables(found.x)
        dual, term = self.dual(x, found.dual), self.problem.blocks[0].term
        if self.factor:
            x = snapped(term, x[0], -self.factor * dual, tol, self.problem.batch_ndim), x[1]
        return found._replace(x=x, dual=dual)
