"""The rough guesses of a problem's units from which the iterates of trained networks start."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from ..._base.batch import norm, positive_or, spread, total
from ..problem import Block, Problem
from ..scales import PROX_MOVE, Scales, first_sizes, least_positive, penalty_for, slopes_of

_PROX_ROUNDS = 4
_PROX_RETREAT = 1000  # shortens a step that shrank the whole probe to zero


def _differenced_slopes(block: Block, probe: Tensor) -> Tensor:
    """The nonsmooth term's slopes, from proxes at two steps. It misses most kinks but l1's."""
    size = norm(probe, block.batch_ndim)
    step = positive_or(size, 1.0)
    for _ in range(_PROX_ROUNDS):
        moves = [block.prox(probe, spread(factor * step, probe)) for factor in (1, 0.5)]
        slopes = (2 * (moves[0] - moves[1]) / spread(step, probe)).abs()
        slope = norm(slopes, block.batch_ndim)
        wiped_out = (slope == 0) & (norm(moves[0], block.batch_ndim) == 0)
        aimed = positive_or(PROX_MOVE * size / slope, step)
        step = torch.where(wiped_out, step / _PROX_RETREAT, aimed)
    return slopes


@torch.no_grad()
def released_scales(problem: Problem) -> Scales:
    """Each block's slope is the flattest of any entry, and no slope is too steep to count."""
    batch, batch_ndim = problem.batch(), problem.batch_ndim
    lipschitz, given = first_sizes(problem, with_misfits=False)
    size, norms, flattest = positive_or(given, 1.0), [], []
    for block in problem.blocks:
        parts = slopes_of(block, size, _differenced_slopes)
        flattest.append(least_positive(total(parts), batch_ndim) / block.gain)
        norms.append(sum((norm(part, batch_ndim) for part in parts), batch))
    penalty = penalty_for(problem, norms, size)
    least = positive_or(functools.reduce(torch.minimum, flattest), penalty * size)
    slopes = tuple(least * block.gain for block in problem.blocks)
    return Scales(size, penalty, lipschitz, slopes, batch + math.inf, batch, is_released=True)
