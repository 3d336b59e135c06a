"""First guesses of a problem's units, from which default penalties and rounding floors follow."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.batch import Scalar, fixed_noise, flatten, norm, on_grid, positive_or, ratio, spread
from .problem import Block, Problem

_SECANT_LENGTH = 0.01  # short enough to see local curvature, long enough for float32
_SECANT_ROUNDS = 3  # of power iteration; backtracking corrects the rest
_PROX_MOVE = 0.1  # of the probe: far above rounding, yet rarely across a kink
_PROX_ROUNDS = 4
_PROX_RETREAT = 1000  # shortens a step that shrank the whole probe to zero


class Scales(NamedTuple):
    """One value per problem. All change with the data's scale as the solution does."""

    size: Tensor  # of Aᵢxᵢ
    penalty: Tensor  # ‖λ‖ / size
    lipschitz: Tensor  # of the last block's smooth term, or a first guess for backtracking
    least_multiplier: Tensor  # that balances the flattest entry with any slope
    steepest: Tensor  # slopes count up to this size; steeper ones only pin their entry

    def curvature(self, block: Block) -> Scalar:
        """A Lipschitz constant of the block's whole gradient."""
        return block.quadratic_lipschitz + (0 if block.smooth is None else self.lipschitz)


def capped(slopes: Tensor, steepest: Tensor) -> Tensor:
    return torch.minimum(slopes.abs(), spread(steepest, slopes))


def _unit_probe(block: Block) -> Tensor:
    noise = fixed_noise(block.zero, block.batch_ndim)
    return ratio(noise, spread(norm(noise, block.batch_ndim), noise))


def _least(values: Tensor, batch_ndim: int) -> Tensor:
    """Each problem's smallest positive entry; infinite without any."""
    flat = torch.nn.functional.pad(flatten(values, batch_ndim), (0, 1))
    return positive_or(flat, math.inf).amin(-1)


def _secant(block: Block) -> Tensor:
    """A lower estimate of an unknown Lipschitz constant."""
    assert block.smooth is not None
    base, direction = block.smooth.gradient(block.center), _unit_probe(block)
    unit = positive_or(_least(block.center.abs(), block.batch_ndim), 1.0)
    for _ in range(_SECANT_ROUNDS):
        move = _SECANT_LENGTH * spread(unit, direction) * direction
        change = block.smooth.gradient(block.center + move) - base
        length = norm(change, block.batch_ndim)
        direction = ratio(change, spread(length, change))
    return on_grid(positive_or(length / (_SECANT_LENGTH * unit), 1.0))


def _prox_slopes(block: Block, probe: Tensor, steepest: Tensor) -> Tensor:
    """The magnitudes of the nonsmooth term's subgradient near `probe`; zero for a set."""
    size = norm(probe, block.batch_ndim)
    step = positive_or(size, 1.0)
    for _ in range(_PROX_ROUNDS):
        moves = [block.prox(probe, spread(factor * step, probe)) for factor in (1, 0.5)]
        slopes = capped(2 * (moves[0] - moves[1]) / spread(step, probe), steepest)
        slope = norm(slopes, block.batch_ndim)
        wiped_out = (slope == 0) & (norm(moves[0], block.batch_ndim) == 0)
        aimed = positive_or(_PROX_MOVE * size / slope, step)
        step = torch.where(wiped_out, step / _PROX_RETREAT, aimed)
    return slopes


@torch.no_grad()
def estimate_scales(problem: Problem, steepest: Scalar = math.inf) -> Scales:
    batch, batch_ndim, last = problem.batch(), problem.batch_ndim, problem.blocks[-1]
    cap = batch + steepest
    lipschitz = _secant(last) if last.lipschitz is None else batch + last.lipschitz
    sizes = [batch if problem.b is None else batch + norm(problem.b, batch_ndim)]
    for block in problem.blocks:
        curvature = batch + block.quadratic_lipschitz + (lipschitz if block is last else 0)
        step = spread(positive_or(1 / curvature, 0.0), block.zero)
        guess = block.prox(block.center - step * block.gradient(block.center), step)
        sizes.append(norm(guess, batch_ndim) * block.gain)
    size = positive_or(functools.reduce(torch.fmax, sizes), 1.0)
    multiplier = least = batch + math.inf
    for block in problem.blocks:
        probe = spread(size / block.gain, block.zero) * _unit_probe(block)
        # Around a center other than zero, the domain is known to hold only a short move.
        inside = block.center * (1 + _PROX_MOVE * _unit_probe(block))
        at = torch.where(spread(norm(inside, batch_ndim) > 0, inside), inside, probe)
        parts = [capped(block.gradient(at), cap)]
        term = block.nonsmooth
        if term is not None and not (block.is_built_in and term.torchpd_is_set()):
            parts.append(_prox_slopes(block, probe, cap))
        slope = sum((norm(part, batch_ndim) for part in parts), batch)
        # Aᵢᵀλ is a subgradient of every block, so the flattest one bounds λ.
        multiplier = torch.minimum(multiplier, positive_or(slope / block.gain, math.inf))
        least = torch.minimum(least, _least(sum(parts[1:], parts[0]), batch_ndim) / block.gain)
    penalty = on_grid(positive_or(multiplier / size, 1.0))
    return Scales(size, penalty, lipschitz, positive_or(least, penalty * size), cap)
