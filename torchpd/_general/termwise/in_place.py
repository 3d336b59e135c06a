"""The iteration on the CPU where nothing is recorded: in place, and by kernels where they apply."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._base.batch import spread
from .splitting import Splitting
from .twins import stencil_of
from .update import STRETCH, Update


class _Piece:
    """Within a stretch, `w` and `a` still lack `felt`, the image of the last move."""

    def __init__(self, problem: Splitting, index: int, like: Tensor) -> None:
        self.operator, self.prox = problem.links[index].operator, problem.proxes[index]
        self.batch, count = like.shape[: problem.batch_ndim], problem.batch_ndim
        self.stencil = stencil_of(self.operator, problem.zero, like, count)
        self.ones = like.new_ones(self.batch.numel()).numpy()

    def rows(self, tensor: Tensor) -> np.ndarray:
        return tensor.contiguous().numpy().reshape(len(self.ones), -1)

    def begin(self, a: Tensor, u: Tensor, penalty: Tensor, slope: Tensor) -> None:
        self.a, self.w = (t.clone(memory_format=torch.contiguous_format) for t in (a, u))
        self.felt, self.slope, step = torch.zeros_like(self.a), slope, 1 / penalty
        self.step, self.weight = spread(step, a), spread(penalty, slope)
        self.penalties = self.rows(penalty).ravel()
        self.w_rows, self.felt_rows, self.slope_rows = map(self.rows, (self.w, self.felt, slope))

    def push(self) -> None:
        self.a.sub_(self.felt)
        self.w.sub_(self.felt)
        self.w.add_(self.a - self.prox(self.a + self.w, self.step), alpha=STRETCH)
        if self.stencil:
            self.stencil.add_adjoint(self.w_rows, self.penalties, self.slope_rows)
        else:
            self.slope.addcmul_(self.weight, self.operator.adjoint(self.w))

    def feel(self, move: Tensor) -> None:
        if self.stencil:
            self.stencil.apply(self.rows(move), self.ones, self.felt_rows)
        else:
            self.felt.copy_(self.operator(move))


Stretch = Callable[..., tuple[Tensor, tuple[Tensor, ...]]]


def _stretch(
    pieces: Sequence[_Piece],
    update: Update,
    x: Tensor,
    parts: Sequence[tuple[Tensor, Tensor, Tensor]],
    count: int,
) -> tuple[Tensor, tuple[Tensor, ...]]:
    slope, held = x.new_empty(x.shape), None
    for piece, (a, u, penalty) in zip(pieces, parts, strict=True):
        piece.begin(a, u, penalty, slope)
    for _ in range(count):
        slope.copy_(update.slope(x))
        for piece in pieces:
            piece.push()
        move, held = update.move(x, slope, held)
        x = x - move
        for piece in pieces:
            piece.feel(move)
    return x, tuple([piece.w.sub_(piece.felt) for piece in pieces])


def in_place(problem: Splitting, arguments: Sequence[Tensor]) -> Stretch:
    """From x and each piece's argument, multiplier and penalty, to x and the multipliers."""
    return functools.partial(_stretch, [_Piece(problem, *pair) for pair in enumerate(arguments)])
