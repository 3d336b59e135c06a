"""Algorithm 1 with α = 1 and P = Q + σI, whose subproblems are solved by Newton steps.

A subproblem minimizes the augmented Lagrangian plus ½σ‖x − anchor‖². Outside the cones, its
multipliers are sums of kinks max(t, 0): one per bound, and one per cap. Those are rounded off, less
and less, which acts as a logarithmic barrier. It saves steps, and ends amid the solutions where
there are many. Kinks are stacked before the rows' dimension.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from ..._base.batch import largest, ratio, select
from ..._base.host import any_true
from ..components import Typical
from ..cones.base import BlockSpectrum
from ..cones.jacobian import Jacobian
from ..piecewise import Piecewise
from .linear import by_jacobian, by_normal_equations

_GROWTH = 10.0  # of the level, which is the penalty in typical slopes per length
_HIGHEST = 0.45  # the level stays below eps to minus this power, since it amplifies rounding
_NARROWING = 0.3  # of the rounded kinks' width, in typical slopes
_WIDEST, _PROXIMAL = 0.1, 0.1  # that width, and σ at level 1
_LEFT = 0.1  # the share that a step may leave of the slope along it, and must leave of an estimate
_SEARCHES = 8  # for the length of a step
_EASY, _HARD = 8, 30  # steps per subproblem: fewer raise the level, and more lower it
_ULPS, _WIDTHS = 200, 6  # of gradient that a subproblem may leave: per level, and per kinks' width
_NEAR, _NARROW = 1e-5, 1e-3  # the relative move and the width from which polishing is worth a try


class Newton(NamedTuple):
    """Values per problem have a last dimension of size 1."""

    x: Tensor
    estimate: Tensor  # of the kinks' values, which takes whole Newton steps; zero if there is none
    steps: Tensor  # on this subproblem
    anchor: Tensor
    y: Tensor  # the multipliers of the subproblem
    level: Tensor
    width: Tensor
    x_move: Tensor  # by the last subproblem; these two become certificates
    y_move: Tensor
    guess: Tensor  # multipliers that are exactly zero, or at their cap, in rows that look inactive
    promising: Tensor  # whether that guess is worth polishing


def start(problem: Piecewise, typical: Typical, x: Tensor, y: Tensor, is_unique: Tensor) -> Newton:
    """Kinks are rounded as much as the start is off, or in full if x may have to leave a corner."""
    moved = problem.multipliers(problem.rows(x), y, typical.row_slope / typical.row_length) - y
    gradient = problem.curvature(x) + problem.c + problem.pull(y)
    errors = torch.cat([gradient / typical.slope, moved / typical.row_slope], -1)
    width = largest(errors).unsqueeze(-1).clamp(_NARROW, _WIDEST).where(is_unique, _WIDEST)
    zero, moves = torch.zeros_like(width), (torch.zeros_like(x), torch.zeros_like(y))
    estimate = torch.stack([moves[1]] * (2 if problem.cap is None else 4), -2)
    return Newton(x, estimate, zero, x, y, zero + _GROWTH, width, *moves, y, zero > 0)


def _rounded(t: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """max(t, 0) and max(−t, 0), both raised until their product is width²/4."""
    bump = width.square() / t.hypot(width).add_(t.abs())
    return t.relu().add_(bump, alpha=0.5), t.clamp(max=0).neg_().add_(bump, alpha=0.5)


class _Kinks(NamedTuple):
    value: Tensor
    slack: Tensor
    y: Tensor
    blocks: tuple[BlockSpectrum, ...]
    scale: Tensor | None  # of the caps' kinks

    @classmethod
    def at(cls, problem: Piecewise, t: Tensor, width: Tensor) -> _Kinks:
        value, slack = _rounded(t, width)
        sides, scale = value, None
        if problem.cap is not None:
            cap = problem.cap.unsqueeze(-2)
            room, excess = _rounded(cap - value, width)
            scale = cap / _rounded(cap, width)[0]  # so that y ends exactly at its cap
            value, slack = torch.cat([value, room], -2), torch.cat([slack, excess], -2)
            sides = -scale * room
        y = torch.sub(*sides.unbind(-2))
        y, blocks = problem.cones.linearized(t[..., 0, :], y) if problem.cones else (y, ())
        return cls(value, slack, y, blocks, scale)

    def slopes(self, estimate: Tensor) -> tuple[Tensor, Tensor]:
        """Of each kink by its bound's t, and of y. They are exact if `estimate` is the value."""
        own = ratio(estimate, estimate + self.slack)
        if self.scale is None:
            return own, own.sum(-2)
        of_bound, of_cap = own.split(2, -2)
        through = of_bound * of_cap
        return torch.cat([of_bound, -through], -2), (self.scale * through).sum(-2)


