"""How much x still moves. An error that shrinks by 1/k per iteration is k times that pace.

A residual cannot tell this: it is small wherever the objective is nearly flat.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._base.batch import Scalar, eps_of, flatten, largest, norm, ratio
from .._base.rounding import STEP_ULPS

_LANDMARK_SPACING = 1.3  # so the recent past is the last 23 to 41% of the run, or one check
_WORST_ENTRY = 10  # times the root mean square
_LEAST_RANGE = 0.01  # of the entries' size, for an x that is nearly constant


class Trail:
    """The recent past of x. Moves are root mean squares, as a share of the range of x."""

    recent_move: Tensor
    _range: Tensor

    def __init__(self, batch_ndim: int) -> None:
        self._batch_ndim = batch_ndim
        self._landmarks: list[tuple[int, Tensor]] = []

    def mark(self, done: int, x: Tensor) -> None:
        """Remember x, if it is far enough from the last landmark, without measuring anything."""
        if not self._landmarks or done >= _LANDMARK_SPACING * self._landmarks[-1][0]:
            self._landmarks = [*self._landmarks[-1:], (done, x)]

    def visit(self, done: int, x: Tensor, length: Tensor, most: Scalar = math.inf) -> None:
        """Measure `recent_move` at x.

        `length` is the norm of x, or stands in for it. `most`, a norm too, caps the range.
        """
        flat = flatten(x, self._batch_ndim)
        self._root_count = max(1, flat.shape[-1]) ** 0.5
        least = _LEAST_RANGE * length / self._root_count
        self._done, self._range = done, largest(flat - flat[..., :1]).fmax(least)
        self._range = self._range.clamp(max=most / self._root_count)
        self.mark(done, x)
        then, there = self._landmarks[0]
        self.recent_move = self.share(x - there) if then < done else length + math.inf

    def share(self, move: Tensor) -> Tensor:
        """The size of a move as a share of the range; one entry counts if it is far larger."""
        flat = flatten(move, self._batch_ndim)
        typical = norm(move, self._batch_ndim) / self._root_count
        return ratio(typical.maximum(largest(flat) / _WORST_ENTRY), self._range)

    def pace(self, last_step: Tensor, extent: Tensor) -> Tensor:
        """The move per iteration. Rounding moves x to and fro, which the longer view cancels.

        `extent` is the data's norm in units of x, whose rounding reaches even a zero x.
        """
        then, there = self._landmarks[0]
        size = ratio(extent / self._root_count, self._range).maximum(self.share(there))
        rounding = STEP_ULPS * eps_of(there) * size
        steady = (self.recent_move - rounding) / max(1, self._done - then)
        return torch.minimum(self.share(last_step), steady)
