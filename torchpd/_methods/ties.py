"""Entries that sit on a kink of their prox: at a bound or at zero, with a multiplier of zero.

Wherever x has a derivative, it is that of the problem in which they are active. If they or the free
entries can move at no cost, x is not unique and has none.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.batch import (
    dot,
    eps_of,
    largest,
    norm,
    packed,
    positive_or,
    probes,
    spread,
    total,
    unpacked,
    variation_share,
)
from .._base.host import any_true
from .._base.krylov import READ_EVERY, LinearMap, largest_eigenvalue
from .._base.rounding import SUM_ULPS
from .entrywise import EntryScales
from .problem import Block, Point, Problem
from .thresholds import FLAT_POWER, WIDEST_KINK_MARGIN

_KINK_DISTANCE = 100.0  # how far conditioning may put an entry from its kink

_FREE_SHARE = (
    0.05  # on the free entries of the trial direction; too small to outweigh the tied ones
)
_VANISHED = 1e-4  # well below the share of that noise which a costless direction keeps
_MOST_SEARCH_STEPS = 1000


class KinkSides(NamedTuple):
    """Arguments of a block's prox on either side of its ties, for the step `step`."""

    active: Tensor
    released: Tensor
    step: Tensor


def find_kinks(
    block: Block, x: Tensor, dual: Tensor, entries: EntryScales, residual: Tensor | None
) -> KinkSides:
    """The entries within the solve's `residual` of a kink; none if that was not checked."""
    # An offset in the rows inflates the lengths, until all of x would lie within the margin.
    own, most = (largest(part, block.batch_ndim) for part in (x, entries.length))
    shrunk = spread(positive_or(own / most, 1.0).clamp(WIDEST_KINK_MARGIN, 1), x)
    entries = EntryScales._make(shrunk * part for part in entries)
    argument = x - entries.step * (block.gradient(x) - block.operator.adjoint(dual))
    if block.nonsmooth is None or residual is None:
        return KinkSides(argument, argument, entries.step)
    share = (_KINK_DISTANCE * residual).clamp(max=WIDEST_KINK_MARGIN)
    rounding = SUM_ULPS * eps_of(x) * (entries.length + entries.noise)
    margin = spread(share, x) * entries.length + rounding
    margin = margin * spread(variation_share(x, block.batch_ndim), x)  # nor may an offset in x
    shift = block.nonsmooth.torchpd_kink_side(argument, entries.step, margin)
    return KinkSides(argument + shift, argument - shift, entries.step)


def _cost(block: Block, x: Tensor, kinks: KinkSides) -> tuple[LinearMap, Tensor]:
    """A map of norm at most 2 that is zero on costless moves, and the entries that may move."""
    hessian, jacobian = block.hessian(x), block.prox_jacobian(kinks.released, kinks.step)
    bound = largest_eigenvalue(hessian, x, block.batch_ndim)
    scale = spread(positive_or(1 / bound, 0.0), x)
    if block.separable:
        return lambda move: scale * hessian(move), jacobian(torch.ones_like(x)) == 1
    movable = jacobian(block.probes[0].expand_as(x)) != 0
    return lambda move: scale * hessian(move) + move - jacobian(move), movable


def is_not_unique(
    problem: Problem, point: Point, kinks: Sequence[KinkSides], asked: Tensor
) -> Tensor:
    """Whether x can move without changing the objective or the constraints, where `asked`.

    The cost of a move is minimized over the moves that the ties allow, by accelerated projected
    gradient steps. Those never lower the trial's component along a costless move, so the trial
    either vanishes or ends as one.
    """
    blocks, count = problem.blocks, problem.batch_ndim
    convex = (problem.batch() + block.modulus > 0 for block in blocks)
    live = asked & ~functools.reduce(torch.logical_and, convex)
    found = torch.zeros_like(live)
    if not any_true(live):
        return found
    costs, masks = zip(*map(_cost, blocks, point.variables, kinks), strict=True)
    movable = packed(masks, count)
    side = packed([(k.released - k.active).sign() for k in kinks], count)
    step, flat = 1 / (2 + len(blocks)), eps_of(side) ** FLAT_POWER

    def allowed(move: Tensor) -> Tensor:
        return move * (movable & (side * move >= 0))

    def gradient(move: Tensor) -> Tensor:
        """Of the move's cost: curvature, and the squared violation of the constraints."""
        each = list(zip(blocks, costs, unpacked(move, point.variables), strict=True))
        rows = total([b.operator(d / spread(b.gain, d)) for b, _, d in each])
        parts = [cost(d) + b.operator.adjoint(rows / spread(b.gain, rows)) for b, cost, d in each]
        return packed(parts, count)

    trial = ahead = allowed(side + _FREE_SHARE * probes(side, count)[0])
    age = problem.batch()
    for done in range(_MOST_SEARCH_STEPS):
        moved = allowed(ahead - step * gradient(ahead))
        fall, change, length = moved - ahead, moved - trial, norm(moved, count)
        live = live & (length > _VANISHED)
        found = found | (live & (norm(fall, count) + norm(change, count) <= flat * length))
        live = live & ~found
        if done % READ_EVERY == 0 and not any_true(live):
            break
        age = torch.where(dot(fall, change, count) < 0, 0, age + 1)
        trial, ahead = moved, moved + spread(age / (age + 3), moved) * change
    return found
