"""First guesses of a problem's units, from which default penalties and rounding floors follow."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.batch import Scalar, fixed_noise, norm, on_grid, positive_or, ratio, spread
from .problem import Block, Problem


class Scales(NamedTuple):
    """One value per problem. All change with the data's scale as the solution does."""

    size: Tensor  # of Aᵢxᵢ
    penalty: Tensor  # ‖λ‖ / size
    lipschitz: Tensor  # of the last block's smooth term, or a first guess for backtracking

    def curvature(self, block: Block) -> Scalar:
        """A Lipschitz constant of the block's whole gradient."""
        return block.quadratic_lipschitz + (0 if block.smooth is None else self.lipschitz)


def _unit_probe(block: Block) -> Tensor:
    noise = fixed_noise(block.zero, block.batch_ndim)
    return ratio(noise, spread(norm(noise, block.batch_ndim), noise))


def _secant(block: Block, batch: Tensor) -> Tensor:
    """A lower estimate of an unknown Lipschitz constant."""
    assert block.smooth is not None
    base, direction = block.smooth.gradient(block.zero), _unit_probe(block)
    for _ in range(3):
        change = block.smooth.gradient(0.01 * direction) - base
        batch = norm(change, block.batch_ndim)
        direction = ratio(change, spread(batch, change))
    return on_grid(positive_or(100 * batch, 1.0))


def _prox_slope(block: Block, probe: Tensor) -> Tensor:
    """The size of the nonsmooth term's subgradient near `probe`; zero for a set."""
    size = norm(probe, block.batch_ndim)
    step = positive_or(size, 1.0)
    for _ in range(4):  # look for a step that moves the probe by about a tenth
        moves = [block.prox(probe, spread(factor * step, probe)) for factor in (1, 0.5)]
        slope = 2 * norm(moves[0] - moves[1], block.batch_ndim) / step
        wiped_out = (slope == 0) & (norm(moves[0], block.batch_ndim) == 0)
        step = torch.where(wiped_out, step / 1000, positive_or(0.1 * size / slope, step))
    return slope


@torch.no_grad()
def estimate_scales(problem: Problem) -> Scales:
    batch, batch_ndim, last = problem.batch(), problem.batch_ndim, problem.blocks[-1]
    lipschitz = _secant(last, batch) if last.lipschitz is None else batch + last.lipschitz
    sizes = [batch if problem.b is None else batch + norm(problem.b, batch_ndim)]
    for block in problem.blocks:
        curvature = batch + block.quadratic_lipschitz + (lipschitz if block is last else 0)
        step = spread(positive_or(1 / curvature, 0.0), block.zero)
        guess = block.prox(-step * block.gradient(block.zero), step)
        sizes.append(norm(guess, batch_ndim) * block.squared_norm**0.5)
    size = positive_or(functools.reduce(torch.fmax, sizes), 1.0)
    multiplier = batch + math.inf
    for block in problem.blocks:
        probe = spread(size / block.squared_norm**0.5, block.zero) * _unit_probe(block)
        slope = norm(block.gradient(probe), batch_ndim)
        if block.nonsmooth is not None:
            slope = slope + _prox_slope(block, probe)
        # Aᵢᵀλ is a subgradient of every block, so the flattest one bounds λ.
        multiplier = torch.minimum(
            multiplier, positive_or(slope / block.squared_norm**0.5, math.inf)
        )
    return Scales(size, on_grid(positive_or(multiplier / size, 1.0)), lipschitz)
