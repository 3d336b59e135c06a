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
from ..cones.rows import Jacobian
from ..judging import SOLVE_ULPS, Prepared
from ..piecewise import Piecewise
from .linear import by_jacobian, by_normal_equations
from .polish import SOFTNESS

_GROWTH = 10.0  # of the level, which is the penalty in typical slopes per length
_WIDEST_KINK = 0.1  # in typical slopes; the width narrows like the square root of the level
_LEFT = 0.1  # the share that a step may leave of the slope along it, and must leave of an estimate
_SEARCHES = 8  # for the length of a step
_EASY, _HARD = 8, 30  # steps per subproblem: fewer raise the level, and more lower it
_WIDTHS = 3  # of gradient that a subproblem may leave, per kinks' width
_NEAR = 1.4e-5  # a relative move from which polishing is worth a try
_NARROW = 1.2e-3  # a width from which polishing is worth a try; four narrowings get below it


class Newton(NamedTuple):
    """The state. Values per problem have a last dimension of size 1.

    The fields from `anchor` on change only when a subproblem ends.
    """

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


def start(prepared: Prepared, typical: Typical, x: Tensor, y: Tensor) -> Newton:
    """The state at (x, y), with kinks that are rounded as much as that point is off.

    They are rounded in full where x may have to leave a corner of many solutions.
    """
    problem = prepared.problem
    moved = problem.multipliers(problem.rows(x), y, typical.stiffness()[1]) - y
    gradient = problem.curvature(x) + problem.c + problem.adjoint(y)
    errors = torch.cat([gradient / typical.slope, moved / typical.row_slope], -1)
    width = largest(errors).unsqueeze(-1).clamp(_NARROW, _WIDEST_KINK)
    width = width.where(prepared.definite | bool(problem.cones), _WIDEST_KINK)
    zero, moves = torch.zeros_like(width), (torch.zeros_like(x), torch.zeros_like(y))
    estimate = torch.stack([moves[1]] * (2 if problem.cap is None else 4), -2)
    return Newton(x, estimate, zero, x, y, zero + _GROWTH, width, *moves, y, zero > 0)


