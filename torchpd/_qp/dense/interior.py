"""Algorithm 1 with α = 1 and P = Q + σI, whose subproblem gets one interior-point step per update.

Each finite side of a row is a pair (slack s, multiplier z) with sz → 0. A cap adds the pair
(excess e, cap − z). Pairs are stacked before the rows' dimension: upper, lower, then their caps.
σ and the inverse penalty δ keep the step's matrix definite whatever the rank of Q and K.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.batch import largest, ratio, select
from ..._base.host import any_true
from ..groups import Typical
from ..optimality import Magnitudes
from ..problem import Piecewise
from .linear import by_normal_equations, regularization

# No one start suits data of mixed scales. Each attempt takes the least (0), the mean (½) or the
# largest (1) of the bounds and of the costs as typical, and multiplies the regularization.
ATTEMPTS = ((0.5, 0.5, 1.0), (0.0, 0.0, 1.0), (1.0, 1.0, 1.0), (0.0, 1.0, 0.01), (1.0, 0.0, 100.0))
LONGEST_ATTEMPT = 150
OUTLIER = 1e3  # a cost this many times the typical one starts out in its bound's multiplier
TO_BOUNDARY = 0.995
SETTLED = 1e-3  # of the first gap; before that, an unchanged active set is chance
CONVERGED = 1e-9  # of the first gap; from here on, polishing is tried whatever the active set does
EXHAUSTED = 1e-45  # of the first gap; enough to resolve costs and bounds 1e20 apart


class Interior(NamedTuple):
    x: Tensor
    slack: Tensor
    dual: Tensor  # the multiplier of an equality stands on its upper side
    typical: Typical
    softness: Tensor  # σ and δ in those units
    first_gap: Tensor
    age: Tensor
    attempt: Tensor
    guess: Tensor  # multipliers that are exactly zero, or at their cap, in rows that look inactive
    promising: Tensor  # whether that guess is worth polishing
    converged: Tensor
    x_move: Tensor  # these two become certificates
    y_move: Tensor


class _Sides(NamedTuple):
    bound: Tensor  # of sign·Kx, and zero where there is none
    paired: Tensor  # per pair, whether it exists
    equality: Tensor  # on the upper side

    @classmethod
    def of(cls, problem: Piecewise) -> _Sides:
        bound = torch.stack([problem.upper, -problem.lower], -2)
        exists, equal = bound.isfinite(), (problem.lower == problem.upper).unsqueeze(-2)
        if problem.cap is None:
            paired = exists & ~equal
        else:
            paired, equal = (exists & (problem.cap > 0).unsqueeze(-2)), torch.zeros_like(equal)
            paired = torch.cat([paired, paired], -2)
        return cls(torch.where(exists, bound, 0), paired, torch.cat([equal, equal & False], -2))


def _signed(rows: Tensor) -> Tensor:
    return torch.stack([rows, -rows], -2)


def _net(sides: Tensor) -> Tensor:
    return sides[..., 0, :] - sides[..., 1, :]


def _product(typical: Typical) -> Tensor:
    """The unit of each row's sz."""
    return (typical.row_length * typical.row_slope).unsqueeze(-2)


def _gap(slack: Tensor, dual: Tensor, paired: Tensor, typical: Typical) -> Tensor:
    total = (slack * dual * paired / _product(typical)).sum((-2, -1))
    return (total / paired.sum((-2, -1)).clamp(min=1)).unsqueeze(-1)


def start(
    problem: Piecewise, sizes: Magnitudes, shift: Tensor, attempt: Tensor, tol: float
) -> Interior:
    """From the minimizer of a quadratic that pulls each row towards its interval."""
    sides, settings = _Sides.of(problem), problem.c.new_tensor(ATTEMPTS)[attempt[..., 0]]
    typical = sizes.groups.typical(problem, settings[..., :1], settings[..., 1:2])
    softness = regularization(problem.c.dtype, tol) * settings[..., 2:]
    paired, equality = sides.paired[..., :2, :], sides.equality[..., 0, :]
    cost, units = (
        problem.c.clamp(-OUTLIER * typical.slope, OUTLIER * typical.slope),
        typical.stiffness(),
    )
    penalty = units[1] * torch.where(equality, softness**-0.5, paired.any(-2))
    solve = by_normal_equations(problem, penalty, softness**0.5 * units[0] + 2 * shift)
    x, y = solve(-cost, torch.zeros_like(problem.lower).clamp(problem.lower, problem.upper))
    room = (sides.bound - _signed(problem.rows(x))) * paired

    def at_least(unit: Tensor, values: Tensor) -> Tensor:
        return (unit * largest(values / unit).clamp(min=1).unsqueeze(-1)).unsqueeze(-2)

    margin = at_least(typical.row_length, room.amin(-2).clamp(max=0))
    push = at_least(typical.row_slope, y * ~equality)
    slack = room.relu() + margin
    dual = push * margin / slack
    if problem.cap is None:
        outliers = _signed(problem.rows(cost - problem.c) * sizes.bounding).relu()
        slack, dual = slack * dual / (dual + outliers), dual + outliers
    else:
        cap = problem.cap.unsqueeze(-2).expand_as(slack)
        excess = (-room).relu() + margin
        share = excess / (slack + excess)
        dual = torch.cat([cap * share, cap * (1 - share)], -2)
        slack = torch.cat([slack, excess], -2)
    slack, dual = torch.where(sides.paired, slack, 1), dual * sides.paired
    dual[..., 0, :] += y * equality
    gap, age = _gap(slack, dual, sides.paired, typical), torch.zeros_like(attempt)
    still = age > 0, age > 0, torch.zeros_like(x), torch.zeros_like(y)
    return Interior(x, slack, dual, typical, softness, gap, age, attempt, y, *still)


