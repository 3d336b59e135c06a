"""First guesses of a problem's units, from which default penalties and rounding floors follow."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.batch import (
    Scalar,
    eps_of,
    fixed_noise,
    flatten,
    largest,
    norm,
    on_grid,
    positive_or,
    ratio,
    spread,
    total,
)
from .._base.rounding import STEP_ULPS
from ..terms._base import Misfit
from ..terms._sets import Indicator
from .problem import Block, Point, Problem

_SECANT_LENGTH = 0.01  # short enough to see local curvature, long enough for float32
_SECANT_ROUNDS = 3  # of power iteration; backtracking corrects the rest
PROX_MOVE = 0.1  # of the probe: far above rounding, yet rarely across a kink
_STEP_OCTAVES = 5, 6  # in float32 and float64: steps are searched within 2 ** ±(2 ** (this + 1))
_PINNING = 100  # the least of n like slopes is about 1/n of the others; far steeper ones only pin


class Scales(NamedTuple):
    """One value per problem. All change with the data's scale as the solution does."""

    size: Tensor  # of Aᵢxᵢ
    penalty: Tensor  # ‖λ‖ / size
    lipschitz: Tensor  # of the last block's smooth term, or a first guess for backtracking
    slopes: tuple[Tensor, ...]  # per block, of a typical entry that is not pinned
    steepest: Tensor  # slopes count up to this size; steeper ones only pin their entry
    given: Tensor  # `size` where the data or the start has one, which a vanishing x borrows
    is_released: bool  # whether these are the rougher guesses that trained networks depend on

    def curvature(self, block: Block) -> Scalar:
        """A Lipschitz constant of the block's whole gradient."""
        return block.quadratic_lipschitz + (0 if block.smooth is None else self.lipschitz)


def capped(slopes: Tensor, steepest: Tensor) -> Tensor:
    """Their magnitudes, cut off at each problem's `steepest`."""
    return torch.minimum(slopes.abs(), spread(steepest, slopes))


def _unit_probe(block: Block) -> Tensor:
    """A fixed pseudo-random direction of norm 1 in each problem."""
    noise = fixed_noise(block.zero, block.batch_ndim)
    return ratio(noise, spread(norm(noise, block.batch_ndim), noise))


def least_positive(values: Tensor, batch_ndim: int) -> Tensor:
    """Each problem's smallest positive entry; infinite without any."""
    flat = torch.nn.functional.pad(flatten(values, batch_ndim), (0, 1))
    return positive_or(flat, math.inf).amin(-1)


def median_of_positive(values: Tensor, batch_ndim: int) -> Tensor:
    """Of each problem's positive entries; zero without any."""
    flat = torch.nn.functional.pad(flatten(values, batch_ndim), (0, 1))
    return positive_or(flat, math.nan).nanmedian(-1).values.nan_to_num(0)


def _secant(block: Block) -> Tensor:
    """A lower estimate of an unknown Lipschitz constant."""
    assert block.smooth is not None
    base, direction = block.smooth.gradient(block.center), _unit_probe(block)
    unit = positive_or(least_positive(block.center.abs(), block.batch_ndim), 1.0)
    for _ in range(_SECANT_ROUNDS):
        move = _SECANT_LENGTH * spread(unit, direction) * direction
        change = block.smooth.gradient(block.center + move) - base
        length = norm(change, block.batch_ndim)
        direction = ratio(change, spread(length, change))
    return on_grid(positive_or(length / (_SECANT_LENGTH * unit), 1.0))


def _searched_slopes(block: Block, probe: Tensor) -> Tensor:
    """The magnitudes of the nonsmooth term's subgradient near `probe`; zero for a set.

    A longer step moves the prox farther, so bisection finds one that moves it a little.
    """
    batch_ndim, inside = block.batch_ndim, block.project(probe)
    goal = PROX_MOVE * spread(norm(probe, batch_ndim), probe)
    if block.separable:
        goal = goal / max(1, probe.shape[batch_ndim:].numel()) ** 0.5
    exponent, slopes = torch.zeros_like(goal), torch.zeros_like(probe)
    for level in range(_STEP_OCTAVES[probe.dtype == torch.float64], -1, -1):
        step = exponent.exp2()
        move = (block.prox(probe, step) - inside).abs()
        far = ~((move if block.separable else spread(norm(move, batch_ndim), move)) <= goal)
        slopes = torch.where(far, move / step, slopes)
        exponent = exponent + torch.where(far, -1, 1).to(exponent) * 2.0**level
    # A prox that adds and subtracts its shift leaves rounding on entries without a slope.
    slopes = positive_or(slopes, 0.0)
    noise = STEP_ULPS * eps_of(probe) * largest(slopes, batch_ndim)
    return slopes * (slopes > spread(noise, slopes))