def step(problem: Piecewise, typical: Typical, shift: Tensor, state: Newton) -> Newton:
    x, level, cones = state.x, state.level, problem.cones
    length, slope = state.anchor.abs() + typical.length, state.y.abs() + typical.row_slope
    if cones:  # the rows of a cone must share their penalty
        length, slope = length.amax(-1, True), slope.amax(-1, True)
        penalty, sigma = slope / length, slope / length
    else:
        penalty, sigma = slope / typical.row_length, typical.slope / length
    penalty, sigma = level * penalty, (sigma / level).mul_(_PROXIMAL).add_(shift, alpha=2)
    width, image = (2 * state.width * typical.row_slope).unsqueeze(-2), problem.rows(x)
    above, below = (state.y.addcmul(penalty, image - b) for b in (problem.upper, problem.lower))
    t = torch.stack([above, -below], -2)
    here = _Kinks.at(problem, t, width)
    # With the exact slopes, as in a primal barrier method, each narrowing would cost many steps.
    estimate = state.estimate.where(state.estimate > 0, here.value)
    of_kinks, of_y = here.slopes(estimate)
    if cones:
        solve = by_jacobian(
            problem, Jacobian(of_y, here.blocks, cones, penalty), penalty, sigma, _LEFT / level
        )
    else:
        solve = by_normal_equations(problem, penalty * of_y, sigma)
    smooth = (problem.curvature(x) + problem.c).addcmul_(sigma, x - state.anchor)
    gradient = smooth + problem.pull(here.y)
    move = solve(-gradient, torch.zeros_like(image))[0].nan_to_num_(0.0, 0.0, 0.0)

    along, bent = problem.rows(move), problem.curvature(move).addcmul_(sigma, move)
    pushed = penalty * along
    t_move = torch.stack([pushed, -pushed] * (estimate.shape[-2] // 2), -2)
    estimate = here.value.addcmul(of_kinks, t_move).maximum(_LEFT * estimate)
    fall, bend = vecdot(gradient, move).abs_(), vecdot(bent, move)
    size = torch.ones_like(fall)
    for remaining in range(_SEARCHES, -1, -1):
        moved = t.addcmul(size[..., None, None], t_move[..., :2, :])
        there = _Kinks.at(problem, moved, width)
        rise = vecdot(there.y - here.y, along).addcmul_(size, bend)  # of the slope along the move
        too_long = rise > (1 + _LEFT) * fall
        if not (remaining and any_true(too_long)):
            break
        # Newton's guess for the minimum is safe where that slope is convex, the secant's elsewhere.
        jacobian = Jacobian(there.slopes(there.value)[1], there.blocks, cones, penalty)
        of_rows = vecdot(pushed, jacobian.times(along))
        tangent = size.addcdiv(fall - rise, bend + of_rows)
        size = torch.where(too_long, tangent.fmax(size * fall / rise), size)
    size, y, eps = size.unsqueeze(-1), there.y, torch.finfo(x.dtype).eps
    x, steps = x.addcmul(size, move), state.steps + 1

    x_move, y_move, force = x - state.anchor, y - state.y, problem.c.abs() + typical.slope
    error = largest(torch.cat([sigma * x_move / force, y_move / (level * slope)], -1))[..., None]
    left = largest((smooth.addcmul(size, bent) + problem.pull(y)) / force)[..., None]
    allowed = error.add(level, alpha=_ULPS * eps).add_(state.width, alpha=_WIDTHS)
    ended = (2 * left <= allowed) | (steps >= _HARD)
    pace = (steps <= _EASY).to(x.dtype) - (steps >= _HARD).to(x.dtype)
    level = (level * _GROWTH**pace).clamp_(1, eps**-_HIGHEST)
    guess = problem.capped(torch.sub(*moved.relu().unbind(-2)))
    guess = torch.where(cones.mask, y, guess) if cones else guess
    width = (state.width * _NARROWING**pace).clamp_(eps, _WIDEST)
    # With GMRES, polishing costs no more than a step, so it is tried sooner.
    near, narrow = (_GROWTH * _NARROW,) * 2 if cones and problem.is_sparse else (_NEAR, _NARROW)
    later = x, y, level, width, x_move, y_move, guess, (error < near) & (width < narrow)
    return Newton(x, estimate, steps * ~ended, *select(ended[..., 0], later, state[3:]))