Direction = tuple[Tensor, Tensor, Tensor]  # of x, the slacks and the multipliers


def _newton(
    problem: Piecewise, sides: _Sides, state: Interior, shift: Tensor
) -> Callable[[Tensor], Direction]:
    """Maps the wanted change of each product sz to the Newton direction."""
    x, slack, y, typical = state.x, state.slack, _net(state.dual), state.typical
    dual = torch.where(sides.paired, state.dual, math.inf)

    def folded(pairs: Tensor, sign: float) -> Tensor:
        return pairs if problem.cap is None else pairs[..., :2, :] + sign * pairs[..., 2:, :]

    sigma = state.softness * typical.slope / (x.abs() + typical.length) + 2 * shift
    delta = state.softness * typical.row_length / (y.abs() + typical.row_slope)
    present = sides.paired[..., :2, :] | sides.equality
    weight = present / (folded(slack / dual, 1) + delta.unsqueeze(-2))
    residual = _signed(problem.rows(x)) - sides.bound + folded(slack * sides.paired, -1)
    gradient = problem.curvature(x) + problem.c + problem.pull(y)
    penalty = weight.sum(-2)
    solve = by_normal_equations(problem, penalty, sigma)

    def direction(change: Tensor) -> Direction:
        offset = residual + folded(change / dual, -1)
        dx, _ = solve(-gradient, -ratio(_net(weight * offset), penalty))
        dz = weight * (_signed(problem.rows(dx)) + offset)
        dz = dz if problem.cap is None else torch.cat([dz, -dz], -2)
        return dx, (change - slack * dz) / dual, dz

    return direction


def _longest(state: Interior, paired: Tensor, ds: Tensor, dz: Tensor) -> Tensor:
    shrinkage = torch.where(paired, torch.maximum(-ds / state.slack, -dz / state.dual), 0)
    return 1 / largest(shrinkage.relu().flatten(-2))[..., None, None]


def _guess(problem: Piecewise, sides: _Sides, old: Interior, slack: Tensor, dual: Tensor) -> Tensor:
    """Of each pair, the member that shrank more in the last step is taken to vanish."""
    tight = sides.paired & (slack * old.dual < dual * old.slack)
    y = _net(dual)
    on_side = torch.where(y > 0, tight[..., 0, :], tight[..., 1, :])
    guess = y * (on_side | (problem.lower == problem.upper))
    if problem.cap is None:
        return guess
    beyond = (sides.paired & ~tight)[..., 2:, :]
    beyond = torch.where(y > 0, beyond[..., 0, :], beyond[..., 1, :])
    inside = problem.cap * (1 - 4 * torch.finfo(y.dtype).eps)
    return torch.where(beyond, y.sign() * problem.cap, guess.clamp(-inside, inside))


def step(problem: Piecewise, state: Interior, shift: Tensor) -> Interior:
    """Mehrotra's predictor and corrector."""
    sides = _Sides.of(problem)
    paired, slack, dual, typical = sides.paired, state.slack, state.dual, state.typical
    direction, gap = _newton(problem, sides, state, shift), _gap(slack, dual, paired, typical)
    _, ds, dz = direction(-slack * dual)
    reach = _longest(state, paired, ds, dz).clamp(max=1)
    centring = (
        ratio(_gap(slack + reach * ds, dual + reach * dz, paired, typical), gap).clamp(0, 1) ** 3
    )
    dx, ds, dz = direction(
        (centring * gap).unsqueeze(-1) * _product(typical) - slack * dual - reach * ds * dz
    )
    reach = (TO_BOUNDARY * _longest(state, paired, ds, dz)).clamp(max=1)
    slack, dual = slack + reach * ds, dual + reach * dz
    guess = _guess(problem, sides, state, slack, dual)
    progress = ratio(_gap(slack, dual, paired, typical), state.first_gap)
    same = (problem.active(guess) == problem.active(state.guess)).all(-1, keepdim=True)
    return state._replace(
        x=state.x + reach[..., 0] * dx,
        slack=slack,
        dual=dual,
        age=state.age + 1,
        guess=guess,
        promising=(same & (progress < SETTLED)) | (progress < CONVERGED),
        converged=progress < CONVERGED,
        x_move=dx,
        y_move=_net(dz),
    )


def restarted_if_spent(
    problem: Piecewise, sizes: Magnitudes, state: Interior, shift: Tensor, tol: float
) -> Interior:
    gap = _gap(state.slack, state.dual, _Sides.of(problem).paired, state.typical)
    sound = (gap >= EXHAUSTED * state.first_gap) & (gap + state.x.sum(-1, keepdim=True)).isfinite()
    spent = (~sound | (state.age >= LONGEST_ATTEMPT))[..., 0]
    if not any_true(spent):
        return state
    attempt = (state.attempt + 1) % len(ATTEMPTS)
    return select(spent, start(problem, sizes, shift, attempt, tol), state)