def slopes_of(
    block: Block, size: Tensor, of_prox: Callable[[Block, Tensor], Tensor]
) -> list[Tensor]:
    """The magnitudes of the block's gradient and subgradient, where Ax has this size."""
    probe = spread(size / block.gain, block.zero) * _unit_probe(block)
    # Around a center other than zero, the domain is known to hold only a short move.
    inside = block.center * (1 + PROX_MOVE * _unit_probe(block))
    at = torch.where(spread(norm(inside, block.batch_ndim) > 0, inside), inside, probe)
    parts, term = [block.gradient(at).abs()], block.nonsmooth
    # A set has no slopes, even if it is shifted.
    if term is not None and not (
        block.is_built_in and isinstance(term.torchpd_summands()[0].term, Indicator)
    ):
        parts.append(of_prox(block, probe))
    return parts


def first_sizes(problem: Problem, with_misfits: bool) -> tuple[Tensor, Tensor]:
    """The last block's Lipschitz constant, and the size of the Aᵢxᵢ; zero if no data gives one.

    That size is the largest of b, of one proximal gradient step in each block, and of the moves
    that would remove the misfits.
    """
    batch, batch_ndim, last = problem.batch(), problem.batch_ndim, problem.blocks[-1]
    lipschitz = _secant(last) if last.lipschitz is None else batch + last.lipschitz
    sizes = [batch + norm(problem.b, batch_ndim)]
    for block in problem.blocks:
        curvature = batch + block.quadratic_lipschitz + (lipschitz if block is last else 0)
        step = spread(positive_or(1 / curvature, 0.0), block.zero)
        guess = block.prox(block.center - step * block.gradient(block.center), step)
        sizes.append(norm(guess, batch_ndim) * block.gain)
        for term in block.differentiable:
            if with_misfits and isinstance(term, Misfit):
                value = flatten(term.value(block.center), batch_ndim).sum(-1)
                sizes.append((2 * value / curvature).sqrt() * block.gain)
    return lipschitz, positive_or(functools.reduce(torch.fmax, sizes), 0.0)


def penalty_for(problem: Problem, slopes: list[Tensor], size: Tensor) -> Tensor:
    """‖λ‖ / size. Aᵢᵀλ is a subgradient of every block, so the flattest one bounds λ."""
    bounds = [
        positive_or(s / b.gain, math.inf) for s, b in zip(slopes, problem.blocks, strict=True)
    ]
    return on_grid(positive_or(functools.reduce(torch.minimum, bounds) / size, 1.0))


@torch.no_grad()
def estimate_scales(problem: Problem, origin: Point) -> Scales:
    """The scales of a converged solve, which a few huge slopes do not sway."""
    batch_ndim, blocks = problem.batch_ndim, problem.blocks
    lipschitz, given = first_sizes(problem, with_misfits=True)
    given = positive_or(given, norm(origin.variables[-1], batch_ndim) * blocks[-1].gain)
    size, norms, typical = positive_or(given, 1.0), [], []
    for block in blocks:
        parts = slopes_of(block, size, _searched_slopes)
        slopes, count = total(parts), block.zero.shape[batch_ndim:].numel()
        cap = _PINNING * count * least_positive(slopes, batch_ndim)
        norms.append(sum((norm(capped(part, cap), batch_ndim) for part in parts), problem.batch()))
        typical.append(median_of_positive(slopes * (slopes <= spread(cap, slopes)), batch_ndim))
    penalty, pairs = penalty_for(problem, norms, size), list(zip(blocks, typical, strict=True))
    # A block without slopes of its own gets the other's through the multipliers.
    multiplier = sum((own / block.gain for block, own in pairs), problem.batch())
    multiplier = positive_or(multiplier, penalty * size)
    filled = tuple(positive_or(own, multiplier * block.gain) for block, own in pairs)
    return Scales(size, penalty, lipschitz, filled, cap, given, is_released=False)
