"""Entries that sit on a kink of their prox: at a bound or at zero, with no force holding them.

Wherever x has a derivative, it is that of the problem in which they are held. If they or the free
entries can move at no cost, x is not unique and has none.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.batch import dot, flatten, largest, norm, positive_or, spread, variation_share
from .._base.host import any_true
from .._base.krylov import LinearMap, largest_eigenvalue
from .entrywise import Entries
from .problem import Block, Point, Problem

_ERROR_PER_RESIDUAL = 100.0  # how far conditioning may put an entry from its kink
_WIDEST_MARGIN = 1e-4  # a looser solve must not turn small entries into zeros
_ROUNDING = 16  # ulps

_NOISE = 0.05  # on the free entries of the trial direction; too small to outweigh the tied ones
_VANISHED = 1e-4  # well below the share of that noise which a costless direction keeps
_FLAT = 0.6  # curvature below eps to this power, relative to the largest, counts as none
_MOST_STEPS = 1000
_READ_EVERY = 10


class Kinks(NamedTuple):
    """Arguments of a block's prox on either side of its ties, for the step `step`."""

    active: Tensor
    released: Tensor
    step: Tensor


def find_kinks(
    block: Block, x: Tensor, dual: Tensor, entries: Entries, residual: Tensor | None
) -> Kinks:
    """Ties are looked for within the solve's `residual`, if that was checked."""
    # An offset in the rows inflates the lengths, until all of x would lie within the margin.
    own, most = (largest(flatten(part, block.batch_ndim)) for part in (x, entries.length))
    shrunk = spread(positive_or(own / most, 1.0).clamp(_WIDEST_MARGIN, 1), x)
    entries = Entries._make(shrunk * part for part in entries)
    argument = x - entries.step * (block.gradient(x) - block.operator.adjoint(dual))
    if block.nonsmooth is None or residual is None:
        return Kinks(argument, argument, entries.step)
    share = (_ERROR_PER_RESIDUAL * residual).clamp(max=_WIDEST_MARGIN)
    rounding = _ROUNDING * torch.finfo(x.dtype).eps * (entries.length + entries.noise)
    margin = spread(share, x) * entries.length + rounding
    margin = margin * spread(variation_share(x, block.batch_ndim), x)  # nor may an offset in x
    shift = block.nonsmooth.torchpd_kink_side(argument, entries.step, margin)
    return Kinks(argument + shift, argument - shift, entries.step)


def _moves_with_argument(block: Block, x: Tensor, jacobian: LinearMap) -> Tensor:
    return jacobian(block.probes[0].expand_as(x)) != 0


def _cost(block: Block, x: Tensor, kinks: Kinks) -> tuple[LinearMap, Tensor]:
    """A map of norm at most 2 that is zero on costless moves, and the entries that may move."""
    hessian, jacobian = block.hessian(x), block.prox_jacobian(kinks.released, kinks.step)
    bound = x.new_zeros(x.shape[: block.batch_ndim]) + (
        largest_eigenvalue(hessian, x, block.batch_ndim)
        if block.may_leave_domain or block.lipschitz is None
        else block.lipschitz + block.quadratic_lipschitz
    )
    scale = spread(positive_or(1 / bound, 0.0), x)
    if block.separable:
        return lambda move: scale * hessian(move), jacobian(torch.ones_like(x)) == 1
    movable = _moves_with_argument(block, x, jacobian)
    return lambda move: scale * hessian(move) + move - jacobian(move), movable


def is_not_unique(problem: Problem, point: Point, kinks: Sequence[Kinks], asked: Tensor) -> Tensor:
    """Whether x can move without changing the objective or the constraints, where `asked`.

    The cost of a move is minimized over the moves that the ties allow, by accelerated projected
    gradient steps. Those never lower the trial's component along a costless move, so the trial
    either vanishes or ends as one.
    """
    blocks, batch_ndim = problem.blocks, problem.batch_ndim
    convex = (problem.batch() + block.modulus > 0 for block in blocks)
    live = asked & ~functools.reduce(torch.logical_and, convex)
    found = torch.zeros_like(live)
    if not any_true(live):
        return found
    costs, masks = zip(*map(_cost, blocks, point.variables, kinks), strict=True)
    sides = [(k.released - k.active).sign() for k in kinks]
    step = 1 / (2 + len(blocks))
    flat = torch.finfo(point.dual.dtype).eps ** _FLAT

    def allowed(index: int, move: Tensor) -> Tensor:
        return move * (masks[index] & (sides[index] * move >= 0))

    def descend(moves: list[Tensor]) -> list[Tensor]:
        images = [b.operator(d / spread(b.gain, d)) for b, d in zip(blocks, moves, strict=True)]
        drift = sum(images[1:], images[0])
        pulls = (b.operator.adjoint(drift / spread(b.gain, drift)) for b in blocks)
        pairs = enumerate(zip(moves, pulls, strict=True))
        return [allowed(i, d - step * (costs[i](d) + pull)) for i, (d, pull) in pairs]

    def length(moves: list[Tensor]) -> Tensor:
        return functools.reduce(torch.hypot, (norm(d, batch_ndim) for d in moves))

    noise = (_NOISE * block.probes[0] for block in blocks)
    trial = ahead = [allowed(i, sides[i] + part) for i, part in enumerate(noise)]
    age = problem.batch()
    for done in range(_MOST_STEPS):
        moved = descend(ahead)
        fall = list(map(torch.sub, moved, ahead))
        change = list(map(torch.sub, moved, trial))
        live = live & (length(moved) > _VANISHED)
        found = found | (live & (length(fall) + length(change) <= flat * length(moved)))
        live = live & ~found
        if done % _READ_EVERY == 0 and not any_true(live):
            break
        onward = sum((dot(f, c, batch_ndim) for f, c in zip(fall, change, strict=True)), 0 * age)
        age = torch.where(onward < 0, 0, age + 1)
        ahead = [m + spread(age / (age + 3), m) * c for m, c in zip(moved, change, strict=True)]
        trial = moved
    return found