def _rounded(t: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """max(t, 0) and max(−t, 0), both raised until their product is width²/4."""
    bump = width.square() / t.hypot(width).add_(t.abs())
    return t.relu().add_(bump, alpha=0.5), t.clamp(max=0).neg_().add_(bump, alpha=0.5)


class _Kinks(NamedTuple):
    """The rounded kinks at some t, which is how far each multiplier update passes its bound."""

    value: Tensor  # max(t, 0)
    slack: Tensor  # max(−t, 0)
    y: Tensor  # the multipliers that they add up to
    blocks: tuple[BlockSpectrum, ...]  # of the cones' Jacobian
    scale: Tensor | None  # of the caps' kinks

    @classmethod
    def at(cls, problem: Piecewise, t: Tensor, width: Tensor) -> _Kinks:
        value, slack = _rounded(t, width)
        sides, scale = value, None
        if problem.cap is not None:
            cap = problem.cap.unsqueeze(-2)
            room, excess = _rounded(cap - value, width)
            scale = 2 * cap / (cap + cap.hypot(width))  # undoes the rounding, so y ends at its cap
            value, slack = torch.cat([value, room], -2), torch.cat([slack, excess], -2)
            sides = -scale * room
        y = torch.sub(*sides.unbind(-2))
        y, blocks = problem.cones.linearized(t[..., 0, :], y) if problem.cones else (y, ())
        return cls(value, slack, y, blocks, scale)

    def slopes(self, estimate: Tensor) -> tuple[Tensor, Tensor]:
        """The derivatives by t of each kink and of y; exact if `estimate` is the value."""
        own = ratio(estimate, estimate + self.slack)
        if self.scale is None:
            return own, own.sum(-2)
        of_bound, of_cap = own.split(2, -2)
        through = of_bound * of_cap
        return torch.cat([of_bound, -through], -2), (self.scale * through).sum(-2)


def step(prepared: Prepared, typical: Typical, state: Newton) -> Newton:
    """One Newton step with a line search. Where it solves the subproblem, the next one starts."""
    problem, x, level, cones = prepared.problem, state.x, state.level, prepared.problem.cones
    length, slope = state.anchor.abs() + typical.length, state.y.abs() + typical.row_slope
    if cones:  # the rows of a cone must share their penalty
        slope = slope.amax(-1, True)
        penalty = sigma = slope / length.amax(-1, True)
    else:
        penalty, sigma = slope / typical.row_length, typical.slope / length
    penalty, sigma = level * penalty, (sigma / (_GROWTH * level)).add_(prepared.shift, alpha=2)
    width, image = (2 * state.width * typical.row_slope).unsqueeze(-2), problem.rows(x)
    above, below = (state.y.addcmul(penalty, image - b) for b in (problem.upper, problem.lower))
    t = torch.stack([above, -below], -2)

    # The direction. With exact slopes, as in a primal barrier method, narrowing costs many steps.
    here = _Kinks.at(problem, t, width)
    estimate = state.estimate.where(state.estimate > 0, here.value)
    of_kinks, of_y = here.slopes(estimate)
    if cones:
        jacobian = Jacobian(of_y, here.blocks, cones, penalty)
        solve = by_jacobian(problem, jacobian, penalty, sigma, _LEFT / level)
    else:
        solve = by_normal_equations(problem, penalty * of_y, sigma)
    smooth = (problem.curvature(x) + problem.c).addcmul_(sigma, x - state.anchor)
    gradient = smooth + problem.adjoint(here.y)
    move = solve(-gradient, torch.zeros_like(image))[0].nan_to_num_(0.0, 0.0, 0.0)

    # Its length: the whole, or one at which the slope along it has nearly vanished.
    along, smooth_move = problem.rows(move), problem.curvature(move).addcmul_(sigma, move)
    pushed = penalty * along
    t_move = torch.stack([pushed, -pushed] * (estimate.shape[-2] // 2), -2)
    fall, curvature = vecdot(gradient, move).abs_(), vecdot(smooth_move, move)
    size = torch.ones_like(fall)
    for remaining in range(_SEARCHES, -1, -1):
        moved = t.addcmul(size[..., None, None], t_move[..., :2, :])
        there = _Kinks.at(problem, moved, width)
        rise = vecdot(there.y - here.y, along).addcmul_(size, curvature)  # of that slope
        too_long = rise > (1 + _LEFT) * fall
        if not (remaining and any_true(too_long)):
            break
        # Newton's guess for the minimum is safe where that slope is convex, the secant's elsewhere.
        jacobian = Jacobian(there.slopes(there.value)[1], there.blocks, cones, penalty)
        tangent = size.addcdiv(fall - rise, curvature + vecdot(pushed, jacobian.times(along)))
        size = torch.where(too_long, tangent.fmax(size * fall / rise), size)
    estimate = here.value.addcmul(of_kinks, t_move).maximum(_LEFT * estimate)
    size, y, steps = size.unsqueeze(-1), there.y, state.steps + 1
    x = x.addcmul(size, move)

    # The subproblem ends once the gradient that is left is small beside its own move.
    x_move, y_move, force = x - state.anchor, y - state.y, problem.c.abs() + typical.slope
    error = largest(torch.cat([sigma * x_move / force, y_move / (level * slope)], -1))[..., None]
    left = largest((smooth.addcmul(size, smooth_move) + problem.adjoint(y)) / force)[..., None]
    allowed = (
        (error / 2).add_(level, alpha=SOLVE_ULPS * problem.eps).add_(state.width, alpha=_WIDTHS)
    )
    ended = (left <= allowed) | (steps >= _HARD)

    # The next one is stiffer after an easy one, and softer after a hard one.
    growth = _GROWTH ** ((steps <= _EASY).to(x.dtype) - (steps >= _HARD).to(x.dtype))
    level = (level * growth).clamp_(1, problem.eps**-SOFTNESS)  # it amplifies rounding
    width = (state.width * growth.rsqrt()).clamp_(problem.eps, _WIDEST_KINK)
    guess = problem.capped(torch.sub(*moved.relu().unbind(-2)))
    guess = y.where(cones.mask, guess) if cones else guess
    if cones and problem.is_sparse:  # with GMRES polishing costs no more than a step, so try sooner
        promising = error.maximum(width) < _GROWTH * _NARROW
    else:
        promising = (error < _NEAR) & (width < _NARROW)
    later = x, y, level, width, x_move, y_move, guess, promising
    return Newton(x, estimate, steps * ~ended, *select(ended[..., 0], later, state[3:]))
